"""One band's envelopes, labelled by record and window."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gpu_coda.common.arrays import Array

_CLUSTER_SHARE = 0.2  # of the median path: the mean distance between two clusters that become one
_MOST_PLACES = 3000


def incidence_cosines(sources_km: Array, stations_km: Array) -> Array:
    """Of a straight path's angle from the vertical. One from above counts as level."""
    paths_km = sources_km - stations_km
    return np.maximum(paths_km[:, 2], 0) / np.maximum(np.linalg.norm(paths_km, axis=1), 1e-12)


@dataclass(frozen=True, eq=False)
class EnvelopeData:
    """All but `delays_s` have a row for each record."""

    sources_km: Array
    stations_km: Array
    delays_s: Array
    """The windows' edges, after the direct S wave."""
    log_energies: Array
    """(records, windows), NaN where there is no datum."""
    event_labels: Array
    station_labels: Array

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
        from scipy.cluster.hierarchy import fcluster, linkage

        events_km = self.sources_km[np.unique(self.events, return_index=True)[1]]
        reach_km = max(_CLUSTER_SHARE * float(np.median(self.distances_km)), 1e-9)
        for cell_km in reach_km * 2.0 ** np.arange(-6, 20):  # linkage grows as the square of its points
            cells, numbers = np.unique(np.round(events_km / cell_km), axis=0, return_inverse=True)
            if len(cells) <= _MOST_PLACES:
                break
        if len(cells) == 1:
            return np.zeros(len(self.events), int)
        return fcluster(linkage(cells * cell_km, "average"), reach_km, "distance")[numbers.ravel()][self.events] - 1

    @cached_property
    def paths(self) -> Array:
        """Each record's number among the pairs of cluster and station."""
        return np.unique(self.clusters * (self.stations.max() + 1) + self.stations, return_inverse=True)[1]

    def select(self, records: Array) -> Self:
        names = ("sources_km", "stations_km", "log_energies", "event_labels", "station_labels")
        return replace(self, **{name: getattr(self, name)[records] for name in names})
