"""The memory budget."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from .devices import HOST, Device
from .vectors import Array

_SHARE_OF_FREE = 0.7
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class Machine(NamedTuple):
    """Where the vectors live, and the bytes that a run may take there and on the host.

    Those are read only once.
    """

    device: Device
    budget: int
    host_budget: int

    def host(self) -> "Machine":
        """Return the same machine with the vectors on the host."""
        return Machine(HOST, self.host_budget, self.host_budget)


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's cgroup and of all above it; SLURM sets them on the job."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (
            (_CGROUPS / "memory", "memory.limit_in_bytes")
            if controllers
            else (_CGROUPS, "memory.max")
        )
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # Not mounted here, or "max".
                yield int((root / folder / name).read_text())


def budget(max_memory: int | None, device: Device = HOST) -> int:
    """Return the user's limit, or else a share of what this process may still take."""
    if max_memory is not None:
        return max_memory
    if free := device.free_bytes():
        return int(_SHARE_OF_FREE * free)
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, *(limit - used.rss for limit in _cgroup_limits())]
    if (
        hasattr(psutil, "RLIMIT_AS")
        and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY
    ):
        room.append(limit - used.vms)
    return int(_SHARE_OF_FREE * min(room))


def readable(size: float) -> str:
    """Format a number of bytes."""
    for unit in ("B", "kB", "MB", "GB"):
        if abs(size) < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"


def require(needed: float, allowed: float, work: str, cure: str) -> None:
    """Refuse `work` if it needs more bytes than are allowed."""
    if needed > allowed:
        raise MemoryError(
            f"{work} needs about {readable(needed)}, but the memory budget leaves "
            f"{readable(max(allowed, 0))}. {cure}, or raise MaxMemory (max_memory)."
        )


def scratch(shape: tuple[int, ...], room: float) -> Array:
    """Return a float32 array for work: in memory if it fits `room`, else in a temporary file."""
    if 4 * math.prod(shape) <= room:
        return np.empty(shape, np.float32)
    with tempfile.TemporaryFile() as file:
        # Without this, a full disk would kill the process at its first write to the map.
        for _ in range(shape[0]):
            file.write(bytes(4 * math.prod(shape[1:])))
        file.flush()
        return np.memmap(file, np.float32, "r+", shape=shape)
