import astra
import numpy as np
import pylops
import pytest
import pywt
import scipy.sparse
import scipy.sparse.linalg
from pylops.utils import dottest

from astra_wmg import WMG, reconstruct
from astra_wmg.multigrid.transfers import split_axis
from tests.builders import reference, scans
from tests.builders.harness import solve
from tests.builders.scans import error

CYCLES = ("pruned", "hybrid", "multiplicative", "additive", "classical")


def analysis_matrices(size, wavelet):
    return [band.T for band in pywt.dwt(np.eye(size), wavelet, mode="periodization")]


@pytest.mark.parametrize("wavelet", ["haar", "db2"])
@pytest.mark.parametrize("size", [1, 2, 3, 7, 12])
def test_transfers_are_orthogonal(size, wavelet):
    both = scipy.sparse.hstack(split_axis(size, wavelet)).toarray()
    np.testing.assert_allclose(both.T @ both, np.eye(size), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("wavelet", ["haar", "db2"])
@pytest.mark.parametrize(("penalty", "strength"), [("identity", 0), ("gradient", 0.3)])
@pytest.mark.parametrize("cycle", CYCLES[1:])
def test_two_level_cycles_follow_their_formulas(cycle, penalty, strength, wavelet):
    scan = reference.small_scan("fanflat", shape=(12, 16))
    matrix, identity = reference.matrix_of(scan), np.eye(192)
    normal = matrix.T @ matrix + strength * reference.penalty_matrix((12, 16), penalty)
    bands = [
        np.kron(y, x).T
        for y in analysis_matrices(12, wavelet)
        for x in analysis_matrices(16, wavelet)
    ]
    ll, lh, hl, hh = (p @ np.linalg.solve(p.T @ normal @ p, p.T @ normal) for p in bands)
    row_sums = matrix.sum(axis=1)
    inverse_rows = 1 / np.maximum(row_sums, 1e-4 * row_sums.max())
    smooth = (
        identity
        - normal / (matrix.sum(axis=0) ** 2 / (inverse_rows @ matrix) + 8 * strength)[:, None]
    )
    expected = {
        "multiplicative": (identity - hh) @ (identity - hl) @ (identity - lh) @ (identity - ll),
        "hybrid": (identity - hh - hl - lh) @ (identity - ll),
        "additive": identity - hh - hl - lh - ll,
        "classical": smooth @ (identity - ll) @ smooth,
    }[cycle]
    operator = WMG(scan.operator(dtype="float64"), strength, penalty, cycle, 2, wavelet)
    np.testing.assert_allclose(identity - operator.matmat(normal), expected, atol=1e-6)


@pytest.mark.parametrize("kernel", [None, "strip"])
@pytest.mark.parametrize("penalty", ["identity", "gradient"])
def test_pruned_cycle_is_positive_definite_and_exact_on_blocks(penalty, kernel):
    scan = reference.small_scan(kernel=kernel)
    matrix = reference.matrix_of(scan)
    normal = matrix.T @ matrix + 0.3 * reference.penalty_matrix((13, 18), penalty)
    dense = WMG(scan.operator(dtype="float64"), 0.3, penalty, levels=3).todense()
    blocks = np.kron(*(np.eye(5)[np.arange(n) // 4][:, : -(-n // 4)] for n in (13, 18)))
    np.testing.assert_allclose(dense @ normal @ blocks, blocks, atol=1e-3)
    np.testing.assert_allclose(dense, dense.T, atol=1e-4 * dense.max())
    assert np.linalg.eigvalsh(dense).min() > 0


def test_three_levels_are_two_levels_applied_within_each_band():
    scan = reference.small_scan("fanflat", shape=(12, 16))
    matrix = reference.matrix_of(scan)

    def hybrid(normal, shape, levels):
        if levels == 1:
            return np.linalg.inv(normal)
        bands = [
            np.kron(y, x).T
            for y in analysis_matrices(shape[0], "haar")
            for x in analysis_matrices(shape[1], "haar")
        ]
        low, *details = (
            p @ hybrid(p.T @ normal @ p, np.array(shape) // 2, levels - 1) @ p.T for p in bands
        )
        return low + sum(details) @ (np.eye(len(normal)) - normal @ low)

    expected = hybrid(
        matrix.T @ matrix + 0.3 * reference.penalty_matrix((12, 16), "gradient"), (12, 16), 3
    )
    operator = WMG(scan.operator(dtype="float64"), 0.3, "gradient", "hybrid", 3)
    np.testing.assert_allclose(operator.todense(), expected, atol=1e-7)


@pytest.mark.parametrize("wavelet", ["haar", "db2"])
@pytest.mark.parametrize("levels", [1, 3, 5])
@pytest.mark.parametrize("cycle", CYCLES)
def test_adjoints(cycle, levels, wavelet):
    assert dottest(
        WMG(
            reference.small_scan().operator(dtype="float64"),
            0.5,
            "gradient",
            cycle,
            levels,
            wavelet,
        ),
        rtol=1e-7,
    )


@pytest.mark.parametrize("cycle", [*CYCLES, "none"])
@pytest.mark.parametrize("solver", ["cg", "bicgstab", "stationary"])
def test_every_pairing_converges_or_is_refused(solver, cycle):
    scan, mask = reference.small_scan(), np.tri(13, 18, 12, bool)
    options = {
        "regularization": 5,
        "cycle": cycle,
        "solver": solver,
        "tolerance": 1e-5,
        "volume_mask": mask,
    }
    if solver == "cg" and cycle in ("hybrid", "multiplicative"):
        with pytest.raises(ValueError, match="symmetric"):
            reconstruct(*scan.arguments, **options)
        return
    expected = reference.minimiser(
        reference.matrix_of(scan), scan.sinogram, (13, 18), "gradient", 5, mask=mask
    )
    assert error(reconstruct(*scan.arguments, 1000, **options).image, expected) < 1e-3


def test_bicgstab_is_scipys():
    scan = reference.small_scan()
    matrix = reference.matrix_of(scan)
    expected, _ = scipy.sparse.linalg.bicgstab(
        matrix.T @ matrix, matrix.T @ scan.sinogram.ravel(), maxiter=3, rtol=0
    )
    assert error(solve(scan, 3, "BICGSTAB").image, expected) < 1e-3


def test_bicgstab_survives_an_exact_first_step():
    geometry = astra.create_proj_geom("parallel", 1.0, 4, [0.0]), astra.create_vol_geom(1, 4)
    image = reconstruct(
        [[1, 2, 3, 4]], *geometry, 9, regularization=0, solver="bicgstab", cycle="none", tolerance=0
    ).image
    np.testing.assert_allclose(image, [[1, 2, 3, 4]], rtol=1e-6)


def test_sirt_tikhonov_follows_its_formula():
    scan = reference.small_scan()
    matrix, image = reference.matrix_of(scan), np.zeros(234)
    rows = 1 / np.where(matrix.any(axis=1), matrix.sum(axis=1), np.inf)
    for _ in range(15):
        image += (
            matrix.T @ (rows * (scan.sinogram.ravel() - matrix @ image)) / matrix.sum(axis=0)
            - 0.02 * image
        )
    assert error(solve(scan, 15, "SIRT-TIKHONOV", Regularization=0.02).image, image) < 1e-3
    with pytest.raises(Exception, match="diverge"):
        solve(scan, 1, "SIRT-TIKHONOV", Regularization=10)


def test_singular_leaves_warn_and_still_fit_the_data():
    scan = scans.simulate(scans.shepp_logan(32), 2, noise=0)
    with pytest.warns(UserWarning, match="null space"):
        result = solve(scan, 30, "WMG-BICGSTAB")
    assert error(scan.operator() @ result.image, scan.sinogram) < 0.01


def test_a_large_tree_is_refused_before_it_is_built():
    proj_geom = astra.create_proj_geom("parallel", 1.0, 1024, np.linspace(0, 3, 200))
    operator = scans.Scan(np.empty(0), proj_geom, astra.create_vol_geom(1024)).operator()
    with pytest.raises(MemoryError, match="'pruned'"):
        WMG(operator, cycle="hybrid", max_memory=2**32)


def test_printing(scan):
    text = str(WMG(scan.operator(), levels=3))
    assert all(part in text for part in ("48 x 48", "24 x 24", "12 x 12", "memory"))


def compositions(scan):
    projection, rng = scan.operator(), np.random.default_rng(0)
    weights = pylops.Diagonal(rng.uniform(0.5, 2, 2880).astype("f4"), dtype="f4")
    return {
        "Projection": projection,
        "CT2D": pylops.medical.CT2D((48, 48), 1.0, 48, scan.proj_geom["ProjectionAngles"], "cpu"),
        "OpTomo": astra.OpTomo(astra.create_projector("line", scan.proj_geom, scan.vol_geom)),
        "sparse": scipy.sparse.csr_matrix(reference.matrix_of(scan)),
        "Diagonal": weights @ projection,
        "Restriction": pylops.Restriction(2880, np.arange(2000), dtype="f4") @ (3 * projection),
        "VStack": pylops.VStack(
            [projection, 0.5 * pylops.Gradient((48, 48), kind="forward", dtype="f4")]
        ),
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Projection", "CT2D", "OpTomo", "sparse", "Diagonal", "Restriction", "VStack"]
)
@pytest.mark.parametrize("cycle", ["pruned", "additive"])
def test_any_operator_is_preconditioned(scan, name, cycle):
    given = compositions(scan)[name]
    preconditioner = WMG(given, 0.5, cycle=cycle, dims=(48, 48) if name == "sparse" else None)
    if name == "OpTomo":  # Its matvec fails on SciPy 1.18.
        given = scipy.sparse.linalg.LinearOperator(given.shape, given.FP, given.BP, dtype="f4")
    operator = scipy.sparse.linalg.aslinearoperator(given)
    normal = scipy.sparse.linalg.LinearOperator(
        (2304, 2304),
        lambda x: operator.rmatvec(operator.matvec(x.astype("f4"))) + 0.5 * x,
        dtype="f8",
    )
    right, counts = normal @ scan.truth.ravel(), []
    for each in (preconditioner, None):
        steps = []
        image, failed = scipy.sparse.linalg.cg(
            normal, right, M=each, rtol=1e-6, callback=steps.append
        )
        assert not failed and error(image, scan.truth) < 0.01
        counts.append(len(steps))
    assert counts[0] < (0.6 if cycle == "pruned" else 1.3) * counts[1]


def test_operators_that_cannot_be_used(scan):
    matrix = scipy.sparse.eye_array(16)
    with pytest.raises(ValueError, match="dims="):
        WMG(matrix)
    with pytest.raises(ValueError, match="16 columns"):
        WMG(matrix, dims=(3, 5))
    with pytest.raises(TypeError, match="real"):
        WMG(1j * matrix, dims=(4, 4))
    with pytest.raises(TypeError, match="from_projector"):
        WMG(3)
