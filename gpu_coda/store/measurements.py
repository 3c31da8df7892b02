"""measurements.h5: everything that an inversion needs, without the waveforms. See docs/formats.md."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.measure.measured import Band, Measurements
from gpu_coda.measure.measurement import BandResult, status_column
from gpu_coda.store.hdf5 import writing
from gpu_coda.store.stamp import check_stamp, reading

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
    records: Mapping[str, Any],
    bands: Sequence[BandWindows],
    results: Iterable[list[BandResult]],
) -> None:
    """`results` is used as it comes, so memory does not grow with the waveforms."""
    with writing(path, "w") as (file, check_disk):
        _set_attributes(file, attributes)
        group = file.create_group("records", track_order=True)
        for name, values in records.items():
            _append(group, name, values)
        groups = [file.create_group(f"bands/{index}", track_order=True) for index in range(len(bands))]
        for group, band in zip(groups, bands, strict=True):
            _set_attributes(group, band._asdict())
        remaining = iter(results)
        while chunk := list(islice(remaining, _FLUSH_RECORDS)):
            check_disk()
            for group, rows in zip(groups, zip(*chunk, strict=True), strict=True):
                for name in rows[0].columns:
                    _append(group, name, [row.columns[name] for row in rows], _STATUS_BYTES)
                _append(group, "residual_counts", np.array([len(row.residuals) for row in rows], np.int32))
                _append(group, "residuals", np.concatenate([row.residuals for row in rows], dtype=np.float32))


def amend(path: Path, statuses: Mapping[tuple[int, str], Array], steps: Mapping[str, Array]) -> None:
    """Add what is known only once every record is measured: statuses by band and measurement, and the example."""
    with writing(path, "r+") as (file, _):
        for (band, name), values in statuses.items():
            file[f"bands/{band}/{status_column(name)}"][:] = _encoded(values, _STATUS_BYTES)
        for name, values in steps.items():
            _append(file.require_group("example"), name, values)


def _encoded(texts: Any, least_bytes: int = 1) -> Array:
    """Of fixed width, since HDF5 has no checksum for strings of variable length."""
    encoded = np.char.encode(np.asarray(texts, str), "utf-8")
    return encoded.astype(h5py.string_dtype(length=max(encoded.itemsize, least_bytes)))


def _set_attributes(node: Any, attributes: Mapping[str, Any]) -> None:
    for name, value in attributes.items():
        node.attrs[name] = _encoded(value) if isinstance(value, str) else value


def _append(group: Any, name: str, values: Any, text_bytes: int = 1) -> None:
    values = np.asarray(values)
    if values.dtype.kind == "U":
        values = _encoded(values, text_bytes)
    if name not in group:
        rest = values.shape[1:]
        options = {"chunks": (2048, *rest), "compression": "gzip", "compression_opts": 1, "fletcher32": True}
        group.create_dataset(name, (0, *rest), values.dtype, maxshape=(None, *rest), **options)
    dataset = group[name]
    first = len(dataset)
    dataset.resize(first + len(values), axis=0)
    dataset[first:] = values


def _attributes(node: Any) -> dict[str, Any]:
    plain = {name: np.asarray(value).tolist() for name, value in node.attrs.items()}
    return {name: value.decode() if isinstance(value, bytes) else value for name, value in plain.items()}


def _arrays(group: Any) -> dict[str, Array]:
    arrays = {name: dataset[:] for name, dataset in group.items()}
    for name, values in arrays.items():
        if values.dtype.kind == "S":
            # As objects, so that the many repeats share their text.
            distinct, which = np.unique(values, return_inverse=True)
            arrays[name] = np.array([text.decode() for text in distinct.tolist()], object)[which]
    return arrays


def _band(group: Any) -> Band:
    windows = _attributes(group)
    columns = _arrays(group)
    counts = columns.pop("residual_counts")
    packed = columns.pop("residuals")
    band_hz = windows["low_hz"], windows["high_hz"]
    return Band(band_hz, windows["step_s"], windows["smooth_s"], columns, counts, packed)


def read_measurements(path: Path) -> Measurements:
    """Read the whole file. Raises a DamagedError if it is missing or cannot be read."""
    with reading(path, "measurements"), h5py.File(path, "r", locking=False) as file:
        attributes = _attributes(file)
        check_stamp(path, "measurements", attributes)
        bands = [_band(file[f"bands/{index}"]) for index in range(len(file["bands"]))]
        example = _arrays(file["example"]) if "example" in file else {}
        return Measurements(attributes, _arrays(file["records"]), bands, example)
