"""Check our Joseph projector: against ASTRA's matrix, and in fan beam against exact integrals."""

import astra
import numpy as np

import astra_wmg

angles = np.linspace(0, 2 * np.pi, 50, endpoint=False)

vol_geom = astra.create_vol_geom(23, 31)
proj_geom = astra.create_proj_geom("parallel", 0.8, 47, angles)
projector_id = astra.create_projector("linear", proj_geom, vol_geom)
theirs = astra.matrix.get(astra.projector.matrix(projector_id)).toarray()
ours = astra_wmg.Projection(proj_geom, vol_geom, backend="joseph")
forward = np.abs(ours.todense() - theirs).max()
back = np.abs(ours.H.todense() - theirs.T).max()
print(f"Largest difference from ASTRA's 'linear' entries: forward {forward:.1e}, back {back:.1e}")

# ASTRA has no Joseph kernel for fan beam on the CPU. Use an off-centre Gaussian instead.
size, detectors, width, centre = 200, 300, 14.0, np.array([25.0, -10.0])
proj_geom = astra.create_proj_geom("fanflat", 1.2, detectors, angles, 400, 200)
x = np.arange(size) - (size - 1) / 2
image = np.exp(-((x - centre[0]) ** 2 + (-x[:, None] - centre[1]) ** 2) / (2 * width**2))
source, middle, step = astra.geom_2vec(proj_geom)["Vectors"].reshape(-1, 3, 1, 2).swapaxes(0, 1)
rays = middle + (np.arange(detectors) - (detectors - 1) / 2)[:, None] * step - source
rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
distance = ((centre - source) * rays[..., ::-1] * [1, -1]).sum(axis=-1)
exact = np.sqrt(2 * np.pi) * width * np.exp(-(distance**2) / (2 * width**2))
sinogram = astra_wmg.Projection(proj_geom, astra.create_vol_geom(size, size)) @ image
fan = np.abs(sinogram - exact).max() / exact.max()
print(f"Largest relative difference from the exact fan-beam integrals: {fan:.1e}")

assert max(forward, back) < 1e-4 and fan < 1e-3
