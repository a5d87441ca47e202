"""Cone beams in slabs, and scans with a wide margin or a roll."""

import re
from functools import partial

import astra
import numpy as np

from astra_wmg import reconstruct
from tests.builders import phantoms, volumes
from tests.builders.harness import in_new_process, note, race
from tests.builders.scans import error, zoomed


def slabs(size=144, views=180):
    yield (
        "Scan",
        "Type",
        "Memory",
        "Slabs",
        "From the whole solve",
        "Worst slice",
        "Error ratio",
        "Time ratio",
    )
    for orbit, penalty in (
        *((each, "gradient") for each in volumes.ORBITS[:4]),
        ("circle", "huber"),
    ):
        scan = volumes.orbit_scan(orbit, (size,) * 3, views)
        run = partial(reconstruct, *scan.arguments, penalty=penalty)
        # Half of this helix's views cross any slab, so none fits a quarter.
        parts = 2 if orbit == "helix" else 4
        budget = volumes.whole_bytes(scan, penalty=penalty) // parts
        (whole, cut), times = race(run, partial(run, max_memory=budget))
        by_slice = np.linalg.norm(cut.image - whole.image, axis=(1, 2))
        worst = by_slice.max() / np.linalg.norm(whole.image, axis=(1, 2)).max()
        count = re.search(r"(\d+) slabs", note(cut, "plan"))[1]
        yield (
            orbit, "WMG" + "-MBIR" * (penalty == "huber"), f"1/{parts}", count,
            f"{error(cut.image, whole.image):.1%}", f"{worst:.1%}",
            f"{error(cut.image, scan.truth) / error(whole.image, scan.truth):.2f}",
            f"{times[1] / times[0]:.2f}",
        )  # fmt: skip


def dear_scans():
    yield "Scan", "Margin", "Time", "Over the plain scan's", "Error", "Of the minimiser"
    plain = volumes.orbit_scan("circle", (192,) * 3, 240)
    for name, easy, hard in (
        ("Cone of 192, object 1.7 times as wide", plain, volumes.truncated_cone(192, 240)),
        (
            "The same, rolled by 0.3 degrees",
            plain,
            volumes.orbit_scan("circle", (192,) * 3, 240, 0.3),
        ),
        ("Fan of 256, window zoomed 4 times", *zoomed(256, 360)),
        ("Fan of 768, window zoomed 4 times", *zoomed(768, 1000)),
    ):
        runs = (partial(reconstruct, *each.arguments) for each in (easy, hard))
        (_, ours), times = race(*runs, repeats=2)
        given = {"regularization": ours.regularization, "margin": ours.margin, "rings": ours.rings}
        exact = reconstruct(*hard.arguments, tolerance=0.009, **given)
        errors = (f"{error(each.image, hard.truth):.3f}" for each in (ours, exact))
        yield name, ours.margin, f"{times[1]:.2f} s", f"{times[1] / times[0]:.2f}", *errors


def on_disk(size=512, views=360):
    yield "Volume", "Views", "Plan", "Pairs", "Time", "Peak memory", "Error of the middle cut"
    out = in_new_process(f"""
        import tempfile, time, h5py, astra_wmg
        from benchmarks import slabs
        from tests.builders import scans
        astra_wmg.reconstruct(*scans.cone_scan(64, 90).arguments, 1)
        with tempfile.TemporaryFile() as scratch, h5py.File(scratch, "w") as file:
            geometries, truth = slabs.write_scan(file, {size}, {views})
            volume = file.create_dataset("x", ({size},) * 3, "f4")
            started = time.perf_counter()
            result = astra_wmg.reconstruct(file["data"], *geometries, out=volume, max_memory=2e9)
            out.update(time=time.perf_counter() - started, pairs=result.projections / 2)
            out.update(plan=slabs.note(result, "plan"))
            out.update(error=scans.error(volume[:, {size} // 2], truth))
    """)
    yield (
        f"{size} x {size} x {size}", views, re.search(r"\d+ slabs .*? slices", out["plan"])[0],
        f"{out['pairs']:g}", f"{out['time']:.0f} s", f"{out['memory']:.2f} GB",
        f"{out['error']:.3f}",
    )  # fmt: skip


def write_scan(file, size, views):
    """Write a noisy cone scan view by view. Return its geometries and a true vertical cut."""
    angles, rng = np.arange(views) * 2 * np.pi / views, np.random.default_rng(0)
    data = file.create_dataset("data", (size, views, size), "f4")

    def circle(angles):
        return astra.create_proj_geom("cone", 1.5, 1.5, size, size, angles, 3 * size, 1.5 * size)

    sigma = 0.01 * phantoms.cone_integrals(phantoms.head(), size / 2, circle(angles[::45])).max()
    for first in range(0, views, 20):
        clean = phantoms.cone_integrals(
            phantoms.head(), size / 2, circle(angles[first : first + 20])
        )
        data[:, first : first + 20] = clean + sigma * rng.standard_normal(clean.shape, "f4")
    axis = (np.arange(size) + 0.5) * 2 / size - 1
    points = np.stack(np.broadcast_arrays(axis[:, None], axis[size // 2], axis), axis=-1)
    truth = sum(e[0] * (np.square((points - e[4:]) / e[1:4]).sum(-1) < 1) for e in phantoms.head())
    return (circle(angles), astra.create_vol_geom(size, size, size)), truth
