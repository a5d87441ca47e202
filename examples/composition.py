"""WMG as the preconditioner of SciPy's and pylops' solvers, on several kinds of operator."""

import astra
import numpy as np
import pylops
from pylops.optimization.leastsquares import normal_equations_inversion, preconditioned_inversion
from scipy.sparse.linalg import LinearOperator, aslinearoperator, bicgstab, cg, lsqr

import astra_wmg

size, strength = 64, 1.0
angles = np.linspace(0, np.pi, 90, endpoint=False)
proj_geom = astra.create_proj_geom("parallel", 1.0, size, angles)
vol_geom = astra.create_vol_geom(size, size)
phantom = astra.data2d.shepp_logan(vol_geom)[1].ravel()
projector_id = astra.create_projector("line", proj_geom, vol_geom)

W = astra_wmg.Projection(proj_geom, vol_geom)
rays = W.shape[0]
weights = np.random.default_rng(0).uniform(0.5, 1.5, rays).astype("float32")
gradient = pylops.Gradient((size, size), kind="forward", dtype="float32")
operators = {
    "Projection": W,
    "CT2D": pylops.medical.CT2D((size, size), 1.0, size, angles, engine="cpu"),
    "OpTomo": astra.OpTomo(projector_id),
    "sparse matrix": astra.matrix.get(astra.projector.matrix(projector_id)),
    "Diagonal @ W": pylops.Diagonal(weights, dtype="float32") @ W,
    "Restriction @ W": pylops.Restriction(rays, np.arange(2 * rays // 3), dtype="float32") @ W,
    "VStack": pylops.VStack([W, 0.5 * gradient]),
}


def iterations(solver, operator, M):
    """Solve (op^T op + lambda) x = f with one of SciPy's solvers."""
    if isinstance(operator, astra.OpTomo):  # Its matvec fails on SciPy 1.18.
        operator = LinearOperator(operator.shape, operator.FP, operator.BP, dtype="float32")
    operator = aslinearoperator(operator)

    def normal(x):
        return operator.rmatvec(operator.matvec(x.astype("float32"))) + strength * x

    A = LinearOperator((size**2, size**2), normal, dtype="float64")
    steps = []
    _, failed = solver(A, normal(phantom), M=M, rtol=1e-5, callback=steps.append)
    assert not failed
    return len(steps)


print(f"{'Iterations':18}{'cg':>6}{'with WMG':>10}")
for name, operator in operators.items():
    M = astra_wmg.WMG(operator, regularization=strength, dims=(size, size))
    plain, ours = iterations(cg, operator, None), iterations(cg, operator, M)
    print(f"{name:18}{plain:6}{ours:10}")
    assert ours < plain

# The paper's cycle is not symmetric, so it goes with BiCGStab.
M = astra_wmg.WMG(W, regularization=strength, cycle="hybrid", levels=2)
print(M)
plain, ours = iterations(bicgstab, W, None), iterations(bicgstab, W, M)
print(f"bicgstab: {plain} iterations, {ours} with WMG")
assert ours < plain

# pylops squares epsI, and passes M on to SciPy.
M = astra_wmg.WMG(W, regularization=strength)
image, failed = normal_equations_inversion(
    W, W @ phantom, None, epsI=strength**0.5, engine="scipy", M=M, rtol=1e-5, maxiter=40
)
error = np.linalg.norm(image.ravel() - phantom) / np.linalg.norm(phantom)
print(f"normal_equations_inversion: error {error:.3f}")
assert not failed and error < 0.15


def race(name, stack, sinogram):
    """Run LSQR on a stack, without and with the factor of its preconditioner."""
    data = np.append(sinogram, np.zeros(stack.shape[0] - sinogram.size, "float32"))
    M = astra_wmg.WMG(stack)
    print(M)
    tight = {"atol": 1e-5, "btol": 1e-5}
    expected, _, plain, *_ = lsqr(stack, data, **tight)
    image, _, ours, *_ = preconditioned_inversion(stack, data, M.factor, **tight)
    print(f"{name}: {plain} steps of LSQR, {ours} with the factor")
    assert ours < plain
    assert np.linalg.norm(image.ravel() - expected) < 0.01 * np.linalg.norm(expected)


race("A stack with a gradient", operators["VStack"], W @ phantom)

# A dynamic scan: the object drifts, and each frame has its own 24 golden angles.
golden = np.arange(8 * 24).reshape(8, 24) * np.pi * (5**0.5 - 1) / 2
beams = [astra.create_proj_geom("parallel", 1.0, size, each) for each in golden]
frames = pylops.BlockDiag([astra_wmg.Projection(beam, vol_geom) for beam in beams])
movie = np.stack([np.roll(phantom, shift - 4) for shift in range(8)])
derivatives = [
    weight * pylops.FirstDerivative((8, size, size), axis, kind="forward", dtype="float32")
    for axis, weight in enumerate([10.0, 2.0, 2.0])
]
race("A dynamic scan", pylops.VStack([frames, *derivatives]), frames @ movie.ravel())
