"""Noise that fades, because it is the coda of an earlier event."""

import math
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array, finite_medians
from gpu_coda.measure.energy import BandEnergy, Noise

_LAST_SHARE = 0.3  # of the time over which noise is measured
_SIGNIFICANT = 2.5  # standard deviations


class Quiet(NamedTuple):
    """The energy before P in one band of a record. NaN where the trace has too little there."""

    level: float
    earlier: float = math.nan
    last: float = math.nan
    """In the first part of the time, and just before P."""
    apart_s: float = math.nan
    last_s: float = math.nan
    variance: float = math.nan
    """Of ln(earlier / last) in steady noise."""

    @classmethod
    def of(cls, energy: BandEnergy, samples_per_s: float) -> "Quiet":
        if not energy.before_p_s:
            return cls(energy.noise_level)
        from_s, to_s = energy.before_p_s
        parted_s = to_s - _LAST_SHARE * (to_s - from_s)
        earlier, last = energy.recorded(np.array([from_s, parted_s]), np.array([parted_s, to_s])).tolist()
        variance = 1 / (samples_per_s * (to_s - from_s) * _LAST_SHARE * (1 - _LAST_SHARE))
        return cls(energy.noise_level, earlier, last, (to_s - from_s) / 2, (parted_s + to_s) / 2, variance)


def fading_noises(quiets: Array, by_event: list[Array], decays_per_s: Array) -> Array:
    """Split each record's noise into a steady part and one that fades.

    One record's few seconds cannot tell a trend from chance, so the trend is that of all the event's stations.

    Parameters
    ----------
    quiets
        (bands, records, the fields of `Quiet`).
    by_event
        The records of each event.
    decays_per_s
        Of a late coda in each band, which an earlier event's is by the time that it matters.

    Returns
    -------
    (bands, records, the fields of `Noise`).
    """
    level, earlier, last, apart_s, last_s, variance = np.moveaxis(quiets, -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        falls = np.log(earlier / last)
    falls[~np.isfinite(falls)] = np.nan
    # A rise before every event is that of picks that are late.
    falls -= np.minimum(finite_medians(falls), 0)[:, None]
    for records in by_event:
        falls[:, records] = _shared_falls(falls[:, records], variance[:, records])

    decay_per_s = np.broadcast_to(decays_per_s[:, None], falls.shape)
    # It may have come before the noise was measured, or meanwhile.
    waning = np.expm1(falls) / np.maximum(np.expm1(decay_per_s * apart_s), 1e-9)
    share = np.clip(np.where(falls > 0, waning, -np.expm1(falls)), 0, 1)
    fades = share > 0
    # The less fades, the more the level is the median over all the time, which is the quieter estimate.
    total = level ** (1 - share) * np.where(fades, last, 1) ** share
    noises = Noise(total * (1 - share), total * share, last_s, decay_per_s)  # type: ignore[arg-type]
    steady = np.stack([level, *np.zeros((3, *level.shape))], axis=-1)
    return np.where(fades[..., None], np.stack(noises, axis=-1), steady)


def _shared_falls(falls: Array, variances: Array) -> Array:
    """Of one event: (bands, records). Zero unless the stations agree on a trend; then between theirs and its own."""
    known = np.isfinite(falls)
    counts = np.maximum(known.sum(axis=1), 1)
    shared = finite_medians(falls)
    chance = np.maximum(finite_medians(variances), 1e-9)
    scatter = np.maximum((1.48 * finite_medians(np.abs(falls - shared[:, None]))) ** 2, chance)
    squared_scores = shared**2 * counts / (1.57 * scatter) * (counts > 2)
    belief = np.clip(1 - _SIGNIFICANT**2 / np.maximum(squared_scores, 1e-9), 0, 1)
    own = (1 - chance / scatter)[:, None]
    return np.where(known, belief[:, None] * (own * falls + (1 - own) * shared[:, None]), 0)
