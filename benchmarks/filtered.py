"""Filtered back projection on troubled scans, beside plain ones."""

from collections.abc import Iterator

import astra
import numpy as np

import astra_wmg
from tests.builders import phantoms, scans

_SIZE, _EVEN = 128, np.arange(180.0)
_BODY = np.array(
    [[1, 1, 0.95, 0, 0, 20], [0.5, 0.15, 0.1, 0.1, 0.2, 0], [-0.6, 0.1, 0.1, -0.3, 0, 0]]
)


def _error(
    degrees: np.ndarray = _EVEN, radius: float = 55, columns: int = _SIZE, finer: int = 1, dead=0.0
) -> str:
    """Return the error with 1% noise in a reading as wide as a pixel, and a `dead` share of NaN."""
    proj_geom = astra.create_proj_geom("parallel", 1 / finer, columns * finer, np.radians(degrees))
    data = phantoms.line_integrals(_BODY, radius, phantoms.split_detector(proj_geom, 3))
    data = scans.add_noise(data.reshape(len(degrees), -1, 3).mean(axis=2), 0.01 * finer**0.5)
    data[np.random.default_rng(0).random(data.shape) < dead] = np.nan
    image = astra_wmg.fbp(data, proj_geom, astra.create_vol_geom(_SIZE))
    seen = np.hypot(*np.indices(image.shape) - (_SIZE - 1) / 2) < _SIZE / 2 - 1
    return f"{scans.error(image[seen], phantoms.pixel_means(_BODY, radius, _SIZE)[seen]):.3f}"


def fbp_errors() -> Iterator[tuple]:
    sparse = _EVEN[::10]
    yield "Scan", "Error", "The plain scan", "Its error"
    yield "2% of the readings are NaN", _error(dead=0.02), "None are", _error()
    uneven = _error(np.union1d(sparse, _EVEN[:90]))
    yield "Steps of 1 degree up to 90, then of 10", uneven, "Steps of 10", _error(sparse)
    for times in (1.2, 2):
        radius = times * _SIZE / 2
        errors = (_error(radius=radius, columns=each) for each in (_SIZE, 3 * _SIZE))
        yield (
            f"An object {times} times the detector's width",
            next(errors),
            "A wider detector",
            next(errors),
        )
    yield "Four detector pixels to a pixel", _error(finer=4), "One", _error()
