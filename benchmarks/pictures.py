"""Draw the manual's pictures of measured scans, of slabs, and of the troubles of real scans."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import astra_wmg
from tests.builders import hardening, misaligned, quality, scans, troubles, volumes, wedges
from tests.builders.harness import cgls_iterates

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def draw_beside_fbp() -> None:
    cases = {
        "tooth": (scans.tooth, np.s_[190:470, 190:470]),
        "drifting scan": (scans.drifting, np.s_[:]),
        "neutron scan": (scans.neutron, np.s_[150:450, 130:430]),
        "Helsinki disc": (scans.helsinki_full_turn, np.s_[110:390, 110:390]),
    }
    figure = Figure(figsize=(14, 11.2), layout="constrained")
    for column, (name, (load, crop)) in zip(figure.subplots(3, 4).T, cases.items(), strict=True):
        scan = load()
        images = {"FBP": astra_wmg.fbp(*scan.arguments)}
        images["WMG"] = astra_wmg.reconstruct(*scan.arguments).image
        images["WMG-MBIR"] = astra_wmg.reconstruct(*scan.arguments, penalty="huber").image
        low, high = np.percentile(images["WMG"][crop], [0.5, 99.8])
        for axes, (label, image) in zip(column, images.items(), strict=True):
            axes.imshow(image[crop], cmap="gray", vmin=low, vmax=high)
            axes.set(title=f"{name}: {label}", xticks=[], yticks=[])
    figure.savefig(IMAGES / "beside-fbp.png", dpi=90)


def draw_needle() -> None:
    scan = misaligned.needle()
    geometries = {
        "as recorded": scan.proj_geom,
        "aligned": astra_wmg.align(*scan.arguments, "views"),
    }
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    panels = figure.subplots(1, 4).reshape(2, 2)
    for pair, (label, proj_geom) in zip(panels, geometries.items(), strict=True):
        volume = astra_wmg.reconstruct(scan.sinogram, proj_geom, scan.vol_geom).image
        cuts = {"across": volume[128, 64:192, 64:192], "along": volume[74:202, 128, 64:192]}
        for axes, (name, image) in zip(pair, cuts.items(), strict=True):
            axes.imshow(image, cmap="gray", vmin=0, vmax=1500)
            axes.set(title=f"{label}: {name}", xticks=[], yticks=[])
    figure.savefig(IMAGES / "needle.png", dpi=80)


def draw_slabs() -> None:
    scan = volumes.orbit_scan("circle", (192,) * 3, 240)
    whole, cut = (
        astra_wmg.reconstruct(*scan.arguments, max_memory=budget).image[:, 96]
        for budget in (None, volumes.whole_bytes(scan) // 4)
    )
    figure = Figure(figsize=(12, 4.3), layout="constrained")
    images = {"whole": whole, "in slabs": cut, "difference, 10 times": 0.3 + 10 * (cut - whole)}
    for axes, (label, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=0.6)
        axes.set(title=label, xticks=[], yticks=[])
    figure.savefig(IMAGES / "slabs.png", dpi=80)


def draw_troubles() -> None:
    cases = {
        "Detail below the pixel size": scans.realistic("Foam", 160, 240, 0.001, averaged=False),
        "Matter outside the grid": troubles.oversized("Foam", 160, 1.5),
        "Columns off by 2%": troubles.striped(scans.realistic("Foam", 160, 160, 0.004), 0.02),
    }
    figure = Figure(figsize=(10, 10.6), layout="constrained")
    for row, (name, scan) in zip(figure.subplots(3, 3), cases.items(), strict=True):
        images = {
            "SIRT(150)": quality.sirt(scan.operator(), scan.sinogram, 150),
            "CGLS(20)": list(cgls_iterates(scan.operator(), scan.sinogram, 20))[-1],
            "WMG, no options": astra_wmg.reconstruct(*scan.arguments).image,
        }
        for axes, (label, image) in zip(row, images.items(), strict=True):
            axes.imshow(image, cmap="gray", vmin=0.2, vmax=1.8)
            axes.set(
                title=f"{label}: error {troubles.seen_error(image, scan):.3f}", xticks=[], yticks=[]
            )
        row[0].set_ylabel(name, size="large")
    figure.savefig(IMAGES / "troubles.png", dpi=80)


def draw_hardening() -> None:
    figure = Figure(figsize=(11, 7), layout="constrained")
    for row, name in zip(figure.subplots(2, 3), ("shell", "chain"), strict=True):
        scan = hardening.hardened_scan(name, "broad", "fan", 256)
        for axes, option in zip(row, (False, "auto"), strict=False):
            image = astra_wmg.reconstruct(*scan.arguments, beam_hardening=option).image
            level = np.median(image[scan.truth > scan.truth.max() / 2])
            axes.imshow(image / level, cmap="gray", vmin=-0.2, vmax=1.5)
            axes.set(title=f"beam_hardening={option!r}", xticks=[], yticks=[])
            row[2].plot(image[128] / level, label=repr(option))
        row[2].set(title="The middle row", xlabel="Column", ylabel="Value over the median")
        row[2].set_ylim(-0.6, 1.8)
        row[2].legend(loc="upper center", ncols=2)
    figure.savefig(IMAGES / "hardening.png", dpi=70)


def draw_wedge() -> None:
    scan, figure = wedges.disc(70, 256), Figure(figsize=(12, 3.4), layout="constrained")
    scan = replace(scan, sinogram=scan.sinogram / 100 - 0.06 * (scan.sinogram / 100) ** 2)
    solved = partial(astra_wmg.reconstruct, *scan.arguments, penalty="huber", min_value=0)
    images = {
        "The object": scan.truth,
        "fbp": astra_wmg.fbp(*scan.arguments),
        "min_value=0": solved(beam_hardening=False).image,
        "and both automatic options": solved(max_value="auto", beam_hardening="auto").image,
    }
    for axes, (title, image) in zip(figure.subplots(1, 4), images.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1.2 * np.quantile(image, 0.9))
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(IMAGES / "wedge.png", dpi=70)


if __name__ == "__main__":
    draw_hardening()
    draw_wedge()
    draw_troubles()
    draw_slabs()
    if not scans.data_folder():
        raise SystemExit("Set ASTRA_WMG_DATA to the folder of measured scans to draw those too.")
    draw_beside_fbp()
    draw_needle()
