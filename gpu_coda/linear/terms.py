"""Fitting the plain model's terms, in any backend's namespace.

With Z the terms at their spreads, the misfit of coordinates c is the least of |c - Z u|² + |u|². That is cᵀ P c,
with P = (I + Z Zᵀ)⁻¹, so a solver needs only products with P. Events are eliminated one by one, which leaves a
small dense system for the stations and the medium.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.inference.normal_equations import Arrow, Factor
from gpu_coda.inference.owned_design import OwnedDesign
from gpu_coda.linear.fusing import fused
from gpu_coda.linear.plain_model import Coordinates, PlainModel

_MOST_DENSE_ENTRIES = 25_000_000  # beyond about this, reading the matrix twice takes a card as long as the launches


class Shares(NamedTuple):
    """Of some coordinates, on the host. They add up to them."""

    station: Array
    event: Array
    medium: Array
    noise: Array


class Terms:
    """P for one weighting of the data. Methods take and give (records, coordinates) on the device."""

    def __init__(self, namespace: Any, model: PlainModel, coordinates: Coordinates) -> None:
        self._model = model
        self.coordinates = coordinates
        self.namespace = namespace
        self._host_roots = np.sqrt(model.trust) * np.ones(coordinates.count)
        self._roots = namespace.asarray(self._host_roots)

        def columns(kind: str) -> Array:
            families = [family for family in model.families if family.kind == kind and family.spread]
            parts = [family.spread * coordinates.columns(family) for family in families]
            nothing = np.zeros((*coordinates.present.shape, 1))
            return np.concatenate(parts or [nothing], axis=2) * self._host_roots[:, None]

        self._host_medium = columns("medium")
        self._medium = namespace.asarray(self._host_medium.reshape(coordinates.present.size, -1))
        self._stations = OwnedDesign(columns("station"), model.levels["station"], namespace)
        self._event_columns = columns("event")
        events = model.levels["event"]
        self._events = OwnedDesign(self._event_columns, events, namespace).eliminating()
        self._station_terms = self._stations.shape[0] * self._stations.shape[1]
        self._normal = self._normal_of(np.arange(len(events)))
        self._fitted: DeviceArray = 1.0

    @cached_property
    def on_host(self) -> "Terms":
        return Terms(np, self._model, self.coordinates)

    def generous(self) -> "Terms":
        return Terms(self.namespace, self._model.generous, self.coordinates)

    def without(self, records: Array) -> Self:
        """Fitted to all but these records, which must be whole events if events have terms."""
        other = copy(self)
        for cached in ("_root_covariance", "on_host"):
            vars(other).pop(cached, None)
        other._normal = self._normal - self._normal_of(records)
        other._fitted = self.namespace.asarray(1.0 - np.isin(np.arange(len(self._host_medium)), records)[:, None])
        return other

    def _dense(self, records: Array) -> tuple[DeviceArray, DeviceArray]:
        """Z of the stations and the medium, and E of the events that have terms, for these records' coordinates."""
        stations = self._stations.dense(records, np.arange(self._stations.shape[0]))
        medium = self._medium.reshape(*self._host_medium.shape)[self.namespace.asarray(records)]
        with_terms = records[self._event_columns[records].any(axis=(1, 2))]
        events = self._events.dense(records, np.unique(self._events.owners[with_terms]))
        return self.namespace.concatenate([stations, medium.reshape(len(stations), -1)], axis=1), events

    def _normal_of(self, records: Array) -> Array:
        """On the host, where it is sparse: most cards multiply float64 slowly."""
        medium = self._host_medium[records].reshape(-1, self._host_medium.shape[2])
        own, coupling = (
            self._stations.products_over(records, one) for one in (self._stations.columns, self._host_medium)
        )
        events = self._events.sparse(records).T.tocsr()
        events.eliminate_zeros()
        events = events[np.flatnonzero(np.diff(events.indptr))]  # the rows of Eᵀ that these records have
        with_stations = events @ self._stations.sparse(records)
        return Arrow(own, coupling, medium.T @ medium).without_crossed(np, with_stations, events @ medium)

    @cached_property
    def _root_covariance(self) -> DeviceArray:
        """R, where Rᵀ R is the covariance of the coefficients, given the data, over that of the noise."""
        precision = self._normal + (1 + 1e-13 * self._normal.max()) * np.eye(len(self._normal))
        return self.namespace.asarray(Factor(np, precision).inverse_root())

    def _without_events(self, values: DeviceArray) -> DeviceArray:
        return values - self._events.forward(self._events.adjoint(values))

    def _coefficients(self, values: DeviceArray) -> DeviceArray:
        own = self._without_events(values) * self._fitted
        sums = self.namespace.zeros(len(self._normal))
        sums[: self._station_terms] = self._stations.adjoint(own).ravel()
        sums[self._station_terms :] = own.ravel() @ self._medium
        return (self._root_covariance @ sums) @ self._root_covariance

    def _of_stations_and_medium(self, coefficients: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        station = self._stations.forward(coefficients[: self._station_terms].reshape(self._stations.shape))
        return station, (self._medium @ coefficients[self._station_terms :]).reshape(station.shape)

    def unpredicted(self, coordinates: DeviceArray) -> DeviceArray:
        """What the terms of stations and of the medium leave, weighted by the trust in each coordinate."""
        values = coordinates * self._roots
        station, medium = self._of_stations_and_medium(self._coefficients(values))
        return values - station - medium

    def weigh(self, coordinates: DeviceArray) -> DeviceArray:
        """P c, in the records that are fitted."""
        return self._without_events(self.unpredicted(coordinates)) * self._roots

    def quick_weigh(self) -> Callable[[DeviceArray], DeviceArray]:
        """`weigh` for an iterative solver, where all the records are fitted.

        On a device its many small sums would keep the host busier than a small survey's kernels keep the card. So
        there the terms are made one dense matrix U, with P = I - U Uᵀ for coordinates that are weighted by their trust.
        """
        columns = len(self._normal) + self._events.shape[0] * self._events.shape[1]
        if self.namespace is np or self.coordinates.present.size * columns > _MOST_DENSE_ENTRIES:
            return self.weigh
        design, events = self._dense(np.arange(len(self._host_medium)))
        design = design - events @ (events.T @ design)
        directions = self.namespace.concatenate([events.T, self._root_covariance @ design.T]).astype(np.float32)
        roots = self._roots.astype(np.float32)

        def weigh(coordinates: DeviceArray) -> DeviceArray:
            values = coordinates * roots
            explained = ((directions @ values.ravel()) @ directions).reshape(values.shape)
            return fused(self.namespace, _weighted_rest)(values, explained, roots)

        return weigh

    def weigh_fitted(self, coordinates: DeviceArray) -> DeviceArray:
        """The same, and zero in the other records."""
        return self.weigh(coordinates) * self._fitted

    def products(self, records: Array, columns: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        """The two sums over whole events that give Aᵀ P A, for their `columns` A (records, coordinates, any).

        It is the first sum, less what `taken_up` makes of the second.
        """
        values = (columns * self._roots[:, None].astype(np.float32)).reshape(-1, columns.shape[2])
        design, events = (matrix.astype(np.float32) for matrix in self._dense(records))
        normal, coupling = values.T @ values, design.T @ values
        if not events.shape[1]:
            return normal, coupling
        of_events = events.T @ values
        return normal - of_events.T @ of_events, coupling - (design.T @ events) @ of_events

    def taken_up(self, coupling: DeviceArray) -> DeviceArray:
        """By the terms of stations and of the medium; see `products`."""
        root = (self._root_covariance @ coupling.astype(np.float64)).astype(np.float32)
        return root.T @ root

    def explained(self, coordinates: DeviceArray) -> DeviceArray:
        """Z u, of all the terms."""
        return coordinates - self.weigh(coordinates) / self._roots**2

    def losses(self, unpredicted: DeviceArray) -> DeviceArray:
        """Each record's part of its event's squared misfit. A held-out event's own term is noise, being unknown."""
        return (unpredicted * self._without_events(unpredicted)).sum(axis=1)

    def shares(self, coordinates: Array) -> Shares:
        """What each kind of term accounts for. For the host's namespace, as is `redrawn`."""
        values = coordinates * self._roots
        station, medium = self._of_stations_and_medium(self._coefficients(values))
        noise = self._without_events(values - station - medium)
        event = values - station - medium - noise
        return Shares(*(part / self._roots for part in (station, event, medium, noise)))

    def redrawn(self, coordinates: Array, noise: float, random: np.random.Generator) -> Shares:
        """Terms that are as likely as the true ones, with no pattern across the network. Their noise is zero.

        Shrunken terms are smaller than true ones, so these are drawn from the posterior. Each station's then take
        a random sign, and events' are drawn afresh.
        """
        doubt = noise * random.normal(size=len(self._normal)) @ self._root_covariance
        station, medium = self._of_stations_and_medium(self._coefficients(coordinates * self._roots) + doubt)
        signs = random.choice([-1, 1], self._stations.shape[0])[self._stations.owners, None]
        of_events = noise * random.normal(size=self._events.shape)[self._events.owners]
        event = (self._event_columns @ of_events[..., None])[..., 0]
        return Shares(*(part / self._roots for part in (signs * station, event, medium, 0 * event)))


def _weighted_rest(namespace: Any, values: DeviceArray, explained: DeviceArray, roots: DeviceArray) -> DeviceArray:
    return (values - explained) * roots
