"""What an elastic free surface and a double couple do to the direct S wave, beside what they do to the coda.

A coda is raised by a constant, which goes into the sizes. The direct wave is raised by less, and by its angle, and its
radiation pattern lowers the mean of its logarithm. Scalar transport would make up for that with far too much
scattering.

So the mean loss can hardly be told from g, but the change with angle can be seen, and shows whether the ground responds
in this way. Weathered ground may not, and envelopes that scalar transport made do not. Both cases are in the model,
each with its probability.
"""

from typing import NamedTuple, Self

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.data import EnvelopeData
from gpu_coda.inference.blocks import Block
from gpu_coda.inference.evidence import Family, Likelihood
from gpu_coda.physics.free_surface import direct_over_diffuse

SURFACE = "surface response"
"""Its unknowns are the shares that the records show, of the change with angle and of the mean loss."""

USUAL_PROBABILITY = 0.5

_ELASTIC = np.array([0.8, 1.0]), np.array([0.25, 0.2])  # means and standard deviations
_SCALAR = np.zeros(2), np.full(2, 0.02)
_ANGLE_SHARE = 0.4, 0.5  # likewise, in either case
_BLUR = 0.15  # radians, by forward scattering and a finite wavelength
_ANGLES = np.linspace(np.pi / 2, 0, 25)
# A double couple's energy over its mean is about gamma-distributed, with these shapes: in one polarisation, and in two.
_RADIATION_SHAPES = 7 / 8, 7 / 3


class SurfaceResponse(NamedTuple):
    """As ln factors on the first window."""

    cosines: Array
    """Of a straight path's angle from the vertical."""
    terms: Array
    """(cosines, 2): the change with angle, and the mean over the records."""

    @classmethod
    def of(cls, data: EnvelopeData, ray_cosines: Array) -> Self:
        """`ray_cosines` are those at which each record's direct ray truly arrives."""
        if data.components is None:
            return cls(np.cos(_ANGLES), np.zeros((len(_ANGLES), 2)))
        log_factors = _log_factors(data, data.components, ray_cosines)
        squares = ((np.arccos(data.incidence_cosines) - _ANGLES[:, None]) / (_ANGLES[0] - _ANGLES[1])) ** 2
        weights = np.exp(squares.min(axis=1, keepdims=True) - squares)
        by_angle = weights @ (log_factors - log_factors.mean()) / weights.sum(axis=1)
        return cls(np.cos(_ANGLES), np.column_stack([by_angle, np.full(len(_ANGLES), log_factors.mean())]))

    def at(self, cosines: Array) -> Array:
        """(records, 2)."""
        return np.transpose([np.interp(cosines, self.cosines, term) for term in self.terms.T])


def _log_factors(data: EnvelopeData, components: str, ray_cosines: Array) -> Array:
    from scipy.special import gammaincinv

    direct = direct_over_diffuse(ray_cosines, components, _BLUR)
    shape = _RADIATION_SHAPES[len(components) > 1]
    radiated = np.outer(direct, gammaincinv(shape, (np.arange(32) + 0.5) / 32) / shape)
    # The first window holds about as much coda as the second, and that part is not changed. In turbid ground it is all.
    falls = np.diff(data.log_energies[:, :2]).ravel()
    observed = np.exp(min(np.nanmedian(falls), 0)) if np.isfinite(falls).any() else 1.0
    coda_share = observed * direct.mean() / (1 - observed + observed * direct.mean())
    return np.log((1 - coda_share) * radiated + coda_share).mean(axis=1)


def prior_means(probability: float) -> Array:
    """The block's unknowns count from these."""
    return np.array([_ANGLE_SHARE[0], probability * _ELASTIC[0][1]])


def surface_block(by_shares: Array, probability: float) -> dict[str, Block]:
    """Its prior has the mean loss's variance over both cases, so a doubt between them widens the error bar of g."""
    within = probability * _ELASTIC[1][1] ** 2 + (1 - probability) * _SCALAR[1][1] ** 2
    between = probability * (1 - probability) * _ELASTIC[0][1] ** 2
    return {SURFACE: Block(by_shares, Family.fixed(np.diag([_ANGLE_SHARE[1] ** 2, within + between])))}


def elastic_probability(shares: Array, covariance: Array, prior: Array, probability: float) -> float:
    """Given the unknowns' posterior, under the prior of an earlier `probability`."""
    from scipy.special import expit, logit

    precision, told, _ = Likelihood.behind(np, shares, covariance, prior)
    evidences = []
    for means, deviations in (_ELASTIC, _SCALAR):
        shift = means - prior_means(probability)
        about_means = Likelihood(precision, np.column_stack([told - precision @ shift, np.zeros(2)]))
        evidences.append(shift @ (2 * told - precision @ shift) + about_means.evidence(np, np.diag(deviations**2)))
    return float(expit(logit(USUAL_PROBABILITY) + (evidences[0] - evidences[1]) / 2))
