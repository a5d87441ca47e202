import astra
import astra.experimental
import pytest

import astra_wmg
from astra_wmg.projectors.toolbox import astra_calls

MODULES = (
    astra,
    astra.astra,
    astra.algorithm,
    astra.projector,
    astra.projector3d,
    astra.experimental,
)


@pytest.fixture(autouse=True)
def served():
    """Serve the CUDA calls for one test. Gives ASTRA's own `algorithm.create`."""
    create = astra.algorithm.create
    before = [dict(vars(module)) for module in MODULES]
    astra_wmg.cuda_on_cpu()
    astra_wmg.cuda_on_cpu()
    yield create
    astra_calls.CUDA_ON_CPU.clear()
    for module, names in zip(MODULES, before, strict=True):
        for name in vars(module).keys() - names:
            delattr(module, name)
        vars(module).update(names)
