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

from gpu_coda import __version__
from gpu_coda.common.arrays import Array, digest
from gpu_coda.common.cluster import Cluster
from gpu_coda.common.errors import InputError, RecordError
from gpu_coda.common.files import file_state, replacing
from gpu_coda.common.progress import track
from gpu_coda.common.threads import in_processes
from gpu_coda.earth.frame import Frame
from gpu_coda.earth.velocity_files import build_velocity
from gpu_coda.formats.finding import all_side_files, find_waveforms
from gpu_coda.measure.attenuation import COLUMNS
from gpu_coda.measure.declustering import declustered
from gpu_coda.measure.measure_settings import band_label
from gpu_coda.measure.records import OK, BandResult, Measurer
from gpu_coda.store.csv_files import write_records_csv
from gpu_coda.store.measurements import Measurements, amend, read_measurements, write_measurements
from gpu_coda.store.stamp import DamagedError, stamp
from gpu_coda.study.remedies import nothing_usable
from gpu_coda.study.schema import MEASUREMENT_OF, Study, writes_output
from gpu_coda.survey.record import Record
from gpu_coda.survey.timing import frame_around, in_km, is_local, positions, sensor_depths_km, set_times

_CHUNK_RECORDS = 64

_log = logging.getLogger(__name__)


class _Work(NamedTuple):
    records: list[Record]
    bands: list[dict[str, float]]
    results: Iterable[list[BandResult]]


def waveform_files(study: Study) -> list[Path]:
    return find_waveforms(study.settings.data, study.folder, skip=[study.output])


def measurer_of(study: Study) -> Measurer:
    settings = study.settings
    extras = tuple(name for name in COLUMNS if name in settings.measurements())
    return Measurer(settings.measure, settings.coda, settings.attenuation(), extras)


def measurement_key(study: Study, files: list[Path]) -> str:
    velocity_file = study.settings.velocity.file
    inputs = [
        *files,
        *all_side_files(study.settings.data, study.folder),
        *([study.folder / velocity_file] if velocity_file else []),
    ]
    return digest(
        __version__, study.tables("data", "velocity"), study.settings.measuring(), [file_state(path) for path in inputs]
    )


def timed_records(study: Study, files: list[Path]) -> list[Record]:
    """Every record of the study, with its times or its problem."""
    from gpu_coda.survey.reading import read_records

    records = read_records(files, study.settings.data, study.folder)
    if usable := [record for record in records if not record.problem]:
        frame, origin = frame_around(usable), study.settings.grid.origin
        frame = Frame(*origin, given=True) if frame and origin else frame
        set_times(usable, frame, build_velocity(study.settings.velocity, study.folder, frame, study.cache))
    return records


@writes_output
def measure(study: Study, cluster: Cluster | None = None) -> Measurements:
    """Measure, unless the data and the settings are those of the measurements already there."""
    files = waveform_files(study)
    key, table_path = measurement_key(study, files), study.output / "records.csv"
    with suppress(DamagedError):
        earlier = read_measurements(study.measurements_path)
        whole = all(f"{name}_status" in earlier.bands[0].columns for name in study.settings.measurements())
        if earlier.attributes["key"] == key and whole and table_path.exists():
            _log.info("%s is up to date.", study.measurements_path)
            return earlier

    records, bands, results = _imported(study) if study.settings.data.residuals else _measured(study, files, cluster)
    attributes = stamp("measurements", study.tables(), "numpy", key) | {
        "coordinates": "local" if is_local(records) else "geographic"
    }
    # The table takes its place first: if the run is killed between the two, the key still says "measure".
    with replacing(study.measurements_path) as scratch:
        write_measurements(scratch, attributes, _record_columns(records), bands, results)
        measurements = read_measurements(scratch)
        if not len(measurements.used()):
            raise InputError(
                nothing_usable(study.path, measurements.statuses()[0], [record.file for record in records])
            )
        amend(scratch, _decluster(study, records, measurements), _example(measurer_of(study), records, measurements))
        measurements = read_measurements(scratch)
        with replacing(table_path) as table_scratch:
            write_records_csv(table_scratch, measurements)
    _summarise(study, measurements, table_path)
    return measurements


def _band(band_hz: tuple[float, float], step_s: float, smooth_s: float) -> dict[str, float]:
    return {"low_hz": band_hz[0], "high_hz": band_hz[1], "step_s": step_s, "smooth_s": smooth_s}


def _measured(study: Study, files: list[Path], cluster: Cluster | None) -> _Work:
    records, coda = timed_records(study, files), study.settings.coda
    require_records(study, records)
    bands = [_band(band_hz, coda.step_s, coda.smoothing_s(band_hz)) for band_hz in study.settings.measure.bands_hz]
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

    data, measurer = study.settings.data, measurer_of(study)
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

    return _Work(
        records, [_band(band.band_hz, band.step_s, study.settings.coda.smooth_s or 0.0) for band in bands], results()
    )


def require_records(study: Study, records: list[Record]) -> None:
    rates_hz = [min(one.rate_hz for one in record.channels) for record in records if not record.problem]
    if not rates_hz:
        raise InputError(
            nothing_usable(study.path, [record.problem for record in records], [record.file for record in records])
        )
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
    cell_km, used = study.settings.data.decluster_km, measurements.used()
    if cell_km is None:
        return {}
    sources_km, stations = np.zeros((len(records), 3)), measurements.records["station_position"]
    sources_km[used] = in_km(
        measurements.records["source_position"][used], frame_around([records[index] for index in used])
    )
    return {
        (index, name): declustered(statuses, band.quality(name), sources_km, stations, cell_km)
        for index, band in enumerate(measurements.bands)
        for name, statuses in band.columns.items()
        if name.endswith("_status")
    }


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
    for measurement, band in itertools.product(
        dict.fromkeys(map(MEASUREMENT_OF.get, study.settings.methods)), measurements.bands
    ):
        status, usable = band.columns[f"{measurement}_status"], band.usable(str(measurement))
        dropped = ", ".join(f"{count} {cause}" for cause, count in Counter(status[status != OK]).most_common(4))
        values = band.columns.get(
            "coda_qc_inv" if measurement == "coda" else f"{measurement}_inv", np.nan * band.counts
        )[usable]
        median = f", median 1/Qc {np.median(values):.4f}" if np.isfinite(values).any() else ""
        message = f"{band.label}, {measurement}: kept {len(usable)} of {len(status)} records{median}."
        _log.log(
            logging.INFO if len(usable) else logging.WARNING, "%s%s", message, f" Dropped: {dropped}." * bool(dropped)
        )
    _log.info("Each record's status is in %s.", table_path)
