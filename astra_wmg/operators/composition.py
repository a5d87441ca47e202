"""Split a pylops composition into projections, cheap penalty blocks and a change of basis.

Only the projections are known by their class. What stands around them is probed.
"""

from functools import reduce
from operator import matmul
from typing import Any, NamedTuple

import numpy as np
import pylops

from .chains import agree, factors, members, noise
from .structure import Structure, below_each_other, is_projection, structure_of

# What follows a projection must treat the shadow of a constant image as weights would, within this.
_LIKE_WEIGHTS = 0.3


class Composition(NamedTuple):
    """An operator `VStack([data, *penalties])`, in which `data` is about `structure @ synthesis`.

    Attributes
    ----------
    penalties
        The blocks without a projection, which act on the user's unknowns.
    synthesis
        It makes an image of those unknowns, and `synthesis @ synthesis.H` is the identity.
    filtered
        The data term on an image, if a filter follows a projection. The structure then holds only
        what that filter does to smooth data.
    """

    structure: Structure
    penalties: tuple[Any, ...] = ()
    synthesis: Any = None
    filtered: Any = None


def _projects(operator: Any) -> bool:
    return any(map(is_projection, members(operator)))


def _rows(chain: list[Any]) -> list[list[Any]]:
    """Return the factors of each block, after taking apart the stacks that hold a projection."""
    for index, stack in enumerate(chain):
        if type(stack) is pylops.VStack and _projects(stack) and not structure_of(stack):
            if not all(type(each) is pylops.Diagonal for each in chain[:index]):
                break
            gains = np.ones(stack.shape[0], stack.dtype)
            gains = reduce(lambda values, each: each.matvec(values), chain[:index], gains)
            ends = np.cumsum([block.shape[0] for block in stack.ops])
            rows = []
            for block, own in zip(stack.ops, np.split(gains, ends[:-1]), strict=True):
                weights = [pylops.Diagonal(own, dtype=own.dtype)] * bool(index)
                rows += _rows([*weights, *factors(block), *chain[index + 1 :]])
            return rows
    return [chain]


def _flat(chain: list[Any]) -> Any:
    """Return the product of some factors, whatever shapes they give their vectors."""
    return reduce(matmul, map(pylops.aslinearoperator, chain)) if chain else None


def _weighed(core: Any, after: Any) -> tuple[Structure, bool] | None:
    """Return a projection with the weights that `after` gives smooth data, and if that is all."""
    if not (structure := structure_of(core)) or after is None:
        return structure and (structure, True)
    ones, probe = np.ones(after.shape[1], after.dtype), noise(after.shape[1])
    weights = np.maximum(after.rmatvec(after.matvec(ones)).real, 0)
    if not (is_exact := agree(after.rmatvec(after.matvec(probe)), weights * probe)):
        shadow = core.matvec(np.ones(core.shape[1], core.dtype))
        if not agree(weights * shadow, after.rmatvec(after.matvec(shadow)), _LIKE_WEIGHTS):
            return None
    rays, gains = structure.rows()
    return Structure(structure.projectors, rays, gains * weights**0.5), is_exact


def _is_one_tight_frame(syntheses: list[Any]) -> bool:
    if (first := syntheses[0]) is None or any(each is None for each in syntheses):
        return all(each is None for each in syntheses)
    image = noise(first.shape[0])
    return all(agree(each.matvec(first.rmatvec(image)), image) for each in syntheses)


def composition_of(operator: Any) -> Composition | None:
    """Return the parts of an operator, or None if it is not made of such parts."""
    if not hasattr(operator, "matvec") or np.issubdtype(operator.dtype, np.complexfloating):
        return None
    if structure := structure_of(operator):
        return Composition(structure)
    parts, syntheses, data, penalties = [], [], [], []
    for chain in _rows(factors(operator)):
        if not (places := [index for index, each in enumerate(chain) if _projects(each)]):
            penalties.append(_flat(chain))
            continue
        if len(places) > 1 or not (part := _weighed(chain[places[0]], _flat(chain[: places[0]]))):
            return None
        parts.append(part)
        data.append(_flat(chain[: places[0] + 1]))
        syntheses.append(_flat(chain[places[0] + 1 :]))
    if not parts or not _is_one_tight_frame(syntheses):
        return None
    structures, exact = zip(*parts, strict=True)
    whole = structures[0] if len(parts) == 1 else below_each_other(list(structures))
    filtered = None if all(exact) else pylops.VStack(data, dtype=data[0].dtype)
    return whole and Composition(whole, tuple(penalties), syntheses[0], filtered)
