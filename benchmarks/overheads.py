"""What surrounds the projections: on small scans, on cone beams, and in a dry run."""

import io
import tempfile
import warnings
from contextlib import redirect_stdout
from functools import partial
from itertools import product
from pathlib import Path

import imagecodecs

from astra_wmg import cli, reconstruct
from benchmarks.speed import astra_time, at_both_widths, pair
from tests.builders import camera, scans, volumes
from tests.builders.harness import best_times, solve

_PLAIN = {"Regularization": 0, "Penalty": "identity", "Margin": 0, "Rings": False}


def _pair_time(scan):
    return best_times(partial(pair, scan.operator(), scan.truth.astype("f4")), cold=False)[0]


def _run_times(*runs, repeats=3):
    """The runs take turns, so the best time of each is without compiling."""
    with warnings.catch_warnings(action="ignore"):
        return best_times(*runs, repeats=repeats)


def _small_scans():
    for size, kernel in product((120, 240), ("linear", "line", "strip")):
        scan = scans.realistic("Shepp-Logan", size, size, kernel=kernel)
        (ours,) = _run_times(partial(solve, scan), repeats=9)
        name = f"Times as quick as CGLS(20), {size} pixels, `{kernel}`"
        yield name, astra_time(scan, "CGLS", 20) / ours
    if scans.data_folder():
        scan = scans.tooth()
        cgls = partial(solve, scan, 20, Cycle="none", Nested=False, Tolerance=0, **_PLAIN)
        ours, theirs = _run_times(partial(solve, scan), cgls)
        yield "Times as quick as CGLS(20) on our kernels, the tooth", theirs / ours
    scan = scans.cone_scan(44, 66)
    (ours,) = _run_times(partial(solve, scan), repeats=9)
    yield "Time in pairs, a cone of 44 voxels", ours / _pair_time(scan)


def _cones(size=144, views=180):
    upright, rolled = (volumes.orbit_scan("circle", (size,) * 3, views, each) for each in (0, 1))
    others = rolled, volumes.truncated_cone(size, views)
    runs = (partial(reconstruct, *each.arguments) for each in (upright, *others))
    edges = partial(reconstruct, *upright.arguments, penalty="huber")
    plain, leaning, wide, mbir = _run_times(*runs, edges)
    one = _pair_time(upright)
    yield f"Time in pairs, a cone of {size} voxels", plain / one
    yield "The same with `WMG-MBIR`", mbir / one
    yield "Time over that cone's, with a roll of 1 degree", leaning / plain
    yield "Time over that cone's, with an object 1.7 times as wide", wide / plain


def ratios():
    return [*_small_scans(), *_cones()]


def overheads():
    yield "", "This CPU", "AVX2 forced"
    for (name, own), (_, narrow) in zip(*at_both_widths("overheads.ratios()"), strict=True):
        yield name, f"{own:.3g}", f"{narrow:.3g}"


def dry_run():
    yield "Files", "Decoding them on one core", "Dry run with a preview", "Ratio"
    with tempfile.TemporaryDirectory() as scratch:
        folder = camera.write_pictures(Path(scratch, "scan"), 2048, 226)
        flags = "--angle-range", "0", "360", "--dry-run", "--force", "--preview", f"{scratch}/a.png"

        def decode():
            for file in folder.iterdir():
                imagecodecs.imread(file)

        with redirect_stdout(io.StringIO()):
            once, ours = _run_times(decode, partial(cli.main, [str(folder), *flags]), repeats=2)
    yield "226 JPEG files of 2048 x 2048", f"{once:.1f} s", f"{ours:.1f} s", f"{ours / once:.1f}"
