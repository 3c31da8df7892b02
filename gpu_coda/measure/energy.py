"""A record's energy in one frequency band, as means over any spans of lapse time."""

import math
from collections.abc import Iterable
from functools import cached_property, lru_cache
from statistics import median, median_high, median_low
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import RecordError
from gpu_coda.measure.waveform import Waveform

ABOVE_NYQUIST = "band reaches Nyquist"

_NOISE_PIECES = 8
_ONSET_RISE = 5.0  # in energy, which one short piece of noise seldom is of another


class LostSpan(NamedTuple):
    """Lapse times that belong to another event."""

    from_s: float
    to_s: float
    status: str
    """Of a measurement that fails for want of them."""


def ringing_s(band_hz: tuple[float, float]) -> float:
    """How far the filter spreads a pulse each way, to about a hundredth of its peak energy."""
    return 1.5 / min(band_hz[1] - band_hz[0], 2 * band_hz[0])


def longest_ringing_s(bands_hz: Iterable[tuple[float, float]]) -> float:
    return max(ringing_s(band_hz) for band_hz in bands_hz)


@lru_cache(maxsize=256)
def _sections(band_hz: tuple[float, float], rate_hz: float) -> Array:
    from scipy.signal import butter

    return butter(4, band_hz, "bandpass", fs=rate_hz, output="sos")


def band_pass(waveform: Waveform, band_hz: tuple[float, float]) -> Array:
    """A Butterworth filter of order 4, forward and back."""
    from scipy.signal import sosfilt

    if band_hz[1] >= waveform.rate_hz / 2:
        raise RecordError(ABOVE_NYQUIST)
    sections = _sections(band_hz, waveform.rate_hz)
    return sosfilt(sections, sosfilt(sections, waveform.samples)[::-1])[::-1]


class BandEnergy:
    """Mean square, summed over the components."""

    def __init__(
        self, waveforms: list[Waveform], band_hz: tuple[float, float], p_travel_s: float, noise_s: float
    ) -> None:
        self.waveforms = waveforms
        self.band_hz = band_hz
        self.ringing_s = ringing_s(band_hz)
        self._p_travel_s = p_travel_s
        self._noise_s = noise_s
        self.first_s = max(one.start_s for one in waveforms)
        self.last_s = min(one.start_s + (len(one.samples) - 1) / one.rate_hz for one in waveforms)
        self.lost: list[LostSpan] = []
        self._integrals = []
        for waveform in waveforms:
            edges_s = waveform.start_s + (np.arange(len(waveform.samples) + 1) - 0.5) / waveform.rate_hz
            energy = _running_sum(band_pass(waveform, band_hz) ** 2 / waveform.rate_hz)
            spoilt = _running_sum(waveform.spoilt) if waveform.spoilt.any() else None
            self._integrals.append((edges_s, energy, spoilt))

    def mean(self, from_s: Array, to_s: Array) -> Array:
        """NaN where a span nears the trace's ends or its spoilt samples, or one that is lost."""
        early_s = from_s - self.ringing_s
        late_s = to_s + self.ringing_s
        total = np.where((early_s < self.first_s) | (late_s > self.last_s), np.nan, 0.0)
        for edges_s, energy, spoilt in self._integrals:
            total += np.interp(to_s, edges_s, energy) - np.interp(from_s, edges_s, energy)
            if spoilt is not None:
                total[np.interp(late_s, edges_s, spoilt) > np.interp(early_s, edges_s, spoilt)] = np.nan
        for span in self.lost:
            total[(late_s > span.from_s) & (from_s < span.to_s)] = np.nan
        return total / (to_s - from_s)

    def lose(self, spans: list[LostSpan]) -> None:
        """Give up spans of lapse time to other events. The noise is still that of the whole trace."""
        if spans:
            _ = self.noise
        self.lost = spans

    def smoothed(self, lapse_s: Array, smooth_s: float) -> Array:
        """The moving mean, which is cut short at the start of the trace."""
        earliest_s = self.first_s + 1.001 * self.ringing_s
        from_s = np.where(lapse_s > earliest_s, np.maximum(lapse_s - smooth_s / 2, earliest_s), lapse_s - smooth_s / 2)
        return self.mean(from_s, lapse_s + smooth_s / 2)

    def signal_to_noise(self, level: float) -> float:
        """In amplitude."""
        return math.sqrt(level / self.noise) if self.noise > 0 else math.inf

    def _pieces(self, edges_s: Array) -> list[float]:
        """The means between these times, of the pieces that have one."""
        return [mean for mean in self.mean(edges_s[:-1], edges_s[1:]).tolist() if not math.isnan(mean)]

    @property
    def _before_p_s(self) -> tuple[float, float]:
        to_s = self._p_travel_s - 2 * self.ringing_s
        return max(to_s - self._noise_s, self.first_s + 1.01 * self.ringing_s), to_s

    @property
    def noise_from_s(self) -> float:
        """Where the noise before P starts to be measured. Minus infinity if the trace has too little there."""
        from_s, to_s = self._before_p_s
        return from_s if to_s - from_s > 2 * self.ringing_s else -math.inf

    @cached_property
    def noise(self) -> float:
        """The energy before P. Where the trace has too little there, that of its quietest part after P."""
        if math.isfinite(self.noise_from_s):
            from_s, to_s = self._before_p_s
            most = int((to_s - from_s) / (2 * self.ringing_s))
            pieces = self._pieces(np.linspace(from_s, to_s, min(most, _NOISE_PIECES) + 1))
            if len(pieces) > _NOISE_PIECES // 2:
                return median_high(pieces)  # so that a glitch or an early onset does not count
            # A taper or a gap leaves more short pieces clean than long ones. Of two, one may hold the onset.
            if pieces := self._pieces(np.linspace(from_s, to_s, most + 1)):
                return median(piece for piece in pieces if piece <= _ONSET_RISE * median_low(pieces))
        # Counted from P, so that reading more of the trace moves only the last. A short trace is quietest in that one.
        from_s = max(self._p_travel_s, self.first_s)
        to_s = self.last_s - 1.01 * self.ringing_s
        length_s = 8 * self.ringing_s
        last = self._pieces(np.array([to_s - length_s, to_s])) if to_s - from_s >= length_s else []
        return min(self._pieces(np.arange(from_s, to_s, length_s)) + last, default=0.0)


def _running_sum(values: Array) -> Array:
    sums = np.zeros(len(values) + 1)
    np.cumsum(values, out=sums[1:])
    return sums
