"""`WMG` in the solvers that pylops users call, on the problems that they write."""

from contextlib import suppress
from functools import partial

import numpy as np
import pylops
from pylops.optimization.basic import cgls
from pylops.optimization.leastsquares import preconditioned_inversion
from scipy.sparse.linalg import lsqr

import astra_wmg
from tests.builders import compositions, scans
from tests.builders.harness import best_times
from tests.builders.scans import error

# A solver is cut off after this many steps, and plain LSQR is timed on at most that many.
_MOST, _TIMED = 5000, 100


def _until(is_done, operator, data):
    """Return the steps of CGLS, whose iterates are LSQR's, and the last iterate."""
    count, last = 0, None

    def watch(iterate):
        nonlocal count, last
        count, last = count + 1, iterate
        if is_done(count, iterate):
            raise StopIteration

    with suppress(StopIteration):
        cgls(operator, data, np.zeros(operator.shape[1], "f4"), _MOST, tol=0, callback=watch)
    return count, last


def _minimiser(operator, data, factor):
    """CG on the normal equations would end up to 7% off, since float32 cannot hold them."""
    images = [np.zeros(operator.shape[1])]

    def has_settled(count, iterate):
        if count % 25:
            return False
        images.append(factor.matvec(iterate))
        return error(images.pop(0), images[0]) < 2e-4

    return factor.matvec(_until(has_settled, operator @ factor, data)[1])


def _race(operator, data):
    """Return the steps of LSQR without and with the factor, and the share of its time."""
    data = np.append(data, np.zeros(operator.shape[0] - data.size)).astype("f4")
    factor = pylops.aslinearoperator(astra_wmg.WMG(operator).factor)
    minimiser = _minimiser(operator, data, factor)
    plain, _ = _until(lambda _, x: error(x, minimiser) < 0.01, operator, data)
    ours, _ = _until(
        lambda _, z: error(factor.matvec(z), minimiser) < 0.01, operator @ factor, data
    )
    exactly, timed = {"atol": 0, "btol": 0, "conlim": 0}, min(plain, _TIMED)

    def preconditioned():
        factor = astra_wmg.WMG(operator).factor
        preconditioned_inversion(operator, data, factor, iter_lim=ours, **exactly)

    theirs, time = best_times(
        partial(lsqr, operator, data, iter_lim=timed, **exactly), preconditioned, repeats=2
    )
    return plain, ours, f"{time / theirs * timed / plain:.2f}"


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
