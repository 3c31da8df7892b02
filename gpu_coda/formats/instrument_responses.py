"""An instrument's response. It gives true ground velocity, or it is refused with the reason."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import RecordError
from gpu_coda.formats.channel_problems import (
    RESPONSE_CONTRADICTED,
    RESPONSE_LACKS_POLES,
    RESPONSE_NOT_TO_MOTION,
    UNUSABLE_RESPONSE,
)
from gpu_coda.formats.deconvolution import SAMPLED_AT, Deconvolution
from gpu_coda.formats.motion_units import Motion, is_volts, motion_of

# Factors between the gain and the stated sensitivity. Well-kept stations reach 1.12.
_DOUBTFUL_MISMATCH = 1.05
_MOST_MISMATCH = 1.2
_MOST_SENSOR_GAIN = 1e5  # in volts for each m/s; a greater one includes the digitiser's, whatever its label
_USUAL_FREQUENCIES_HZ = np.array([0.02, 1, 2, 5, 10, 20, 50, 100])  # at which sensitivities are stated


@dataclass(eq=False)
class Response(ABC):
    """That of one channel in one epoch."""

    output_units: str | None = field(default=None, kw_only=True)
    _by_rate: dict[float, Deconvolution] = field(init=False, default_factory=dict)

    @abstractmethod
    def values(self, frequencies_hz: Array) -> Array:
        """Complex counts for each m/s. Raises a RecordError if they would not be true."""

    def over_sensitivity(self, nyquist_hz: float) -> Array:
        """The gain over the stated sensitivity, at each frequency where that may hold."""
        return np.ones(1)

    def deconvolution(self, rate_hz: float) -> Deconvolution:
        rate_hz = float(f"{rate_hz:.4g}")  # a drifting clock gives each file its own
        if rate_hz not in self._by_rate:
            try:
                with np.errstate(all="ignore"):
                    self._by_rate[rate_hz] = self._checked(rate_hz)
            except RecordError as error:
                self._by_rate[rate_hz] = Deconvolution(problem=str(error))
        return self._by_rate[rate_hz]

    def _checked(self, rate_hz: float) -> Deconvolution:
        values = self.values(SAMPLED_AT * rate_hz / 2)
        gains = np.abs(values)
        if not 0 < gains.max() < np.inf:
            raise RecordError(UNUSABLE_RESPONSE)
        mismatch = min(map(mismatch_of, self.over_sensitivity(rate_hz / 2)))
        if mismatch > _MOST_MISMATCH:
            raise RecordError(RESPONSE_CONTRADICTED)
        in_volts = is_volts(self.output_units) and bool(np.median(gains) < _MOST_SENSOR_GAIN)
        return Deconvolution(values, rate_hz / 2, doubtful=mismatch > _DOUBTFUL_MISMATCH, in_volts=in_volts)


@dataclass(eq=False)
class PoleZeroResponse(Response):
    """constant × Π(s - zero) / Π(s - pole), with s in rad/s. With neither, it is flat in its own units."""

    units: str
    constant: float = 1.0
    zeros: tuple[complex, ...] = ()
    poles: tuple[complex, ...] = ()
    sensitivity: float = math.nan
    sensitivity_units: str = ""

    def values(self, frequencies_hz: Array) -> Array:
        motion = required_motion(self.units)
        require_poles(motion, len(self.zeros), len(self.poles))
        shape = pole_zero_ratio(2j * np.pi * frequencies_hz, self.zeros, self.poles)
        return self.constant * shape * motion.for_unit_velocity(frequencies_hz)

    def over_sensitivity(self, nyquist_hz: float) -> Array:
        """Its frequency is not stated. It may lie below a sensor's corner, but not where the gain falls off."""
        if math.isnan(self.sensitivity):
            return np.ones(1)
        stated = self.sensitivity * required_motion(self.sensitivity_units).for_unit_velocity(_USUAL_FREQUENCIES_HZ)
        ratios = np.abs(self.values(_USUAL_FREQUENCIES_HZ) / stated)
        return ratios[~(_MOST_MISMATCH * ratios < np.maximum.accumulate(ratios))]


@dataclass(eq=False)
class RefusedResponse(Response):
    """One that its reader could not make sense of."""

    problem: str

    def values(self, frequencies_hz: Array) -> Array:
        raise RecordError(self.problem)


def pole_zero_ratio(laplace: Array, zeros: tuple[complex, ...], poles: tuple[complex, ...]) -> Array:
    """Π(s - zero) / Π(s - pole), at each value s of `laplace`."""
    return np.subtract.outer(laplace, zeros).prod(axis=-1) / np.subtract.outer(laplace, poles).prod(axis=-1)


def mismatch_of(ratio: float) -> float:
    """The factor by which a ratio departs from 1, either way."""
    return float(max(ratio, 1 / ratio)) if ratio > 0 else math.inf


def required_motion(units: str | None) -> Motion:
    if motion := motion_of(units or ""):
        return motion
    raise RecordError(RESPONSE_NOT_TO_MOTION)


def require_poles(motion: Motion, zeros: int, poles: int) -> None:
    """No sensor's gain goes on rising with frequency faster than an accelerometer's."""
    if motion.derivative + zeros - poles > 2:
        raise RecordError(RESPONSE_LACKS_POLES)
