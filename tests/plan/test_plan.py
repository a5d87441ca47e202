"""What a plan says is what runs, and every path of a run gives the same account of it."""

import json
import re
import warnings
from dataclasses import FrozenInstanceError, replace
from pathlib import Path

import astra
import dask.array
import numpy as np
import pytest

from astra_wmg import fbp, reconstruct
from astra_wmg.cli import main
from astra_wmg.formats.output import VolumeFile
from astra_wmg.geometry import from_astra
from astra_wmg.inputs.arrays import Arrays
from astra_wmg.inputs.checking import make_problem
from astra_wmg.inputs.settings import make_settings
from astra_wmg.multigrid.binning import Binning
from astra_wmg.objective.system import System
from astra_wmg.plan.plan import Bin, Correct, Solve
from astra_wmg.projectors.choice import Preference
from astra_wmg.reconstruction.executor import Executor
from astra_wmg.reconstruction.run import Reconstruction
from astra_wmg.reconstruction.runners import OnScheduler
from astra_wmg.runtime import memory
from astra_wmg.survey import noise
from tests.builders import mbir, scans, troubles, volumes
from tests.builders.harness import note, solve
from tests.builders.scans import error

CYLINDER = (
    "--tilt-axis", "horizontal", "--geometry", "cone", "--source-distance", 308.7,
    "--detector-distance", 149, "--pixel-size", 127 / 343, "--angle-range", 0, -359, "--log",
)  # fmt: skip


def reconstruction_of(scan, runner=None, **options):
    problem = make_problem(from_astra(*scan.arguments[1:]), Arrays(scan.sinogram))
    problem = replace(problem, arrays=problem.arrays.for_dask()) if runner else problem
    return Reconstruction(problem, make_settings(options), Preference(), runner)


def finished(reconstruction, iterations=200):
    image = np.zeros(reconstruction.problem.dims, "f4")
    return reconstruction.result(reconstruction.run(iterations, image))


@pytest.fixture(scope="module")
def tall():
    return volumes.orbit_scan("circle", (72, 32, 32), 48)


def tight(scan):
    return {"max_memory": int(0.5 * volumes.whole_bytes(scan))}


@pytest.mark.parametrize(
    ("options", "route"),
    [
        ({"tolerance": 1e-4}, ["fourier", "joseph"]),
        ({"tolerance": 0.3}, ["fourier"]),
        ({"regularization": 0.01}, ["joseph"]),
        ({"weights": np.full((64, 64), 1e3)}, ["joseph"]),
        ({"x0": np.eye(64)}, ["joseph"]),
    ],
    ids=["tight", "loose", "low lambda", "high weights", "warm"],
)
def test_the_projectors_that_are_printed_are_those_that_run(options, route, monkeypatch):
    used, forward = [], System.forward

    def watched(self, images):
        used.append(self.projector.name)
        return forward(self, images)

    scan = scans.realistic("Foam", 64, 64)
    options = {
        "backend": "fourier",
        "regularization": 20,
        "nested": True,
        "margin": 0,
        "rings": False,
    } | options
    monkeypatch.setattr(
        System, "forward", lambda *a: (watched if a[0].dims == (64, 64) else forward)(*a)
    )
    plan = note(reconstruct(*scan.arguments, **options), "plan")
    assert list(dict.fromkeys(used)) == route
    assert f"32 x 32 by 'joseph', then 64 x 64 by '{route[0]}'" in plan
    assert ("and then by 'joseph' if" in plan) == (route[0] == "fourier")


def test_a_plan_is_a_frozen_list_of_steps_from_one_reading_of_the_budget(tall, monkeypatch):
    readings = []
    monkeypatch.setattr(
        memory, "budget", lambda *_: readings.append(1) or tight(tall)["max_memory"]
    )
    running = reconstruction_of(troubles.faulty(tall, "blank frame"))
    finished(running, 1)
    steps = running.plan.steps
    assert len(readings) == 1
    assert [type(step) for step in steps[:3]] == [Correct, Bin, Solve] and steps[2].scan == 1
    assert [k for step in steps[3:] for k in range(72)[step.slab.kept]] == list(range(72))
    assert f"{len(steps) - 3} slabs" in note(running.result(None), "plan")
    for value, name in ((running.plan, "steps"), (steps[3], "slab"), (steps[3].method, "stages")):
        with pytest.raises(FrozenInstanceError):
            setattr(value, name, None)


def test_every_interface_runs_its_plan_on_the_one_executor(scan, run, monkeypatch):
    kinds, execute = [], Executor.run

    def watched(self, plan, *rest):
        kinds.append(type(plan.steps[-1]).__name__)
        return execute(self, plan, *rest)

    monkeypatch.setattr(Executor, "run", watched)
    np.save("scan.npy", scan.sinogram)
    (
        reconstruct(*scan.arguments, 1),
        solve(scan, 1),
        run("scan.npy", "-o", "out.npy", "--iterations", 1),
    )
    reconstruct(dask.array.from_array(scan.sinogram[None]), *scan.arguments[1:])
    fbp(*scan.arguments), reconstruct(*scan.arguments, 0)
    assert kinds == [*["Solve"] * 4, "BackProject", "KeepStart"]


@pytest.mark.parametrize("cut", [False, True])
def test_a_clean_scan_is_measured_once_and_binned_once(cut, monkeypatch):
    scan = volumes.orbit_scan("circle", (72, 72, 72), 40, stretch=1.5)
    measured, binned = [], []
    differences, bin_rays = noise._differences, Binning.bin_rays
    monkeypatch.setattr(noise, "_differences", lambda *a: measured.append(1) or differences(*a))

    def watched(self, data, weights):
        binned.append(len(data) * (self.fine == whole))
        return bin_rays(self, data, weights)

    monkeypatch.setattr(Binning, "bin_rays", watched)
    whole, budget = from_astra(*scan.arguments[1:]), 0.95 * volumes.whole_bytes(scan)
    with warnings.catch_warnings(action="ignore"):
        result = reconstruct(
            *scan.arguments, 1, **({"max_memory": int(budget)} if cut else {"nested": False})
        )
    assert "see matter" in note(result, "margin") and ("slabs" in note(result, "plan")) == cut
    assert (len(measured), sum(binned)) == (1, 72)


@pytest.mark.slow
@pytest.mark.parametrize("iterations", [2, 200])
@pytest.mark.parametrize("layout", ["stack", "cone"])
def test_a_scheduler_gives_the_same_account(tall, layout, iterations):
    scan, options = mbir.with_bands(tall, 0, 0.02), tight(tall)
    if layout == "stack":
        flat = troubles.striped(scans.realistic("Foam", 40, 48), 0.03)
        scan, options = (
            replace(flat, sinogram=np.stack([flat.sinogram] * 70)),
            {"max_memory": 10**9},
        )
    here, there = (
        finished(reconstruction_of(scan, runner, **options), iterations)
        for runner in (None, OnScheduler(2, None))
    )
    assert here.converged == there.converged == (iterations == 200) and there.rings
    assert here.notes == there.notes and error(there.image, here.image) < 1e-4
    np.testing.assert_allclose(there.residuals, here.residuals, 1e-3)


@pytest.mark.parametrize("extra", [(), ("--scheduler", "threads")])
def test_the_journal_knows_that_a_slab_has_not_converged(run, scan, extra, monkeypatch):
    np.save("scan.npy", np.repeat(scan.sinogram[:, None], 70, axis=1))
    words = "scan.npy", "-o", "out.npy", "--iterations", "2", "--angle-range", "0", "177", *extra
    write = VolumeFile.__setitem__

    def stopping(self, slices, values):
        if slices.stop == 70:
            raise KeyboardInterrupt
        write(self, slices, values)

    with monkeypatch.context() as patch:
        patch.setattr(VolumeFile, "__setitem__", stopping)
        patch.setattr("astra_wmg.cli.solving.CORES", 2)
        assert main(["reconstruct", *words]) == 130
    (journal,) = Path().glob(".*resume")
    assert json.loads(journal.read_text())["state"][:2] == [64, False]
    assert "NOT converged" in run(*words)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["here", "scheduler", "lazy"])
@pytest.mark.parametrize("shift", [0, 2.5])
def test_slabs_warn_of_a_wrong_axis_and_of_nothing_else(tall, shift, path):
    scan = replace(tall, proj_geom=astra.geom_postalignment(tall.proj_geom, (shift, 0)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        if path == "lazy":
            data = dask.array.from_array(scan.sinogram)
            result = reconstruct(data, *scan.arguments[1:], margin=0, **tight(scan))
            result.image.compute()
        else:
            runner = OnScheduler(2, None) if path == "scheduler" else None
            result = finished(reconstruction_of(scan, runner, margin=0, **tight(scan)))
    assert "slabs of up to" in note(result, "plan")
    assert ["misses the data" in str(each.message) for each in caught[:1]] == [True] * bool(shift)
    assert path == "lazy" or len(caught) == bool(shift)


def test_the_command_prints_a_few_sentences_and_logs_their_evidence(run, scan):
    np.save("scan.npy", scans.realistic("Foam", 64, 90).sinogram)
    lines = run("scan.npy", "-o", "out.npy", "--angle-range", 0, 178).splitlines()
    topics = [line.split(":")[0] for line in lines]
    assert topics == ["layout", "units", "centre", "geometry", "lambda", "solve", "wrote"]
    assert all(re.fullmatch(r"\w+: +\S.*\.", line) for line in lines)
    assert all("--" in line for line in lines[:-2]) and "Raise --regularization" in lines[4]
    assert "The outermost rays see only air." in run.log() and "noise of" in run.log()


@pytest.mark.slow
def test_the_lab_cylinder_in_memory_and_in_slabs(run, data):
    sparse = "--bin", 5, "--skip-views", ",".join(f"{k}:{k + 3}" for k in range(1, 360, 4))
    words = data / "lab_cylinder", *CYLINDER, *sparse, "--penalty", "huber"
    assert "slabs" not in run(*words, "-o", "whole.npy")
    assert "slabs of up to" in run(*words, "-o", "slabs.npy", "--max-memory", "29M")
    whole, slabs = np.load("whole.npy"), np.load("slabs.npy")
    seen = np.hypot(*np.indices(whole.shape[1:]) - whole.shape[1] / 2) < 0.45 * whole.shape[1]
    assert error(slabs[8:-8, seen], whole[8:-8, seen]) < 0.05
