"""Run the benchmarks and print their tables; with --write, put them into the manual."""

import argparse
import re
from pathlib import Path

from benchmarks import alignment, mbir, neighbours, quality, scans, slabs, speed, troubles, volumes
from benchmarks.harness import solve

PAGES = [Path(__file__).parents[1] / name for name in ("docs/benchmarks.md", "README.md")]
TABLES = {
    table.__name__: table
    for group in (
        (speed.swap, speed.projectors, speed.synchrotron, speed.default_runs, speed.nesting),
        (speed.survey, speed.scaling, speed.solver, speed.startup, speed.tree, speed.foreign),
        (
            quality.best_lambda,
            quality.hard,
            quality.automatic,
            quality.same_projector,
            quality.measured,
        ),
        (troubles.outside, troubles.rings, troubles.faults, troubles.full_turn),
        (alignment.centres, alignment.shifts, alignment.needle),
        (quality.bounds, quality.tv, quality.splitting, quality.helsinki),
        (mbir.mbir_quality, mbir.mbir_noise, mbir.mbir_rings, mbir.mbir_metal, mbir.mbir_speed),
        (mbir.svmbir,),
        (neighbours.proximal_map, neighbours.plug_and_play, neighbours.compositions),
        (volumes.stack_default, volumes.stack_memory),
        (volumes.cone_projectors, volumes.cone, volumes.large_cone, volumes.rtk),
        (volumes.gpu_host, volumes.host_vectors),
        (slabs.slabs, slabs.dear_scans, slabs.on_disk),
    )
    for table in group
}
ON_REQUEST = ("svmbir", "rtk", "large_cone", "on_disk")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(TABLES)}; default: all but the slow extras"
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
    for name in arguments.names or [name for name in TABLES if name not in ON_REQUEST]:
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
