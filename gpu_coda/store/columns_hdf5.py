"""Columns and attributes in HDF5, with checksums."""

from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from gpu_coda.common.arrays import Array


def encoded(texts: Any, least_bytes: int = 1) -> Array:
    """Of fixed width, since HDF5 has no checksum for strings of variable length."""
    as_bytes = np.char.encode(np.asarray(texts, str), "utf-8")
    return as_bytes.astype(h5py.string_dtype(length=max(as_bytes.itemsize, least_bytes)))


def set_attributes(node: Any, attributes: Mapping[str, Any]) -> None:
    for name, value in attributes.items():
        node.attrs[name] = encoded(value) if isinstance(value, str) else value


def append(group: Any, name: str, values: Any, text_bytes: int = 1) -> None:
    """To a column, which is made if it is new."""
    values = np.asarray(values)
    if values.dtype.kind in "UO":
        values = encoded(values, text_bytes)
    if name not in group:
        rest = values.shape[1:]
        options = {"chunks": (2048, *rest), "compression": "gzip", "compression_opts": 1, "fletcher32": True}
        group.create_dataset(name, (0, *rest), values.dtype, maxshape=(None, *rest), **options)
    dataset = group[name]
    first = len(dataset)
    dataset.resize(first + len(values), axis=0)
    dataset[first:] = values


def write_columns(parent: Any, name: str, columns: Mapping[str, Any]) -> Any:
    """As a new group, which is returned."""
    group = parent.create_group(name, track_order=True)
    for column, values in columns.items():
        append(group, column, values)
    return group


def read_attributes(node: Any) -> dict[str, Any]:
    plain = {name: np.asarray(value).tolist() for name, value in node.attrs.items()}
    return {name: value.decode() if isinstance(value, bytes) else value for name, value in plain.items()}


def read_columns(parent: Any, name: str) -> dict[str, Array]:
    """Those of a group. None, if the file has no such group."""
    arrays = {column: dataset[:] for column, dataset in parent.get(name, {}).items()}
    for column, values in arrays.items():
        if values.dtype.kind == "S":
            # As objects, so that the many repeats share their text.
            distinct, which = np.unique(values, return_inverse=True)
            arrays[column] = np.array([text.decode() for text in distinct.tolist()], object)[which]
    return arrays
