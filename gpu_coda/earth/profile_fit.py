"""Speed against depth, from first arrivals."""

import math
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array

_FEWEST_TIMES = 12
_LEAST_TREND = 0.15  # between the mean speeds of near and far paths, or of shallow and deep sources
_LEAST_GAIN = 0.7  # the misfit that is left, of that of one speed
_NODES = np.array([0, 1 / 9, 1 / 3, 1])  # shares of the depth that the rays reach
_FASTEST_KM_S = 8.5


class FittedProfile(NamedTuple):
    """Linear between depths. Misfits are the median share by which a time is wrong."""

    depths_km: Array
    speeds_km_s: Array
    times_s: Array
    """Of every path, also where no time was given."""
    misfit: float
    misfit_of_one_speed: float


def fit_profile(sources_km: Array, stations_km: Array, times_s: Array) -> FittedProfile | None:
    """Fit a speed that grows with depth.

    Parameters
    ----------
    sources_km, stations_km
        (paths, 3): east, north, depth.
    times_s
        Of one phase on each path. Some may be wrong, and NaN where there is none.

    Returns
    -------
    None if one speed fits about as well, or the times are too few.
    """
    distances_km = np.linalg.norm(sources_km - stations_km, axis=1)
    timed = (times_s > 0) & (distances_km > 0)
    log_speeds = np.log(distances_km[timed] / times_s[timed])
    if timed.sum() < _FEWEST_TIMES:
        return None
    if max(_trend(log_speeds, along[timed]) for along in (distances_km, sources_km[:, 2])) < _LEAST_TREND:
        return None
    from scipy.optimize import least_squares

    from gpu_coda.earth.profile import Profile

    depths_km = _node_depths_km(sources_km[timed], stations_km[timed])
    typical = float(np.median(log_speeds))

    def speeds_km_s(steps: Array) -> Array:
        return np.minimum(np.exp(typical + np.cumsum(steps)), _FASTEST_KM_S)

    def misfits(steps: Array) -> Array:
        model_s = Profile(depths_km, speeds_km_s(steps)).times_s(sources_km[timed], stations_km[timed])
        return np.r_[np.log(model_s / times_s[timed]), 0.1 * steps[1:]]  # no step that the times do not ask for

    lowest = np.r_[-3, np.zeros(len(_NODES) - 1)]
    start = np.r_[-0.3, np.full(len(_NODES) - 1, 0.2)]
    fit = least_squares(
        misfits, start, bounds=(lowest, 2), loss="soft_l1", f_scale=0.03, diff_step=0.02, ftol=1e-3, max_nfev=25
    )
    misfit = float(np.median(np.abs(fit.fun[: timed.sum()])))
    before = float(np.median(np.abs(log_speeds - typical)))
    if misfit > _LEAST_GAIN * before:
        return None
    profile = Profile(depths_km, speeds_km_s(fit.x))
    return FittedProfile(depths_km, profile.speeds_km_s, profile.times_s(sources_km, stations_km), misfit, before)


def _trend(log_speeds: Array, along: Array) -> float:
    """The last third's median less the first's."""
    thirds = np.array_split(log_speeds[np.argsort(along, kind="stable")], 3)
    return float(np.median(thirds[-1]) - np.median(thirds[0])) if np.ptp(along) else 0.0


def _node_depths_km(sources_km: Array, stations_km: Array) -> Array:
    """From the usual height of the stations to the deep sources, or to where the long rays turn. In round numbers."""
    top_km = float(np.median(stations_km[:, 2]))
    offsets_km = np.hypot(*(sources_km - stations_km)[:, :2].T)
    reach_km = max(np.percentile(sources_km[:, 2], 90) - top_km, np.percentile(offsets_km, 90) / 4, 1e-4)
    return np.round(top_km + reach_km * _NODES, 2 - math.floor(math.log10(reach_km))) + 0.0
