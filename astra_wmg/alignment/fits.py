"""Choose the start and the unknowns that suit a scan, and say how far to trust the result."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..geometry import Geometry, from_astra
from ..runtime import status
from .bands import NEAR_THE_PLANE, all_bands, count_rows, is_cut_off, mean_image, spread_bands
from .changes import OrbitChange
from .gauss_newton import Estimate, Unknowns, fit_geometry, object_shifts
from .judging import Sketch
from .levels import COARSEST, FEWEST_ROWS, Binned
from .moments import centres_of_mass, fit_circle, fit_roll
from .offsets import Finding, Shifts
from .opposites import has_opposites, match_mirror, match_opposites
from .orbit import Orbit, find_orbit

# Fewer views than this hardly constrain each other.
_FEWEST_VIEWS = 8
# A detector shows a roll only if it is at least this share as high as it is wide.
_FLATTEST = 1 / 16
# The opposite rays of a cone beam are first matched in at least this many bands.
_CONE_BANDS = 48
# The axis of a 3D scan is fitted on at most this many columns, and that of a 2D one on twice that.
_CENTRE_COLUMNS = 80
# The shifts of views are fitted on at most this many columns in a 3D scan, and on twice as many in
# a stack.
_VIEW_COLUMNS = 160
# A lone slice is cheap, and has only its own detail to go by, so it gets this many.
_SLICE_COLUMNS = 1024
# If the finest level moves the axis by more pixels than this, it has not settled.
_UNSETTLED_CENTRE = 0.4
# Single views are noisier, and may move by this many of that level's own pixels.
_UNSETTLED_VIEWS = 0.75
# An axis further aside than this share of the detector is beyond the reach of the fit.
FAR_ASIDE = 1 / 8
# An unknown whose standard error moves shadows by more binned pixels is not settled by the data.
_UNSETTLED = 0.3

_BY_MISFIT = "from the misfit of binned solves"


class Sinogram(NamedTuple):
    """Line integrals that can be sliced, NaN where they are missing, and ASTRA's geometries."""

    sinogram: Any
    proj_geom: Mapping[str, Any]
    vol_geom: Mapping[str, Any]

    def geometry(self, across: float = 0.0) -> Geometry:
        """Return the geometry for images moved `across`. In a stack it is that of one slice."""
        whole = from_astra(Shifts(across).applied(self.proj_geom), self.vol_geom)
        return whole.slice_geometry() or whole


def is_too_small(geometry: Geometry) -> bool:
    """Say whether a scan has too few views or columns to show anything of its geometry."""
    views, columns = geometry.dimsd[-2:]
    return views < _FEWEST_VIEWS or columns < COARSEST


def _fit(
    levels: list[Binned], geometry: Geometry, unknowns: Unknowns, start: OrbitChange
) -> Estimate:
    """Fit on the user's grid, with the margin that the second of the levels calls for."""
    return fit_geometry(levels, levels[:2][-1].holding_all(geometry), unknowns, start)


def _fitted_centre(scan: Sinogram, rolls: bool, near: Shifts | None = None) -> Finding:
    """Fit the axis from coarse to fine, or on the last two levels if it is `near` already."""
    start = near or Shifts()
    geometry = scan.geometry(float(start.across))
    most = _CENTRE_COLUMNS * (2 if geometry.ndim == 2 else 1)
    most = min(most, max(geometry.dimsd[-1] // 2, 4 * COARSEST - 1))
    levels = Binned.of(scan.sinogram, geometry, most).pyramid()[-2 if near else 0 :]
    if not np.ptp(levels[-1].data):
        return Finding.unchanged("the data are blank")
    unknowns = Unknowns(("across", "roll") if rolls else ("across",))
    found = _fit(levels, geometry, unknowns, OrbitChange(roll=start.roll))
    doubt = "the object is cut off" * is_cut_off(levels[-1].data)
    if found.drift > _UNSETTLED_CENTRE:
        doubt = f"it still moved by {found.drift:.1f} pixels in the last fit"
    return Finding(found.change.plus({"across": start.across}).shifts, _BY_MISFIT, doubt)


def _cone_centre(scan: Sinogram, orbit: Orbit, rolls: bool) -> Finding:
    """Find the roll from all rows, and then the shift from those where rays truly return."""
    bands = all_bands(scan.sinogram, _CONE_BANDS)
    found = rough = match_opposites(bands, orbit, rolls)
    if rough.method == "unchanged":
        return rough
    if rolls and orbit.closed and np.ptp(orbit.axis) < 0.5:
        found = match_mirror(mean_image(scan.sinogram, orbit.shares()), orbit, rough.offsets)
    elif rolls and not is_cut_off(bands.data):
        found = _fitted_centre(scan, rolls, rough.offsets)
    elif rolls:
        found = rough._replace(doubt="a short scan of a cut-off object fixes the roll poorly")
    if found.method == "unchanged":
        found = rough
    middle = bands.near(float(np.median(orbit.middle)), NEAR_THE_PLANE * bands.data.shape[2])
    fine = match_opposites(middle, orbit, near=found.offsets)
    return found if fine.doubt else fine._replace(doubt=found.doubt)


def find_centre(scan: Sinogram, roll: bool = True) -> Finding:
    """Find one shift across the axis for all views, and in 3D perhaps the detector's `roll`.

    On a circle, opposite rays give the axis without a solve, and the centre of mass does where no
    ray returns. In a full turn of a cone beam they also give the roll. A short scan leaves its roll
    to the fit, and any other path leaves it all. Below a quarter of a turn nothing is changed,
    since a shift of the axis is then hardly more than one of the object.
    """
    geometry = scan.geometry()
    if is_too_small(geometry):
        return Finding.unchanged("there are too few data")
    status.stage("finding the centre")
    orbit, rows, columns = find_orbit(geometry), count_rows(scan.sinogram), geometry.dimsd[-1]
    rolls = roll and geometry.ndim == 3 and rows >= max(2 * FEWEST_ROWS, _FLATTEST * columns)
    if orbit is None:
        return _fitted_centre(scan, rolls)
    if orbit.span + 2 * orbit.step < np.pi / 2:
        return Finding.unchanged("the scan turns by less than 90 degrees")
    if not has_opposites(orbit, columns):
        return fit_circle(spread_bands(scan.sinogram), orbit)
    if geometry.ndim == 2:
        return match_opposites(spread_bands(scan.sinogram), orbit)
    return _cone_centre(scan, orbit, rolls)


def _centred(level: Binned, geometry: Geometry) -> OrbitChange:
    """Return the shifts with which the centre of mass moves as one point of the object would."""
    columns = (centres_of_mass(level.data) + 0.5) * level.bins[1] - 0.5
    shifts = np.nan_to_num(columns - geometry.pixels_of(geometry.origin)[:, 1])
    gauge = object_shifts(geometry, along=False)
    return OrbitChange(shifts - gauge @ (shifts @ gauge))


def find_views(scan: Sinogram) -> Finding:
    """Find a shift for each view: across the axis and, given enough rows, along it, with a roll.

    The fit starts from the centres of mass, unless the object is cut off. The axis of a tilt series
    is seldom upright in its images, so a parallel beam that sees the whole width also gets a roll.
    That comes from the centres of mass, since over a wedge another outline explains nearly all that
    a roll does to the misfit.
    """
    geometry, centre = scan.geometry(), 0.0
    if is_too_small(geometry):
        return Finding.unchanged("there are too few data")
    orbit, rows, columns = find_orbit(geometry), count_rows(scan.sinogram), geometry.dimsd[-1]
    if orbit is not None and orbit.closed:
        centre = float(find_centre(scan, roll=False).offsets.across)
        centre *= abs(centre) > FAR_ASIDE * columns
    geometry = scan.geometry(centre)
    most = (
        _VIEW_COLUMNS if geometry.ndim == 3 else 2 * _VIEW_COLUMNS if rows >= 4 else _SLICE_COLUMNS
    )
    levels = Binned.of(scan.sinogram, geometry, most).pyramid()
    if not np.ptp(levels[-1].data):
        return Finding.unchanged("the data are blank")
    cut_off = is_cut_off(levels[-1].data)
    start = OrbitChange() if cut_off else _centred(levels[-1], geometry)
    unknowns = Unknowns(("across", "along") if rows >= FEWEST_ROWS else ("across",), per_view=True)
    found = _fit(levels, geometry, unknowns, start)
    rolls = rows >= FEWEST_ROWS and not (geometry.divergent or cut_off)
    if rolls and orbit and (roll := fit_roll(levels[-1], found.change.shifts, orbit)):
        found = _fit(levels[-2:], geometry, unknowns, found.change._replace(roll=roll))
    doubt = ""
    if found.drift > _UNSETTLED_VIEWS * levels[-1].bins[1]:
        doubt = f"they still moved by {found.drift:.1f} pixels in the last fit"
    elif cut_off and not (orbit and orbit.closed):
        doubt = "the object is cut off, which hides slow drifts"
    return Finding(found.change.plus({"across": centre}).shifts, _BY_MISFIT, doubt)


def calibrate(sketch: Sketch) -> Estimate:
    """Fit the axis, the roll, the central row, the source's distance and the angle per view.

    What the data do not settle is left alone and has no error, and the rest is fitted again.
    """
    geometry = sketch.geometry
    solid = geometry.ndim == 3 and len(sketch.level.data) >= FEWEST_ROWS
    shows = {"roll": solid, "lift": solid and geometry.divergent, "nearer": geometry.divergent}
    names = ("across", *(name for name in shows if shows[name]), "longer")

    def fit(free: tuple[str, ...]) -> Estimate:
        return fit_geometry([sketch.level], geometry, Unknowns(free, by_detail=True), OrbitChange())

    found = fit(names)
    settled = tuple(name for name in names if found.blurs[name] <= _UNSETTLED)
    if not settled:
        return found._replace(change=OrbitChange(), errors={}, blurs={})
    return found if settled == names else fit(settled)
