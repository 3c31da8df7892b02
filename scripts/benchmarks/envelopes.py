"""Envelope tomography: its time and memory as the records grow, and St Helens against the first release's `run`."""

import json
import os
import tempfile
from pathlib import Path

import gpu_coda as gc
from scripts import two_bodies
from scripts.benchmarks.timing import in_new_process, seconds, shown, with_memory
from scripts.compare_with_release import ROOT, check_out, python
from scripts.envelope_trials import VELOCITY, Trial
from scripts.tables import header, row

RELEASE = "79ac54d"


def fit_of(backend, stations, events, records):
    """The time and the peak memory of a default fit of the two bodies, verdict included."""
    data = Trial(two_bodies.two_bodies, stations=stations, events=events, records=records).data()
    return with_memory(lambda: gc.fit_envelopes(data, two_bodies.GRID, VELOCITY, backend))[1:3]


def against_release(waveforms):
    """Whole commands, each after a run that compiles."""
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(scratch)
        release = check_out(RELEASE, work)
        python(release, work, "-m", "gpu_coda", "init", str(waveforms))

        def timed(code, command, changes):
            flags = [f"--set={key}={json.dumps(value)}" for key, value in changes.items()]
            return seconds(lambda: python(code, work, "-m", "gpu_coda", command, "study.toml", *flags), 1)

        one_band = {"methods": ["envelope"], "measure.bands_hz": [[4, 8]]}
        timed(release, "run", {"output": "compiled", "grid.blocks": [4, 4, 4], "measure.bands_hz": [[4, 8]]})
        timed(ROOT, "run", one_band | {"output": "compiled now", "envelope.simulation_noise": 0.3})
        release_s = timed(release, "run", {"output": "released"})
        ours_s = sum(timed(ROOT, command, one_band) for command in ("measure", "invert"))
        whole_s = timed(ROOT, "run", one_band | {"output": "whole"})
    header("St Helens", "Time", f"Over the default `run` of {RELEASE}")
    for name, time_s in (("That `run`", release_s), ("4-8 Hz: `measure` and `invert`", ours_s), ("`run`", whole_s)):
        row(name, shown(time_s), f"{time_s / release_s:.2f}")


def run(backends):
    header("Backend", "Stations", "Records", "Time", "For each record", "Peak memory")
    for backend in backends:
        in_new_process(fit_of, backend, 4, 5, 20)  # compiles
        for stations, events, records in ((30, 100, 1500), (30, 1000, 15_000)):
            time_s, peak_bytes = in_new_process(fit_of, backend, stations, events, records)
            row(
                backend, stations, f"{records:,}", shown(time_s), shown(time_s / records), f"{peak_bytes / 1e6:,.0f} MB"
            )
    if "GPU_CODA_FIELD_DATA" in os.environ:
        against_release(Path(os.environ["GPU_CODA_FIELD_DATA"], "st_helens", "sac").resolve())
