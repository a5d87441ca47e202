"""The flags."""

import argparse
import math
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..reconstruction.settings import WORDS

_WORD_HELP = {
    "device": "where the solver keeps its vectors; default: on the host",
    "penalty": "on roughness; huber keeps edges (WMG-MBIR); default: gradient",
    "cycle": "the preconditioner; default: pruned, below binned levels",
    "solver": "default: cg",
    "wavelet": "of the cycle; default: haar",
    "backend": "what projects; default: auto",
}


def _range(text: str) -> slice:
    match = re.fullmatch(r"(\d*):(\d*)|(\d+)", text)
    if not match:
        raise argparse.ArgumentTypeError(f"{text!a} is no range; write START:STOP, such as 10:20")
    if match[3]:
        return slice(int(match[3]), int(match[3]) + 1)
    return slice(*(int(end) if end else None for end in match.groups()[:2]))


def _finite(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!a} is not a finite number")


def _positive(text: str) -> float:
    if (value := _finite(text)) <= 0:
        raise argparse.ArgumentTypeError(f"{text!a} is not above 0")
    return value


def _factor(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!a} is not a whole number above 0")
    return int(text)


def _number_or_auto(text: str) -> float | str:
    return text if text == "auto" else _finite(text)


def _margin(text: str) -> float | str | list[float]:
    return list(map(_finite, text.split(","))) if "," in text else _number_or_auto(text)


def _truth_or_auto(text: str) -> bool | str:
    if text.lower() not in ("auto", "true", "false"):
        raise argparse.ArgumentTypeError(f"{text!a} is none of auto, true and false")
    return "auto" if text.lower() == "auto" else text.lower() == "true"


def _bytes(text: str) -> int:
    match = re.fullmatch(r"(?i)(.*?)\s*([kmgt]?)b?", text)
    assert match is not None
    return int(_positive(match[1]) * 1000 ** " kmgt".index(match[2].lower() or " "))


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = argparse.ArgumentParser(
        prog="astra-wmg", description="Fast iterative CT reconstruction."
    )
    parser.add_argument("--version", action="version", version=version("astra-wmg"))
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "reconstruct",
        help="turn a scan file into an image",
        description="Turn a scan into an image. Each decision is printed; a flag overrides it.",
        epilog="example: astra-wmg reconstruct scan.h5 -o volume.tif --preview look.png",
        allow_abbrev=False,  # An abbreviation would break when a flag is added.
    )
    switch = argparse.BooleanOptionalAction
    three_way: dict[str, Any] = {
        "nargs": "?",
        "const": True,
        "type": _truth_or_auto,
        "metavar": "auto|true|false",
    }
    add = command.add_argument
    add(
        "scan",
        type=Path,
        metavar="SCAN",
        help="HDF5, NeXus, TIFF file or folder, MRC, .npy, .xtekct, .log or .txrm",
    )
    add("-o", "--output", type=Path, required=True, metavar="OUT", help=".tif, .h5, .mrc or .npy")
    add("--force", action="store_true", help="replace existing output")
    add("--preview", type=Path, metavar="PNG", help="also draw slices and convergence")

    add = command.add_argument_group("reading the scan").add_argument
    add("--slices", type=_range, metavar="START:STOP", help="detector rows, from 0, without STOP")
    add("--bin", type=_factor, default=1, metavar="N", help="average N x N detector pixels")
    add("--entry", metavar="NAME", help="the scan to read, in a NeXus file with several")
    add("--angles", type=Path, metavar="FILE", help="text or .npy, one angle per view")
    add("--angle-subset", type=_range, metavar="START:STOP", help="use only these of the angles")
    add(
        "--angle-range",
        type=_finite,
        nargs=2,
        metavar=("FIRST", "LAST"),
        help="even steps, in degrees",
    )
    add(
        "--angle-unit",
        choices=("degrees", "radians"),
        help="default: as labelled, or by their range",
    )
    add("--reverse", action=switch, help="turn the other way than the angles say")
    add("--flats", type=Path, nargs="+", metavar="FILE", help="open-beam images")
    add("--darks", type=Path, nargs="+", metavar="FILE", help="images without beam")
    add("--log", action=switch, help="whether the data are transmission and need the logarithm")
    add("--background", type=_finite, metavar="LEVEL", help="reading without object, if no flats")
    add("--order", choices=("projections", "sinograms"), help="what a stack is a stack of")
    add("--tilt-axis", choices=("vertical", "horizontal"), help="rotation axis in the images")

    add = command.add_argument_group("geometry (lengths in any one unit)").add_argument
    add("--centre", "--center", type=_finite, metavar="COLUMN", help="rotation axis, from 0")
    add("--centre-row", type=_finite, metavar="ROW", help="of a cone beam; default: the middle")
    add("--roll", type=_finite, metavar="DEGREES", help="turn of a cone beam's detector")
    add("--align", action=switch, help="find a shift for each view; --no-align: use none")
    add(
        "--geometry",
        choices=("parallel", "fan", "cone"),
        help="the beam; default: as the file says, or parallel",
    )
    add("--source-distance", type=_positive, metavar="LENGTH", help="source to rotation axis")
    add("--detector-distance", type=_finite, metavar="LENGTH", help="rotation axis to detector")
    add("--pixel-size", type=_positive, metavar="LENGTH", help="of the detector; default 1")
    add("--voxel-size", type=_positive, metavar="LENGTH", help="default: a pixel at the axis")
    add("--size", type=int, metavar="N", help="image side; default: detector columns")

    add = command.add_argument_group("solver").add_argument
    add("--iterations", type=int, default=200, metavar="N", help="at most; default 200")
    add("--regularization", type=_number_or_auto, metavar="LAMBDA", help="default: auto")
    add("--edge-scale", type=_number_or_auto, metavar="DELTA", help="of huber; default: auto")
    for name, words in WORDS.items():
        add(f"--{name}", choices=words, help=_WORD_HELP[name])
    add("--min-value", type=_finite, metavar="VALUE", help="lower bound")
    add("--max-value", type=_finite, metavar="VALUE", help="upper bound")
    add("--tolerance", type=_finite, metavar="SHARE", help="default 0.01")
    add("--levels", type=_number_or_auto, metavar="N", help="of the cycle; default: auto")
    add("--nested", **three_way, help="start from a binned scan; default: where that is quicker")
    add("--margin", type=_margin, metavar="PIXELS", help="solve on a wider grid; default: auto")
    add("--rings", **three_way, help="repair the scanner's faults; default: auto")
    add("--noise-weights", **three_way, help="weigh rays by their noise; default: with huber")
    add("--max-memory", type=_bytes, metavar="BYTES", help="such as 4G")
    add("--threads", type=int, metavar="N", help="default: all cores")
    add("--progress", action=switch, help="default: at a terminal")
    add("--scheduler", metavar="ADDRESS", help="Dask: an address, 'threads' or 'processes'")
    return parser
