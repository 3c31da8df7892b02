"""The linearised fit, on the backend's device. The unknowns are the fields' coefficients, then stations' curves."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.solvers.envelopes.scatter import Scatter, sums_by

_CHUNK_RECORDS = 400


@dataclass(frozen=True)
class Design:
    backend: Backend
    rows: DeviceArray
    """(records, windows, coefficients) float32: the derivatives of ln E."""
    stations: Array
    station_count: int

    @property
    def coefficients(self) -> int:
        return self.rows.shape[2]

    @property
    def windows(self) -> int:
        return self.rows.shape[1]

    @property
    def unknowns(self) -> int:
        return self.coefficients + self.station_count * self.windows

    def select(self, records: Array) -> "Design":
        rows = self.rows[self.backend.namespace.asarray(records)]
        return Design(self.backend, rows, self.stations[records], self.station_count)

    def curves(self, unknowns: Array) -> Array:
        """(stations, windows)."""
        return unknowns[self.coefficients :].reshape(self.station_count, self.windows)

    def of_medium(self, coefficients: Array) -> Array:
        """(records, windows): the change of ln E."""
        change = self.rows.reshape(-1, self.coefficients) @ self.backend.namespace.asarray(coefficients, np.float32)
        return self.backend.to_host(change).reshape(-1, self.windows).astype(float)

    def predict(self, unknowns: Array) -> Array:
        return self.of_medium(unknowns[: self.coefficients]) + self.curves(unknowns)[self.stations]

    def pull(self, weighted: Array) -> Array:
        """The right-hand side, from `Scatter.weighted` data."""
        on_device = self.backend.namespace.asarray(weighted.ravel(), np.float32)
        of_medium = self.backend.to_host(on_device @ self.rows.reshape(-1, self.coefficients))
        return np.r_[of_medium, sums_by(self.stations, weighted, self.station_count).ravel()]

    def information(self, scatter: Scatter, records: Array) -> DeviceArray:
        """(unknowns, unknowns) float64, from these records. They must be all of their events'."""
        namespace = self.backend.namespace
        size = self.coefficients
        of_stations = sums_by(self.stations[records], scatter.precisions[records], self.station_count)
        matrix = block_diagonal(self.backend, [np.zeros((size, size)), *of_stations])
        for chunk in _whole_events(scatter.events, records):
            rows = self.rows[namespace.asarray(chunk)].astype(np.float64)
            whitening = namespace.asarray(scatter.whitening[chunk])
            whitened = whitening @ rows
            weighted = whitening.transpose(0, 2, 1) @ whitened
            whitened = whitened.reshape(-1, size)
            matrix[:size, :size] += whitened.T @ whitened
            by_station = self._summing(self.stations[chunk], self.station_count)
            crossed = (by_station @ weighted.reshape(len(chunk), -1)).reshape(-1, size)
            matrix[size:, :size] += crossed
            matrix[:size, size:] += crossed.T
            explained = self._through_sizes(scatter, chunk, weighted)
            matrix -= explained.T @ explained
        return matrix

    def _through_sizes(self, scatter: Scatter, chunk: Array, weighted: DeviceArray) -> DeviceArray:
        """A row for each event, whose square is the information that goes into its size."""
        namespace = self.backend.namespace
        events, labels = np.unique(scatter.events[chunk], return_inverse=True)
        of_stations = np.zeros((len(events), self.station_count, self.windows))
        np.add.at(of_stations, (labels, self.stations[chunk]), scatter.precisions[chunk].sum(axis=1))
        of_medium = self._summing(labels, len(events)) @ weighted.sum(axis=1)
        both = namespace.concatenate((of_medium, namespace.asarray(of_stations.reshape(len(events), -1))), 1)
        return both * namespace.asarray(np.sqrt(scatter.size_variances[events, None]))

    def _summing(self, labels: Array, count: int) -> DeviceArray:
        return self.backend.namespace.asarray(np.arange(count)[:, None] == labels, np.float64)


def block_diagonal(backend: Backend, blocks: Sequence[Array]) -> DeviceArray:
    from scipy.linalg import block_diag

    return backend.namespace.asarray(block_diag(*blocks))


def _whole_events(events: Array, records: Array) -> Iterator[Array]:
    ordered = records[np.argsort(events[records], kind="stable")]
    firsts = np.searchsorted(events[ordered], events[ordered])
    yield from np.split(ordered, np.flatnonzero(np.diff(firsts // _CHUNK_RECORDS)) + 1)
