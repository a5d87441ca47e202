"""Draw the measured scans with the default penalty and with TV, for docs/penalties.md."""

from pathlib import Path

import numpy as np
import scans
from matplotlib.figure import Figure

import astra_wmg

if not scans.data_folder():
    raise SystemExit("Set ASTRA_WMG_DATA to the folder of measured scans.")
figure = Figure(figsize=(12, 6.5), layout="constrained")
choices = {"default": {}, "tv, x >= 0": {"penalty": "tv", "min_value": 0}}
for column, (name, load) in zip(figure.subplots(2, 4).T, scans.MEASURED.items(), strict=True):
    scan = load()
    images = [astra_wmg.reconstruct(*scan.arguments, **each).image for each in choices.values()]
    crop = slice(170, 490) if name == "tooth" else slice(None)
    for axes, label, image in zip(column, choices, images, strict=True):
        axes.imshow(image[crop, crop], cmap="gray", vmin=0, vmax=np.percentile(images[1], 99.9))
        axes.set(title=f"{name}: {label}", xticks=[], yticks=[])
figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "measured.png", dpi=80)
