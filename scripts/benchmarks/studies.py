"""Whole commands on St Helens: MuRAT's three methods, measuring at ten times the size, and sweeps."""

import csv
import logging
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from scripts.benchmarks.speed import st_helens_study
from scripts.benchmarks.timing import in_new_process, seconds, shown, with_memory
from scripts.tables import header, row
from scripts.validate_attenuation import MURAT_STUDY

ROWS = ("murat", "measure", "grids", "sweep", "split")

SIRT_STUDY = 'methods = ["sirt"]\nmeasure.bands_hz = [[4, 8]]\nsirt.iterations = 5'
CHECKERBOARD_AND_SPIKE = {"null_draws": 0, "bootstrap_draws": 0, "probes": 0, "folds": 0}


def murat_study(blocks):
    """Measuring, inverting and the recovery tests, but no figures."""
    from gpu_coda.backends.choice import choose_backend
    from gpu_coda.study.inverting import Inversion
    from gpu_coda.study.measuring import measure
    from gpu_coda.study.schema import load_study

    logging.disable(logging.WARNING)

    def work():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "study.toml")
            path.write_text(MURAT_STUDY.format(field_data=Path(os.environ["GPU_CODA_FIELD_DATA"]).resolve()))
            study = load_study(path, {"grid.blocks": blocks, "resolution": CHECKERBOARD_AND_SPIKE})
            inversion = Inversion(study, measure(study), choose_backend("auto"))
            for method in study.settings.methods:
                inversion.resolve(method)

    return with_memory(work)[1:3]


def measure_copies(copies):
    from obspy.io.sac import SACTrace

    from gpu_coda.study.measuring import measure
    from gpu_coda.study.schema import load_study

    with tempfile.TemporaryDirectory() as folder:
        path, files = st_helens_study(folder)
        for file in files:
            trace = SACTrace.read(str(file))
            for copy in range(copies):
                trace.nzyear += 4
                trace.write(str(Path(folder, f"{copy}.{file.name}")))
        study = load_study(path, {"data.waveforms": "*.SAC"})
        measurements, time_s, peak_bytes, _ = with_memory(lambda: measure(study))
    return len(measurements.records["file"]), time_s, peak_bytes


def command(*arguments, threads=None):
    environment = os.environ | ({"NUMBA_NUM_THREADS": str(threads)} if threads else {})
    words = [sys.executable, "-m", "gpu_coda", *map(str, arguments)]
    return seconds(lambda: subprocess.run(words, env=environment, check=True, capture_output=True), 1)


def grids():
    with tempfile.TemporaryDirectory() as folder:
        study, _ = st_helens_study(folder, SIRT_STUDY)
        command("sweep", study, "--vary", f"grid.blocks={[[side] * 3 for side in (16, 32, 64, 128)]}")
        names = {
            "time_s": "Time (s)",
            "peak_memory_mb": "Peak MB",
            "misfit": "Misfit",
            "held_out_misfit": "Held-out misfit",
            "likeness": "Likeness",
        }
        header("Blocks", *names.values())
        with Path(folder, "out", "sweep", "sweep.csv").open() as file:
            for line in csv.DictReader(file):
                row(line["grid.blocks"], *(f"{float(line[name]):.4g}" for name in names))


def on_workers(title, stage, *flags, order=(1, 2)):
    """`order` has each run's number of workers. A symmetric one cancels a drift in the machine's speed."""
    times_s = {1: [], 2: []}
    with tempfile.TemporaryDirectory() as folder:
        study, _ = st_helens_study(folder, SIRT_STUDY)
        for output in ("compiling", *(f"run{number}" for number in range(len(order)))):
            command("measure", study, f"--set=output={output}")
        command("invert", study, "--set=output=compiling", "--set=grid.blocks=[4,4,4]")
        for number, workers in enumerate(order):
            arguments = *flags, f"--set=output=run{number}", "--workers", workers
            times_s[workers].append(command(stage, study, *arguments, threads=workers))
    header("Work", "One worker of one thread", "Two", "Ratio")
    row(title, *(", ".join(map(shown, own)) for own in times_s.values()), f"{sum(times_s[1]) / sum(times_s[2]):.2f}×")


def sweep():
    varied = f"--vary=sirt.relaxation={[tenths / 10 for tenths in range(3, 11)]}"
    on_workers("Sweep of 8 cases of 64³", "sweep", varied, "--set=grid.blocks=[64,64,64]")


def split():
    flags = "--set=grid.blocks=[128,128,128]", "--set=sirt.iterations=20"
    on_workers("One SIRT of 128³, 20 iterations", "invert", *flags, order=(1, 2, 2, 1))


def murat():
    header("Study", "Time", "Peak memory")
    in_new_process(murat_study, [12, 10, 6])  # compiles
    for blocks in ([12, 10, 6], [50, 50, 50]):
        time_s, peak_bytes = in_new_process(murat_study, blocks)
        row(
            f"MuRAT's three methods, four bands, {' × '.join(map(str, blocks))} blocks",
            shown(time_s),
            f"{peak_bytes / 1e6:,.0f} MB",
        )


def measuring():
    header("Study", "Time", "Peak memory")
    for copies in (1, 10):
        records, time_s, peak_bytes = in_new_process(measure_copies, copies)
        row(f"`measure`, {records:,} records, two bands", shown(time_s), f"{peak_bytes / 1e6:,.0f} MB")


def run(backends, rows=ROWS):
    if "GPU_CODA_FIELD_DATA" not in os.environ:
        print("\nThe studies need GPU_CODA_FIELD_DATA.")
        return
    benchmarks = dict(zip(ROWS, (murat, measuring, grids, sweep, split), strict=True))
    for name in rows:
        benchmarks[name]()
