"""The measure stage: from waveforms, or a table of residuals, to measurements.h5 and records.csv."""

import itertools
import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.cluster import Cluster
from gpu_coda.common.errors import InputError, RecordError
from gpu_coda.common.files import replacing
from gpu_coda.common.progress import track
from gpu_coda.common.threads import in_processes
from gpu_coda.earth.frame import Frame
from gpu_coda.formats.velocity_files import build_velocity
from gpu_coda.measure.coda import CODA
from gpu_coda.measure.declustering import declustered
from gpu_coda.measure.measure_settings import band_label
from gpu_coda.measure.measured import Band, Measurements
from gpu_coda.measure.measurement import OK, BandResult, Measurement
from gpu_coda.measure.records import Measurer
from gpu_coda.store.csv_files import write_records_csv
from gpu_coda.store.measurements import BandWindows, amend, read_measurements, write_measurements
from gpu_coda.store.stamp import DamagedError, stamp
from gpu_coda.study.remedies import nothing_usable
from gpu_coda.study.schema import Study, writes_output
from gpu_coda.study.staleness import (
    InputStates,
    has_same_key,
    input_digests,
    input_states,
    measuring_key,
    waveform_files,
)
from gpu_coda.survey.grouping import group_records
from gpu_coda.survey.record import Record
from gpu_coda.survey.timing import frame_around, in_km, is_local, positions, sensor_depths_km, set_times

_CHUNK_RECORDS = 64

_log = logging.getLogger(__name__)


class _Work(NamedTuple):
    records: list[Record]
    bands: list[BandWindows]
    results: Iterable[list[BandResult]]


def measurer_of(study: Study) -> Measurer:
    return Measurer(study.settings.sections, study.settings.measurements())


def _up_to_date(study: Study, states: InputStates, earlier: Measurements) -> bool:
    """The file may hold more measurements than the study now needs."""
    complete = all(needed.name in earlier.made for needed in study.settings.measurements())
    return complete and has_same_key(study, states, earlier)


def timed_records(study: Study, files: list[Path]) -> list[Record]:
    """Every record of the study, with its times or its problem."""
    from gpu_coda.survey.metadata import Metadata
    from gpu_coda.survey.neighbours import set_neighbours
    from gpu_coda.survey.reading import read_channels

    data = study.settings.data
    metadata = Metadata.read(data, study.folder)
    records = group_records(read_channels(files, data, metadata), data.components)
    if usable := [record for record in records if not record.problem]:
        frame = frame_around(usable)
        origin = study.settings.grid.origin
        frame = Frame(*origin, given=True) if frame and origin else frame
        set_times(usable, frame, build_velocity(study.settings.velocity, study.folder, frame, study.cache))
        set_neighbours(usable, metadata, measurer_of(study).span_s)
    return records


@writes_output
def measure(study: Study, cluster: Cluster | None = None) -> Measurements:
    """Measure, unless the data and the settings are those of the measurements already there."""
    files = waveform_files(study)
    states = input_states(study, files)
    table_path = study.output / "records.csv"
    with suppress(DamagedError):
        earlier = read_measurements(study.measurements_path)
        if _up_to_date(study, states, earlier) and table_path.exists():
            _log.info("%s is up to date.", study.measurements_path)
            return earlier

    records, bands, results = _imported(study) if study.settings.data.residuals else _measured(study, files, cluster)
    key = measuring_key(study, states, study.settings.measurements())
    attributes = stamp("measurements", study.tables(), "numpy", key)
    attributes["inputs"] = input_digests(states)
    attributes["coordinates"] = "local" if is_local(records) else "geographic"
    # The table takes its place first: if the run is killed between the two, the key still says "measure".
    with replacing(study.measurements_path) as scratch:
        write_measurements(scratch, attributes, _record_columns(records), bands, results)
        measurements = read_measurements(scratch)
        if not len(measurements.used()):
            statuses = measurements.bands[0].statuses[CODA.name]
            raise InputError(nothing_usable(study.path, statuses, [record.file for record in records]))
        amend(scratch, _decluster(study, records, measurements), _example(measurer_of(study), records, measurements))
        measurements = read_measurements(scratch)
        with replacing(table_path) as table_scratch:
            write_records_csv(table_scratch, measurements)
    _summarise(study, measurements, table_path)
    return measurements


def _measured(study: Study, files: list[Path], cluster: Cluster | None) -> _Work:
    records = timed_records(study, files)
    require_records(study, records)
    coda = study.settings.coda
    bands = [
        BandWindows(*band_hz, coda.step_s, coda.smoothing_s(band_hz)) for band_hz in study.settings.measure.bands_hz
    ]
    return _Work(records, bands, measure_records(measurer_of(study), records, cluster))


def measure_records(
    measurer: Measurer, records: list[Record], cluster: Cluster | None = None
) -> Iterable[list[BandResult]]:
    chunks = [records[first : first + _CHUNK_RECORDS] for first in range(0, len(records), _CHUNK_RECORDS)]
    if cluster is None:
        results = in_processes(partial(_measure_chunk, measurer), chunks)
    else:
        results = cluster.map(_measure_chunk, chunks, measurer)
    return track(itertools.chain.from_iterable(results), "Measuring", len(records))


def _measure_chunk(measurer: Measurer, records: list[Record]) -> list[list[BandResult]]:
    return list(map(measurer, records))


def _imported(study: Study) -> _Work:
    from gpu_coda.survey.imported import read_residual_table
    from gpu_coda.survey.metadata import Metadata

    data = study.settings.data
    measurer = measurer_of(study)
    records, bands = read_residual_table(study.folder / str(data.residuals), Metadata.read(data, study.folder))

    def results() -> Iterator[list[BandResult]]:
        for number, record in enumerate(records):
            row = [measurer.blank(record.problem or "no residuals in this band") for _ in bands]
            for result, band in zip(row, bands, strict=True):
                if number in band.series and not record.problem:
                    start_s, result.residuals = band.series[number]
                    result.columns |= {
                        "coda_status": OK,
                        "coda_start_s": start_s,
                        "coda_length_s": len(result.residuals) * band.step_s,
                    }
            yield row

    smooth_s = study.settings.coda.smooth_s or 0.0
    return _Work(records, [BandWindows(*band.band_hz, band.step_s, smooth_s) for band in bands], results())


def require_records(study: Study, records: list[Record]) -> None:
    rates_hz = [min(one.rate_hz for one in record.channels) for record in records if not record.problem]
    if not rates_hz:
        problems = [record.problem for record in records]
        raise InputError(nothing_usable(study.path, problems, [record.file for record in records]))
    for low_hz, high_hz in study.settings.measure.bands_hz:
        if high_hz >= max(rates_hz) / 2:
            raise InputError(
                f"measure.bands_hz: {band_label(low_hz, high_hz)} reaches the Nyquist frequency of every record "
                f"(at most {max(rates_hz) / 2:.4g} Hz); choose a lower band"
            )


def _record_columns(records: list[Record]) -> dict[str, Any]:
    sources, stations = positions(records)
    times = ("distance_km", "origin_s", "p_travel_s", "s_travel_s")
    return {
        "file": [record.file for record in records],
        "event": [record.event for record in records],
        "station": [record.lead.station for record in records],
        "source_position": sources,
        "station_position": stations,
        "sensor_depth_km": sensor_depths_km(records),
        **{name: [getattr(record, name) for record in records] for name in times},
    }


def _decluster(study: Study, records: list[Record], measurements: Measurements) -> dict[tuple[int, str], Array]:
    """The statuses of each band and measurement, with the lesser records of each source cell marked."""
    cell_km = study.settings.data.decluster_km
    if cell_km is None:
        return {}
    used = measurements.used()
    frame = frame_around([records[index] for index in used])
    sources_km = np.zeros((len(records), 3))
    sources_km[used] = in_km(measurements.records["source_position"][used], frame)
    stations = measurements.records["station_position"]
    marked = {}
    for index, band in enumerate(measurements.bands):
        for name, statuses in band.statuses.items():
            marked[index, name] = declustered(statuses, band.quality(name), sources_km, stations, cell_km)
    return marked


def _example(measurer: Measurer, records: list[Record], measurements: Measurements) -> dict[str, Array]:
    """The steps of a typical record, the one with the median fit, so that a report needs no waveforms."""
    band = max(measurements.bands, key=lambda band: len(band.usable()))
    usable = band.usable()
    if len(usable) and records[usable[0]].lead.read:
        chosen = usable[np.argsort(band.columns["coda_correlation"][usable])[len(usable) // 2]]
        with suppress(RecordError):
            return measurer.steps(records[chosen], band.band_hz) | {"record": np.array([chosen])}
    return {}


def _summarise(study: Study, measurements: Measurements, table_path: Path) -> None:
    for measurement in study.settings.imaged_measurements():
        for band in measurements.bands:
            level = logging.INFO if len(band.usable(measurement.name)) else logging.WARNING
            _log.log(level, "%s", _summary(measurement, band))
    _log.info("Each record's status is in %s.", table_path)


def _summary(measurement: Measurement, band: Band) -> str:
    statuses = band.statuses[measurement.name]
    usable = band.usable(measurement.name)
    kept = f"{band.label}, {measurement.name}: kept {len(usable)} of {len(statuses)} records"
    remark = measurement.summary({name: values[usable] for name, values in band.columns.items()})
    sentence = f"{kept}, {remark}." if remark else f"{kept}."
    causes = Counter(statuses[statuses != OK]).most_common(4)
    dropped = ", ".join(f"{count} {cause}" for cause, count in causes)
    return f"{sentence} Dropped: {dropped}." if dropped else sentence
