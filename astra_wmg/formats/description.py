"""What a reader gives: the frames of a scan, and what its file states of them."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..runtime.vectors import Array
from .frames import Frames


class Description(NamedTuple):
    """What a scanner recorded of itself, under the names of the flags. None is 'not recorded'.

    Lengths are in mm, the roll is in degrees, and rows and columns count the file's pixels from 0.

    Attributes
    ----------
    pixel_size, sample_pixel
        The pitch of the detector, and the size of a pixel at the axis. The second prevails.
    behind_optics
        Whether a lens may lie before that pitch, so that it says nothing of a parallel beam.
    propagation, energy
        The way from the object to the detector in an equivalent parallel beam, and the keV.
    dark
        The reading without a beam, if there are no images of that.
    axis_angle
        Degrees by which the axis is turned from rising rows toward falling columns.
    aspect
        The pitch of rows over that of columns.
    facing
        The column that faces the source.
    reversed
        Whether rising angles turn the object the other way than ASTRA's do.
    shifts
        Pixels by which each view is moved toward higher columns, and toward higher rows.
    mirror
        The signs of x and y with which the volume is the object, and not its mirror image.
    translations
        By name, the places of a stage that moved between views, in mm and with unknown signs.
    header_size
        A pixel's size in mm that is only passed on to the output.
    raw
        Whether a file that states a geometry holds a lab scanner's own transmission images.
    hardening
        The coefficients against beam hardening, from the first power up.
    unapplied
        The name of a correction that the file asks for, and that we do not know how to do.
    tilt_series
        Whether the format is that of electron microscopes. Their views span no known range, and
        their vacuum need not read 0.
    in_degrees
        Whether the format's angles are degrees, if neither the file nor their values say.
    is_our_volume
        Whether the file holds the record of a reconstruction.
    any_way_up
        Whether the format leaves it open if the axis runs along the images' columns or their rows.
    any_order
        Whether the format leaves it open which axis of the array counts the views.
    """

    geometry: str | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    pixel_size: float | None = None
    sample_pixel: float | None = None
    behind_optics: bool = False
    propagation: float | None = None
    energy: float | None = None
    dark: float | None = None
    axis_angle: float | None = None
    background: float | None = None
    centre: float | None = None
    centre_row: float | None = None
    roll: float | None = None
    aspect: float = 1.0
    facing: float | None = None
    reversed: bool = False
    shifts: tuple[Array, Array] | None = None
    mirror: tuple[int, int] = (1, 1)
    translations: tuple[tuple[str, Array], ...] = ()
    header_size: float | None = None
    raw: bool = True
    hardening: tuple[float, ...] = ()
    unapplied: str = ""
    tilt_series: bool = False
    in_degrees: bool = False
    is_our_volume: bool = False
    any_way_up: bool = False
    any_order: bool = False


@dataclass(frozen=True)
class RawScan:
    """All that a file says. No image has been read yet.

    Attributes
    ----------
    read_as
        The format, and the parts of the file that were taken, in words for the user.
    images, flats, darks
        The frames, with their axes in the file's order.
    angles, angle_unit
        The angles as the file lists them, and 'degrees' or 'radians' if it says which.
    angle_file
        A file beside the scan that lists them instead.
    left_out
        The names of images that lie with the views, but are none.
    other_files
        Those that belong to the scan and hold none of its frames.
    numbers
        The running numbers of a series of files.
    bursts
        For each image, a number that it shares with those that may have been taken at one angle.
    flat_times
        For each flat, how many views were taken before it.
    """

    read_as: str
    images: Frames
    flats: Frames | None = None
    darks: Frames | None = None
    angles: Array | None = None
    angle_unit: str | None = None
    angle_file: Path | None = None
    left_out: tuple[str, ...] = ()
    setup: Description = field(default_factory=Description)
    other_files: tuple[Path, ...] = ()
    numbers: Array | None = None
    bursts: Array | None = None
    flat_times: Array | None = None

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that the scan is read from, each once."""
        stacks = filter(None, (self.images, self.flats, self.darks))
        held = [path for frames in stacks for path in frames.files]
        return tuple(dict.fromkeys([*held, *self.other_files, *filter(None, [self.angle_file])]))
