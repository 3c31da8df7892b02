"""The best model with no lateral structure: what the terms are. `terms` fits them, and `term_sizes` sizes them.

Every term is a smooth curve along a record, or a number where a record has one datum. So all of them act on a
few coordinates of each record, and leave the rest of its data alone.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from gpu_coda.common.arrays import Array

_MOST_SHAPES = 8
_DISTANCE_WAVES = 6
_DEPTH_WAVES = 3
_LAYER_WAVES = 6

# Spreads, over the noise, of what the measurement has removed. A wider one for the common curve would extrapolate
# wildly to a held-out record at an unusual lapse time.
_TREND_SPREAD = 1000.0
_CURVE_SPREAD = 30.0


class Sites(NamedTuple):
    """Where each record is from."""

    stations: Array
    """Numbers from 0."""
    distances_km: Array
    source_depths_km: Array

    @classmethod
    def of(cls, stations: Array, sources_km: Array, stations_km: Array) -> Self:
        return cls(stations, np.linalg.norm(sources_km - stations_km, axis=1), sources_km[:, 2])

    def select(self, records: Array) -> Self:
        return type(self)(*(part[records] for part in self))


class Family(NamedTuple):
    """Terms that have one size. Those of kind "station" or "event" have a coefficient for each of them."""

    kind: Literal["station", "event", "medium"]
    values: Array
    """With a `shape`, the (records, terms) factors on that curve. Without, (records, terms, windows)."""
    shape: int | None = None
    spread: float = 0.0
    """Of its coefficients, over the noise. It is zero if the data do not call for them."""
    generous_spread: float = 0.0
    """One so wide that they take up nearly all that they could."""
    measured: bool = False
    """The measurement has removed them from the data, so no solver can do without them."""


@dataclass(frozen=True, eq=False)
class PlainModel:
    families: tuple[Family, ...]
    levels: dict[str, Array]
    """For "station" and "event": each record's number."""
    trust: Array | float = 1.0
    """The weight of each coordinate. It is under 1 where a record's noise is correlated along it."""
    noise: float | None = None
    """Of a coordinate whose weight is 1. None if the sizes were not found from data."""

    @classmethod
    def bare(cls, records: int, shared: Array | None) -> Self:
        """Only what the measurement itself has removed. `shared` is (terms, records, windows)."""
        levels = dict.fromkeys(("station", "event"), np.zeros(records, int))
        if shared is None:
            return cls((), levels)
        peaks = np.maximum(np.abs(shared).max(axis=(1, 2), keepdims=True), 1e-30)
        spread = _CURVE_SPREAD if shared.shape[2] > 1 else _TREND_SPREAD
        return cls((Family("medium", (shared / peaks).swapaxes(0, 1), None, spread, spread, measured=True),), levels)

    @property
    def generous(self) -> Self:
        """With every term of a station or of the medium, hardly shrunken."""
        return replace(self, families=tuple(one._replace(spread=one.generous_spread) for one in self.families))

    @property
    def of_sites_alone(self) -> Self:
        """Without the sized terms of the medium, and for white noise. The others keep their ratios to the noise."""
        roots = np.sqrt(self.trust * np.ones(_MOST_SHAPES if np.ndim(self.trust) == 0 else 1)).tolist()
        of_sites = [
            one._replace(spread=one.spread * roots[one.shape or 0]) for one in self.families if one.kind != "medium"
        ]
        measured = [one for one in self.families if one.measured]
        return replace(self, families=(*of_sites, *measured), trust=1.0)

    def select(self, records: Array) -> Self:
        families = tuple(family._replace(values=family.values[records]) for family in self.families)
        return replace(self, families=families, levels={kind: own[records] for kind, own in self.levels.items()})


class Coordinates:
    """For each record, orthonormal curves that span the smooth part of its weighted data, but for its own line."""

    def __init__(self, root_weights: Array, lines: bool, count: int | None = None) -> None:
        windows = root_weights.shape[1]
        first = 2 if lines else 0
        self.count = count or int(np.clip((windows - first) // 2, 1, _MOST_SHAPES))
        degrees = np.arange(first + self.count)
        places = (2 * np.arange(windows) + 1) / windows - 1
        shapes = np.polynomial.legendre.legvander(places, degrees[-1]) * np.sqrt(2 * degrees + 1)
        # Most records are weighted evenly, and so have the curves of any other with the same gaps.
        largest = root_weights.max(axis=1, keepdims=True)
        patterns, numbers = _distinct_rows(root_weights / np.where(largest > 0, largest, 1))
        weighted = np.zeros((len(patterns), max(windows, len(degrees)), len(degrees)))
        weighted[:, :windows] = patterns[..., None] * shapes
        curves, gains = np.linalg.qr(weighted)
        present = degrees[first:] < np.count_nonzero(patterns, axis=1)[:, None]
        basis = np.ascontiguousarray(curves[:, :windows, first:].swapaxes(1, 2) * present[..., None], np.float32)
        self.present = present[numbers]
        """(records, coordinates). A short record has too few data for the last ones."""
        self.root_weights = root_weights
        self.basis = basis[numbers]
        """(records, coordinates, windows)."""
        self._gains = gains[numbers, first:, first:] * (largest * self.present)[..., None]

    def of(self, data: Array) -> Array:
        """(records, coordinates), from (records, windows)."""
        return (self.basis @ (self.root_weights * data)[..., None])[..., 0]

    def curves(self, coordinates: Array) -> Array:
        """Data that have these coordinates, and zero where there is no datum."""
        weighted = (coordinates[:, None] @ self.basis)[:, 0]
        return np.divide(weighted, self.root_weights, out=np.zeros(weighted.shape), where=self.root_weights > 0)

    def columns(self, family: Family) -> Array:
        """(records, coordinates, terms): what a unit of each coefficient adds."""
        if family.shape is None:
            return self.basis @ (family.values * self.root_weights[:, None]).swapaxes(1, 2)
        return self._gains[:, :, family.shape, None] * family.values[:, None]


def _distinct_rows(rows: Array) -> tuple[Array, Array]:
    """And the number of each row among them. As strings of bytes, they sort many times faster."""
    as_bytes = np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]
    _, firsts, numbers = np.unique(as_bytes, return_index=True, return_inverse=True)
    return rows[firsts], numbers


def layers(levels: int) -> Array:
    """(waves, levels): changes with depth alone. The first is uniform, and so sets the grid against what is outside."""
    return _waves((np.arange(levels) + 0.5) / levels, min(_LAYER_WAVES, levels)).T


def candidate_model(sites: Sites, events: Array, layer_responses: Array, shapes: int) -> PlainModel:
    """Every family that the data may call for, without sizes.

    Parameters
    ----------
    sites, events
        Of each record.
    layer_responses
        (records, waves, windows): the data of each of `layers`.
    shapes
        The number of coordinates of a record.
    """
    log_distances = np.log(sites.distances_km + 0.1 * np.median(sites.distances_km) + 1e-12)
    by_distance = _waves(_unit_range(log_distances), _DISTANCE_WAVES)
    depth_waves = _waves(_unit_range(sites.source_depths_km), 1 + _DEPTH_WAVES)[:, 1:]
    by_depth = (depth_waves[:, :, None] * by_distance[:, None, :_DEPTH_WAVES]).reshape(len(events), -1)
    stations = _repeated(sites.stations)
    events = _repeated(events)
    at_station = (stations > 0)[:, None] * 1.0
    # A station rings for a time after S, so what it does to a window depends on how late S is.
    remoteness = (log_distances - log_distances.mean()) / max(log_distances.std(), 1e-9)

    families = [Family("medium", part) for part in (layer_responses[:, :1], layer_responses[:, 1:]) if part.size]
    for shape in range(shapes):
        families += [
            Family("station", at_station, shape),
            Family("medium", by_distance, shape),
            Family("medium", by_depth, shape),
            Family("station", at_station * remoteness[:, None], shape),
            Family("event", (events > 0)[:, None] * 1.0, shape),
        ]
    return PlainModel(tuple(families), {"station": stations, "event": events})


def _repeated(labels: Array) -> Array:
    """Numbers from 1 for the labels that recur, and 0 for the rest: the term of a lone record is only noise."""
    _, numbers, counts = np.unique(labels, return_inverse=True, return_counts=True)
    return (np.cumsum(counts > 1) * (counts > 1))[numbers]


def _unit_range(values: Array) -> Array:
    return (values - values.min()) / max(np.ptp(values), 1e-9)


def _waves(places: Array, count: int) -> Array:
    """(places, count): cosines over 0 to 1, the shorter the weaker."""
    orders = np.arange(count)
    return np.cos(np.pi * places[:, None] * orders) / (1 + orders)
