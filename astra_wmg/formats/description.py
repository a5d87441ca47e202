"""What a file states of its scan."""

from typing import NamedTuple

from ..runtime.vectors import Array


class Description(NamedTuple):
    """What a scanner recorded of itself, under the names of the flags. None is 'not recorded'.

    Attributes
    ----------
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
        Whether the format is that of electron microscopes.
    """

    geometry: str | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    pixel_size: float | None = None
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
