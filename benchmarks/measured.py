"""What measured scans cost, and how near the minimiser their default runs end."""

from functools import partial

import astra_wmg
from tests.builders import scans
from tests.builders.harness import race
from tests.builders.measured import distance_where_seen


def cases():
    yield "Cylinder, 70 voxels, 120 views", scans.cylinder()
    yield "The same over 240 degrees", scans.cylinder(step=2, degrees=240)
    yield "The same with all 360 views", scans.cylinder(step=1)
    yield "Cylinder, 116 voxels, 180 views", scans.cylinder(3, 2)
    yield "Neutron slice, 550 pixels, 750 views", scans.neutron()
    yield "Helsinki disc, 512 pixels, 721 views", scans.helsinki_full_turn()


def measured_speed():
    yield "Scan", "Type", "Pairs", "Time", "In `fbp` times", "From the minimiser"
    for name, scan in cases() if scans.data_folder() else ():
        for kind, penalty in (("WMG", "gradient"), ("WMG-MBIR", "huber")):
            run = partial(astra_wmg.reconstruct, *scan.arguments, penalty=penalty)
            runs = run, partial(astra_wmg.fbp, *scan.arguments)
            (result, *_), (seconds, unit) = race(*runs, repeats=2)
            cells = f"{result.projections / 2:g}", f"{seconds:.1f} s", f"{seconds / unit:.0f}"
            yield name, f"`{kind}`", *cells, f"{distance_where_seen(scan, result, penalty):.1%}"
