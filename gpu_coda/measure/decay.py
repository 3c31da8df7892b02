"""Fitting E(t) = G(t) exp(c - 2π f t / Qc) to a record's coda. Residuals and Qc both start here."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import RecordError
from gpu_coda.measure.energy import BandEnergy
from gpu_coda.measure.measure_settings import ten_periods_s
from gpu_coda.measure.smoothing import moving_mean

SECOND_EVENT = "another event in the coda"

_SECOND_EVENT_RISE = 25.0  # in smoothed energy; five times the amplitude is beyond chance or a scatterer
_GAUSS_POINTS = np.array([[-1.0], [1.0]]) / math.sqrt(12)


class Span(NamedTuple):
    """The windows to measure, and what a coda must be like to count."""

    start_s: float
    step_s: float
    windows: int
    shortest_s: float
    smooth_s: float
    min_signal_to_noise: float
    min_correlation: float


class Decay(NamedTuple):
    start_s: float
    residuals: Array
    """Smoothed energy over the fit, in each window up to the coda's end. Mean 1; NaN where spoilt."""
    decay: Array
    """The fitted energy of each window."""
    qc_inv: float
    qc_inv_error: float
    correlation: float
    signal_to_noise: float


def fit_decay(
    energy: BandEnergy, span: Span, log_reference: Callable[[Array], Array], nonlinear: bool = False
) -> Decay:
    """Fit a record's decay, up to where its coda ends.

    Parameters
    ----------
    energy, span
        The record in one band, and the windows to measure.
    log_reference
        Gives ln G, but for a constant, at any lapse times in s.
    nonlinear
        Whether to fit the energies themselves, and not their logarithms.

    Raises
    ------
    RecordError
        If the coda is too short, does not decay, or fits poorly.
    """
    step_s = span.step_s
    lapse_s = span.start_s + step_s * (np.arange(span.windows) + 0.5)
    observed = energy.mean(lapse_s - step_s / 2, lapse_s + step_s / 2)
    logarithms = log_reference(lapse_s + step_s * _GAUSS_POINTS)
    reference = np.exp(np.maximum(logarithms - logarithms.max(), -200)).sum(axis=0) / 2
    _end_coda(observed, reference, lapse_s, energy, span)

    # Spreading is taken out before smoothing, since a mean over so steep a curve would be biased.
    present = ~np.isnan(observed)
    unsmoothed = np.array([observed / reference, np.where(present, lapse_s, np.nan)])
    corrected, centroids_s = moving_mean(unsmoothed, span.smooth_s / step_s)
    times_s = centroids_s[present]
    values = corrected[present]
    if values.min() <= 0:
        raise RecordError("dead trace")
    intercept, slope_per_s, correlation = fit_line(times_s, np.log(values))
    if nonlinear:
        intercept, slope_per_s = _fit_exponential(lapse_s[present], unsmoothed[0, present], intercept, slope_per_s)
    if not slope_per_s < 0:
        raise RecordError("coda does not decay")
    if -correlation < span.min_correlation:
        raise RecordError("decay fits poorly")

    residuals = corrected / np.exp(intercept + slope_per_s * centroids_s)
    # A fit in logarithms leaves a mean above 1, which would be imaged as scatterers everywhere.
    scale = residuals[present].sum() / len(values)
    count = np.flatnonzero(present)[-1] + 1
    decay = (scale * reference * np.exp(intercept + slope_per_s * lapse_s))[:count]
    # Values closer than the smoothing, or than the band allows, are not independent.
    length_s = len(values) * step_s
    independent = length_s / max(math.hypot(span.smooth_s, 1 / (energy.band_hz[1] - energy.band_hz[0])), step_s)
    scatter = np.log(residuals[present] / scale)
    error_per_s = math.sqrt(12 * (scatter @ scatter) / len(values) / max(independent - 2, 1)) / length_s
    decay_per_q_inv = math.pi * sum(energy.band_hz)
    return Decay(
        start_s=span.start_s,
        residuals=residuals[:count] / scale,
        decay=decay,
        qc_inv=-slope_per_s / decay_per_q_inv,
        qc_inv_error=error_per_s / decay_per_q_inv,
        correlation=correlation,
        signal_to_noise=energy.signal_to_noise(decay[count // 2], lapse_s[count // 2]),
    )


def fit_line(times_s: Array, values: Array) -> tuple[float, float, float]:
    """Intercept, slope and correlation."""
    mean_s = times_s.sum() / len(values)
    mean = values.sum() / len(values)
    offsets_s = times_s - mean_s
    offsets = values - mean
    spread_s2 = offsets_s @ offsets_s
    covariance = offsets_s @ offsets
    if spread_s2 <= 1e-18 * mean_s**2:
        raise RecordError("coda is shorter than its smoothing")
    slope = covariance / spread_s2
    return mean - slope * mean_s, slope, covariance / math.sqrt(spread_s2 * (offsets @ offsets) + 1e-300)


def _fit_exponential(times_s: Array, values: Array, intercept: float, slope_per_s: float) -> tuple[float, float]:
    """To the energies themselves, by maximum likelihood: the energy of noise has a gamma distribution."""
    for _ in range(12):
        shift, tilt_per_s, _ = fit_line(times_s, np.minimum(values / np.exp(intercept + slope_per_s * times_s), 30) - 1)
        intercept += shift
        slope_per_s += tilt_per_s
    return intercept, slope_per_s


def _end_coda(observed: Array, reference: Array, lapse_s: Array, energy: BandEnergy, span: Span) -> None:
    """Blank the windows from where the coda sinks into noise or another event starts."""
    fewest = max(span.shortest_s / span.step_s - 1e-9, 4)

    def too_short() -> bool:
        return len(observed) - int(np.count_nonzero(np.isnan(observed))) < fewest

    if too_short():
        covered = (lapse_s - energy.ringing_s > energy.first_s) & (lapse_s + energy.ringing_s < energy.last_s)
        spoilt = "coda is clipped" if energy.clipped else "coda has gaps"
        raise RecordError("trace does not cover the coda" if covered.sum() < 1.1 * fewest + 1 else spoilt)

    smooth_windows = max(ten_periods_s(energy.band_hz), 4 * energy.ringing_s) / span.step_s
    envelope, corrected = moving_mean(np.array([observed, observed / reference]), smooth_windows)
    faint = envelope < span.min_signal_to_noise**2 * energy.noise.at(lapse_s)
    if faint.any():
        observed[faint.argmax() :] = corrected[faint.argmax() :] = np.nan
        if too_short():
            raise RecordError("coda is too near the noise")
    risen = corrected > _SECOND_EVENT_RISE * np.fmin.accumulate(corrected)
    if risen.any():
        # The later event's P wave comes before the rise that gives it away.
        observed[max(risen.argmax() - math.ceil(smooth_windows), 0) :] = np.nan
        if too_short():
            raise RecordError(SECOND_EVENT)
