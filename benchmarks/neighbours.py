"""DataFit in PyProximal, and WMG on pylops' compositions."""

import runpy
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest import mock

import astra
import numpy as np
import pylops
from scipy.sparse.linalg import cg

import astra_wmg
from astra_wmg.operators import data_fit
from tests.builders import scans
from tests.builders.harness import best_times, opaque, pairs_of
from tests.builders.scans import error


def proximal_map():
    yield (
        "Scan",
        "Pairs to within 1%",
        "Pairs until it stops",
        "Distance then",
    )
    for name, scan in (
        ("256, 256 views", scans.realistic("Foam", 256, 256)),
        ("512, 512 views", scans.realistic("Shepp-Logan", 512, 512)),
        ("256, fan", scans.realistic("Photograph", 256, 360, kind="fan")),
        ("256, 44 views", scans.realistic("Foam", 256, 44)),
        ("256, 120-degree wedge", scans.realistic("Foam", 256, 170, kind="wedge")),
        ("Cone of 64", scans.cone_scan(64, 90)),
    ):
        W, zero = scan.operator(), np.zeros(scan.truth.size, "f4")
        pixel = np.zeros(W.dims, "f4")
        pixel[tuple(size // 2 for size in W.dims)] = 1
        diagonal, rows = np.square(W @ pixel).sum(), []
        for share in (10, 1, 0.3, 0.1):
            tau = 1 / (share * diagonal)
            given = {"penalty": "identity", "regularization": 1 / tau, "tolerance": 2e-4}
            exact = astra_wmg.reconstruct(*scan.arguments, 500, nested=False, **given).image.ravel()
            astra_wmg.clear_cache()
            fit, step, reached = astra_wmg.DataFit(W, scan.sinogram), data_fit.CG.step, []

            def watched(solver, step=step, exact=exact, reached=reached):
                step(solver)
                if error(solver.image.ravel(), exact) < 0.01:
                    reached.append(solver.system.tally._total[0] / 2)

            with mock.patch.object(data_fit.CG, "step", watched):
                distance = error(fit.prox(zero, tau), exact)
            rows.append(
                (
                    f"{reached[0]:g}" if reached else "-",
                    f"{pairs_of(fit):g}",
                    f"{distance:.1%}",
                )
            )
        yield name, *("; ".join(column) for column in zip(*rows, strict=True))


def plug_and_play(size=256):
    import pyproximal

    yield "Data term", "Outer iterations", "Pairs", "Time in the data term"
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/plug_and_play.py"))
    W, data, _ = example["simulate"](size)
    # Products within a composition reach W's own counters only this way.
    counted = pylops.FunctionOperator(W.matvec, W.rmatvec, *W.shape, dtype="f4")
    run, iterates = partial(example["plug_and_play"], dims=W.dims), []
    exact = pyproximal.L2(Op=W, b=data.ravel(), niter=40, solver="cg")
    run(exact, iterations=30, callback=iterates.append)

    def race(make):
        """Return the iterations, pairs and seconds until within 1% of the limit."""
        astra_wmg.clear_cache()
        W.reset_count()
        started, steps = time.perf_counter(), []
        term = make()
        spent, prox = [time.perf_counter() - started], term.prox

        def timed(x, tau):
            started = time.perf_counter()
            steps.append(prox(x, tau))
            spent.append(time.perf_counter() - started)
            if error(steps[-1], iterates[-1]) < 0.01:
                raise StopIteration
            return steps[-1]

        term.prox = timed
        with suppress(StopIteration):
            run(term, iterations=200)
        ours = isinstance(term, astra_wmg.DataFit)
        return (
            len(steps),
            pairs_of(term) if ours else (W.matvec_count + W.rmatvec_count) / 2,
            sum(spent),
        )

    theirs = partial(pyproximal.L2, Op=counted, b=data.ravel())
    tuned = {niter: race(partial(theirs, niter=niter, solver="cg")) for niter in (3, 5, 10, 20)}
    best = min(tuned, key=lambda niter: tuned[niter][1])
    for name, (steps, pairs, seconds) in (
        ("`DataFit`", race(partial(astra_wmg.DataFit, W, data))),
        ("`L2`", race(theirs)),
        (f"`L2` at its best: `solver='cg', niter={best}`", tuned[best]),
    ):
        yield name, steps, f"{pairs:g}", f"{seconds:.2f} s"


def compositions(size=256):
    yield "Operator", "CG's iterations", "With the filter alone", "With `WMG`", "Quicker than CG by"
    angles = np.linspace(0, np.pi, 3 * size, endpoint=False)
    grid = astra.create_vol_geom(size, size)
    A, B, C = (
        astra_wmg.Projection(astra.create_proj_geom("parallel", 1, size, angles[k::3]), grid)
        for k in range(3)
    )
    fan = astra.create_proj_geom("fanflat", 2, 150, 2 * angles[::4], 2 * size, 2 * size)
    mixing = pylops.MatrixMult(np.array([[1, 0.5], [0.7, 0.9], [0.3, 1]], "f4"), dtype="f4")
    for name, operator, frames in (
        ("One `Projection`", A, 1),
        ("`VStack` of three sets of views", pylops.VStack([A, B, C]), 1),
        (
            "`VStack` of a parallel and a fan beam",
            pylops.VStack([A, astra_wmg.Projection(fan, grid)]),
            1,
        ),
        ("`BlockDiag` of three equal scans", pylops.BlockDiag([A, A, A]), 3),
        ("`BlockDiag` of three sets of views", pylops.BlockDiag([A, B, C]), 3),
        (
            "`Kronecker` with the identity",
            pylops.Kronecker(pylops.Identity(3, dtype="f4"), A, dtype="f4"),
            3,
        ),
        ("`Kronecker` with a 3 x 2 matrix", pylops.Kronecker(mixing, A, dtype="f4"), 2),
    ):
        truth = np.ravel([np.rot90(scans.shepp_logan(size), k) for k in range(frames)])
        dims = (frames, size, size)[frames == 1 :]
        normal, counts = operator.H @ operator + 20 * pylops.Identity(truth.size, dtype="f4"), {}

        def run(seen, normal=normal, truth=truth, counts=counts, dims=dims):
            steps, M = [], None if seen is None else astra_wmg.WMG(seen, 20, dims=dims)
            cg(normal, normal @ truth, M=M, rtol=1e-5, callback=steps.append)
            counts[id(seen)] = len(steps)

        times = best_times(
            *(partial(run, each) for each in (None, opaque(operator, dims), operator)), repeats=1
        )
        yield name, *counts.values(), f"{times[0] / times[2]:.1f}x"
