"""Reconstruct a noisy phantom with ASTRA's SIRT and CGLS and with both of our types."""

import argparse
import time

import astra
import numpy as np
from matplotlib.figure import Figure

import astra_wmg  # Registers the types 'WMG' and 'WMG-MBIR'.

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=256)
parser.add_argument("--output", default="quickstart.png")
arguments = parser.parse_args()


def simulate(size):
    vol_geom = astra.create_vol_geom(size, size)
    angles = np.linspace(0, np.pi, size, endpoint=False)
    proj_geom = astra.create_proj_geom("parallel", 1.0, size, angles)
    projector_id = astra.create_projector("linear", proj_geom, vol_geom)
    # No real object is made of our pixels, so the data come from a grid three times as fine.
    fine_grid = astra.create_vol_geom(3 * size, 3 * size, *[-size / 2, size / 2] * 2)
    _, fine = astra.data2d.shepp_logan(fine_grid)
    _, sinogram = astra.create_sino(fine, astra.create_projector("linear", proj_geom, fine_grid))
    sinogram += 0.01 * sinogram.max() * np.random.default_rng(0).standard_normal(sinogram.shape)
    sinogram_id = astra.data2d.create("-sino", proj_geom, sinogram)
    return fine.reshape(size, 3, size, 3).mean(axis=(1, 3)), (projector_id, sinogram_id, vol_geom)


def reconstruct(kind, iterations, projector_id, sinogram_id, vol_geom):
    """An ordinary ASTRA script. Only `kind` and `iterations` differ between the methods."""
    config = astra.astra_dict(kind)
    config["ProjectorId"] = projector_id
    config["ProjectionDataId"] = sinogram_id
    config["ReconstructionDataId"] = astra.data2d.create("-vol", vol_geom)
    algorithm_id = astra.algorithm.create(config)
    astra.algorithm.run(algorithm_id, iterations)
    astra.algorithm.delete(algorithm_id)
    return astra.data2d.get(config["ReconstructionDataId"])


print("Loading the kernels; the first run ever compiles them.", flush=True)
phantom, scan = simulate(arguments.size)
reconstruct("WMG", 1, *scan)
reconstruct("WMG-MBIR", 1, *scan)
astra_wmg.clear_cache()

figure = Figure(figsize=(14, 4.2), layout="constrained")
methods = (
    ("SIRT", 150, "150 iterations"),
    ("CGLS", 20, "20 iterations"),
    ("WMG", 150, "no options"),
    ("WMG-MBIR", 150, "no options"),
)
for axes, (kind, iterations, note) in zip(figure.subplots(1, 4), methods, strict=True):
    started = time.perf_counter()
    image = reconstruct(kind, iterations, *scan)
    seconds = time.perf_counter() - started
    error = np.linalg.norm(image - phantom) / np.linalg.norm(phantom)
    print(f"{kind:8} error {error:.3f} in {seconds:.2f} s ({note})", flush=True)
    axes.imshow(image, cmap="gray", vmin=0, vmax=0.6)
    axes.set(title=f"{kind}, {note}\nerror {error:.3f}, {seconds:.2f} s", xticks=[], yticks=[])
figure.savefig(arguments.output, dpi=80)
print(f"Wrote {arguments.output}")
