"""Rough arrival times from a waveform alone, for surveys that have no picks."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from gpu_coda.measure.waveform import Waveform


def onset_and_peak_s(waveform: Waveform) -> tuple[float, float]:
    """The first break, and the envelope's peak."""
    after = waveform.lapse_s > 0
    samples = waveform.samples[after]
    lapse_s = waveform.lapse_s[after]
    steps = np.diff(samples, prepend=samples[0])  # which plays down microseisms and drift
    cycles_per_sample = np.sqrt(np.diff(steps).var() / max(steps.var(), 1e-300)) / (2 * np.pi)
    peak = int(uniform_filter1d(steps**2, max(round(1 / max(cycles_per_sample, 1e-3)), 3)).argmax())
    if peak < 8:
        return lapse_s[peak], lapse_s[peak]
    # Akaike's criterion: the split into two steady noises that fits best, in logarithms of energy.
    energy = np.cumsum(steps[: peak + 1] ** 2) + 1e-9 * steps[: peak + 1].var()
    before = np.arange(3, peak - 1)
    rest = peak - before
    power_before = energy[before] / before
    power_after = (energy[-1] - energy[before] + 1e-300) / rest
    criterion = before * np.log(power_before) + rest * np.log(power_after)
    return lapse_s[before[criterion.argmin()]], lapse_s[peak]
