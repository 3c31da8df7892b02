"""The check stage: what the headers say, what is wrong with which record, and what a run will cost."""

import difflib
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array
from gpu_coda.common.dates import iso_time
from gpu_coda.common.errors import InputError, RecordError
from gpu_coda.common.files import replacing
from gpu_coda.measure.coda import CODA
from gpu_coda.measure.measure_settings import band_label, band_slug
from gpu_coda.measure.measurement import status_column
from gpu_coda.measure.residuals import Residuals
from gpu_coda.methods.budget import Workload
from gpu_coda.methods.table import METHODS
from gpu_coda.report import survey_figures
from gpu_coda.report.causes import Cause
from gpu_coda.report.curves import record_steps
from gpu_coda.report.style import save_figure
from gpu_coda.store.csv_files import write_csv
from gpu_coda.study.hearing import Heard, hear, require_records
from gpu_coda.study.inverting import methods_files
from gpu_coda.study.map_files import map_shapes
from gpu_coda.study.measuring import stored_archive
from gpu_coda.study.network_findings import clipped_stations, findings_of, say_findings
from gpu_coda.study.remedies import explain_causes
from gpu_coda.study.schema import Study, writes_output
from gpu_coda.study.sections import record_sections, warn_of_wrong_speeds
from gpu_coda.study.site import Site
from gpu_coda.study.staleness import waveform_files
from gpu_coda.survey.record import Record
from gpu_coda.survey.sensor_choice import station_sensors
from gpu_coda.survey.timing import is_local, picked_times_s, positions, sensor_depths_km

_Statuses: TypeAlias = dict[tuple[str, str], list[str]]
"""Of every record, by measurement and band."""


class Cost(NamedTuple):
    time_s: float
    size_bytes: int = 0


@dataclass(frozen=True)
class Checkup:
    records: int
    causes: dict[str, dict[str, list[Cause]]]
    """By measurement, and then by band."""
    site: Site
    costs: dict[str, Cost]
    """By stage or method."""
    written: list[Path]


def _heard(study: Study) -> Heard:
    if study.settings.data.residuals:
        raise InputError(
            f"{study.path} has residuals and no waveforms to check; 'gpu-coda measure' reads and checks them"
        )
    return hear(study, waveform_files(study), stored_archive(study.measurements_path))


@writes_output
def check(study: Study, backend: Backend) -> Checkup:
    """Measures every record, but stores no measurement."""
    folder = study.output / "check"
    table_path = folder / "headers.csv"
    methods_files(study)
    started_s = time.perf_counter()
    heard = _heard(study)
    records = heard.records
    statuses = _statuses(heard)
    costs = {"measure": Cost(time.perf_counter() - started_s)}
    with replacing(table_path) as scratch:
        names = _header_names(is_local(records)) + [", ".join(key) for key in statuses]
        write_csv(scratch, names, _header_rows(records, statuses))
    try:
        require_records(study, records)
    except InputError as error:
        raise InputError(f"{error}\nEvery record's headers are in {table_path}.") from None

    say_findings(findings_of(heard), clipped_stations(heard))
    used = np.flatnonzero([not record.problem for record in records])
    sources, stations = positions(records)
    buried_km = sensor_depths_km(records)
    site = Site.of(study, sources, stations, buried_km, used, is_local(records), study.settings.coda.step_s)
    methods_files(study, site)
    map_shapes(study, is_local(records))
    written = [table_path, *_draw_survey(records, used, site, folder, study.settings.measure.bands_hz)]
    examples = _short_names(records)
    causes: dict[str, dict[str, list[Cause]]] = {}
    for (measurement, band), found in statuses.items():
        causes.setdefault(measurement, {})[band] = explain_causes(np.array(found, object), examples)
    costs |= _costs(study, _workload(study, site, records, used, backend))
    return Checkup(len(records), causes, site, costs, written)


def _short_names(records: list[Record]) -> list[str]:
    """As --record takes them: one of each record's files, unless that holds other records too."""
    held = Counter(record.lead.file for record in records)
    return [
        f'"{record.event} {record.lead.station}"' if record.event and held[record.lead.file] > 1 else record.lead.file
        for record in records
    ]


def _statuses(heard: Heard) -> _Statuses:
    statuses: _Statuses = {}
    for results in heard.results():
        for band_hz, result in zip(heard.measurer.bands_hz, results, strict=True):
            for measurement in heard.measurer.measurements:
                status = str(result.columns[status_column(measurement.name)])
                statuses.setdefault((measurement.name, band_label(*band_hz)), []).append(status)
    return statuses


def _draw_survey(
    records: list[Record], used: Array, site: Site, folder: Path, bands_hz: list[tuple[float, float]]
) -> list[Path]:
    sources_km = site.sources_km[used]
    stations_km = site.stations_km[used]
    names = [records[index].lead.station for index in used]
    geometry = survey_figures.geometry(site.grid, sources_km, stations_km, names)
    picks_s = np.array([np.subtract(picked_times_s(record)[1:], record.origin_s) for record in records])
    distances_km = np.array([record.distance_km for record in records])
    phases = site.velocity.p_wave, site.velocity.s_wave
    model_s = np.column_stack([phase.times_s(sources_km, stations_km) for phase in phases])
    travel_times = survey_figures.travel_times(distances_km, picks_s, used, model_s)
    usable = [records[index] for index in used]
    sections = survey_figures.record_sections(record_sections(usable, model_s, (np.min(bands_hz), np.max(bands_hz))))
    figures = {"geometry": geometry, "travel_times": travel_times, "record_sections": sections}
    written = [save_figure(figure, folder / f"{name}.png") for name, figure in figures.items()]
    warn_of_wrong_speeds(usable, model_s, written[-1])
    return written


def _workload(study: Study, site: Site, records: list[Record], used: Array, backend: Backend) -> Workload:
    """As if every record with good headers were measured to its full length."""
    coda = study.settings.coda
    events = np.array([records[index].event for index in used])
    residuals = Residuals(
        site.sources_km[used],
        site.stations_km[used],
        start_s=np.array([coda.start_factor * records[index].s_travel_s for index in used]),
        step_s=coda.step_s,
        values=np.ones((len(used), coda.windows)),
        trend=coda.trend,
        events=events,
    )
    return Workload(
        tables=study.settings.sections,
        backend=backend,
        grid=site.grid,
        velocity=site.velocity,
        sources_km=residuals.sources_km,
        stations_km=residuals.stations_km,
        events=events,
        residuals=lambda: residuals,
    )


def _costs(study: Study, workload: Workload) -> dict[str, Cost]:
    bands = len(study.settings.measure.bands_hz)
    methods = [METHODS[name] for name in study.settings.methods]
    return {one.name: Cost(bands * one.seconds(workload), one.memory(workload).host_bytes) for one in methods}


def _header_names(local: bool) -> list[str]:
    place = ("x_km", "y_km", "depth_km") if local else ("latitude", "longitude", "depth_km")
    names = ["file", "event", "network", "station", "channels", "rate_hz", "start", "length_s"]
    names += [f"event_{name}" for name in place]
    names += [f"station_{name}" for name in place]
    names += ["distance_km", "origin_after_start_s", "p_pick_after_start_s", "s_pick_after_start_s"]
    names += ["p_travel_s", "s_travel_s"]
    return names


def _header_rows(records: list[Record], statuses: _Statuses) -> Iterator[list[object]]:
    sources, stations = positions(records)
    for index, record in enumerate(records):
        lead = record.lead
        channels = " ".join(one.code or one.component for one in record.channels if one.read)
        start = iso_time(lead.start_s) if lead.read else ""
        row: list[object] = [record.file, record.event, lead.network, lead.station, channels]
        row += [lead.rate_hz, start, lead.end_s - lead.start_s]
        row += [*sources[index], *stations[index], record.distance_km]
        row += [time_s - lead.start_s for time_s in picked_times_s(record)]
        row += [record.p_travel_s, record.s_travel_s]
        row += [found[index] for found in statuses.values()]
        yield row


def _records_named(records: list[Record], name: str) -> list[int]:
    """One, or else the sensors among which a station's bands are shared."""

    def is_named(record: Record) -> bool:
        return name == f"{record.event} {record.lead.station}" or any(name == one.file for one in record.channels)

    labels = [f"{record.file} {record.event} {record.lead.station}" for record in records]
    exact = [index for index, record in enumerate(records) if is_named(record)]
    matches = exact or [index for index, label in enumerate(labels) if Path(name).name.lower() in label.lower()]
    matches = [index for index in matches if not records[index].problem] or matches
    if len(station_sensors([records[index] for index in matches])) != 1:
        near = [labels[index] for index in matches] or difflib.get_close_matches(name, labels, 3, 0.1)
        listed = "".join(f"\n  {label}" for label in near[:5])
        raise InputError(
            f"--record {name} matches {len(matches)} of the selected records; "
            f'give a file\'s name, or "EVENT STATION":{listed}'
        )
    return matches


def plot_record(study: Study, name: str) -> Iterator[tuple[Path, str]]:
    """One record's figure and status in each band. `name` is part of its file's name, or of "EVENT STATION"."""
    heard = _heard(study)
    numbers = _records_named(heard.records, name)
    record = heard.records[numbers[0]]
    measurer = heard.measurer
    if np.isnan(record.s_travel_s):
        raise InputError(f"{record.file} cannot be plotted: {record.problem}")
    stem = "".join(letter if letter.isalnum() else "_" for letter in f"{record.event} {record.lead.station}")[:80]
    for band, band_hz in enumerate(measurer.bands_hz):
        number = next((one for one in numbers if band_hz not in heard.records[one].ceded_hz), None)
        if number is None:
            continue
        record = heard.records[number]
        result = measurer(record, heard.network.envelopes[number], heard.network.interference[number])[band]
        status = str(result.columns[status_column(CODA.name)])
        try:
            figure = record_steps(measurer.steps(record, heard.energy(number, band)), f"{record.file}: {status}")
        except RecordError as error:
            raise InputError(f"{record.file} cannot be plotted: {error}") from None
        yield save_figure(figure, study.output / "check" / f"{stem}_{band_slug(band_label(*band_hz))}.png"), status
