"""Lambda from the spectra, the repairs of views and columns, and what a run says of itself."""

import logging
import warnings
from dataclasses import replace
from functools import partial

import astra
import dask.array
import numpy as np
import pytest
import scipy.interpolate
import scipy.ndimage
from hypothesis import example, given
from hypothesis import strategies as st

from astra_wmg import fbp, reconstruct
from astra_wmg.geometry import from_astra
from astra_wmg.inputs.arrays import Arrays
from astra_wmg.inputs.checking import make_problem
from astra_wmg.inputs.settings import make_settings
from astra_wmg.objective.system import Tally
from astra_wmg.projectors.native.choice import joseph
from astra_wmg.survey.aperture import point_sampling
from astra_wmg.survey.pixels import pixel_noise
from astra_wmg.survey.samples import take_sample
from astra_wmg.survey.spectra import measure_spectra
from tests.builders import objects, phantoms, quality, scans, troubles
from tests.builders.harness import solve
from tests.builders.scans import error


def noisy(name, size, views, kind="parallel", level=0.01, noise="white"):
    clean = objects.noiseless(name, size, views, kind)
    return replace(clean, sinogram=objects.noisy(clean.sinogram, level, noise, seed=7))


def spectra_of(scan):
    geometry = from_astra(*scan.arguments[1:])
    problem, settings = (
        make_problem(geometry, Arrays(scan.sinogram)),
        make_settings({"rings": False}),
    )
    return measure_spectra(take_sample(problem, settings, True, np.inf, Tally()).noise, geometry)


@given(
    name=st.sampled_from(["Coins", "Tube"]),
    kind=st.sampled_from(["parallel", "fan", "wedge"]),
    level=st.sampled_from([0.02, 0.04]),
    noise=st.sampled_from(objects.NOISES),
    seed=st.integers(0, 9),
)
def test_the_noise_is_measured_in_any_order_of_the_views(name, kind, level, noise, seed):
    scan = noisy(name, 96, 200, kind, level, noise)
    true = np.std(scan.sinogram - objects.noiseless(name, 96, 200, kind).sinogram)
    spectra = spectra_of(scan.views(np.random.default_rng(seed).permutation(200)))
    assert np.sum(spectra.shares * spectra.noise) ** 0.5 == pytest.approx(true, rel=0.15)


@pytest.mark.parametrize(
    ("case", "penalty"),
    [
        (("Coins", 90, 130, "parallel", 0.04, "correlated"), "gradient"),
        (("Coins", 90, 130, "parallel", 0.01, "white"), "identity"),
        (("Brick", 90, 22, "parallel", 0.04, "Poisson"), "gradient"),
        (("Moon", 90, 70, "wedge", 0.01, "white"), "gradient"),
        (("Beads", 90, 170, "fan", 0.002, "white"), "gradient"),
        (("Cloud", 44, 19, "cone", 0.002, "Poisson"), "gradient"),
        (("Camera", 90, 22, "parallel", 0.04, "white"), "gradient"),
        (("Grains", 32, 56, "cone", 0.04, "white"), "gradient"),
    ],
)
def test_lambda_is_nearly_the_best(case, penalty):
    assert quality.against_best_lambda(noisy(*case), penalty=penalty) < 1.05


@pytest.mark.parametrize("extra", ["weights", "sinogram_mask", "volume_mask"])
def test_lambda_with_weights_and_masks(extra):
    scan = noisy("Coins", 90, 130, level=0.03, noise="Poisson")
    arrays = {
        "weights": 500 * np.exp(-2 * scan.sinogram / scan.sinogram.max()),
        "sinogram_mask": np.outer(np.arange(130) % 3, np.arange(90) % 17),
        "volume_mask": np.hypot(*np.indices((90, 90)) - 44.5) < 44,
    }
    assert quality.against_best_lambda(scan, **{extra: arrays[extra]}) < 1.05


def test_a_default_run_projects_no_more_than_one_with_lambda_given():
    scan = scans.realistic("Foam", 128, 112)
    given = solve(scan).regularization
    assert solve(scan).projections == solve(scan, Regularization=given).projections


@pytest.mark.parametrize("how", ["twice", "mirrored", "linear", "cubic"])
def test_copied_views_do_not_hide_the_noise(how):
    scan = noisy("Coins", 96, 110, level=0.03)
    data, angles = scan.sinogram, scan.proj_geom["ProjectionAngles"]
    if how == "twice":
        data, angles = data.repeat(2, axis=0), angles.repeat(2)
    elif how == "mirrored":
        data, angles = np.vstack([data, data[:, ::-1]]), np.append(angles, angles + np.pi)
    else:
        between = scipy.interpolate.interp1d(angles, data, how, axis=0)
        data = between(angles := np.linspace(0, angles[-1], 328))
    result = reconstruct(data, {**scan.proj_geom, "ProjectionAngles": angles}, scan.vol_geom)
    assert error(result.image, scan.truth) < 1.07 * error(solve(scan).image, scan.truth)
    assert "independent" in "".join(result.notes)


@pytest.mark.parametrize(
    "make",
    [
        lambda: scans.realistic("Photograph", 144, 216, 0),
        lambda: noisy("Smooth", 96, 150, level=0),
        lambda: noisy("Shepp-Logan", 110, 165, level=0.005, noise="Poisson"),
        *(partial(troubles.oversized, "Shepp-Logan", 192, each) for each in (1.05, 1.2, 1.5)),
    ],
)
def test_views_that_agree_by_their_object_are_not_taken_for_interpolated(make):
    assert spectra_of(make()).copies == 1


def test_a_dense_shell_across_the_ends_of_the_detector_blurs_nothing():
    scan = troubles.oversized("Shepp-Logan", 192, 1.2)
    with warnings.catch_warnings(action="error"):
        ours = solve(scan).image
    theirs = min(troubles.seen_error(each, scan) for each in quality.habits(scan))
    assert troubles.seen_error(ours, scan) < 0.6 * theirs


@pytest.mark.parametrize(("size", "views"), [(64, 96), (128, 96), (128, 192), (300, 260)])
def test_data_made_of_pixels_are_told_from_those_of_a_real_object(size, views):
    made = solve(scans.simulate(scans.shepp_logan(size), views, noise=0))
    real = solve(scans.realistic("Shepp-Logan", size, views, 0))
    assert "simulated on these very pixels" in "".join(made.notes)
    assert "simulated on these very pixels" not in "".join(real.notes)


@pytest.mark.slow
def test_a_cone_is_solved_twice_more_only_if_it_has_no_noise():
    scan = scans.cone_scan(48, 72)
    assert "squared misfit" not in "".join(reconstruct(*scan.arguments).notes)
    made = reconstruct(scan.operator() @ scan.truth, *scan.arguments[1:])
    assert error(made.image, scan.truth) < 0.04


@given(
    dims=st.lists(st.sampled_from([1, 2, 5, 81, 300]), min_size=2, max_size=3),
    axis=st.sampled_from([0, 1, 2, None]),
)
@example(dims=[2, 300, 300], axis=0)
@example(dims=[300, 5, 300], axis=None)
@pytest.mark.filterwarnings("ignore:The grid is")
def test_noise_is_no_image_of_pixels_on_a_grid_of_any_shape(dims, axis):
    rng, angles = np.random.default_rng(0), np.linspace(0.1, 3, 31)
    if len(dims) == 2:
        geometries = astra.create_proj_geom("parallel", 1, 40, angles), astra.create_vol_geom(*dims)
    else:
        proj_geom = astra.geom_2vec(astra.create_proj_geom("parallel3d", 1, 1, 6, 40, angles))
        vectors = proj_geom["Vectors"].reshape(-1, 4, 3)
        vectors[:, 0, 2] = 0.6 * (axis is None)  # Tilted rays, as in laminography.
        proj_geom["Vectors"] = np.roll(vectors, -(axis or 0), axis=2).reshape(-1, 12)
        geometries = proj_geom, astra.create_vol_geom(*dims[1:], dims[0])
    geometry = from_astra(*geometries)
    problem = make_problem(geometry, Arrays(rng.standard_normal(geometry.dimsd)))
    batch = problem.load(joseph(problem.geometry, np.dtype("f4")), coupled=False)
    first = replace(batch, data=batch.data[..., :1].copy())
    with warnings.catch_warnings(action="error"):
        assert pixel_noise(first, False, 1, 1e9).value is None


@pytest.mark.parametrize("name", ["Shepp-Logan", "Foam"])
@pytest.mark.parametrize("averaged", [True, False])
def test_rays_that_sample_points_are_told_from_pixels_that_average(name, averaged):
    scan = scans.realistic(name, 112, 210, 0.001, "fan", averaged=averaged)
    assert (point_sampling(spectra_of(scan).aliasing) < 0.5) == averaged
    assert quality.against_best_lambda(scan) < 1.05


@pytest.mark.parametrize("lazy", [False, True])
def test_one_slice_of_specimen_among_noisy_air_decides(lazy):
    scan = noisy("Foam", 48, 60, level=0.02)
    data = np.random.default_rng(0).normal(0, 0.02 * scan.sinogram.max(), (150, 60, 48))
    data[101] = scan.sinogram
    stack = reconstruct(dask.array.from_array(data) if lazy else data, *scan.arguments[1:], 1)
    assert stack.regularization == pytest.approx(solve(scan).regularization)


def test_slices_next_to_zero_are_valid_but_a_whole_stack_is_not():
    scan = noisy("Foam", 32, 40)
    data = scan.sinogram * np.append(1, np.geomspace(1e-26, 1e-44, 69))[:, None, None]
    images = reconstruct(data, *scan.arguments[1:]).image
    assert error(images[0], solve(scan).image) < 0.01 and np.abs(images[1:]).max() < 1e-25
    with pytest.raises(ValueError, match="Rescale"):
        reconstruct(data[1:] / 1e3, *scan.arguments[1:])


@pytest.mark.slow
@pytest.mark.parametrize("fault", troubles.FAULTS)
@pytest.mark.parametrize(
    "case", [("Coins", 96, 120), ("Moon", 96, 150, "fan"), ("Grains", 32, 56, "cone")], ids=str
)
def test_faults_of_the_scanner_leave_no_trace(case, fault):
    clean = noisy(*case)
    scan = troubles.faulty(clean, fault)
    before, result, best = scan.sinogram.copy(), reconstruct(*scan.arguments), solve(clean)
    assert result.rings and not (best.rings or result.margin)
    assert error(result.image, clean.truth) < 1.25 * error(best.image, clean.truth)
    again = reconstruct(*scan.arguments, regularization=result.regularization, margin=0, rings=True)
    np.testing.assert_array_equal(again.image, result.image)
    np.testing.assert_array_equal(scan.sinogram, before)


def test_a_long_loss_of_the_beam_and_a_dead_row():
    clean = noisy("Grains", 32, 56, "cone")
    data = clean.sinogram.copy()
    data[:, 20:26], data[13] = 0, 0
    result = reconstruct(data, *clean.arguments[1:])
    mask = data != 0
    by_hand = reconstruct(data, *clean.arguments[1:], sinogram_mask=mask)
    assert error(result.image, clean.truth) < 1.05 * error(by_hand.image, clean.truth)


def test_flicker_is_levelled_where_no_air_shows():
    clean = troubles.oversized("Foam", 80, 1.4)
    ours, best = solve(troubles.faulty(clean, "flicker of 3%")), solve(clean)
    assert ours.rings and not best.rings
    assert troubles.seen_error(ours.image, clean) < 1.25 * troubles.seen_error(best.image, clean)


@pytest.mark.parametrize("rings", [True, False])
def test_a_wandering_beam_is_no_matter(rings):
    proj_geom = scans.projection_geometry("parallel", 128, 120)
    data = objects.noisy(phantoms.line_integrals(phantoms.foam(), 44, proj_geom), 0.02)
    scan = troubles.faulty(
        scans.Scan(data, proj_geom, astra.create_vol_geom(128)), "wandering beam"
    )
    with warnings.catch_warnings(action="ignore"):
        assert solve(scan, Rings=rings).margin == 0


@pytest.mark.parametrize(
    "case", [("Foam", 128, 28), ("Foam", 128, 80), ("Head", 40, 72, "cone")], ids=str
)
def test_coarse_noise_is_no_matter(case):
    assert solve(noisy(*case, level=0.04, noise="correlated")).margin == 0


@pytest.mark.parametrize("shift", [0, 0.1, 0.25, 0.37, 2.8])
def test_concentric_layers_are_no_stripes(shift):
    radii = np.arange(8, 58, 4.7)
    shapes = [[sign, r + sign, r + sign, 0, 0, 0] for r in radii for sign in (1, -1)]
    circle = scans.projection_geometry("parallel", 128, 140)
    fine = astra.geom_postalignment(phantoms.split_detector(circle, 3), 3 * shift)
    data = phantoms.line_integrals(np.array(shapes), 1, fine).reshape(140, 128, 3).mean(axis=2)
    geometry = astra.geom_postalignment(circle, shift), astra.create_vol_geom(128)
    assert not reconstruct(objects.noisy(data, 0.003), *geometry, 1).rings


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("cause", ["axis", "motion"])
def test_a_misfit_far_above_the_noise_warns_and_does_not_blur(cause, lazy):
    clean = noisy("Foam", 96, 150, "fan", 0.005)
    data, proj_geom = clean.sinogram, clean.proj_geom
    if cause == "axis":
        proj_geom = astra.geom_postalignment(proj_geom, 2)
    else:
        shifts = np.random.default_rng(0).normal(0, 1.5, 150)
        data = np.array([scipy.ndimage.shift(*each) for each in zip(data, shifts, strict=True)])
    named = {"axis": "a wrong rotation axis", "motion": "views that moved"}[cause]
    with pytest.warns(UserWarning, match=rf"points to {named} \([^(]*\)\.$") as caught:
        stack = dask.array.from_array(data[None]) if lazy else data
        result = reconstruct(stack, proj_geom, clean.vol_geom)
        np.asarray(result.image)
    assert len(caught) == 1 and result.regularization < 2 / 3 * 150  # The diagonal.


@pytest.mark.parametrize("level", [0, 0.02])
@pytest.mark.parametrize("kind", ["parallel", "fan", "wedge"])
@pytest.mark.parametrize("name", ["Smooth", "Tube", "Brick"])
def test_clean_scans_get_no_warning(name, kind, level):
    with warnings.catch_warnings(action="error"):
        assert not solve(noisy(name, 64, 90, kind, level)).rings


def test_notes_and_the_logger_give_each_decision(caplog):
    scan = troubles.faulty(noisy("Coins", 96, 120), "blank frame")
    with caplog.at_level(logging.INFO, "astra_wmg"):
        result = solve(scan)
    assert list(result.notes) == caplog.messages
    notes = dict(note.split(": ", 1) for note in result.notes)
    assert list(notes) == ["frames", "margin", "lambda", "plan"] and "view 40" in notes["frames"]
    assert (
        f"lambda is {result.regularization:.4g}." in notes["lambda"]
        and "'gradient'" in notes["lambda"]
    )
    noise = float(notes["lambda"].split("noise of ")[1].split()[0])
    assert noise == pytest.approx(0.01 * scan.sinogram.max(), rel=0.2)


@pytest.mark.parametrize(("fault", "option"), [("gap", "rings"), (None, "margin")])
def test_dask_input_with_a_numeric_lambda_gets_the_same_repairs(fault, option):
    scan = (
        troubles.faulty(noisy("Coins", 96, 120), fault)
        if fault
        else troubles.oversized("Foam", 64, 1.5)
    )
    lazy, plain = (
        reconstruct(data, *scan.arguments[1:], regularization=5)
        for data in (dask.array.from_array(scan.sinogram[None]), scan.sinogram)
    )
    assert getattr(lazy, option) == getattr(plain, option) > 0
    assert error(np.asarray(lazy.image), plain.image) < 1e-4


def test_a_grid_in_other_units_warns():
    proj_geom = astra.create_proj_geom("fanflat", 0.2, 64, np.arange(20) / 3, 100, 400)
    with pytest.warns(UserWarning, match="25 times as wide.*units"):
        reconstruct(np.zeros((20, 64)), proj_geom, astra.create_vol_geom(64), 0)


def test_a_margin_that_changes_the_projector_warns():
    proj_geom = astra.create_proj_geom("fanflat", 1.2, 24, np.arange(20) / 3, 30, 10)
    scan = scans.Scan(
        np.ones((20, 24)), proj_geom, astra.create_vol_geom(24), kernel="strip_fanflat"
    )
    with pytest.warns(UserWarning, match="'astra strip_fanflat' projects in the place"):
        solve(scan, 1, Regularization=1, Margin=6)


def test_the_pore_of_the_drifting_scan_is_as_deep_as_in_its_fbp(data):
    scan = scans.drifting()
    with pytest.warns(UserWarning, match="views that moved"):
        images = solve(scan).image, fbp(*scan.arguments)
    ours, plain = (image[35:46, 39:50].mean() - image[38:42, 42:47].min() for image in images)
    assert ours > 0.7 * plain > 0
