"""What ASTRA 2.5 refuses is refused at the same call, and what it only ignores runs."""

import contextlib
from dataclasses import replace

import astra
import astra.experimental
import numpy as np
import pytest
from astra.log import AstraError

import astra_wmg
from tests.builders import scans, volumes
from tests.builders.scans import error

pytestmark = pytest.mark.skipif(astra.use_cuda(), reason="there is a GPU")
ANGLES = np.arange(10) * np.pi / 5


def ones(proj_geom, vol_geom):
    return scans.Scan(np.ones(astra.geom_size(proj_geom), "f4"), proj_geom, vol_geom)


FLAT = ones(astra.create_proj_geom("parallel", 1, 12, ANGLES), astra.create_vol_geom(8))
FAN = ones(astra.create_proj_geom("fanflat", 1, 12, ANGLES, 40, 20), FLAT.vol_geom)
OBLONG = replace(FLAT, vol_geom=astra.create_vol_geom(8, 8, -4, 4, -4, 4.001))
OFF_CENTRE = replace(FAN, vol_geom=astra.create_vol_geom(8, 8, -3, 5, -4, 4))
CONE = scans.cone_scan(8, 10)
TALL = replace(CONE, vol_geom=astra.create_vol_geom(8, 8, 8, -4, 4, -4, 4, -4, 4.0004))
STACK = ones(astra.create_proj_geom("parallel3d", 1, 1, 8, 8, ANGLES), CONE.vol_geom)
CURVED = volumes.orbit_scan("curved", (8, 8, 8), 10)
RAYS = {"DetectorSuperSampling": 2}
POINTS = {"VoxelSuperSampling": 2}


def projector(scan, kernel="default", **options):
    module, kind = (
        (astra.projector, "cuda") if scan.sinogram.ndim == 2 else (astra.projector3d, "cuda3d")
    )
    geometries = {"ProjectionGeometry": scan.proj_geom, "VolumeGeometry": scan.vol_geom}
    return module.create(
        {"type": kind, "ProjectionKernel": kernel, "option": options, **geometries}
    )


def config(kind, scan, projector_id=None, **options):
    store = astra.data2d if scan.sinogram.ndim == 2 else astra.data3d
    volume_key = "VolumeDataId" if kind.startswith("FP") else "ReconstructionDataId"
    return {
        "type": kind,
        "ProjectionDataId": store.create("-sino", scan.proj_geom, scan.sinogram),
        volume_key: store.create("-vol", scan.vol_geom, 1),
        "option": options,
        **({} if projector_id is None else {"ProjectorId": projector_id}),
    }


def creates(create, cfg):
    with contextlib.suppress(AstraError):
        astra.algorithm.delete(create(cfg))
        return True
    return False


@pytest.mark.filterwarnings("ignore:As in ASTRA")
@pytest.mark.parametrize("kind", ["FP_CUDA", "BP_CUDA", "FP3D_CUDA", "BP3D_CUDA", "FDK_CUDA"])
def test_creation_fails_where_astras_own_does(served, kind):
    """ASTRA's CUDA build creates these types even without a GPU."""
    in_2d = kind in ("FP_CUDA", "BP_CUDA")
    usual, *others = (FLAT, FAN, OBLONG, OFF_CENTRE) if in_2d else (CONE, TALL, STACK, CURVED)
    if astra.__version__ < "2.5" or not creates(served, config(kind, usual)):
        pytest.skip("this needs the CUDA build of ASTRA 2.5")
    cases = [(scan, {}) for scan in others]
    cases += [(usual, {"projector_id": each}) for each in (-1, 10**6)]
    cases += [
        (usual, {name: value})
        for name, values in {
            "MinConstraint": (0, None, -np.inf),
            "MaxConstraint": (1.5, np.inf, np.nan),
            "DetectorSuperSampling": (2, 0, 2.0, None),
            "PixelSuperSampling": (2, 0, 1.5),
            "VoxelSuperSampling": (2, 0, 2.0),
            "GPUindex": (-1, [0, 1], None),
            "ReconstructionMaskId": (-1, None),
            "SinogramMaskId": (-1, None),
            "Relaxation": (None,),
        }.items()
        for value in values
    ]
    differences = [
        (scan.proj_geom["type"], options)
        for scan, options in cases
        if creates(served, cfg := config(kind, scan, **options))
        != creates(astra.algorithm.create, cfg)
    ]
    # ASTRA's FP_CUDA takes no rays at all, and then projects a fan beam to zeros.
    assert differences == [("parallel", {"DetectorSuperSampling": 0})] * (kind == "FP_CUDA")


@pytest.mark.parametrize(
    ("kind", "scan", "options", "message"),
    [
        *(
            (f"{name}_CUDA", OBLONG, {}, "need square pixels")
            for name in ("BP", "FBP", "SIRT", "SART", "CGLS", "EM")
        ),
        ("FDK_CUDA", TALL, {}, "needs cubic voxels"),
        ("FDK_CUDA", STACK, {}, "not 'parallel3d'. Use astra_wmg.fbp"),
        ("FDK_CUDA", CURVED, {}, "not 'cyl_cone_vec'. Use astra_wmg.fbp"),
        ("CGLS3D_CUDA", CONE, {"MinConstraint": 0}, "takes no MinConstraint"),
        ("CGLS3D_CUDA", CONE, {"UseMaxConstraint": "yes"}, "or MaxConstraint"),
        ("CGLS3D_CUDA", CURVED, RAYS, "no supersampling for a curved detector"),
        ("SIRT3D_CUDA", CURVED, POINTS, "no supersampling for a curved detector"),
        ("SIRT3D_CUDA", CONE, {"GPUindex": [0, 1]}, "GPUindex must be one int"),
        ("SIRT3D_CUDA", CONE, {"Relaxation": None}, "Relaxation must be a finite number"),
        ("SIRT_CUDA", FLAT, {"MaxConstraint": np.inf}, "MaxConstraint must be a finite number"),
        ("SIRT_CUDA", FLAT, {"SinogramMaskId": -1}, "is no ASTRA data object"),
        ("CGLS_CUDA", FLAT, {"SinogramMaskId": None}, "takes no SinogramMaskId"),
        ("SART_CUDA", FLAT, {"ProjectionOrder": "Random"}, "one of random, sequential"),
    ],
)
def test_refused_at_creation(kind, scan, options, message):
    with pytest.raises(AstraError, match=message):
        astra.algorithm.create(config(kind, scan, **options))


@pytest.mark.parametrize(
    ("kind", "scan", "options", "message"),
    [
        ("FP_CUDA", OBLONG, {}, "need square pixels"),
        ("FBP_CUDA", OFF_CENTRE, {}, "Centre the grid"),
        ("FBP_CUDA", FAN, POINTS, "no VoxelSuperSampling in a fan beam"),
        ("SART_CUDA", FLAT, POINTS, "nor a projector with VoxelSuperSampling"),
        ("BP3D_CUDA", CURVED, POINTS, "no VoxelSuperSampling for a curved detector"),
        ("FP3D_CUDA", CURVED, {"kernel": "2d_weighting"}, "'2d_weighting' for a curved"),
        ("BP3D_CUDA", CURVED, {"kernel": "2d_weighting"}, "'2d_weighting' for a curved"),
        ("BP3D_CUDA", CONE, {"kernel": "matched_bp"}, "only for a curved detector"),
        ("SIRT3D_CUDA", STACK, {"kernel": "matched_bp"}, "only for a curved detector"),
    ],
)
def test_refused_only_when_run(kind, scan, options, message):
    made = astra.algorithm.create(config(kind, scan, projector(scan, **options)))
    with pytest.raises(AstraError, match=message):
        astra.algorithm.run(made)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "matched_bp"}, "'cuda' has no ProjectionKernel 'matched_bp'"),
        ({"kernel": "2d_weighting"}, "'cuda' has no ProjectionKernel '2d_weighting'"),
        ({"DetectorSuperSampling": 2.0}, "must be one int"),
        ({"GPUindex": [0, 1]}, "must be one int"),
    ],
)
def test_refused_projectors(options, message):
    with pytest.raises(AstraError, match=message):
        projector(FLAT, **options)


def test_a_curved_detector_ignores_rays_and_has_the_matched_kernel():
    operator = astra.OpTomo(projector(CURVED, "matched_bp", **RAYS, **POINTS))
    with pytest.warns(UserWarning, match="DetectorSuperSampling has no effect"):
        assert error(operator.FP(CURVED.truth), CURVED.operator() @ CURVED.truth) < 1e-5
    with pytest.warns(UserWarning, match="VoxelSuperSampling has no effect"):
        assert error(operator.BP(CURVED.sinogram), CURVED.operator().H @ CURVED.sinogram) < 1e-5


@pytest.mark.parametrize(("scan", "options"), [(CONE, {"kernel": "matched_bp"}), (CURVED, POINTS)])
def test_what_only_back_projection_refuses_projects_forward(scan, options):
    data = astra.OpTomo(projector(scan, **options)).FP(scan.truth)
    assert error(data, scan.operator() @ scan.truth) < 1e-5


def test_a_projector_of_the_other_dimension_is_refused_in_2d_and_ignored_in_3d():
    with pytest.raises(AstraError, match="not the id of an ASTRA projector in 2D"):
        astra.algorithm.create(config("SIRT_CUDA", FLAT, projector(CONE)))
    cfg = config("FP3D_CUDA", CONE, projector(FLAT, **RAYS))
    with pytest.warns(UserWarning, match="no 3D projector has it"):
        astra.algorithm.run(astra.algorithm.create(cfg))
    expected = CONE.operator() @ np.ones_like(CONE.truth)
    assert error(astra.data3d.get(cfg["ProjectionDataId"]), expected) < 1e-5


def test_accumulate_fdk_needs_a_cone_but_no_cubes():
    def accumulated(scan):
        volume_id = astra.data3d.create("-vol", scan.vol_geom)
        data_id = astra.data3d.create("-sino", scan.proj_geom, scan.sinogram)
        astra.experimental.accumulate_FDK(projector(scan), volume_id, data_id)
        return astra.data3d.get(volume_id)

    with pytest.raises(AstraError, match="needs a 'cone' or 'cone_vec'"):
        accumulated(STACK)
    thin = astra.create_vol_geom(16, 16, 32, -8, 8, -8, 8, -8, 8)
    scan = replace(scans.cone_scan(16, 40), vol_geom=thin)
    assert error(accumulated(scan), astra_wmg.fbp(*scan.arguments)) < 0.01


def test_the_direct_calls_take_the_arrays_that_astra_can_link():
    made, data = projector(CONE), CONE.sinogram.astype("f4")
    volume = np.ones((8, 8, 8), "f4")
    frozen = np.broadcast_to(volume, volume.shape)
    for array, kind, message in (
        (volume.T, ValueError, "contiguous"),
        (frozen, ValueError, "writable"),
        (volume.tolist(), TypeError, "take arrays"),
    ):
        with pytest.raises(kind, match=message):
            astra.experimental.direct_FP3D(made, array, data)
    with pytest.raises(AstraError, match="The mode must be"):
        astra.experimental.direct_FPBP3D(made, volume, data, 2, "FP")
    with pytest.raises(AstraError, match="need square pixels"):
        astra.experimental.direct_FPBP2D(projector(OBLONG), volume[0], FLAT.sinogram.copy(), "BP")
