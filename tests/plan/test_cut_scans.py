"""Cone beams that are solved in slabs."""

import os
import time
import tracemalloc
from dataclasses import replace

import astra
import dask.array
import distributed
import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from astra_wmg import Projection, reconstruct
from astra_wmg.cli import main
from astra_wmg.formats import tiff
from astra_wmg.formats.output import VolumeFile
from astra_wmg.geometry import from_astra
from astra_wmg.geometry.extent import heights_crossed, rays_through
from tests.builders import mbir, scans, troubles, volumes
from tests.builders.harness import algorithm, note
from tests.builders.scans import error

pytestmark = pytest.mark.slow

SHAPE = 96, 40, 40


@pytest.fixture(scope="module")
def tall():
    return volumes.orbit_scan("circle", SHAPE, 60)


def in_slabs(scan, share=0.45, **options):
    budget = share * volumes.whole_bytes(scan, **options)
    result = reconstruct(*scan.arguments, max_memory=int(budget), **options)
    assert "slabs of up to" in note(result, "plan") and "then 1 slab " not in note(result, "plan")
    return result


def assert_like_the_whole(scan, share=0.45, **options):
    whole, cut = reconstruct(*scan.arguments, **options), in_slabs(scan, share, **options)
    assert "slabs" not in note(whole, "plan") and cut.converged
    assert error(cut.image, whole.image) < 0.02
    by_slice = np.linalg.norm(cut.image - whole.image, axis=(1, 2))
    assert by_slice.max() < 0.05 * np.linalg.norm(whole.image, axis=(1, 2)).max()
    return whole, cut


@pytest.mark.parametrize("penalty", ["gradient", "huber"])
@pytest.mark.parametrize("orbit", volumes.ORBITS)
def test_slabs_give_the_whole_solve(orbit, penalty):
    whole, cut = assert_like_the_whole(volumes.orbit_scan(orbit, SHAPE, 60), penalty=penalty)
    assert cut.regularization == pytest.approx(whole.regularization, 0.35)


@pytest.mark.parametrize(
    "case", ["tv", "identity", "bounds", "weights", "masks", "start", "cycle", "faults"]
)
def test_every_option(tall, case):
    rng, shape = np.random.default_rng(0), tall.sinogram.shape
    disc = np.broadcast_to(np.hypot(*np.indices(SHAPE[1:]) - 19.5) < 19, SHAPE)
    options = {
        "tv": {"penalty": "tv"},
        "identity": {"penalty": "identity"},
        "bounds": {"min_value": 0, "max_value": np.full(SHAPE, 0.8)},
        "weights": {"weights": rng.uniform(0.5, 2, shape)},
        "masks": {"sinogram_mask": rng.random(shape) < 0.9, "volume_mask": disc},
        "start": {"x0": tall.truth},
        "cycle": {"cycle": "none", "regularization": 10},
    }.get(case, {})
    if case == "faults":
        tall = troubles.faulty(troubles.faulty(tall, "blank frame"), "flicker of 3%")
    assert assert_like_the_whole(tall, **options)[1].rings == (case == "faults")


def test_odd_sizes():
    assert_like_the_whole(volumes.orbit_scan("circle", (91, 37, 41), 55))


def test_the_binned_scan_is_cut_too():
    scan = volumes.orbit_scan("helix", (384, 48, 48), 64)
    options = {"regularization": 10, "margin": 0, "rings": False}
    assert_like_the_whole(scan, 0.1, **options)


@pytest.mark.parametrize("penalty", ["gradient", "huber"])
def test_what_is_reported_gives_the_same_slabs(tall, penalty):
    scan = mbir.with_bands(tall, 0)
    first = in_slabs(scan, penalty=penalty)
    names = "regularization", "edge_scale", "margin", "rings", "noise_weights"
    again = in_slabs(scan, penalty=penalty, **{name: getattr(first, name) for name in names})
    assert first.rings and error(again.image, first.image) < 1e-5


def test_a_tight_tolerance_in_slabs_warns(tall):
    with pytest.warns(UserWarning, match="slabs, which come no nearer to the minimiser"):
        in_slabs(tall, tolerance=1e-3, iterations=1)


def test_the_plugin_writes_its_volume_in_slabs(tall):
    budget = int(0.45 * volumes.whole_bytes(tall))
    with algorithm(tall, MaxMemory=budget) as running:
        assert not running.run(0).any()
        assert error(running.run(200), in_slabs(tall).image) < 0.01


def test_arrays_on_disk_keep_the_memory_within_the_budget(tmp_path):
    scan = volumes.orbit_scan("circle", (192, 64, 64), 64)
    budget = int(volumes.whole_bytes(scan) / 3)
    expected = reconstruct(*scan.arguments, max_memory=budget).image
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["data"], out = scan.sinogram, file.create_dataset("x", scan.truth.shape, "f4")
        tracemalloc.start()
        reconstruct(file["data"], *scan.arguments[1:], out=out, max_memory=budget)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert np.array_equal(out[...], expected) and peak < 1.2 * budget


def test_bad_data_are_found_before_anything_is_written(tall):
    data, out = tall.sinogram.copy(), np.full(SHAPE, 7, "f4")
    data[-1, 3, 3] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        in_slabs(replace(tall, sinogram=data), out=out, regularization=5, margin=0, rings=False)
    assert (out == 7).all()


@pytest.mark.parametrize(("tilt", "budget"), [(0, 2e8), (0.6, 8e9)])
def test_what_cannot_be_cut_is_refused_at_once(tilt, budget):
    circle = astra.create_proj_geom("cone", 1.5, 1.5, 512, 512, np.arange(720) / 115, 1536, 768)
    proj_geom = astra.geom_2vec(circle)
    proj_geom["Vectors"][:, [2, 5]] = 1536 * tilt, -768 * tilt
    data = np.broadcast_to(np.float32(np.nan), (512, 720, 512))
    with pytest.raises(MemoryError, match="Bin the data"):
        reconstruct(data, proj_geom, astra.create_vol_geom(512, 512, 512), max_memory=budget)


@given(st.sampled_from(volumes.ORBITS), st.integers(0, 30), st.integers(1, 10), st.floats(-1, 1))
def test_a_slab_gets_all_its_rays_and_they_their_slices(orbit, first, count, roll):
    scan = volumes.orbit_scan(orbit, (40, 12, 14), 10, roll=roll)
    geometry, slices = from_astra(*scan.arguments[1:]), slice(first, first + count)
    operator, slab = scan.operator(), np.zeros((40, 12, 14), "f4")
    slab[slices] = 1 + np.random.default_rng(0).random(slab[slices].shape)
    rays = rays_through(geometry, slices, (0, 0, 0))
    part, shadow = geometry.cropped(slices, *rays), operator @ slab
    assert error(Projection(part.proj_geom, part.vol_geom) @ slab[slices], shadow[rays]) < 1e-5
    shadow[rays] = 0
    assert not shadow.any()
    shadow[rays] = 1
    crossed = np.flatnonzero((operator.H @ shadow).any(axis=(1, 2))) - first
    low, high = heights_crossed(part)
    assert low - 1 <= crossed[0] and crossed[-1] <= high + 1


@pytest.mark.parametrize("share", [0.45, 10])
def test_dask_gives_a_task_a_slab(tall, share):
    budget = int(share * volumes.whole_bytes(tall, penalty="huber"))
    options = {"penalty": "huber", "max_memory": budget}
    expected = reconstruct(*tall.arguments, **options)
    lazy = reconstruct(dask.array.from_array(tall.sinogram, 16), *tall.arguments[1:], **options)
    assert lazy.notes == expected.notes and (lazy.image.numblocks[0] > 1) == (share < 1)
    assert error(lazy.image.compute(), expected.image) < 1e-4


def test_weights_on_disk_stay_there(tmp_path):
    shape = 2048, 32, 32
    weights = np.lib.format.open_memmap(tmp_path / "weights.npy", "w+", "f4", shape)
    geometries = scans.projection_geometry("parallel", 32, 32), astra.create_vol_geom(32)
    data, options = dask.array.ones(shape), {"regularization": 1, "margin": 0, "rings": False}
    reconstruct(data[:32], *geometries, weights=weights[:32], **options)
    tracemalloc.start()
    reconstruct(data, *geometries, weights=weights, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < weights.nbytes / 2


def test_a_cluster_survives_a_killed_worker(tall):
    expected = in_slabs(tall).image
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, **settings) as ours,
        distributed.Client(ours) as client,
    ):
        lazy = in_slabs(replace(tall, sinogram=dask.array.from_array(tall.sinogram, (16, -1, -1))))
        before = set(client.run(os.getpid).values())
        blocks = client.compute(list(lazy.image.to_delayed().ravel()))
        while not any(block.done() for block in blocks):
            time.sleep(0.01)
        assert not all(block.done() for block in blocks)
        os.kill(min(before), 9)
        assert error(np.concatenate(client.gather(blocks)), expected) < 1e-4


@pytest.fixture
def flags(tall, tmp_path):
    """The command for a folder of compressed views, with too little memory to solve it whole."""
    (folder := tmp_path / "scan").mkdir()
    for view, image in enumerate(tall.sinogram.swapaxes(0, 1)):
        tifffile.imwrite(folder / f"view{view}.tif", image, compression="zlib")
    distances = [tall.proj_geom[f"DistanceOrigin{end}"] for end in ("Source", "Detector")]
    return (
        "scan", "--no-log", "--geometry", "cone", "--pixel-size", 1.5, "--angle-range", 0, 354,
        "--source-distance", distances[0], "--detector-distance", distances[1],
        "--centre", (tall.sinogram.shape[2] - 1) / 2, "--roll", 0, "--no-reverse", "--no-align",
        "--size", 40, "--max-memory", int(0.45 * volumes.whole_bytes(tall)),
    )  # fmt: skip


def interrupted(run, monkeypatch, tmp_path, *words):
    """Stop the command in its third slab. Returns the list that counts later slabs."""
    write, written = VolumeFile.__setitem__, []

    def counted(self, slices, values):
        written.append(slices)
        write(self, slices, values + 100 * (len(written) == 3))
        if len(written) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(VolumeFile, "__setitem__", counted)
    assert main(["reconstruct", *map(str, words)]) == 130
    assert len(list(tmp_path.glob(".*"))) == 2 and not list(tmp_path.glob("again.*"))
    return written


@pytest.mark.parametrize("extra", [(), ("--scheduler", "threads")])
def test_the_command_goes_on_after_an_interruption(run, flags, extra, monkeypatch, tmp_path):
    assert "slabs of up to" in run(*flags, *extra, "-o", "once.mrc")
    written = interrupted(run, monkeypatch, tmp_path, *flags, *extra, "-o", "again.mrc")
    assert "resumed" in run(*flags, *extra, "-o", "again.mrc")
    assert written[3] == written[2] and not list(tmp_path.glob(".*"))
    with mrcfile.open("once.mrc") as once, mrcfile.open("again.mrc") as again:
        assert np.array_equal(once.data, again.data) and again.header.dmax == once.data.max()


@pytest.mark.parametrize("change", ["flag", "scan", "journal"])
def test_another_run_starts_anew(run, flags, change, monkeypatch, tmp_path):
    words = *flags, "-o", "again.npy", "--iterations", 2
    written = interrupted(run, monkeypatch, tmp_path, *words)
    if change == "scan":
        os.utime(tmp_path / "scan" / "view7.tif", (1, 1))
    if change == "journal":
        next(tmp_path.glob(".*partial")).unlink()
        (journal,) = tmp_path.glob(".*resume")
        journal.write_text(journal.read_text().replace('"file": "', '"file": "scan/view0.tif'))
    words += ("--rings",) * (change == "flag") + ("--force",) * (change != "journal")
    assert "resumed" not in run(*words)
    assert written[3].start == 0 and not list(tmp_path.glob(".*"))


def test_packed_images_are_decoded_once(run, flags, monkeypatch):
    load, decoded = tiff._load, []

    def counted(pages, alone, index):
        decoded.extend(pages[index[0]])
        return load(pages, alone, index)

    monkeypatch.setattr(tiff, "_load", counted)
    run(*flags, "-o", "out.npy", "--iterations", 1)
    assert 60 <= len(decoded) <= 62
