"""`WMG` in the solvers that pylops users call, on the problems that they write."""

from contextlib import suppress
from functools import partial

import numpy as np
import pylops
from pylops.optimization.basic import cgls
from pylops.optimization.leastsquares import preconditioned_inversion
from scipy.sparse.linalg import cg, lsqr

import astra_wmg
from tests.builders import compositions, scans
from tests.builders.harness import best_times
from tests.builders.scans import error


def _steps(operator, data, minimiser, image=np.ravel):
    """Return the steps of CGLS, whose iterates are LSQR's, that come within 1% of the minimiser."""
    steps = []

    def watch(iterate):
        steps.append(1)
        if error(image(iterate), minimiser) < 0.01:
            raise StopIteration

    with suppress(StopIteration):
        cgls(operator, data, np.zeros(operator.shape[1], "f4"), 1000, tol=0, callback=watch)
    return len(steps)


def _race(operator, data):
    """Return the steps of LSQR without and with the factor, and the share of its time."""
    data = np.append(data, np.zeros(operator.shape[0] - data.size)).astype("f4")
    M = astra_wmg.WMG(operator)
    minimiser = cg(operator.H @ operator, operator.rmatvec(data), M=M, rtol=1e-8, maxiter=1000)[0]
    plain = _steps(operator, data, minimiser)
    factor = pylops.aslinearoperator(M.factor)
    ours = _steps(operator @ factor, data, minimiser, factor.matvec)
    exactly = {"atol": 0, "btol": 0}

    def preconditioned():
        factor = astra_wmg.WMG(operator).factor
        preconditioned_inversion(operator, data, factor, iter_lim=ours, **exactly)

    theirs, time = best_times(
        partial(lsqr, operator, data, iter_lim=plain, **exactly), preconditioned, repeats=2
    )
    return plain, ours, f"{time / theirs:.2f}"


def _scans():
    for size in (64, 128, 320):
        yield f"Dense, {size} pixels", scans.realistic("Foam", size, size)
        yield f"Wedge, {size} pixels", scans.realistic("Foam", size, 2 * size // 3, kind="wedge")
    cone = scans.cone_scan(96, 120)
    yield "Cone, 96 voxels", cone
    yield "Cone over 120 degrees, 96 voxels", cone.views(np.arange(40))


def lsqr_gains():
    yield "Scan", "Problem", "LSQR's steps", "With the factor", "Share of LSQR's time"
    for name, scan in _scans():
        kinds = compositions.KINDS if "320" in name else ("gradient",)
        for kind in kinds:
            operator = compositions.problem(kind, scan.operator())
            yield name, kind.capitalize(), *_race(operator, scan.sinogram.ravel())
    for frames, size, views in ((16, 96, 12), (16, 192, 24), (8, 192, 100)):
        name = f"{frames} frames of {views} views, {size} pixels"
        yield name, "Space and time", *_race(*compositions.time_series(frames, size, views))
