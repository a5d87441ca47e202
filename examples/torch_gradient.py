"""A gradient through Projection, by pylops' TorchOperator: fit the centre of a blob to its scan.

Needs PyTorch; its CPU build will do.
"""

import astra
import numpy as np
import pylops
import torch

import astra_wmg

size = 64
angles = np.linspace(0, np.pi, 30, endpoint=False)
proj_geom = astra.create_proj_geom("parallel", 1.0, size, angles)
project = pylops.TorchOperator(astra_wmg.Projection(proj_geom, astra.create_vol_geom(size, size)))
pixels = torch.cartesian_prod(torch.arange(size), torch.arange(size))


def scan_of_blob(centre):
    return project.apply(torch.exp(-((pixels - centre) ** 2).sum(dim=1) / 128))


data = scan_of_blob(torch.tensor([25.0, 40.0]))
centre = torch.tensor([32.0, 32.0], requires_grad=True)
optimiser = torch.optim.LBFGS([centre], line_search_fn="strong_wolfe")


def misfit():
    optimiser.zero_grad()
    loss = ((scan_of_blob(centre) - data) ** 2).mean()
    loss.backward()
    return loss


optimiser.step(misfit)
print("The blob is at row {:.1f}, column {:.1f}".format(*centre.tolist()))
