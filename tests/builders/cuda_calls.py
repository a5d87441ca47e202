"""Small calls of ASTRA's CUDA types, and what a real GPU gave for them.

`python -m benchmarks.gpu --record` renews the file. No input comes from a projector of ours.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import astra
import numpy as np
from scipy.spatial.transform import Rotation

from tests.builders.harness import algorithm
from tests.builders.scans import Scan

RECORD = Path(__file__).with_name("cuda_outputs.npz")


def _rough_bump(shape: tuple[int, ...]) -> np.ndarray:
    """Return a lopsided bump with some noise, so that a flip or another footprint shows."""
    places = np.ix_(*(np.linspace(-1.2, 0.9, size) for size in shape))
    noise = np.random.default_rng(0).random(shape)
    return (np.exp(-2 * sum(each**2 for each in places)) * (0.8 + 0.4 * noise)).astype(np.float32)


def _scan(proj_geom: dict, vol_geom: dict) -> Scan:
    data, image = (_rough_bump(astra.geom_size(each)) for each in (proj_geom, vol_geom))
    return Scan(data, proj_geom, vol_geom, image)


def small_scans() -> dict[str, Scan]:
    turn, create = 0.1 + np.arange(12) * np.pi / 6, astra.create_proj_geom
    plane, solid = astra.create_vol_geom(14, 16), astra.create_vol_geom(9, 10, 7)
    cone = create("cone", 1.4, 1.5, 8, 12, turn, 40, 20)
    vectors = astra.geom_2vec(cone)["Vectors"]
    tilted = Rotation.from_euler("xy", [25, 10], degrees=True).apply(vectors.reshape(-1, 3))
    helix = vectors + np.outer(np.linspace(-14, 14, 12), np.isin(np.arange(12), [2, 5]))
    sliding = np.tile(
        [0, -40, 0, 0, 20, 0, 1.5, 0, 0, 0, 0, 1.4], (12, 1)
    )  # Only the source moves.
    sliding[:, 0] = np.linspace(-20, 15, 12)
    rays = sliding * np.tile([1, 1, 1, 0, 0, 0, 1, 1, 1, 1, 1, 1], (12, 1))
    geometries = {
        "slanted": (create("parallel_vec", 20, rays[:, [0, 1, 3, 4, 6, 7]]), plane),
        "slanted fan": (create("fanflat_vec", 20, sliding[:, [0, 1, 3, 4, 6, 7]]), plane),
        "slanted stack": (create("parallel3d_vec", 8, 12, rays), solid),
        "slanted cone": (create("cone_vec", 8, 12, sliding), solid),
        "parallel": (create("parallel", 1, 20, turn / 2), plane),
        "fine": (create("parallel", 0.4, 50, turn / 2), plane),
        "coarse": (create("parallel", 2, 10, turn / 2), plane),
        "fan": (create("fanflat", 1.5, 20, turn, 40, 20), plane),
        "stack": (create("parallel3d", 1, 1, 7, 12, turn / 2), solid),
        "cone": (cone, solid),
        "oblong": (cone, astra.create_vol_geom(9, 10, 7, -4, 5, -3, 2, -5, 4)),
        "tilted": (create("cone_vec", 8, 12, tilted.reshape(-1, 12)), solid),
        "helix": (create("cone_vec", 8, 12, helix), solid),
    }
    if astra.__version__ >= "2.4":
        curved = np.column_stack([vectors, np.full(12, 30.0)])
        geometries["curved"] = create("cyl_cone_vec", 8, 12, curved), solid
    return {name: _scan(*each) for name, each in geometries.items()}


class Call(NamedTuple):
    kind: str
    scan: str
    options: dict
    projector: dict

    @property
    def name(self) -> str:
        return " ".join([self.kind, self.scan, *self.options, *self.projector])

    def output(self, scan: Scan) -> np.ndarray:
        """Run three iterations, from a start that is not zero unless that is overwritten."""
        kernel = "cuda3d" if scan.truth.ndim == 3 else "cuda"
        options = {
            name: (scan.sinogram if name.startswith("Sinogram") else scan.truth) > 0.05
            if name.endswith("MaskId")
            else value
            for name, value in self.options.items()
        }
        with algorithm(scan, self.kind, kernel, self.projector, **options) as running:
            if self.kind.startswith(("FP", "EM", "SIRT")):
                running.volume[...] = scan.truth if self.kind.startswith("FP") else 0.1
            image = running.run(3)
            return running.sinogram.copy() if self.kind.startswith("FP") else image


def calls() -> Iterator[Call]:
    for name, scan in small_scans().items():
        for way in ("FP", "BP"):
            yield Call(way + "3D" * (scan.truth.ndim == 3) + "_CUDA", name, {}, {})
    rays, points = {"DetectorSuperSampling": 2}, {"VoxelSuperSampling": 2}
    masks = dict.fromkeys(("SinogramMaskId", "ReconstructionMaskId"))
    for kind, scan, options in (
        ("FP_CUDA", "coarse", rays),
        ("BP_CUDA", "fine", {"PixelSuperSampling": 2}),
        ("FBP_CUDA", "parallel", {}),
        ("FBP_CUDA", "fan", {"FilterType": "hann", "FilterD": 0.8}),
        ("FBP_CUDA", "fan", {"ShortScan": True}),
        ("SIRT_CUDA", "parallel", {"MinConstraint": 0.02, "Relaxation": 1.5}),
        ("SIRT_CUDA", "fan", masks),
        ("SART_CUDA", "parallel", {"ProjectionOrder": "sequential"}),
        ("SART_CUDA", "fan", {"ProjectionOrder": "sequential"}),
        ("CGLS_CUDA", "parallel", {}),
        ("CGLS_CUDA", "fan", {"ReconstructionMaskId": None}),
        ("EM_CUDA", "parallel", {}),
        ("FDK_CUDA", "cone", {}),
        ("FDK_CUDA", "cone", {"ShortScan": True}),
        ("FDK_CUDA", "tilted", {"FilterType": "hann"}),
        ("SIRT3D_CUDA", "cone", {"MinConstraint": 0.02, **masks}),
        ("SIRT3D_CUDA", "helix", {}),
        ("CGLS3D_CUDA", "stack", {}),
        ("CGLS3D_CUDA", "cone", {"ReconstructionMaskId": None}),
    ):
        yield Call(kind, scan, options, {})
    yield Call("FP3D_CUDA", "cone", {}, rays)
    yield Call("BP3D_CUDA", "cone", {}, points)


def outputs() -> dict[str, np.ndarray]:
    """Return what the calls give in this process, whoever serves them."""
    scans = small_scans()
    return {call.name: call.output(scans[call.scan]) for call in calls()}
