"""The monitor stage: from measurements.h5 and an image to images/METHOD_change.nc."""

import logging
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array, digest
from gpu_coda.common.dates import iso_time
from gpu_coda.common.errors import InputError
from gpu_coda.common.progress import waiting
from gpu_coda.measure.measured import Measurements
from gpu_coda.methods.contract import Method, Monitoring
from gpu_coda.methods.monitor_settings import MonitorSettings
from gpu_coda.methods.table import METHODS
from gpu_coda.report.change_words import change_sentences
from gpu_coda.store.images import join_bands, read_image, write_image
from gpu_coda.store.measurements import read_measurements
from gpu_coda.store.stamp import DamagedError, stamp
from gpu_coda.study.inverting import Inversion, image_key
from gpu_coda.study.schema import Study, writes_output
from gpu_coda.study.staleness import warn_if_stale
from gpu_coda.survey.select_settings import moment_s

_RECORDS_IN_PERIOD, _MOST_BY_DEFAULT = 750, 6

_log = logging.getLogger(__name__)


def monitoring_method(study: Study, command: str) -> tuple[Method[Any], Monitoring[Any]]:
    for name in study.settings.methods:
        if monitoring := METHODS[name].monitoring:
            return METHODS[name], monitoring
    able = " or ".join(f'"{name}"' for name, method in METHODS.items() if method.monitoring)
    raise InputError(f"{study.path}: {command} needs {able} among the methods")


def change_key(study: Study, image: xr.Dataset) -> str:
    return digest(image.attrs["key"], study.tables("monitor"))


class Periods(NamedTuple):
    edges_s: Array
    of_records: Array
    """-1 for one that is in none."""


def periods_of(measurements: Measurements, settings: MonitorSettings) -> Periods:
    """All of an event's records are in one, though their origin times may differ a little."""
    records, used = measurements.records, measurements.used()
    _, firsts, events = np.unique(records["event"][used], return_index=True, return_inverse=True)
    times_s = records["origin_s"][used][firsts]
    distinct_s = np.unique(times_s[np.isfinite(times_s)])
    if len(distinct_s) < 2:
        raise InputError("monitor needs events at different times, and these have no dates or all have one")
    span_s = [distinct_s[0], distinct_s[-1] + 1]
    if settings.periods:
        edges_s = np.array([moment_s(date) for date in settings.periods])
        edges_s = np.array([span_s[0], *edges_s, span_s[1]]) if len(edges_s) == 1 else edges_s
    else:
        count = settings.count or int(np.clip(len(used) // _RECORDS_IN_PERIOD, 2, _MOST_BY_DEFAULT))
        edges_s = np.array([*(part[0] for part in np.array_split(distinct_s, count) if len(part)), span_s[1]])
    periods = (times_s[:, None] >= edges_s).sum(axis=1) - 1
    periods[periods == len(edges_s) - 1] = -1
    if not ((periods == 0).any() and (periods > 0).any() and (np.diff(edges_s) > 0).all()):
        raise InputError(
            "monitor.periods: the first period and one other must hold events, "
            f"which run from {iso_time(span_s[0])[:19]} to {iso_time(span_s[1])[:19]}"
        )
    if outside := int((periods < 0).sum()):
        _log.info("%d events are in no period, and only help to fix the medium.", outside)
    of_records = np.full(len(records["event"]), -1)
    of_records[used] = periods[events]
    return Periods(edges_s, of_records)


@writes_output
def monitor(study: Study, backend: Backend) -> xr.Dataset:
    """Fit and store the change, unless the stored one is from the same image and settings."""
    method, monitoring = monitoring_method(study, "monitor")
    measurements, image = read_measurements(study.measurements_path), read_image(study.image_path(method.name))
    if image.attrs["key"] != image_key(study, measurements, method.name):
        raise InputError(f"the {method.name} image is from other settings or measurements; run 'gpu-coda invert' first")
    warn_if_stale(study, measurements)
    path, key = study.change_path(method.name), change_key(study, image)
    if (change := stored_change(study, method.name)) is not None and change.attrs["key"] == key:
        _log.info("%s is up to date.", path)
    else:
        inputs, settings = Inversion(study, measurements, backend).inputs, study.settings.monitor
        (edges_s, periods), regions = (
            periods_of(measurements, settings),
            settings.region_masks(inputs.grid, inputs.frame),
        )
        bands = []
        for index, band in enumerate(measurements.bands):
            with waiting(f"Change with time, {band.label}"):
                posed = method.pose(inputs, band)
                arguments = image.isel(band=index), periods, len(edges_s) - 1, regions
                bands.append(None if posed is None else monitoring.change(posed, inputs, *arguments))
        if all(band is None for band in bands):
            raise InputError("monitor.periods: no band has usable records in the first period and in another")
        attributes = {**stamp("image", study.tables(), backend.name, key), "method": method.name}
        attributes["image_key"] = image.attrs["key"]
        change = join_bands(bands, [band.band_hz for band in measurements.bands], inputs.frame, attributes)
        dates = np.array([iso_time(edge_s)[:19] for edge_s in edges_s], object)
        change = change.assign_coords(
            period=np.arange(len(dates) - 1), period_start=("period", dates[:-1]), period_end=("period", dates[1:])
        )
        write_image(path, change)
    for sentence in change_sentences(change, method.quantities):
        _log.info("%s", sentence)
    return change


def stored_change(study: Study, method: str) -> xr.Dataset | None:
    """None if there is none, or it is damaged."""
    try:
        return read_image(study.change_path(method))
    except DamagedError:
        return None
