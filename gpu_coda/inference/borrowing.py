"""Data sets whose models have unknowns alike, and whose errors are alike too. Each borrows from the others.

With its other unknowns averaged out, a set says of these, in units u of their prior,

    statistics = √powers × directionsᵀ u + noise of unit variance

The priors of two sets correlate, block by block, and so do their noises. The joint posterior of one set's unknowns,
over that from its own data, is what it borrows. So each keeps its own model, and nothing is counted twice.
The noises' correlation is exact for sets with one design and priors of one shape, and is near that otherwise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.inference.blocks import ByBlock
from gpu_coda.inference.normal_equations import Factor
from gpu_coda.inference.posterior import Borrowed, Posterior

_LEAST_POWER = 0.01  # of a direction that is kept


def symmetric_root(matrix: Array) -> Array:
    powers, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(powers, 0))) @ vectors.T


class PriorUnits(NamedTuple):
    """x = root × u. Of all roots, the symmetric one gives u most nearly the same meaning under different priors."""

    root: Array
    inverse: Array
    runs: dict[str, slice]
    """Each block's, among x."""

    @classmethod
    def of(cls, priors: ByBlock, names: Sequence[str]) -> Self:
        from scipy.linalg import block_diag

        roots = [symmetric_root(priors[name]) for name in names]
        edges = np.cumsum([0, *map(len, roots)]).tolist()
        runs = {name: slice(*run) for name, run in zip(names, pairwise(edges), strict=True)}
        return cls(block_diag(*roots), block_diag(*map(np.linalg.inv, roots)), runs)


class Summary(NamedTuple):
    """What one set's own data say."""

    units: PriorUnits
    powers: Array
    directions: Array
    statistics: Array
    noise_roots: Array
    """(2, powers, unknowns): its noise, from unit ones of the data's errors and of the model's other unknowns."""

    @classmethod
    def of(cls, posterior: Posterior, priors: ByBlock, units: PriorUnits) -> Self:
        """From a posterior under these priors, whatever it has borrowed."""
        from scipy.linalg import block_diag

        names = list(units.runs)
        columns = posterior.columns(names)
        precision = Factor(np, np.concatenate([columns[name] for name in names])).inverse
        told = precision @ np.concatenate([posterior.mean[name] for name in names])
        own = precision - block_diag(*(Factor(np, priors[name]).inverse for name in names))
        if posterior.borrowed:
            own, told = own - posterior.borrowed.precision, told - posterior.borrowed.right_hand_side
        powers, directions = np.linalg.eigh(units.root @ own @ units.root)
        powers, directions = powers[powers > _LEAST_POWER], directions[:, powers > _LEAST_POWER]
        to_statistics = units.root @ (directions / np.sqrt(powers))

        weights = precision @ to_statistics
        of_others = np.zeros((len(powers),) * 2)
        for name in columns.keys() - names:
            whitened = Factor(np, priors[name]).inverse_root() @ columns[name] @ weights
            flat = whitened.reshape(int(np.prod(whitened.shape[:-1])), len(powers))
            of_others += flat.T @ flat
        shares, axes = np.linalg.eigh(of_others)
        roots = [(axes * np.sqrt(share.clip(0, 1))) @ (directions @ axes).T for share in (1 - shares, shares)]
        return cls(units, powers, directions, told @ to_statistics, np.array(roots))

    def silent(self) -> Self:
        """As without data."""
        return type(self)(
            self.units, self.powers[:0], self.directions[:, :0], self.statistics[:0], self.noise_roots[:, :0]
        )

    @property
    def design(self) -> Array:
        """(powers, unknowns)."""
        return (self.directions * np.sqrt(self.powers)).T


@dataclass(frozen=True, eq=False)
class Joint:
    """Correlations of the priors are (sets, sets) for each block."""

    summaries: Sequence[Summary]
    noise_correlations: Array
    """(2, sets, sets), as in `Summary.noise_roots`."""

    @cached_property
    def _sets(self) -> Array:
        """Of each statistic."""
        return np.repeat(np.arange(len(self.summaries)), [len(one.powers) for one in self.summaries])

    @cached_property
    def _design(self) -> Array:
        return np.vstack([one.design for one in self.summaries])

    @cached_property
    def _statistics(self) -> Array:
        return np.concatenate([one.statistics for one in self.summaries])

    def _correlated(self, products: Array, correlations: Array) -> Array:
        return products * correlations[np.ix_(self._sets, self._sets)]

    @cached_property
    def _noise(self) -> Array:
        roots = np.concatenate([one.noise_roots for one in self.summaries], axis=1)
        parts = zip(roots, self.noise_correlations, strict=True)
        return np.sum([self._correlated(root @ root.T, correlations) for root, correlations in parts], axis=0)

    @cached_property
    def _products(self) -> dict[str, Array]:
        return {name: self._design[:, run] @ self._design[:, run].T for name, run in self._runs.items()}

    @property
    def _runs(self) -> Mapping[str, slice]:
        return self.summaries[0].units.runs

    def _covariance(self, correlations: ByBlock) -> Array:
        return sum((self._correlated(own, correlations[name]) for name, own in self._products.items()), self._noise)

    def evidence(self, correlations: ByBlock) -> float:
        """Twice the ln of the statistics' likelihood, but for a constant."""
        from scipy.linalg import cholesky, solve_triangular

        lower = cholesky(self._covariance(correlations), lower=True)
        whitened = solve_triangular(lower, self._statistics, lower=True)
        return float(-whitened @ whitened - 2 * np.log(lower.diagonal()).sum())

    def _explained(self, correlations: ByBlock) -> tuple[list[Array], Array]:
        """Each set's covariance with the whitened statistics, and those."""
        from scipy.linalg import cholesky, solve_triangular

        lower = cholesky(self._covariance(correlations), lower=True)

        def of_set(number: int) -> Array:
            parts = [
                self._design[:, run] * correlations[name][self._sets, number, None] for name, run in self._runs.items()
            ]
            return solve_triangular(lower, np.hstack(parts), lower=True)

        return list(map(of_set, range(len(self.summaries)))), solve_triangular(lower, self._statistics, lower=True)

    def borrowed(self, correlations: ByBlock) -> list[Borrowed]:
        """By each set."""
        explained, whitened = self._explained(correlations)
        found = []
        for summary, own in zip(self.summaries, explained, strict=True):
            identity, design, inverse = np.eye(own.shape[1]), summary.design, summary.units.inverse
            precision = Factor(np, identity - own.T @ own).inverse
            told = precision @ (whitened @ own) - summary.statistics @ design
            added = inverse @ (precision - identity - design.T @ design) @ inverse
            found.append(Borrowed(list(self._runs), (added + added.T) / 2, inverse @ told))
        return found

    def error_correlations(self, correlations: ByBlock, functionals: Sequence[Array]) -> Array:
        """(functionals, sets, sets): between the sets' errors in the rows of each (any, unknowns) times x."""
        explained = self._explained(correlations)[0]
        found = []
        for rows in functionals:
            in_units = np.array([rows @ one.units.root for one in self.summaries])
            removed = np.array([own @ theirs.T for own, theirs in zip(in_units, explained, strict=True)])
            covariance = -np.tensordot(removed, removed, ((1, 2), (1, 2)))
            for name, run in self._runs.items():
                covariance += correlations[name] * np.einsum("aij,bij->ab", in_units[..., run], in_units[..., run])
            found.append(covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2)))
        return np.array(found)
