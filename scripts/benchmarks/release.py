"""Whole commands and backprojection, against the first release in the same run.

Both versions get every core, compiled bytecode and, but for the demo, a filled Numba cache.
"""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from llvmlite.binding import get_host_cpu_features

from scripts import cases
from scripts.benchmarks import baselines
from scripts.benchmarks.timing import alternating, seconds, shown
from scripts.compare_with_release import ROOT, check_out, require_imported
from scripts.tables import header, row

RELEASE = "79ac54d"
ROWS = ("avx2", "avx512", "demo", "whole_demo", "run", "resolution")

AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
THREE_METHODS = '--set=methods=["backprojection", "sirt", "least_squares"]'
SMALL_DEMO = ["--set=synth.records=80", "--set=synth.scatterers=4000", "--set=grid.blocks=[6,6,4]"]

# It uses only released names, and backprojects once for each line that it reads.
BACKPROJECTOR = """
import sys, numpy as np, gpu_coda as gc
saved = np.load(sys.argv[1])
residuals = gc.Residuals(saved["sources"], saved["stations"], saved["start"], float(saved["step"]), saved["values"])
grid, velocity = gc.Grid(*saved["limits"], saved["blocks"]), gc.Velocity.constant(float(saved["speed"]))
for _ in sys.stdin:
    gc.backproject(residuals, grid, velocity, "numba")
    print(flush=True)
"""


@dataclass
class Version:
    code: Path
    work: Path

    def environment(self, numba_cache):
        kept = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
        return kept | {
            "PYTHONPATH": str(self.code),
            "PYTHONPYCACHEPREFIX": str(self.work.parent / "bytecode"),
            "NUMBA_CACHE_DIR": str(self.work / numba_cache),
        }

    def command_s(self, *arguments, numba_cache="warm"):
        words = [sys.executable, "-P", "-m", "gpu_coda", *arguments]
        options = {"cwd": self.work, "env": self.environment(numba_cache), "capture_output": True, "check": True}
        return seconds(partial(subprocess.run, words, **options), 1)

    def first_demo(self, *flags):
        with tempfile.TemporaryDirectory() as folder:
            self.command_s("demo", "--backend=numba", f"--output={folder}/demo", *flags, numba_cache=f"{folder}/cache")

    def backprojector(self, stack, problem, settings):
        """A function that has this version backproject once, in a process that stays."""
        words, environment = [sys.executable, "-P", "-c", BACKPROJECTOR, problem], self.environment("warm") | settings
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        process = stack.enter_context(subprocess.Popen(words, env=environment, **pipes))

        def backproject():
            process.stdin.write(b"\n")
            if not process.stdout.readline():
                sys.exit(f"backprojection failed in {self.code}")

        return backproject


class Comparison:
    """Each row returns its title, the times of the release and of this checkout, and its target."""

    def __init__(self, scratch):
        self._scratch = scratch
        self._versions = [Version(check_out(RELEASE, scratch), scratch / "before"), Version(ROOT, scratch / "now")]
        for version in self._versions:
            version.work.mkdir()
            require_imported(version.code, version.work)

    @cached_property
    def _warm(self):
        for version in self._versions:
            version.command_s("demo", "--backend=numba", "--output=small", *SMALL_DEMO)
        return self._versions

    def _times_s(self, *arguments):
        return [version.command_s(*arguments, "--backend=numba") for version in self._warm]

    @cached_property
    def _run_s(self):
        release, now = self._warm
        release.command_s("init", str(Path(os.environ["GPU_CODA_FIELD_DATA"], "st_helens", "sac").resolve()))
        (now.work / "study.toml").write_bytes((release.work / "study.toml").read_bytes())
        return self._times_s("run", "study.toml")

    def run(self):
        return "`run` on St Helens", *self._run_s, "3×"

    def resolution(self):
        _ = self._run_s  # which makes the images
        return "`resolution` on St Helens", *self._times_s("resolution", "study.toml"), "6×"

    @cached_property
    def _demo_s(self):
        """The release's, and this checkout's with three methods and with all: the best of some rounds."""
        release, now = self._warm
        works = partial(release.first_demo, THREE_METHODS), partial(now.first_demo, THREE_METHODS), now.first_demo
        return alternating(*works, rounds=3)

    def demo(self):
        return "`demo`: its three residual methods, compilation included", *self._demo_s[:2], "1.5×"

    def whole_demo(self):
        return "`demo`: with `envelope` too", *self._demo_s[::2], "0.67×"

    @cached_property
    def _problem(self):
        """Its file, and the C loop's time."""
        residuals, grid, path = cases.galeras(windows=80), cases.column(), self._scratch / "problem.npz"
        places = {"sources": residuals.sources_km, "stations": residuals.stations_km, "limits": grid.limits_km}
        times = {"start": residuals.start_s, "step": residuals.step_s, "speed": cases.VS_KM_S}
        np.savez(path, values=residuals.values, blocks=grid.blocks, **places, **times)
        return path, alternating(partial(baselines.loop_backprojection, residuals, grid), rounds=2)[0]

    def _backprojection(self, title, settings, target):
        path, loop_s = self._problem
        with ExitStack() as stack:
            works = [version.backprojector(stack, path, settings) for version in self._versions]
            times_s = alternating(*works, rounds=30)
        against = " and ".join(f"{loop_s / time_s:.0f}×" for time_s in times_s)
        return f"Backprojection, {title}: {against} the C loop's {shown(loop_s)}", *times_s, target

    def avx2(self):
        return self._backprojection("AVX2", AVX2, "50× the loop")

    def avx512(self):
        return self._backprojection("AVX-512", {}, "1.25×")


def run(backends, rows=ROWS):
    features, field_data = get_host_cpu_features(), "GPU_CODA_FIELD_DATA" in os.environ
    possible = {"avx2": features.get("avx2"), "avx512": features.get("avx512f"), "run": field_data}
    possible["resolution"] = field_data
    header("Work", f"Version 0.1.0 ({RELEASE})", "Now", "Ratio", "Target")
    with tempfile.TemporaryDirectory() as scratch:
        comparison = Comparison(Path(scratch))
        for name in rows:
            if not possible.get(name, True):
                row(name, "needs GPU_CODA_FIELD_DATA, or another processor", "", "", "")
                continue
            title, before_s, now_s, target = getattr(comparison, name)()
            row(title, shown(before_s), shown(now_s), f"{before_s / now_s:.2f}×", target)
