"""measurements.h5: everything that an inversion needs, without the waveforms. See docs/formats.md."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.measure.measure_settings import band_label
from gpu_coda.measure.records import OK, BandResult
from gpu_coda.store.hdf5 import writing
from gpu_coda.store.stamp import check_stamp, reading

_FLUSH_RECORDS = 512
_STATUS_BYTES = 64


@dataclass(frozen=True)
class Band:
    band_hz: tuple[float, float]
    step_s: float
    smooth_s: float
    columns: dict[str, Array]
    """A value for each record, named as in records.csv."""
    counts: Array
    packed: Array
    """Each record's `counts` residuals, end to end."""

    @property
    def label(self) -> str:
        return band_label(*self.band_hz)

    @property
    def centre_hz(self) -> float:
        return sum(self.band_hz) / 2

    def usable(self, measurement: str = "coda") -> Array:
        return np.flatnonzero(self.columns[f"{measurement}_status"] == OK)

    def quality(self, status: str) -> Array:
        """To rank records: a coda by its length, then like the others by its strength over the noise."""
        strength = np.arctan(np.nan_to_num(self.columns[status.replace("_status", "_signal_to_noise")])) / 2
        return strength + self.counts if status == "coda_status" else strength

    def residuals(self) -> Array:
        """(usable records, windows), padded with NaN."""
        usable = self.columns["coda_status"] == OK
        counts = self.counts[usable]
        values = np.full((len(counts), counts.max(initial=0)), np.nan)
        values[np.arange(values.shape[1]) < counts[:, None]] = self.packed[np.repeat(usable, self.counts)]
        return values


@dataclass(frozen=True)
class Measurements:
    attributes: dict[str, Any]
    records: dict[str, Array]
    bands: list[Band]
    example: dict[str, Array]

    @property
    def settings(self) -> dict[str, Any]:
        return json.loads(self.attributes["settings"])

    @property
    def local(self) -> bool:
        return self.attributes["coordinates"] == "local"

    def statuses(self) -> list[Array]:
        return [values for band in self.bands for name, values in band.columns.items() if name.endswith("_status")]

    def used(self) -> Array:
        """The records with any measurement."""
        return np.flatnonzero(np.any([status == OK for status in self.statuses()], axis=0))


def write_measurements(
    path: Path,
    attributes: Mapping[str, Any],
    records: Mapping[str, Any],
    bands: Sequence[Mapping[str, float]],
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
            _set_attributes(group, band)
        remaining = iter(results)
        while chunk := list(islice(remaining, _FLUSH_RECORDS)):
            check_disk()
            for group, rows in zip(groups, zip(*chunk, strict=True), strict=True):
                for name in rows[0].columns:
                    _append(group, name, [row.columns[name] for row in rows], _STATUS_BYTES)
                _append(group, "residual_counts", np.array([len(row.residuals) for row in rows], np.int32))
                _append(group, "residuals", np.concatenate([row.residuals for row in rows], dtype=np.float32))


def amend(path: Path, statuses: Mapping[tuple[int, str], Array], steps: Mapping[str, Array]) -> None:
    """Add what is known only once every record is measured: statuses by band and column, and the example."""
    with writing(path, "r+") as (file, _):
        for (band, name), values in statuses.items():
            file[f"bands/{band}/{name}"][:] = _encoded(values, _STATUS_BYTES)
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


def read_measurements(path: Path) -> Measurements:
    with reading(path, "measurements"), h5py.File(path, "r", locking=False) as file:
        attributes = _attributes(file)
        check_stamp(path, "measurements", attributes)
        bands = []
        for index in range(len(file["bands"])):
            band, columns = _attributes(file[f"bands/{index}"]), _arrays(file[f"bands/{index}"])
            counts, packed = columns.pop("residual_counts"), columns.pop("residuals")
            bands.append(
                Band((band["low_hz"], band["high_hz"]), band["step_s"], band["smooth_s"], columns, counts, packed)
            )
        return Measurements(
            attributes, _arrays(file["records"]), bands, _arrays(file["example"]) if "example" in file else {}
        )
