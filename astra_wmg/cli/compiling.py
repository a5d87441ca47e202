"""`astra-wmg compile`, which compiles every kernel by running a tiny scan of each kind."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import astra
import numpy as np

from ..geometry import Geometry, from_astra
from ..inputs.arrays import Arrays
from ..inputs.checking import make_problem
from ..inputs.settings import make_settings
from ..objective.penalties import PENALTIES
from ..projectors.base import Projector
from ..projectors.choice import Preference
from ..projectors.native.choice import joseph
from ..projectors.native.footprints import FOOTPRINTS
from ..projectors.native.planar import Planar
from ..projectors.native.sheared import Sheared
from ..projectors.native.voxel_driven import VoxelDriven
from ..projectors.rebinned import fourier_form
from ..reconstruction.fbp import fbp
from ..reconstruction.run import Reconstruction
from ..runtime import status
from ..runtime.kernel_folder import kernel_folder
from ..runtime.notes import quietly, say
from ..runtime.vectors import Array

# A scan of this size is large enough to be binned and searched for faults.
_SIZE = 32
_ANGLES = np.linspace(0, 2 * np.pi, 48, endpoint=False)
_FLOAT = np.dtype(np.float32)
# A detector that is rolled by this many degrees takes the kernels for nearly upright ones.
_SLIGHT_ROLL = 0.3
# One that is rolled by this many takes those for any orbit.
_STEEP_ROLL = 30


def _slice(fan: bool = False) -> Geometry:
    kind, distances = ("fanflat", (4 * _SIZE, 0)) if fan else ("parallel", ())
    beam = astra.create_proj_geom(kind, 1.0, _SIZE, _ANGLES, *distances)
    return from_astra(beam, astra.create_vol_geom(_SIZE))


def _cone(roll_degrees: float, pitch: float = 1.0) -> Geometry:
    upright = astra.create_proj_geom("cone", pitch, pitch, _SIZE, _SIZE, _ANGLES, 4 * _SIZE, 0)
    beam = astra.geom_2vec(upright)
    steps = beam["Vectors"].reshape(len(_ANGLES), 4, 3)[:, 2:]  # Along a row and along a column.
    cosine, sine = np.cos(np.radians(roll_degrees)), np.sin(np.radians(roll_degrees))
    steps[:] = np.array([[cosine, sine], [-sine, cosine]]) @ steps
    return from_astra(beam, astra.create_vol_geom(_SIZE, _SIZE, _SIZE))


def _data(geometry: Geometry) -> Array:
    """Return noisy line integrals through a ball that lies off the axis."""
    ball = np.square(np.indices(geometry.dims) - 0.45 * _SIZE).sum(axis=0) < (_SIZE / 3) ** 2
    clean = joseph(geometry, _FLOAT).forward(ball[..., None].astype(_FLOAT))[..., 0]
    return clean + 0.2 * np.random.default_rng(0).standard_normal(clean.shape, _FLOAT)


def _solve(
    geometry: Geometry,
    kernel: str | None = None,
    slices: int = 0,
    masked: bool = False,
    started: bool = False,
    **options: Any,
) -> None:
    data = _data(geometry)
    mask = np.indices(geometry.dims).sum(axis=0) > _SIZE / 3 if masked else None
    start = np.ones(geometry.dims, _FLOAT) if started else None  # It is judged by its penalty.
    data = np.stack([data] * slices) if slices else data
    problem = make_problem(geometry, Arrays(data, volume_mask=mask, x0=start))
    image = np.empty((slices, *geometry.dims) if slices else geometry.dims, _FLOAT)
    Reconstruction(problem, make_settings(options), Preference(kernel)).run(2, image)


def _project(projector: Projector, count: int = _SIZE) -> None:
    """Project some images. By default they are enough for the kernels that take them in groups."""
    projector.back(projector.forward(np.ones((*projector.dims, count), _FLOAT)))


def _named_kernel(kernel: str) -> None:
    geometry = _slice(fan=kernel.endswith("fanflat"))
    _solve(geometry, kernel)
    # Rays that are finer than the pixels, or diverge, are back-projected by other loops.
    fine = Planar(geometry.on_grid((_SIZE // 4,) * 2, np.zeros(2), np.full(2, 4)), _FLOAT, kernel)
    fine.back(np.ones((*fine.dimsd, 1), _FLOAT))
    _project(Planar(geometry, _FLOAT, kernel))


def _filter_back(geometry: Geometry) -> None:
    fbp(_data(geometry), geometry.proj_geom, geometry.vol_geom)


def _by_voxels(geometry: Geometry) -> None:
    VoxelDriven(geometry, 2).back(_data(geometry), np.ones(len(_ANGLES)))


def _trial_runs() -> Iterator[tuple[str, Callable[[], None]]]:
    """Yield runs that between them call every kernel in float32, each with what it stands for."""
    for kernel in FOOTPRINTS:
        yield f"the projector {kernel}", partial(_named_kernel, kernel)
    yield "the Fourier projector", partial(_project, fourier_form(_slice(True), _FLOAT))
    yield "stacks", partial(_solve, _slice(), slices=_SIZE)
    for penalty in PENALTIES:
        run = partial(_solve, started=True, penalty=penalty, prior="none")
        yield f"the penalty {penalty}", partial(run, _slice(), slices=4)
        yield f"the penalty {penalty} in 3D", partial(run, _cone(0))
    yield "masks", partial(_solve, _slice(), masked=True)
    yield "the other cycles", partial(_solve, _slice(), cycle="hybrid", levels=3)
    yield "cone beams", partial(_solve, _cone(0))
    yield "slightly rolled detectors", partial(_solve, _cone(_SLIGHT_ROLL))
    for roll in (0, _SLIGHT_ROLL):
        yield "finer detectors", partial(_solve, _cone(roll, 0.5))
    yield "sheared columns", partial(_project, Sheared(_cone(_SLIGHT_ROLL, 0.75), _FLOAT), 1)
    yield "any other orbit", partial(_solve, _cone(_STEEP_ROLL), cycle="classical")
    yield "filtered back projection", partial(_filter_back, _slice(fan=True))
    for roll in (0, _SLIGHT_ROLL):
        yield "FDK", partial(_filter_back, _cone(roll))
    yield "ASTRA's CUDA calls", partial(_by_voxels, _cone(_STEEP_ROLL))


def compile_kernels() -> None:
    """Compile all that a reconstruction can call, and keep it for later processes."""
    started = time.perf_counter()
    if not (folder := kernel_folder()):
        raise OSError(
            "There is no writable place to keep compiled kernels. Set NUMBA_CACHE_DIR to a folder "
            "that you can write to."
        )
    runs = list(_trial_runs())
    for index, (name, run) in enumerate(runs):
        say("compile", f"Compiling the kernels for {name}.")
        share = status.part(name, index / len(runs), (index + 1) / len(runs))
        with share, quietly(), warnings.catch_warnings(action="ignore"):
            run()
    say("wrote", f"{folder} holds the kernels, after {time.perf_counter() - started:.0f} s.")
