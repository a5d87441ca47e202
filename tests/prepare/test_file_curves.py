"""A scan gets one curve against beam hardening: its file's, or the user's."""

import numpy as np
import pytest

from astra_wmg import read, reconstruct
from astra_wmg.prepare import api
from tests.builders.lab_scanners import DEGREES, WHITE, counts, write_nikon
from tests.builders.scans import error

QUICK = {"iterations": 3, "regularization": 0.01, "margin": 0, "rings": False}


@pytest.fixture(params=["in memory", "lazy"])
def nikon(request, tmp_path, monkeypatch):
    """A scan whose file gives the curve p + 0.25 p^2, and its line integrals p."""
    if request.param == "lazy":
        monkeypatch.setattr(api, "_SMALL", 0)
    images = counts(DEGREES[::6])
    path = write_nikon(tmp_path, images, AngularStep=24, CoefX1=1, CoefX2=0.25)
    assert isinstance(read(path, centre=31.5).sinogram, np.ndarray) == (request.param != "lazy")
    return path, -np.log(images.swapaxes(0, 1) / np.float32(WHITE))


@pytest.mark.parametrize("curve", [(1, 0.5), "auto"])
def test_a_second_curve_is_refused(nikon, curve):
    path, plain = nikon
    scan = read(path, centre=31.5)
    assert error(np.asarray(scan.sinogram), plain + 0.25 * plain**2) < 1e-5
    with pytest.raises(ValueError, match="read beam_hardening=False"):
        reconstruct(scan.sinogram, scan.proj_geom, scan.vol_geom, beam_hardening=curve, **QUICK)


def test_without_the_files_curve_only_the_users_is_applied(nikon):
    path, plain = nikon
    scan = read(path, centre=31.5, beam_hardening=False)
    geometries = scan.proj_geom, scan.vol_geom
    image = reconstruct(scan.sinogram, *geometries, beam_hardening=(1, 0.5), **QUICK).image
    expected = reconstruct(plain + 0.5 * plain**2, *geometries, beam_hardening=False, **QUICK)
    assert error(image, expected.image) < 1e-3
