"""One band's envelopes, labelled by record and window."""

from functools import cached_property
from numbers import Real
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import InputError
from gpu_coda.earth.clusters import ENVELOPE_REACH, clusters_of, paths_of
from gpu_coda.measure.window_statistics import FEWEST_WINDOWS, speckle_factors
from gpu_coda.transport.simulation import record_ends, window_edges


def incidence_cosines(sources_km: Array, stations_km: Array) -> Array:
    """Of a straight path's angle from the vertical. One from above counts as level."""
    paths_km = sources_km - stations_km
    return np.maximum(paths_km[:, 2], 0) / np.maximum(np.linalg.norm(paths_km, axis=1), 1e-12)


def labels_of(name: str, values: ArrayLike, records: int) -> Array:
    labels = np.asarray(values, object)
    if labels.shape != (records,):
        raise InputError(f"{name} must have a name for each of the {records} records (found shape {labels.shape})")
    return labels.astype(str)


def _places_named(places_km: Array) -> Array:
    return np.unique(places_km, axis=0, return_inverse=True)[1].ravel()


class EnvelopeData:
    """One band's envelopes. Its arrays cannot be changed.

    Parameters
    ----------
    sources_km, stations_km
        (records, 3): east, north and depth.
    delays_s
        The edges of at least three windows, in s after the direct S wave. The first is 0.
    energies
        (records, windows): the mean energy in each, less the noise, in any one unit. NaN or 0 is no datum.
    events, stations
        Each record's names. By default those at one place are one, and are numbered.
    components
        Those whose energies were summed, such as "Z" or "ZNE". The free surface's response to them is then fitted.
    bandwidth_hz
        Of the filter. The fit then allows for the logarithm of a short window's energy being too low.
    """

    def __init__(
        self,
        sources_km: ArrayLike,
        stations_km: ArrayLike,
        delays_s: ArrayLike,
        energies: ArrayLike,
        events: ArrayLike | None = None,
        stations: ArrayLike | None = None,
        components: str | None = None,
        bandwidth_hz: float | None = None,
    ) -> None:
        self.sources_km, self.stations_km = (ends_km.copy() for ends_km in record_ends(sources_km, stations_km))
        self.delays_s = window_edges(delays_s).copy()
        records = len(self.sources_km)
        if self.delays_s[0] != 0 or self.windows < FEWEST_WINDOWS:
            raise InputError(f"delays_s must start at 0, the direct S wave, and make at least {FEWEST_WINDOWS} windows")
        self.energies = _energies(energies, (records, self.windows))
        _require_recording(components, bandwidth_hz)
        factors = speckle_factors(self.delays_s, bandwidth_hz, len(components or "Z")) if bandwidth_hz else 1
        self.log_energies = np.log(self.energies * factors)
        self.event_labels = labels_of("events", _places_named(self.sources_km) if events is None else events, records)
        self.station_labels = labels_of(
            "stations", _places_named(self.stations_km) if stations is None else stations, records
        )
        for array in vars(self).values():
            array.flags.writeable = False
        self.components, self.bandwidth_hz = components, bandwidth_hz

    def __repr__(self) -> str:
        counts = len(self.energies), len(self.event_names), len(self.station_names), self.windows
        return "<EnvelopeData: {} records of {} events at {} stations, in {} windows>".format(*counts)

    @property
    def windows(self) -> int:
        return len(self.delays_s) - 1

    @property
    def distances_km(self) -> Array:
        return np.linalg.norm(self.sources_km - self.stations_km, axis=1)

    @property
    def incidence_cosines(self) -> Array:
        return incidence_cosines(self.sources_km, self.stations_km)

    @property
    def event_names(self) -> Array:
        return np.unique(self.event_labels)

    @property
    def station_names(self) -> Array:
        return np.unique(self.station_labels)

    @cached_property
    def events(self) -> Array:
        """Each record's number among `event_names`."""
        return np.unique(self.event_labels, return_inverse=True)[1]

    @cached_property
    def stations(self) -> Array:
        return np.unique(self.station_labels, return_inverse=True)[1]

    @property
    def station_places_km(self) -> Array:
        """In the order of `station_names`."""
        return self.stations_km[np.unique(self.stations, return_index=True)[1]]

    @cached_property
    def clusters(self) -> Array:
        """Each record's number. Events of one cluster reach a station by nearly one path, and so share its errors."""
        return clusters_of(self.sources_km, self.stations_km, self.events, ENVELOPE_REACH)

    @cached_property
    def paths(self) -> Array:
        """Each record's number among the pairs of cluster and station."""
        return paths_of(self.clusters, self.stations)

    def select(self, records: ArrayLike) -> Self:
        """Some of the records, by their numbers or by a mask."""
        parts = self.sources_km, self.stations_km, self.energies, self.event_labels, self.station_labels
        sources_km, stations_km, energies, events, stations = (part[np.asarray(records)] for part in parts)
        recording = self.components, self.bandwidth_hz
        return type(self)(sources_km, stations_km, self.delays_s, energies, events, stations, *recording)


def _require_recording(letters: str | None, bandwidth_hz: float | None) -> None:
    if letters is not None and not (isinstance(letters, str) and 0 < len(set(letters) & set("ZNE")) == len(letters)):
        raise InputError(f'components must be one to three of Z, N and E, such as "ZNE" (found {letters!r})')
    if bandwidth_hz is not None and not (isinstance(bandwidth_hz, Real) and 0 < bandwidth_hz < np.inf):
        raise InputError(f"bandwidth_hz must be a number above 0 (found {bandwidth_hz!r})")


def _energies(values: ArrayLike, shape: tuple[int, int]) -> Array:
    try:
        energies: Array = np.ma.filled(np.ma.array(values, float), np.nan)
    except (TypeError, ValueError):
        raise InputError("energies must be an array of numbers") from None
    if energies.shape != shape:
        raise InputError(f"energies must be (records, windows), which is {shape} (found {energies.shape})")
    if (energies < 0).any() or np.isinf(energies).any():
        raise InputError("energies cannot be negative or infinite. Give energies, not logarithms, and NaN for no datum")
    if len(empty := np.flatnonzero(~(energies > 0).any(axis=1))):
        raise InputError(f"energies: record {empty[0]} has no datum; leave it out")
    return np.where(energies > 0, energies, np.nan)
