"""The flags."""

import argparse
import re
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..inputs.settings import WORDS
from ..prepare.flags import add_reading_flags, finite, for_argparse, positive

METHODS = ("wmg", "mbir", "fbp")
_WORD_HELP = {
    "device": "where the solver keeps its vectors; default: on the host",
    "penalty": "on roughness; huber keeps edges (WMG-MBIR); default: gradient",
    "cycle": "the preconditioner; default: pruned, below binned levels",
    "solver": "default: cg",
    "wavelet": "of the cycle; default: haar",
    "backend": "what projects; default: auto",
}


@for_argparse
def _number_or_auto(text: str) -> float | str:
    return text if text == "auto" else finite(text)


@for_argparse
def _margin(text: str) -> float | str | list[float]:
    return list(map(finite, text.split(","))) if "," in text else _number_or_auto(text)


def _truth_or_auto(text: str) -> bool | str:
    if text.lower() not in ("auto", "true", "false"):
        raise argparse.ArgumentTypeError(f"{text!a} is none of auto, true and false")
    return "auto" if text.lower() == "auto" else text.lower() == "true"


@for_argparse
def _curve(text: str) -> tuple[float, ...] | str | bool:
    words: dict[str, str | bool] = {"auto": "auto", "false": False}
    if text.lower() in words:
        return words[text.lower()]
    return tuple(finite(each) for each in text.split(","))


def _bytes(text: str) -> int:
    match = re.fullmatch(r"(?i)(.*?)\s*([kmgt]?)b?", text)
    assert match is not None
    return int(positive(match[1]) * 1000 ** " kmgt".index(match[2].lower() or " "))


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Return the flags of a command line. The word `reconstruct` may be left out before a scan."""
    names_scan = (
        bool(words) and words[0] not in ("reconstruct", "compile") and Path(words[0]).exists()
    )
    return make_parser().parse_args(["reconstruct"] * names_scan + list(words))


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = argparse.ArgumentParser(
        prog="astra-wmg", description="Fast iterative CT reconstruction."
    )
    parser.add_argument("--version", action="version", version=version("astra-wmg"))
    commands = parser.add_subparsers(dest="command", required=True)
    command = commands.add_parser(
        "reconstruct",
        help="turn a scan file into an image",
        description="Turn a scan into an image. Each printed decision names its flag.",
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
        help="HDF5, NeXus, MAT, TIFF, a folder of images, MRC, .npy, .xtekct, .log or .txrm",
    )
    add(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        help=".tif, .h5, .mrc or .npy; default: SCAN-wmg.tif, here",
    )
    add("--force", action="store_true", help="replace existing output")
    add("--preview", type=Path, metavar="PNG", help="also draw three cuts and the convergence")
    add("--dry-run", action="store_true", help="print the plan, its memory and its time, and stop")

    add_reading_flags(command)

    add = command.add_argument_group("solver").add_argument
    add("--method", choices=METHODS, help="mbir is --penalty huber; default: wmg")
    add("--iterations", type=int, default=200, metavar="N", help="at most; default 200")
    add("--regularization", type=_number_or_auto, metavar="LAMBDA", help="default: auto")
    add(
        "--beam-hardening",
        type=_curve,
        metavar="auto|C1,C2,..",
        help="default: the file's, or none",
    )
    add("--edge-scale", type=_number_or_auto, metavar="DELTA", help="of huber; default: auto")
    for name, words in WORDS.items():
        add(f"--{name}", choices=words, help=_WORD_HELP[name])
    add("--min-value", type=for_argparse(finite), metavar="VALUE", help="lower bound")
    add("--max-value", type=_number_or_auto, metavar="VALUE", help="upper bound, or auto")
    add("--tolerance", type=for_argparse(finite), metavar="SHARE", help="default 0.01")
    add("--levels", type=_number_or_auto, metavar="N", help="of the cycle; default: auto")
    add("--nested", **three_way, help="start from a binned scan; default: where that is quicker")
    add("--margin", type=_margin, metavar="PIXELS", help="solve on a wider grid; default: auto")
    add("--rings", **three_way, help="repair the scanner's faults; default: auto")
    add("--noise-weights", **three_way, help="weigh rays by their noise; default: with huber")
    add("--max-memory", type=_bytes, metavar="BYTES", help="such as 4G")
    add("--threads", type=int, metavar="N", help="default: all cores")
    add("--progress", action=switch, help="default: at a terminal")
    add("--scheduler", metavar="ADDRESS", help="Dask: an address, 'threads' or 'processes'")

    commands.add_parser(
        "compile",
        help="compile every kernel now, so that no later run waits for that",
        description="Compile every kernel now, and keep it for later runs on this kind of CPU. "
        "NUMBA_CACHE_DIR names the folder; the default is the user's cache folder.",
    ).set_defaults(progress=None)
    return parser
