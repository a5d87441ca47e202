"""Scans with a fault, or with a real feature that resembles one, and how a repair is judged."""

import itertools
import warnings
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import astra
import numpy as np

import astra_wmg
from tests.builders import mbir, phantoms, troubles
from tests.builders.scans import Scan, error

PENALTIES = {"WMG": "gradient", "WMG-MBIR": "huber"}
# The longest rays keep e^-2 of this many photons.
_PHOTONS = 1e5
# A cylinder along the axis is an ellipsoid this many times as long as the grid.
_ENDLESS = 50


class Setting(NamedTuple):
    """A geometry. In a shifted one, the axis misses the origin and the detector's middle."""

    beam: str
    mounting: str
    dense: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return (16, 48, 48) if self.beam == "cone" else (96, 96)

    @property
    def axis(self) -> np.ndarray:
        return np.array([2.0, -3.0]) * (self.mounting == "shifted")


SETTINGS = [
    Setting(beam, mounting, dense)
    for beam in ("parallel", "fan", "cone")
    for mounting in ("centred", "shifted", "offset", "rolled")[: 3 + (beam == "cone")]
    for dense in (True, False)
]


def _projection_geometry(setting: Setting, fine: int = 1) -> dict:
    size, offset = setting.shape[-1], setting.mounting == "offset"
    turn = np.pi if setting.beam == "parallel" and not offset else 2 * np.pi
    views = round((size if setting.dense else size / 3) * (turn / np.pi) ** 0.6)
    angles, columns = np.arange(views) * turn / views, round((0.65 if offset else 1.15) * size)
    if setting.beam == "parallel":
        circle = astra.create_proj_geom("parallel", 1 / fine, fine * columns, angles)
    elif setting.beam == "fan":
        circle = astra.create_proj_geom(
            "fanflat", 1.5 / fine, fine * columns, angles, 3 * size, 1.5 * size
        )
    else:
        detector = 1.5, 1.5 / fine, setting.shape[0], fine * columns
        circle = astra.create_proj_geom(
            "cone", detector[1], detector[0], *detector[2:], angles, 3 * size, 1.5 * size
        )
    moved = astra.geom_2vec(circle)
    source, centre, across, *up = np.split(moved["Vectors"], 4 if setting.beam == "cone" else 3, 1)
    centre += (
        fine
        * across
        * {"shifted": 0.04 * size + 0.3, "offset": 0.2 * size}.get(setting.mounting, 0)
    )
    if setting.mounting == "rolled":
        cos, sin, u, v = np.cos(0.1), np.sin(0.1), fine * across, up[0].copy()
        across[:], up[0][:] = (cos * u + sin * v) / fine, cos * v - sin * u
    centre[:, :2] += setting.axis
    source[:, :2] += setting.axis * (setting.beam != "parallel")
    return moved


def _shapes(name: str, size: int) -> list[tuple]:
    """Return cylinders as value, radii and place, in pixels from the axis."""
    step, ring = 4, 0.26 * size
    places = itertools.product(np.arange(-2, 3) * step, repeat=2)
    return {
        "body": [
            (1, 0.43 * size, 0.4 * size, 0, 0),
            (0.3, *size * np.array([0.08, 0.05, -0.2, -0.2])),
        ],
        "bead": [(4, 0.8, 0.8, 0.2 * size, 0.1 * size)],
        "crack": [(-1, 0.3 * size, 0.25, 2, size // 12 + 0.5)],
        "wire": [(4, 0.5, 0.5, 0, 0)],
        "ring": [(1, ring + 0.25, ring + 0.25, 0, 0), (-1, ring - 0.25, ring - 0.25, 0, 0)],
        "bore": [(-1, 1, 1, 0, 0)],
        "lattice": [(-0.5, 1, 1, x, y) for x, y in places],
    }[name]


FEATURES = ("bead", "crack", "wire", "ring", "bore", "lattice")


@lru_cache(64)
def _part(name: str, setting: Setting) -> tuple[np.ndarray, np.ndarray]:
    """Return the exact integrals of the body or of a feature, and its mean over each pixel."""
    size, fine = setting.shape[-1], _projection_geometry(setting, 4)
    flat = np.array([(*each, 0) for each in _shapes(name, size)], float)
    flat[:, 3:5] += setting.axis
    image = phantoms.pixel_means(flat, 1, size, 8)
    if setting.beam != "cone":
        data = phantoms.line_integrals(flat, 1, fine)
    else:
        long = np.full(len(flat), _ENDLESS * size)
        solid = np.column_stack(
            [flat[:, 0], long, flat[:, 2], flat[:, 1], 0 * long, flat[:, 4], flat[:, 3]]
        )
        data, image = (
            phantoms.cone_integrals(solid, 1, fine),
            np.broadcast_to(image[::-1], setting.shape),
        )
    return data.reshape(*data.shape[:-1], -1, 4).mean(axis=-1), image


def scan_of(setting: Setting, *features: str, seed: int = 0) -> Scan:
    """Return the body with some features, and with the noise of counting photons."""
    data, truth = map(
        sum, zip(*(_part(name, setting) for name in ("body", *features)), strict=True)
    )
    unit = 2 / _part("body", setting)[0].max()
    counts = np.random.default_rng(seed).poisson(_PHOTONS * np.exp(-unit * data))
    grid = astra.create_vol_geom(*setting.shape[::-1])
    return Scan(
        -np.log(counts / _PHOTONS).astype("f4"), _projection_geometry(setting), grid, unit * truth
    )


def _solve(scan: Scan, kind: str, **options) -> astra_wmg.Result:
    with warnings.catch_warnings(action="ignore"):  # Unrepaired faults draw warnings.
        return astra_wmg.reconstruct(*scan.arguments, penalty=PENALTIES[kind], **options)


def contrast_kept(feature: str, setting: Setting, kind: str, fault: str | None = None) -> float:
    """Return a feature's contrast with the automatic repairs, over that without them.

    With a `fault` in the data, the contrast is that which the feature adds to the same scan.
    """
    scans = [scan_of(setting, *each) for each in ([feature], [])]
    scans = [spoilt(each, fault) if fault else each for each in scans]
    pattern, contrasts = scans[0].truth - scans[1].truth, []
    for options in ({}, {"rings": False, "noise_weights": False}):
        result = _solve(scans[0], kind, **options)
        if not (options or result.rings or result.noise_weights):
            return 1.0
        body = _solve(scans[1], kind, **options).image if fault else scans[1].truth
        contrasts.append(np.vdot(result.image - body, pattern))
    return float(contrasts[0] / contrasts[1])


FAULTS = (
    "stripes",
    "one stripe",
    "outliers",
    "dead columns",
    "partly dead column",
    "flicker of 3%",
    "blank frame",
    "seam",
)


def spoilt(scan: Scan, fault: str) -> Scan:
    data, (views, columns) = scan.sinogram.copy(), scan.sinogram.shape[-2:]
    if fault == "stripes":
        return mbir.with_bands(scan, 0)
    if fault == "outliers":
        return troubles.with_zingers(scan)
    if fault == "one stripe":
        data[..., 3 * columns // 4] += 0.2
    elif fault == "partly dead column":
        data[..., views // 4 : 2 * views // 3, 2 * columns // 3] *= 1.6
    elif fault == "seam":
        data += 0.05 * np.linspace(1, 0, columns, dtype="f4") ** 2
    else:
        return troubles.faulty(scan, fault)
    return replace(scan, sinogram=data)


def _sharp_part(image: np.ndarray) -> np.ndarray:
    return np.diff(image, 2, axis=-1)


def fault_left(fault: str, setting: Setting, kind: str) -> float:
    """Return the harm that a fault does with the repairs, over that without them.

    The harm is the distance from the image of the clean scan, with the same numbers in the penalty.
    An error of the flat field also leaves a smooth shade, which no repair can know; of the seam,
    only the sharp part counts.
    """
    # One iteration more or less would pass for harm, so slices are solved well beyond the default.
    tolerance = "auto" if setting.beam == "cone" else 2e-3
    clean = _solve(scan := scan_of(setting), kind, tolerance=tolerance)
    same = {name: getattr(clean, name) for name in ("regularization", "edge_scale", "margin")}
    same["tolerance"] = tolerance
    seen = (
        np.hypot(*np.indices(setting.shape[-2:]) - setting.shape[-1] / 2) < 0.36 * setting.shape[-1]
    )
    harm = []
    for rings in (True, False):
        image = _solve(
            spoilt(scan, fault), kind, rings=rings, noise_weights=clean.noise_weights, **same
        ).image
        pair = (
            _sharp_part(each)[..., seen[:, 1:-1]] if fault == "seam" else each
            for each in (image, clean.image)
        )
        harm.append(error(*pair))
    return harm[0] / harm[1]


def rings_left(scan: Scan, width: float, seed: int = 7) -> float:
    """Return the share of broad rings that `WMG-MBIR` keeps, when bands are added to a scan."""
    clean = _solve(scan, "WMG-MBIR")
    same = {
        name: getattr(clean, name)
        for name in ("regularization", "edge_scale", "margin", "noise_weights")
    }
    kept, drawn = (
        _solve(mbir.with_bands(scan, width, seed=seed), "WMG-MBIR", rings=rings, **same).image
        - _solve(scan, "WMG-MBIR", rings=rings, **same).image
        for rings in (True, False)
    )
    return float(np.vdot(kept, drawn) / np.vdot(drawn, drawn))
