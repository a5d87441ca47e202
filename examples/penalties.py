"""Draw what each penalty does, with automatic lambda, to a piecewise and a textured image."""

import argparse

import astra
import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure

import astra_wmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=256)
parser.add_argument("--output", default="penalties.png")
arguments = parser.parse_args()

size, rng = arguments.size, np.random.default_rng(0)
vol_geom = astra.create_vol_geom(size, size)
proj_geom = astra.create_proj_geom(
    "parallel", 1.0, size, np.linspace(0, np.pi, size, endpoint=False)
)
radius = np.hypot(*np.meshgrid(*[np.linspace(-1, 1, size)] * 2))
texture = sum(
    s * scipy.ndimage.gaussian_filter(rng.standard_normal((size, size)), s) for s in (2, 4, 8)
)
objects = {
    "Piecewise constant": astra.data2d.shepp_logan(vol_geom)[1],
    "Textured": (0.3 + 0.1 * texture / texture.std()) * np.clip(8 * (0.95 - radius), 0, 1),
}
choices = {
    "identity": {"penalty": "identity"},
    "gradient (default)": {},
    "huber (WMG-MBIR)": {"penalty": "huber"},
    "tv, x >= 0": {"penalty": "tv", "min_value": 0},
}

figure = Figure(figsize=(15, 6.6), layout="constrained")
for row, (name, truth) in zip(figure.subplots(2, 5), objects.items(), strict=True):
    sinogram = astra_wmg.Projection(proj_geom, vol_geom) @ truth
    sinogram += 0.01 * sinogram.max() * rng.standard_normal(sinogram.shape)
    panels = {name: truth}
    for label, keywords in choices.items():
        image = astra_wmg.reconstruct(sinogram, proj_geom, vol_geom, **keywords).image
        error = np.linalg.norm(image - truth) / np.linalg.norm(truth)
        print(f"{name}, {label}: error {error:.3f}")
        panels[f"{label}: error {error:.3f}"] = image
    for axes, (title, image) in zip(row, panels.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=0.6)
        axes.set(title=title, xticks=[], yticks=[])
figure.savefig(arguments.output, dpi=80)
