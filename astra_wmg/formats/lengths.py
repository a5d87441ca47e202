"""Units of length."""

MILLIMETRES = {
    "m": 1e3,
    "cm": 10.0,
    "mm": 1.0,
    "um": 1e-3,
    "nm": 1e-6,
    "angstrom": 1e-7,
    "pm": 1e-9,
    "inch": 25.4,
}
_SPELLINGS = {
    **dict.fromkeys(("meter", "metre"), "m"),
    **dict.fromkeys(("centimeter", "centimetre"), "cm"),
    **dict.fromkeys(("millimeter", "millimetre"), "mm"),
    **dict.fromkeys(("\xb5m", "\u03bcm", "micron", "micrometer", "micrometre"), "um"),
    **dict.fromkeys(("nanometer", "nanometre"), "nm"),
    **dict.fromkeys(("\xe5", "\xe5ngstr\xf6m"), "angstrom"),
    **dict.fromkeys(("in", "inche"), "inch"),
}


def millimetres_in(unit: str) -> float | None:
    """Return the length of a unit, if its name is known."""
    name = unit.strip().lower().removesuffix("s")
    return MILLIMETRES.get(_SPELLINGS.get(name, name))
