"""The memory budget."""

from pathlib import Path

import psutil

_SHARE_OF_FREE = 0.7
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def budget(max_memory: int | None) -> int:
    """Return the user's limit, or else a share of what this machine or container has free."""
    if max_memory is not None:
        return max_memory
    free = psutil.virtual_memory().available
    for path in _CGROUP_LIMITS:
        try:
            free = min(free, int(Path(path).read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):
            continue
    return int(_SHARE_OF_FREE * free)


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
