"""The measurements of attenuation tomography, for one record in one band. Each gives columns of records.csv."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import RecordError
from gpu_coda.measure.coda import log_reference_decay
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
from gpu_coda.survey.record import Record

Columns: TypeAlias = dict[str, float]

COLUMNS = {
    "qc": (
        "qc_inv",
        "qc_inv_error",
        "qc_correlation",
        "qc_start_s",
        "qc_length_s",
        "qc_signal_to_noise",
        "qc_q0",
        "qc_exponent",
    ),
    "peak_delay": ("peak_delay_s", "peak_delay_signal_to_noise"),
    "direct": ("direct_coda_ratio", "direct_coda_lapse_s", "direct_signal_to_noise"),
    "mltwa": ("mltwa_ratio_1", "mltwa_ratio_2", "mltwa_ratio_3", "mltwa_coda_start_s", "mltwa_signal_to_noise"),
}

MLTWA_LEAD = 0.15
"""The first window opens this share of its length before S, to hold a direct wave that is picked late."""

_QC_WINDOWS = 120
_LEAST_SIGNAL_TO_NOISE = 2.0


@dataclass(frozen=True)
class Attenuation:
    """Times that a study leaves out follow `coda.length_s`, so that they suit a survey of any size."""

    coda: CodaSettings
    qc: QcSettings
    peak_delay: PeakDelaySettings
    direct: DirectSettings
    kernel: KernelSettings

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

    def last_s(self, record: Record) -> float:
        """The latest lapse time that any of the measurements needs."""
        after_s = max(self.delay_limits_s[1], 3 * self.mltwa_window_s, self.direct_window_s)
        start_s = self.qc.start_s or (self.qc.start_factor or 2) * record.s_travel_s
        start_s = record.s_travel_s + self.delay_limits_s[1] if self.qc.start_at_peak else start_s
        return max(start_s + self.length_s, record.s_travel_s + after_s) + (self.peak_delay.smooth_s or 0)

    def _peak(self, energy: BandEnergy, onset_s: float, smooth_s: float | None) -> tuple[float, float]:
        """The delay of the envelope's peak, and its energy."""
        step_s = 1 / min(one.rate_hz for one in energy.waveforms)
        delays_s = np.arange(0, self.delay_limits_s[1] + step_s, step_s)
        envelope = energy.smoothed(onset_s + delays_s, max(smoothing_s(smooth_s, energy.band_hz), step_s))
        _require_whole(envelope, energy, "direct wave")
        return float(delays_s[envelope.argmax()]), float(envelope.max())

    def _coda_start_s(self, record: Record, energy: BandEnergy) -> float:
        earliest_s = record.s_travel_s + 2 * energy.ringing_s
        if self.qc.start_at_peak:
            return max(record.s_travel_s + self._peak(energy, record.s_travel_s, self.qc.smooth_s)[0], earliest_s)
        if self.qc.start_s is None:
            return max((self.qc.start_factor or 2) * record.s_travel_s, earliest_s)
        if self.qc.start_s < earliest_s:
            raise RecordError("window starts before the S wave")
        return self.qc.start_s

    def measure_qc(self, record: Record, energy: BandEnergy) -> Columns:
        settings, length_s = self.qc, (1 - 2 * self.qc.trim) * self.length_s
        start_s, step_s = self._coda_start_s(record, energy) + settings.trim * self.length_s, length_s / _QC_WINDOWS
        shortest_s, smooth_s = (
            min(settings.min_length_s or 2 / 3 * length_s, length_s),
            smoothing_s(settings.smooth_s, energy.band_hz),
        )
        span = Span(
            start_s, step_s, _QC_WINDOWS, shortest_s, smooth_s, settings.min_signal_to_noise, settings.min_correlation
        )
        model = ("sato", 0.0) if settings.spreading == "sato" else ("power", settings.spreading)
        fit = fit_decay(
            energy, span, lambda lapse_s: log_reference_decay(record, lapse_s, *model), settings.fit == "nonlinear"
        )
        values = (
            fit.qc_inv,
            fit.qc_inv_error,
            fit.correlation,
            span.start_s,
            len(fit.residuals) * step_s,
            fit.signal_to_noise,
        )
        return dict(zip(COLUMNS["qc"], values, strict=False))

    def measure_peak_delay(self, record: Record, energy: BandEnergy) -> Columns:
        delay_s, peak = self._peak(energy, travel_s(record, self.peak_delay.phase), self.peak_delay.smooth_s)
        strength = _require_signal(energy, peak, "direct wave", _LEAST_SIGNAL_TO_NOISE)
        if not self.delay_limits_s[0] <= delay_s < self.delay_limits_s[1] * (1 - 1e-9) or delay_s == 0:
            raise RecordError("peak is outside the limits")
        return dict(zip(COLUMNS["peak_delay"], (delay_s, strength), strict=True))

    def _late_coda(self, record: Record, energy: BandEnergy) -> tuple[float, float, float]:
        """The start of the [qc] window, its mean energy, and its strength over the noise."""
        start_s = self._coda_start_s(record, energy)
        mean = energy.mean(np.array([start_s]), np.array([start_s + self.length_s]))
        _require_whole(mean, energy, "coda")
        return start_s, mean.item(), _require_signal(energy, mean.item(), "coda", self.qc.min_signal_to_noise)

    def measure_direct(self, record: Record, energy: BandEnergy) -> Columns:
        """Of the smoothed envelope, as MuRAT has it, which forgives a pick that is a little off."""
        start_s, coda, strength = self._late_coda(record, energy)
        times_s = travel_s(record, self.direct_phase) + self.direct_window_s * (np.arange(32) + 0.5) / 32
        envelope = energy.smoothed(
            times_s, max(smoothing_s(self.qc.smooth_s, energy.band_hz), self.direct_window_s / 32)
        )
        _require_whole(envelope, energy, "direct wave")
        _require_signal(energy, envelope.mean(), "direct wave", _LEAST_SIGNAL_TO_NOISE)
        return dict(
            zip(COLUMNS["direct"], (envelope.mean() / coda, start_s + self.length_s / 2, strength), strict=True)
        )

    def measure_mltwa(self, record: Record, energy: BandEnergy) -> Columns:
        """Mean energy of three windows from S on, each over that of the late coda, with the noise taken off."""
        start_s, coda, strength = self._late_coda(record, energy)
        edges_s = record.s_travel_s + self.mltwa_window_s * (np.arange(4) - MLTWA_LEAD)
        means = energy.mean(edges_s[:-1], edges_s[1:])
        _require_whole(means, energy, "direct wave")
        _require_signal(energy, min(means.min(), coda), "coda", 1.5)
        return dict(
            zip(COLUMNS["mltwa"], (*((means - energy.noise) / (coda - energy.noise)), start_s, strength), strict=True)
        )


def travel_s(record: Record, phase: str) -> float:
    return record.p_travel_s if phase == "P" else record.s_travel_s


def _require_whole(values: Array, energy: BandEnergy, part: str) -> None:
    if np.isnan(values).any():
        clipped = any(one.clipped for one in energy.waveforms)
        raise RecordError(f"{part} is clipped" if clipped else f"trace does not cover the {part}")


def _require_signal(energy: BandEnergy, level: float, part: str, least: float) -> float:
    if not level > 0 or energy.signal_to_noise(level) < least:
        raise RecordError(f"{part} is too near the noise")
    return energy.signal_to_noise(level)


def frequency_law(frequencies_hz: Array, qc_inv: Array) -> tuple[float, float]:
    """Q0 and n of Qc = Q0 fⁿ, over the bands that have a value. NaN with fewer than two."""
    known = np.isfinite(qc_inv)
    if len(set(frequencies_hz[known])) < 2:
        return math.nan, math.nan
    intercept, exponent, _ = fit_line(np.log(frequencies_hz[known]), -np.log(qc_inv[known]))
    return math.exp(min(intercept, 700)), exponent
