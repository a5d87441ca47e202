"""The list of penalties, by the names that the options accept."""

from .patches import PatchPenalty
from .penalty import Penalty
from .pixelwise import GradientPenalty, HuberPenalty, IdentityPenalty, TotalVariation

PENALTIES: dict[str, type[Penalty]] = {
    kind.name: kind
    for kind in (IdentityPenalty, GradientPenalty, HuberPenalty, TotalVariation, PatchPenalty)
}
