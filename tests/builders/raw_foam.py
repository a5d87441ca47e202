"""A foam's raw views, flats and darks, with photon noise, and a DXchange file of them."""

from pathlib import Path

import astra
import h5py
import numpy as np

from tests.builders import phantoms

DEGREES = np.arange(90) * 2.0
BEAM = astra.create_proj_geom("parallel", 1, 64, np.deg2rad(DEGREES))
LINES = (phantoms.line_integrals(phantoms.foam(holes=12), 27, BEAM) / 35)[:, None].repeat(8, 1)
TRUTH = phantoms.pixel_means(phantoms.foam(holes=12), 27, 64) / 35
RNG = np.random.default_rng(0)
VIEWS, FLATS, DARKS = (
    RNG.poisson(2e4 * np.exp(-LINES) + 100),
    RNG.poisson(20100, (6, 8, 64)),
    RNG.poisson(100, (6, 8, 64)),
)


def saved(path, views=VIEWS, flats=FLATS, darks=DARKS):
    with h5py.File(path := Path(path, "scan.h5"), "w") as file:
        for name, frames in (("data", views), ("data_white", flats), ("data_dark", darks)):
            file[f"exchange/{name}"] = np.clip(frames, 0, 65535).astype("u2")
        file["exchange/theta"] = DEGREES
    return path
