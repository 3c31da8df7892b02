"""Every benchmark, on whichever backends the machine has. Ratios are from within one run.

Set GPU_CODA_FIELD_DATA to include those on St Helens.
"""

import argparse
import importlib
import platform
from pathlib import Path

from gpu_coda.backends.choice import choose_backend
from gpu_coda.common.threads import thread_count

GROUPS = ("speed", "scale", "studies", "particles", "envelopes")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(GROUPS)}; all by default")
    groups = parser.parse_args().groups or GROUPS
    if unknown := set(groups) - set(GROUPS):
        parser.error(f"no group is named {unknown.pop()}")
    best = choose_backend("auto")
    names = [line.partition(": ")[2] for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line]
    print(f"{(names or [platform.machine()])[0]}, {thread_count()} threads; {best.name} on {best.description}")
    for group in groups:
        importlib.import_module(f"scripts.benchmarks.{group}").run(list(dict.fromkeys(["numba", best.name])))
