"""Rough arrival times from waveforms alone, for surveys that have no picks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import RecordError
from gpu_coda.measure.waveform import load_waveform
from gpu_coda.survey.record import Record

SOIL_KM_S = 2.0
"""Where P is slower than this, S may be several times slower still."""
REGIONAL_KM = 120.0
"""Beyond this the first arrivals are weak head waves, and the S energy that makes the coda comes later, as Lg."""

_LEAST_RISE = 3.0  # in energy, at a first break
_FAINTEST = 0.01  # of the energy after the next onset; less is a precursor that a filter has made
_FASTEST_KM_S = 9.0
_RATIOS = np.geomspace(1.25, 4.5, 130)  # of the S time to the P time
_ROCK_RATIOS = (1.45, 2.4)
_LEAST_S_RISE = 1.4  # of the stack, over its surroundings


class Arrivals(NamedTuple):
    """Lapse times of each record, with NaN where the waveform does not tell."""

    first_s: Array
    peak_s: Array
    s_over_p: float
    """Of the onset that the records share after their first. NaN if none stands out."""


class _Power(NamedTuple):
    """The squared differences of a record's samples, which play down microseisms and drift."""

    lapse_s: Array
    values: Array
    period_samples: int


def find_arrivals(records: Sequence[Record], origins_s: Array, distances_km: Array, known_p_s: Array) -> Arrivals:
    """Look for P and S in each record.

    Parameters
    ----------
    records, origins_s, distances_km
        The records, and where and when their events were.
    known_p_s
        Lapse times that were picked, which stand for the first breaks. NaN for the others.
    """
    first_s = np.array(known_p_s, float)
    peak_s = np.full(len(records), np.nan)
    rises = []
    for index, record in enumerate(records):
        try:
            power = _power(record, origins_s[index], distances_km[index])
        except (RecordError, ValueError):
            continue
        peak = int(np.argmax(uniform_filter1d(power.values, power.period_samples) * (power.lapse_s > 0)))
        peak_s[index] = power.lapse_s[peak]
        if math.isnan(first_s[index]):
            first_s[index] = _first_break_s(power, peak, distances_km[index] / _FASTEST_KM_S)
        if first_s[index] > 0:
            rises.append(_rises(power, first_s[index]))
    timed = first_s > 0
    in_soil = timed.any() and np.median(distances_km[timed] / first_s[timed]) < SOIL_KM_S
    return Arrivals(first_s, peak_s, _shared_onset(np.array(rises), bool(in_soil)))


def _power(record: Record, origin_s: float, distance_km: float) -> _Power:
    last_s = min(distance_km / 0.05, 10 + distance_km / 0.7, 400)  # after S in the slowest ground of this extent
    waveforms = [load_waveform(channel, origin_s, -last_s / 5, last_s) for channel in record.channels]
    lead = waveforms[0]
    lapse_s = lead.lapse_s[int(lead.spoilt.argmin()) + 1 :]  # a taper's end would look like an onset
    values = sum(np.interp(lapse_s, one.lapse_s[1:], np.diff(one.samples) ** 2) for one in waveforms)
    steps = np.diff(lead.samples)
    cycles_per_sample = np.sqrt(np.diff(steps).var() / max(steps.var(), 1e-300)) / (2 * np.pi)
    return _Power(lapse_s, np.asarray(values), max(round(1 / max(cycles_per_sample, 1e-3)), 3))


def _first_break_s(power: _Power, peak: int, earliest_s: float) -> float:
    """By Akaike's criterion: the split into two steady noises that fits best.

    That is often S, so the part before it is split again while a rise is left there.
    """
    energy = np.cumsum(power.values[: peak + 1]) + 1e-12 * power.values[peak] + 1e-300
    earliest = max(int(np.searchsorted(power.lapse_s, earliest_s)), 2 * power.period_samples)
    first_s = math.nan
    end = peak
    shortest = 2
    faintest = 0.0
    while end - shortest > earliest:
        before = np.arange(earliest, end - shortest)
        power_before = energy[before] / (before + 1)
        power_after = (energy[end] - energy[before] + 1e-300) / (end - before)
        best = int(np.argmin(before * np.log(power_before) + (end - before) * np.log(power_after)))
        if power_after[best] < max(_LEAST_RISE * power_before[best], faintest):
            break
        end = int(before[best])
        first_s = float(power.lapse_s[end])
        shortest = 2 * power.period_samples
        faintest = _FAINTEST * power_after[best]
    return first_s


def _rises(power: _Power, p_s: float) -> Array:
    """ln of the energy after each candidate for S, over that before it. NaN beyond the trace."""
    edges_s = p_s * (_RATIOS + np.array([[-0.2], [0], [0.2]]))
    energies = np.diff(np.interp(edges_s, power.lapse_s, np.cumsum(power.values), left=np.nan, right=np.nan), axis=0)
    before, after = np.log(np.maximum(energies, 1e-300))
    return after - before


def _shared_onset(rises: Array, in_soil: bool) -> float:
    """The strongest arrivals are no guide: on a volcano they are surface waves, or scattered."""
    from scipy.signal import find_peaks

    if not len(rises):
        return math.nan
    counts = np.maximum(np.isfinite(rises).sum(axis=0), 1)
    stack = np.nansum(np.clip(rises, -3, 3), axis=0) / counts
    chance = 3 * np.sqrt(np.nansum((np.clip(rises, -3, 3) - stack) ** 2, axis=0)) / counts
    peaks, _ = find_peaks(stack, height=chance, prominence=math.log(_LEAST_S_RISE))
    in_rock = peaks[(_RATIOS[peaks] > _ROCK_RATIOS[0]) & (_RATIOS[peaks] < _ROCK_RATIOS[1])]
    candidates = peaks if in_soil else in_rock
    return float(_RATIOS[candidates[stack[candidates].argmax()]]) if len(candidates) else math.nan
