"""Reverberation under a station: it holds back shares of all that arrives, and lets each out exponentially.

That is a convolution, so it does most where the direct wave is strong. A curve that is the same for all of a
station's records cannot stand in for it, and what such a curve left would be drawn as shallow scattering.
"""

from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array

TIMES = np.array([0.35, 0.8, 1.8, 4.0, 9.0])
"""Of the exponentials, over the length of the direct window. Mixtures of them make the times between."""

LONG = TIMES > 2

_MOST_HELD = 0.95
_FASTEST_FALL = 0.3


class Reverberated(NamedTuple):
    log_energies: Array
    """(records, windows)."""
    mixing: Array
    """(records, windows, windows): the derivatives of those by the ln E that arrives."""
    by_shares: Array
    """(records, windows, times): their derivatives by the shares."""


def transfers(delays_s: Array, times_s: Array) -> Array:
    """(times, windows, windows): from the mean energy that is held in each window to the mean that is let out."""
    lengths_s = np.diff(delays_s)
    arrivals_s = delays_s[:-1, None] + lengths_s[:, None] * (np.arange(16) + 0.5) / 16
    arrivals_s[0] = delays_s[0] + (arrivals_s[0] - delays_s[0]) / 4  # most of that window's is the direct wave
    waits_s = np.maximum(delays_s[:, None, None] - arrivals_s, 0)
    still_held = np.exp(-waits_s / times_s[:, None, None, None]).mean(axis=-1)
    return -np.diff(still_held, axis=1) * lengths_s / lengths_s[:, None]


def reverberate(log_energies: Array, delays_s: Array, shares: Array, times_s: Array | None = None) -> Reverberated:
    """Pass (records, windows) ln E through stations with (records, times) shares. NaN is no energy, and stays NaN."""
    identity = np.eye(log_energies.shape[1])
    present = np.isfinite(log_energies)
    energies = np.exp(np.where(present, log_energies, -np.inf))
    changes = transfers(delays_s, delays_s[1] * TIMES if times_s is None else times_s) - identity
    parts = (identity + np.tensordot(shares, changes, 1)) * energies[:, None]
    totals = np.where(present, parts.sum(axis=2), np.inf)
    by_shares = np.einsum("kij,rj->rik", changes, energies) / totals[..., None]
    return Reverberated(np.where(present, np.log(totals), np.nan), parts / totals[..., None], by_shares)


def share_limits(shares: Array) -> tuple[Array, float]:
    """The least shares that a step from these may take, and a station's greatest sum of them.

    A linearised fit overshoots on the way down, so it nears zero by steps.
    """
    return _FASTEST_FALL * shares, _MOST_HELD
