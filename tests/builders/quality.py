"""The methods that users ran before, and how an image is judged against them."""

from functools import cache

import astra
import numpy as np
import pylops
import scipy.sparse.linalg

import astra_wmg
from tests.builders import phantoms, scans
from tests.builders.harness import algorithm, cgls_iterates, solve
from tests.builders.scans import error

IMAGES = {"Shepp-Logan": scans.shepp_logan, "Photograph": scans.photograph}


def as_good(ours: float, theirs: float) -> bool:
    return ours <= max(1.05 * theirs, theirs + 0.015)


def sirt(operator, data: np.ndarray, count: int) -> np.ndarray:
    """Return ASTRA's SIRT on any operator."""
    rows, columns = operator @ np.ones(operator.dims), operator.H @ np.ones(operator.dimsd)
    rows, columns = (1 / np.where(sums > 1e-6, sums, np.inf) for sums in (rows, columns))
    image = np.zeros(operator.dims, np.float32)
    for _ in range(count):
        image += columns * (operator.H @ (rows * (data - operator @ image)))
    return image


def cgls_errors(scan: scans.Scan, count: int = 100) -> list[float]:
    return [error(x, scan.truth) for x in cgls_iterates(scan.operator(), scan.sinogram, count)]


def against_cgls(scan: scans.Scan) -> tuple[float, float]:
    """Return the error of a default run and that of the best CGLS iterate."""
    return error(solve(scan).image, scan.truth), min(cgls_errors(scan))


def habits(scan: scans.Scan) -> tuple[np.ndarray, np.ndarray]:
    """Return the images of CGLS(20) and SIRT(150), which is what scripts run."""
    *_, last = cgls_iterates(scan.operator(), scan.sinogram, 20)
    return last, sirt(scan.operator(), scan.sinogram, 150)


def against_habit(scan: scans.Scan) -> tuple[float, float]:
    """Return the error of a default run and the lower of those of CGLS(20) and SIRT(150)."""
    return error(solve(scan).image, scan.truth), min(error(x, scan.truth) for x in habits(scan))


def against_best_lambda(scan: scans.Scan, **options) -> float:
    """Return the error of a default run over the least that any lambda gives."""
    first = astra_wmg.reconstruct(*scan.arguments, **options)
    options |= {"margin": first.margin, "rings": first.rings}

    @cache
    def miss(step: int) -> float:
        result = astra_wmg.reconstruct(
            *scan.arguments, regularization=first.regularization * 1.5**step, **options
        )
        return error(result.image, scan.truth)

    step = 0
    while abs(step) < 12 and (best := min((step, step - 1, step + 1), key=miss)) != step:
        step = best
    return error(first.image, scan.truth) / miss(step)


def hard_cases():
    """Yield scans on which a smooth image is hard put to match early stopping."""
    wide = {**scans.projection_geometry("parallel", 128, 180), "DetectorCount": 180}
    tube = np.array([[1, 0.7, 0.7, 0, 0, 0], [-1, 0.62, 0.62, 0, 0, 0]])
    for name, shapes, proj_geom, noise in (
        ("Discs without noise, detector 1.4 grids wide", phantoms.foam(1, 12), wide, 0),
        ("Centred tube without noise", tube, scans.projection_geometry("parallel", 128, 180), 0),
        ("Centred tube, 1% noise", tube, scans.projection_geometry("parallel", 128, 180), 0.01),
    ):
        data = scans.add_noise(phantoms.line_integrals(shapes, 64, proj_geom), noise)
        truth = phantoms.pixel_means(shapes, 64, 128)
        yield name, against_cgls(scans.Scan(data, proj_geom, astra.create_vol_geom(128), truth))
    for size in (96, 128, 256):
        scan = scans.simulate(scans.shepp_logan(size), 45, 0, kernel="strip")
        yield f"Shepp-Logan of {size}, 45 `strip` views, same projector", against_habit(scan)


def left_out_misses(scan: scans.Scan, variants: list[dict]) -> list[float]:
    """Return each variant's miss on every 7th view, relative to the best CGLS iterate's."""
    left_out = np.arange(len(scan.sinogram)) % 7 == 3
    seen, unseen = scan.views(~left_out), scan.views(left_out)
    operator = unseen.operator()
    iterates = cgls_iterates(seen.operator(), seen.sinogram)
    best = min(error(operator @ image, unseen.sinogram) for image in iterates)
    images = (astra_wmg.reconstruct(*seen.arguments, 150, **variant).image for variant in variants)
    return [error(operator @ image, unseen.sinogram) / best for image in images]


def bounded_sirt(scan: scans.Scan) -> np.ndarray:
    with algorithm(
        scan,
        "SIRT",
        "line_fanflat" if "fan" in scan.proj_geom["type"] else "linear",
        MinConstraint=0,
    ) as sirt:
        return sirt.run(150)


def primal_dual(scan: scans.Scan, strength: float, iterations: int, balance: float, callback=None):
    """Minimise the TV objective with x >= 0 by PyProximal; `balance` trades the two step sizes."""
    import pyproximal

    operator = scan.operator()
    norm = scipy.sparse.linalg.svds(
        scipy.sparse.linalg.aslinearoperator(operator),
        1,
        tol=1e-3,
        return_singular_vectors=False,
        random_state=0,
    )[0]
    # Both blocks get the norm 1.
    gradient = pylops.Gradient(operator.dims, kind="forward", dtype="float32")
    stacked = pylops.VStack([float(1 / norm) * operator, 8**-0.5 * gradient], dtype="float32")
    terms = [
        pyproximal.L2(b=scan.sinogram.ravel() / norm, sigma=float(norm) ** 2),
        pyproximal.L21(ndim=2, sigma=strength * 8**0.5),
    ]
    dual = pyproximal.VStack(terms, nn=[operator.shape[0], gradient.shape[0]])
    start, step = np.zeros(operator.shape[1], np.float32), 0.99 / 2**0.5
    return pyproximal.optimization.primaldual.PrimalDual(
        pyproximal.Box(lower=0), dual, stacked, start, step / balance, step * balance,
        niter=iterations, callback=callback,
    )  # fmt: skip


def matthews(image: np.ndarray, reference: np.ndarray) -> float:
    """Return the Matthews correlation with a segmentation, after Otsu's threshold."""
    from skimage.filters import threshold_otsu

    image = np.maximum(image, 0)
    return float(np.corrcoef((image > threshold_otsu(image)).ravel(), reference.ravel())[0, 1])
