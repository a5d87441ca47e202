"""Choose the way to find a scan's offsets, and say how far to trust them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..geometry import Geometry, from_astra
from ..runtime import status
from .bands import all_bands, count_rows, is_cut_off, spread_bands
from .images import FEWEST_ROWS, Images
from .matching import Unknowns, match_projections
from .moments import fit_circle, fit_roll
from .offsets import Finding, Shifts
from .opposites import has_opposites, match_mirror, match_opposites
from .orbit import Orbit, find_orbit

_FEWEST_VIEWS, _FEWEST_COLUMNS = 8, 16
# Below this turn, a shift of the axis is hardly more than one of the object.
_SHORTEST = 0.49 * np.pi
# Projections are matched on at most this many columns, in a slice, a stack and a 3D scan.
_CENTRE_COLUMNS, _VIEW_COLUMNS = (160, 160, 80), (1024, 320, 160)
# If the finest level moves the offsets by more pixels, they have not settled.
_UNSETTLED_CENTRE, _UNSETTLED_VIEWS = 0.4, 0.75


class Sinogram(NamedTuple):
    """Line integrals that can be sliced, NaN where they are missing, and ASTRA's geometries."""

    sinogram: Any
    proj_geom: Mapping[str, Any]
    vol_geom: Mapping[str, Any]

    def geometry(self, across: float = 0.0) -> Geometry:
        """Return the geometry for images moved `across`. In a stack it is that of one slice."""
        whole = from_astra(Shifts(across).applied(self.proj_geom), self.vol_geom)
        return whole.slice_geometry() or whole


def _levels(scan: Sinogram, geometry: Geometry, most: tuple[int, int, int]) -> list[Images]:
    rows, columns = count_rows(scan.sinogram), geometry.dimsd[-1]
    width = -(-columns // most[2 if geometry.ndim == 3 else int(rows >= 4)])
    height = max(1, min(width, rows // FEWEST_ROWS))
    across, up = np.linalg.norm(geometry.vectors[0, 2:] * geometry.spacing, axis=1)
    data = all_bands(scan.sinogram, height, width).data
    aspect = up / across if geometry.ndim == 3 else 1.0
    return Images(data, np.array([height, width]), np.array([rows, columns]), aspect).pyramid()


def _too_small(geometry: Geometry) -> bool:
    views, columns = geometry.dimsd[-2:]
    return views < _FEWEST_VIEWS or columns < _FEWEST_COLUMNS


def _unchanged(why: str) -> Finding:
    return Finding(Shifts(), "unchanged", why)


def _by_misfit(scan: Sinogram, rolls: bool, near: Shifts | None = None) -> Finding:
    start = near or Shifts()
    geometry = scan.geometry(float(start.across))
    columns = geometry.dimsd[-1]
    slices, stack, volume = (min(most, max(columns // 2, 63)) for most in _CENTRE_COLUMNS)
    levels = _levels(scan, geometry, (slices, stack, volume))
    if not np.ptp(levels[-1].data):
        return _unchanged("the data are blank")
    unknowns = Unknowns(False, roll=rolls)
    found = match_projections(
        levels[-2 if near else 0 :], geometry, unknowns, Shifts(roll=start.roll)
    )
    doubt = "the object is cut off" * found.cut_off
    if found.change > _UNSETTLED_CENTRE:
        doubt = f"it still moved by {found.change:.1f} pixels in the last fit"
    offsets = found.offsets._replace(across=found.offsets.across + start.across)
    return Finding(offsets, "from the misfit of binned solves", doubt)


def _cone_centre(scan: Sinogram, orbit: Orbit, rolls: bool) -> Finding:
    """Find the roll from all rows, and then the shift from those where rays truly return."""
    bands = all_bands(scan.sinogram, max(1, count_rows(scan.sinogram) // 48))
    found = rough = match_opposites(bands, orbit, rolls)
    if rough.method == "unchanged":
        return rough
    if rolls and orbit.closed and np.ptp(orbit.axis) < 0.5:
        mean = all_bands(scan.sinogram, max(1, count_rows(scan.sinogram) // 256), 1, orbit.shares())
        found = match_mirror(mean, orbit, rough.offsets)
    elif rolls and not is_cut_off(bands.data):
        found = _by_misfit(scan, rolls, rough.offsets)
    elif rolls:
        found = rough._replace(doubt="a short scan of a cut-off object fixes the roll poorly")
    if found.method == "unchanged":
        found = rough
    middle = bands.near(float(np.median(orbit.middle)), bands.data.shape[2] / 24)
    fine = match_opposites(middle, orbit, near=found.offsets)
    return found if fine.doubt else fine._replace(doubt=found.doubt)


def find_centre(scan: Sinogram, roll: bool = True) -> Finding:
    """Find one shift across the axis for all views, and in 3D perhaps the detector's `roll`."""
    geometry = scan.geometry()
    if _too_small(geometry):
        return _unchanged("there are too few data")
    status.stage("finding the centre")
    orbit, rows, columns = find_orbit(geometry), count_rows(scan.sinogram), geometry.dimsd[-1]
    rolls = roll and geometry.ndim == 3 and rows >= max(2 * FEWEST_ROWS, columns / 16)
    if orbit is None:
        return _by_misfit(scan, rolls)
    if orbit.span < _SHORTEST:
        return _unchanged("the scan turns by less than 90 degrees")
    if not has_opposites(orbit, columns):
        return fit_circle(spread_bands(scan.sinogram), orbit)
    if geometry.ndim == 2:
        return match_opposites(spread_bands(scan.sinogram), orbit)
    return _cone_centre(scan, orbit, rolls)


def find_views(scan: Sinogram) -> Finding:
    """Find a shift for each view: across the axis and, given enough rows, along it, with a roll."""
    geometry, centre = scan.geometry(), 0.0
    if _too_small(geometry):
        return _unchanged("there are too few data")
    orbit = find_orbit(geometry)
    if orbit is not None and orbit.closed:  # The axis of an offset scan is too far off to match.
        centre = float(find_centre(scan, roll=False).offsets.across)
        centre *= abs(centre) > geometry.dimsd[-1] / 8
    geometry = scan.geometry(centre)
    levels = _levels(scan, geometry, _VIEW_COLUMNS)
    if not np.ptp(levels[-1].data):
        return _unchanged("the data are blank")
    unknowns = Unknowns(True, along=count_rows(scan.sinogram) >= FEWEST_ROWS)
    found = match_projections(levels, geometry, unknowns, Shifts())
    # The axis of a tilt series is seldom upright in its images.
    if unknowns.along and orbit and not (geometry.divergent or found.cut_off):
        roll = fit_roll(levels[-1], found.offsets, orbit)
        if roll:
            found = match_projections(
                levels[-2:], geometry, unknowns, found.offsets._replace(roll=roll)
            )
    doubt = ""
    if found.change > _UNSETTLED_VIEWS * levels[-1].bins[1]:
        doubt = f"they still moved by {found.change:.1f} pixels in the last fit"
    elif found.cut_off and not (orbit and orbit.closed):
        doubt = "the object is cut off, which hides slow drifts"
    offsets = found.offsets._replace(across=found.offsets.across + centre)
    return Finding(offsets, "from the misfit of binned solves", doubt)
