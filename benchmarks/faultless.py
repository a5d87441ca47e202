"""Faultless scans drawn at random: what the repairs do to them, and what the trials cost."""

import itertools
import warnings
from collections import defaultdict
from functools import partial
from unittest import mock

import numpy as np

import astra_wmg
from astra_wmg.survey import whole
from astra_wmg.survey.faults.verdicts import Docket
from tests.builders import repairs, scans, sweep, troubles
from tests.builders.harness import best_times


def faultless(count=400):
    yield "Objects", "Scans", *(f"`{kind}`: repaired; worst" for kind in repairs.PENALTIES)
    found = defaultdict(list)
    for seed in range(5000, 5000 + count):  # Nothing was tuned on these.
        scan, name = sweep.draw(seed)
        with warnings.catch_warnings(action="ignore"):
            runs = [sweep.harm(scan, penalty) for penalty in repairs.PENALTIES.values()]
        found[name.split(",")[0]].append([(bool(r.rings or r.beam_hardening), h) for h, r in runs])
    for kind, seed in itertools.product(sweep.SCRIPTS, range(6000, 6000 + count // 5)):
        scan, keywords = sweep.draw_script(kind, seed)
        with warnings.catch_warnings(action="ignore"):
            runs = [sweep.harm(scan, penalty, **keywords) for penalty in ("auto", "huber")]
        found[f"any, {kind}"].append([(bool(r.rings or r.beam_hardening), h) for h, r in runs])
    for kind in (*sweep.OBJECTS, *(f"any, {each}" for each in sweep.SCRIPTS)):
        by_type = np.swapaxes(found[kind], 0, 1)
        cells = (f"{each[:, 0].sum():.0f}; {each[:, 1].max():.2f}" for each in by_type)
        yield kind.capitalize(), len(found[kind]), *cells


def _without_trials(scan):
    with (
        mock.patch.object(Docket, "hear", return_value=False),
        mock.patch.object(whole, "check_data"),
    ):
        astra_wmg.reconstruct(*scan.arguments)


def trial_cost():
    yield "Faultless scan", "Time", "Share for checks and trials"
    for name, scan in (
        ("Parallel, 128 pixels", scans.realistic("Foam", 128, 128)),
        ("Parallel, 512 pixels", scans.realistic("Foam", 512, 512)),
        ("Fan, 256 pixels", scans.realistic("Foam", 256, 360, kind="fan")),
        ("Cone, 64 voxels", scans.cone_scan(64, 90)),
        ("Wider than the detector, 192 pixels", troubles.oversized("Foam", 192, 1.5)),
        ("Small offset scan that tempts a finder", sweep.draw(5054).scan),
        ("Small helix", sweep.draw(5063).scan),
    ):
        runs = partial(astra_wmg.reconstruct, *scan.arguments), partial(_without_trials, scan)
        default, plain = best_times(*runs, repeats=9)
        yield name, f"{default:.2f} s", f"{max(1 - plain / default, 0):.0%}"
