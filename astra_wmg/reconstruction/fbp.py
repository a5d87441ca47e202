"""`fbp`: filtered back projection, and FDK for a cone beam."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..analytic.filters import check_window, named_taps
from ..geometry import from_astra
from ..inputs.arrays import Arrays
from ..inputs.checking import make_problem
from ..inputs.outputs import output_for
from ..inputs.settings import make_settings
from ..projectors.choice import Preference
from .run import Reconstruction


def fbp(
    sinogram: Any,
    proj_geom: Mapping[str, Any],
    vol_geom: Mapping[str, Any],
    filter: str = "ram-lak",
    *,
    out: Any = None,
    sinogram_mask: Any = None,
) -> Any:
    """Reconstruct by filtered back projection; in a cone beam, by the FDK method.

    Views are weighed by the angle that they stand for, and lines that were measured twice count
    once. So uneven angles, short scans and offset detectors need no option. An object that the
    detector cuts off is continued, and data that are finer than the voxels are smoothed to them.

    Parameters
    ----------
    sinogram : array
        Line integrals, as for `reconstruct`. It may be on disk, and is never changed.
    proj_geom, vol_geom : dict
        From ``astra.create_proj_geom`` and ``astra.create_vol_geom``.
    filter : str
        One of ASTRA's, such as 'ram-lak', 'shepp-logan', 'cosine', 'hamming' or 'hann'.
    out : array, optional
        A floating-point array that receives the image, slab by slab.
    sinogram_mask : array, optional
        Nonzero for the readings to use. The others, and any that are NaN, are filled in from their
        neighbours.

    Returns
    -------
    array
        The image in float32, or `out`.

    Warns
    -----
    ReconstructionWarning
        If the data look like counts, or show beam hardening.

    Raises
    ------
    ValueError
        For wrong shapes, unmasked inf, no usable reading, or a scan that does not turn about z on
        one level.

    Examples
    --------
    >>> import astra, astra_wmg, numpy as np
    >>> proj_geom = astra.create_proj_geom("parallel", 1, 64, np.arange(90) * np.pi / 90)
    >>> disc = 2 * np.sqrt(np.maximum(20**2 - (np.arange(64) - 31.5) ** 2, 0))
    >>> image = astra_wmg.fbp(np.tile(disc, (90, 1)), proj_geom, astra.create_vol_geom(64))
    >>> round(float(image[32, 32]), 1)
    1.0
    """
    arrays = Arrays(sinogram, sinogram_mask=sinogram_mask)
    problem = replace(make_problem(from_astra(proj_geom, vol_geom), arrays), skips_nan=True)
    check_window(str(filter).lower(), named_taps(filter, problem.geometry.dimsd[-1]))
    settings = replace(
        make_settings({"rings": False}, "FBP"), filter=filter, beam_hardening=None, check_data=False
    )
    reconstruction = Reconstruction(problem, settings, Preference())
    image, target = output_for(out, problem.dims, sinogram)
    reconstruction.run(1, target)
    return image
