"""Events so close together that they share their paths' errors, and so are no independent evidence."""

import numpy as np

from gpu_coda.common.arrays import Array

# The mean distance between two clusters that become one, over the median path.
ENVELOPE_REACH = 0.2
LINEAR_REACH = 0.1  # these models have no paths' errors, so their verdict loses more of its power to wide clusters

_MOST_PLACES = 3000


def clusters_of(sources_km: Array, stations_km: Array, events: Array, reach: float) -> Array:
    """Each record's number, from 0. `events` are its event's name or number."""
    from scipy.cluster.hierarchy import fcluster, linkage

    _, firsts, events = np.unique(events, return_index=True, return_inverse=True)
    events_km = sources_km[firsts]
    reach_km = max(reach * float(np.median(np.linalg.norm(sources_km - stations_km, axis=1))), 1e-9)
    for cell_km in reach_km * 2.0 ** np.arange(-6, 20):  # linkage grows as the square of its points
        cells, numbers = np.unique(np.round(events_km / cell_km), axis=0, return_inverse=True)
        if len(cells) <= _MOST_PLACES:
            break
    if len(cells) == 1:
        return np.zeros(len(events), int)
    return fcluster(linkage(cells * cell_km, "average"), reach_km, "distance")[numbers.ravel()][events] - 1


def paths_of(clusters: Array, stations: Array) -> Array:
    """Each record's number, which those of one cluster at one station share."""
    return np.unique(clusters * (stations.max() + 1) + stations, return_inverse=True)[1]
