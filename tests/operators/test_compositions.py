"""WMG on pylops' compositions of projections, and copies of the operators."""

import copy
import pickle

import astra
import numpy as np
import pylops
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import cg

from astra_wmg import WMG, Projection
from astra_wmg.operators.structure import join, split, structure_of
from tests.builders.harness import opaque
from tests.builders.scans import error

ANGLES = np.linspace(0, np.pi, 180, endpoint=False)


def parallel(first=0, size=64, columns=None, kernel=None, **keywords):
    proj_geom = astra.create_proj_geom("parallel", 1, columns or size, ANGLES[first::3])
    return Projection(proj_geom, astra.create_vol_geom(size, size), kernel, **keywords)


def fan(size=64):
    proj_geom = astra.create_proj_geom("fanflat", 2, size, 2 * ANGLES[::4], 2 * size, 2 * size)
    return Projection(proj_geom, astra.create_vol_geom(size, size))


def volume(kind, first=0, size=24, columns=28):
    ends = (3 * size, 0) if kind == "cone" else ()
    proj_geom = astra.create_proj_geom(kind, 1, 1, 8, columns, 2 * ANGLES[first::7], *ends)
    return Projection(proj_geom, astra.create_vol_geom(size, size, 8))


def diagonal(*values):
    return pylops.Diagonal(np.array(values, "f4"), dtype="f4")


MIXING = pylops.MatrixMult(np.array([[1, 0.5], [0.7, 0.9], [0.3, 1]]))
COMPOSITIONS = {
    "views": (lambda: pylops.VStack([parallel(k) for k in range(3)]), (64, 64)),
    "two beams": (lambda: pylops.VStack([parallel(), 0.5 * fan()]), (64, 64)),
    "cones": (lambda: pylops.VStack([volume("cone", k) for k in (0, 3)]), (8, 24, 24)),
    "equal frames": (lambda: pylops.BlockDiag([parallel(), parallel()]), (2, 64, 64)),
    "moving views": (lambda: pylops.BlockDiag([parallel(k) for k in range(3)]), (3, 64, 64)),
    "frames first": (lambda: pylops.Kronecker(pylops.Identity(2), parallel()), (2, 64, 64)),
    "frames last": (lambda: pylops.Kronecker(parallel(), pylops.Identity(2)), (64, 64, 2)),
    "scaled frames": (lambda: pylops.Kronecker(diagonal(1, -3), parallel()), (2, 64, 64)),
    "materials": (lambda: pylops.Kronecker(MIXING, parallel()), (2, 64, 64)),
    "materials last": (lambda: pylops.Kronecker(parallel(), MIXING), (64, 64, 2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", COMPOSITIONS)
def test_compositions_get_the_full_cycle(name):
    operator, dims = COMPOSITIONS[name][0](), COMPOSITIONS[name][1]
    x = np.random.default_rng(0).random(operator.shape[1], "f4")
    normal, counts = operator.H @ operator + 5 * pylops.Identity(x.size), []
    for M in (WMG(opaque(operator, dims), 5), WMG(operator, 5)):
        steps = []
        found, failed = cg(normal, normal @ x, M=M, rtol=1e-6, callback=steps.append)
        assert not failed and error(found, x) < 0.01
        counts.append(len(steps))
    assert M.dims == dims and "pruned cycle" in str(M) and counts[1] < 0.85 * counts[0]
    assert pylops.utils.dottest(M, rtol=1e-2)


@st.composite
def compositions(draw, depth=3, family=None):
    """Draw an operator; those of one family share their image."""
    family = family or draw(st.sampled_from(["slice", "parallel3d", "cone"]))
    step = draw(st.sampled_from(["end", "scale", "weigh", "select", "below"][: 5 if depth else 1]))
    if step == "end":
        first, columns = draw(st.integers(0, 2)), draw(st.sampled_from([12, 15]))
        if family == "slice":
            return parallel(first, 12, columns) if first else fan(12)
        return volume(family, first, 10, columns)
    inner, rng = draw(compositions(depth - 1, family)), np.random.default_rng(depth)
    rows = inner.shape[0]
    if step == "below":
        return pylops.VStack([inner, draw(compositions(depth - 1, family))])
    if step == "select":
        return pylops.Restriction(rows, rng.permutation(rows)[: rows // 2]) @ inner
    return -2 * inner if step == "scale" else pylops.Diagonal(rng.normal(size=rows)) @ inner


@settings(max_examples=25)
@given(st.lists(compositions(), min_size=1, max_size=3), st.booleans())
def test_the_structure_has_the_operator_s_normal_matrix(blocks, repeated):
    operator = pylops.BlockDiag(blocks[:1] * 2 if repeated else blocks)
    rng, structure = np.random.default_rng(0), structure_of(operator)
    x, weights = rng.normal(size=operator.shape[1]), rng.random(operator.shape[0])
    parts = zip(structure.systems(weights), split(x, structure.projectors), strict=True)
    product = join([system.normal(part) for system, part in parts], structure.projectors)
    assert error(product.ravel(), operator.rmatvec(weights * operator.matvec(x))) < 1e-4


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda op: pickle.loads(pickle.dumps(op))])
def test_operators_can_be_copied(clone):
    W, x = parallel(size=48), np.random.default_rng(0).random(48 * 48, "f4")
    for operator in (
        W,
        parallel(size=48, backend="fourier"),
        parallel(size=48, kernel="strip", backend="astra"),
        *(WMG(W, 1, cycle=name, levels=2) for name in ("pruned", "hybrid", "classical")),
        WMG(parallel(size=48, backend="fourier"), 1, "gradient"),
        WMG(pylops.VStack([W, fan(48)]), 1),
    ):
        expected = operator @ x
        assert error(clone(operator) @ x, expected) < 1e-5
