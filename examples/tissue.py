"""Draw the penalties 'huber' and 'patches' side by side, on a head and on flat discs."""

import argparse

import astra
import numpy as np
import scipy.ndimage
from matplotlib.cbook import get_sample_data
from matplotlib.figure import Figure

import astra_wmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="tissue.png")
arguments = parser.parse_args()

SIZE, VIEWS, PHOTONS = 256, 64, 1e5
rng, angles = np.random.default_rng(0), np.linspace(0, np.pi, VIEWS, endpoint=False)
with get_sample_data("s1045.ima.gz") as file:  # A slice of a head, which comes with Matplotlib.
    head = np.frombuffer(file.read(), ">u2").reshape(SIZE, SIZE).astype(float)
y, x = np.ogrid[-1 : 1 : 2j * SIZE, -1 : 1 : 2j * SIZE]
discs = 0.5 * (np.hypot(x, y) < 0.8)
for k in range(30):
    place = 0.12 * np.sqrt(k + 0.5) * np.exp(2.4j * k)
    discs += (-1) ** k * 0.4 * (np.hypot(x - place.real, y - place.imag) < 0.04 + 0.015 * (k % 4))
objects = {"Tissue": scipy.ndimage.zoom(head / head.max(), 2), "Flat discs": discs}

# The data come from a grid and a detector that are twice as fine.
proj_geom, rays = (astra.create_proj_geom("parallel", 1 / f, f * SIZE, angles) for f in (1, 2))
fine_grid = astra.create_vol_geom(2 * SIZE, 2 * SIZE, *[-SIZE / 2, SIZE / 2] * 2)
figure = Figure(figsize=(12, 8.6), layout="constrained")
for row, (name, fine) in zip(figure.subplots(2, 3), objects.items(), strict=True):
    truth = fine.reshape(SIZE, 2, SIZE, 2).mean(axis=(1, 3))
    clean = (astra_wmg.Projection(rays, fine_grid) @ fine).reshape(VIEWS, SIZE, 2).mean(axis=2)
    unit = clean.max() / 2
    sinogram = -unit * np.log(rng.poisson(PHOTONS * np.exp(-clean / unit)) / PHOTONS)
    panels = {name: truth}
    for penalty in ("huber", "patches"):
        scan = sinogram, proj_geom, astra.create_vol_geom(SIZE)
        image = astra_wmg.reconstruct(*scan, penalty=penalty).image
        error = np.linalg.norm(image - truth) / np.linalg.norm(truth)
        print(f"{name}, {penalty}: error {error:.3f}")
        panels[f"{penalty}: error {error:.3f}"] = image
    for axes, (title, image) in zip(row, panels.items(), strict=True):
        axes.imshow(image[20:-60, 40:-40], cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
figure.savefig(arguments.output, dpi=75)
