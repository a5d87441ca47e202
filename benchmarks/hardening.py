"""Scans with a beam of many energies, and what `BeamHardening` makes of them."""

from collections.abc import Iterator

from tests.builders.hardening import (
    OBJECTS,
    errors,
    hardened_scan,
)


def hardening() -> Iterator[tuple]:
    settings = (
        ("parallel", 200, "filtered"),
        ("fan", 280, "two lines"),
        ("cone", 64, "broad"),
        ("parallel", 128, "one energy"),
    )
    yield "Object", *(f"{beam.capitalize()}, {spectrum}" for beam, _, spectrum in settings)
    for name in OBJECTS:
        found = (errors(hardened_scan(name, each[2], *each[:2])) for each in settings)
        yield name.capitalize(), *(f"{before:.3f} to {after:.3f}" for before, after, _ in found)
