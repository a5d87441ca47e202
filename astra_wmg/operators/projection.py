"""The projection operator for pylops."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import DTypeLike

from ..geometry import Geometry, from_astra
from ..projectors.base import Projector
from ..projectors.choice import Preference, choose_projector
from ..projectors.stack import Stack
from ..projectors.toolbox import astra_calls
from .batched import BatchedOperator


class Projection(BatchedOperator):
    r"""The forward projection of an ASTRA geometry, as a pylops operator.

    Parameters
    ----------
    proj_geom, vol_geom : dict
        From ``astra.create_proj_geom`` and ``astra.create_vol_geom``, 2D or 3D.
    kernel : str, optional
        The name of an ASTRA projector, such as ``'strip'`` or ``'cuda'``. By default, Joseph's
        method.
    backend : {'auto', 'astra', 'joseph', 'fourier'}
        ``'astra'`` calls ASTRA, on all cores. ``'joseph'`` is our Joseph projector, whatever
        `kernel` says. ``'auto'`` takes our form of `kernel` if a probe shows it equal, and Joseph's
        where no usable kernel was named; it is always exact. ``'fourier'``, for parallel beam,
        is several times as fast on large images, and within about 1e-3 on all but mere noise.
    dtype : {'float32', 'float64'}
        Type of the results. ASTRA itself always computes in float32.

    Attributes
    ----------
    dims, dimsd : tuple of int
        Shapes of the volume and the projection data, in ASTRA's axis order.

    Notes
    -----
    Joseph's method follows a ray through the grid one row at a time (or column, or plane,
    whichever it crosses fastest) and interpolates linearly within it:

    .. math:: w_{kj} = \ell_k \max(0, 1 - |u_k(i_j) - u_j|),

    where :math:`u_k(i)` is the column at which ray :math:`k` crosses row :math:`i`, and
    :math:`\ell_k` is its length per row in world units. The adjoint is the transpose of this
    matrix. Only ASTRA's CUDA back projectors are not exact transposes.

    References
    ----------
    Joseph 1982, doi:10.1109/TMI.1982.4307572.

    Examples
    --------
    >>> import astra, astra_wmg, numpy as np
    >>> proj_geom = astra.create_proj_geom("parallel", 1, 64, np.arange(90) * np.pi / 90)
    >>> W = astra_wmg.Projection(proj_geom, astra.create_vol_geom(32))
    >>> sinogram = W @ np.ones((32, 32))
    >>> sinogram.shape, round(float(sinogram[0, 32]))
    ((90, 64), 32)
    >>> (W.H @ sinogram).shape
    (32, 32)
    """

    def __init__(
        self,
        proj_geom: Mapping[str, Any],
        vol_geom: Mapping[str, Any],
        kernel: str | None = None,
        backend: str = "auto",
        dtype: DTypeLike = "float32",
    ) -> None:
        if not (kernel is None or isinstance(kernel, str)):
            raise TypeError(
                "kernel must be a name such as 'strip'. For an id, use Projection.from_projector."
            )
        self._bind(from_astra(proj_geom, vol_geom), Preference(kernel), backend, dtype)

    @classmethod
    def from_projector(
        cls, projector_id: int, backend: str = "auto", dtype: DTypeLike = "float32"
    ) -> "Projection":
        """Make the operator of an existing ASTRA projector.

        Parameters
        ----------
        projector_id : int
            From ``astra.create_projector``. A CUDA or ``blob`` projector must outlive the
            operator; any other may be deleted.
        backend, dtype
            As for the constructor.

        Returns
        -------
        Projection
        """
        proj_geom, vol_geom, is_cuda = astra_calls.describe_projector(projector_id)
        operator = cls.__new__(cls)
        preference = Preference.from_id(projector_id, is_cuda)
        operator._bind(from_astra(proj_geom, vol_geom), preference, backend, dtype)
        return operator

    def _bind(
        self, geometry: Geometry, preference: Preference, backend: str, dtype: DTypeLike
    ) -> None:
        projector: Projector
        if plane := geometry.slice_geometry():
            projector = choose_projector(plane, preference.for_slices(), backend, dtype)
            projector = Stack(projector, geometry.dims[0])
        else:
            projector = choose_projector(geometry, preference, backend, dtype)
        self._projector = projector
        super().__init__(
            projector.forward,
            projector.back,
            projector.dims,
            projector.dimsd,
            projector.dtype,
            slices_last=plane is not None,
            name="W",
        )
