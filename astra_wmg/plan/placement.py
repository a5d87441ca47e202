"""Settle where the solver's vectors live, and read the memory budget there."""

import math
from dataclasses import replace

from ..inputs.problem import Problem
from ..inputs.settings import Settings
from ..projectors.choice import Preference
from ..projectors.toolbox import astra_calls
from ..runtime import devices, memory
from ..runtime.devices import HOST, Device, Resident, device_of
from ..runtime.memory import Machine
from ..runtime.notes import warn
from ..scan.lazy import is_dask_array
from .sizing import with_room
from .stages import nests

# From this many pixels and readings on, a solve on the GPU should repay importing CuPy.
_LARGE = 2**22


def _obstacle(problem: Problem, settings: Settings, preference: Preference) -> str:
    """Return why the vectors cannot be on a GPU, or nothing."""
    if not astra_calls.gpu_present():
        return "ASTRA finds no GPU"
    if settings.backend not in ("auto", "astra"):
        return f"the back end '{settings.backend}' runs on the CPU"
    if preference.projector_id is not None and preference.kernel is None:
        return "the projector is not one of ASTRA's CUDA projectors"
    if problem.geometry.ndim == 2 and not (preference.slices_of_volume or astra_calls.LINKS_IN_2D):
        return "ASTRA links 2D arrays on a device only from version 2.5"
    if settings.names_cycle or settings.solver != "cg" or settings.nested is False:
        return "only the default cycle, solver and nesting run there"
    if not settings.penalty.portable:
        return f"the penalty '{settings.penalty.name}' runs on the CPU"
    return ""


def _pays(problem: Problem, settings: Settings, preference: Preference) -> bool:
    """Say whether data on the host are worth a GPU that nobody has asked for."""
    geometry, indices = problem.geometry, preference.cuda_options.get("GPUindex")
    size = (problem.slices or 1) * (math.prod(geometry.dims) + math.prod(geometry.dimsd))
    # Only the CPU's projectors reach a strict tolerance, so it keeps a scan that would use them.
    may_project = geometry.ndim == 3 or preference.kernel == "cuda"
    may_project |= settings.backend == "auto" and not settings.is_strict
    is_spread = is_dask_array(problem.readings.source) or (
        isinstance(indices, list) and len(indices) > 1
    )
    return size >= _LARGE and may_project and not is_spread


def _reached(problem: Problem, preference: Preference) -> Device:
    if isinstance(data := problem.readings.source, Resident):
        (device := device_of(data.array)).load_fft()
        return device
    return devices.gpu(preference.gpu_index)  # The vectors are not split between several.


def _device(problem: Problem, settings: Settings, preference: Preference) -> Device:
    insists, is_there = settings.device == "gpu", isinstance(problem.readings.source, Resident)
    if settings.device == "cpu" or not (
        insists or is_there or _pays(problem, settings, preference)
    ):
        return HOST
    device, geometry = HOST, problem.geometry
    obstacle = _obstacle(problem, settings, preference)
    # A scan that is too small to bin is solved sooner than it is copied.
    if not obstacle and nests(geometry, settings, on_gpu=True):
        try:
            device = _reached(problem, preference)
        except ValueError as error:
            obstacle = str(error)
    if obstacle and insists:
        raise ValueError(f"The device 'gpu' cannot be used: {obstacle}. Use the device 'auto'.")
    cure = f"Set {settings.option('device')} to 'cpu' to silence this."
    if obstacle and is_there:
        warn(f"The arrays are copied from their device to the host, since {obstacle}. {cure}")
    if device is not HOST and (
        fault := preference.gpu_fault(geometry, device) or preference.gpu_fault(geometry)
    ):
        warn(f"The solver's vectors are not kept on the GPU, since {fault}. {cure}")
        return HOST
    return device


def place(
    problem: Problem, settings: Settings, preference: Preference
) -> tuple[Machine, Preference]:
    """Return the machine for a problem, and the kind of projector that goes with it."""
    if problem.slices and not problem.geometry.divergent:
        preference = preference.for_slices()
    device, most = _device(problem, settings, preference), settings.max_memory
    machine = Machine(device, budget := memory.budget(most, device), budget)
    if device is HOST:
        return machine, preference
    machine = machine._replace(host_budget=memory.budget(most))
    machine = with_room(problem, settings, machine, settings.stated_margin(problem.geometry))
    return machine, preference if machine.device is HOST else replace(preference, kernel="cuda")
