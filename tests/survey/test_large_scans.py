"""The short cuts that the survey takes on a large scan change nothing that it finds."""

import numpy as np
import pytest

from astra_wmg import reconstruct
from astra_wmg.inputs import rows
from astra_wmg.runtime import threads
from astra_wmg.runtime.cache import digest
from astra_wmg.survey import margin
from astra_wmg.survey.views import median
from tests.builders import repairs, scans, volumes

CONE = repairs.Setting("cone", "centred", True)


@pytest.mark.slow
@pytest.mark.parametrize("fault", repairs.FAULTS)
def test_faults_are_found_alike_in_blocks_side_by_side(fault, monkeypatch):
    scan = repairs.spoilt(repairs.scan_of(CONE), fault)
    whole = reconstruct(*scan.arguments, 2, tolerance=0)
    monkeypatch.setattr(rows, "_WORTH_THREADS", 0)
    monkeypatch.setattr(threads, "_LEAST_PIECE", 1000)
    pieces = reconstruct(*scan.arguments, 2, tolerance=0)
    assert pieces.notes[:-1] == whole.notes[:-1] and scans.error(pieces.image, whole.image) < 1e-4


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: scans.cone_scan(64, 32), [False] * 3),
        (lambda: scans.cone_scan(64, 32, stretch=2), [True, False, False]),
        (lambda: volumes.truncated_cone(64, 32), [False, True, True]),
    ],
)
def test_binned_views_show_matter_outside_the_grid(make, expected, monkeypatch):
    monkeypatch.setattr(margin, "_READINGS", 2**15)
    found = reconstruct(*make().arguments, 1, tolerance=0).margin
    assert (np.broadcast_to(found, 3) > 0).tolist() == expected


@pytest.mark.filterwarnings("ignore:All-NaN")
@pytest.mark.parametrize("gaps", [0, 0.6])
@pytest.mark.parametrize("axis", [None, 0, -1, (0, 2)])
def test_the_median_is_numpys(axis, gaps):
    values = np.random.default_rng(0).random((4, 6, 5))
    values[values < gaps] = np.nan
    before = values.copy()
    np.testing.assert_allclose(median(values, axis), np.nanmedian(values, axis))
    np.testing.assert_array_equal(values, before)


def test_a_change_anywhere_in_a_large_array_changes_its_digest():
    values = np.zeros(2**20 + 3, np.float32)
    digests = [digest(values)]
    for index in (0, 2**19 - 1, 2**19, -1):
        values[index] = 1
        digests.append(digest(values))
    assert len(set(digests)) == 5 and digest(values.copy()) == digests[-1]
