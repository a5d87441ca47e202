"""Each penalty answers for itself what the plan and the solvers ask."""

import numpy as np
import pylops
import pytest

from astra_wmg.geometry import from_astra
from astra_wmg.multigrid.binning import Binning
from astra_wmg.objective.penalties import PENALTIES
from astra_wmg.objective.penalty import Scales
from astra_wmg.objective.system import System
from astra_wmg.projectors.native.choice import joseph
from tests.builders import scans
from tests.builders.reference import patch_penalty

FORMULAS = {
    "identity": lambda x, steps: (x**2).sum() / 2,
    "gradient": lambda x, steps: (steps**2).sum() / 2,
    "huber": lambda x, steps: (0.01**2 * (np.sqrt(1 + steps**2 / 0.01**2) - 1)).sum(),
    "tv": lambda x, steps: steps.sum(),
    "patches": lambda x, steps: patch_penalty(x, 0.01),
}
GEOMETRY = from_astra(*scans.realistic("Foam", 64, 96).arguments[1:])
BUMP = np.exp(-np.square(np.indices((64, 64)) - 30).sum(axis=0) / 200)[..., None].astype("f4")


def system_of(geometry):
    return System(joseph(geometry, np.dtype("f4")))


def penalty_named(name):
    kind = PENALTIES[name]
    return kind(3.0, 0.01 if kind.has_edge_scale else None)


@pytest.mark.parametrize("name", PENALTIES)
def test_the_value_is_the_stated_formula(name):
    x = BUMP[..., 0].astype(float)
    steps = np.linalg.norm(pylops.Gradient(x.shape, kind="forward") @ x, axis=0)
    value = penalty_named(name).value(system_of(GEOMETRY), BUMP)
    assert value == pytest.approx([3 * FORMULAS[name](x, steps)], 1e-4)


@pytest.mark.parametrize("name", PENALTIES)
def test_a_binned_penalty_stands_for_the_fine_one(name):
    fine, binning = penalty_named(name), Binning(GEOMETRY)
    coarse = fine.binned(2, binning.rays).value(system_of(binning.coarse), binning.restrict(BUMP))
    fine = fine.forerunner or fine  # Binned levels only give that its start.
    assert binning.rays * coarse == pytest.approx(fine.value(system_of(GEOMETRY), BUMP), 0.03)


@pytest.mark.parametrize("name", PENALTIES)
def test_given_numbers_stay_and_missing_ones_are_chosen(name):
    scales, given = Scales(linear=40, diagonal=60, slope=5, edges=0.7), penalty_named(name)
    assert given.suited_to(scales, False) == given
    chosen = PENALTIES[name]().suited_to(scales, False)
    assert chosen.is_complete and not PENALTIES[name]().is_complete
    again = PENALTIES[name](None, chosen.edge_scale).suited_to(scales, False)
    assert again == chosen and chosen.strength > 0
