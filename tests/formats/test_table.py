"""A format is one row of the table, and nothing outside formats/ knows one from another."""

import ast
import json
import re
from pathlib import Path

import numpy as np
import pytest

import astra_wmg
from astra_wmg.cli.arguments import make_parser
from astra_wmg.formats import table
from astra_wmg.formats.base import FOLDER, Format, Series, Writer
from astra_wmg.formats.description import Description, RawScan
from astra_wmg.formats.frames import joined, mapped_frames
from tests.builders.raw_foam import DEGREES, FLATS, LINES, TRUTH, VIEWS
from tests.builders.scans import error

PACKAGE = Path(astra_wmg.__file__).parent
# A toy file is its shape in three integers, then floats, and then any text.
HEADER = 12


def save_toy(path, images):
    Path(path).write_bytes(np.int32(images.shape).tobytes() + np.float32(images).tobytes())


def map_toy(path):
    return np.memmap(path, "f4", "r", HEADER, tuple(np.fromfile(path, "i4", 3)))


def read_toy(path, request):
    images, setup = mapped_frames(map_toy, path), Description(pixel_size=0.5)
    return RawScan(f"toy, {request.entry}", images, angles=DEGREES, setup=setup)


def lay_out_toy(path, layout):
    save_toy(path, np.zeros(layout.shape))
    return HEADER


def describe_toy(path, layout, values, record):
    with path.open("a") as file:
        json.dump({"um": layout.sizes("um"), **record}, file)


@pytest.fixture
def toy(monkeypatch):
    series = Series(
        lambda paths: joined([mapped_frames(map_toy, path) for path in paths]),
        lambda path: Description(),
    )
    writer = Writer((".toy",), lay_out_toy, describe_toy)
    row = Format("Toy", (".toy",), read_toy, takes=("entry",), series=series, writer=writer)
    monkeypatch.setattr(table, "FORMATS", [*table.FORMATS, row])


def test_a_new_row_is_read_and_written(toy, run):
    save_toy("scan.toy", LINES)
    run("scan.toy", "-o", "out.toy", "--entry", "second", "--method", "fbp")
    assert "is read as toy, second" in run.log()
    volume = map_toy("out.toy")
    assert volume.shape == (8, 64, 64) and error(0.5 * volume[3], TRUTH) < 0.15
    record = json.loads(Path("out.toy").read_bytes()[HEADER + volume.nbytes :])
    assert (record["um"], record["scan"]) == ([500] * 3, "scan.toy")


def test_a_new_row_is_read_from_folders_and_as_flats(toy, tmp_path):
    (folder := tmp_path / "scan").mkdir()
    for number, view in enumerate(VIEWS):
        save_toy(folder / f"view_{number}.toy", view[None] - 100)
    save_toy(tmp_path / "air.toy", FLATS - 100)
    scan = astra_wmg.read(folder, flats=tmp_path / "air.toy", angle_range=(0, 178), centre=31.5)
    assert error(scan.sinogram, LINES.swapaxes(0, 1)) < 0.015


def test_a_new_row_is_named_in_the_help_and_in_the_errors(toy, run, capsys):
    with pytest.raises(SystemExit):
        make_parser().parse_args(["reconstruct", "--help"])
    assert {"Toy", ".toy;"} <= set(capsys.readouterr().out.split())
    np.save("scan.npy", LINES)
    save_toy("scan.toy", LINES)
    Path("scan.odd").touch()
    assert ".toy" in run("scan.odd", status=1)
    assert ".toy" in run("scan.npy", "-o", "out.odd", status=1)
    assert "NeXus or Toy" in run("scan.npy", "--entry", "first", status=1)
    assert "--dataset belongs to" in run("scan.toy", "--dataset", "first", status=1)


def test_flats_may_be_several_files_of_any_format(tmp_path):
    for name, flats in (("a.npy", FLATS[:4]), ("b.npy", FLATS[4:]), ("c.npy", FLATS[:, :2])):
        np.save(tmp_path / name, flats)
    frames = table.open_references([tmp_path / "a.npy", tmp_path / "b.npy"])
    np.testing.assert_array_equal(frames.read(slice(2, None), slice(1, 3)), FLATS[2:, 1:3])
    with pytest.raises(ValueError, match="differ in size"):
        table.open_references([tmp_path / "a.npy", tmp_path / "c.npy"])


def nodes_outside(folder):
    """Yield each node of the package's other sources, with the name of its file."""
    for path in sorted(PACKAGE.rglob("*.py")):
        if (name := path.relative_to(PACKAGE)).parts[0] != folder:
            nodes = ast.walk(ast.parse(path.read_text()))
            yield from ((name.as_posix(), node) for node in nodes)


def test_nothing_else_knows_a_format_by_its_name_or_extension():
    readers = {row.read.__module__.rpartition(".")[2] for row in table.FORMATS if row.read}
    suffixes = {suffix for row in table.FORMATS for suffix in row.suffixes} - {FOLDER}
    # Arrays are NumPy's throughout, so that word does not stand for a file.
    words = {row.name.lower() for row in table.FORMATS} - {"numpy"} | readers | suffixes
    found = set()
    for name, node in nodes_outside("formats"):
        if isinstance(node, ast.Constant) and str(node.value).lower() in words:
            found.add((name, node.value))
        elif (isinstance(node, ast.Attribute) and node.attr in ("suffix", "suffixes")) or (
            isinstance(node, ast.Compare) and "read_as" in ast.unparse(node)
        ):
            found.add((name, ast.unparse(node)))
        elif isinstance(node, ast.ImportFrom) and "formats" in (node.module or ""):
            taken = {*node.module.split("."), *(alias.name for alias in node.names)}
            found |= {(name, each) for each in taken & {*readers, "FORMATS"}}
    # The preview is a picture for the user, and no scan or volume.
    assert found == {("cli/preview.py", ".png"), ("cli/command.py", "job.preview.suffix")}


def test_only_the_parser_knows_argparse():
    users = {
        name
        for name, node in nodes_outside(None)
        if isinstance(node, ast.Import | ast.ImportFrom)
        and re.search(r"argparse|Namespace", ast.unparse(node))
    }
    assert users == {"cli/arguments.py"}
