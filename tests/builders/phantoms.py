"""Objects that are not made of the reconstruction's pixels, and their line integrals."""

import itertools

import astra
import numba
import numpy as np

# Toft's contrast for the ellipses of Shepp and Logan: value, radii, centre, degrees.
SHEPP_LOGAN = np.array([
    [1, 0.69, 0.92, 0, 0, 0], [-0.8, 0.6624, 0.874, 0, -0.0184, 0],
    [-0.2, 0.11, 0.31, 0.22, 0, -18], [-0.2, 0.16, 0.41, -0.22, 0, 18],
    [0.1, 0.21, 0.25, 0, 0.35, 0], [0.1, 0.046, 0.046, 0, 0.1, 0],
    [0.1, 0.046, 0.046, 0, -0.1, 0], [0.1, 0.046, 0.023, -0.08, -0.605, 0],
    [0.1, 0.023, 0.023, 0, -0.606, 0], [0.1, 0.023, 0.046, 0.06, -0.605, 0],
])  # fmt: skip


def foam(seed: int = 0, holes: int = 60) -> np.ndarray:
    """Return a disc, a little off the axis, with pores and grains of many sizes."""
    rng, shapes = np.random.default_rng(seed), [[1, 0.86, 0.82, 0.03, -0.02, 20]]
    while len(shapes) <= holes:
        radius, (x, y) = 0.012 * 10 ** rng.random(), rng.uniform(-0.7, 0.7, 2)
        clear = all(np.hypot(x - s[3], y - s[4]) > radius + s[1] for s in shapes[1:])
        if clear and np.hypot(x, y) + radius < 0.75:
            value, squeeze = rng.choice([-1, -1, 0.7]), rng.uniform(0.6, 1)
            shapes.append([value, radius, squeeze * radius, x, y, rng.uniform(0, 180)])
    return np.array(shapes)


def _to_unit_disc(shape: np.ndarray, scale: float, x: np.ndarray, y: np.ndarray) -> tuple:
    cos, sin = np.cos(np.deg2rad(shape[5])), np.sin(np.deg2rad(shape[5]))
    return (cos * x + sin * y) / (scale * shape[1]), (cos * y - sin * x) / (scale * shape[2])


def pixel_means(shapes: np.ndarray, scale: float, size: int, samples: int = 4) -> np.ndarray:
    """Return ellipses whose unit is `scale` pixels, averaged over each pixel of a square grid."""
    image, axis = np.zeros((size, size), np.float32), np.arange(size) - (size - 1) / 2
    offsets = (np.arange(samples) + 0.5) / samples - 0.5
    for shape in shapes:
        x, y = axis - scale * shape[3], -axis - scale * shape[4]
        rows, columns = (np.flatnonzero(abs(v) < scale * max(shape[1:3]) + 1) for v in (y, x))
        if rows.size and columns.size:
            part = image[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
            for dx in offsets:
                for dy in offsets:
                    u, v = _to_unit_disc(shape, scale, x[columns] + dx, y[rows, None] + dy)
                    part += np.float32(shape[0] / samples**2) * (u * u + v * v < 1)
    return image


def split_detector(proj_geom: dict, rays: int) -> dict:
    """Return a 2D geometry with `rays` rays to each detector pixel."""
    count, width = proj_geom["DetectorCount"], proj_geom["DetectorWidth"]
    return {**proj_geom, "DetectorCount": count * rays, "DetectorWidth": width / rays}


def line_integrals(shapes: np.ndarray, scale: float, proj_geom: dict) -> np.ndarray:
    """Return the exact integrals of ellipses along the rays of a 2D geometry."""
    vectors = (proj_geom if "Vectors" in proj_geom else astra.geom_2vec(proj_geom))["Vectors"]
    across = np.arange(proj_geom["DetectorCount"]) - (proj_geom["DetectorCount"] - 1) / 2
    data = np.zeros((len(vectors), across.size))
    for first in range(0, len(vectors), 32):
        sx, sy, x, y, ux, uy = vectors[first : first + 32].T[..., None]
        x, y = x + across * ux, y + across * uy
        dx, dy = (x - sx, y - sy) if "fan" in proj_geom["type"] else (sx, sy)
        speed = np.hypot(dx, dy)
        for shape in shapes:
            u, v = _to_unit_disc(shape, scale, x - scale * shape[3], y - scale * shape[4])
            du, dv = _to_unit_disc(shape, scale, dx / speed, dy / speed)
            square = du * du + dv * dv
            chords = 2 * np.sqrt(np.maximum(square - (u * dv - v * du) ** 2, 0)) / square
            data[first : first + 32] += shape[0] * chords
    return data


def head() -> np.ndarray:
    """Return a shell with seeded ellipsoids inside: value, radii and centre, both as (z, y, x)."""
    rng, radii = np.random.default_rng(0), np.array([0.8, 0.9, 0.7])
    shapes = [[1, *radii, 0, 0, 0], [-0.7, *radii - 0.06, 0, 0, 0]]
    for _ in range(16):
        value, centre = rng.uniform(-0.1, 0.3), rng.uniform(-0.4, 0.4, 3)
        shapes.append([value, *rng.uniform(0.05, 0.2, 3), *centre])
    return np.array(shapes)


def voxel_means(shapes: np.ndarray, dims: tuple[int, int, int], samples: int) -> np.ndarray:
    """Return ellipsoids on a grid from -1 to 1, averaged over `samples` points along each axis."""
    volume, offsets = np.zeros(dims, np.float32), (np.arange(samples) + 0.5) / samples
    for value, *shape in shapes:
        box, squares = [], []
        for size, radius, centre in zip(dims, shape[:3], shape[3:], strict=True):
            axis = ((2 * (np.arange(size) + offsets[:, None]) / size - 1 - centre) / radius) ** 2
            inside = np.flatnonzero(axis.min(axis=0) < 1)
            box.append(slice(inside[0], inside[-1] + 1) if inside.size else slice(0))
            squares.append(axis[:, box[-1]].astype(np.float32))
        for z, y, x in itertools.product(*squares):
            volume[tuple(box)] += np.float32(value / samples**3) * (
                y[:, None] + x < 1 - z[:, None, None]
            )
    return volume


def cone_integrals(shapes: np.ndarray, scale: float, proj_geom: dict) -> np.ndarray:
    """Return the exact integrals of ellipsoids, whose unit is `scale`, for a cone beam."""
    vectors = (proj_geom if "Vectors" in proj_geom else astra.geom_2vec(proj_geom))["Vectors"]
    data = np.zeros(astra.geom_size(proj_geom), np.float32)
    frames = vectors[:, :12].reshape(-1, 4, 3)[..., ::-1] / scale
    across = np.arange(data.shape[2]) - (data.shape[2] - 1) / 2
    sag, normals = 0 * across, np.cross(frames[:, 2], frames[:, 3])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    normals *= np.sign(((frames[:, 0] - frames[:, 1]) * normals).sum(axis=1, keepdims=True))
    if proj_geom["type"] == "cyl_cone_vec":
        radius = vectors[0, 12] / scale
        step = np.linalg.norm(frames[0, 2]) / radius
        across, sag = np.sin(across * step) / step, radius * (1 - np.cos(across * step))
    _add_chords(shapes, frames, across, sag, normals, data)
    data *= scale
    return data


@numba.njit(fastmath=True)
def _add_chords(shapes, vectors, across, sag, normals, data):
    rows, views, columns = data.shape
    for view, row in np.ndindex(views, rows):
        (source, centre, u, v), n = vectors[view], normals[view]
        z0, y0, x0 = centre + (row - (rows - 1) / 2) * v - source
        for shape in shapes:
            a, b, c = 1 / shape[1], 1 / shape[2], 1 / shape[3]
            p, q, r = (
                (source[0] - shape[4]) * a,
                (source[1] - shape[5]) * b,
                (source[2] - shape[6]) * c,
            )
            for column in range(columns):
                t, s = across[column], sag[column]
                z, y, x = (
                    z0 + t * u[0] + s * n[0],
                    y0 + t * u[1] + s * n[1],
                    x0 + t * u[2] + s * n[2],
                )
                square = (z * a) ** 2 + (y * b) ** 2 + (x * c) ** 2
                room = (p * z * a + q * y * b + r * x * c) ** 2 - square * (
                    p * p + q * q + r * r - 1
                )
                if room > 0:
                    data[row, view, column] += (
                        2 * shape[0] * (room * (z * z + y * y + x * x)) ** 0.5 / square
                    )
