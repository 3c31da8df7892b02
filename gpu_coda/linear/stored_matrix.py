"""Operators with one row for each record, which are small enough to store."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array, DeviceArray


@dataclass(frozen=True)
class StoredMatrix:
    """Dense on any backend, or SciPy's CSR on the CPU. A selection shares the whole matrix."""

    backend: Backend
    matrix: Any
    """(records, blocks), on the backend's device."""
    shape: tuple[int, int, int]
    """The grid's."""
    rows: Array
    """The matrix's row for each selected record. Rows may repeat."""

    @cached_property
    def _device_rows(self) -> DeviceArray:
        return self.backend.namespace.asarray(self.rows)

    @cached_property
    def _copies(self) -> tuple[DeviceArray, DeviceArray]:
        """(repeats, the matrix's rows): which selected records each row is, and 1 where it is one.

        CuPy's bincount would wait for the device twice, and add in no fixed order.
        """
        order = np.argsort(self.rows, kind="stable")
        rows = self.rows[order]
        repeat = np.arange(len(rows)) - np.searchsorted(rows, rows)
        records = np.full((repeat.max() + 1, self.matrix.shape[0]), -1)
        records[repeat, rows] = order
        namespace = self.backend.namespace
        return namespace.asarray(np.maximum(records, 0)), namespace.asarray(records >= 0, np.float32)

    @cached_property
    def _transposed(self) -> Any:
        return self.matrix.T

    def forward(self, model: DeviceArray) -> DeviceArray:
        """From a model over the grid to data (records, 1)."""
        every_row = self.matrix @ model.ravel()
        return every_row[self._device_rows].reshape(-1, 1)

    def adjoint(self, data: DeviceArray) -> DeviceArray:
        """From data (records, 1) to a model over the grid."""
        records, selected = self._copies
        every_row = (data.ravel()[records] * selected).sum(axis=0)
        return (self._transposed @ every_row.astype(np.float32, copy=False)).reshape(self.shape)

    def select(self, records: Array) -> "StoredMatrix":
        """The operator of the records with these numbers."""
        return replace(self, rows=self.rows[records])

    def hits(self) -> Array:
        """On the host: how many rows of the whole matrix sample each block."""
        counts = (self.matrix != 0).sum(axis=0)
        return self.backend.to_host(counts).reshape(self.shape)
