"""How envelopes scatter about a model. It is all small, and on the host.

Each event has a free size, and each record a level of its own. The direct window is noisier than the others.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpu_coda.common.arrays import Array

FREEDOM = 8.0
"""Of Student's t, for a whole record."""

USUAL_NOISE = np.array([0.5, 0.7, 0.35])
"""In ln E: of a record's level, of its direct window, and of each other window."""

_FREE_VARIANCE = 100.0  # of an event's size, about its records' mean
_MISSING_VARIANCE = 1e10
_WILD = 2.5  # standard deviations; a window further out than this from its neighbours loses weight
_PRIOR_RECORDS = 5.0  # what USUAL_NOISE is worth


def sums_by(labels: Array, values: Array, count: int) -> Array:
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, labels, values)
    return sums


def apply(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrices, vectors)


@dataclass(frozen=True)
class Scatter:
    """The covariance of the data, with the events' sizes averaged out. Residuals are (records, windows)."""

    events: Array
    noise: Array
    """As USUAL_NOISE."""
    trust: Array
    """For each record, its inverse variance over the usual one."""
    own_variance: Array
    """Of single windows: the simulation's noise, or more for an outlier. Infinite where there is no datum."""

    @cached_property
    def _record_covariances(self) -> Array:
        level, direct, other = self.noise**2
        windows = np.r_[direct, np.full(self.own_variance.shape[1] - 1, other)]
        return (level + np.diag(windows)) / self.trust[:, None, None]

    @cached_property
    def whitening(self) -> Array:
        """(records, windows, windows)."""
        own = np.minimum(self.own_variance, _MISSING_VARIANCE)[..., None] * np.eye(self.own_variance.shape[1])
        return np.linalg.inv(np.linalg.cholesky(self._record_covariances + own))

    @cached_property
    def precisions(self) -> Array:
        return self.whitening.transpose(0, 2, 1) @ self.whitening

    @cached_property
    def size_variances(self) -> Array:
        """Of each event's ln size, were all else known."""
        return 1 / (1 / _FREE_VARIANCE + np.bincount(self.events, self.precisions.sum(axis=(1, 2))))

    def log_sizes(self, residuals: Array) -> Array:
        return self.size_variances * np.bincount(self.events, apply(self.precisions, residuals).sum(axis=1))

    def without_sizes(self, residuals: Array) -> Array:
        return residuals - self.log_sizes(residuals)[self.events, None]

    def weighted(self, residuals: Array) -> Array:
        """The inverse covariance times the residuals."""
        return apply(self.precisions, self.without_sizes(residuals))

    def best_noise(self, residuals: Array, inflation: float) -> Array:
        """A step of expectation maximisation. `inflation` makes up for the noise that the model has fitted."""
        weighted = self.weighted(residuals)
        pulls = self.precisions.sum(axis=2)
        precisions = self.precisions - self.size_variances[self.events, None, None] * pulls[..., None] * pulls[:, None]

        def best_variance(spread: float, usual: float, pull: Array, precision: Array) -> float:
            """MacKay's form: the power of the terms' estimates, over the number of them that the data fix."""
            variance = spread**2 / self.trust
            power = inflation * (self.trust * (variance * pull) ** 2).sum() + _PRIOR_RECORDS * usual**2
            return float(power / ((variance * precision).sum() + _PRIOR_RECORDS))

        diagonals = np.einsum("ijj->ji", precisions)
        terms = (
            (weighted.sum(axis=1), precisions.sum(axis=(1, 2))),
            (weighted[:, 0], diagonals[0]),
            (weighted.T[1:], diagonals[1:]),
        )
        parts = zip(self.noise, USUAL_NOISE, terms, strict=True)
        return np.sqrt([best_variance(spread, usual, *term) for spread, usual, term in parts])

    def robust_weights(self, residuals: Array, simulation_variance: Array) -> tuple[Array, Array]:
        """Each record's trust, and the variance that each outlier needs besides the simulation's."""
        own = self.without_sizes(residuals)
        present = np.isfinite(simulation_variance)
        plain = replace(self, own_variance=simulation_variance)
        # One wild window makes its neighbours look wild too, so only a record's worst is blamed.
        precisions = np.einsum("ijj->ij", plain.precisions)
        squared_scores = apply(plain.precisions, own) ** 2 / precisions * present
        worst = squared_scores == squared_scores.max(axis=1, keepdims=True)
        outlier_variance = worst * present * np.maximum(squared_scores - _WILD**2, 0) / precisions

        spared = replace(self, trust=np.ones(len(own)), own_variance=simulation_variance + outlier_variance)
        distances = (own * apply(spared.precisions, own)).sum(axis=1)
        return (FREEDOM + present.sum(axis=1)) / (FREEDOM + distances), outlier_variance
