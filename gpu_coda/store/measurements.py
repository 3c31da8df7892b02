"""measurements.h5: everything that an inversion needs, without the waveforms. See docs/formats.md."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.measure.measured import FINDINGS, Band, Measurements
from gpu_coda.measure.measurement import BandResult, status_column
from gpu_coda.store.columns_hdf5 import append, encoded, read_attributes, read_columns, set_attributes, write_columns
from gpu_coda.store.hdf5 import writing
from gpu_coda.store.stamp import check_stamp, reading
from gpu_coda.store.stored_envelopes import Archive, read_envelope, write_archive

_FLUSH_RECORDS = 512
_STATUS_BYTES = 64


class BandWindows(NamedTuple):
    """The attributes of a band's group."""

    low_hz: float
    high_hz: float
    step_s: float
    smooth_s: float


def write_measurements(
    path: Path,
    attributes: Mapping[str, Any],
    tables: Mapping[str, Mapping[str, Any]],
    bands: Sequence[BandWindows],
    results: Iterable[list[BandResult]],
    archive: Archive | None,
) -> None:
    """`tables` has the columns of the records, and of any `FINDINGS`. `results` is used as it comes."""
    with writing(path, "w") as (file, check_disk):
        set_attributes(file, attributes)
        for name, columns in tables.items():
            write_columns(file, name, columns)
        if archive:
            write_archive(file, archive, len(bands))
        groups = [file.create_group(f"bands/{index}", track_order=True) for index in range(len(bands))]
        for group, band in zip(groups, bands, strict=True):
            set_attributes(group, band._asdict())
        remaining = iter(results)
        while chunk := list(islice(remaining, _FLUSH_RECORDS)):
            check_disk()
            for group, rows in zip(groups, zip(*chunk, strict=True), strict=True):
                for name in rows[0].columns:
                    append(group, name, [row.columns[name] for row in rows], _STATUS_BYTES)
                append(group, "residual_counts", np.array([len(row.residuals) for row in rows], np.int32))
                append(group, "residuals", np.concatenate([row.residuals for row in rows], dtype=np.float32))


def amend(path: Path, statuses: Mapping[tuple[int, str], Array], steps: Mapping[str, Array]) -> None:
    """Add what is known only once every record is measured: statuses by band and measurement, and the example."""
    with writing(path, "r+") as (file, _):
        for (band, name), values in statuses.items():
            file[f"bands/{band}/{status_column(name)}"][:] = encoded(values, _STATUS_BYTES)
        if steps:
            write_columns(file, "example", steps)


def _band(file: Any, name: str) -> Band:
    windows = read_attributes(file[name])
    columns = read_columns(file, name)
    counts = columns.pop("residual_counts")
    packed = columns.pop("residuals")
    band_hz = windows["low_hz"], windows["high_hz"]
    return Band(band_hz, windows["step_s"], windows["smooth_s"], columns, counts, packed)


def read_measurements(path: Path) -> Measurements:
    """Read all but the fine envelopes. Raises a DamagedError if the file is missing or cannot be read."""
    with reading(path, "measurements"), h5py.File(path, "r", locking=False) as file:
        attributes = read_attributes(file)
        check_stamp(path, "measurements", attributes)
        records = read_columns(file["records"], ".")
        archived = "envelope_row" in records and "envelopes" in file
        for name, unknown in (("magnitude", np.nan), ("shot", False)):
            own = file[f"envelopes/records/{name}"][:][records["envelope_row"]] if archived else unknown
            records[name] = np.full(len(records["file"]), own)
        return Measurements(
            attributes,
            records,
            [_band(file, f"bands/{index}") for index in range(len(file["bands"]))],
            read_columns(file, "example"),
            {name: read_columns(file, name) for name in FINDINGS},
            partial(read_envelope, path.absolute()),
        )
