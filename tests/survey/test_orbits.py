"""Helices, laminography, tomosynthesis, dual-axis tilt series and belts."""

import astra
import numpy as np
import pytest

from astra_wmg import reconstruct
from astra_wmg.geometry import from_astra
from astra_wmg.survey.left_out import spectra_hold
from tests.builders import harness, orbits, scans, sweep
from tests.builders.scans import error


@pytest.mark.parametrize("orbit", orbits.ORBITS)
def test_the_exact_data_are_what_the_projector_gives_of_the_truth(orbit):
    scan = orbits.scan_of(orbit, 32, noise=0)
    assert error(scan.operator() @ scan.truth, scan.sinogram) < 0.1


@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("orbit", orbits.ORBITS)
def test_wmg_is_as_good_as_cgls_at_its_best_and_mbir_no_worse(orbit, wide):
    scan = orbits.scan_of(orbit, 40, wide, 0.03, seed=11)
    linear, edges = (reconstruct(*scan.arguments, penalty=each) for each in ("auto", "huber"))
    assert error(linear.image, scan.truth) < 1.05 * orbits.best_cgls(scan)[0]
    assert error(edges.image, scan.truth) < 1.01 * error(linear.image, scan.truth)
    assert linear.converged and linear.projections <= 2 * 20
    assert wide == bool(np.any(linear.margin)) or orbit == "helix"


def test_tomosynthesis_without_noise_is_as_good_as_cgls_at_its_best():
    scan = orbits.scan_of("tomosynthesis", 40, noise=0, seed=12)
    assert error(reconstruct(*scan.arguments).image, scan.truth) < 1.05 * orbits.best_cgls(scan)[0]


@pytest.mark.parametrize("noise", [0.002, 0.03])
def test_a_dual_axis_series_with_a_lower_bound_is_as_good_as_by_sirt(noise):
    scan = orbits.scan_of("dual axis", 32, noise=noise, seed=11)
    ours, sirt = (harness.solve(scan, 300, k, MinConstraint=0) for k in ("WMG", "SIRT-TIKHONOV"))
    assert error(ours.image, scan.truth) < error(sirt.image, scan.truth)


def test_the_margin_of_a_slab_ends_where_the_rays_leave_it():
    scan = orbits.scan_of("dual axis", 32, True)
    rays = scan.proj_geom["Vectors"][:, :3]
    cosine = np.abs(rays[:, 2]).min()
    reach = 16 / cosine + 4 * (1 - cosine**2) ** 0.5 / cosine - 16
    result = reconstruct(*scan.arguments, 1)
    assert abs(result.margin - reach) < 3 and "slices" not in harness.note(result, "margin")


def test_half_of_the_views_are_not_taken_for_a_fault_of_the_other_half():
    scan = scans.realistic("Foam", 64, 60)
    scan.sinogram[30:] += scan.sinogram.max()
    assert reconstruct(*scan.arguments, 1, check_data=False).image.any()


def test_only_orbits_about_one_steady_axis_are_left_to_the_spectra():
    for seed in range(40):
        scan, name = sweep.draw(seed)
        assert spectra_hold(from_astra(*scan.arguments[1:])) == ("belt" not in name)
    for orbit in orbits.SLABS:
        geometry = from_astra(*orbits.scan_of(orbit, 16).arguments[1:])
        assert geometry.blind_axis == 0 and spectra_hold(geometry) == (orbit == "tomosynthesis")


def test_a_cone_beam_s_wedge_of_a_compact_object_is_no_slab():
    scan = scans.cone_scan(40, 180).views(np.arange(-30, 30))
    assert error(reconstruct(*scan.arguments).image, scan.truth) < 1.05 * orbits.best_cgls(scan)[0]


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_rays_left_out_choose_a_lambda_that_depends_on_no_unit(unit):
    scan = orbits.scan_of("belt", 32)
    plain, scaled = (reconstruct(scan.sinogram * k, *scan.arguments[1:], 1) for k in (1, unit))
    assert scaled.regularization == pytest.approx(plain.regularization, rel=0.01)


def test_a_source_inside_the_volume_is_refused_and_one_in_a_corner_is_not():
    data, grid = np.ones((30, 32), "f4"), astra.create_vol_geom(32)
    inside, corner = (
        astra.create_proj_geom("fanflat", 3, 32, np.arange(30) / 5, distance, 20)
        for distance in (12, 19)
    )
    with pytest.raises(ValueError, match="In view 0 the source lies inside the volume"):
        reconstruct(data, inside, grid)
    assert not any("source lies" in each for each in reconstruct(data, corner, grid, 1).doubts)
