"""The measurements of attenuation tomography, for one record in one band. Each gives columns of records.csv."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import RecordError
from gpu_coda.measure.coda import log_reference_decay, median_qc_inv
from gpu_coda.measure.decay import Span, fit_decay, fit_line
from gpu_coda.measure.energy import BandEnergy
from gpu_coda.measure.measure_settings import (
    CodaSettings,
    DirectSettings,
    KernelSettings,
    PeakDelaySettings,
    QcSettings,
    smoothing_s,
)
from gpu_coda.measure.measurement import BandResult, Measurement, Reading, Tables
from gpu_coda.survey.record import Record

_MLTWA_LEAD = 0.15  # the first window opens this share of its length before S, for a direct wave picked late
_QC_WINDOWS = 120
_DIRECT_POINTS = 32
_LEAST_SIGNAL_TO_NOISE = 2.0


@dataclass(frozen=True)
class Timing:
    """Times that a study leaves out follow `coda.length_s`, so that they suit a survey of any size."""

    coda: CodaSettings
    qc: QcSettings
    peak_delay: PeakDelaySettings
    direct: DirectSettings
    kernel: KernelSettings

    @classmethod
    def of(cls, tables: Tables) -> Self:
        return cls(tables["coda"], tables["qc"], tables["peak_delay"], tables["direct_q"], tables["qc_kernel"])

    @property
    def length_s(self) -> float:
        return self.qc.length_s or 0.75 * self.coda.length_s

    @property
    def delay_limits_s(self) -> tuple[float, float]:
        return self.peak_delay.limits_s or (0.005 * self.coda.length_s, 0.35 * self.coda.length_s)

    @property
    def direct_phase(self) -> str:
        return self.direct.phase or self.peak_delay.phase

    @property
    def direct_window_s(self) -> float:
        return self.direct.window_s or self.coda.length_s / 20

    @property
    def mltwa_window_s(self) -> float:
        return self.kernel.mltwa_window_s or self.length_s / 3

    @property
    def mltwa_delays_s(self) -> Array:
        """The four edges of the three windows, after S."""
        return self.mltwa_window_s * (np.arange(4) - _MLTWA_LEAD)

    def last_s(self, record: Record) -> float:
        """The latest lapse time that any of the measurements needs."""
        after_s = max(self.delay_limits_s[1], 3 * self.mltwa_window_s, self.direct_window_s)
        start_s = self.qc.start_s or (self.qc.start_factor or 2) * record.s_travel_s
        start_s = record.s_travel_s + self.delay_limits_s[1] if self.qc.start_at_peak else start_s
        return max(start_s + self.length_s, record.s_travel_s + after_s) + (self.peak_delay.smooth_s or 0)

    def peak(self, energy: BandEnergy, onset_s: float, smooth_s: float | None) -> tuple[float, float]:
        """The delay of the envelope's peak, and its energy."""
        length_s = max(smoothing_s(smooth_s, energy.band_hz), energy.step_s)
        count = math.ceil(self.delay_limits_s[1] / energy.step_s)
        delays_s = np.linspace(0, self.delay_limits_s[1], count + 1)
        envelope = energy.smoothed(onset_s + delays_s, length_s)
        _require_whole(envelope, energy, "direct wave")
        top = int(envelope.argmax())
        if not 0 < top < count:
            return float(delays_s[top]), float(envelope[top])
        before, peak, after = envelope[top - 1 : top + 2]
        between = 0.5 * (before - after) / (before - 2 * peak + after)  # by a parabola, which is finer than the bins
        return float(delays_s[top] + between * delays_s[1]), float(peak)

    def coda_start_s(self, record: Record, energy: BandEnergy) -> float:
        earliest_s = record.s_travel_s + 2 * energy.ringing_s
        if self.qc.start_at_peak:
            return max(record.s_travel_s + self.peak(energy, record.s_travel_s, self.qc.smooth_s)[0], earliest_s)
        if self.qc.start_s is None:
            return max((self.qc.start_factor or 2) * record.s_travel_s, earliest_s)
        if self.qc.start_s < earliest_s:
            raise RecordError("window starts before the S wave")
        return self.qc.start_s

    def late_coda(self, record: Record, energy: BandEnergy) -> tuple[float, float, float]:
        """The start of the [qc] window, its mean energy, and its strength over the noise."""
        start_s = self.coda_start_s(record, energy)
        mean = energy.mean(np.array([start_s]), np.array([start_s + self.length_s]))
        _require_whole(mean, energy, "coda")
        strength = _require_signal(
            energy, mean.item(), start_s + self.length_s / 2, "coda", self.qc.min_signal_to_noise
        )
        return start_s, mean.item(), strength


class _Attenuation(Measurement):
    """These take their times from each other's tables, so the same keys shape them all."""

    keys = {
        "qc": QcSettings.model_fields,
        "qc_kernel": ["mltwa_window_s"],
        "peak_delay": ["phase", "limits_s", "smooth_s"],
        "direct_q": ["phase", "window_s"],
    }
    remedies = {
        "window starts before the S wave": "Raise qc.start_s, or use qc.start_factor.",
        "peak is outside the limits": "Widen peak_delay.limits_s.",
        "direct wave is clipped": "Use a low-gain channel.",
        "direct wave is too near the noise": "Try another band or phase.",
        "trace does not cover the direct wave": "Cut traces from earlier, and look for gaps.",
    }

    def last_s(self, tables: Tables, record: Record) -> float:
        return Timing.of(tables).last_s(record)


class CodaQ(_Attenuation):
    """1/Qc over the window of [qc], and its law with frequency."""

    name = "qc"
    settings = QcSettings

    def columns(self, tables: Tables) -> Sequence[str]:
        fitted = "qc_inv", "qc_inv_error", "qc_correlation", "qc_start_s", "qc_length_s", "qc_signal_to_noise"
        return *fitted, "qc_q0", "qc_exponent"

    def read(self, tables: Tables, record: Record, energy: BandEnergy) -> Reading:
        timing = Timing.of(tables)
        settings = timing.qc
        length_s = (1 - 2 * settings.trim) * timing.length_s
        span = Span(
            start_s=timing.coda_start_s(record, energy) + settings.trim * timing.length_s,
            step_s=length_s / _QC_WINDOWS,
            windows=_QC_WINDOWS,
            shortest_s=min(settings.min_length_s or 2 / 3 * length_s, length_s),
            smooth_s=smoothing_s(settings.smooth_s, energy.band_hz),
            min_signal_to_noise=settings.min_signal_to_noise,
            min_correlation=settings.min_correlation,
        )

        def log_reference(lapse_s: Array) -> Array:
            if settings.spreading == "sato":
                return log_reference_decay(record, lapse_s, "sato", 0.0)
            return log_reference_decay(record, lapse_s, "power", settings.spreading)

        fit = fit_decay(energy, span, log_reference, nonlinear=settings.fit == "nonlinear")
        fitted_s = len(fit.residuals) * span.step_s
        fitted = [fit.qc_inv, fit.qc_inv_error, fit.correlation, span.start_s, fitted_s, fit.signal_to_noise]
        return Reading([*fitted, math.nan, math.nan])  # the law needs every band

    def across_bands(self, tables: Tables, results: Sequence[BandResult]) -> Mapping[str, float]:
        frequencies_hz = np.mean(tables["measure"].bands_hz, axis=1)
        qc_inv = np.array([result.columns["qc_inv"] for result in results])
        q0, exponent = frequency_law(frequencies_hz, qc_inv)
        return {"qc_q0": q0, "qc_exponent": exponent}

    def summary(self, usable: Mapping[str, Array]) -> str:
        return median_qc_inv(usable["qc_inv"])


class DelayOfPeak(_Attenuation):
    """From the onset of a phase to the peak of its envelope."""

    name = "peak_delay"

    def columns(self, tables: Tables) -> Sequence[str]:
        return "peak_delay_s", "peak_delay_signal_to_noise"

    def read(self, tables: Tables, record: Record, energy: BandEnergy) -> Reading:
        timing = Timing.of(tables)
        settings = timing.peak_delay
        onset_s = travel_s(record, settings.phase)
        delay_s, peak = timing.peak(energy, onset_s, settings.smooth_s)
        strength = _require_signal(energy, peak, onset_s + delay_s, "direct wave", _LEAST_SIGNAL_TO_NOISE)
        least_s, most_s = timing.delay_limits_s
        if not least_s <= delay_s < most_s * (1 - 1e-9) or delay_s == 0:
            raise RecordError("peak is outside the limits")
        return Reading([delay_s, strength])


class DirectRatio(_Attenuation):
    """Direct energy over the late coda's.

    It is that of the smoothed envelope, as MuRAT has it, which forgives a pick that is a little off.
    """

    name = "direct"

    def columns(self, tables: Tables) -> Sequence[str]:
        return "direct_coda_ratio", "direct_coda_lapse_s", "direct_signal_to_noise"

    def read(self, tables: Tables, record: Record, energy: BandEnergy) -> Reading:
        timing = Timing.of(tables)
        start_s, coda, strength = timing.late_coda(record, energy)
        delays_s = timing.direct_window_s * (np.arange(_DIRECT_POINTS) + 0.5) / _DIRECT_POINTS
        smooth_s = max(smoothing_s(timing.qc.smooth_s, energy.band_hz), timing.direct_window_s / _DIRECT_POINTS)
        onset_s = travel_s(record, timing.direct_phase)
        envelope = energy.smoothed(onset_s + delays_s, smooth_s)
        _require_whole(envelope, energy, "direct wave")
        _require_signal(energy, envelope.mean(), onset_s, "direct wave", _LEAST_SIGNAL_TO_NOISE)
        return Reading([envelope.mean() / coda, start_s + timing.length_s / 2, strength])


class WindowRatios(_Attenuation):
    """Mean energy of three windows from S on, each over that of the late coda, with the noise taken off."""

    name = "mltwa"

    def columns(self, tables: Tables) -> Sequence[str]:
        return "mltwa_ratio_1", "mltwa_ratio_2", "mltwa_ratio_3", "mltwa_coda_start_s", "mltwa_signal_to_noise"

    def read(self, tables: Tables, record: Record, energy: BandEnergy) -> Reading:
        timing = Timing.of(tables)
        start_s, coda, strength = timing.late_coda(record, energy)
        edges_s = record.s_travel_s + timing.mltwa_delays_s
        means = energy.mean(edges_s[:-1], edges_s[1:])
        _require_whole(means, energy, "direct wave")
        levels = np.r_[means, coda]
        middles_s = np.r_[(edges_s[:-1] + edges_s[1:]) / 2, start_s + timing.length_s / 2]
        for level, middle_s in zip(levels, middles_s, strict=True):
            _require_signal(energy, level, middle_s, "coda", 1.5)
        signals = levels - energy.noise.at(middles_s)
        ratios = signals[:-1] / signals[-1]
        return Reading([*ratios, start_s, strength])


CODA_Q = CodaQ()
DELAY_OF_PEAK = DelayOfPeak()
DIRECT_RATIO = DirectRatio()
WINDOW_RATIOS = WindowRatios()


def travel_s(record: Record, phase: str) -> float:
    return record.p_travel_s if phase == "P" else record.s_travel_s


def _require_whole(values: Array, energy: BandEnergy, part: str) -> None:
    if np.isnan(values).any():
        raise RecordError(f"{part} is clipped" if energy.clipped else f"trace does not cover the {part}")


def _require_signal(energy: BandEnergy, level: float, lapse_s: float, part: str, least: float) -> float:
    if not level > 0 or energy.signal_to_noise(level, lapse_s) < least:
        raise RecordError(f"{part} is too near the noise")
    return energy.signal_to_noise(level, lapse_s)


def frequency_law(frequencies_hz: Array, qc_inv: Array) -> tuple[float, float]:
    """Q0 and n of Qc = Q0 fⁿ, over the bands that have a value. NaN with fewer than two."""
    known = np.isfinite(qc_inv)
    if len(set(frequencies_hz[known])) < 2:
        return math.nan, math.nan
    intercept, exponent, _ = fit_line(np.log(frequencies_hz[known]), -np.log(qc_inv[known]))
    return math.exp(min(intercept, 700)), exponent
