"""Where an event's records rise together over their usual envelopes, as they would if another event arrived."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array, finite_medians
from gpu_coda.measure.aligned import Aligned, window_sums, zero_filled

SCALES = (2, 5, 12, 30, 8)
"""The length in bins of each of the kernels over which a rise is measured."""

# An event has a brief direct wave and a coda that lasts, in any proportion. The last kernel has both.
_KERNELS = [*map(np.ones, SCALES[:-1]), np.r_[1, 1 / (1 + np.arange(23) / 2) ** 0.6]]
_BEFORE_BINS = (16, 16, 24, 60, 30)
# From the middle of what is before to that of what is after.
_LEVERS_BINS = 1.5 + np.divide(_BEFORE_BINS, 2) + [np.average(range(len(one)), weights=one) for one in _KERNELS]
_DRIFT_BINS = 30
FIRST_LAG = 5
"""An earlier rise may be the event's own long rupture, or an early S time."""

_DIRECT_BINS = 2
_MOST_SCORE = 3.0  # of one record, so that a glitch or an echo at one station decides nothing
_LEAST_WEIGHT = 0.2  # of a band that has sunk into its noise
_MOST_PLACES = 24
_ELSEWHERE = 0.6  # standard deviations, for the many more places than one that are tried
_CALIBRATING_EVENTS = 200


class Rises(NamedTuple):
    """Each is (scales, records, bins from S), for one event."""

    sizes: Array
    """ln of the energy after a bin's start over that before it, beyond what is usual."""
    weights: Array
    """The inverse of their standard deviations; zero where there is none."""


class Stack(NamedTuple):
    """Each is (scales, bins from S): an event's stations together, for the place that suits them best."""

    scores: Array
    """In standard deviations."""
    plain_scores: Array
    """The same, if the survey's events had nothing in common."""
    sizes: Array
    places: Array


def band_weights(aligned: Aligned, records: Array, usual: Array) -> Array:
    """(bands, records, bins). `usual` is that of these records."""
    signal_shares = 1 - aligned.noise[:, records] / np.maximum(usual, 1e-30)
    return aligned.samples[:, records, None] * np.maximum(signal_shares, _LEAST_WEIGHT)


def moveouts(aligned: Aligned, records: Array, places_km: Array) -> Array:
    """(places, records): how many bins later than the median station each hears a source. The first is the event's."""
    stations_km = aligned.stations_km[records]
    own_km = np.linalg.norm(aligned.sources_km[records] - stations_km, axis=1)
    later_s = aligned.slowness_s_km * (np.linalg.norm(places_km[:, None] - stations_km, axis=-1) - own_km)
    later_s -= np.median(later_s, axis=1, keepdims=True)
    return np.round(np.vstack([np.zeros(len(records)), later_s]) / aligned.step_s).astype(int)


def likely_places_km(aligned: Aligned) -> Array:
    """Other events happen where the listed ones do. These are spread over them, no closer than a bin can tell."""
    finest_km = aligned.step_s / aligned.slowness_s_km
    sources_km = aligned.events_km
    chosen = [int(np.linalg.norm(sources_km - np.median(sources_km, axis=0), axis=1).argmin())]
    apart_km = np.full(len(sources_km), np.inf)
    while len(chosen) < _MOST_PLACES:
        apart_km = np.minimum(apart_km, np.linalg.norm(sources_km - sources_km[chosen[-1]], axis=1))
        if apart_km.max() < finest_km:
            break
        chosen.append(int(apart_km.argmax()))
    return sources_km[chosen]


class RiseFinder:
    """Scores rises against how much this survey's envelopes fall by chance, since no other event makes them fall."""

    def __init__(self, aligned: Aligned, usual: Array, ends: Array) -> None:
        """`ends` is as for `usual_energies`."""
        self._aligned = aligned
        self._usual = usual
        bins = np.arange(aligned.energy.shape[-1])
        self._zones = np.log2(np.maximum(bins[: len(bins) - aligned.lead], 2) / 2).astype(int)
        self._centres = np.zeros((len(SCALES), 1, len(self._zones)))
        self._spreads = np.ones_like(self._centres)
        self._stack_spreads = np.ones((len(SCALES), len(self._zones)))

        events = aligned.by_event[:: len(aligned.by_event) // _CALIBRATING_EVENTS + 1]
        # Noise is steadier than any coda, and would flatter it.
        loud = ((bins < ends[:, one, None]) & (usual[:, one] > 2 * aligned.noise[:, one]) for one in events)
        clean = list(map(self.rises, events, loud))
        sizes, weights = (np.concatenate(parts, axis=1) for parts in zip(*clean, strict=True))
        self._centres[:, 0] = self._by_zone(np.where(weights > 0, sizes, np.nan), 0.5)
        self._spreads[:, 0] = self._lower_spreads(np.where(weights > 0, (sizes - self._centres) * weights, np.nan))
        scores = []
        for rises in clean:
            scaled = Rises(rises.sizes - self._centres, rises.weights / self._spreads)
            stack = self.stack(scaled, np.zeros((1, rises.sizes.shape[1]), int))
            scores.append(np.where(rises.weights.any(axis=1), stack.scores, np.nan))
        self._stack_spreads = self._lower_spreads(np.stack(scores, axis=1))

    def rises(self, records: Array, searched: Array) -> Rises:
        """Of one event's records, in the bins that are still `searched`: (bands, records, bins)."""
        aligned = self._aligned
        usual = self._usual[:, records]
        ratios = aligned.energy[:, records] / np.maximum(usual, 1e-30)
        weights = band_weights(aligned, records, usual) * (searched & np.isfinite(ratios) & (usual > 0))
        series = np.array([(weights * zero_filled(ratios)).sum(axis=0), weights.sum(axis=0)])[..., aligned.lead :]
        series[..., :_DIRECT_BINS] = 0
        sizes, variances = np.array(list(_steps(series))).swapaxes(0, 1)
        variances[..., :FIRST_LAG] = np.inf
        signal_shares = series[1] / np.maximum(aligned.samples[:, records].sum(axis=0), 1e-9)[:, None]
        return _without_drift(Rises(sizes - self._centres * signal_shares, variances**-0.5 / self._spreads))

    def stack(self, rises: Rises, shifts: Array) -> Stack:
        """`shifts` is from `moveouts`."""
        bins = rises.sizes.shape[-1]
        most = _MOST_SCORE * self._stack_spreads[:, None]
        scores = np.clip(rises.sizes * rises.weights, -most, most)
        # A few quiet, nearby stations must not outweigh the rest, whose agreement is the test.
        votes = np.minimum(rises.weights, rises.weights.mean(axis=1, keepdims=True))
        reach = int(np.abs(shifts).max())
        terms = np.array([votes * scores, votes**2, votes**2 * rises.sizes], np.float32)
        terms = np.pad(terms, [(0, 0), (0, 0), (0, 0), (reach, reach)])
        windows = np.lib.stride_tricks.sliding_window_view(terms, bins, axis=-1)
        sums, squares, sizes = windows[:, :, np.arange(shifts.shape[1]), reach + shifts].sum(axis=3)
        squares = np.maximum(squares, 1e-12)
        plain = sums / np.sqrt(squares)
        by_place = plain / self._stack_spreads[:, None]
        by_place[:, 1:] -= _ELSEWHERE
        places = by_place.argmax(axis=1, keepdims=True)
        best = (np.take_along_axis(one, places, axis=1)[:, 0] for one in (by_place, plain, sizes / squares))
        return Stack(*best, places[:, 0])  # type: ignore[call-arg]

    def _lower_spreads(self, scores: Array) -> Array:
        """Never under 1, which is what the bandwidth alone allows."""
        return np.maximum(self._by_zone(scores, 0.5) - self._by_zone(scores, 0.16), 1)

    def _by_zone(self, values: Array, share: float) -> Array:
        """(scales, bins): a quantile of (scales, any, bins), over each octave of delay."""
        found = np.zeros((len(SCALES), len(self._zones)))
        for zone in np.unique(self._zones):
            inside = self._zones == zone
            for scale, some in enumerate(values[..., inside]):
                if len(finite := some[np.isfinite(some)]):
                    found[scale, inside] = np.quantile(finite, share)
        return found


def _without_drift(rises: Rises) -> Rises:
    """An event whose coda fades more slowly than the usual seems to rise all the time, and not just once."""
    precisions = rises.weights[1] ** 2
    totals = precisions.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        series = np.array([(precisions * rises.sizes[1]).sum(axis=0) / totals, np.where(totals, totals**-0.5, np.nan)])
    padded = np.pad(series, [(0, 0), (_DRIFT_BINS, _DRIFT_BINS)], constant_values=np.nan)
    typical, error = finite_medians(np.lib.stride_tricks.sliding_window_view(padded, 2 * _DRIFT_BINS + 1, axis=-1))
    drift_per_bin = np.maximum(typical - error / 2, 0) / _LEVERS_BINS[1]
    return rises._replace(sizes=rises.sizes - _LEVERS_BINS[:, None, None] * drift_per_bin)


def _steps(series: Array) -> Iterator[tuple[Array, Array]]:
    """For each kernel, the rises and their variances. `series` is weighted ratios, and their weights."""
    from scipy.ndimage import correlate1d

    def ahead(values: Array, kernel: Array) -> Array:
        return correlate1d(values, kernel, mode="constant", origin=-(len(kernel) // 2))

    for kernel, before_bins in zip(_KERNELS, _BEFORE_BINS, strict=True):
        after, after_weights = ahead(series, kernel)
        before, before_weights = window_sums(series, -1 - before_bins, -1)
        known = (before_weights > 1e-6) & (np.minimum(after, before) > 0) & (series[1] > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = np.log(after / after_weights * before_weights / before)
            variances = ahead(series[1], kernel**2) / after_weights**2 + 1 / before_weights
        yield np.where(known, sizes, 0), np.where(known, variances, np.inf)
