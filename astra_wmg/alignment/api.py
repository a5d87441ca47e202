"""`align`: data and a geometry in, a better geometry out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..geometry import from_astra, likely_unit
from ..inputs.arrays import Arrays
from ..inputs.checking import make_problem
from ..runtime.notes import say, warn
from ..survey.trial import FEWEST
from .changes import turn_of, vectors_of
from .fits import Sinogram, calibrate, find_centre, find_views
from .judging import CONTRADICTED, Sketch
from .offsets import Shifts
from .orbit import find_orbit

_FITS = {"centre": find_centre, "center": find_centre, "views": find_views}
_CHANGES = {
    "across": "move the axis by {:.3g} +- {:.2g} columns",
    "roll": "roll the detector by {:.3g} +- {:.2g} degrees",
    "lift": "move the source by {:.3g} +- {:.2g} rows",
    "nearer": "raise the inverse of its distance by {:.1%} +- {:.1%}",
    "longer": "lengthen the turn by {:.3g} +- {:.2g} degrees",
}
# A sketch that is binned by more than this does not fix the axis well enough.
_COARSE = 2


def _calibrated(scan: Sinogram) -> dict[str, Any]:
    geometry = from_astra(scan.proj_geom, scan.vol_geom)
    if find_orbit(geometry) is None or min(geometry.dimsd[-2:]) < FEWEST:
        raise ValueError(
            f"fit='all' needs a circular scan about z, with {FEWEST} views and {FEWEST} columns or "
            "more. Use fit='centre' or fit='views' for this one."
        )
    sketch = Sketch.of(scan.sinogram, geometry)
    change, errors, *_ = calibrate(sketch)
    degrees = np.degrees(np.ptp(turn_of(vectors_of(scan.proj_geom)[0])))
    units = {"roll": np.degrees(1), "longer": degrees}
    lines = [
        _CHANGES[name].format(*np.multiply(units.get(name, 1), (getattr(change, name), error)))
        for name, error in errors.items()
    ]
    say("calibrated", f"The data {', '.join(lines) or 'settle nothing of the geometry'}.")
    found = change.applied(scan.proj_geom)
    if sketch.with_rays(found).contradiction > CONTRADICTED or not lines:
        warn(
            "The calibration is unsure, since no image explains the data well. Start nearer to "
            "the true range of angles and direction, and check the image."
        )
    if sketch.level.bins[1] <= _COARSE:
        return found
    # The axis must be right to a fraction of a pixel, which so coarse a sketch cannot show.
    offsets, _, doubt = find_centre(scan._replace(proj_geom=found))
    return found if doubt else offsets.applied(found)


def align(
    sinogram: Any, proj_geom: Mapping[str, Any], vol_geom: Mapping[str, Any], fit: str = "centre"
) -> dict[str, Any]:
    """Correct a projection geometry from the data.

    Parameters
    ----------
    sinogram : array
        Line integrals, as for `reconstruct`, with NaN for missing readings. It is never changed.
    proj_geom, vol_geom : dict
        From ``astra.create_proj_geom`` and ``astra.create_vol_geom``.
    fit : {'centre', 'views', 'all'}
        'centre' finds the rotation axis, and in cone beam the detector's roll. 'views' finds a
        shift for each view: across the axis and, with a 3D geometry, along it; there it also
        finds the roll of a parallel beam that sees the whole width of the object. 'all'
        calibrates a circular scan from a start that is a few percent off. It fits the axis and the
        angle from view to view, in 3D the roll, in a fan or cone beam the source's distance, and
        in a cone beam the row that faces the source. The size of a pixel at the axis stays. What
        the data do not settle is left alone, and the logger ``astra_wmg`` gets the uncertainties.

    Returns
    -------
    dict
        A ``*_vec`` geometry, to use in the place of `proj_geom`.

    Warns
    -----
    ReconstructionWarning
        If the data leave the result in doubt, with the reason, or if the angles look like degrees.

    Raises
    ------
    ValueError
        For wrong shapes, or an unknown `fit`.

    Examples
    --------
    A scan whose detector sat three columns to one side:

    >>> import astra, astra_wmg, numpy as np
    >>> proj_geom = astra.create_proj_geom("parallel", 1, 64, np.arange(90) * np.pi / 90)
    >>> vol_geom = astra.create_vol_geom(48)
    >>> moved = astra_wmg.Projection(astra.geom_postalignment(proj_geom, 3), vol_geom)
    >>> sinogram = moved @ astra.data2d.shepp_logan(vol_geom)[1]
    >>> found = astra_wmg.align(sinogram, proj_geom, vol_geom)
    >>> round(float(found["Vectors"][0, 2]))
    3
    """
    if not isinstance(fit, str) or fit not in (*_FITS, "all"):
        raise ValueError(f"fit must be 'centre', 'views' or 'all', not {fit!a}.")
    problem = make_problem(from_astra(proj_geom, vol_geom), Arrays(sinogram))
    if likely_unit(proj_geom.get("ProjectionAngles", ())) == "degrees":
        warn(
            "The projection angles look like degrees, but ASTRA takes radians. Convert them with "
            "numpy.deg2rad."
        )
    if fit == "all":
        return _calibrated(Sinogram(problem.readings.source, proj_geom, vol_geom))
    offsets, _, doubt = _FITS[fit](Sinogram(problem.readings.source, proj_geom, vol_geom))
    if doubt:
        what = "The shifts of the views are" if fit == "views" else "The rotation axis is"
        warn(f"{what} unsure, since {doubt}. Check the image.")
    if "DetectorCount" not in proj_geom:
        return offsets.applied(proj_geom)
    if (spread := np.std(offsets.along)) > 0.5 or offsets.roll:
        warn(
            f"The views also move along the axis, by {spread:.1f} pixels rms, and lean by "
            f"{np.degrees(offsets.roll):.1f} degrees, which a 2D geometry cannot hold. Align and "
            "reconstruct with a 3D one, such as 'parallel3d'."
        )
    return Shifts(offsets.across).applied(proj_geom)
