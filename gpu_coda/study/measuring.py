"""The measure stage: from waveforms, or a table of residuals, to measurements.h5 and records.csv."""

import json
import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.cluster import Cluster
from gpu_coda.common.errors import InputError, RecordError, WaveformsMissingError
from gpu_coda.common.files import replacing
from gpu_coda.measure.coda import CODA
from gpu_coda.measure.declustering import declustered
from gpu_coda.measure.measured import Band, Measurements
from gpu_coda.measure.measurement import OK, BandResult, Measurement
from gpu_coda.store.csv_files import write_csv, write_records_csv
from gpu_coda.store.measurements import BandWindows, amend, read_measurements, write_measurements
from gpu_coda.store.stamp import DamagedError, stamp
from gpu_coda.store.stored_envelopes import Archive, read_archive, record_columns
from gpu_coda.study.hearing import Heard, frame_and_velocity, hear, hear_again, measurer_of, require_records
from gpu_coda.study.network_findings import findings_of, gain_starts, say_findings
from gpu_coda.study.plausibility import require_plausible_survey
from gpu_coda.study.remedies import nothing_usable
from gpu_coda.study.schema import Study, writes_output
from gpu_coda.study.staleness import has_waveforms, input_digests, measuring_key, needing_waveforms, waveform_files
from gpu_coda.survey.record import Record
from gpu_coda.survey.selection import selected
from gpu_coda.survey.timing import frame_around, in_km, is_local, set_distances

_log = logging.getLogger(__name__)


class _Work(NamedTuple):
    records: list[Record]
    tables: dict[str, dict[str, Any]]
    bands: list[BandWindows]
    results: Iterable[list[BandResult]]
    heard: Heard | None = None


@writes_output
def measure(study: Study, cluster: Cluster | None = None, donor: Path | None = None) -> Measurements:
    """Measure, unless the data and the settings are those of the measurements already there.

    Only waveforms whose envelopes are not stored are read. A study that has none may take those of `donor`.
    """
    stored_path = donor if donor and not study.measurements_path.exists() else study.measurements_path
    earlier = None
    with suppress(DamagedError):
        earlier = read_measurements(stored_path)
    files, inputs = _inputs(study, earlier)
    archive = stored_archive(stored_path, earlier) if earlier else None
    if earlier and stored_path == study.measurements_path and _up_to_date(study, inputs, earlier, archive):
        _log.info("%s is up to date.", study.measurements_path)
        if not (study.output / "records.csv").exists():
            _write_tables(study, earlier)
        return earlier

    if study.settings.data.residuals:
        work = _imported(study)
    elif files:
        work = _measured(study, hear(study, files, archive, cluster), cluster)
    else:
        work = _measured(study, hear_again(study, stored_path, archive), cluster)
    measurements = _store(study, inputs, work)
    say_findings(measurements.findings, measurements.clipped_stations)
    _summarise(study, measurements)
    return measurements


def stored_archive(path: Path, measurements: Measurements | None = None) -> Archive | None:
    """The envelopes in a file of measurements, if it is there and whole. Give those if they are read already."""
    with suppress(DamagedError):
        return read_archive(path, (measurements or read_measurements(path)).local)
    return None


def _inputs(study: Study, earlier: Measurements | None) -> tuple[list[Path], dict[str, str]]:
    """The waveforms, and the digests of all input files. With no waveforms, stored envelopes may stand for them."""
    try:
        files = waveform_files(study)
    except InputError as error:  # the catalogue may have gone with them
        if not earlier or "envelope_row" not in earlier.records:
            raise
        if not isinstance(error, WaveformsMissingError) and has_waveforms(study):
            raise
        if changed := needing_waveforms(study, earlier):
            raise WaveformsMissingError(f"{error}\nThey are needed for the change to {', '.join(changed)}.") from None
        return [], json.loads(earlier.attributes["inputs"])
    return files, input_digests(study, files)


def _up_to_date(study: Study, inputs: dict[str, str], earlier: Measurements, archive: Archive | None) -> bool:
    """The file may hold more measurements than the study now needs."""
    complete = all(needed.name in earlier.made for needed in study.settings.measurements())
    same = earlier.attributes["key"] == measuring_key(study, inputs, earlier.made)
    return complete and same and (archive is not None or "envelope_row" not in earlier.records)


def _store(study: Study, inputs: dict[str, str], work: _Work) -> Measurements:
    key = measuring_key(study, inputs, [measurement.name for measurement in study.settings.measurements()])
    attributes = stamp("measurements", study.tables(), "numpy", key)
    attributes["inputs"] = json.dumps(inputs)
    attributes["coordinates"] = "local" if is_local(work.records) else "geographic"
    archive = work.heard.archive if work.heard else None
    # The tables take their places first: if the run is killed between, the key still says "measure".
    with replacing(study.measurements_path) as scratch:
        write_measurements(scratch, attributes, work.tables, work.bands, work.results, archive)
        measurements = read_measurements(scratch)
        if not len(measurements.used()):
            statuses = measurements.bands[0].statuses[CODA.name]
            raise InputError(nothing_usable(study.path, statuses, [record.file for record in work.records]))
        amend(scratch, _decluster(study, work.records, measurements), _example(work.heard, measurements))
        _write_tables(study, read_measurements(scratch))
    return read_measurements(study.measurements_path)


def _write_tables(study: Study, measurements: Measurements) -> None:
    for name, columns in measurements.findings.items():
        if columns:
            with replacing(study.output / f"{name}.csv") as table:
                write_csv(table, list(columns), zip(*(one.tolist() for one in columns.values()), strict=True))
    with replacing(study.output / "records.csv") as table:
        write_records_csv(table, measurements)


def _measured(study: Study, heard: Heard, cluster: Cluster | None) -> _Work:
    require_records(study, heard.records)
    coda = study.settings.coda
    bands = [BandWindows(*band_hz, coda.step_s, coda.smoothing_s(band_hz)) for band_hz in heard.measurer.bands_hz]
    records = record_columns(heard.records) | {
        "envelope_row": heard.rows,
        "clipped": [one.clipped for one in heard.network.envelopes],
        "gain_from": gain_starts(heard),
    }
    return _Work(heard.records, {"records": records} | findings_of(heard), bands, heard.results(cluster), heard)


def _imported(study: Study) -> _Work:
    from gpu_coda.survey.imported import read_residual_table
    from gpu_coda.survey.metadata import Metadata

    data = study.settings.data
    measurer = measurer_of(study)
    listed, bands = read_residual_table(study.folder / str(data.residuals), Metadata.read(data, study.folder))
    numbers = selected(listed, study.settings.select).tolist()
    records = [listed[number] for number in numbers]
    if placed := [record for record in records if not record.problem]:
        frame, velocity = frame_and_velocity(study, placed)
        require_plausible_survey(study, placed, frame, velocity)
        set_distances(placed, frame)

    def results() -> Iterator[list[BandResult]]:
        for number, record in zip(numbers, records, strict=True):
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

    windows = [BandWindows(*band.band_hz, band.step_s, study.settings.coda.smooth_s or 0.0) for band in bands]
    return _Work(records, {"records": record_columns(records)}, windows, results())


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


def _example(heard: Heard | None, measurements: Measurements) -> dict[str, Array]:
    """The steps of a typical record, the one with the median fit, so that a report needs no waveforms."""
    index, band = max(enumerate(measurements.bands), key=lambda one: len(one[1].usable()))
    usable = band.usable()
    if heard and len(usable) and heard.records[usable[0]].lead.read:
        chosen = usable[np.argsort(band.columns["coda_correlation"][usable])[len(usable) // 2]]
        with suppress(RecordError):
            steps = heard.measurer.steps(heard.records[chosen], heard.energy(chosen, index))
            return steps | {"record": np.array([chosen])}
    return {}


def _summarise(study: Study, measurements: Measurements) -> None:
    for measurement in study.settings.imaged_measurements():
        for band in measurements.bands:
            level = logging.INFO if len(band.usable(measurement.name)) else logging.WARNING
            _log.log(level, "%s", _summary(measurement, band))
    _log.info("Each record's status is in %s.", study.output / "records.csv")


def _summary(measurement: Measurement, band: Band) -> str:
    statuses = band.statuses[measurement.name]
    usable = band.usable(measurement.name)
    kept = f"{band.label}, {measurement.name}: kept {len(usable)} of {len(statuses)} records"
    remark = measurement.summary({name: values[usable] for name, values in band.columns.items()})
    sentence = f"{kept}, {remark}." if remark else f"{kept}."
    causes = Counter(statuses[statuses != OK]).most_common(4)
    dropped = ", ".join(f"{count} {cause}" for cause, count in causes)
    return f"{sentence} Dropped: {dropped}." if dropped else sentence
