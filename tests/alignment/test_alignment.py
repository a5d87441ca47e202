"""The geometry from the data, through `align` and through the command."""

import copy
import re

import astra
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from astra_wmg import Projection, align, reconstruct
from tests.builders import misaligned, phantoms, scans
from tests.builders.misaligned import axis_error, shift_error
from tests.builders.scans import error

pytestmark = pytest.mark.filterwarnings("error:The (rotation axis|shifts) .* unsure")
FAN = "--geometry", "fan", "--pixel-size", 1.5, "--source-distance", 256, "--detector-distance", 128
ROD = phantoms.head() * [1, 1, 0.5, 0.5, 1, 0.5, 0.5]
LOOK = "-o", "out.npy", "--force", "--iterations", 0


def column(proj_geom):
    return misaligned.shadow(proj_geom)[0, 0] + (proj_geom["DetectorCount"] - 1) / 2


def printed_centre(out):
    return float(re.search(r"centre: .*? column ([\d.]+)", out)[1])


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("shapes", [phantoms.foam(3), phantoms.SHEPP_LOGAN], ids=["foam", "head"])
@pytest.mark.parametrize("name", misaligned.SLICES)
def test_axis_within_a_quarter_pixel(name, shapes, sense):
    scan, true = misaligned.slice_scan(name, 201, shapes=shapes, sense=sense)
    assert axis_error(align(*scan.arguments), true) < 0.25


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.integers(60, 180),
    st.floats(-0.15, 0.15),
    st.floats(-4, 4),
    st.booleans(),
    st.integers(0, 99),
)
def test_axis_for_any_start_order_unit_and_believed_offset(size, offset, first, full, seed):
    rng = np.random.default_rng(seed)
    angles = rng.permutation(first + np.linspace(0, np.pi * (1 + full), 150, endpoint=seed % 2))
    circle = astra.create_proj_geom("parallel", 0.3, size, angles)
    true, believed = (astra.geom_postalignment(circle, each) for each in (offset * size, 3))
    data = scans.add_noise(
        phantoms.line_integrals(phantoms.foam(seed, 20), 0.11 * size, true), 0.005
    )
    vol_geom = astra.create_vol_geom(size, size, *[-0.15 * size, 0.15 * size] * 2)
    assert axis_error(align(data * 10.0 ** rng.integers(-20, 20), believed, vol_geom), true) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    [(5.3, 1.2), (-2.1, -2.5), (-4.6, -0.8, 220), (3.4, 0.8, 360, 0.7), (24.3, 0.8, 360, 0.7)],
)
def test_cone_beam_axis_and_roll(setting):
    scan, true = misaligned.cone_scan(80, *setting)
    assert axis_error(align(*scan.arguments), true) < 0.25


def test_axis_of_a_helix():
    circle = astra.create_proj_geom("cone", 1.5, 1.5, 48, 48, np.arange(96) / 7.5, 144, 72)
    helix = astra.geom_2vec(circle)
    helix["Vectors"][:, [2, 5]] += np.linspace(-15, 15, 96)[:, None]
    true = astra.geom_postalignment(helix, (2.6, 0))
    data = scans.add_noise(phantoms.cone_integrals(phantoms.head(), 21, true), 0.01)
    assert axis_error(align(data, helix, astra.create_vol_geom(48, 48, 48)), true) < 0.25


def test_missing_readings_and_stripes_leave_the_axis_and_the_input_alone():
    scan, true = misaligned.slice_scan("full turn", 160)
    data = np.stack([scan.sinogram] * 3)
    data += np.random.default_rng(0).normal(0, 0.02 * data.max(), 160).astype("f4")
    data[:, :, 70], data[:, 11], data[1] = np.nan, np.inf, np.nan
    before = data.copy(), copy.deepcopy(scan.proj_geom)
    assert axis_error(align(data, scan.proj_geom, scan.vol_geom), true) < 0.25
    np.testing.assert_equal((data, scan.proj_geom), before)


@pytest.mark.parametrize("kind", ["blank", "noise", "narrow", "cut-off wedge"])
def test_says_when_it_is_unsure(kind):
    scan, _ = misaligned.slice_scan("half turn, truncated", 96)
    scan = scan.views(slice({"narrow": 20, "cut-off wedge": 55}.get(kind)))
    noise = np.random.default_rng(0).standard_normal(scan.sinogram.shape)
    data = {"blank": 0 * noise, "noise": noise}.get(kind, scan.sinogram)
    with pytest.warns(UserWarning, match="axis is unsure"):
        assert np.isfinite(align(data, scan.proj_geom, scan.vol_geom)["Vectors"]).all()


def test_bad_arguments():
    scan, _ = misaligned.slice_scan("half turn", 32)
    with pytest.raises(ValueError, match="'centre', 'views' or 'all'"):
        align(*scan.arguments, fit="tilt")
    with pytest.raises(ValueError, match="transposed"):
        align(scan.sinogram.T, scan.proj_geom, scan.vol_geom)


@pytest.mark.usefixtures("data")
def test_measured_axes():
    for scan, centre, bound in ((scans.tooth(), 295.9, 0.25), (scans.savu(), 86.0, 0.5)):
        centred = astra.geom_postalignment(scan.proj_geom, 0)
        centred["Vectors"][:, 2:4] = 0
        assert column(align(scan.sinogram, centred, scan.vol_geom)) == pytest.approx(
            centre, abs=bound
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["half turn", "full turn", "wedge", "fan", "fan, short"])
def test_shifts_of_a_slice(name):
    scan, true = misaligned.shaken_slice(name, 120, shapes=phantoms.foam(5))
    assert shift_error(align(*scan.arguments, fit="views"), true) < 0.5


@pytest.mark.parametrize(("beam", "turn"), [("parallel3d", (-60, 60)), ("cone", (0, 354))])
def test_shifts_across_and_along(beam, turn):
    scan, true = misaligned.shaken_volume(56, np.linspace(*turn, 60), beam, noise=0.03)
    assert shift_error(astra.geom_2vec(scan.proj_geom), true) > 2
    assert shift_error(align(*scan.arguments, fit="views"), true) < 0.25


@pytest.mark.parametrize("roll", [0, 3, -6])
def test_roll_of_a_tilt_series(roll):
    scan, true = misaligned.shaken_volume(64, np.linspace(-70, 70, 57), shapes=ROD, roll=roll)
    found = align(*scan.arguments, fit="views")
    assert shift_error(found, true) < 0.25
    assert found["Vectors"][:, 6:] == pytest.approx(true["Vectors"][:, 6:], abs=np.deg2rad(0.3))


def test_a_2d_geometry_cannot_hold_shifts_along_the_axis():
    angles = np.linspace(-60, 60, 41)
    scan, _ = misaligned.shaken_volume(40, angles)
    plane = astra.create_proj_geom("parallel", 1, 40, np.deg2rad(angles))
    with pytest.warns(UserWarning, match="parallel3d"):
        assert (
            align(scan.sinogram, plane, astra.create_vol_geom(40), "views")["type"]
            == "parallel_vec"
        )


@pytest.mark.slow
@pytest.mark.usefixtures("data")
def test_aligned_needle_predicts_left_out_views():
    scan = misaligned.needle(binning=4)
    aligned = align(*scan.arguments, fit="views")
    assert misaligned.left_out_error(scan, aligned) < misaligned.left_out_error(scan) / 2


@pytest.mark.slow
def test_command_aligns_a_tilt_series_unless_it_is_told_not_to(run):
    degrees = np.linspace(-70, 70, 57)
    words = "shaken.npy", "--angle-range", -70, 70, "--force", "-o", "out.npy"
    volumes = {}
    for share in (0, 0.05):
        scan, _ = misaligned.shaken_volume(64, degrees, shapes=ROD, share=share, roll=100 * share)
        np.save("shaken.npy", scan.sinogram.swapaxes(0, 1))
        run(*words, "--no-align")
        volumes[share] = np.load("out.npy")
        printed = run(*words)
        assert ("aligned:" in printed) == bool(share) and "warning" not in printed
    # The whole object may have moved, which the magnitude of its spectrum does not see.
    steady, shaken, aligned = (
        abs(np.fft.rfftn(gaussian_filter(v, 1))) for v in (*volumes.values(), np.load("out.npy"))
    )
    assert error(aligned, steady) < 0.05 < error(shaken, steady) / 2


@pytest.mark.parametrize("shapes", [phantoms.foam(3), phantoms.SHEPP_LOGAN], ids=["foam", "head"])
@pytest.mark.parametrize(("last", "views"), [(179, 180), (358, 180), (360, 181), (360, 145)])
def test_command_tells_the_turn(run, shapes, last, views):
    circle = astra.create_proj_geom("parallel", 1, 128, np.deg2rad(np.linspace(0, last, views)))
    data = phantoms.line_integrals(shapes, 58, astra.geom_postalignment(circle, 4.3))
    np.save("scan.npy", scans.add_noise(data, 0.003))
    out = run("scan.npy", *LOOK)
    assert f"0 to {last} degrees, since opposite views then agree" in out
    assert printed_centre(out) == pytest.approx(59.2, abs=0.25)


def test_command_tells_half_a_turn_of_a_cross_from_a_full_turn_of_a_bar(run):
    bar = [1, 0.8, 0.3, 0, 0, 10]
    for shapes, last in (([bar], 358), ([bar, [*bar[:5], 100]], 179)):
        circle = astra.create_proj_geom("parallel", 1, 96, np.deg2rad(np.linspace(0, last, 180)))
        np.save("scan.npy", phantoms.line_integrals(np.array(shapes), 48, circle))
        assert f"0 to {last} degrees" in run("scan.npy", *LOOK)


@pytest.mark.parametrize(("name", "flags"), [("wedge", ()), ("fan, short", FAN)])
def test_command_refuses_to_guess_another_turn(run, name, flags):
    np.save(
        "scan.npy",
        misaligned.slice_scan(name, 128, shapes=phantoms.SHEPP_LOGAN * [1, 0.7, 0.7, 1, 1, 1])[
            0
        ].sinogram,
    )
    assert "--angle-range" in run("scan.npy", *LOOK, *flags, status=1)


def test_command_checks_the_direction_of_a_fan_beam(run):
    scan, true = misaligned.slice_scan("fan", 128, sense=-1)
    np.save("scan.npy", scan.sinogram)
    stated = "scan.npy", *FAN, "--angle-range", 0, 358.125, "--force", "-o", "out.npy"
    assert "--reverse" in run(*stated, status=1)
    right = reconstruct(scan.sinogram, true, scan.vol_geom).image
    for words in ((*stated, "--reverse"), ("scan.npy", *FAN, "--force", "-o", "out.npy")):
        run(*words)
        assert error(np.load("out.npy"), right) < 0.02
    run(*stated, "--no-reverse")
    assert error(np.load("out.npy"), right) > 0.2


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("counts", [False, True])
def test_offset_scan_gets_the_whole_object_and_its_open_beam(run, side, counts):
    circle = astra.create_proj_geom("parallel", 1, 100, np.deg2rad(np.arange(360)))
    data = 0.01 * phantoms.line_integrals(
        phantoms.foam(), 80, astra.geom_postalignment(circle, 35 * side)
    )
    np.save("scan.npy", np.random.default_rng(0).poisson(2e4 * np.exp(-data)) if counts else data)
    out = run("scan.npy", "-o", "out.npy")
    assert printed_centre(out) == pytest.approx(49.5 - 35 * side, abs=0.25)
    assert error(np.load("out.npy"), 0.01 * phantoms.pixel_means(phantoms.foam(), 80, 170)) < 0.08


def test_axis_off_the_middle_keeps_the_grid_if_the_object_fits(run):
    circle = astra.create_proj_geom("parallel", 1, 100, np.deg2rad(np.arange(0, 360, 3)))
    projection = Projection(astra.geom_postalignment(circle, 15), astra.create_vol_geom(60))
    np.save("scan.npy", projection @ scans.shepp_logan(60))
    assert "100 x 100" in run("scan.npy", *LOOK)
