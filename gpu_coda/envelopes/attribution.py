"""Is the reverberation at the stations their own, or is it the ground's?

Strong scattering just below a station delays energy much as a resonant site does, and the station's own records
can hardly tell the two apart. Its neighbours can: the ground of a volcano or a basin delays them all.
"""

from enum import Enum, auto

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.forward import Survey
from gpu_coda.envelopes.media import matern
from gpu_coda.envelopes.ringing import ring
from gpu_coda.envelopes.scatter import sums_by
from gpu_coda.envelopes.scoring import shapes

_ALIKE = 0.01  # a p-value
_ALIKE_IN_VARIED_GROUND = 0.25
_DECISIVE_EVIDENCE = 20.0  # twice the logarithm of a Bayes factor
_PERMUTATIONS = 2000
_SITES_PER_LENGTH = 12


class Owner(Enum):
    NONE = auto()
    """Stations do not differ in their reverberation."""
    STATIONS = auto()
    """Each rings in its own way, whatever its neighbours do."""
    GROUND = auto()


def ringing_owner(ringing_evidence: float, likeness: float, lateral_evidence: float) -> Owner:
    """Whose the reverberation is.

    Parameters
    ----------
    ringing_evidence
        That their reverberation differs. What all of them share is as well drawn as a scattering layer.
    likeness
        From `station_likeness`.
    lateral_evidence
        For lateral structure besides the reverberation.
    """
    if ringing_evidence <= _DECISIVE_EVIDENCE:
        return Owner.NONE
    alike = likeness < (_ALIKE_IN_VARIED_GROUND if lateral_evidence > _DECISIVE_EVIDENCE else _ALIKE)
    return Owner.GROUND if alike else Owner.STATIONS


def station_likeness(survey: Survey, arriving: Array, shares: Array, curves: Array) -> float:
    """The p-value of the likeness of what neighbouring stations do to one typical envelope.

    `arriving` is the (records, windows) ln E that reaches them. The others are their terms, by station.
    """
    typical = np.ma.median(np.ma.masked_invalid(arriving), axis=0).filled(np.nan)
    changed = ring(np.tile(typical, (len(shares), 1)), survey.delays_s, shares).log_energies + curves
    positions = survey.media.stations_km / (survey.media.length_km / 2)
    return likeness_p_value(positions, shapes(changed)[survey.stations])


def likeness_p_value(positions: Array, values: Array) -> float:
    """The chance of neighbouring sites being so alike, in any column, if their places meant nothing.

    This is Moran's test, by permutation. Both arrays have a row for each record, and positions are in correlation
    lengths. Sensors at one site count once.
    """
    places, sites = np.unique(np.round(positions * _SITES_PER_LENGTH), axis=0, return_inverse=True)
    means = sums_by(sites.ravel(), values, len(places)) / np.bincount(sites.ravel())[:, None]
    distances = np.linalg.norm(places[:, None] - places, axis=-1) / _SITES_PER_LENGTH
    nearness = matern(distances) - np.eye(len(places))
    orders = np.tile(np.arange(len(places)), (_PERMUTATIONS, 1))
    orders[1:] = np.random.default_rng(0).permuted(orders[1:], axis=1)
    shuffled = (means - means.mean(axis=0))[orders]
    likenesses = ((nearness @ shuffled) * shuffled).sum(axis=1)
    scores = ((likenesses - likenesses.mean(axis=0)) / (likenesses.std(axis=0) + 1e-12)).max(axis=1)
    return float((scores >= scores[0] - 1e-3).mean())
