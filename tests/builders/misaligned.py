"""Scans whose detector is not where their geometry says. The data are exact integrals."""

from typing import NamedTuple

import astra
import numpy as np

import astra_wmg
from tests.builders import phantoms
from tests.builders.scans import Scan, add_noise, data_folder, error

# Beam, degrees, the axis' distance from the middle and the object's radius, both in detectors.
SLICES = {
    "half turn": ("parallel", 180, 0.043, 0.45),
    "half turn, truncated": ("parallel", 180, -0.031, 0.8),
    "full turn": ("parallel", 360, -0.11, 0.4),
    "offset scan": ("parallel", 360, -0.352, 0.8),
    "wedge": ("parallel", 140, 0.037, 0.45),
    "fan": ("fanflat", 360, 0.052, 0.42),
    "fan, short": ("fanflat", 200, -0.047, 0.42),
    "fan, truncated": ("fanflat", 360, 0.061, 0.8),
    "fan, short and truncated": ("fanflat", 200, 0.033, 0.7),
    "fan, offset": ("fanflat", 360, 0.337, 0.75),
}


class Misaligned(NamedTuple):
    """A scan with the geometry that its user believes, and the true one."""

    scan: Scan
    true_geom: dict


def slice_scan(
    name: str, size: int, noise: float = 0.01, shapes: np.ndarray | None = None, sense: int = 1
) -> Misaligned:
    """Return one of `SLICES`, by default of the foam."""
    beam, degrees, offset, radius = SLICES[name]
    angles = sense * np.linspace(0, np.deg2rad(degrees), size * degrees // 240, endpoint=False)
    fan = beam == "fanflat"
    believed = astra.create_proj_geom(beam, 1 + fan / 2, size, angles, *[2 * size, size] * fan)
    true = astra.geom_postalignment(believed, -offset * size)
    shapes = phantoms.foam() if shapes is None else shapes
    rays = [astra.geom_postalignment(true, third) for third in (-1 / 3, 0, 1 / 3)]
    clean = sum(phantoms.line_integrals(shapes, radius * size / 0.9, each) for each in rays) / 3
    return Misaligned(
        Scan(add_noise(clean, noise), believed, astra.create_vol_geom(size, size)), true
    )


def _moved(proj_geom: dict, across, along=0.0, degrees: float = 0.0) -> dict:
    """Return the geometry whose images are turned about their middle, and then moved by pixels."""
    moved = astra.geom_2vec(proj_geom)
    _, centre, u, v = moved["Vectors"].reshape(-1, 4, 3).transpose(1, 0, 2)
    cos, sin = np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))
    u[:], v[:] = cos * u - sin * v, cos * v + sin * u
    centre -= np.reshape(across, (-1, 1)) * u + np.reshape(along, (-1, 1)) * v
    return moved


def cone_scan(
    size: int,
    across: float,
    roll: float,
    degrees: int = 360,
    radius: float = 0.45,
    noise: float = 0.01,
    shapes: np.ndarray | None = None,
) -> Misaligned:
    """Return a cone beam whose axis is `across` pixels off, and turned by `roll` degrees."""
    angles = np.linspace(0, np.deg2rad(degrees), size * degrees // 300, endpoint=False)
    believed = astra.create_proj_geom("cone", 1.5, 1.5, size, size, angles, 3 * size, 1.5 * size)
    true = _moved(believed, across, degrees=roll)
    shapes = phantoms.head() if shapes is None else shapes
    data = add_noise(phantoms.cone_integrals(shapes, radius * size / 0.9, true), noise)
    return Misaligned(Scan(data, believed, astra.create_vol_geom(size, size, size)), true)


def shaken_slice(
    name: str, size: int, noise: float = 0.01, shapes: np.ndarray | None = None, share: float = 0.05
) -> Misaligned:
    """Return one of `SLICES`, with each view moved by up to `share` of the width."""
    scan, _ = slice_scan(name, size)
    true = astra.geom_2vec(scan.proj_geom)
    shifts = np.random.default_rng(1).uniform(-share, share, (len(scan.sinogram), 1)) * size
    true["Vectors"][:, 2:4] -= shifts * true["Vectors"][:, 4:]
    shapes = phantoms.foam() if shapes is None else shapes
    clean = phantoms.line_integrals(shapes, SLICES[name][3] * size / 0.9, true)
    return Misaligned(Scan(add_noise(clean, noise), scan.proj_geom, scan.vol_geom), true)


def shaken_volume(
    size: int,
    degrees: np.ndarray,
    beam: str = "parallel3d",
    noise: float = 0.01,
    shapes: np.ndarray | None = None,
    share: float = 0.05,
    roll: float = 0.0,
) -> Misaligned:
    """Return a scan whose images are moved both ways, by up to `share` of the width."""
    angles, cone = np.deg2rad(degrees), beam == "cone"
    detector = (1 + cone / 2, 1 + cone / 2, size, size, angles)
    distances = (3 * size, 1.5 * size) if cone else (1e4 * size, 0)
    shifts = np.random.default_rng(1).uniform(-share, share, (2, len(angles))) * size
    rays = _moved(astra.create_proj_geom("cone", *detector, *distances), *shifts, roll)
    shapes = phantoms.head() if shapes is None else shapes
    data = add_noise(phantoms.cone_integrals(shapes, 0.45 * size, rays), noise)
    believed = astra.create_proj_geom(beam, *detector, *distances * cone)
    scan = Scan(data, believed, astra.create_vol_geom(size, size, size))
    return Misaligned(scan, _moved(believed, *shifts, roll))


def shadow(proj_geom: dict, point=(0, 0, 0)) -> np.ndarray:
    """Return where each view sees a point, in columns (and rows) from the detector's middle."""
    vectors = (proj_geom if "Vectors" in proj_geom else astra.geom_2vec(proj_geom))["Vectors"]
    ndim = 2 if vectors.shape[1] == 6 else 3
    source, centre, *steps = vectors.reshape(len(vectors), -1, ndim).transpose(1, 0, 2)
    point = np.array(point[:ndim], float)
    ray = source if "parallel" in proj_geom["type"] else point - source
    return np.linalg.solve(np.stack([*steps, ray], axis=2), (point - centre)[..., None])[:, :-1, 0]


def axis_error(found: dict, true: dict) -> float:
    """Return the largest distance in columns between two rotation axes, within the detector."""
    height = true.get("DetectorRowCount", 0) / 2
    points = [(0, 0, -height), (0, 0, height)]
    return max(abs(shadow(found, each) - shadow(true, each))[:, 0].max() for each in points)


def shift_error(found: dict, true: dict) -> float:
    """Return the rms distance in pixels between the views, apart from a shift of the object."""
    miss = (shadow(found) - shadow(true)).ravel()
    moves = np.array([(shadow(true, each) - shadow(true)).ravel() for each in np.eye(3)]).T
    miss -= moves @ np.linalg.lstsq(moves, miss)[0]
    return float(np.sqrt(np.square(miss).sum() / len(true["Vectors"])))


def needle(binning: int = 1) -> Scan:
    """Return the measured tilt series, as it was recorded."""
    folder, size = data_folder() / "needle_haadf", 256 // binning
    images = np.fromfile(folder / "HAADF.mrc", "<i2")[-77 * 256 * 256 :]
    images = (
        (images - np.median(images)).reshape(77, size, binning, size, binning).mean(axis=(2, 4))
    )
    angles = np.deg2rad(np.loadtxt(folder / "HAADF.rawtlt"))
    proj_geom = astra.create_proj_geom("parallel3d", 1, 1, size, size, angles)
    data = np.ascontiguousarray(images.transpose(2, 0, 1), np.float32)
    return Scan(data, proj_geom, astra.create_vol_geom(size, size, size))


def left_out_error(scan: Scan, proj_geom: dict | None = None) -> float:
    """Return how well a default run on a 3D scan predicts every fifth view, which it never saw."""
    whole = proj_geom or astra.geom_2vec(scan.proj_geom)
    left_out = np.arange(len(whole["Vectors"])) % 5 == 2
    used, unseen = ({**whole, "Vectors": whole["Vectors"][part]} for part in (~left_out, left_out))
    image = astra_wmg.reconstruct(scan.sinogram[:, ~left_out], used, scan.vol_geom).image
    return error(astra_wmg.Projection(unseen, scan.vol_geom) @ image, scan.sinogram[:, left_out])


def balls():
    """Return a body with twenty dense and light balls in it."""
    rng, shapes = np.random.default_rng(0), [[1, 0.7, 0.75, 0.72, 0, 0, 0.04]]
    for _ in range(20):
        shapes.append(
            [rng.choice([-0.6, 1]), *[rng.uniform(0.07, 0.13)] * 3, *rng.uniform(-0.42, 0.42, 3)]
        )
    return np.array(shapes)


def orbit(last=354.0, distance=150.0, centre=0.0, roll=0.0, row=0.0, views=60, size=48, fine=1):
    """Return a cone beam whose detector lies at the axis. `last` is the angle of the last view."""
    turn, roll = np.deg2rad(np.linspace(0, last, views)), np.deg2rad(roll)
    across, up = np.c_[np.cos(turn), np.sin(turn), 0 * turn], np.array([0, 0, 1.0])
    source = distance * np.c_[np.sin(turn), -np.cos(turn), 0 * turn] + row * up
    u, v = np.cos(roll) * across + np.sin(roll) * up, np.cos(roll) * up - np.sin(roll) * across
    vectors = np.c_[source, -centre * u, u / fine, v / fine]
    return astra.create_proj_geom("cone_vec", fine * size, fine * size, vectors)


def span_and_distance(proj_geom):
    """Return the degrees from the first view to the last, and the source's distance."""
    sources = proj_geom["Vectors"][:, :2]
    return np.ptp(np.degrees(np.unwrap(np.arctan2(*sources.T)))), np.hypot(*sources[0])
