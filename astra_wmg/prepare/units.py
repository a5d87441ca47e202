"""From a detector's readings to line integrals."""

import numpy as np

from ..formats.description import Description
from ..formats.frames import Frames
from ..runtime.notes import say
from ..runtime.vectors import Array
from ..scan.base import Correction
from ..scan.flat_field import FlatField
from ..scan.hardening import Hardening
from ..scan.lazy import LazyScan
from ..scan.logarithm import Logarithm
from . import levels
from .exposure import relative_exposure
from .layout import Arranged
from .options import Stated
from .references import flat_images, reference_image, warn_of_saturation
from .spots import find_spots

# Line integrals have an offset if their edges lie below 0 by this share of their range.
_BELOW_ZERO = 0.05


def _binned_images(images: Array, factor: int) -> Array:
    return Frames(images.shape, images.__getitem__).binned(factor).read()


def _transmission(
    images: Frames, flat_field: FlatField, flat: Array | None, options: Stated
) -> LazyScan:
    """Return the binned images with the steps from counts to line integrals."""
    spots = find_spots(images, flat, options.bin)
    steps: tuple[Correction | None, ...] = (
        spots,
        flat_field,
        Logarithm() if options.log is not False else None,
    )
    return LazyScan.of(images.binned(options.bin).swapped(0, 1), *filter(None, steps))


def _with_flats(
    images: Frames, flats: Frames, flat_times: Array | None, dark: Array | float, options: Stated
) -> LazyScan:
    if not warn_of_saturation(flats.read(slice(1)), "flats"):
        warn_of_saturation(levels.sample(images), "views")
    whole, shares = flat_images(flats, flat_times, images.shape[0])
    flat, sample = _binned_images(whole, options.bin), levels.sample(images.binned(options.bin))
    recorded = images.exposure, flats.exposure
    if (times := relative_exposure(sample - dark, flat.mean(axis=0) - dark, recorded)) != 1:
        flat, whole = dark + (flat - dark) * np.float32(times), whole * times
    logarithm = "as asked get no logarithm" if options.log is False else "their logarithm is taken"
    say("units", detail=f"The views are divided by the flats, and {logarithm}.")
    flat_field = FlatField(flat[0] if shares is None else flat, dark, shares)
    return _transmission(images, flat_field, whole, options)


def _without_flats(
    whole: Frames, dark: Array | None, setup: Description, options: Stated
) -> LazyScan:
    """Tell counts from line integrals by the detector's edges, which see no object.

    The images are counts if they are not negative and their edges are nearer to the high level
    than to the low one. The edges then give the open beam. Otherwise the images are line
    integrals. The level of their edges is subtracted in a tilt series, or if it is well below 0,
    unless there are darks.
    """
    images, offset = whole.binned(options.bin), 0.0 if dark is None else dark
    edge, low, high = levels.levels(levels.sample(images), options.log)
    evidence = f"The detector's edges read {edge:g}, and the images range from {low:g} to {high:g}."
    logarithm = (low >= 0 and edge - low > high - edge) if options.log is None else options.log
    if logarithm:
        level = edge if options.background is None else options.background
        if level <= 0:
            raise ValueError(
                f"The open beam reads {level:g}, which has no logarithm. Use --no-log or --flats."
            )
        say(
            "units",
            f"The images are taken as counts, so they are divided by the open beam's level of "
            f"{level:g} and their logarithm is taken. See --background, --flats and --no-log.",
            evidence,
        )
        warn_of_saturation(levels.sample(whole), "views")
        return _transmission(whole, FlatField(level, offset), None, options)
    has_offset = dark is None and (setup.tilt_series or edge < -_BELOW_ZERO * (high - low))
    level = (edge if has_offset else 0.0) if options.background is None else options.background
    subtracted = f", and a background of {level:g} is subtracted" if level else ""
    say(
        "units",
        f"The images are taken as line integrals, so they get no logarithm{subtracted}. Add --log "
        "if they are counts.",
        evidence,
    )
    return LazyScan.of(images.swapped(0, 1), FlatField(None, offset + level))


def _with_hardening(corrected: LazyScan, setup: Description) -> LazyScan:
    """Add the file's curve against beam hardening, or say that it cannot be applied."""
    if setup.unapplied:
        say(
            "unapplied",
            f"The file names {setup.unapplied}, which is not applied. See --beam-hardening.",
        )
    if not (setup.hardening and corrected.step(Logarithm)):
        return corrected
    listed = ",".join(f"{each:g}" for each in setup.hardening)
    say(
        "hardening",
        f"Beam hardening is corrected with the file's coefficients, {listed}. Give "
        "--beam-hardening to change that.",
    )
    return corrected.then(Hardening(setup.hardening))


def line_integrals(frames: Arranged, setup: Description, options: Stated) -> LazyScan:
    """Return the binned views, with the steps that turn their readings into line integrals."""
    dark = None
    if frames.darks:
        dark = _binned_images(reference_image(frames.darks, "darks")[None], options.bin)[0]
    if frames.flats:
        offset = 0.0 if dark is None else dark
        corrected = _with_flats(frames.views, frames.flats, frames.flat_times, offset, options)
    else:
        corrected = _without_flats(frames.views, dark, setup, options)
    return _with_hardening(corrected, setup) if options.beam_hardening else corrected
