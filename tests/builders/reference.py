"""Answers that do not come from the package: ASTRA's matrices, dense solves, analytic integrals."""

import astra
import numpy as np
import pylops
import scipy.fft

from tests.builders import scans

ANGLES = np.random.default_rng(1).permutation(np.linspace(0, 2 * np.pi, 37, endpoint=False)) + 0.01


def small_scan(kind="parallel", kernel=None, shape=(13, 18)):
    """A noisy scan of a prime, rectangular, shifted grid with shuffled angles."""
    rows, columns = shape
    vol_geom = astra.create_vol_geom(rows, columns, -4, columns / 2 - 4, -3, rows / 2 - 3)
    if kind.startswith("parallel"):
        proj_geom = astra.create_proj_geom("parallel", 0.45, 29, ANGLES)
    else:
        proj_geom = astra.create_proj_geom("fanflat", 0.7, 31, ANGLES, 20, 10)
    if kind.endswith("_vec"):
        proj_geom = astra.geom_postalignment(proj_geom, 1.3)
    rng = np.random.default_rng(0)
    truth = np.zeros(shape, np.float32)
    truth[2:-3, 3:-2], truth[4:7, 5:9] = 1, 0.3
    scan = scans.Scan(np.empty(0), proj_geom, vol_geom, truth, kernel)
    data = (matrix_of(scan) @ truth.ravel()).reshape(astra.geom_size(proj_geom))
    data += 0.2 * rng.standard_normal(data.shape)
    return scans.Scan(data.astype(np.float32), proj_geom, vol_geom, truth, kernel)


def astra_matrix(kernel, proj_geom, vol_geom):
    projector_id = astra.create_projector(kernel, proj_geom, vol_geom)
    if kernel == "distance_driven":  # ASTRA gives an empty matrix for it.
        operator = astra.OpTomo(projector_id)
        matrix = np.array(
            [operator.FP(pixel).ravel() for pixel in np.eye(operator.shape[1])], float
        ).T
    else:
        matrix_id = astra.projector.matrix(projector_id)
        matrix = astra.matrix.get(matrix_id).toarray()
        astra.matrix.delete(matrix_id)
    astra.projector.delete(projector_id)
    return matrix


def rays(proj_geom):
    """Return a point and a unit direction for every ray, in world coordinates."""
    vectors = (proj_geom if "Vectors" in proj_geom else astra.geom_2vec(proj_geom))["Vectors"]
    shape = astra.geom_size(proj_geom)
    across = (np.arange(shape[-1]) - (shape[-1] - 1) / 2)[:, None]
    if len(shape) == 2:
        first, centre, u = vectors.reshape(-1, 3, 1, 2).swapaxes(0, 1)
        points = centre + across * u
    else:
        first, centre, u, v = vectors.reshape(-1, 4, 1, 3).swapaxes(0, 1)
        points = (
            centre
            + across * u
            + (np.arange(shape[0]) - (shape[0] - 1) / 2).reshape(-1, 1, 1, 1) * v
        )
    directions = first + 0 * points if "parallel" in proj_geom["type"] else points - first
    return points, directions / np.linalg.norm(directions, axis=-1, keepdims=True)


def voxel_centres(vol_geom):
    """Return world coordinates along a last axis; y runs down in 2D and up in 3D."""
    shape, window = astra.geom_size(vol_geom), vol_geom["option"]
    axes = []
    for name, size in zip("XYZ", shape[::-1], strict=False):
        edges = np.linspace(window[f"WindowMin{name}"], window[f"WindowMax{name}"], size + 1)
        centres = (edges[1:] + edges[:-1]) / 2
        axes.append(centres[::-1] if name == "Y" and len(shape) == 2 else centres)
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1)


def joseph_matrix(proj_geom, vol_geom):
    """Joseph's weights for square pixels, from each pixel's distance to each ray."""
    points, directions = (array.reshape(-1, 1, 2) for array in rays(proj_geom))
    centres = voxel_centres(vol_geom).reshape(1, -1, 2)
    window = vol_geom["option"]
    pixel = (window["WindowMaxX"] - window["WindowMinX"]) / vol_geom["GridColCount"]
    offset = centres - points
    distance = np.abs(offset[..., 0] * directions[..., 1] - offset[..., 1] * directions[..., 0])
    major = np.abs(directions).max(axis=-1)
    return pixel / major * np.maximum(0, 1 - distance / (pixel * major))


def matrix_of(scan):
    if scan.kernel is None and "fan" in scan.proj_geom["type"]:
        return joseph_matrix(scan.proj_geom, scan.vol_geom)
    return astra_matrix(scan.kernel or "linear", scan.proj_geom, scan.vol_geom)


def ellipsoid(proj_geom, vol_geom, centre, radii):
    """Return the density `1 - r^2` inside an ellipsoid, and its exact line integrals."""
    squares = (((voxel_centres(vol_geom) - centre) / radii) ** 2).sum(axis=-1)
    points, directions = rays(proj_geom)
    p, d = (points - centre) / radii, directions / radii
    speed = np.linalg.norm(d, axis=-1)
    half_chord = np.sqrt(np.maximum(1 - (p**2).sum(-1) + ((p * d).sum(-1) / speed) ** 2, 0))
    return np.maximum(1 - squares, 0), 4 / 3 * half_chord**3 / speed


def penalty_matrix(shape, penalty, mask=None):
    if penalty == "identity":
        return np.eye(np.prod(shape))
    differences = pylops.Gradient(shape, kind="forward").todense()
    if mask is not None:
        differences = differences[np.abs(differences) @ ~mask.ravel() == 0]
    return differences.T @ differences


def minimiser(matrix, data, shape, penalty, strength, weights=None, mask=None):
    weighted = matrix.T * (1 if weights is None else weights.ravel())
    normal = weighted @ matrix + strength * penalty_matrix(shape, penalty, mask)
    used = np.ones(np.prod(shape), bool) if mask is None else mask.ravel()
    image = np.zeros(used.size)
    image[used] = np.linalg.solve(normal[np.ix_(used, used)], (weighted @ data.ravel())[used])
    return image.reshape(shape)


def patch_penalty(x: np.ndarray, delta: float, mask: np.ndarray | None = None) -> float:
    """Return R of the penalty 'patches' as the manual states it, one patch at a time."""
    side, of_waves, of_steps = (3, 1.5, 0.7) if x.ndim == 3 <= min(x.shape) else (5, 2.3, 0.35)
    mask, sides = np.ones(x.shape, bool) if mask is None else mask, np.minimum(side, x.shape)
    if x.ndim == 3 and side == 5:
        sides[np.argmin(x.shape)] = 1
    places = (tuple(map(slice, k, k + sides)) for k in np.ndindex(*(x.shape - sides + 1)))
    patches, counts = [each for each in places if mask[each].all()], np.zeros(x.shape)
    for each in patches:
        counts[each] += 1
    values = np.array([x[each] for each in patches], float)
    z = scipy.fft.dctn(values, axes=range(1, x.ndim + 1), norm="ortho").reshape(len(values), -1)
    costs = 2.5 * np.log((2.5 + np.hypot(1, z[:, 1:] / delta)) / 3.5).sum(axis=1)
    waves = costs @ [np.mean(1 / counts[each]) for each in patches]
    squares = sum(
        np.diff(x, axis=k, append=x.take([-1], k)) ** 2 * (mask & np.roll(mask, -1, k))
        for k in range(x.ndim)
    )
    return delta**2 * (of_waves * waves + of_steps * (np.sqrt(1 + squares / delta**2) - 1).sum())
