"""The swap in scripts that do more than the plainest: each against what the script ran before."""

import itertools
import warnings
from dataclasses import replace
from functools import partial

import numpy as np

import astra_wmg
from tests.builders import harness, orbits, scans, scripts
from tests.builders.scans import Scan, error


def _against_bounded_sirt(scan):
    """Return the error over that of SIRT(300), the pairs, and the time over that of SIRT(100)."""
    runs = (partial(harness.solve, scan, 100, k, MinConstraint=0) for k in ("WMG", "SIRT-TIKHONOV"))
    with warnings.catch_warnings(action="ignore"):
        (ours, _), (time, theirs) = harness.race(*runs, repeats=3)
    share = np.nan
    if scan.truth is not None:
        sirt = scripts.run(scan, "SIRT-TIKHONOV", 300, MinConstraint=0)
        share = error(ours.image, scan.truth) / error(sirt, scan.truth)
    return share, ours.projections / 2, time / theirs


def _median_and_worst(values, digits=2):
    return (
        ""
        if np.isnan(values).all()
        else f"{np.median(values):.{digits}f}; {max(values):.{digits}f}"
    )


def lower_bound():
    yield "Scan", "Error over SIRT(300)", "Pairs", "Time over SIRT(100)"
    groups = {
        f"{views}, {size} pixels": [
            scripts.scan_of(name, size, views, noise, seed=7)
            for name, noise in itertools.product(scripts.OBJECTS, (0.002, 0.02))
        ]
        for size, views in itertools.product((256, 512), ("10 views", "30 views", "tilt series"))
    }
    groups["dual axis, 48 voxels"] = [
        orbits.scan_of("dual axis", 48, noise=noise, seed=7) for noise in (0.002, 0.01, 0.03)
    ]
    if folder := scans.data_folder():
        read = astra_wmg.read(folder / "needle_haadf" / "HAADF.mrc")
        rows = np.nan_to_num(read.sinogram)
        groups["measured needle, slices"] = [
            Scan(rows[k], read.proj_geom, read.vol_geom) for k in range(40, 200, 32)
        ]
        groups["measured needle, a stack of 32"] = [
            _in_3d(Scan(rows[96:128], read.proj_geom, read.vol_geom))
        ]
    for name, group in groups.items():
        shares, pairs, times = np.transpose([_against_bounded_sirt(each) for each in group])
        cells = _median_and_worst(shares), _median_and_worst(pairs, 0), _median_and_worst(times)
        yield name.capitalize(), *cells


def _in_3d(scan):
    """Return a stack with a 3D geometry, which is how the plugin takes one."""
    vectors, (slices, _, columns) = scan.proj_geom["Vectors"].reshape(-1, 3, 2), scan.sinogram.shape
    frames = np.zeros((len(vectors), 4, 3))
    frames[:, :3, :2], frames[:, 3, 2] = vectors, np.linalg.norm(vectors[0, 2])
    proj_geom = {"type": "parallel3d_vec", "Vectors": frames.reshape(-1, 12)}
    proj_geom |= {"DetectorRowCount": slices, "DetectorColCount": columns}
    half = slices * frames[0, 3, 2] / 2
    window = scan.vol_geom["option"] | {"WindowMinZ": -half, "WindowMaxZ": half}
    vol_geom = scan.vol_geom | {"GridSliceCount": slices, "option": window}
    return Scan(scan.sinogram, proj_geom, vol_geom)


def starts():
    views = ("10 views", "30 views", "tilt series", "180 views")
    yield "Start", *(each.capitalize() for each in views)
    for start in scripts.STARTS:
        cells = []
        for each in views:
            shares = []
            for noise in (0.003, 0.03):
                scan, image = scripts.with_start(start, 224, each, noise, seed=7)
                runs = ("WMG", image), ("SIRT-TIKHONOV", image), ("WMG", 0)
                ours, *others = (error(scripts.run(scan, k, 100, x), scan.truth) for k, x in runs)
                shares.append(ours / np.array(others))
            cells.append("; ".join(f"{share:.2f}" for share in np.max(shares, axis=0)))
        yield start[0].upper() + start[1:], *cells


def loops():
    yield "Loop", "Error with `WMG`", "With SIRT", "Times as soon"
    for name, (loop, views) in scripts.LOOPS.items():
        scan = scripts.two_phases(256, views, 0.01, seed=7)
        loop(scan, "WMG")  # It may compile.
        images, (ours, theirs) = harness.race(*(partial(loop, scan, k) for k in ("WMG", "SIRT")))
        yield name, *(f"{error(each, scan.truth):.3f}" for each in images), f"{theirs / ours:.1f}"


def other_orbits():
    yield "Scan", "`WMG` over CGLS", "Pairs", "`WMG-MBIR` over `WMG`", "Pairs"
    for orbit, wide in itertools.product(orbits.ORBITS, (False, True)):
        found = []
        for seed, noise in enumerate((0.003, 0.01, 0.01, 0.03, 0.08), 100):
            scan = orbits.scan_of(orbit, 64, wide, noise, seed)
            with warnings.catch_warnings(action="ignore"):
                runs = [
                    astra_wmg.reconstruct(*scan.arguments, penalty=p) for p in ("auto", "huber")
                ]
            linear, edges = (error(each.image, scan.truth) for each in runs)
            pairs = [each.projections / 2 for each in runs]
            found.append([linear / orbits.best_cgls(scan)[0], pairs[0], edges / linear, pairs[1]])
        cells = map(_median_and_worst, np.transpose(found), (2, 0, 2, 0))
        yield f"{orbit.capitalize()}, {'wide' if wide else 'small'}", *cells


def energy_bins():
    photons, depths = (3e2, 3e3, 3e4, 1e5, 1e4, 2e2), (3, 2, 1.2, 0.6, 0.4, 0.2)
    stack = scripts.energy_bins(192, photons, depths, seed=7)
    yield "Photons", *(f"{each:,.0f}" for each in photons)
    slices = zip(stack.sinogram, stack.truth, strict=True)
    best = [orbits.best_cgls(replace(stack, sinogram=b, truth=x))[0] for b, x in slices]
    yield "CGLS at its best", *(f"{each:.3f}" for each in best)
    for kind, penalty in (("WMG", "auto"), ("WMG-MBIR", "huber")):
        images = astra_wmg.reconstruct(*stack.arguments, penalty=penalty).image
        yield (
            f"`{kind}`",
            *(f"{error(*pair):.3f}" for pair in zip(images, stack.truth, strict=True)),
        )
