"""Scans that do not go once round a compact object, with exact integrals."""

import astra
import numpy as np
from scipy.spatial.transform import Rotation

from tests.builders import harness, phantoms
from tests.builders.scans import Scan, add_noise, error

SLABS = ("laminography", "cone laminography", "tomosynthesis", "dual axis")
ORBITS = ("helix", *SLABS, "belt")
# A source this many grids away stands for parallel rays.
_FAR = 1e4


def _turned(frame, axis: str, degrees) -> np.ndarray:
    """Return a source or ray, a detector's centre and its two steps, turned by each angle."""
    turns = Rotation.from_euler(axis, np.reshape(degrees, (-1, 1)), degrees=True)
    return np.array(frame, float) @ turns.as_matrix().transpose(0, 2, 1)


def _slab_orbit(orbit: str, size: int, rng: np.random.Generator) -> dict:
    kind, rows, columns = "parallel3d_vec", size, size
    beam = np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0], [0, 1, 0]], float)
    if orbit == "dual axis":
        tilts = np.linspace(-1, 1, 2 * size // 3) * rng.uniform(50, 70)
        frames = np.concatenate([_turned(beam, axis, tilts) for axis in "xy"])
    elif orbit == "tomosynthesis":
        kind, columns = "cone_vec", 11 * size // 8
        tilts = np.linspace(-1, 1, rng.integers(11, 26)) * rng.uniform(12, 25)
        frames = np.tile(beam - np.outer([0, 1, 0, 0], [0, 0, size / 4]), (len(tilts), 1, 1))
        frames[:, 0] = _turned(beam, "y", tilts)[:, 0] * 4 * size
    else:
        columns = 5 * size // 4
        if orbit == "cone laminography":
            kind, beam = "cone_vec", beam * [[3 * size], [0], [1], [1]]
        tilted = _turned(beam, "x", rng.uniform(40, 65))[0]
        frames = _turned(tilted, "z", np.arange(size) * 360 / size)
    return astra.create_proj_geom(kind, rows, columns, frames.reshape(-1, 12))


def _halved(proj_geom: dict, size: int) -> dict:
    """Return a cone beam with the same rays, and four of them to each pixel."""
    frames = proj_geom["Vectors"].reshape(-1, 4, 3) / [[1], [1], [2], [2]]
    if proj_geom["type"] != "cone_vec":
        frames[:, 0] = frames[:, 1] + _FAR * size * frames[:, 0]
    rows, _, columns = astra.geom_size(proj_geom)
    return astra.create_proj_geom("cone_vec", 2 * rows, 2 * columns, frames.reshape(-1, 12))


def _through_box(half: np.ndarray, cone: dict) -> np.ndarray:
    """Return the length of each ray within a centred box."""
    rows, views, columns = astra.geom_size(cone)
    up, across = (np.arange(count)[:, None] - (count - 1) / 2 for count in (rows, columns))
    lengths = np.empty((rows, views, columns), np.float32)
    for view, (source, centre, u, v) in enumerate(cone["Vectors"].reshape(-1, 4, 3)):
        points = centre + across * u + up[:, None] * v
        rays = points - source + 1e-9
        rays /= np.linalg.norm(rays, axis=2, keepdims=True)
        faces = np.sort([(side * half - points) / rays for side in (-1, 1)], axis=0)
        lengths[:, view] = np.maximum(faces[1].min(axis=2) - faces[0].max(axis=2), 0)
    return lengths


def _measured(solids, half, proj_geom: dict, dims: tuple) -> Scan:
    """Scan ellipsoids, whose unit is the voxel, within a box of the value 1."""
    fine = _halved(proj_geom, max(dims))
    data = phantoms.cone_integrals(solids, 1, fine) + _through_box(np.array(half[::-1]), fine)
    data = data.reshape(len(data) // 2, 2, data.shape[1], -1, 2).mean(axis=(1, 4))
    truth = phantoms.voxel_means(solids / [1, *np.tile(dims, 2) / 2], dims, 3)
    places = np.ix_(*(np.abs(np.arange(count) - (count - 1) / 2) for count in dims))
    z, y, x = (np.clip(end - each + 0.5, 0, 1) for end, each in zip(half, places, strict=True))
    return Scan(data, proj_geom, astra.create_vol_geom(*dims[1:], dims[0]), truth + z * y * x)


def _grains(half: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    radii = min(half.min() / 2, half.max() / 6) * rng.uniform(0.4, 1, (count, 3))
    centres = rng.uniform(-1, 1, (count, 3)) * (half - radii)
    return np.column_stack([rng.choice([-0.5, 0.5, 2], count), radii, centres])


def _slab(orbit: str, size: int, wide: bool, rng: np.random.Generator) -> Scan:
    dims = (size // 4, size, size)
    half = np.array(dims) * rng.uniform(0.3, 0.45, 3) * [1, *[4 if wide else 1] * 2]
    grains = _grains(half, 160 if wide else 20, rng)
    return _measured(grains, half, _slab_orbit(orbit, size, rng), dims)


def _helix(size: int, wide: bool, rng: np.random.Generator) -> Scan:
    rows, pitch = size // 3, rng.uniform(0.7, 1.4)
    heights = np.arange(-(size + rows) / 2, (size + rows) / 2, pitch * rows / (1.5 * size))
    circle = [[0, -3 * size, 0], [0, 0, 0], [1, 0, 0], [0, 0, 1]]
    frames = _turned(circle, "z", np.arange(len(heights)) * 240 / size)
    frames[:, :2, 2] += heights[:, None]
    proj_geom = astra.create_proj_geom("cone_vec", rows, size, frames.reshape(-1, 12))
    half = size * rng.uniform(0.24, 0.32, 3) * ([4, 1.7, 1.7] if wide else 1)
    return _measured(_grains(half, 60 if wide else 20, rng), half, proj_geom, (size,) * 3)


def _belt(size: int, wide: bool, rng: np.random.Generator) -> Scan:
    """A wide object is longer than the grid, along the belt."""
    columns = round(size * rng.uniform(1.2, 3))
    vectors = np.tile([0, 1.2 * size, 0, -0.8 * size, 2, 0], (size, 1))
    vectors[:, [0, 2]] += np.linspace(-1, 1, size)[:, None] * (0.6 * columns + 0.6 * size)
    shapes = phantoms.foam(int(rng.integers(100)), 25)
    shapes[:, [1, 3]] *= 1.7 if wide else 1
    shapes[:, 5] *= not wide
    fine = astra.create_proj_geom("fanflat_vec", 3 * columns, vectors / [1, 1, 1, 1, 3, 3])
    data = phantoms.line_integrals(shapes, size / 2, fine).reshape(size, -1, 3).mean(axis=2)
    geometries = (
        astra.create_proj_geom("fanflat_vec", columns, vectors),
        astra.create_vol_geom(size),
    )
    return Scan(data, *geometries, phantoms.pixel_means(shapes, size / 2, size))


def scan_of(orbit: str, size: int, wide: bool = False, noise: float = 0.01, seed: int = 0) -> Scan:
    """Return a scan whose angles and object follow from the seed. A belt gets twice the size."""
    rng = np.random.default_rng(seed)
    if orbit in SLABS:
        scan = _slab(orbit, size, wide, rng)
    else:
        scan = _helix(size, wide, rng) if orbit == "helix" else _belt(2 * size, wide, rng)
    return Scan(add_noise(scan.sinogram, noise, seed=seed), *scan.arguments[1:], scan.truth)


def best_cgls(scan: Scan, most: int = 50) -> tuple[float, int]:
    """Return the least error of CGLS, which only the truth can tell, and its iteration."""
    iterates = harness.cgls_iterates(scan.operator(), scan.sinogram, most)
    errors = [error(image, scan.truth) for image in iterates]
    return min(errors), 1 + int(np.argmin(errors))
