"""Reconstruct a phantom through ASTRA with the installed package."""

import sys
from pathlib import Path

import astra
import numpy as np

import astra_wmg

assert Path(astra_wmg.__file__).resolve().is_relative_to(Path(sys.prefix).resolve())
vol_geom = astra.create_vol_geom(48, 48)
proj_geom = astra.create_proj_geom("parallel", 1.0, 48, np.linspace(0, np.pi, 90, endpoint=False))
operator = astra.OpTomo(astra.create_projector("linear", proj_geom, vol_geom))
_, phantom = astra.data2d.shepp_logan(vol_geom)
image = operator.reconstruct("WMG", operator.FP(phantom), 100)
error = np.linalg.norm(image - phantom) / np.linalg.norm(phantom)
print(f"astra_wmg reconstructs: error {error:.3f}")
assert error < 0.1
