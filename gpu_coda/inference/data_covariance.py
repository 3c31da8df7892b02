"""The covariance of data that come as records of a few values each.

    C = records' own errors + errors that a group of records shares + a free level for each of another grouping

Both groupings lie within clusters, so that C is block-diagonal and clusters are independent. The terms are many and
are never wanted for themselves, so they are eliminated here, and are no unknowns of the model. It is all on the host.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gpu_coda.common.arrays import Array, sums_by

FREEDOM = 8.0
"""Of Student's t, for a whole record."""

_FREE_VARIANCE = 100.0  # of a level, about its records' mean
_MISSING_VARIANCE = 1e10
_WILD = 2.5  # standard deviations; a value further out than this from its neighbours loses weight


class Component(NamedTuple):
    """An error with the covariance spread² × factor × factorᵀ over a record's values."""

    factor: Array
    usual: float
    shared: bool = False
    """By the records of a group."""


def apply(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrices, vectors)


@dataclass(frozen=True, eq=False)
class DataCovariance:
    """Data are (records, values). `levels` and `groups` number each record's, from 0."""

    levels: Array
    groups: Array
    components: Mapping[str, Component]
    spreads: Array
    robust_weights: Array
    """For each record, the inverse variance of its own errors over the usual one."""
    own_variance: Array
    """Of single values, besides. Infinite where there is no datum."""

    def _total(self, shared: bool) -> Array:
        pairs = zip(self.spreads, self.components.values(), strict=True)
        parts = (spread**2 * one.factor @ one.factor.T for spread, one in pairs if one.shared == shared)
        return sum(parts, np.zeros((self.own_variance.shape[1],) * 2))

    @cached_property
    def in_company(self) -> Array:
        """The records whose group has others. For the rest, its error is one more of their own."""
        return (np.bincount(self.groups) > 1)[self.groups] & self._total(shared=True).any()

    @cached_property
    def whitening(self) -> Array:
        """(records, values, values): of each record's own errors."""
        own = self._total(shared=False) + self._total(shared=True) * ~self.in_company[:, None, None]
        single = np.minimum(self.own_variance, _MISSING_VARIANCE)[..., None] * np.eye(own.shape[1])
        return np.linalg.inv(np.linalg.cholesky(own / self.robust_weights[:, None, None] + single))

    @cached_property
    def precisions(self) -> Array:
        return self.whitening.mT @ self.whitening

    @cached_property
    def group_covariances(self) -> Array:
        """(groups, values, values): of each group's error given its records, T = (R⁻¹ + Σ P)⁻¹. Zero for a lone one."""
        prior = self._total(shared=True)
        told = sums_by(self.groups, self.precisions)
        company = np.bincount(self.groups, self.in_company) > 0
        return company[:, None, None] * (prior @ np.linalg.inv(np.eye(len(prior)) + told @ prior))

    def less_groups(self, residuals: Array) -> Array:
        """Without the estimate of what each group shares."""
        shared = apply(self.group_covariances, sums_by(self.groups, apply(self.precisions, residuals)))
        return residuals - shared[self.groups]

    @cached_property
    def level_solver(self) -> Any:
        """The factors of the levels' normal matrix, in which a group ties those of its records together."""
        from scipy.sparse import bsr_array, csr_array, diags_array
        from scipy.sparse.linalg import splu

        by_level = self.precisions.sum(axis=2)
        groups, values, _ = self.group_covariances.shape
        rows = (values * self.groups[:, None] + np.arange(values)).ravel()
        shape = groups * values, self.levels.max() + 1
        told = csr_array((by_level.ravel(), (rows, self.levels.repeat(values))), shape)
        shared = bsr_array((self.group_covariances, np.arange(groups), np.arange(groups + 1))).tocsr()
        shared.eliminate_zeros()
        alone = diags_array(np.bincount(self.levels, by_level.sum(axis=1)) + 1 / _FREE_VARIANCE)
        return splu((alone - told.T @ shared @ told).tocsc())

    def best_levels(self, residuals: Array) -> Array:
        weighted = apply(self.precisions, self.less_groups(residuals))
        return self.level_solver.solve(np.bincount(self.levels, weighted.sum(axis=1)))

    def less_levels(self, residuals: Array) -> Array:
        return residuals - self.best_levels(residuals)[self.levels, None]

    def weighted(self, residuals: Array) -> Array:
        """C⁻¹ times the residuals."""
        return apply(self.precisions, self.less_groups(self.less_levels(residuals)))

    def robust(self, residuals: Array, known_variance: Array) -> Self:
        """With weights by Student's t, and more variance for any one wild value than the `known_variance` of each."""
        own = self.less_groups(self.less_levels(residuals))
        present = np.isfinite(known_variance)
        plain = replace(self, own_variance=known_variance)
        # One wild value makes its neighbours look wild too, so only a record's worst is blamed.
        precisions = np.einsum("ijj->ij", plain.precisions)
        squared_scores = apply(plain.precisions, own) ** 2 / precisions * present
        worst = squared_scores == squared_scores.max(axis=1, keepdims=True)
        variance = known_variance + worst * present * np.maximum(squared_scores - _WILD**2, 0) / precisions

        spared = replace(self, robust_weights=np.ones(len(own)), own_variance=variance)
        distances = (own * apply(spared.precisions, own)).sum(axis=1)
        return replace(spared, robust_weights=(FREEDOM + present.sum(axis=1)) / (FREEDOM + distances))
