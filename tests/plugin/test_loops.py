"""Scripts that call a few iterations inside a loop of their own."""

import warnings

import astra
import numpy as np
import pytest
from scipy.ndimage import median_filter

from astra_wmg.plugin import loops
from tests.builders import scans
from tests.builders.harness import algorithm

SCAN = scans.simulate(scans.shepp_logan(32), 36, kernel="linear")


def subsets(kind, iterations):
    image = np.zeros((32, 32), "f4")
    for first in range(4):
        angles = SCAN.proj_geom["ProjectionAngles"][first::4]
        views = astra.create_proj_geom("parallel", 1, SCAN.sinogram.shape[1], angles)
        part = scans.Scan(SCAN.sinogram[first::4], views, SCAN.vol_geom, kernel="linear")
        with algorithm(part, kind) as running:
            running.volume[:] = image
            image = running.run(iterations)
    return image


def denoising(kind, iterations):
    with algorithm(SCAN, kind) as running:
        for _ in range(4):
            running.volume[:] = median_filter(running.run(iterations), 3)
        return running.volume.copy()


def dart(kind, iterations):
    image = np.zeros((32, 32), "f4")
    for seed in range(4):
        free = np.random.default_rng(seed).random((32, 32)) < 0.8
        with algorithm(SCAN, kind, ReconstructionMaskId=free) as running:
            running.volume[:] = image
            image = running.run(iterations)
    return image


def slices(kind, iterations):
    with algorithm(SCAN, kind) as running:
        for _ in range(4):
            running.sinogram *= 1.1
            running.run(iterations)


def watching(kind, iterations):
    with algorithm(SCAN, kind) as running:
        for _ in range(4):
            running.run(iterations)


def warnings_of(script, *arguments):
    loops._history.last = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        script(*arguments)
    return [str(each.message) for each in caught if "loop" in str(each.message)]


@pytest.mark.parametrize("script", [subsets, denoising, dart])
def test_a_loop_is_warned_of_once_and_the_cure_gives_sirt_s_image(script):
    (message,) = warnings_of(script, "WMG", 5)
    assert "SIRT-TIKHONOV" in message and "DataFit" in message
    assert warnings_of(script, "WMG", 100) == warnings_of(script, "SIRT-TIKHONOV", 5) == []
    assert scans.error(script("SIRT-TIKHONOV", 5), script("SIRT", 5)) < 1e-3


@pytest.mark.parametrize("script", [slices, watching])
def test_other_repeated_runs_are_no_such_loop(script):
    assert warnings_of(script, "WMG", 5) == []
