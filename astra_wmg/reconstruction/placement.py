"""Decide where the solver's vectors live."""

import warnings
from dataclasses import replace

from ..projectors.choice import Preference
from ..projectors.toolbox import astra_calls
from ..runtime import devices
from ..runtime.devices import Resident, device_of
from .problem import Problem
from .settings import Settings
from .stages import nests


def place(
    problem: Problem, settings: Settings, preference: Preference
) -> tuple[Settings, Preference]:
    """Return the settings with their device, and the projector that goes with it."""
    data = problem.arrays.sinogram
    if settings.device == "cpu" or not (settings.device == "gpu" or isinstance(data, Resident)):
        return settings, preference
    obstacle = ""
    if not astra_calls.gpu_present():
        obstacle = "ASTRA finds no GPU"
    elif settings.backend not in ("auto", "astra"):
        obstacle = f"the back end '{settings.backend}' runs on the CPU"
    elif preference.projector_id is not None and preference.kernel is None:
        obstacle = "the projector is not one of ASTRA's CUDA projectors"
    elif settings.names_cycle or settings.solver != "cg" or settings.nested is False:
        obstacle = "only the default cycle, solver and nesting run there"
    if obstacle and settings.device == "gpu":
        raise ValueError(f"The device 'gpu' cannot be used: {obstacle}. Use the device 'auto'.")
    if obstacle:
        warnings.warn(
            f"The arrays are copied from their device to the host, since {obstacle}. Set the "
            "device to 'cpu' to silence this.",
            stacklevel=1,
        )
    # A scan that is too small to bin is solved sooner than it is copied.
    if obstacle or not nests(problem.geometry, settings, on_gpu=True):
        return settings, preference
    device = device_of(data.array) if isinstance(data, Resident) else devices.gpu()
    return replace(settings, vectors=device), replace(preference, kernel="cuda")
