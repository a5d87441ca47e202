"""From a detector's readings to line integrals."""

import numpy as np

from ..alignment.bands import binned_views, filled_rows
from ..alignment.judging import clearly_below
from ..formats.description import Description
from ..formats.frames import Frames
from ..geometry import from_astra
from ..inputs.arrays import Arrays
from ..inputs.problem import Problem
from ..objective.system import Tally
from ..runtime.notes import say, warn
from ..runtime.vectors import Array
from ..scan.base import Block
from ..scan.flat_field import FlatField
from ..scan.hardening import Hardening
from ..scan.lazy import ALL, LazyScan, corrected
from ..scan.logarithm import Logarithm
from ..survey.trial import FAR_BETTER, Hearing, unexplained
from . import levels
from .beam import Beam
from .exposure import relative_exposure
from .hot_pixels import without_hot_pixels
from .layout import Arranged
from .options import Stated
from .references import flat_images, reference_image, warn_of_saturation
from .shading import estimated_flat, is_shaded_beam
from .spots import find_spots
from .starved import noise_floor

# Line integrals have an offset if their edges differ from 0 by this share of their range.
_OFF_ZERO = 0.05


def _binned_images(images: Array, factor: int) -> Array:
    return Frames.of(images).binned(factor).read()


def _transmission(
    images: Frames, sample: Array, flat_field: FlatField, flat: Array | None, options: Stated
) -> LazyScan:
    """Return the binned images with the steps from counts to line integrals.

    `sample` is that of the binned images.
    """
    spots = find_spots(images, flat, options.bin)
    scan = LazyScan.of(images.binned(options.bin).swapped(0, 1), *filter(None, (spots, flat_field)))
    if options.log is False:
        return scan
    some = Block(sample.swapaxes(0, 1).copy(), scan.rows, scan.views[levels.sampled(images)])
    return scan.then(Logarithm(noise_floor(corrected(some, [flat_field]).values)))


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
    return _transmission(images, sample, flat_field, whole, options)


def _open_beam(
    sample: Array, dark: Array | float, lit: Array | None, options: Stated
) -> tuple[Array | float, str]:
    """Return the reading without an object, and words for it.

    It is one level, unless the air in the views is shaded. A level that was stated stands, but in a
    round field it is that of the brightest part.
    """
    level, offset, inside = options.background, float(np.mean(dark)), np.ones((), np.float32)
    if lit is not None:
        lit = _binned_images(lit[None], options.bin)[0] == 1
        inside = np.where(lit, inside, np.nan)
    flat = estimated_flat(sample - dark, lit) if level is None or lit is not None else None
    if flat is not None:
        flat *= inside
        flat = dark + flat * float(1 if level is None else (level - offset) / np.nanmax(flat))
        span = f"{np.nanmin(flat):.4g} to {np.nanmax(flat):.4g}"
        return flat, f"the flat field of {span} that the air in the views shows,"
    if level is None and lit is not None:
        level = float(np.nanmedian(sample.max(axis=0)[lit]))
    if (level := levels.levels(sample, True)[0] if level is None else level) <= offset:
        raise ValueError(
            f"The open beam reads {level:g}, which is not above the dark. Use --no-log, --flats "
            "or --darks."
        )
    return level if lit is None else level * inside, f"the open beam's level of {level:g}"


def _without_flats(
    frames: Arranged, dark: Array | float | None, setup: Description, options: Stated
) -> LazyScan:
    """Tell counts from line integrals by the detector's edges, which see no object.

    The images are counts if they are not negative and their edges are nearer to the high level
    than to the low one. So are those of a round or a shaded field.
    Otherwise the images are line integrals. The level of their edges is subtracted in a tilt
    series, or if it is well below 0, unless there are darks.
    """
    whole, offset = frames.views, 0.0 if dark is None else dark
    images = whole.binned(options.bin)
    edge, low, high = levels.levels(sample := levels.sample(images), options.log)
    evidence = f"The detector's edges read {edge:g}, and the images range from {low:g} to {high:g}."
    are_counts = frames.lit is not None or (low >= 0 and edge - low > high - edge)
    if options.log is None and not (are_counts or setup.tilt_series):
        are_counts = edge > _OFF_ZERO * (high - low) and is_shaded_beam(levels.sample(whole))
    if are_counts if options.log is None else options.log:
        if frames.lit is not None:
            say(
                "field",
                f"Only a round field of {frames.lit.mean():.0%} of the detector is lit, so the "
                "rest is left out. If the camera reads above 0 without a beam, give --darks LEVEL.",
            )
        beam, words = _open_beam(sample, offset, frames.lit, options)
        say(
            "units",
            f"The images are taken as counts, so they are divided by {words} and their logarithm "
            "is taken. See --background, --flats and --no-log.",
            evidence,
        )
        warn_of_saturation(levels.sample(whole), "views")
        whole = whole if frames.darks else without_hot_pixels(whole)
        return _transmission(whole, sample, FlatField(beam, offset), None, options)
    has_offset = dark is None and (setup.tilt_series or edge < -_OFF_ZERO * (high - low))
    level = (edge if has_offset else 0.0) if options.background is None else options.background
    subtracted = f", and a background of {level:g} is subtracted" if level else ""
    say(
        "units",
        f"The images are taken as line integrals, so they get no logarithm{subtracted}. Add --log "
        "if they are counts.",
        evidence,
    )
    return LazyScan.of(images.swapped(0, 1), FlatField(None, offset + level))


def in_doubt(frames: Arranged, options: Stated) -> bool:
    """Say whether the detector's edges leave it open that the images are counts.

    They do if they are neither far nearer to the high level than to the low one, as in counts, nor
    about 0, as in line integrals.
    """
    if options.log is not None or frames.flats or frames.lit is not None:
        return False
    edge, low, high = levels.levels(levels.sample(frames.views.binned(options.bin)))
    return low > 0 and high - edge > FAR_BETTER * (edge - low) and edge > _OFF_ZERO * (high - low)


def misfits(frames: Arranged, kept: Array, beam: Beam, rows: range) -> tuple[float, float]:
    """Return the misfit of one slice as counts, and as line integrals, in the readings' unit.

    An object that covers the edges reaches beyond the field of view, so the grid is a roomy one.
    Without flats, stripes and shading stand still, so only what changes with the view counts.
    """
    scan = LazyScan.of(
        frames.views.picked(kept).binned(beam.binning).swapped(0, 1), FlatField(None, 0.0)
    )
    filled = rows.start + filled_rows(scan.part(slice(rows.start, rows.stop)))
    row = int(filled[np.abs(filled - beam.centre_row).argmin()])
    readings = binned_views(scan, ALL, 1, 1, range(row, row + 1))[0]
    readings = np.maximum(readings / readings.max(), np.finfo(np.float32).eps)
    geometry = from_astra(*beam.plane().geometries())
    plain, logged = (
        Hearing.of(Problem(geometry, Arrays(LazyScan.of(each))).in_memory(), Tally()).roomy
        for each in (readings, -np.log(readings))
    )
    # A count changes by itself times the change of its logarithm.
    left = logged.solve().misfit * plain.data, plain.solve().misfit
    as_counts, as_integrals = (unexplained(plain, each - each.mean(axis=0))[0] for each in left)
    return float(as_counts), float(as_integrals)


def verdict(as_counts: float, as_integrals: float, look: bool) -> bool | None:
    """Say whether those misfits show counts, or return None if the `look` at the edges stands.

    Both rivals fit an object that is cut off, and chance then favours one a little. So the
    look is overruled only by a far lower misfit, and gets a warning unless it is clearly upheld.
    """
    own, rival = (as_counts, as_integrals) if look else (as_integrals, as_counts)
    if rival < FAR_BETTER * own:
        return not look
    if clearly_below(own, rival):
        return None
    warn(
        "The data cannot tell whether the images are counts or line integrals, since the "
        "detector's edges may not see air. Say which with --log or --no-log."
    )
    return None


def _with_hardening(scan: LazyScan, setup: Description) -> LazyScan:
    """Add the file's curve against beam hardening, or say that it cannot be applied."""
    if setup.unapplied:
        say(
            "unapplied",
            f"The file names {setup.unapplied}, which is not applied. See --beam-hardening.",
        )
    if not (setup.hardening and scan.step(Logarithm)):
        return scan
    listed = ",".join(f"{each:g}" for each in setup.hardening)
    say(
        "hardening",
        f"Beam hardening is corrected with the file's coefficients, {listed}. Give "
        "--beam-hardening to change that.",
    )
    return scan.then(Hardening(setup.hardening))


def line_integrals(frames: Arranged, setup: Description, options: Stated) -> LazyScan:
    """Return the binned views, with the steps that turn their readings into line integrals."""
    dark: Array | float | None = setup.dark
    if frames.darks:
        dark = _binned_images(reference_image(frames.darks, "darks")[None], options.bin)[0]
    elif dark:
        say("darks", f"A level of {dark:g} is subtracted. Give --darks for another, or for images.")
    if frames.flats:
        offset = 0.0 if dark is None else dark
        scan = _with_flats(frames.views, frames.flats, frames.flat_times, offset, options)
    else:
        scan = _without_flats(frames, dark, setup, options)
    return _with_hardening(scan, setup) if options.beam_hardening else scan
