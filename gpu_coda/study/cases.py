"""One case of a sweep: its images, what they cost, and how good they are."""

import json
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import psutil
import xarray as xr

from gpu_coda.appraisal.resolution import (
    RESOLVED_CORRELATION,
    Trials,
    checkerboard_correlation,
    held_out_variance_reduction,
)
from gpu_coda.backends.geometry import Geometry
from gpu_coda.backends.parity import example_media, example_residuals
from gpu_coda.backends.protocol import Backend
from gpu_coda.backends.split import backend_on_worker
from gpu_coda.common.arrays import digest
from gpu_coda.common.files import replacing
from gpu_coda.earth.grid import Grid
from gpu_coda.methods.image import chosen_settings
from gpu_coda.methods.table import Repeat
from gpu_coda.solvers.problem import Problem
from gpu_coda.store.measurements import read_measurements
from gpu_coda.study.inverting import Inversion, image_key
from gpu_coda.study.posing import solving
from gpu_coda.study.schema import Study, writes_output

Row = dict[str, Any]


def run_on_worker(study: Study, backend: str) -> list[Row]:
    logging.getLogger("gpu_coda").setLevel(logging.ERROR)
    return run_case(study, backend_on_worker(backend))


@writes_output
def run_case(study: Study, backend: Backend) -> list[Row]:
    """A row for each method and band. A case that is already done is only read."""
    measurements, path = read_measurements(study.measurements_path), study.output / "result.json"
    methods = study.settings.methods
    key = digest(
        [image_key(study, measurements, method) for method in methods], study.tables("resolution"), backend.name
    )
    with suppress(OSError, ValueError, KeyError):
        stored = json.loads(path.read_text("utf-8"))
        if stored["key"] == key and all(study.image_path(method).exists() for method in methods):
            return stored["rows"]
    _warm_up(backend)
    rows = []
    for method in methods:
        with _peak_memory() as peak_bytes:
            inversion = Inversion(study, measurements, backend)
            image = inversion.invert(method)
        for index, band in enumerate(measurements.bands):
            posed, one = inversion.problems.pose(method, band), image.isel(band=index)
            row: Row = {
                "method": method,
                "low_hz": band.band_hz[0],
                "high_hz": band.band_hz[1],
                "blocks": inversion.site.grid.size,
            }
            row |= {
                "time_s": float(one["time_s"]),
                "peak_memory_mb": peak_bytes[0] / 1e6,
                "warning": inversion.long_windows(),
            }
            rows.append(row | (_quality(study, method, posed[0], one) if posed else {}))
    with replacing(path) as scratch:
        scratch.write_text(json.dumps({"key": key, "changes": study.changes, "rows": rows}, default=str), "utf-8")
    return rows


def _quality(study: Study, method: str, problem: Problem, image: xr.Dataset) -> Row:
    """Misfits are rms, over that of a uniform medium, and are worked out alike for every method."""
    solver, given = solving(study.settings, method)
    solve, settings, quantity = (
        Repeat(solver, chosen_settings(given, image)),
        study.settings.resolution,
        problem.quantity,
    )
    model = (image[quantity.name].values - quantity.offset) / quantity.scale
    fit = problem.fit(np.ones(1), problem.logarithmic)
    resolved = np.isfinite(model) & (
        checkerboard_correlation(Trials(problem, solve, settings, np.isfinite(model))) >= RESOLVED_CORRELATION
    )
    row = {
        "misfit": (fit.misfit(problem.upload(np.nan_to_num(model))) / max(fit.of_nothing, 1e-300)) ** 0.5,
        "resolved_volume_km3": float(resolved.sum() * problem.grid.block_km.prod()),
    }
    if len(problem) > 1 and settings.folds:
        row["held_out_misfit"] = (
            float(1 - held_out_variance_reduction(problem, solve, settings.folds, settings.seed + 1)[0]) ** 0.5
        )
    return row


def _warm_up(backend: Backend) -> None:
    """So that the first case is not charged for loading the kernels."""
    residuals, grid = example_residuals(1, 2), Grid((0, 1), (0, 1), (0, 1), (1, 1, 1))
    geometry = Geometry.of(residuals, grid, example_media()["uniform"])
    shells = backend.shells(geometry)
    backend.backproject(geometry, residuals.values)
    shells.adjoint(shells.forward(backend.namespace.ones(grid.shape, np.float32)))


@contextmanager
def _peak_memory() -> Iterator[list[int]]:
    """Of this process on the host, sampled."""
    process, done = psutil.Process(), threading.Event()
    peak_bytes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.02):
            peak_bytes[0] = max(peak_bytes[0], process.memory_info().rss)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield peak_bytes
    finally:
        done.set()
        watcher.join()
