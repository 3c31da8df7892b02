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
    shape: tuple[int, int, int]
    rows: Array

    @cached_property
    def _parts(self) -> tuple[DeviceArray, Any]:
        return self.backend.namespace.asarray(self.rows), self.matrix.T

    def forward(self, model: DeviceArray) -> DeviceArray:
        return (self.matrix @ model.ravel())[self._parts[0]].reshape(-1, 1)

    def adjoint(self, data: DeviceArray) -> DeviceArray:
        rows, transposed = self._parts
        spread = self.backend.namespace.bincount(rows, data.ravel(), self.matrix.shape[0])
        return (transposed @ spread.astype(np.float32)).reshape(self.shape)

    def select(self, records: Array) -> "StoredMatrix":
        return replace(self, rows=self.rows[records])

    def hits(self) -> Array:
        counts = (self.matrix != 0).sum(axis=0)
        return self.backend.to_host(counts).reshape(self.shape)
