"""Outputs that are interrupted, damaged, locked or too large."""

import os
import subprocess
import sys

import h5py
import numpy as np
import psutil
import pytest
import tifffile

from astra_wmg import read
from astra_wmg.cli.locking import locked
from astra_wmg.cli.resuming import resumable, swept
from astra_wmg.cli.target import Target
from astra_wmg.formats import tiff
from astra_wmg.formats.base import Layout
from astra_wmg.formats.table import writer_for
from tests.builders.raw_foam import saved

SLABS = np.random.default_rng(2).random((9, 4, 5), np.float32)


def write_slabs(path, until):
    layout = Layout(SLABS.shape)
    with swept(path), resumable(path, "run", writer_for(path), layout) as volume:
        begun = volume.finished
        volume.begin()
        for first in range(begun, until, 3):
            volume[first : first + 3] = SLABS[first : first + 3]
            volume.finish(first + 3, True, False)
        if until < len(SLABS):
            raise KeyboardInterrupt
        Target(path).receive(volume, layout, {}, path)
    return begun


@pytest.mark.filterwarnings("ignore:The unfinished file")
@pytest.mark.parametrize(
    ("kind", "suffix"), [("npy", "npy"), ("tiff", "tif"), ("hdf5", "h5"), ("mrc", "mrc")]
)
@pytest.mark.parametrize(
    ("damage", "kept"), [("none", 6), ("cut", 3), ("value", 3), ("header", 6), ("empty", 0)]
)
def test_damaged_slabs_of_a_partial_file_are_done_again(tmp_path, kind, suffix, damage, kept):
    with pytest.raises(KeyboardInterrupt):
        write_slabs(path := tmp_path / f"out.{suffix}", 6)
    (partial,) = tmp_path.glob(".*.partial")
    content = bytearray(partial.read_bytes())
    at = content.index(SLABS[4].tobytes())
    if damage in ("value", "header"):
        content[at if damage == "value" else 1] ^= 255
    partial.write_bytes(content[: {"cut": at, "empty": 0}.get(damage)])
    assert write_slabs(path, 9) == kept
    with h5py.File(path) if kind == "hdf5" else open(path) as file:
        loaders = {
            "npy": np.load,
            "tiff": tifffile.imread,
            "mrc": pytest.importorskip("mrcfile").read,
        }
        np.testing.assert_array_equal(
            loaders[kind](path) if kind in loaders else file["reconstruction"], SLABS
        )
    assert list(tmp_path.iterdir()) == [path]


def test_a_second_run_is_refused_while_the_first_lives_but_not_after_its_death(run, tmp_path):
    words = saved("."), "-o", "x.npy", "--slices", "0:1"
    with locked(tmp_path / "x.npy", "x.npy"):
        assert "Another run is writing" in run(*words, status=1)
        (lock,) = tmp_path.glob(".*.lock")
    lock.touch()  # This is what a killed run leaves.
    run(*words)
    assert not lock.exists()


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["h5", "tif", "mrc", "npy"])
def test_a_full_disk_gives_one_line_of_error(tmp_path, suffix):
    resource = pytest.importorskip("resource", reason="Windows has no limit on a file's size")
    command = "import sys; from astra_wmg.cli import main; sys.exit(main(sys.argv[1:]))"
    read(path := saved(tmp_path))  # No compiled kernel is left to be saved under the limit.
    done = subprocess.run(
        [
            sys.executable,
            "-c",
            command,
            path,
            "-o",
            tmp_path / f"x.{suffix}",
            "--size",
            "256",
            "--voxel-size",
            "0.25",
        ],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1_500_000,) * 2),
    )
    assert done.returncode == 1 and len(done.stderr.splitlines()) == 1
    assert "Free some space" in done.stderr and list(tmp_path.iterdir()) == [path]


def test_a_large_tiff_is_laid_out_as_imagej_does(tmp_path, monkeypatch):
    monkeypatch.setattr(tiff, "_PLAIN_TIFF", 100)
    write_slabs(path := tmp_path / "x.tif", 9)
    with tifffile.TiffFile(path) as file:
        assert file.is_imagej and not file.is_bigtiff and len(file.pages) == 1
        assert all(tag.valueoffset < file.series[0].dataoffset for tag in file.pages[0].tags)
        np.testing.assert_array_equal(file.asarray(), SLABS)


def test_no_lock_is_left_where_an_open_file_cannot_be_removed(tmp_path, monkeypatch):
    def unlink_as_on_windows(path, unlink=os.unlink):
        if os.path.realpath(path) in {each.path for each in psutil.Process().open_files()}:
            raise PermissionError("The file is in use")
        unlink(path)

    monkeypatch.setattr(os, "unlink", unlink_as_on_windows)
    with locked(tmp_path / "x.npy", "x.npy"):
        assert len(list(tmp_path.iterdir())) == 1
    assert list(tmp_path.iterdir()) == []
