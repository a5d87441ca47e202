"""`reconstruct`: arrays in, image out."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from ..geometry import from_astra
from ..inputs.arrays import Arrays
from ..inputs.checking import make_problem
from ..inputs.outputs import output_for
from ..inputs.problem import Problem
from ..inputs.settings import KEYWORDS, Settings, make_settings
from ..projectors.choice import Preference
from ..runtime import checks
from ..runtime.notes import warn
from ..scan.lazy import is_dask_array
from .result import Result
from .run import Reconstruction
from .runners import Deferred
from .solve import Observers

_ARRAY_KEYWORDS = tuple(field.name for field in fields(Arrays))[1:]


def reconstruct(
    sinogram: Any,
    proj_geom: Mapping[str, Any],
    vol_geom: Mapping[str, Any],
    iterations: int = 200,
    callback: Any = None,
    *,
    out: Any = None,
    **keywords: Any,
) -> Result:
    """Reconstruct an image, a stack of slices or a volume.

    Minimises ``1/2 sum(weights * (W x - sinogram)**2) + regularization * R(x)``.

    Parameters
    ----------
    sinogram : array
        Line integrals as (angles, detectors), or (slices or detector rows, angles, detectors).
        A stack may be a memory map or an HDF5, Zarr or Dask array. It is never changed.
        A PyTorch or CuPy array gives an image of its own kind.
    proj_geom, vol_geom : dict
        From ``astra.create_proj_geom`` and ``astra.create_vol_geom``. With a 2D geometry, the
        slices of a stack are independent.
    iterations : int
        The most iterations to do.
    callback : callable, pylops Callbacks, or a list of them, optional
        A callable gets a copy of the image (in a stack, of the slab) after each iteration.
        Callbacks get the solver and the flat iterate, and may set ``stop``.
    out : array, optional
        A floating-point array that receives the image, slab by slab for a stack.
    regularization : float, sequence of float or 'auto', default 'auto'
        Lambda, or one for each slice of a stack. 'auto' chooses it from the data.
    penalty : {'auto', 'gradient', 'huber', 'patches', 'identity', 'tv'}
        R: half the squared norm of the gradient; the edge-preserving penalty of the type
        ``WMG-MBIR``, ``sum(delta**2 * (sqrt(1 + |grad x|**2 / delta**2) - 1))``; that with a
        penalty on the cosine waves in small patches, for tissue and textures; half the squared
        norm of the image; or isotropic total variation. 'auto' is 'gradient', but 'huber' if an
        edge scale is given, or if lambda is automatic, views are missing and there is a lower
        bound.
    prior : {'auto', 'start', 'none'}
        With 'start', R acts on the change from `x0`. 'auto' does that where the start knows more
        than the data, as an earlier scan does, and is 'none' if lambda is given.
    edge_scale : float, sequence of float or 'auto', default 'auto'
        Delta, in the image's unit: larger steps between pixels count as edges.
    noise_weights : bool or 'auto', default 'auto'
        Weigh rays by a variance that is fitted to the data. 'auto' does so where that matters,
        with 'huber' or 'patches', an automatic lambda and no `weights`.
    metal : bool, default False
        Solve once more without the rays through metal, if they break the model. The metal keeps
        the values of the first image. It needs the penalty 'huber' or 'patches'.
    beam_hardening : 'proven', 'auto', False or sequence of float, default 'proven'
        Coefficients (c1, c2, ...) replace each line integral p by ``c1 p + c2 p**2 + ...``. 'auto'
        fits the curve that makes the materials most uniform, and keeps the image's mean value.
        'proven' does so only where the views show hardening and the curve explains them better.
    check_data : bool, default True
        Stop if the data refute the input, as for angles in degrees or transposed axes.
    min_value, max_value : float or array, optional
        Bounds on the pixel values. `max_value` may also be 'auto', which finds the attenuation of
        the densest material from the data.
    x0 : array, optional
        The start.
    weights, sinogram_mask, volume_mask : array, optional
        Ray weights, and masks that are nonzero for the rays and pixels to use. Pixels outside
        the mask keep their start value and are not projected.
    tolerance : float or 'auto', default 'auto'
        Stop at this estimated relative distance from the minimiser; 0 runs every iteration.
        'auto' is 0.01, with a large cone beam judged only where all views see.
    cycle : {'auto', 'pruned', 'hybrid', 'multiplicative', 'additive', 'classical', 'none'}
        The multigrid preconditioner. Hybrid, multiplicative and additive are the paper's.
        'auto' is the pruned cycle, below any binned levels.
    solver : {'cg', 'bicgstab', 'stationary'}
        By default CG, or BiCGStab for a cycle that is not symmetric.
    levels : int or 'auto'
        The cycle's number of levels, the finest included.
    nested : bool or 'auto', default 'auto'
        Start from the solution of a binned scan. 'auto' does so where that is quicker, unless
        `cycle` or `levels` is named.
    margin : int, tuple of int or 'auto', default 'auto'
        Solve on a grid with this many more pixels at each side, and return the part asked for.
    rings : bool or 'auto', default 'auto'
        Repair stripes, outliers, dead columns, bad frames and a beam whose level changes.
        With 'huber' or 'patches', the offsets of columns and views are also solved for.
    wavelet : {'haar', 'db2'}
        That of the cycle. 'db2' needs PyWavelets.
    backend : {'auto', 'astra', 'joseph', 'fourier'}
        Who projects. 'auto' is our Joseph kernel, after a start in Fourier space where that is
        quicker, or ASTRA for a 3D scan on a GPU.
    device : {'auto', 'cpu', 'gpu'}
        Where the solver keeps its vectors. 'auto' is where the sinogram is, or for a large scan a
        GPU that CuPy or PyTorch reaches.
    max_memory : int, optional
        Bytes. By default, a share of what is free.
    threads : int, optional
        By default, all cores.
    progress : bool, optional
        By default, a bar shows on long runs at a terminal or in a notebook.

    Returns
    -------
    Result

    Warns
    -----
    ReconstructionWarning
        For each doubt about the image, which `Result.doubts` also holds.

    Raises
    ------
    ValueError
        For wrong shapes, unmasked NaN or inf, a bad option, or input that the data refute.
    MemoryError
        Before the work starts, if it would pass `max_memory`.

    Examples
    --------
    The line integrals of a disc of density 1:

    >>> import astra, astra_wmg, numpy as np
    >>> proj_geom = astra.create_proj_geom("parallel", 1, 64, np.arange(90) * np.pi / 90)
    >>> disc = np.tile(2 * np.sqrt(np.maximum(20**2 - (np.arange(64) - 31.5) ** 2, 0)), (90, 1))
    >>> result = astra_wmg.reconstruct(disc, proj_geom, astra.create_vol_geom(64))
    >>> result.converged, round(float(result.image[24:40, 24:40].mean()), 2)
    (True, 1.0)
    """
    for name in keywords:
        if name not in KEYWORDS + _ARRAY_KEYWORDS:
            guess = checks.nearest(name, KEYWORDS + _ARRAY_KEYWORDS, cutoff=0)
            raise TypeError(f"reconstruct() has no keyword {name!a}. The nearest is '{guess}'.")
    iterations = checks.count("iterations", iterations, 0)
    observers = _observers(callback)
    if finds_bound := checks.is_auto(keywords.get("max_value")):
        del keywords["max_value"]
    arrays = Arrays(sinogram, **{name: keywords.pop(name, None) for name in _ARRAY_KEYWORDS})
    settings = make_settings(keywords, finds_bound=finds_bound)
    problem = make_problem(from_astra(proj_geom, vol_geom), arrays)
    if is_dask_array(sinogram):
        return _lazily(problem, settings, iterations, out is not None or callback is not None)
    reconstruction = Reconstruction(problem, settings, Preference())
    image, target = output_for(out, problem.dims, sinogram)
    reconstruction.run(iterations, target, observers)
    if reconstruction.shortfall and not observers.callbacks:
        warn(reconstruction.shortfall)
    return reconstruction.result(image)


def _lazily(problem: Problem, settings: Settings, iterations: int, is_watched: bool) -> Result:
    """Survey the data now, and return the rest of the work as a Dask array."""
    if len(problem.dims) == 2:
        raise ValueError(
            "Dask input must be a stack or a 3D scan, but it is one slice. Pass "
            "sinogram.compute() to solve it in this process."
        )
    if is_watched:
        raise ValueError(
            "Dask input gives a lazy image, so it takes no out or callback. Store the image "
            "with dask.array.store."
        )
    problem = replace(problem, arrays=problem.arrays.for_dask())
    reconstruction = Reconstruction(problem, settings, Preference(), Deferred(settings.threads))
    return reconstruction.result(reconstruction.run(iterations, None))


def _observers(callback: Any) -> Observers:
    given = callback if isinstance(callback, list | tuple) else [callback] * (callback is not None)
    functions = [each for each in given if not hasattr(each, "on_step_end")]
    if not all(map(callable, functions)):
        raise TypeError("callback must be a function, a pylops Callbacks, or a list of them.")
    return Observers(functions, [each for each in given if hasattr(each, "on_step_end")])
