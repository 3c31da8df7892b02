"""The envelope that a record would have if it were like the other events' at its distance and its station.

It is built from the change of ln E from bin to bin, which needs no level and does not jump where a record ends.
"""

import numpy as np

from gpu_coda.common.arrays import Array, sums_by
from gpu_coda.measure.aligned import Aligned, finite_means, zero_filled

_MOST_DISTANCES = 6
_RECORDS_PER_DISTANCE = 40
_LATE_DOUBT = 20.0  # records, as which the usual late decay counts where the others have ended
_STATION_DOUBT = 4.0  # a station's own shape counts as if this many more of its records had none


def usual_energies(aligned: Aligned, ends: Array) -> Array:
    """(bands, records, bins), with the noise. `ends` is (bands, records): the first bin that is another event's."""
    shares = _distance_shares(aligned.s_travel_s)
    usual = np.empty_like(aligned.energy)
    for band, log_signal in enumerate(aligned.log_signal):
        own = np.where(np.arange(log_signal.shape[1]) < ends[band, :, None], log_signal, np.nan)
        changes = np.diff(own, axis=1, prepend=np.nan)
        late_changes = -aligned.late_decays_per_s[band] * aligned.step_s * (aligned.delays_s > 0)
        by_distance = late_changes + _by_distance(changes - late_changes, shares, aligned.events)
        shapes = np.exp(np.cumsum(by_distance + _by_station(changes - by_distance, aligned.stations), axis=1))
        levels = zero_filled(finite_means(np.exp(own) / shapes))
        usual[band] = levels[:, None] * shapes + aligned.noise[band]
    return usual


def _distance_shares(s_travel_s: Array) -> Array:
    """(distances, records): each record is shared between the two nearest of a few typical distances."""
    count = int(np.clip(len(s_travel_s) // _RECORDS_PER_DISTANCE, 1, _MOST_DISTANCES))
    typical_s = np.unique(np.quantile(s_travel_s, np.linspace(0.03, 0.97, count)))
    return np.array([np.interp(s_travel_s, typical_s, unit) for unit in np.eye(len(typical_s))])


def _by_distance(changes: Array, shares: Array, events: Array) -> Array:
    """The mean over other events, so that an event does not explain away its own aftershock."""
    sums, counts = np.zeros((2, *changes.shape))
    for share in shares[:, :, None]:
        for total, values in ((sums, zero_filled(changes)), (counts, np.isfinite(changes))):
            by_event = sums_by(events, share * values)
            total += share * (by_event.sum(axis=0) - by_event[events])
    # The last few records' chance bumps would seem to be shared by all of an event's stations.
    ended = 1 - counts / np.maximum(counts.max(axis=1, keepdims=True), 1)
    return sums / np.maximum(counts + _LATE_DOUBT * ended, 1)


def _by_station(changes: Array, stations: Array) -> Array:
    sums, counts = (
        sums_by(stations, values)[stations] - values for values in (zero_filled(changes), 1.0 * np.isfinite(changes))
    )
    return sums / (counts + _STATION_DOUBT)
