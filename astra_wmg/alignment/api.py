"""`align`: data and a geometry in, a better geometry out."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..geometry import from_astra
from ..inputs.arrays import Arrays
from ..inputs.checking import make_problem
from .fits import Sinogram, find_centre, find_views
from .offsets import Shifts

_FITS = {"centre": find_centre, "center": find_centre, "views": find_views}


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
    fit : {'centre', 'views'}
        'centre' finds the rotation axis, and in cone beam the detector's roll. 'views' finds a
        shift for each view: across the axis and, with a 3D geometry, along it; there it also
        finds the roll of a parallel beam that sees the whole width of the object.

    Returns
    -------
    dict
        A ``*_vec`` geometry, to use in the place of `proj_geom`.

    Warns
    -----
    UserWarning
        If the data leave the result in doubt, with the reason.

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
    if not isinstance(fit, str) or fit not in _FITS:
        raise ValueError(f"fit must be 'centre' or 'views', not {fit!a}.")
    problem = make_problem(from_astra(proj_geom, vol_geom), Arrays(sinogram))
    offsets, _, doubt = _FITS[fit](Sinogram(problem.arrays.sinogram, proj_geom, vol_geom))
    if doubt:
        what = "The shifts of the views are" if fit == "views" else "The rotation axis is"
        warnings.warn(f"{what} unsure, since {doubt}. Check the image.", stacklevel=2)
    if "DetectorCount" not in proj_geom:
        return offsets.applied(proj_geom)
    if (spread := np.std(offsets.along)) > 0.5 or offsets.roll:
        warnings.warn(
            f"The views also move along the axis, by {spread:.1f} pixels rms, and lean by "
            f"{np.degrees(offsets.roll):.1f} degrees, which a 2D geometry cannot hold. Align and "
            "reconstruct with a 3D one, such as 'parallel3d'.",
            stacklevel=2,
        )
    return Shifts(offsets.across).applied(proj_geom)
