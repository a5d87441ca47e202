"""The flags, and the `Job` that they stand for. No other module knows argparse."""

import argparse
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..analytic.filters import FILTERS
from ..formats.table import default_output, extensions_written, formats_read
from ..inputs.settings import KEYWORDS, WORDS, Settings, make_settings
from ..prepare.options import USAGES, ReadOptions
from ..prepare.sizing import Demand
from ..prepare.values import Check, finite, positive, switch
from ..runtime import checks
from .job import Job
from .preview import PREVIEW_SUFFIX
from .target import Target

METHODS = ("wmg", "mbir", "fbp")
# These flags belong to the iterative methods only, as do most of the solver's options.
_ITERATIVE = ("min_value", "max_value", "scheduler")
# These of the solver's options apply to a filtered back projection too.
_ANY_METHOD = ("rings", "beam_hardening", "check_data", "max_memory", "threads", "progress")
# These flags may change when a run is taken up again.
_SAME_IMAGE = (
    "output",
    "window",
    "force",
    "progress",
    "preview",
    "threads",
    "max_memory",
    "scheduler",
)
# Nor do these have values to compare in a slice.
_NOT_TRIED = ("command", "scan", "dry_run", "tried", "dtype", "angle_range", "check_data")
_WORD_HELP = {
    "device": "where the solver keeps its vectors; default: on the host",
    "penalty": "on roughness; huber keeps edges (WMG-MBIR), patches suits tissue; default: auto",
    "cycle": "the preconditioner; default: auto, which is pruned below binned levels",
    "solver": "default: cg",
    "wavelet": "of the cycle; default: haar",
    "backend": "what projects; default: auto",
}


def _for_argparse(check: Check) -> Check:
    """Return a check whose complaint argparse prints, where it would print one of its own."""

    def checked(text: str) -> Any:
        try:
            return check(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return checked


@_for_argparse
def _number_or_auto(text: str) -> float | str:
    return text if text == "auto" else finite(text)


@_for_argparse
def _numbers_or_auto(text: str) -> float | str | list[float]:
    return list(map(finite, text.split(","))) if "," in text else _number_or_auto(text)


def _truth_or_auto(text: str) -> bool | str:
    if text.lower() not in ("auto", "true", "false"):
        raise argparse.ArgumentTypeError(f"{text!a} is none of auto, true and false")
    return "auto" if text.lower() == "auto" else text.lower() == "true"


@_for_argparse
def _curve(text: str) -> tuple[float, ...] | str | bool:
    words: dict[str, str | bool] = {"proven": "proven", "auto": "auto", "false": False}
    if text.lower() in words:
        return words[text.lower()]
    return tuple(finite(each) for each in text.split(","))


def _bytes(text: str) -> int:
    match = re.fullmatch(r"(?i)(.*?)\s*([kmgt]?)b?", text)
    assert match is not None
    return int(positive(match[1]) * 1000 ** " kmgt".index(match[2].lower() or " "))


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add_reading_flags(command: argparse.ArgumentParser) -> None:
    """Add a flag for each of the `ReadOptions`."""
    titles = dict.fromkeys(usage.group for usage in USAGES.values() if usage.group)
    groups = {title: command.add_argument_group(title) for title in titles}
    for name, usage in USAGES.items():
        if usage.group is None:
            continue
        how: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
        if usage.check is not switch:
            how = {"type": _for_argparse(usage.check), "choices": usage.choices}
            how |= {"metavar": usage.metavar, "nargs": usage.several}
        names = [_flag(name)] + ["--center"] * (name == "centre")
        groups[usage.group].add_argument(*names, help=usage.help, **how)


def _read_options(flags: argparse.Namespace) -> ReadOptions:
    given: dict[str, Any] = {
        name: tuple(value) if usage.several else value
        for name, usage in USAGES.items()
        if usage.group and (value := getattr(flags, name)) is not None
    }
    own_curve = flags.beam_hardening in (None, "proven")
    return ReadOptions(**given, beam_hardening=own_curve, check_data=flags.check_data is not False)


def _settings(flags: argparse.Namespace) -> Settings:
    """Return the solver's options, and refuse those that the method does not have."""
    checks.count("--iterations", flags.iterations, 0)
    given = {name: getattr(flags, name) for name in KEYWORDS if name != "prior"}  # It has no start.
    labels = {name: _flag(name) for name in (*given, *_ITERATIVE)}
    if flags.method == "fbp":
        unused = [
            label
            for name, label in labels.items()
            if name not in _ANY_METHOD and getattr(flags, name) is not None
        ]
        if unused:
            raise ValueError(f"--method fbp has no use for {' and '.join(unused)}. Leave that out.")
        given["filter"] = flags.filter
    elif flags.filter:
        raise ValueError("--filter belongs to --method fbp. Add that flag.")
    preset = {"mbir": "WMG-MBIR", "fbp": "FBP"}.get(flags.method, "WMG")
    labels |= {name: _flag(name) for name in ("voxel_size", "iterations")}
    labels["sinogram_mask"] = "--skip-views or --columns"
    settings = make_settings(given, preset, labels, finds_bound=flags.max_value == "auto")
    if flags.method == "mbir" and settings.method != "mbir":
        raise ValueError(f"--method mbir has its own penalty, not {flags.penalty}. Give only one.")
    return settings


def _target(flags: argparse.Namespace) -> Target:
    if flags.window and not flags.dtype:
        raise ValueError("--window belongs to --dtype. Add --dtype uint8 or uint16.")
    if flags.window and flags.window[0] >= flags.window[1]:
        raise ValueError("--window takes the lowest value, and then a higher one.")
    name = Path(flags.output or default_output(flags.scan))
    is_folder = bool(flags.output) and flags.output.endswith(("/", os.sep))
    window = flags.window and tuple(flags.window)
    return Target(name, flags.force, is_folder, not flags.output, flags.dtype, window)


def _identity(flags: argparse.Namespace) -> str:
    """Return the flags that shape the image. The files count by their content, and not here."""

    def plain(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(plain, value))
        return "a file" if isinstance(value, Path) else value

    return repr(
        sorted(
            (name, plain(value)) for name, value in vars(flags).items() if name not in _SAME_IMAGE
        )
    )


def _job(flags: argparse.Namespace) -> Job:
    upper = None if flags.max_value == "auto" else flags.max_value
    return Job(
        scan=flags.scan,
        target=_target(flags),
        preview=flags.preview,
        dry_run=flags.dry_run,
        reading=_read_options(flags),
        demand=Demand(_settings(flags), flags.min_value, upper),
        method=flags.method,
        iterations=flags.iterations,
        scheduler=flags.scheduler,
        identity=_identity(flags),
    )


def _tried(text: str, flags: argparse.Namespace) -> list[str]:
    """Return the flag with each of the values that NAME=A,B,C stands for."""
    given, _, listed = text.partition("=")
    name = given.strip().lstrip("-").replace("-", "_").replace("center", "centre")
    values = [value.strip() for value in listed.split(",")]
    if name in (*_SAME_IMAGE, *_NOT_TRIED) or name not in vars(flags) or not all(values):
        raise ValueError(
            f"--try takes a flag that changes the image, and its values, such as "
            f"centre=510,512,514. {text!a} is none."
        )
    if name in USAGES and USAGES[name].check is switch:
        if not {value.lower() for value in values} <= {"true", "false"}:
            raise ValueError(f"{_flag(name)} is a switch, so --try takes true and false for it.")
        return [_flag(name if value.lower() == "true" else f"no_{name}") for value in values]
    return [f"{_flag(name)}={value}" for value in values]


def parse(words: Sequence[str]) -> Job | None:
    """Return the job of a command line, or None if it asks for `compile`.

    The word `reconstruct` may be left out before a scan.
    """
    names_scan = (
        bool(words) and words[0] not in ("reconstruct", "compile") and Path(words[0]).exists()
    )
    parser, words = make_parser(), ["reconstruct"] * names_scan + list(words)
    if (flags := parser.parse_args(words)).command == "compile":
        return None
    if flags.tried is None:
        return _job(flags)
    rivals = tuple(
        (each, _job(parser.parse_args([*words, each]))) for each in _tried(flags.tried, flags)
    )
    preview = flags.preview or default_output(flags.scan).with_suffix(PREVIEW_SUFFIX)
    return replace(rivals[0][1], rivals=rivals, preview=preview)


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
        help=formats_read(),
    )
    add(
        "-o",
        "--output",
        metavar="OUT",
        help=f"{extensions_written()}; FOLDER/ for a TIFF a slice; "
        f"default: {default_output(Path('SCAN'))}, here",
    )
    add("--dtype", choices=("uint8", "uint16"), help="write integers; default: float32")
    add(
        "--window",
        type=_for_argparse(finite),
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the values that the integers span; default: nearly all",
    )
    add("--force", action="store_true", help="replace existing output")
    add("--preview", type=Path, metavar="PNG", help="also draw three cuts and the convergence")
    add("--dry-run", action="store_true", help="print the plan, its memory and its time, and stop")
    add(
        "--try",
        dest="tried",
        metavar="NAME=A,B,C",
        help="draw one slice for each value of a flag, and stop",
    )

    _add_reading_flags(command)

    add = command.add_argument_group("solver").add_argument
    add("--method", choices=METHODS, help="mbir is --penalty huber; default: wmg")
    add(
        "--filter", type=str.lower, choices=FILTERS, metavar="NAME", help="of fbp; default: ram-lak"
    )
    add("--iterations", type=int, default=200, metavar="N", help="at most; default 200")
    add("--regularization", type=_numbers_or_auto, metavar="LAMBDA", help="default: auto")
    add(
        "--beam-hardening",
        type=_curve,
        metavar="proven|auto|false|C1,C2,..",
        help="default: the file's curve, or else proven",
    )
    add(
        "--edge-scale",
        type=_numbers_or_auto,
        metavar="DELTA",
        help="of huber and patches; default: auto",
    )
    for name, text in _WORD_HELP.items():
        add(f"--{name}", choices=WORDS[name], help=text)
    add("--min-value", type=_for_argparse(finite), metavar="VALUE", help="lower bound")
    add("--max-value", type=_number_or_auto, metavar="VALUE", help="upper bound, or auto")
    add("--tolerance", type=_number_or_auto, metavar="SHARE", help="default: auto, about 0.01")
    add("--levels", type=_number_or_auto, metavar="N", help="of the cycle; default: auto")
    add("--nested", **three_way, help="start from a binned scan; default: where that is quicker")
    add(
        "--margin",
        type=_numbers_or_auto,
        metavar="PIXELS",
        help="solve on a wider grid; default: auto",
    )
    add("--rings", **three_way, help="repair the scanner's faults; default: auto")
    add("--noise-weights", **three_way, help="weigh rays by their noise; default: with mbir")
    add(
        "--metal",
        action=argparse.BooleanOptionalAction,
        help="do without the rays that metal spoils; default: off",
    )
    add(
        "--check-data",
        action=argparse.BooleanOptionalAction,
        help="stop if the data refute the input; default: on",
    )
    add("--max-memory", type=_bytes, metavar="BYTES", help="such as 4G")
    add("--threads", type=int, metavar="N", help="default: all cores")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: at a terminal")
    add("--scheduler", metavar="ADDRESS", help="Dask: an address, 'threads' or 'processes'")

    commands.add_parser(
        "compile",
        help="compile every kernel now, so that no later run waits for that",
        description="Compile every kernel now, and keep it for later runs on this kind of CPU. "
        "NUMBA_CACHE_DIR names the folder; the default is the user's cache folder.",
    )
    return parser
