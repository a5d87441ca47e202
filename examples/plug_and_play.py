"""Plug-and-play ADMM with DataFit for the data term, beside PyProximal's own L2.

Needs pyproximal and scikit-image. Any other denoiser can take the place of `denoise`.
"""

import argparse

import astra
import numpy as np
import pyproximal
from pyproximal.optimization.pnp import PlugAndPlay
from skimage.restoration import denoise_tv_chambolle

import astra_wmg


def simulate(size):
    """Return a projection, noisy data from a grid three times as fine, and the true image."""
    angles = np.linspace(0, np.pi, size // 2, endpoint=False)
    proj_geom = astra.create_proj_geom("parallel", 1.0, size, angles)
    fine_geom = astra.create_vol_geom(3 * size, 3 * size, *[-size / 2, size / 2] * 2)
    fine = astra.data2d.shepp_logan(fine_geom)[1]
    data = astra_wmg.Projection(proj_geom, fine_geom, "strip") @ fine
    data += 0.005 * data.max() * np.random.default_rng(0).standard_normal(data.shape)
    W = astra_wmg.Projection(proj_geom, astra.create_vol_geom(size, size))
    return W, data, fine.reshape(size, 3, size, 3).mean(axis=(1, 3))


def denoise(image, _):
    return denoise_tv_chambolle(image, weight=0.04, eps=1e-5, max_num_iter=50)


def plug_and_play(data_term, dims, iterations, callback=None):
    """Return the last denoised image."""
    start = np.zeros(dims, "float32").ravel()
    tau = 2.5 / dims[0]  # The data term grows with the size of the scan.
    _, image = PlugAndPlay(
        data_term, denoise, dims, start, tau=tau, niter=iterations, callback=callback
    )
    return image.reshape(dims)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    W, data, truth = simulate(parser.parse_args().size)
    for name, data_term in (
        ("DataFit", astra_wmg.DataFit(W, data)),
        ("L2", pyproximal.L2(Op=W, b=data.ravel())),
    ):
        image = plug_and_play(data_term, W.dims, 15)
        print(f"{name:8} error {np.linalg.norm(image - truth) / np.linalg.norm(truth):.3f}")
