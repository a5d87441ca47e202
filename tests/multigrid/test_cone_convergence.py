"""Cone beams end when their field of view is done, and a coarse space settles the missing cone."""

from dataclasses import replace

import numpy as np
import pytest

from astra_wmg import reconstruct
from astra_wmg.geometry import from_astra
from astra_wmg.geometry.extent import field_of_view
from astra_wmg.multigrid.cycles.filtered import ConeFiltered
from tests.builders import measured, scans, volumes
from tests.builders.scans import error


@pytest.fixture(scope="module")
def banded():
    """A long object, and detector rows whose gains differ. Those feed the missing cone."""
    scan = scans.cone_scan(52, 80, stretch=2)
    gains = 0.02 * scan.sinogram.max() * np.random.default_rng(1).standard_normal((52, 1, 1))
    return replace(scan, sinogram=(scan.sinogram + gains).astype(np.float32))


@pytest.mark.parametrize("orbit", ["circle", "short", "curved"])
def test_all_views_see_the_field_of_view(orbit):
    scan = volumes.orbit_scan(orbit, (40, 40, 40), 32)
    field = field_of_view(from_astra(*scan.arguments[1:]))
    inside = np.zeros((40, 40, 40), bool)
    inside[field.first : field.stop] = field.disc(inside.shape) > 0
    seen = measured.seen_by_all_views(scan)
    assert seen[inside].mean() > 0.95 and inside[seen].mean() > 0.8


@pytest.mark.parametrize("part", ["all", "weights", "mask"])
def test_the_coarse_space_speeds_up_the_missing_cone(banded, part, monkeypatch):
    options = {"regularization": 10, "margin": (6, 0, 0), "rings": False, "nested": True}
    if part == "weights":
        options["weights"] = np.exp(-banded.sinogram / banded.sinogram.max())
    if part == "mask":
        disc = np.hypot(*np.indices((52, 52)) - 25.5) < 25
        options["volume_mask"] = np.broadcast_to(disc, (52, 52, 52))
    seen = measured.seen_by_all_views(banded)
    minimiser = reconstruct(*banded.arguments, 60, tolerance=0, **options).image[seen]
    ours = reconstruct(*banded.arguments, 9, tolerance=0, **options).image[seen]
    monkeypatch.setattr(ConeFiltered, "period", 1000)
    plain = reconstruct(*banded.arguments, 9, tolerance=0, **options).image[seen]
    assert error(ours, minimiser) < 0.6 * error(plain, minimiser)


def test_a_stated_tolerance_holds_for_the_whole_grid(banded):
    options = {"regularization": 10, "margin": (6, 0, 0), "rings": False}
    minimiser = reconstruct(*banded.arguments, 90, tolerance=0, **options).image
    default, stated = (reconstruct(*banded.arguments, tolerance=t, **options) for t in (None, 0.01))
    assert default.converged and stated.converged and default.iterations < stated.iterations
    assert error(stated.image, minimiser) < 0.015


@pytest.mark.slow
@pytest.mark.skipif(not scans.data_folder(), reason="ASTRA_WMG_DATA is not set")
@pytest.mark.parametrize(("step", "degrees"), [(3, 360), (2, 240)])
@pytest.mark.parametrize(("penalty", "most"), [("gradient", 16), ("huber", 20)])
def test_the_lab_cylinder_takes_few_pairs(step, degrees, penalty, most):
    scan = scans.cylinder(step=step, degrees=degrees)
    result = reconstruct(*scan.arguments, penalty=penalty)
    assert result.converged and result.projections <= 2 * most
    assert measured.distance_where_seen(scan, result, penalty) < 0.025
