"""The check stage: what the headers say, what is wrong with which record, and what a run will cost."""

import difflib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.dates import iso_time
from gpu_coda.common.errors import InputError, RecordError
from gpu_coda.common.files import replacing
from gpu_coda.earth.velocity import Velocity
from gpu_coda.measure.measure_settings import band_label
from gpu_coda.measure.residuals import Residuals
from gpu_coda.methods.budget import memory_need, row_memory_need, seconds_per_pair, usual_passes
from gpu_coda.report import survey_figures
from gpu_coda.report.curves import record_steps
from gpu_coda.report.style import save_figure
from gpu_coda.store.csv_files import write_csv
from gpu_coda.study.measuring import measure_records, measurer_of, require_records, timed_records, waveform_files
from gpu_coda.study.remedies import Cause, explain_causes
from gpu_coda.study.schema import MEASUREMENT_OF, Study, writes_output
from gpu_coda.study.site import Site
from gpu_coda.survey.record import Record
from gpu_coda.survey.timing import is_local, picked_times_s, positions, sensor_depths_km


@dataclass(frozen=True)
class Checkup:
    records: int
    causes: dict[str, list[Cause]]
    """By band, and by measurement if there are several."""
    site: Site
    costs: dict[str, tuple[float, int]]
    """Seconds and bytes, by stage or method."""
    written: list[Path]


def _records(study: Study) -> list[Record]:
    if study.settings.data.residuals:
        raise InputError(
            f"{study.path} has residuals and no waveforms to check; 'gpu-coda measure' reads and checks them"
        )
    return timed_records(study, waveform_files(study))


@writes_output
def check(study: Study, backend: Backend) -> Checkup:
    """Measures every record, but stores no measurement."""
    records, measurer, folder = _records(study), measurer_of(study), study.output / "check"
    started_s = time.perf_counter()
    statuses: dict[str, list[str]] = {}
    for results in measure_records(measurer, records):
        for (low_hz, high_hz), result in zip(measurer.measure.bands_hz, results, strict=True):
            for name, status in result.columns.items():
                if name.endswith("_status"):
                    statuses.setdefault(f"{name.removesuffix('_status')}, {band_label(low_hz, high_hz)}", []).append(
                        str(status)
                    )
    costs = {"measure": (time.perf_counter() - started_s, 0)}
    with replacing(folder / "headers.csv") as scratch:
        write_csv(scratch, [*_header_names(is_local(records)), *statuses], _header_rows(records, statuses))
    try:
        require_records(study, records)
    except InputError as error:
        raise InputError(f"{error}\nEvery record's headers are in {folder / 'headers.csv'}.") from None

    used = np.flatnonzero([not record.problem for record in records])
    buried_km = sensor_depths_km(records)
    site = Site.of(study, *positions(records), buried_km, used, is_local(records), study.settings.coda.step_s)
    picks_s = np.array([np.subtract(picked_times_s(record)[1:], record.origin_s) for record in records])
    distances_km = np.array([record.distance_km for record in records])
    model_s = np.transpose(
        [
            phase.times_s(site.sources_km[used], site.stations_km[used])
            for phase in (site.velocity.p_wave, site.velocity.s_wave)
        ]
    )
    names = [records[index].lead.station for index in used]
    figures = {
        "geometry": survey_figures.geometry(site.grid, site.sources_km[used], site.stations_km[used], names),
        "travel_times": survey_figures.travel_times(distances_km, picks_s, used, model_s),
    }
    written = [
        folder / "headers.csv",
        *(save_figure(figure, folder / f"{name}.png") for name, figure in figures.items()),
    ]
    causes = {
        key: explain_causes(np.array(found, object), [record.file for record in records])
        for key, found in statuses.items()
    }
    return Checkup(
        len(records),
        causes,
        site,
        costs | _costs(study, site, [records[index] for index in used], used, backend),
        written,
    )


def _costs(
    study: Study, site: Site, records: list[Record], used: np.ndarray, backend: Backend
) -> dict[str, tuple[float, int]]:
    coda = study.settings.coda
    start_s = [coda.start_factor * record.s_travel_s for record in records]
    trend, events = "common" if coda.decay == "common" else "line", np.array([record.event for record in records])
    residuals = Residuals(
        site.sources_km[used],
        site.stations_km[used],
        np.array(start_s),
        coda.step_s,
        np.ones((len(used), coda.windows)),
        trend=trend,
        events=events,
    )
    speed_km_s = float(np.median(site.velocity.s_wave.speed_km_s(site.sources_km[used])))
    pass_s = seconds_per_pair(residuals, site.grid, Velocity.constant(speed_km_s), backend) * len(used) * site.grid.size
    bands = len(study.settings.measure.bands_hz)
    costs: dict[str, tuple[float, int]] = {}
    for method in study.settings.methods:
        shells = MEASUREMENT_OF[method] == "coda"
        need = (
            memory_need(method, residuals, site.grid, site.velocity)
            if shells
            else row_memory_need(method, len(used), site.grid)
        )
        costs[method] = bands * usual_passes(method, len(set(events))) * pass_s, need.host_bytes
    return costs


def _header_names(local: bool) -> list[str]:
    place = ("x_km", "y_km", "depth_km") if local else ("latitude", "longitude", "depth_km")
    return [
        *("file", "event", "network", "station", "channels", "rate_hz", "start", "length_s"),
        *(f"{end}_{name}" for end in ("event", "station") for name in place),
        *(
            "distance_km",
            "origin_after_start_s",
            "p_pick_after_start_s",
            "s_pick_after_start_s",
            "p_travel_s",
            "s_travel_s",
        ),
    ]


def _header_rows(records: list[Record], statuses: dict[str, list[str]]) -> Iterator[list[object]]:
    for index, (record, source, station) in enumerate(zip(records, *positions(records), strict=True)):
        lead = record.lead
        yield [
            *(
                record.file,
                record.event,
                lead.network,
                lead.station,
                " ".join(one.code or one.component for one in record.channels if one.read),
            ),
            *(
                lead.rate_hz,
                iso_time(lead.start_s) if lead.read else "",
                lead.end_s - lead.start_s,
                *source,
                *station,
                record.distance_km,
            ),
            *(time_s - lead.start_s for time_s in picked_times_s(record)),
            *(record.p_travel_s, record.s_travel_s, *(found[index] for found in statuses.values())),
        ]


def plot_record(study: Study, name: str) -> Iterator[tuple[Path, str]]:
    """One record's figure and status in each band. `name` is part of its file's name, or of "EVENT STATION"."""
    records = _records(study)
    labels = [f"{record.file} {record.event} {record.lead.station}" for record in records]
    exact = [
        index
        for index, record in enumerate(records)
        if name in (f"{record.event} {record.lead.station}", *(one.file for one in record.channels))
    ]
    matches = exact or [index for index, label in enumerate(labels) if Path(name).name.lower() in label.lower()]
    matches = [index for index in matches if not records[index].problem] or matches
    if len(matches) != 1:
        near = [labels[index] for index in matches] or difflib.get_close_matches(name, labels, 3, 0.1)
        listed = "".join(f"\n  {label}" for label in near[:5])
        raise InputError(
            f'--record {name} matches {len(matches)} records; give a file\'s name, or "EVENT STATION":{listed}'
        )
    record, measurer = records[matches[0]], measurer_of(study)
    if np.isnan(record.s_travel_s):
        raise InputError(f"{record.file} cannot be plotted: {record.problem}")
    stem = "".join(letter if letter.isalnum() else "_" for letter in f"{record.event} {record.lead.station}")[:80]
    for band_hz, result in zip(measurer.measure.bands_hz, measurer(record), strict=True):
        status = str(next(iter(result.columns.values())))
        try:
            figure = record_steps(measurer.steps(record, band_hz), f"{record.file}: {status}")
        except RecordError as error:
            raise InputError(f"{record.file} cannot be plotted: {error}") from None
        yield save_figure(figure, study.output / "check" / f"{stem}_{band_hz[0]:g}-{band_hz[1]:g}Hz.png"), status
