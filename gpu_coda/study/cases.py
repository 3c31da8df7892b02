"""One case of a sweep: its images, what they cost, and how good they are."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import psutil
import xarray as xr

from gpu_coda.appraisal.prediction import cross_validate, relative_misfit
from gpu_coda.appraisal.resolution import RESOLVED_CORRELATION, Appraisal
from gpu_coda.appraisal.scaling import model_shape
from gpu_coda.backends.parity import warm_up
from gpu_coda.backends.protocol import Backend
from gpu_coda.backends.split import backend_on_worker
from gpu_coda.common.arrays import digest
from gpu_coda.common.variables import read_record
from gpu_coda.measure.measured import Band
from gpu_coda.methods.contract import Method
from gpu_coda.methods.image import Effort
from gpu_coda.methods.table import METHODS
from gpu_coda.store.measurements import read_measurements
from gpu_coda.store.sweep_rows import SweepRow, read_rows, write_rows
from gpu_coda.study.inverting import Inversion, image_key
from gpu_coda.study.resolving import stored_values, trials_of
from gpu_coda.study.schema import Study, writes_output


def run_on_worker(study: Study, backend: str) -> list[SweepRow]:
    """`run_case` on a worker's own backend, and quietly."""
    logging.getLogger("gpu_coda").setLevel(logging.ERROR)
    return run_case(study, backend_on_worker(backend))


@writes_output
def run_case(study: Study, backend: Backend) -> list[SweepRow]:
    """A row for each method, band and quantity. A case that is already done is only read."""
    measurements = read_measurements(study.measurements_path)
    path = study.output / "result.json"
    names = study.settings.methods
    image_keys = [image_key(study, measurements, name) for name in names]
    key = digest(image_keys, study.tables("resolution"), backend.name)
    rows = read_rows(path, key)
    if rows and all(study.image_path(name).exists() for name in names):
        return rows
    warm_up(backend)  # so that the first case is not charged for it
    rows = []
    for name in names:
        with _peak_memory() as peak:
            inversion = Inversion(study, measurements, backend)
            image = inversion.invert(name)
        for index, band in enumerate(measurements.bands):
            rows += _rows(inversion, METHODS[name], band, image.isel(band=index), peak.size_bytes)
    write_rows(path, key, study.changes, rows)
    return rows


def _rows(inversion: Inversion, method: Method[Any], band: Band, image: xr.Dataset, peak_bytes: int) -> list[SweepRow]:
    """One for each quantity. Misfits are worked out alike for every method, and are of all quantities together."""
    inputs = inversion.inputs
    cost = SweepRow(
        method=method.name,
        low_hz=band.band_hz[0],
        high_hz=band.band_hz[1],
        blocks=inputs.grid.size,
        time_s=read_record(Effort, image).time_s,
        peak_memory_mb=peak_bytes / 1e6,
        warning=inversion.long_windows(),
    )
    several = len(method.quantities) > 1
    rows = [replace(cost, quantity=quantity.name if several else "") for quantity in method.quantities]
    posed = method.pose(inputs, band)
    if posed is None:
        return rows

    settings = inputs.tables["resolution"]
    linearised = method.linearise(posed, inputs, image)
    problem = linearised.problem
    values = stored_values(method, image)
    models = [scaling.model_of(own) for scaling, own in zip(problem.scalings, values, strict=True)]
    misfit = relative_misfit(problem, np.nan_to_num(models).reshape(model_shape(inputs.grid, len(models))))
    validation = cross_validate(linearised, settings)
    appraisal = Appraisal(trials_of(method, linearised, image, settings))
    for quantity, row in enumerate(rows):
        resolved = np.isfinite(values[quantity]) & (
            appraisal.checkerboard_correlation(quantity) >= RESOLVED_CORRELATION
        )
        row.resolved_volume_km3 = float(resolved.sum() * inputs.grid.block_km.prod())
        row.misfit = misfit
        if validation:
            row.held_out_misfit = float(1 - validation.cross_validated_variance_reduction) ** 0.5
    return rows


@dataclass
class _Peak:
    size_bytes: int


@contextmanager
def _peak_memory() -> Iterator[_Peak]:
    """Of this process on the host, sampled."""
    process = psutil.Process()
    done = threading.Event()
    peak = _Peak(process.memory_info().rss)

    def watch() -> None:
        while not done.wait(0.02):
            peak.size_bytes = max(peak.size_bytes, process.memory_info().rss)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()
