"""The served calls, against what a real GPU gave for them."""

import astra
import numpy as np
import pytest

from astra_wmg.cuda_on_cpu.projecting import Pair
from tests.builders import cuda_calls
from tests.builders.scans import error

pytestmark = pytest.mark.skipif(astra.use_cuda(), reason="there is a GPU")
SCANS, RECORD = cuda_calls.small_scans(), dict(np.load(cuda_calls.RECORD))
# ASTRA back-projects this helix with the wrong views, which is not copied.
CALLS = {each.name: each for each in cuda_calls.calls() if each.name != "BP3D_CUDA helix"}


@pytest.mark.parametrize("name", CALLS)
def test_with_astras_back_projection_each_call_gives_the_gpus_result(name, monkeypatch):
    monkeypatch.setattr(Pair, "_transposes", False)
    assert error(CALLS[name].output(SCANS[CALLS[name].scan]), RECORD[name]) < 0.006


@pytest.mark.parametrize("scan", ["parallel", "fine", "fan"])
def test_the_transpose_that_stands_in_for_it_in_2d_is_within_a_few_percent(scan):
    name = f"BP_CUDA {scan}"
    assert error(CALLS[name].output(SCANS[scan]), RECORD[name]) < 0.035
