"""When a station's gain steps, and when it is dead.

The late coda is as strong at one station as at another, but for their gains. So its level is the event's size plus
the station's gain, and what is left of it, in order of time, shows any change. It also depends a little on the
path, so steps are fitted together with a smooth function of the source's place: a swarm that moves is no step.
"""

import math
from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array, finite_medians
from gpu_coda.measure.aligned import Aligned, finite_means, zero_filled
from gpu_coda.measure.rises import likely_places_km

_LEAST_STEP = math.log(2)  # in energy
_LONG_RECORDS = 10  # a shorter period needs a greater step in proportion, since a few odd records may come in a row
_PATH_SPREAD = 0.4  # of ln E, with the source's place
_PENALTY = 4.0  # for a step, in variances for each e-fold of the number of records
_FEWEST_STATIONS = 3  # of an event: with two, either may have changed
_DEAD = math.log(30)  # how far all of a record's energy is below what its late coda alone should have
_ROUNDS = 3
_CODA_BINS = 64


class Period(NamedTuple):
    """Some of a station's records, in order of time."""

    records: Array
    gain: float
    """In energy, over that of the station's longest period. NaN if it is dead."""


def gain_periods(aligned: Aligned, ends: Array, origins_s: Array) -> list[list[Period]]:
    """Those of each station. `ends` is from `find_other_events`."""
    levels, bounds, lapse_s = _late_levels(aligned, ends)
    paths = _path_terms(aligned, lapse_s)
    in_time = np.lexsort((origins_s, aligned.stations))
    stations = np.split(in_time, np.cumsum(np.bincount(aligned.stations))[:-1])
    heard = np.bincount(aligned.events, np.isfinite(levels).any(axis=0))[aligned.events] >= _FEWEST_STATIONS
    levels[:, ~heard] = np.nan
    gains, of_paths = np.zeros((2, len(origins_s)))
    for _ in range(_ROUNDS):
        expected = _expected(levels - gains - of_paths, aligned, stations)
        departures = _band_medians(levels - expected)
        left = departures - of_paths
        usual_spread = _spread(np.concatenate([_differences(left[records]) for records in stations]))
        for records in stations:
            spread = max(_spread(_differences(left[records])), usual_spread, 0.1)
            gains[records], of_paths[records] = _steps(departures[records], of_paths[records], paths[records], spread)
    dead = np.isnan(departures) & (_band_medians(bounds - expected) < gains - _DEAD)
    dead |= np.isnan(aligned.log_units).all(axis=0)
    return [list(_periods(records, gains[records], dead[records], departures[records])) for records in stations]


def _late_levels(aligned: Aligned, ends: Array) -> tuple[Array, Array, Array]:
    """(bands, records): ln of the late coda at one lapse time, what that is at most, and when it was measured."""
    bins = np.arange(aligned.energy.shape[-1])
    lapse_s = np.maximum(aligned.s_travel_s[:, None] + aligned.delays_s, aligned.step_s)
    terms = _terms(aligned, lapse_s.T).swapaxes(1, 2)
    late_s = 2 * aligned.s_travel_s + aligned.step_s * _CODA_BINS / 4
    levels, bounds, middles_s = np.empty((3, *ends.shape))
    for band, log_signal in enumerate(aligned.log_signal):
        own = np.isfinite(log_signal) & (bins < ends[band, :, None])
        last = np.where(own, bins, 0).max(axis=1) - aligned.lead
        # From twice the S time, or as late as the coda allows.
        first = (aligned.lead + np.minimum(aligned.s_travel_s / aligned.step_s, last / 2))[:, None]
        late = own & (bins >= first) & (bins < first + _CODA_BINS) & (last >= 8)[:, None]
        values = np.where(late, log_signal + 1.5 * np.log(lapse_s), np.nan)
        means = finite_means(np.where(late, terms, np.nan))
        middles_s[band] = means[0]
        offsets = np.where(late, terms - means[..., None], 0).reshape(len(terms), -1)
        rates = np.linalg.lstsq(offsets @ offsets.T, offsets @ zero_filled(values).ravel())[0]
        levels[band] = finite_means(values) - rates @ means + aligned.log_units[band]
        early = np.where((aligned.delays_s > 0) & (bins < aligned.lead + _CODA_BINS / 4), aligned.energy[band], np.nan)
        bounds[band] = np.log(finite_means(early) + 1e-30) + 1.5 * np.log(late_s) - rates @ _terms(aligned, late_s)
    return levels, bounds + aligned.log_units, middles_s


def _terms(aligned: Aligned, lapse_s: Array) -> Array:
    """Those of diffusion, ln(E t^1.5) = level - b t - c r² / t, for times whose last axis is the records'."""
    return np.array([lapse_s, aligned.s_travel_s**2 / lapse_s])


def _path_terms(aligned: Aligned, lapse_s: Array) -> Array:
    """(records, terms), whose factors are about 1: bumps over the sources, and trends with distance and lapse time."""
    reach_km = 0.3 * np.median(aligned.s_travel_s) / aligned.slowness_s_km
    apart_km = np.linalg.norm(aligned.sources_km[:, None] - likely_places_km(aligned), axis=-1)
    bumps = np.exp(-(np.minimum(apart_km / reach_km, 20) ** 2) / 2)
    bumps *= _PATH_SPREAD / np.linalg.norm(bumps, axis=1, keepdims=True)
    times_s = np.column_stack([aligned.s_travel_s, finite_means(lapse_s.T)])
    return np.column_stack([bumps, zero_filled(np.log(np.maximum(times_s, 1e-9)))])


def _expected(levels: Array, aligned: Aligned, stations: list[Array]) -> Array:
    """By Tukey's median polish: a term for each event and for each station, and a trend with distance."""
    distances = np.log(np.maximum(aligned.s_travel_s, 1e-9))
    for records in stations:  # else the trend and the stations' terms would take long to part
        distances[records] -= distances[records].mean()
    terms = np.zeros((3, *levels.shape))
    for _ in range(4):
        for term, groups in ((0, aligned.by_event), (1, stations)):
            left = levels - terms.sum(axis=0) + terms[term]
            for records in groups:
                terms[term][:, records] = finite_medians(left[:, records])[:, None]
        left = np.clip(levels - terms.sum(axis=0), -1, 1)
        offsets = np.where(np.isfinite(left), distances, 0)
        slopes = (offsets * zero_filled(left)).sum(axis=1) / ((offsets**2).sum(axis=1) + 1e-9)
        terms[2] += slopes[:, None] * distances
    expected = terms.sum(axis=0)
    for groups in (aligned.by_event, stations):
        for records in groups:
            expected[np.ix_(np.isnan(levels[:, records]).all(axis=1), records)] = np.nan
    return expected


def _band_medians(values: Array) -> Array:
    return np.where(np.isfinite(values).any(axis=0), finite_medians(values.T), np.nan)


def _differences(departures: Array) -> Array:
    return np.abs(np.diff(departures[np.isfinite(departures)]))


def _spread(differences: Array) -> float:
    """The standard deviation of values whose successive differences these are. Steps hardly change it."""
    return 1.05 * float(np.median(differences)) if len(differences) else math.inf


def _steps(departures: Array, of_paths: Array, paths: Array, spread: float) -> tuple[Array, Array]:
    """ln gain at each of a station's records, and the part of its departure that is its path's.

    `of_paths` is the last estimate of that part. A record that has no value goes with the one before it.
    """
    from scipy.ndimage import median_filter

    known = np.isfinite(departures)
    count = int(known.sum())
    if count < 4:
        return np.zeros(len(known)), np.zeros(len(known))
    paths = paths - paths[known].mean(axis=0)
    penalty = _PENALTY * math.log(count + 10)
    left = (departures - of_paths)[known]
    steadied = median_filter(left, 3, mode="mirror")  # one odd record is no period
    starts = _partition(steadied, penalty * spread**2)
    values = steadied + np.clip(left - steadied, -2 * spread, 2 * spread) + of_paths[known]
    while True:
        lengths = np.diff([*starts, count])
        design = np.column_stack([np.repeat(np.eye(len(starts)), lengths, axis=0), paths[known]])
        prior = np.r_[np.zeros(len(starts)), np.ones(paths.shape[1])]
        covariance = np.linalg.inv(design.T @ design / spread**2 + np.diag(prior))
        gains, factors = np.split(covariance @ design.T @ values / spread**2, [len(starts)])
        differencing = np.diff(np.eye(len(starts), len(prior)), axis=0)
        errors = np.sqrt(np.diag(differencing @ covariance @ differencing.T))
        least = _LEAST_STEP * np.maximum(_LONG_RECORDS / np.minimum(lengths[:-1], lengths[1:]), 1)
        margins = np.abs(np.diff(gains)) / np.maximum(least, math.sqrt(penalty) * errors)
        if margins.min(initial=1) >= 1:
            break
        del starts[1 + int(margins.argmin())]
    periods = np.searchsorted(starts, np.maximum(np.cumsum(known) - 1, 0), side="right") - 1
    return (gains - gains[lengths.argmax()])[periods], paths @ factors


def _partition(values: Array, penalty: float) -> list[int]:
    """The starts of the runs whose means fit best, with a penalty for each, by dynamic programming."""
    sums = np.r_[0, np.cumsum(values)]
    costs = np.r_[0, np.full(len(values), np.inf)]
    last_starts = np.zeros(len(sums), int)
    for end in range(2, len(sums)):
        trials = costs[: end - 1] - (sums[end] - sums[: end - 1]) ** 2 / np.arange(end, 1, -1)
        last_starts[end] = trials.argmin()
        costs[end] = trials.min() + penalty
    starts = [int(last_starts[-1])]
    while starts[0]:
        starts.insert(0, int(last_starts[starts[0]]))
    return starts


def _periods(records: Array, gains: Array, dead: Array, departures: Array) -> Iterator[Period]:
    """An event too small to be heard does not end a dead period."""
    dead = dead.copy()
    for first, last in pairwise(np.flatnonzero(dead)):
        dead[first:last] |= np.isnan(departures[first:last]).all()
    for (is_dead, gain), run in groupby(range(len(records)), lambda at: (dead[at], 0 if dead[at] else gains[at])):
        yield Period(records[list(run)], math.nan if is_dead else math.exp(gain))
