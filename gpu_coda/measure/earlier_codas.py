"""Noise that fades, because it is the coda of an earlier event.

One record's few seconds cannot tell a trend from chance, so the evidence is that of all the event's stations: the
energy changes before P, or it is lower after the coda than before.
"""

import math
from statistics import median
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array, finite_medians
from gpu_coda.measure.energy import BandEnergy

_LAST_SHARE = 0.3  # of the time over which noise is measured
_SIGNIFICANT = 2.5  # standard deviations


class Quiet(NamedTuple):
    """The energy outside the event, in one band of a record. NaN where the trace does not show it."""

    level: float
    earlier: float = math.nan
    last: float = math.nan
    """In the first part of the time before P, and in the last."""
    later: float = math.nan
    """In the quietest time of the same length after P."""
    length_s: float = math.nan
    last_s: float = math.nan
    later_s: float = math.nan
    samples: float = math.nan
    """The independent values in that length."""

    @classmethod
    def of(cls, energy: BandEnergy, samples_per_s: float) -> "Quiet":
        if not energy.before_p_s:
            return cls(energy.noise_level)
        from_s, to_s = energy.before_p_s
        length_s = to_s - from_s
        parted_s = to_s - _LAST_SHARE * length_s
        starts_s = np.arange(energy.last_s - 1.01 * energy.ringing_s - length_s, to_s, -length_s)
        after = energy.recorded(starts_s, starts_s + length_s).tolist()
        # Medians, since the filter spreads a strong P wave into the last piece, and a trace's start into the first.
        earlier, last = (
            median(energy.pieces(np.linspace(start_s, end_s, count + 1)) or [math.nan])
            for start_s, end_s, count in ((from_s, parted_s, 7), (parted_s, to_s, 3))
        )
        pieces = (piece for piece in zip(after, starts_s + length_s / 2, strict=True) if piece[0] > 0)
        later, later_s = min(pieces, default=(math.nan, math.nan))
        last_s = (parted_s + to_s) / 2
        return cls(energy.noise_level, earlier, last, later, length_s, last_s, later_s, samples_per_s * length_s)


def fading_noises(quiets: Array, by_event: list[Array], late_decays_per_s: Array) -> Array:
    """Split each record's noise into a steady part and one that fades.

    Parameters
    ----------
    quiets
        (bands, records, the fields of `Quiet`).
    by_event
        The records of each event.
    late_decays_per_s
        Of a late coda in each band, which an earlier event's is by the time that it matters.

    Returns
    -------
    (bands, records, the fields of `Noise`).
    """
    level, earlier, last, later, length_s, last_s, later_s, samples = np.moveaxis(quiets, -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        falls, drops = (np.where(last > 0, np.log(ratio), np.nan) for ratio in (earlier / last, level / later))
    falls -= np.minimum(finite_medians(falls), 0)[:, None]  # a rise before every event is that of late picks
    drops -= 2 / np.sqrt(samples)  # the quietest of several pieces is low by chance
    beliefs = np.zeros(level.shape)
    for records in by_event:
        variances = 1 / samples[:, records]
        fall, trend = _shared(falls[:, records], 1.4 * variances / (_LAST_SHARE * (1 - _LAST_SHARE)))
        drop, lowered = _shared(drops[:, records], 2 * variances)
        beliefs[:, records] = np.maximum(trend, lowered * (drop > 0))[:, None]
        falls[:, records] = fall[:, None]
    beliefs[~(last > 0)] = 0

    # With a rise, the other event came while the noise was measured, and the noise before it was steady.
    steady = level ** (1 - beliefs) * np.fmin(np.fmin(level, later), np.where(falls < 0, earlier, last)) ** beliefs
    fading = np.maximum(level ** (1 - beliefs) * last**beliefs - steady, 0)
    late_per_s = late_decays_per_s[:, None]
    decays_per_s = np.where(falls > 0, np.minimum(falls / (length_s / 2), late_per_s), late_per_s)
    with np.errstate(divide="ignore", invalid="ignore"):
        # It has at least sunk well below the quietest time after P.
        needed_per_s = np.log(3 * fading / later) / (later_s - last_s)
    decays_per_s = np.fmax(decays_per_s, np.minimum(needed_per_s, late_per_s))
    unchanged = np.stack([level, *np.zeros((3, *level.shape))], axis=-1)
    return np.where(beliefs[..., None] > 0, np.stack([steady, fading, last_s, decays_per_s], axis=-1), unchanged)


def _shared(changes: Array, variances: Array) -> tuple[Array, Array]:
    """Of one event's (bands, records): each band's median, and from 0 to 1, how sure it is not to be chance."""
    counts = np.isfinite(changes).sum(axis=1)
    medians = finite_medians(changes)
    scatter = np.maximum((1.48 * finite_medians(np.abs(changes - medians[:, None]))) ** 2, finite_medians(variances))
    squared_scores = medians**2 * counts / (1.57 * scatter + 1e-12) * (counts > 2)
    return medians, np.clip(1 - (_SIGNIFICANT**2 / np.maximum(squared_scores, 1e-9)) ** 2, 0, 1)
