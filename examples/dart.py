"""DART: reconstruct an object of one material from ten views. Only the type's name changes."""

import time

import astra
import numpy as np
from scipy import ndimage

import astra_wmg  # noqa: F401

size, rng = 128, np.random.default_rng(0)
vol_geom = astra.create_vol_geom(size, size)
proj_geom = astra.create_proj_geom("parallel", 1, size, np.arange(10) * np.pi / 10)
projector = astra.create_projector("linear", proj_geom, vol_geom)
project = astra.OpTomo(projector).FP

within = np.hypot(*np.indices((size, size)) - size / 2) < 0.45 * size
truth = (ndimage.gaussian_filter(rng.standard_normal((size, size)), 6) > 0) & within
sinogram = project(truth.astype("f4")) + rng.normal(0, 0.3, (10, size))


def run(kind, data, start, free, iterations):
    cfg = astra.astra_dict(kind)
    cfg["ProjectorId"] = projector
    cfg["ProjectionDataId"] = data_id = astra.data2d.create("-sino", proj_geom, data)
    cfg["ReconstructionDataId"] = image_id = astra.data2d.create("-vol", vol_geom, start)
    mask_id = astra.data2d.create("-vol", vol_geom, free.astype("f4"))
    cfg["option"] = {"ReconstructionMaskId": mask_id}
    algorithm_id = astra.algorithm.create(cfg)
    astra.algorithm.run(algorithm_id, iterations)
    image = astra.data2d.get(image_id)
    astra.algorithm.delete(algorithm_id)
    astra.data2d.delete([data_id, image_id, mask_id])
    return image


def dart(kind, rounds):
    chance = np.random.default_rng(1)
    image = run(kind, sinogram, 0, np.ones(truth.shape), 50)
    for _ in range(rounds):
        # Pixels at a boundary, and a few others, are solved for again. The rest are fixed.
        solid = image > 0.5
        free = ndimage.binary_dilation(solid) ^ ndimage.binary_erosion(solid)
        free |= chance.random(solid.shape) < 0.1
        rest = sinogram - project((solid & ~free).astype("f4"))
        image = np.where(free, run(kind, rest, image * free, free, 10), solid)
        image = np.where(free, ndimage.gaussian_filter(image, 0.6), image)
    return image > 0.5


for label, kind, rounds in ("Threshold alone", "WMG", 0), ("SIRT", "SIRT", 30), ("WMG", "WMG", 30):
    started = time.perf_counter()
    error = np.sqrt((dart(kind, rounds) != truth).sum() / truth.sum())
    print(f"{label}: error {error:.3f} in {time.perf_counter() - started:.2f} s")
