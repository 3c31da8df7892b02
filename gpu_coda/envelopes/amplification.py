"""The level from which stations' gains count, which no one bad response can move."""

from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array

_CUT = 4.685  # robust standard deviations: Tukey's, for 95% efficiency
_LEAST_SPREAD = 0.3  # in ln E


def biweights(values: Array) -> Array:
    """Those of Tukey's mean. They add up to 1, and are 0 for NaN and for a wild value."""
    present = np.isfinite(values)
    own = values[present]
    middle = np.median(own)
    reach = _CUT * max(1.4826 * np.median(np.abs(own - middle)), _LEAST_SPREAD)
    for _ in range(10):
        weights = np.maximum(1 - ((own - middle) / reach) ** 2, 0) ** 2
        middle = np.average(own, weights=weights)
    found = np.zeros(len(values))
    found[present] = weights / weights.sum()
    return found


class Reference(NamedTuple):
    log_levels: Array
    """In each band."""
    weights: Array
    """Of each station. 0 if it is no reference, or is wild."""
    spread: float
    """Of the stations' mean ln gains, without the wild ones."""


def reference_of(log_gains: Array, named: Array) -> Reference:
    """From (stations, bands) ln gains with NaN for the missing ones, and a mask of the reference stations.

    Each station's mean is taken out first, so a band that lacks some of the stations has the same reference.
    """

    def mean(values: Array) -> float:
        chosen = np.where(named, values, np.nan) if np.isfinite(values[named]).any() else values
        return float(biweights(chosen) @ np.nan_to_num(values))

    levels = np.array([biweights(band) @ np.nan_to_num(band) for band in log_gains.T])
    for _ in range(20):
        means = np.nanmean(log_gains - levels, axis=1)
        levels = np.array([mean(band - means) for band in log_gains.T])
    spread = np.sqrt(np.cov(means, aweights=biweights(means), ddof=0))
    return Reference(levels + mean(means), biweights(np.where(named, means, np.nan)), float(spread))
