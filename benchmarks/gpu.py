"""On a machine with a GPU: check WMG's CUDA path, then race ASTRA's SIRT and CGLS there.

It ends with the status 1 if a check fails.
"""

import argparse
import sys

import astra
import numpy as np

from astra_wmg.projectors.toolbox import astra_calls
from benchmarks import gpu_checks, gpu_race
from tests.builders import cuda_calls


def _print(rows) -> bool:
    """Print a table in Markdown as its rows come. Say whether none of them has failed."""
    passed = True
    for number, row in enumerate(rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
        if not number:
            print("|---" * len(row) + "|")
        passed &= gpu_checks.FAILED not in row
    print()
    return passed


def main() -> int:
    parts = {**gpu_checks.TABLES, "race": gpu_race.race}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; by default all")
    parser.add_argument("--record", action="store_true", help="renew the tests' real outputs")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!a}")
    if not astra_calls.gpu_present():
        sys.exit("ASTRA finds no GPU on this machine.")
    print(f"{astra.get_gpu_info()}, ASTRA {astra.__version__}\n")
    if arguments.record:
        np.savez_compressed(cuda_calls.RECORD, **cuda_calls.outputs())
    return int(not all([_print(parts[name]()) for name in arguments.parts or parts]))


if __name__ == "__main__":
    sys.exit(main())
