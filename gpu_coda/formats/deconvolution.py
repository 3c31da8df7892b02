"""Turning a trace's samples into ground velocity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpu_coda.common.arrays import Array, digest
from gpu_coda.common.errors import RecordError
from gpu_coda.formats.channel_problems import RESPONSE_IN_VOLTS

Bands = Sequence[tuple[float, float]]

# Of the Nyquist frequency: a sensor's corner needs even steps in the logarithm, and a digitiser's needs even ones.
SAMPLED_AT = np.r_[np.geomspace(1e-5, 0.1, 240, endpoint=False), np.linspace(0.1, 1, 181)]
PASSBAND = 0.8  # of the Nyquist frequency; above it a digitiser's filter leaves nothing to restore

_WATER_LEVEL = 1e-3  # of the greatest gain: 60 dB, as is usual
_BELOW_BANDS = 0.1  # of their least gain, so that the skirts of their filters stay clear too
_LOWEST_LEVEL = 1e-12
_MOST_VOLTS = 100


@dataclass(frozen=True, eq=False)
class Deconvolution:
    """A response is smooth, so a few hundred of its values serve every record of one sampling rate."""

    values: Array | None = None
    """Counts for each m/s: complex, at the frequencies `SAMPLED_AT`."""
    nyquist_hz: float = math.nan
    problem: str = ""
    doubtful: bool = False
    """It departs from the stated sensitivity, but by too little to be refused."""
    in_volts: bool = False
    """It is of a sensor alone, and so cannot correct counts."""

    def key(self, bands_hz: Bands) -> str:
        return digest(None if self.values is None else self._log_response(bands_hz), self.problem)

    def __call__(self, samples: Array, bands_hz: Bands = ()) -> Array:
        """`samples` have no gaps, and both ends at zero. The water level leaves `bands_hz` alone."""
        from scipy.fft import irfft, next_fast_len, rfft

        if self.values is None:
            raise RecordError(self.problem)
        if self.in_volts and np.ptp(samples) > _MOST_VOLTS:
            raise RecordError(RESPONSE_IN_VOLTS)
        # Of a few lengths only, so that records share their spectra.
        unit = 1 << max(len(samples).bit_length() - 4, 0)
        length = next_fast_len(unit * (len(samples) // unit + 2), real=True)
        inverse = _inverse(self._log_response(bands_hz).tobytes(), length)
        return irfft(rfft(samples, length) * inverse, length)[: len(samples)]

    def _log_response(self, bands_hz: Bands) -> Array:
        assert self.values is not None
        return _above_water(self.values.tobytes(), self.nyquist_hz, tuple(bands_hz))


@lru_cache(maxsize=512)
def _above_water(response: bytes, nyquist_hz: float, bands_hz: Bands) -> Array:
    """The logarithm of the response, with its gain held above the water level and its phase unwrapped."""
    values = np.frombuffer(response, complex)
    gains = np.abs(values)
    level = _WATER_LEVEL * gains.max()
    for low_hz, high_hz in bands_hz:
        if high_hz < nyquist_hz:
            inside = np.minimum(np.geomspace(low_hz, high_hz, 8) / nyquist_hz, PASSBAND)
            level = min(level, _BELOW_BANDS * np.interp(inside, SAMPLED_AT, gains).min())
    level = max(level, _LOWEST_LEVEL * gains.max())
    return np.log(np.maximum(gains, level)) + 1j * np.unwrap(np.angle(values))


@lru_cache(maxsize=512)
def _inverse(log_response: bytes, length: int) -> Array:
    at = np.arange(length // 2 + 1) * (2 / length)
    inverse = np.exp(-np.interp(at, SAMPLED_AT, np.frombuffer(log_response, complex))).astype(np.complex64)
    inverse[0] = 0
    return inverse
