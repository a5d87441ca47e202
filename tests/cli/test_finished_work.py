"""Finished slabs are never lost or mixed, and messages fit what is on the disk."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from astra_wmg.cli import command, locking, main
from astra_wmg.cli.resuming import JournalledVolume
from astra_wmg.formats import output
from tests.builders.raw_foam import LINES

FLAGS = "--angles", "list.txt", "--centre", "31.5", "--max-memory", "3M", "--iterations", "2"


@pytest.fixture
def interrupted(run, tmp_path, monkeypatch, capsys):
    """Leave the first slab of x.npy, and the volume of an undisturbed run in whole.npy."""
    np.save("scan.npy", LINES)
    np.savetxt("list.txt", np.arange(90) * 2.0, "%5.1f")
    run("scan.npy", *FLAGS, "-o", "whole.npy")
    write = JournalledVolume.write_journal

    def stopping(self):
        write(self)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(JournalledVolume, "write_journal", stopping)
        assert main(["scan.npy", *FLAGS, "-o", "x.npy"]) == 130
    assert "was not written" in capsys.readouterr().err

    def again(*words):
        status = main(["reconstruct", *map(str, words)])
        return status, "".join(capsys.readouterr())

    return again


def assert_resumed(outcome, tmp_path):
    assert outcome[0] == 0 and "resumed:" in outcome[1] and not list(tmp_path.glob(".*"))
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), np.load(tmp_path / "whole.npy"))


def test_a_run_resumes_whatever_the_spelling_of_its_paths(interrupted, tmp_path, monkeypatch):
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    words = tmp_path / "scan.npy", *FLAGS, "--angles", "../list.txt", "-o", "../elsewhere/../x.npy"
    assert_resumed(interrupted(*words), tmp_path)


@pytest.mark.parametrize("change", ["flag", "list", "refused anyway"])
def test_finished_slabs_go_only_with_force_and_a_run_that_starts(interrupted, tmp_path, change):
    shutil.copy2("list.txt", "kept.txt")
    more = {"flag": ["--regularization", 9], "refused anyway": ["--margin", 10**6, "--force"]}
    if change == "list":  # The edit keeps the size and the time.
        Path("list.txt").write_text(Path("list.txt").read_text().replace(" 90.0", " 90.1"))
        shutil.copystat("kept.txt", "list.txt")
    status, said = interrupted("scan.npy", *FLAGS, "-o", "x.npy", *more.get(change, []))
    assert status == 1 and ("--force to discard" in said) == (change != "refused anyway")
    assert "same command" not in said
    shutil.copy2("kept.txt", "list.txt")
    assert_resumed(interrupted("scan.npy", *FLAGS, "-o", "x.npy"), tmp_path)


def test_what_a_killed_run_left_is_cleared_but_not_what_another_output_has(interrupted, tmp_path):
    output.scratch_beside(tmp_path / "x.npy").touch()
    output.scratch_beside(tmp_path / "x.npy").mkdir()
    (other := output.scratch_beside(tmp_path / "y.npy")).touch()
    outcome = interrupted("scan.npy", *FLAGS, "-o", "x.npy")
    other.unlink()
    assert_resumed(outcome, tmp_path)


def test_a_finished_solve_outlives_a_failure_to_write_it(interrupted, tmp_path, monkeypatch):
    def full(*_):
        raise OSError("The disk is full.")

    with monkeypatch.context() as patch:
        patch.setattr(output, "publish", full)
        status, said = interrupted("scan.npy", *FLAGS, "-o", "x.npy")
    assert status == 1 and "8 slices are done" in said
    assert_resumed(interrupted("scan.npy", *FLAGS, "-o", "x.npy"), tmp_path)


def test_an_interrupted_preview_does_not_deny_the_volume(run, monkeypatch):
    def stopping(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(command, "write_preview", stopping)
    np.save("scan.npy", LINES)
    said = run("scan.npy", "-o", "x.npy", "--preview", "x.png", status=130)
    assert "x.npy is written, but not its preview" in said and np.load("x.npy").any()


@pytest.mark.skipif(sys.platform == "win32", reason="links need a privilege on Windows")
@pytest.mark.parametrize("exists", [False, True])
def test_a_link_is_written_through(run, tmp_path, exists):
    np.save("scan.npy", LINES)
    Path("disk").mkdir()
    Path("x.npy").symlink_to("disk/volume")
    if exists:
        Path("disk/volume").touch()
    run("scan.npy", "-o", "x.npy", *["--force"] * exists)
    assert Path("x.npy").is_symlink() and np.load("disk/volume").shape == (8, 64, 64)
    assert os.listdir("disk") == ["volume"]


def test_a_place_that_cannot_be_written_is_named_by_the_output(run, monkeypatch):
    def refused(*_, **__):
        raise PermissionError(13, "Permission denied", ".hidden.lock")

    monkeypatch.setattr(locking.FileLock, "acquire", refused)
    np.save("scan.npy", LINES)
    said = run("scan.npy", "-o", "x.npy", status=1)
    assert "Cannot write x.npy: Permission denied" in said and "hidden" not in said
