"""What a rise in an event's records would be, if it is another event: when it came, how large it is, what it spoils."""

from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array, finite_medians
from gpu_coda.measure.aligned import Aligned, finite_means, running_mean, window_sums, zero_filled
from gpu_coda.measure.dominance import GREATEST_SHARE
from gpu_coda.measure.rises import FIRST_LAG, SCALES, band_weights

_HARMLESS_SHARE = 0.1  # of a band's energy, over _WINDOW_BINS
_WINDOW_BINS = 8
_TIMING_BINS = 3.0  # by which a station may differ from the moveout of the best place
_CODA_BINS = 30


class Arrival(NamedTuple):
    lag: int
    onsets: Array
    """The bin of its S wave at each record."""
    band_ratios: Array
    """Its energy over the event's."""
    ratios: Array
    """(bands, records): the most that this may be."""
    own: Array
    """(bands, records, bins): what the records would hold without it."""


class Host:
    """One event's records. Their own envelopes, shifted and scaled, stand for those of any later event."""

    def __init__(self, aligned: Aligned, records: Array, usual: Array, shifts: Array) -> None:
        self.records = records
        self.shifts = shifts
        self.step_s = aligned.step_s
        self.lead = aligned.lead
        self.energy = aligned.energy[:, records].astype(float)
        self.bins = np.arange(self.energy.shape[-1])
        self._usual = np.maximum(usual, 1e-30).astype(float)
        self._weights = band_weights(aligned, records, usual)
        self._s_minus_p = np.ceil((aligned.s_travel_s - aligned.p_travel_s)[records] / aligned.step_s).astype(int)
        self._shapes = _bridged(np.maximum(self.energy - aligned.noise[:, records], 0))
        self._shapes *= self.bins >= self.lead - self._s_minus_p[:, None]

    def arrival(self, lag: int, onsets: Array, scale: int, searched: Array) -> Arrival:
        """The event that a rise over `scale` bins from `onsets` would be."""
        ratios = self.energy / self._usual
        # The usual envelope's own level is no guide: a larger event in the coda has set it.
        end = np.maximum(onsets - scale // 2 - 1, self.lead + FIRST_LAG)
        before = self._between(end + 1 - max(2 * scale, 10), end)
        levels = finite_means(np.where(before & (self.bins >= self.lead), ratios, np.nan))
        own = np.where(levels > 0, levels, 1)[..., None] * self._usual
        excess = np.where(searched, self.energy - own, np.nan)
        # The rise may have been its P wave.
        last = lag + scale + int(1.3 * np.median(self._s_minus_p))
        lag, onsets = self._best_match(excess, own, np.arange(max(lag - scale, FIRST_LAG - 1), last + 1))

        pulse = self._pulse_bins(lag)
        length = max(pulse, min(scale, lag), 3)
        inside = self._between(onsets - 1, onsets + length) & np.isfinite(excess)
        theirs = (self._shifted(self._shapes, onsets) * inside).sum(axis=-1)
        each = np.where(theirs > 0, (zero_filled(excess) * inside).sum(axis=-1) / np.maximum(theirs, 1e-30), np.nan)
        typical = np.maximum(finite_medians(each), 0)[:, None]
        doubt = 1.9 * finite_medians(np.abs(each - typical)) / np.sqrt(np.isfinite(each).sum(axis=1) + 1e-9)
        return Arrival(lag, onsets, typical[:, 0], np.fmax(typical + doubt[:, None], each / 2), own)

    def lacks_coda(self, arrival: Arrival) -> bool:
        """Whether the stations clearly lack the coda that so strong a direct wave would bring."""
        first = arrival.onsets + min(self._pulse_bins(arrival.lag), arrival.lag) + 4
        weights = self._weights * (self._between(first, first + _CODA_BINS) & np.isfinite(self.energy))
        totals = weights.sum(axis=(0, 2))
        if not (heard := totals > 0).any():
            return False
        theirs = arrival.band_ratios[:, None, None] * self._shifted(self._shapes, arrival.onsets)
        seen, due = (
            np.log((weights * zero_filled(one / arrival.own)).sum(axis=(0, 2))[heard] / totals[heard] + 1e-9)
            for one in (self.energy, arrival.own + theirs)
        )
        # The level before the rise is about as uncertain as that after it.
        error = 1.25 * np.sqrt(max(np.median(3 / totals[heard]), np.var(seen - due)) / heard.sum())
        rise, due_rise = np.median(seen), np.median(due)
        return rise < min(due_rise / 4, due_rise - 3 * error)

    def ends(self, arrival: Arrival) -> Array:
        """(bands, records): where its share first grows too great, in the bands where it matters."""
        theirs = self._shifted(running_mean(self._shapes, 3), arrival.onsets)
        shares = arrival.ratios[..., None] * theirs / arrival.own
        matters = (window_sums(shares, 0, _WINDOW_BINS) > _HARMLESS_SHARE * _WINDOW_BINS).any(axis=-1)
        theirs_from = (running_mean(shares, 5) > GREATEST_SHARE) | (self.bins >= arrival.onsets[:, None])
        # An emergent onset is hard to time.
        ends = np.where(theirs_from.any(axis=-1), theirs_from.argmax(axis=-1), len(self.bins))
        return np.where(matters, np.maximum(ends - self._pulse_bins(arrival.lag) // 8, 0), len(self.bins))

    def _pulse_bins(self, lag: int) -> int:
        """How long after S the event takes to deliver half of its energy, counting only what precedes `lag`."""
        running = np.cumsum(self._shapes[..., self.lead : self.lead + max(lag, 2)], axis=-1)
        heard = running[..., -1] > 0
        return 1 + int(np.median((running < running[..., -1:] / 2).sum(axis=-1)[heard])) if heard.any() else 1

    def _best_match(self, excess: Array, own: Array, lags: Array) -> tuple[int, Array]:
        """The lag, and each record's onset, at which a copy of the event's envelope best explains the excess.

        Energy has a gamma distribution, so the misfit of a model m to it is E / m + ln m.
        """
        first, last = np.clip(self.lead + lags[[0, -1]] + [self.shifts.min(), self.shifts.max()], 1, self.bins[-1])
        onsets = np.arange(first, last + 1)
        seen = slice(max(first - self._s_minus_p.max(), 0), last + 2 * self._pulse_bins(lags[-1]) + SCALES[1])
        bins = self.bins[seen]
        # From the rise on, what the records hold is not the event's own shape.
        shapes = np.where(self.bins < self.lead + lags[0], self._shapes, np.minimum(self._shapes, own))
        weights = self._weights[..., seen] * np.isfinite(excess[..., seen])
        totals = weights.sum(axis=0)
        ratios = 1 + (weights * zero_filled(excess / own)[..., seen]).sum(axis=0) / (totals + 1e-9)
        shares = self._weights[..., first, None] / self._weights[..., first].sum(axis=0)[:, None].clip(1e-9)
        shape, level = ((shares * one).sum(axis=0) + 1e-30 for one in (running_mean(shapes, 3), own))
        sources = bins - onsets[:, None] + self.lead
        copies = shape[:, np.clip(sources, 0, self.bins[-1])] * (sources >= 0) / level[:, None, seen]

        steadied = totals / np.maximum(running_mean(ratios, 9), 1)
        sizes = ((copies > 0) @ (steadied * (ratios - 1))[..., None]) / (copies @ steadied[..., None] + 1e-30)
        models = 1 + np.maximum(sizes, 0) * copies
        misfits = ((ratios[:, None] / models + np.log(models)) @ totals[..., None])[..., 0]
        losses = 3 * np.log1p((misfits - misfits.min(axis=1, keepdims=True)) / 3)  # no one station decides

        tried = np.clip(self.lead + lags + self.shifts[..., None], first, last) - first
        sums = losses[np.arange(len(losses))[:, None], tried].sum(axis=1)
        sums[1:] += np.log(len(sums))
        place, best = np.unravel_index(sums.argmin(), sums.shape)
        offsets = (onsets - first - tried[place, :, best, None]) / _TIMING_BINS
        return int(lags[best]), onsets[(losses + offsets**2).argmin(axis=1)]

    def _between(self, first: Array, end: Array) -> Array:
        return (self.bins >= first[:, None]) & (self.bins < end[:, None])

    def _shifted(self, shapes: Array, onsets: Array) -> Array:
        """With each record's S wave moved to its onset."""
        sources = self.bins - (onsets[:, None] - self.lead)
        return np.take_along_axis(shapes, np.clip(sources, 0, self.bins[-1])[None], axis=-1) * (sources >= 0)


def _bridged(values: Array) -> Array:
    """Each NaN takes the next value along the last axis, which a clipped wave at least had. Zero at the end."""
    bins = np.arange(values.shape[-1])
    following = np.minimum.accumulate(np.where(np.isfinite(values), bins, bins[-1])[..., ::-1], axis=-1)[..., ::-1]
    return zero_filled(np.take_along_axis(values, following, axis=-1))
