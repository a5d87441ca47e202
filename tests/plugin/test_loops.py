"""Scripts that call a few iterations inside a loop of their own."""

from dataclasses import replace

import astra
import numpy as np
import pytest

from astra_wmg.plugin import loops
from astra_wmg.solvers.sirt import steps_with_momentum
from tests.builders import scripts
from tests.builders.harness import algorithm
from tests.builders.scans import error

pytestmark = pytest.mark.filterwarnings("error::astra_wmg.ReconstructionWarning")
SCAN = scripts.two_phases(48, 40, 0.01)


@pytest.fixture(autouse=True)
def new_script():
    loops._history.last = None


def is_step(running):
    return any(each.startswith("loop: ") for each in running.result.notes)


@pytest.mark.parametrize("name", scripts.LOOPS)
@pytest.mark.parametrize("kind", ["WMG", "WMG-MBIR"])
def test_a_loop_ends_as_well_as_with_astra_s_sirt(name, kind):
    loop, views = scripts.LOOPS[name]
    scan = scripts.two_phases(64, views, 0.005)
    assert error(loop(scan, kind), scan.truth) < 1.05 * error(loop(scan, "SIRT"), scan.truth)


@pytest.mark.parametrize("options", [{}, {"MinConstraint": 0, "MaxConstraint": 1}])
@pytest.mark.parametrize("iterations", [1, 10, 200])
def test_a_step_goes_where_astra_s_sirt_does(iterations, options):
    rng = np.random.default_rng(0)
    free, start = rng.random((2, 48, 48))
    options = {**options, "ReconstructionMaskId": free < 0.3}
    scan = replace(SCAN, sinogram=SCAN.operator() @ (SCAN.truth * (free < 0.3)))
    ours, theirs = (scripts.run(scan, k, iterations, start, **options) for k in ("WMG", "SIRT"))
    assert error(ours - start, theirs - start) < (1e-3 if iterations == 1 else 0.25)
    assert np.array_equal(ours[free >= 0.3], start[free >= 0.3].astype("f4"))


def test_a_step_takes_about_the_root_of_the_iterations():
    assert [steps_with_momentum(k) for k in (0, 1, 2, 5, 10, 1000)] == [0, 1, 2, 4, 6, 86]


def test_subsets_that_a_mask_chooses_are_steps_from_the_third_run_on():
    mask, found = np.zeros(SCAN.sinogram.shape, "f4"), []
    with algorithm(SCAN, SinogramMaskId=mask) as running:
        for first in range(4):
            mask[:], mask[first::4] = 0, 1
            running.run(2)
            found.append(is_step(running))
    assert found == [False, False, True, True]


def test_slice_after_slice_is_no_loop_even_with_masks_and_axes_of_their_own():
    image, radii = 0, np.hypot(*np.indices((48, 48)) - 23.5)
    for k in range(4):
        moved = astra.geom_postalignment(SCAN.proj_geom, 0.01 * k)
        scan = replace(SCAN, sinogram=SCAN.sinogram * (1 + k / 9), proj_geom=moved)
        with algorithm(scan, ReconstructionMaskId=radii < 22 + k) as running:
            running.volume[:] = image
            image = running.run(20)
            assert not is_step(running)


@pytest.mark.parametrize(
    ("edit", "iterations", "options"),
    [(1, 2, {}), (0.9, 100, {}), (0.9, 5, {"Regularization": 1}), (0.9, 5, {"Prior": "none"})],
)
def test_watching_long_runs_and_a_stated_objective_are_no_loop(edit, iterations, options):
    with algorithm(SCAN, **options) as running:
        for _ in range(4):
            running.volume *= edit
            running.run(iterations)
        assert not is_step(running)
