"""From what the data say of a change: its maps, its test, its means over regions, and the least that could be seen."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.change import USUAL_SPREADS, ChangeBasis, ChangeFit
from gpu_coda.inference.evidence import Likelihood
from gpu_coda.inference.normal_equations import Factor
from gpu_coda.inference.single_effects import single_effects
from gpu_coda.inference.verdict import SIGNIFICANCE

BODY_WIDTHS = 0.5, 0.3, 0.9
"""Standard deviations of the Gaussian bodies that are looked for, in correlation lengths."""

_BODY_SPREAD = 0.7  # of their peaks, in the logarithm
_NULL_DRAWS = 1999
_POWER_SCORE = 0.84  # by which a mean must pass a limit, for four trials in five to pass it
_BACKGROUNDS = {0.1: 0.8, 1.0: 0.2}  # shares of the even prior's variance, and their probabilities
_FREE_SPREAD = 10.0


class PeriodChange(NamedTuple):
    """From the first period. Maps are over (fields, depth, y, x) of the particles' cells, and of logarithms."""

    changes: Array
    deviations: Array
    variance_reductions: Array
    smallest: Array
    """The peak of the first of those bodies, centred here, that would be found four times in five."""
    p_value: float
    region_changes: Array
    region_deviations: Array
    """Both are (fields, regions), and the first region is the whole volume."""


class _Gaussian(NamedTuple):
    mean: Array
    covariance: Array


@dataclass(frozen=True, eq=False)
class ChangeMaps:
    change: ChangeBasis
    fit: ChangeFit
    regions: Array
    """(regions, depth, y, x): the share of each cell that is in each."""

    def _posterior(self, covariances: list[Array]) -> _Gaussian:
        precision, told, _ = self.fit.likelihood
        covariance = Factor(np, precision + Factor(np, self.change.prior(covariances)).inverse).inverse
        return _Gaussian(covariance @ told, covariance)

    def _between(self, posterior: _Gaussian, period: int) -> _Gaussian:
        """Of both fields' terms in this period, less those in the first."""
        shape, weights = self.change.shape, self.change.contrasts[period] - self.change.contrasts[0]
        mean = (weights @ posterior.mean.reshape(shape)).ravel()
        covariance = np.einsum("a,faigbj,b->figj", weights, posterior.covariance.reshape(2 * shape), weights)
        return _Gaussian(mean, covariance.reshape(len(mean), -1))

    @cached_property
    def _tested(self) -> tuple[list[Array], _Gaussian]:
        """An even prior of at least the usual spread, and its posterior."""
        covariances = [self.change.covariance(spread) for spread in np.maximum(self.fit.spreads, USUAL_SPREADS)]
        return covariances, self._posterior(covariances)

    @cached_property
    def _chosen(self) -> tuple[list[Array], _Gaussian]:
        """Likewise, with the spreads that the data favour."""
        covariances = [self.change.covariance(spread) for spread in self.fit.spreads]
        return covariances, self._posterior(covariances)

    def _mean(self, likelihood: Likelihood, prior: Array) -> Array:
        """A few bodies, over a background that is slight, or else is all that the data ask for."""
        from scipy.special import softmax

        bodies = np.kron(np.eye(self.change.shape[0]), self._bodies)
        found = [single_effects(likelihood, share * prior, bodies, _BODY_SPREAD) for share in _BACKGROUNDS]
        weights = softmax(np.log(list(_BACKGROUNDS.values())) + np.array([one.evidence for one in found]) / 2)
        return weights @ np.array([one.mean for one in found])

    def _likelihood(self, period: int) -> tuple[Likelihood, Array]:
        """Of one period's change, with the others averaged out. And its prior."""
        from scipy.linalg import block_diag

        covariances, posterior = self._chosen
        prior = 2 * block_diag(*covariances)
        return Likelihood.behind(np, *self._between(posterior, period), prior), prior

    @cached_property
    def _bodies(self) -> Array:
        """(bodies, terms): of each width at every group, then a change everywhere."""
        from scipy.spatial.distance import cdist

        basis = self.change.basis
        squares = cdist(basis.modes.centres_km, basis.modes.centres_km, "sqeuclidean") / basis.length_km**2
        bodies = [self.change.terms_of(np.exp(-squares / (2 * width**2))) for width in BODY_WIDTHS]
        return np.vstack([*bodies, np.eye(1, self.change.shape[2])])

    def _scan(self, likelihood: Likelihood) -> tuple[float, Array]:
        """The chance that noise would favour a body so much, and the smallest ones over (fields, groups).

        The statistic is the mean of the bodies' Bayes factors, so those that could hardly be seen cost it no power.
        """
        from scipy.special import logsumexp

        fields, _, terms = self.change.shape
        powers, axes = np.linalg.eigh(likelihood.precision)
        root = axes * np.sqrt(np.maximum(powers, 0))
        noise = root @ np.random.default_rng(0).normal(size=(len(root), _NULL_DRAWS))
        norms = np.maximum(np.linalg.norm(self._bodies @ root.reshape(fields, terms, -1), axis=2), 1e-9)
        told = np.column_stack([likelihood.right_hand_side, noise]).reshape(fields, terms, -1)
        squares = ((self._bodies / norms[..., None]).astype(np.float32) @ told.astype(np.float32)) ** 2
        signals = ((_BODY_SPREAD * norms[..., None]) ** 2).astype(np.float32)
        statistics = logsumexp((squares * signals / (1 + signals) - np.log1p(signals)) / 2, axis=(0, 1))
        limit = np.quantile(squares[..., 1:].max(axis=(0, 1)), 1 - SIGNIFICANCE) ** 0.5
        groups = len(self.change.basis.modes.centres_km)
        return float(np.mean(statistics >= statistics[0])), (limit + _POWER_SCORE) / norms[:, :groups]

    def _in_regions(self, likelihood: Likelihood, prior: Array) -> tuple[Array, Array]:
        """Both fields' changes, everywhere and in the region, are free, so none is shrunk or taken for another."""
        change, basis = self.change, self.change.basis
        flat = self.regions.reshape(len(self.regions), basis.grid.size)
        patterns = change.terms_of(basis.group_means(basis.modes.groups, flat.T).T)
        weights = flat * basis.attention.ravel()
        means = (weights @ change.shapes(basis.modes.shapes) * patterns).sum(axis=1) / weights.sum(axis=1)
        constant, fields = np.eye(1, change.shape[2]), np.eye(change.shape[0])
        lateral = prior * (np.arange(len(prior)) % change.shape[2] > 0)
        damping = np.linalg.inv(np.eye(len(prior)) + likelihood.precision @ lateral)
        precision, told = damping @ likelihood.precision, damping @ likelihood.right_hand_side
        found = []
        for own in (constant, *(np.vstack([constant, pattern]) for pattern in patterns / means[:, None])):
            free, summing = np.kron(fields, own), np.kron(fields, np.ones(len(own)))
            covariance = np.linalg.inv(free @ precision @ free.T + np.eye(len(free)) / _FREE_SPREAD**2)
            found.append([summing @ covariance @ free @ told, np.sqrt((summing @ covariance * summing).sum(axis=1))])
        changes, deviations = np.moveaxis(np.array(found), 0, -1)
        return changes, deviations

    def of_period(self, period: int) -> PeriodChange:
        from scipy.linalg import block_diag

        change, basis = self.change, self.change.basis
        fields, _, terms = change.shape
        shapes = change.shapes(basis.modes.shapes)

        def variances(covariance: Array) -> Array:
            by_field = np.einsum("fifj->fij", covariance.reshape(fields, terms, fields, terms)).astype(np.float32)
            return (shapes @ by_field * shapes).sum(axis=2).reshape(fields, *basis.grid.shape)

        tested_prior, tested = 2 * block_diag(*self._tested[0]), self._between(self._tested[1], period).covariance
        whole = 2 * np.maximum(self.fit.spreads, USUAL_SPREADS)[:, None, None, None] ** 2
        removed = variances(tested_prior - tested)
        # The bodies' prior is narrow where nothing was seen, which is no knowledge. So errors are of the even one.
        unrepresented = np.maximum(whole - variances(tested_prior), 0)
        deviations = np.sqrt(variances(tested) + unrepresented)
        likelihood, prior = self._likelihood(period)
        p_value, smallest = self._scan(likelihood)
        constant = tested_prior[0, 0]
        return PeriodChange(
            (self._mean(likelihood, prior).reshape(fields, terms) @ shapes.T).reshape(deviations.shape),
            deviations,
            np.clip((removed - constant) / whole, 0, 1),
            smallest[:, basis.modes.groups],
            p_value,
            *self._in_regions(likelihood, prior),
        )
