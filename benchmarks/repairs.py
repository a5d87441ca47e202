"""Each repair tested twice: the fault goes, and a real feature that resembles it stays."""

import itertools

from tests.builders.repairs import (
    FAULTS,
    FEATURES,
    PENALTIES,
    SETTINGS,
    contrast_kept,
    fault_left,
    rings_left,
)
from tests.builders.scans import data_folder, helsinki_full_turn, neutron, savu, tooth


def _by_beam(measure, worst, names):
    yield "", *(f"`{kind}`, {beam}" for kind in PENALTIES for beam in ("parallel", "fan", "cone"))
    for name in names:
        cells = []
        for kind, beam in itertools.product(PENALTIES, ("parallel", "fan", "cone")):
            own = (
                s for s in SETTINGS if s.beam == beam and (name != "seam" or s.mounting == "offset")
            )
            cells.append(f"{worst(measure(name, setting, kind) for setting in own):.2f}")
        yield name.capitalize(), *cells


def features_kept():
    yield from _by_beam(contrast_kept, min, FEATURES)


def faults_left():
    yield from _by_beam(fault_left, max, FAULTS)


def broad_rings():
    yield "Measured scan", "Bands of 2 pixels", "Bands of 4 pixels", "Bands of 8 pixels"
    if not data_folder():
        return
    for name, scan in (
        ("Tooth", tooth()),
        ("Neutron", neutron()),
        ("Helsinki disc", helsinki_full_turn().views(slice(0, 720, 2))),
        ("Savu, 160 columns", savu()),
    ):
        yield name, *(f"{rings_left(scan, width):.0%}" for width in (2, 4, 8))
