"""Settle where the solver's vectors live, and read the memory budget there."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..inputs.problem import Problem
from ..inputs.settings import Settings
from ..projectors.choice import Preference
from ..projectors.toolbox import astra_calls
from ..runtime import devices, memory
from ..runtime.devices import HOST, Device, Resident, device_of
from ..runtime.notes import warn
from .stages import nests


class Machine(NamedTuple):
    """Where the vectors live, and the bytes that a run may take there. It is read only once."""

    device: Device
    budget: int


def _device(problem: Problem, settings: Settings, preference: Preference) -> Device:
    data = problem.readings.source
    if settings.device == "cpu" or not (settings.device == "gpu" or isinstance(data, Resident)):
        return HOST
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
        warn(
            f"The arrays are copied from their device to the host, since {obstacle}. Set "
            f"{settings.option('device')} to 'cpu' to silence this."
        )
    # A scan that is too small to bin is solved sooner than it is copied.
    if obstacle or not nests(problem.geometry, settings, on_gpu=True):
        return HOST
    if isinstance(data, Resident):
        return device_of(data.array)
    indices = np.ravel(preference.cuda_options.get("GPUindex", [])).tolist()
    return devices.gpu(*indices[:1])  # The vectors are not split between several.


def place(
    problem: Problem, settings: Settings, preference: Preference
) -> tuple[Machine, Preference]:
    """Return the machine for a problem, and the kind of projector that goes with it."""
    device = _device(problem, settings, preference)
    preference = preference if device is HOST else replace(preference, kernel="cuda")
    machine = Machine(device, memory.budget(settings.max_memory, device))
    return machine, preference.for_slices() if problem.from_3d else preference
