"""Responses as inventories give them: a chain of stages, and an overall sensitivity to check it against."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from obspy.core.inventory import InstrumentSensitivity, PolesZerosResponseStage, PolynomialResponseStage

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import RecordError
from gpu_coda.formats.channel_problems import RESPONSE_CONTRADICTED, UNUSABLE_RESPONSE
from gpu_coda.formats.deconvolution import PASSBAND
from gpu_coda.formats.instrument_responses import (
    PoleZeroResponse,
    RefusedResponse,
    Response,
    mismatch_of,
    pole_zero_ratio,
    require_poles,
    required_motion,
)
from gpu_coda.formats.motion_units import Motion, is_stated, motion_of
from gpu_coda.formats.obspy_access import in_obspy

_MOST_UNNORMALISED = 2.0  # a factor is often that of the plateau, while its frequency is the corner's


def response_of(listed: Any) -> Response | None:
    """From ObsPy's response. None if that is empty."""
    if listed is None:
        return None
    sensitivity = listed.instrument_sensitivity or _slope_of(listed.instrument_polynomial)
    if listed.response_stages:
        return StagedResponse(listed, sensitivity, output_units=listed.response_stages[-1].output_units)
    if sensitivity and sensitivity.value is not None:
        return PoleZeroResponse(sensitivity.input_units, sensitivity.value, output_units=sensitivity.output_units)
    return RefusedResponse(UNUSABLE_RESPONSE) if listed.instrument_polynomial else None


def _slope_of(polynomial: Any) -> Any:
    """The sensitivity of a linear polynomial, which runs from counts to ground motion. None for any other."""
    if not polynomial or np.flatnonzero(polynomial.coefficients[1:]).tolist() != [0]:
        return None
    return InstrumentSensitivity(1 / polynomial.coefficients[1], 0, polynomial.input_units, polynomial.output_units)


@dataclass(eq=False)
class StagedResponse(Response):
    listed: Any
    """ObsPy's response."""
    overall: Any
    """ObsPy's sensitivity, if there is one."""

    def values(self, frequencies_hz: Array) -> Array:
        motion = self._motion()
        try:
            self._check_stages(motion)
            with in_obspy():
                values = self._for_evalresp().get_evalresp_response_for_frequencies(
                    frequencies_hz, output="VEL", hide_sensitivity_mismatch_warning=True
                )
        except RecordError:
            raise
        except Exception:  # whatever ObsPy makes of one odd stage, the other stations go on
            raise RecordError(UNUSABLE_RESPONSE) from None
        return values * motion.for_unit_velocity(frequencies_hz)

    def over_sensitivity(self, nyquist_hz: float) -> Array:
        if not (sensitivity := self._sensitivity):
            return np.ones(1)
        motion = required_motion(sensitivity.input_units) if is_stated(sensitivity.input_units) else self._motion()
        frequencies_hz = np.array([self._sensitivity_hz])
        if self._sensitivity_hz > PASSBAND * nyquist_hz:  # the sensor's, copied to a channel that filters it out
            frequencies_hz = np.r_[frequencies_hz, nyquist_hz / 4]
        return np.abs(self.values(frequencies_hz) / (sensitivity.value * motion.for_unit_velocity(frequencies_hz)))

    @property
    def _sensitivity(self) -> Any:
        """None unless it has a value."""
        return self.overall if self.overall and self.overall.value else None

    @property
    def _sensitivity_hz(self) -> float:
        """Velocity has no meaning at 0 Hz, which accelerometers state."""
        return float(self._sensitivity.frequency or self.listed.response_stages[0].stage_gain_frequency or 1e-3)

    def _motion(self) -> Motion:
        """That which the first stage takes in. A stage that is only a gain may have no units."""
        first, *later = self.listed.response_stages
        units = [first.input_units, self.overall and self.overall.input_units, *(stage.input_units for stage in later)]
        return required_motion(next(filter(is_stated, units), None))

    def _check_stages(self, motion: Motion) -> None:
        """Evalresp may normalise a stage anew, and then one that has lost poles still meets the sensitivity."""
        stages = self.listed.response_stages
        if any(isinstance(stage, PolynomialResponseStage) for stage in stages) and not self._sensitivity:
            raise RecordError(UNUSABLE_RESPONSE)  # writers differ in which way it runs, and nothing would tell
        analogue = [stage for stage in stages if _is_analogue(stage)]
        require_poles(motion, sum(len(one.zeros) for one in analogue), sum(len(one.poles) for one in analogue))
        normalised = math.prod(map(_normalised_gain, analogue))
        if mismatch_of(normalised) > _MOST_UNNORMALISED:
            gain = normalised * math.prod(stage.stage_gain or 1 for stage in stages)  # it may make up for the factor
            if not self._sensitivity or mismatch_of(abs(gain / self._sensitivity.value)) > _MOST_UNNORMALISED:
                raise RecordError(RESPONSE_CONTRADICTED)

    def _for_evalresp(self) -> Any:
        """A copy that claims m/s, so that no units are converted: ObsPy knows few, and scales only some of those."""
        listed = copy.copy(self.listed)
        listed.response_stages = [copy.copy(stage) for stage in listed.response_stages]
        for stage in listed.response_stages:
            for end in ("input_units", "output_units"):
                if motion_of(getattr(stage, end) or ""):
                    setattr(stage, end, "M/S")
        listed.response_stages[0].input_units = "M/S"
        listed.instrument_sensitivity = copy.copy(self._sensitivity)
        if self._sensitivity and not self._sensitivity.frequency:
            listed.instrument_sensitivity.frequency = listed.response_stages[0].stage_gain_frequency
        return listed


def _is_analogue(stage: Any) -> bool:
    return isinstance(stage, PolesZerosResponseStage) and stage.pz_transfer_function_type.startswith("LAPLACE")


def _normalised_gain(stage: Any) -> float:
    """That of the poles, the zeros and their factor at its frequency, which should be 1."""
    if stage.normalization_factor in (None, 0, 1) or not stage.normalization_frequency:  # it was not worked out
        return 1.0
    laplace = (
        1j * float(stage.normalization_frequency) * (1 if "HERTZ" in stage.pz_transfer_function_type else math.tau)
    )
    shape = pole_zero_ratio(np.array(laplace), tuple(map(complex, stage.zeros)), tuple(map(complex, stage.poles)))
    return float(abs(stage.normalization_factor * shape))
