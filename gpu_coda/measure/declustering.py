"""Keeping one record for each source cell and station, so that a swarm does not outweigh the rest."""

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.measure.measurement import OK

DECLUSTERED = "declustered"


def declustered(statuses: Array, quality: Array, sources_km: Array, stations: Array, cell_km: float) -> Array:
    """The statuses, with all but the best record of each group marked. Stations are told apart by position."""
    usable = np.flatnonzero(statuses == OK)
    usable = usable[np.argsort(-quality[usable], kind="stable")]
    keys = np.column_stack([np.floor(sources_km[usable] / cell_km), stations[usable]])
    marked = statuses.copy()
    marked[usable] = DECLUSTERED
    marked[usable[np.unique(keys, axis=0, return_index=True)[1]]] = OK
    return marked
