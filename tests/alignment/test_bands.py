"""The binning with which alignment reads a scan, against NumPy's means."""

import numpy as np
import pytest

from astra_wmg.alignment import bands


@pytest.fixture
def scan(monkeypatch):
    monkeypatch.setattr(bands, "_READINGS_AT_ONCE", 500)
    return np.random.default_rng(0).uniform(1, 2, (11, 17, 23)).astype(np.float32)


@pytest.mark.parametrize("lost", [False, True])
def test_binned_views_are_means_of_the_readings_that_are_known(scan, lost):
    if lost:
        scan[4], scan[1, :, 7] = np.nan, np.nan
    before = scan.copy()
    expected = np.nanmean(scan[:9, 1::2, :20].reshape(3, 3, 8, 5, 4), axis=(1, 4))
    np.testing.assert_allclose(bands.binned_views(scan, slice(1, None, 2), 3, 4), expected, 1e-6)
    np.testing.assert_array_equal(scan, before)


def test_the_mean_image_weighs_each_view_by_its_share(scan):
    shares = np.linspace(0, 1, 17, dtype=np.float32)
    expected = np.einsum("rvc,v->rc", scan, shares)
    image = bands.mean_image(scan, shares).data[:, 0]
    np.testing.assert_allclose(image, expected / expected.max(), 1e-5)
