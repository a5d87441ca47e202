"""Cut a stack into slabs that fit in memory."""

from typing import NamedTuple

# Slices solved together. Coupled slabs are thicker, since they lose their overlap.
INDEPENDENT_SLICES, COUPLED_SLICES = 32, 64
THINNEST_COUPLED = 8
_OVERLAP = 8


class Slab(NamedTuple):
    """The slices to solve, and those of them whose result is kept."""

    solved: slice
    kept: slice

    @property
    def inner(self) -> slice:
        """The kept slices, counted from the first solved one."""
        return slice(self.kept.start - self.solved.start, self.kept.stop - self.solved.start)


class Resumable:
    """An `out` that may hold the first slices already, and is told as more are finished."""

    finished, converged, repaired = 0, True, False

    def begin(self) -> None:
        """Note that the first slab starts."""

    def finish(self, stop: int, converged: bool, repaired: bool) -> None:
        """Note that all slices before `stop` are final."""
        self.finished = stop
        self.converged, self.repaired = self.converged and converged, self.repaired or repaired


def cover(slices: int, thickness: int, overlap: int) -> tuple[Slab, ...]:
    """Return slabs that keep all but `overlap` slices at each cut."""
    slabs, done = [], 0
    while done < slices:
        first = max(0, done - overlap)
        stop = min(first + thickness, slices)
        slabs.append(Slab(slice(first, stop), slice(done, stop - overlap * (stop < slices))))
        done = slabs[-1].kept.stop
    return tuple(slabs)


def plan_slabs(slices: int, coupled: bool, fitting: int) -> tuple[Slab, ...]:
    """Cover a stack with slabs of at most `fitting` slices. Coupled slabs overlap.

    A penalty's reach across slices falls off within a few, so an overlap hides the cuts.
    """
    size = max(1, min(COUPLED_SLICES if coupled else INDEPENDENT_SLICES, fitting))
    return cover(slices, size, min(_OVERLAP, size // 4) if coupled else 0)
