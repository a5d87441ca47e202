"""Input that the data refute is refused with its cause, and the same input runs if it is right."""

import warnings
from dataclasses import replace

import astra
import dask.array
import numpy as np
import pytest

from astra_wmg import ReconstructionWarning, reconstruct
from tests.builders import phantoms, scans, sweep
from tests.builders.harness import solve
from tests.builders.scans import Scan

FOAM = phantoms.foam(holes=20)


def planar(angles, fan=False, size=64, shapes=FOAM):
    kind, *rest = ("fanflat", 2 * size, size) if fan else ("parallel",)
    proj_geom = astra.create_proj_geom(kind, 1.55 if fan else 1, size, angles, *rest)
    data = scans.add_noise(phantoms.line_integrals(shapes, size / 2, proj_geom), 0.005)
    return Scan(data, proj_geom, astra.create_vol_geom(size, size))


def with_angles(scan, change):
    angles = change(scan.proj_geom["ProjectionAngles"])
    return replace(scan, proj_geom={**scan.proj_geom, "ProjectionAngles": angles})


def assert_refused(wrong, right, cause):
    with pytest.raises(ValueError, match=f"{cause}.*check_data to false"):
        reconstruct(*wrong.arguments, 1, regularization=1)
    with warnings.catch_warnings(action="ignore"):
        assert reconstruct(*wrong.arguments, 1, check_data=False).iterations == 1
    assert reconstruct(*right.arguments).doubts == ()


@pytest.mark.parametrize("step", [0.25, 1, -1.5, 4, 6])
@pytest.mark.parametrize("fan", [False, True])
def test_degrees_for_radians(step, fan):
    scan = planar(np.deg2rad(np.arange(0, np.sign(step) * 180 * (1 + fan), step)), fan)
    wrong = with_angles(scan, np.rad2deg)
    assert_refused(wrong, scan, "in degrees.*deg2rad")
    # ASTRA wraps the angles of a 2D script into one turn.
    with pytest.raises(astra.log.AstraError, match=r"in degrees.*CheckData to false"):
        solve(wrong)


def test_degrees_in_a_cone_beam():
    scan = scans.cone_scan(32, 60)
    assert_refused(with_angles(scan, np.rad2deg), scan, "in degrees")


@pytest.mark.parametrize("step", [1.941611, 2.399963, 1.0])
def test_many_turns_in_radians_run(step):
    assert not any(
        "as the" in each for each in reconstruct(*planar(step * np.arange(90)).arguments).doubts
    )


def test_a_round_object_cannot_tell_and_says_so():
    scan = planar(np.arange(0, 180, 2.0), shapes=np.array([[1, 0.7, 0.7, 0, 0, 0]]))
    with pytest.warns(ReconstructionWarning, match="look like degrees"):
        assert reconstruct(*scan.arguments).converged


@pytest.mark.parametrize("degrees", [360, 230])
def test_a_fan_that_turns_the_other_way(degrees):
    scan = planar(np.deg2rad(np.linspace(0, degrees, 120, endpoint=False)), fan=True, size=96)
    assert_refused(with_angles(scan, np.negative), scan, "turns the other way.*Negate")


def test_a_cone_that_turns_the_other_way():
    scan = scans.cone_scan(64, 90, 0.002)
    shapes = np.array([[1, 0.5, 0.5, 0.4, 0, 0.2, 0.3], [3, 0.2, 0.1, 0.1, 0, -0.5, -0.4]])
    scan = replace(
        scan, sinogram=scans.add_noise(phantoms.cone_integrals(shapes, 32, scan.proj_geom), 0.01)
    )
    assert_refused(with_angles(scan, np.negative), scan, "turns the other way")


def test_a_square_sinogram_that_is_transposed():
    scan = planar(np.arange(64) * np.pi / 64)
    assert_refused(replace(scan, sinogram=scan.sinogram.T), scan, r"transposed.*transpose\(1, 0\)")


@pytest.mark.parametrize("order", [(1, 0, 2), (0, 2, 1), (2, 0, 1)])
def test_a_cube_of_data_whose_axes_are_in_another_order(order):
    scan = scans.cone_scan(40, 40)
    wrong = replace(scan, sinogram=scan.sinogram.transpose(order))
    cure = ", ".join(map(str, np.argsort(order)))
    assert_refused(wrong, scan, rf"transposed.*transpose\({cure}\)")


@pytest.mark.parametrize("pitch", [1e-3, 0.1, 1e3])
def test_a_slip_of_units(pitch):
    scan = planar(np.arange(90) * np.pi / 90)
    wrong = replace(scan, proj_geom={**scan.proj_geom, "DetectorWidth": pitch})
    with pytest.raises(ValueError, match="same units"):
        reconstruct(*wrong.arguments)


def test_a_masked_dask_array_is_refused_as_one_of_numpy_is(scan):
    data = dask.array.ma.masked_less(dask.array.from_array(scan.sinogram[None]), 0)
    with pytest.raises(TypeError, match="masked array"):
        reconstruct(data, *scan.arguments[1:])


@pytest.mark.parametrize("seed", [3432, *range(2000, 2030)])
def test_no_faultless_scan_is_refused_or_doubted_for_its_geometry(seed):
    scan = sweep.draw(seed).scan
    if scan.sinogram.shape[-2] > scan.sinogram.shape[-1]:  # A square one has a transposed rival.
        scan = scan.views(np.arange(scan.sinogram.shape[-1]))
    with warnings.catch_warnings(action="error"):
        reconstruct(*scan.arguments, 1, regularization=1, margin=0, rings=False, tolerance=0)
