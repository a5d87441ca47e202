"""WMG as the preconditioner of SciPy's and pylops' solvers, on several kinds of operator."""

import astra
import numpy as np
import pylops
from pylops.optimization.leastsquares import normal_equations_inversion
from scipy.sparse.linalg import LinearOperator, aslinearoperator, bicgstab, cg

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
