"""A record's energy in one frequency band, as means over any spans of lapse time."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from statistics import median, median_high, median_low
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.measure.fine_envelopes import FineEnvelope, ringing_s

_NOISE_PIECES = 8
_ONSET_RISE = 5.0  # in energy, which one short piece of noise seldom is of another


class LostSpan(NamedTuple):
    """Lapse times that belong to another event."""

    from_s: float
    to_s: float
    status: str
    """Of a measurement that fails for want of them."""


class Noise(NamedTuple):
    """N(t) = steady + fading × exp(-decay_per_s (t - at_s)), where the second is the coda of earlier events."""

    steady: float
    fading: float = 0.0
    at_s: float = 0.0
    decay_per_s: float = 0.0

    def at(self, lapse_s: Array | float) -> Array:
        return self.steady + self.fading * np.exp(-self.decay_per_s * np.maximum(lapse_s - self.at_s, 0))


class Interference(NamedTuple):
    """What is not the event's own in one band of a record, as the whole network tells it."""

    lost: Sequence[LostSpan] = ()
    noise: Noise | None = None
    """By default it is steady, and the record's own."""


def longest_ringing_s(bands_hz: Iterable[tuple[float, float]]) -> float:
    return max(ringing_s(band_hz) for band_hz in bands_hz)


class BandEnergy:
    """Mean square, summed over the components."""

    def __init__(
        self,
        envelope: FineEnvelope,
        band_hz: tuple[float, float],
        origin_s: float,
        p_travel_s: float,
        noise_s: float,
        clipped: bool = False,
    ) -> None:
        self.band_hz = band_hz
        self.ringing_s = ringing_s(band_hz)
        self.step_s = envelope.step_s
        self.clipped = clipped
        self.interference = Interference()
        self._p_travel_s = p_travel_s
        self._noise_s = noise_s
        self._edges_s = envelope.edges_s(origin_s)
        self.first_s = float(self._edges_s[0])
        self.last_s = float(self._edges_s[-1])
        values = envelope.values
        missing = np.isnan(values)
        values[missing] = 0
        self._integral = _running_sum(values * envelope.step_s)
        self._missing = _running_sum(missing) if missing.any() else None

    def recorded(self, from_s: Array, to_s: Array) -> Array:
        """The mean, whoever's it is. NaN where a span nears the trace's ends or its spoilt samples."""
        early_s = from_s - self.ringing_s
        late_s = to_s + self.ringing_s
        edges_s = self._edges_s
        total = np.interp(to_s, edges_s, self._integral) - np.interp(from_s, edges_s, self._integral)
        total[(early_s < self.first_s) | (late_s > self.last_s)] = np.nan
        if self._missing is not None:
            total[np.interp(late_s, edges_s, self._missing) > np.interp(early_s, edges_s, self._missing)] = np.nan
        return total / (to_s - from_s)

    def mean(self, from_s: Array, to_s: Array) -> Array:
        """Likewise, and NaN where a span nears one that is lost."""
        means = self.recorded(from_s, to_s)
        for span in self.interference.lost:
            means[(to_s + self.ringing_s > span.from_s) & (from_s < span.to_s)] = np.nan
        return means

    def smoothed(self, lapse_s: Array, smooth_s: float) -> Array:
        """The moving mean, which is cut short at the start of the trace."""
        earliest_s = self.first_s + 1.001 * self.ringing_s
        from_s = np.where(lapse_s > earliest_s, np.maximum(lapse_s - smooth_s / 2, earliest_s), lapse_s - smooth_s / 2)
        return self.mean(from_s, lapse_s + smooth_s / 2)

    @property
    def noise(self) -> Noise:
        return self.interference.noise or Noise(self.noise_level)

    def signal_to_noise(self, level: float, lapse_s: float) -> float:
        """In amplitude."""
        noise = float(self.noise.at(lapse_s))
        return math.sqrt(level / noise) if noise > 0 else math.inf

    def pieces(self, edges_s: Array) -> list[float]:
        """The recorded means between these times, of the pieces that have one."""
        return [mean for mean in self.recorded(edges_s[:-1], edges_s[1:]).tolist() if not math.isnan(mean)]

    @property
    def before_p_s(self) -> tuple[float, float] | None:
        """The lapse times over which the noise is measured. None if the trace has too little there."""
        to_s = self._p_travel_s - 2 * self.ringing_s
        from_s = max(to_s - self._noise_s, self.first_s + 1.01 * self.ringing_s)
        return (from_s, to_s) if to_s - from_s > 2 * self.ringing_s else None

    @cached_property
    def noise_level(self) -> float:
        """The energy before P. Where the trace has too little there, that of its quietest part after P."""
        if self.before_p_s:
            from_s, to_s = self.before_p_s
            most = int((to_s - from_s) / (2 * self.ringing_s))
            pieces = self.pieces(np.linspace(from_s, to_s, min(most, _NOISE_PIECES) + 1))
            if len(pieces) > _NOISE_PIECES // 2:
                return median_high(pieces)  # so that a glitch or an early onset does not count
            # A taper or a gap leaves more short pieces clean than long ones. Of two, one may hold the onset.
            if pieces := self.pieces(np.linspace(from_s, to_s, most + 1)):
                return median(piece for piece in pieces if piece <= _ONSET_RISE * median_low(pieces))
        return self.quietest_after(self._p_travel_s)

    def quietest_after(self, lapse_s: float) -> float:
        """Pieces count from there, so that reading more of the trace moves only the last. Zero if there is none."""
        from_s = max(lapse_s, self.first_s)
        to_s = self.last_s - 1.01 * self.ringing_s
        length_s = 8 * self.ringing_s
        last = self.pieces(np.array([to_s - length_s, to_s])) if to_s - from_s >= length_s else []
        return min(self.pieces(np.arange(from_s, to_s, length_s)) + last, default=0.0)


def _running_sum(values: Array) -> Array:
    sums = np.zeros(len(values) + 1)
    np.cumsum(values, out=sums[1:])
    return sums
