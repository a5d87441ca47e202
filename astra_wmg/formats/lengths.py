"""Units of length."""

_MILLIMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "\xb5m", "\u03bcm", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
    "inch": 25.4,
}


def millimetres_in(unit: str) -> float | None:
    """Return the length of a unit, if its name is known."""
    return _MILLIMETRES.get(unit.strip().lower().removesuffix("s"))
