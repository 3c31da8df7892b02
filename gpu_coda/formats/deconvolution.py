"""Removing an instrument's response."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from gpu_coda.common.arrays import Array, digest
from gpu_coda.common.errors import RecordError

NO_RESPONSE = "no instrument response"
UNUSABLE_RESPONSE = "instrument response cannot be evaluated"

_WATER_LEVEL = 1e-3  # 60 dB, as is usual
# Of the Nyquist frequency: a sensor's corner needs even steps in the logarithm, and a digitiser's needs even ones.
_SAMPLED_AT = np.r_[np.geomspace(1e-5, 0.1, 240, endpoint=False), np.linspace(0.1, 1, 181)]


@dataclass(frozen=True, eq=False)
class Deconvolution:
    """Turns counts into ground velocity. A response is smooth, so a few hundred of its values serve every record."""

    log_response: Array | None = None
    """Complex, at the frequencies `_SAMPLED_AT`, with the phase unwrapped."""
    problem: str = ""

    @property
    def key(self) -> str:
        return digest(self.log_response, self.problem)

    def __call__(self, samples: Array) -> Array:
        """`samples` have no gaps, and both ends at zero."""
        from scipy.fft import irfft, next_fast_len, rfft

        if self.log_response is None:
            raise RecordError(self.problem)
        # Of a few lengths only, so that records share their spectra.
        unit = 1 << max(len(samples).bit_length() - 4, 0)
        length = next_fast_len(unit * (len(samples) // unit + 2), real=True)
        return irfft(rfft(samples, length) * _inverse(self.log_response.tobytes(), length), length)[: len(samples)]


@lru_cache(maxsize=512)
def _inverse(log_response: bytes, length: int) -> Array:
    at = np.arange(length // 2 + 1) * (2 / length)
    inverse = np.exp(-np.interp(at, _SAMPLED_AT, np.frombuffer(log_response, complex))).astype(np.complex64)
    inverse[0] = 0
    return inverse


@dataclass(eq=False)
class Response:
    """That of one channel in one epoch."""

    stages: Any
    """ObsPy's response."""
    _by_rate: dict[float, Deconvolution] = field(default_factory=dict)

    def deconvolution(self, rate_hz: float) -> Deconvolution:
        rate_hz = float(f"{rate_hz:.4g}")  # a drifting clock gives each file its own
        if rate_hz not in self._by_rate:
            self._by_rate[rate_hz] = self._sampled(rate_hz)
        return self._by_rate[rate_hz]

    def _sampled(self, rate_hz: float) -> Deconvolution:
        if not (self.stages.response_stages or self.stages.instrument_sensitivity):
            return Deconvolution(problem=NO_RESPONSE)
        try:
            values = self._values(_SAMPLED_AT * rate_hz / 2)
        except Exception:  # whatever ObsPy makes of one odd stage, the other stations go on
            return Deconvolution(problem=UNUSABLE_RESPONSE)
        gains = np.abs(values)
        if not 0 < gains.max() < np.inf:
            return Deconvolution(problem=UNUSABLE_RESPONSE)
        return Deconvolution(np.log(np.maximum(gains, _WATER_LEVEL * gains.max())) + 1j * np.unwrap(np.angle(values)))

    def _values(self, frequencies_hz: Array) -> Array:
        """Counts for each m/s."""
        from gpu_coda.formats.obspy_access import in_obspy

        if not self.stages.response_stages:
            return np.full(len(frequencies_hz), complex(self.stages.instrument_sensitivity.value))
        with in_obspy():
            return self.stages.get_evalresp_response_for_frequencies(frequencies_hz, output="VEL")
