"""A scan with its arrays, of which any part can be taken and read."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..geometry import Geometry
from ..objective.batch import Batch
from ..objective.bounds import Bounds
from ..objective.system import System
from ..projectors.base import Projector
from ..projectors.stack import Stack
from ..runtime.arrays import any_of, contiguous, copy, largest_size, reshape
from ..runtime.devices import HOST, Device, namespace
from ..runtime.vectors import Array
from ..scan.base import Block, Correction
from ..scan.lazy import ALL, LazyScan, corrected, window_on
from ..scan.lengths import Lengths
from .arrays import LABELS, RAY_ARRAYS, Arrays

# Products of smaller data would vanish in float32.
_SMALLEST = 1e-25
# Sums of larger data over rays and pixels would overflow in float32.
_LARGEST = 1e25

Rays = tuple[Array, Array | None]


def check_scale(peak: float) -> None:
    """Refuse data whose largest value is out of range."""
    if peak > _LARGEST or 0 < peak < _SMALLEST:
        raise ValueError(
            f"The sinogram reaches {peak:.3g}, beyond what float32 sums can hold. Rescale it "
            f"to between {_SMALLEST:g} and {_LARGEST:g}."
        )


def as_rows(values: Array, geometry: Geometry) -> Array:
    """Return a view of a batch of data as (detector rows or slices, views, columns)."""
    if geometry.ndim == 3:
        return values[..., 0]
    return namespace(values).moveaxis(reshape(values, *values.shape[:2], -1), -1, 0)


def from_rows(rows: Array, geometry: Geometry) -> Array:
    """Return a view of (detector rows or slices, views, columns) as a batch."""
    return rows[..., None] if geometry.ndim == 3 else namespace(rows).moveaxis(rows, 0, -1)


@dataclass(frozen=True)
class Problem:
    """A scan with its arrays. In a stack, `geometry` is that of one slice.

    Attributes
    ----------
    slices
        The length of the leading axis of a stack, and otherwise None. Arrays without that axis are
        shared by all slices.
    from_3d
        Whether the stack stands for a 3D geometry, whose slices are neighbours.
    held
        The corrected data and their weights, if they have been read and are kept in memory.
    skips_nan
        Whether a reading that is NaN is left out, and not refused.
    is_checked
        Whether all readings have been read before, and are known to be finite or masked.
    """

    geometry: Geometry
    arrays: Arrays
    slices: int | None = None
    from_3d: bool = False
    held: Rays | None = field(default=None, repr=False)
    skips_nan: bool = False
    is_checked: bool = False

    @property
    def readings(self) -> LazyScan:
        """The user's data, with the steps that are applied whenever they are read."""
        return self.arrays.sinogram

    @cached_property
    def dims(self) -> tuple[int, ...]:
        """The shape of the result."""
        return self.geometry.dims if self.slices is None else (self.slices, *self.geometry.dims)

    @property
    def height(self) -> int:
        """The number of detector rows, or of slices in a stack."""
        return self.slices or int(self.geometry.detector[0])

    @property
    def bounded(self) -> bool:
        """Whether there is a bound."""
        return self.arrays.min_value is not None or self.arrays.max_value is not None

    def below(self, bound: float | None) -> "Problem":
        """Return the problem with an upper bound that was found, if one was."""
        if bound is None:
            return self
        return replace(self, arrays=replace(self.arrays, max_value=np.asarray(bound)))

    def part(self, slices: slice, rows: slice = ALL, views: slice = ALL) -> "Problem":
        """Return some slices of the image with their rays, without reading any yet.

        A slice of a stack has rays of its own. In a 3D scan, `rows` and `views` choose them.
        """
        if slices.indices(self.dims[0])[:2] == (0, self.dims[0]) and rows == views == ALL:
            return self
        if self.slices is not None:
            return self._of_stack(slices)
        arrays = {
            name: window_on(each, rows, views) if name in RAY_ARRAYS else window_on(each, slices)
            for name, each in self.arrays.given().items()
            if each.shape
        }
        arrays["sinogram"] = self.readings.part(rows, views)
        geometry = self.geometry.cropped(slices, rows, views)
        return replace(self, geometry=geometry, arrays=replace(self.arrays, **arrays), held=None)

    def _of_stack(self, slices: slice) -> "Problem":
        """Return slices as a scan of their own, since each is a detector with its own faults."""
        arrays = {
            name: window_on(each, slices) if len(each.shape) == 3 else each
            for name, each in self.arrays.given().items()
        }
        scan = arrays["sinogram"] = LazyScan.of(arrays["sinogram"], *self.readings.steps)
        return replace(self, arrays=Arrays(**arrays), slices=len(scan), held=None)

    def _rays_alone(self) -> "Problem":
        return replace(self, arrays=Arrays(*(getattr(self.arrays, name) for name in RAY_ARRAYS)))

    def rows(self, rows: slice) -> "Problem":
        """Return some detector rows, or some slices of a stack, with only the rays' arrays."""
        whole = self._rays_alone()
        if self.height == 1:
            return whole
        return whole.part(ALL, rows) if self.geometry.ndim == 3 else whole.part(rows)

    def every(self, step: int) -> "Problem":
        """Return a stack with only some views of its data, for `read_data`."""
        given = self._rays_alone().arrays.given()
        rays = {name: each[..., ::step, :] for name, each in given.items()}
        scan = LazyScan.of(rays.pop("sinogram"), *self.readings.steps)
        return replace(self, arrays=Arrays(scan, **rays), held=None)

    def in_memory(self) -> "Problem":
        """Return the problem with its data read, so that they are not read again."""
        return replace(self, held=self.read_data())

    def corrected_by(self, *steps: Correction) -> "Problem":
        """Return the problem with further corrections. Data that are held are corrected now."""
        if not steps:
            return self
        scan = self.readings.then(*steps)
        steps = tuple(step for step in scan.steps if step in steps)  # They must be in order.
        held = self.held and self._corrected(steps, self.held[0].copy(), self.held[1])
        return replace(self, arrays=replace(self.arrays, sinogram=scan), held=held)

    def divided_by(self, factors: Array) -> "Problem":
        """Return the same objective for a projector whose rays of a slice lack these factors."""
        weights, squares = self.arrays.weights, np.square(factors)
        weights = squares if weights is None else np.asarray(weights[...]) * squares
        weighted = replace(self, arrays=replace(self.arrays, weights=weights), held=None)
        return weighted.corrected_by(Lengths(factors))

    def _corrected(self, steps: tuple[Correction, ...], data: Array, weights: Array | None) -> Rays:
        """Correct data, which may be overwritten. A reading that is left out gets the weight 0."""
        assert not any(step.reach for step in steps), "A part does not hold the rows around it."
        xp, scan = namespace(data), self.readings
        block = corrected(Block(as_rows(data, self.geometry), scan.rows, scan.views), steps)
        data = contiguous(from_rows(block.values, self.geometry))
        if any_of(lost := xp.isnan(data)):
            weights = xp.astype(~lost, xp.float32) * (1 if weights is None else weights)
        return data if weights is None else xp.where(weights > 0, data, 0.0), weights

    def read_data(self, device: Device = HOST) -> Rays:
        """Return the checked and corrected data, and the weights with the mask included.

        The data are zero where they do not count.
        """
        steps, rays = self.readings.steps, self.held
        if rays is None:
            rays = self._checked_data(device if all(step.portable for step in steps) else HOST)
            rays = self._corrected(steps, *rays) if steps else rays
        return device.put(rays[0]), device.put(rays[1])

    def _checked_data(self, device: Device) -> Rays:
        ndim, xp = self.geometry.ndim, device.xp
        data, weights, mask = (self.arrays.read(name, ndim, device) for name in RAY_ARRAYS)
        assert data is not None
        if self.skips_nan and any_of(lost := xp.isnan(data)):
            mask = ~lost if mask is None else mask & ~lost
        if mask is not None and not xp.all(mask):
            weights = (
                xp.astype(mask, xp.float32) if weights is None else xp.where(mask, weights, 0.0)
            )
        if weights is not None:
            if bad := int(xp.count_nonzero(~(xp.isfinite(weights) & (weights >= 0)))):
                raise ValueError(
                    f"{LABELS['weights']} must be finite and >= 0, but {bad} are not. Give "
                    "unusable rays the weight 0."
                )
            data = xp.where(weights > 0, data, 0.0)
            weights = weights if any_of(weights != 1) else None
        if not np.isfinite(peak := largest_size(data)):
            bad = int(xp.count_nonzero(~xp.isfinite(data)))
            raise ValueError(
                f"The sinogram holds {bad} NaN or infinite values. Mask them with SinogramMaskId "
                "(sinogram_mask in Python), or replace them."
            )
        # Some slices of a stack, and some rows of a detector, may be next to zero.
        check_scale(
            peak if self.slices is None and not self.readings.origin else max(peak, _SMALLEST)
        )
        return data, weights

    def read_volume(self, device: Device = HOST) -> tuple[Array | None, Array | None, Bounds]:
        """Return the checked mask, start and bounds."""
        names, ndim, xp = (
            ("volume_mask", "x0", "min_value", "max_value"),
            self.geometry.ndim,
            device.xp,
        )
        mask, start, lower, upper = (self.arrays.read(name, ndim, device) for name in names)
        if start is not None and (bad := int(xp.count_nonzero(~xp.isfinite(start)))):
            raise ValueError(f"{LABELS['x0']} holds {bad} NaN or infinite values. Set them to 0.")
        for name, bound, unusable in (("min_value", lower, np.inf), ("max_value", upper, -np.inf)):
            if bound is not None and any_of(xp.isnan(bound) | (bound == unusable)):
                raise ValueError(f"{LABELS[name]} cannot be NaN or {unusable}. Give a number.")
        if lower is not None and upper is not None and any_of(lower > upper):
            raise ValueError(
                "The lower bound (MinConstraint) lies above the upper (MaxConstraint). Swap them, "
                "or lower it if the upper one is 'auto'."
            )
        return (
            None if mask is None or xp.all(mask) else mask,
            start if start is not None and any_of(start) else None,
            Bounds(lower, upper),
        )

    def load(self, projector: Projector, coupled: bool = False, device: Device = HOST) -> Batch:
        """Read everything into a batch: of independent slices, or of one `coupled` stack."""
        mask, start, bounds = self.read_volume(device)
        data, weights, mask, start, lower, upper = (
            each[..., None] if coupled and each is not None and each.ndim else each
            for each in (*self.read_data(device), mask, start, bounds.lower, bounds.upper)
        )
        assert data is not None
        projector = Stack(projector, self.slices or 1) if coupled else projector
        shape = (*projector.dims, data.shape[-1])
        if start is not None and start.shape != shape:
            start = copy(device.xp.broadcast_to(start, shape))
        if coupled and mask is not None:  # Differences between slices index the mask by slice.
            mask = copy(device.xp.broadcast_to(mask, shape))
        system = System(projector, weights, mask, device=device)
        return Batch(system, data, start, Bounds(lower, upper))

    def layout(self) -> "Problem":
        """Return the problem without its arrays, which need not outlive a run."""
        return replace(self, arrays=self.arrays.holding(), held=None)

    def to_user(self, images: Array) -> Array:
        """Return a batch in the user's axis order."""
        if self.slices is None:
            return reshape(images, *self.dims)
        return namespace(images).moveaxis(reshape(images, *self.geometry.dims, -1), -1, 0)
