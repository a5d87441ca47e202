"""The paper's reconstructions: Shepp-Logan, 160 x 160 pixels, 400 angles."""

import time
from typing import NamedTuple

import astra
import numpy as np

import astra_wmg

# Per table: noise, then rows of ASTRA type, lambda, iterations and the published error.
TABLES = {
    "Table 1: no noise": (
        0,
        [
            ("SIRT-TIKHONOV", 0, 1000, 0.1015),
            ("BICGSTAB", 0, 300, 0.0166),
            ("WMG-BICGSTAB", 0, 50, 0.0152),
            ("WMG", 0, 100, None),
        ],
    ),
    "Table 2: no noise, regularised": (
        0,
        [
            ("BICGSTAB", 0.4, 300, 0.0180),
            ("WMG-BICGSTAB", 0.4, 50, 0.0165),
            ("WMG", 0.4, 100, None),
        ],
    ),
    "Table 3: 1% noise, regularised": (
        0.01,
        [
            ("SIRT-TIKHONOV", 0.001, 1000, 0.1385),
            ("BICGSTAB", 10, 100, 0.1074),
            ("WMG-BICGSTAB", 10, 14, 0.1083),
            ("WMG", 10, 14, None),
        ],
    ),
}


class Run(NamedTuple):
    image: np.ndarray
    errors: np.ndarray
    residuals: np.ndarray
    peak_error: float
    seconds: float


def run(kind, strength, iterations, noise, size=160):
    """Run one method an iteration at a time. Errors and residuals are relative."""
    vol_geom = astra.create_vol_geom(size, size)
    angles = np.linspace(0, np.pi, size * 5 // 2, endpoint=False)
    proj_geom = astra.create_proj_geom("parallel", 1.0, size, angles)
    phantom_id, phantom = astra.data2d.shepp_logan(vol_geom)
    data = astra_wmg.Projection(proj_geom, vol_geom) @ phantom
    data += noise * data.max() * np.random.default_rng(0).uniform(-1, 1, data.shape)
    image = np.zeros_like(phantom)
    config = astra.astra_dict(kind)
    config["ProjectionDataId"] = astra.data2d.link("-sino", proj_geom, data)
    config["ReconstructionDataId"] = astra.data2d.link("-vol", vol_geom, image)
    config["option"] = {"Regularization": strength, "Penalty": "identity", "Tolerance": 0}
    config["option"] |= {"Margin": 0, "Rings": False, "BeamHardening": False}

    started = time.perf_counter()
    algorithm_id = astra.algorithm.create(config)
    squares = []
    for _ in range(iterations):
        astra.algorithm.run(algorithm_id, 1)
        squares.append(np.square(image - phantom).sum())
    seconds = time.perf_counter() - started
    residuals = astra_wmg.result(algorithm_id).residuals / np.linalg.norm(data)
    astra.algorithm.delete(algorithm_id)
    astra.data2d.delete([phantom_id, config["ProjectionDataId"], config["ReconstructionDataId"]])
    errors = np.sqrt(squares) / np.linalg.norm(phantom)
    return Run(image, errors, residuals, np.abs(image - phantom).max() / phantom.max(), seconds)
