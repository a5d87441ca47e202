"""The options that say how to read a scan: the keywords of `read`, and the command's flags."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Stated:
    """The options of the geometry, completed by what the file records. None is 'not stated'."""

    centre: float | None
    centre_row: float | None
    roll: float | None
    reverse: bool | None
    align: bool | None
    calibrate: bool | None
    size: int | None
    in_pixels: bool
    unknown_distance: bool
