"""Cut a stack or a volume into slabs that fit in memory."""

from collections.abc import Callable
from typing import NamedTuple

# This many independent slices are solved together, which fills the vectors of the kernels twice.
INDEPENDENT_SLICES = 32
# Coupled slabs are thicker, since they lose their overlap.
COUPLED_SLICES = 64
# Below this thickness, the overlap would leave nothing of them.
THINNEST_COUPLED = 8
# A penalty's reach across slices falls off within a few, so this overlap hides the cuts of a stack.
_STACK_OVERLAP = 8
# A slab of a 3D scan needs less overlap, since it lies within the solution of a binned scan.
_CUT_OVERLAP = 4
# Slabs of a 3D scan are multiples of this thickness, which fills the vectors of the kernels.
_STEP = 8


class Slab(NamedTuple):
    """The slices to solve, and those of them whose result is kept."""

    solved: slice
    kept: slice

    @property
    def thickness(self) -> int:
        """The number of slices that are solved."""
        return int(self.solved.stop - self.solved.start)

    def moved(self, by: int) -> "Slab":
        """Return the slab so many slices further on."""
        return Slab(*(slice(each.start + by, each.stop + by) for each in self))

    @property
    def inner(self) -> slice:
        """The kept slices, counted from the first solved one."""
        return slice(self.kept.start - self.solved.start, self.kept.stop - self.solved.start)


def cover(slices: int, thickness: int, overlap: int = 0) -> tuple[Slab, ...]:
    """Return slabs that keep all but `overlap` slices at each cut."""
    slabs, done = [], 0
    while done < slices:
        first = max(0, done - overlap)
        stop = min(first + thickness, slices)
        slabs.append(Slab(slice(first, stop), slice(done, stop - overlap * (stop < slices))))
        done = slabs[-1].kept.stop
    return tuple(slabs)


def stack_slabs(slices: int, coupled: bool, fitting: int) -> tuple[Slab, ...]:
    """Cover a stack with slabs of at most `fitting` slices. Coupled slabs overlap."""
    size = max(1, min(COUPLED_SLICES if coupled else INDEPENDENT_SLICES, fitting))
    return cover(slices, size, min(_STACK_OVERLAP, size // 4) if coupled else 0)


def volume_slabs(
    slices: int, needed: Callable[[slice], float], room: float
) -> tuple[tuple[Slab, ...], float]:
    """Cover a 3D scan with the fewest slabs that fit `room`, or else with the thinnest.

    `needed` gives the bytes for some slices. The most that a slab needs is returned too.
    """

    def slabs_of(steps: int) -> tuple[Slab, ...]:
        return cover(slices, steps * _STEP, _CUT_OVERLAP)

    def most(steps: int) -> float:
        # The slabs at the ends of a cone, or in the middle of a helix, have the most rays.
        slabs = slabs_of(steps)
        probes = (*slabs[:2], slabs[len(slabs) // 2], *slabs[-2:])
        return max(needed(slab.solved) for slab in probes)

    fits, fails = 2, max(-(-slices // _STEP), 2) + 1
    while fails - fits > 1:
        middle = (fits + fails) // 2
        fits, fails = (middle, fails) if most(middle) <= room else (fits, middle)
    count = len(slabs_of(fits))
    while fits > 2 and len(slabs_of(fits - 1)) == count:
        fits -= 1
    return slabs_of(fits), most(fits)
