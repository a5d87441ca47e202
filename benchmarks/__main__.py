"""Run benchmarks by name and print their tables. With --write, put them into the manual."""

import argparse
import re
from pathlib import Path

from benchmarks import (
    alignment,
    faultless,
    filtered,
    hardening,
    least_squares,
    mbir,
    measured,
    neighbours,
    overheads,
    quality,
    repairs,
    scripts,
    slabs,
    speed,
    troubles,
    volumes,
    wedges,
)
from tests.builders import scans
from tests.builders.harness import solve

PAGES = [Path(__file__).parents[1] / name for name in ("docs/benchmarks.md", "README.md")]
# The tables of docs/benchmarks.md.
PUBLISHED = (
    *(
        speed.swap,
        speed.oblong,
        speed.synchrotron,
        volumes.rtk,
        filtered.fbp_errors,
        measured.measured_speed,
    ),
    *(mbir.mbir_quality, mbir.mbir_speed, mbir.patches, mbir.metal_pins),
    *(
        quality.best_lambda,
        quality.hard,
        troubles.outside,
        troubles.faults,
        repairs.features_kept,
        repairs.faults_left,
        faultless.faultless,
        faultless.trial_cost,
        quality.measured,
    ),
    *(
        scripts.lower_bound,
        scripts.starts,
        scripts.loops,
        scripts.other_orbits,
        scripts.energy_bins,
    ),
    *(wedges.wedge_scores, wedges.wedge_pairs, hardening.hardening),
    *(alignment.centres, alignment.calibration),
    *(speed.scaling, slabs.slabs, slabs.on_disk, volumes.cone_projectors),
    *(overheads.overheads, overheads.dry_run),
    *(speed.startup, speed.solver, least_squares.lsqr_gains),
)
# These check narrower claims, and are only printed.
FURTHER = (
    *(speed.projectors, speed.default_runs, speed.nesting, speed.survey, speed.tree, speed.foreign),
    *(quality.automatic, quality.same_projector, quality.bounds, quality.tv, quality.splitting),
    *(
        repairs.broad_rings,
        quality.helsinki,
        troubles.rings,
        troubles.full_turn,
        alignment.shifts,
        alignment.needle,
    ),
    *(mbir.mbir_noise, mbir.mbir_rings, mbir.mbir_metal, mbir.svmbir),
    *(neighbours.proximal_map, neighbours.plug_and_play, neighbours.compositions),
    *(volumes.stack_default, volumes.stack_memory, volumes.cone, volumes.large_cone),
    *(volumes.gpu_host, volumes.host_vectors, slabs.dear_scans),
)
TABLES = {table.__name__: table for table in (*PUBLISHED, *FURTHER)}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(TABLES)}; default: those of the manual"
    )
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(TABLES):
        parser.error(f"no such table: {', '.join(unknown)}")
    if not scans.data_folder():
        print("ASTRA_WMG_DATA is not set, so the rows for measured scans are left out.")
    for kernel in ("linear", "strip"):  # Compile time is reported by `startup` alone.
        solve(scans.simulate(scans.shepp_logan(32), 32, kernel=kernel), Penalty="tv")
    for kind in ("WMG", "WMG-MBIR"):
        solve(scans.realistic("Foam", 256, 256), kind=kind)
    for name in arguments.names or [table.__name__ for table in PUBLISHED]:
        print(f"\n{name}")
        lines = []
        for row in TABLES[name]():
            rule = "" if lines else "\n" + "|---" * len(row) + "|"
            lines.append("| " + " | ".join(map(str, row)) + " |" + rule)
            print(lines[-1], flush=True)
        if arguments.write:
            block = f"<!-- {name} -->\n" + "\n".join(lines) + "\n<!-- end -->"
            pattern = f"(?s)<!-- {name} -->.*?<!-- end -->"
            for page in PAGES:
                page.write_text(re.sub(pattern, block, page.read_text()))


if __name__ == "__main__":
    main()
