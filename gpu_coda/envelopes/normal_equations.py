"""The linearised fit, on the backend's device.

The unknowns are the fields' coefficients, then each station's terms: its curve, and its shares of reverberation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.envelopes.scatter import Scatter, apply, sums_by

_CHUNK_RECORDS = 400


def arriving_change(backend: Backend, rows: DeviceArray, coefficients: Array) -> Array:
    """(records, windows): of the ln E that reaches the stations."""
    change = rows.reshape(-1, rows.shape[2]) @ backend.namespace.asarray(coefficients.ravel(), np.float32)
    return backend.to_host(change).reshape(rows.shape[:2]).astype(float)


@dataclass(frozen=True)
class Design:
    backend: Backend
    rows: DeviceArray
    """(records, windows, coefficients) float32: the derivatives of the ln E that reaches the stations."""
    mixing: Array
    by_shares: Array
    """Both as in ringing.Rung."""
    stations: Array
    station_count: int

    @property
    def coefficients(self) -> int:
        return self.rows.shape[2]

    @property
    def windows(self) -> int:
        return self.rows.shape[1]

    @cached_property
    def _by_terms(self) -> Array:
        """(records, windows, a station's terms)."""
        return np.concatenate([np.broadcast_to(np.eye(self.windows), self.mixing.shape), self.by_shares], axis=2)

    @property
    def unknowns(self) -> int:
        return self.coefficients + self.station_count * self._by_terms.shape[2]

    def _terms(self, unknowns: Array) -> Array:
        return unknowns[self.coefficients :].reshape(self.station_count, -1)

    def curves(self, unknowns: Array) -> Array:
        """(stations, windows)."""
        return self._terms(unknowns)[:, : self.windows]

    def shares(self, unknowns: Array) -> Array:
        """(stations, times of reverberation)."""
        return self._terms(unknowns)[:, self.windows :]

    def entries(self, places: Array) -> DeviceArray:
        """In a flattened matrix over the unknowns: the square block of those in each row of `places`."""
        return self.backend.namespace.asarray(places[:, :, None] * self.unknowns + places[:, None])

    def of_medium(self, coefficients: Array) -> Array:
        """(records, windows): the change of ln E."""
        return apply(self.mixing, arriving_change(self.backend, self.rows, coefficients))

    def of_shares(self, shares: Array) -> Array:
        return apply(self.by_shares, shares[self.stations])

    def predict(self, unknowns: Array) -> Array:
        of_stations = apply(self._by_terms, self._terms(unknowns)[self.stations])
        return self.of_medium(unknowns[: self.coefficients]) + of_stations

    def pull(self, weighted: Array) -> Array:
        """The right-hand side, from `Scatter.weighted` data."""
        arriving = self.backend.namespace.asarray(apply(self.mixing.mT, weighted).ravel(), np.float32)
        of_medium = self.backend.to_host(arriving @ self.rows.reshape(-1, self.coefficients))
        of_stations = sums_by(self.stations, apply(self._by_terms.mT, weighted), self.station_count)
        return np.r_[of_medium, of_stations.ravel()]

    def information(self, scatter: Scatter, records: Array) -> DeviceArray:
        """(unknowns, unknowns) float64, from these records. They must be all of their events'."""
        namespace = self.backend.namespace
        size = self.coefficients
        terms = scatter.whitening[records] @ self._by_terms[records]
        of_stations = sums_by(self.stations[records], terms.mT @ terms, self.station_count)
        matrix = namespace.zeros((self.unknowns, self.unknowns))
        matrix.ravel()[self.entries(self._terms(np.arange(self.unknowns)))] = namespace.asarray(of_stations)
        for chunk in _whole_events(scatter.events, records):
            whitening = scatter.whitening[chunk]
            terms = whitening @ self._by_terms[chunk]
            rows = self.rows[namespace.asarray(chunk)].astype(np.float64)
            whitened = namespace.asarray(whitening @ self.mixing[chunk]) @ rows
            flat = whitened.reshape(-1, size)
            matrix[:size, :size] += flat.T @ flat
            by_record = (namespace.asarray(terms.mT) @ whitened).reshape(len(chunk), -1)
            crossed = (self._summing(self.stations[chunk], self.station_count) @ by_record).reshape(-1, size)
            matrix[size:, :size] += crossed
            matrix[:size, size:] += crossed.T
            explained = self._through_sizes(scatter, chunk, whitened, terms)
            matrix -= explained.T @ explained
        return matrix

    def _through_sizes(self, scatter: Scatter, chunk: Array, whitened: DeviceArray, terms: Array) -> DeviceArray:
        """A row for each event, whose square is the information that goes into its size."""
        namespace = self.backend.namespace
        events, labels = np.unique(scatter.events[chunk], return_inverse=True)
        levels = scatter.whitening[chunk].sum(axis=2)[:, None]
        of_stations = np.zeros((len(events), self.station_count, terms.shape[2]))
        np.add.at(of_stations, (labels, self.stations[chunk]), (levels @ terms)[:, 0])
        of_medium = self._summing(labels, len(events)) @ (namespace.asarray(levels) @ whitened)[:, 0]
        both = namespace.concatenate((of_medium, namespace.asarray(of_stations.reshape(len(events), -1))), 1)
        return both * namespace.asarray(np.sqrt(scatter.size_variances[events, None]))

    def _summing(self, labels: Array, count: int) -> DeviceArray:
        return self.backend.namespace.asarray(np.arange(count)[:, None] == labels, np.float64)


def _whole_events(events: Array, records: Array) -> Iterator[Array]:
    ordered = records[np.argsort(events[records], kind="stable")]
    firsts = np.searchsorted(events[ordered], events[ordered])
    yield from np.split(ordered, np.flatnonzero(np.diff(firsts // _CHUNK_RECORDS)) + 1)
