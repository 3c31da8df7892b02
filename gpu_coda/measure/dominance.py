"""The lapse times at which a record's energy may be that of another event.

The record's own envelope stands for a neighbour's, shifted to its arrivals and scaled by the ratio of the
two events' energies. That ratio is from their magnitudes, or else from their direct S waves over the network.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.measure.decay import SECOND_EVENT
from gpu_coda.measure.energy import BandEnergy, LostSpan
from gpu_coda.measure.measure_settings import ten_periods_s
from gpu_coda.survey.record import Neighbour, Record

DOMINATED = "another event dominates"

GREATEST_SHARE = 0.2  # of the energy: the event's own amplitude is then twice the other's, as is asked of noise
# Decades of energy for each unit of magnitude. Above the corner frequency it grows more slowly.
_DECADES_IF_LARGER = 2.0
_DECADES_IF_SMALLER = 1.5
# No coda fades more slowly than this power of time and this rate.
_LEAST_SPREADING = 1.5
_LEAST_DECAY_PER_S = 0.02
# In energy, what no coda is of its direct waves, and no S wave of its P wave.
_RISE_AFTER_S = 50.0
_RISE_AFTER_P = 1000.0
_BUMP = 10.0  # in energy: the most that a coda rises by chance, or slowly as at a volcano
_POINTS = 4  # in a length of smoothing


def lost_spans(heard: Sequence[tuple[Record, BandEnergy]], last_s: Callable[[Record], float]) -> list[list[LostSpan]]:
    """For each record and band of one event: the spans of its listed neighbours, and of any far larger event.

    `last_s` gives the latest lapse time that will be measured.
    """
    envelopes = [_Envelope(record, energy, last_s(record)) for record, energy in heard]
    ratios = _energy_ratios(envelopes)
    found = []
    for envelope in envelopes:
        spans = [envelope.lost_to(neighbour, ratios[neighbour.name]) for neighbour in envelope.neighbours]
        found.append([span for span in [envelope.unknown_event(), *spans] if span])
    return found


def _energy_ratios(envelopes: Sequence["_Envelope"]) -> dict[str, float]:
    """Each neighbour's energy over the event's, at one distance. NaN if nothing tells.

    At a far station one event's P wave may cover the other's S wave, so those that hear them apart decide.
    """
    apart: dict[str, list[float]] = defaultdict(list)
    mixed: dict[str, list[float]] = defaultdict(list)
    for envelope in envelopes:
        for neighbour in envelope.neighbours:
            (apart if envelope.hears_apart(neighbour) else mixed)[neighbour.name].append(envelope.ratio(neighbour))
    ratios = {}
    for name in apart.keys() | mixed.keys():
        clear, unclear = ([ratio for ratio in some[name] if not math.isnan(ratio)] for some in (apart, mixed))
        # A covered S wave makes the two look alike, or the later one absent, so the greater values are the truer.
        ratios[name] = float(np.median(clear) if clear else np.percentile(unclear, 75) if unclear else math.nan)
    return ratios


class _Envelope:
    """A record's smoothed energy from its P wave on, where it can be measured."""

    def __init__(self, record: Record, energy: BandEnergy, last_s: float) -> None:
        self._record = record
        self._energy = energy
        self._smooth_s = max(ten_periods_s(energy.band_hz), 4 * energy.ringing_s)
        last_s = min(last_s + 2 * self._smooth_s, energy.last_s)
        lapse_s = np.arange(record.p_travel_s, last_s, self._smooth_s / _POINTS)
        levels = energy.smoothed(lapse_s, self._smooth_s)
        self.lapse_s = lapse_s[levels > 0]
        self._levels = levels[levels > 0]
        self.neighbours = [one for one in record.neighbours if len(self.lapse_s) and one.p_s < last_s]

    def unknown_event(self) -> LostSpan | None:
        """One that no catalogue has, and that comes too soon for the coda's fit to see it rise."""
        s_travel_s = self._record.s_travel_s
        step_s = self._smooth_s / _POINTS
        # Up to the first gap, since clipping may hide the event's own peak.
        unbroken = self.lapse_s < self._record.p_travel_s + step_s * (np.arange(len(self.lapse_s)) + 0.5)
        early = unbroken & (self.lapse_s < 2 * (s_travel_s + self._smooth_s))
        lapse_s = self.lapse_s[early]
        levels = self._levels[early]
        lag = 2 * _POINTS
        highest = np.maximum.accumulate(levels)[:-lag]
        past_s = lapse_s[:-lag] > 1.25 * s_travel_s
        risen = levels[lag:] > np.where(past_s, _RISE_AFTER_S, _RISE_AFTER_P) * highest
        # The event itself must have been seen: above the noise, and steadier than the filter's precursor of an onset.
        earlier = np.r_[np.zeros(_POINTS), levels][: len(highest)]
        risen &= earlier > np.maximum(10 * self._energy.noise_level, levels[:-lag] / 10)
        return LostSpan(float(lapse_s[risen.argmax()]), math.inf, SECOND_EVENT) if risen.any() else None

    def lost_to(self, neighbour: Neighbour, ratio: float) -> LostSpan | None:
        """From the neighbour's P wave to the last time at which its share is too great."""
        earlier = neighbour.s_s < self._record.s_travel_s
        before_p_s = self._energy.before_p_s
        if earlier and before_p_s and before_p_s[0] > neighbour.s_s:
            return None  # its coda is measured as noise
        theirs = ratio * self._shape(neighbour)
        if earlier:
            theirs = np.fmin(theirs, self._fading(neighbour))
        lost = (self.lapse_s >= neighbour.p_s) & ~(theirs <= GREATEST_SHARE * self._levels)
        if not lost.any():
            return None
        doubt_s = 0.1 * abs(neighbour.p_s - neighbour.origin_s - self._record.p_travel_s)
        from_s = max(neighbour.p_s - doubt_s, self._record.p_travel_s)
        return LostSpan(from_s, math.inf if lost[-1] else float(self.lapse_s[lost][-1]), DOMINATED)

    def hears_apart(self, neighbour: Neighbour) -> bool:
        """Whether the earlier S wave has passed when the later P wave comes."""
        record = self._record
        return max(neighbour.p_s - record.s_travel_s, record.p_travel_s - neighbour.s_s) > self._smooth_s

    def ratio(self, neighbour: Neighbour) -> float:
        """The neighbour's energy over the event's at one distance, as this record has it. NaN if it does not tell."""
        excess = neighbour.magnitude_excess
        if not math.isnan(excess):
            return 10 ** (excess * (_DECADES_IF_LARGER if excess > 0 else _DECADES_IF_SMALLER))
        own_s = self._record.s_travel_s
        # Long enough for a peak that scattering has delayed, but clear of the other event's S wave.
        length_s = min(max(self._smooth_s, own_s / 2), abs(neighbour.s_s - own_s))
        if length_s < 2 * self._energy.ringing_s:
            return math.nan
        theirs = self._mean(neighbour.s_s, neighbour.s_s + length_s)
        onsets_s = [onset_s for onset_s in (neighbour.p_s, neighbour.s_s) if onset_s > own_s + 2 * self._smooth_s]
        if onsets_s:  # the coda that it rides on is the event's own
            theirs = np.maximum(theirs - self._before(onsets_s[0]), 0)
        return float(theirs / max(self._mean(own_s, own_s + length_s), 1e-300) / self._nearness(neighbour))

    def _nearness(self, neighbour: Neighbour) -> float:
        """What spreading makes of its direct waves, over the event's."""
        return (self._record.s_travel_s / (neighbour.s_s - neighbour.origin_s)) ** 2

    def _shape(self, neighbour: Neighbour) -> Array:
        """The envelope of a neighbour as large as the event. Late codas are alike at any distance."""
        direct = self._nearness(neighbour) * self._own(self.lapse_s - neighbour.s_s + self._record.s_travel_s)
        coda_s = 2 * max(neighbour.s_s - neighbour.origin_s, self._record.s_travel_s)
        return np.maximum(direct, self._own(np.maximum(self.lapse_s - neighbour.origin_s, coda_s)))

    @cached_property
    def _own_levels(self) -> Array:
        """A coda does not rise again, so later events are no part of the shape."""
        late = self.lapse_s > 2 * (self._record.s_travel_s + self._smooth_s)
        return np.where(
            late,
            np.minimum(self._levels, _BUMP * np.minimum.accumulate(np.where(late, self._levels, np.inf))),
            self._levels,
        )

    def _own(self, lapse_s: Array) -> Array:
        """At most, and also beyond the trace's end."""
        last_s = max(self.lapse_s[-1], 1e-9)
        return np.interp(lapse_s, self.lapse_s, self._own_levels) * _fade(last_s, np.maximum(lapse_s, last_s))

    def _fading(self, neighbour: Neighbour) -> Array | float:
        """The most that an earlier event can give, from its level just before the record's P wave."""
        p_travel_s = self._record.p_travel_s
        if neighbour.s_s > p_travel_s - self._smooth_s:
            return math.nan
        level = self._before(p_travel_s)
        if math.isnan(level) and math.isnan(neighbour.magnitude_excess) and neighbour.s_s < self._energy.first_s:
            return 0.0  # nothing is known of it, and it counts as noise
        return level * _fade(self._record.p_travel_s - neighbour.origin_s, self.lapse_s - neighbour.origin_s)

    def _before(self, onset_s: float) -> float:
        to_s = onset_s - self._energy.ringing_s
        return self._mean(to_s - self._smooth_s, to_s)

    def _mean(self, from_s: float, to_s: float) -> float:
        return self._energy.mean(np.array([from_s]), np.array([to_s])).item()


def _fade(from_s: float, to_s: Array) -> Array:
    return (from_s / to_s) ** _LEAST_SPREADING * np.exp(-_LEAST_DECAY_PER_S * (to_s - from_s))
