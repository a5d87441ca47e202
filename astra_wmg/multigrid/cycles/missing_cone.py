"""A coarse correction for the frequencies that a circular orbit misses.

Away from the plane of its source, a cone beam hardly sees a pattern that is smooth within each
slice and changes quickly between slices. Only the penalty holds such horizontal bands, so the
Fourier filter, which takes them for well seen, barely moves them. Binned levels cannot show them,
since they join slices.

The coarse space here keeps every slice, and a few cosine waves across it. With the interpolation P
from those waves, `P^T A P` is modelled by a few of the scan's own rays on a coarse grid, and is
inverted by conjugate gradients. The cost grows only with the number of slices and detector rows.
"""

from collections.abc import Callable

import numpy as np
import scipy

from ...geometry import Geometry, from_index_space
from ...objective.system import System
from ...projectors.native.choice import joseph
from ...projectors.native.upright import is_upright
from ...runtime.threads import limit_blas
from ...runtime.vectors import Array, ratio

# The waves along each side of a slice. Twice as many gained next to nothing, at 70 and 175 voxels.
_WAVES = 7
# The model has this many voxels, detector columns and views to a wave. With one voxel it aliases.
_VOXELS, _COLUMNS, _VIEWS = 2, 2, 3
# It gets up to this many voxels to a wave, if its rays then are flat enough for the quick kernels.
_MOST_VOXELS = 6
# With fewer steps on the model, measured scans took more pairs.
_STEPS = 30
# The source of a circular orbit stays within this share of the grid's height.
_LEVEL_ORBIT = 0.25
# The model's lambda is at least this share of the diagonal, or it would magnify its own errors.
_LEAST_PENALTY = 0.02
# A slice of N voxels flattens the spectrum 1 / |k| of W^T W below the frequency _KNEE / N.
_KNEE = 0.34


def misses_a_cone(geometry: Geometry) -> bool:
    """Say whether a scan is a cone beam on a circle about z, with slices that hold the waves."""
    if not (geometry.divergent and geometry.rotation_axis == 0):
        return False
    height = geometry.dimsd[0] * geometry.pitch
    level = np.ptp(geometry.vectors[:, 0, 0]) < _LEVEL_ORBIT * height
    return bool(level and min(*geometry.dims[1:], geometry.dimsd[2]) >= 2 * _VOXELS * _WAVES)


def _cosines(samples: int, pixels: int) -> Array:
    """Return the waves at evenly spaced samples, scaled to be orthonormal on so many pixels."""
    waves = np.cos(np.pi * np.outer((np.arange(samples) + 0.5) / samples, np.arange(_WAVES)))
    return (waves * np.sqrt(np.where(np.arange(_WAVES), 2, 1) / pixels)).astype(np.float32)


def _shares(fine: int, coarse: int) -> Array:
    """Return how much of each of `fine` cells lies in each of `coarse` ones of the same extent."""
    edges = np.linspace(0, fine, coarse + 1)[:, None]
    return np.diff(np.clip(edges - np.arange(fine), 0, 1), axis=0).astype(np.float32)


def _model_rays(system: System) -> tuple[Geometry, Array]:
    """Return the model's scan, and for how many of the system's rays each of its own stands."""
    fine = system.projector.geometry
    assert fine is not None
    rows, views, columns = fine.dimsd
    count = min(views, _VIEWS * _WAVES)
    wanted = _COLUMNS * _WAVES * columns * fine.pitch / min(fine.dims[1:])
    wide = int(np.clip(round(wanted), _WAVES, min(columns, 4 * _VOXELS * _WAVES)))
    groups = np.array_split(np.argsort(np.unwrap(fine.view_angles) % (2 * np.pi)), count)
    chosen = np.array([group[len(group) // 2] for group in groups])
    vectors = fine.touching((columns - 1) / 2)[chosen]
    vectors[:, 1] += (columns / wide - 1) / 2 * vectors[:, 2]
    vectors[:, 2] *= columns / wide
    radii = None if fine.radii is None else fine.radii[chosen]

    def on_grid(voxels: int) -> Geometry:
        dims = fine.dims[0], voxels * _WAVES, voxels * _WAVES
        sides, moved = np.divide(fine.dims, dims), vectors.copy()
        moved[:, :2] -= (sides - 1) / 2
        return from_index_space(
            dims, (rows, count, wide), True, moved / sides, fine.spacing * sides, radii
        )

    grids = map(on_grid, range(_VOXELS, _MOST_VOXELS + 1))
    model = next(filter(is_upright, grids), None) or on_grid(_VOXELS)
    if system.weights is None:
        rays = np.array([len(group) * columns / wide for group in groups], np.float32)
        return model, rays[:, None, None]
    weights = system.weights[..., 0] @ _shares(columns, wide).T
    return model, np.stack([weights[:, group].sum(axis=1) for group in groups], axis=1)[..., None]


class MissingCone:
    """The correction for one volume on the host. `diagonal` is that of `W^T diag(weights) W`."""

    def __init__(self, system: System, diagonal: float) -> None:
        model, self._weights = _model_rays(system)
        self._system, self._projector = system, joseph(model, system.dtype)
        (slices, rows, columns), side = system.dims, model.dims[1]
        self._fine = _cosines(rows, rows), _cosines(columns, columns)
        self._coarse = np.kron(_cosines(side, rows), _cosines(side, columns))
        self._inside: Array | float = 1.0
        if system.mask is not None:
            inside = _shares(rows, side) @ system.mask[..., 0] @ _shares(columns, side).T
            self._inside = (inside * side**2 / (rows * columns)).reshape(slices, -1)
        # The coefficients are cosines along z too, which makes the penalty diagonal.
        waves = np.arange(_WAVES) / 2
        up, *across = np.ix_(np.arange(slices) / (2 * slices), waves / rows, waves / columns)
        self._laplacian = np.reshape(
            sum(4 * np.sin(np.pi * each) ** 2 for each in (up, *across)), (slices, -1)
        )
        self._least = _LEAST_PENALTY * diagonal
        constant = np.zeros(self._laplacian.shape, system.dtype)
        constant[0, 0] = 1
        knee = _KNEE / max(rows, columns)
        shape = knee / np.hypot(np.hypot(*across), knee) * (2 + np.cos(2 * np.pi * up)) / 3
        self._symbol = self._data_term(constant)[0, 0] * shape.reshape(slices, -1)

    def _data_term(self, waves: Array) -> Array:
        """Apply the model of `P^T W^T diag(weights) W P`."""
        projector = self._projector
        image = scipy.fft.idct(waves, axis=0, norm="ortho") @ self._coarse.T * self._inside
        echo = projector.back(self._weights * projector.forward(image.reshape(*projector.dims, 1)))
        echo = echo.reshape(image.shape) * self._inside
        return scipy.fft.dct(echo @ self._coarse, axis=0, norm="ortho")

    def _solve(self, residual: Array, penalty: Array) -> Array:
        """Return the model's solution, less the part that the Fourier filter gives by itself."""
        gain = ratio(np.ones(1), self._symbol + penalty).astype(residual.dtype)
        direction = filtered = gain * residual
        step, size = -filtered, np.vdot(residual.astype(float), filtered)
        for _ in range(_STEPS):
            product = self._data_term(direction) + penalty * direction
            if not (curvature := np.vdot(direction.astype(float), product)) > 0:
                break
            length = float(size / curvature)
            step, residual = step + length * direction, residual - length * product
            filtered = gain * residual
            size, before = np.vdot(residual.astype(float), filtered), size
            direction = filtered + float(size / before) * direction
        return step

    def correction(
        self, residual: Array, identity: float, gradient: float
    ) -> Callable[[Array], None]:
        """Return a function that adds the correction for a residual to the filter's step for it.

        `identity` and `gradient` are the penalty's coefficients.
        """
        down, across = self._fine
        penalty = (identity + max(gradient, self._least) * self._laplacian).astype(residual.dtype)
        with limit_blas(1):  # Idle threads of BLAS would spin beside those of the projector.
            waves = scipy.fft.dct(down.T @ residual[..., 0] @ across, axis=0, norm="ortho")
            waves = self._solve(waves.reshape(len(waves), -1), penalty).reshape(waves.shape)

        def add_to(step: Array) -> None:
            for plane, own in zip(step, scipy.fft.idct(waves, axis=0, norm="ortho"), strict=True):
                plane[..., 0] += down @ own @ across.T
            self._system.confine(step)

        return add_to
