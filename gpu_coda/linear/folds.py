"""The folds on which least squares tries its priors and dampings."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.common.threads import in_parallel
from gpu_coda.inference.cross_validation import Split
from gpu_coda.linear.misfit import Fit, Misfit, Parts
from gpu_coda.linear.prior import GridPrior, Prior, PriorKind
from gpu_coda.linear.problem import Problem
from gpu_coda.linear.terms import Terms

Item = TypeVar("Item")
Result = TypeVar("Result")


class Folds(Protocol):
    """Models are in whatever form suits it, and come in lists, with one for each fold."""

    @property
    def reaches_outside(self) -> bool:
        """Its models cover ground outside the grid."""

    @property
    def volumes(self) -> Array | float:
        """For each value of a model, the share of the grid that it stands for."""

    def prior(self, kind: PriorKind, inside: bool) -> Prior:
        """Without `inside`, of the ground outside the grid alone."""

    def fits(self, terms: Terms) -> Sequence[Misfit]:
        """Of the records that each fold is fitted to."""

    def compare(self, models: Sequence[DeviceArray]) -> Iterable[Parts]:
        """With all the records. The rough parts need hold only for those that the fold holds out."""

    def predict(self, model: DeviceArray, inside: bool = True) -> Array:
        """Data on the host, as they are fitted. Without `inside`, those of the ground outside the grid alone."""


@dataclass(frozen=True)
class GridFolds:
    """On the problem's own blocks and operator."""

    problem: Problem
    splits: Sequence[Split]
    robust: bool
    reaches_outside = False

    @property
    def volumes(self) -> float:
        return 1 / self.problem.grid.size

    def prior(self, kind: PriorKind, inside: bool) -> Prior:
        return GridPrior(self.problem.backend.namespace, self.problem.grid, kind, self.problem.bounded)

    def fits(self, terms: Terms) -> list[Fit]:
        return [self._fit(terms, split) for split in self.splits]

    def _fit(self, terms: Terms, split: Split) -> Fit:
        namespace = terms.namespace
        own_terms = terms.without(split.held_out)
        rows = namespace.asarray(split.fitted)

        def weigh(smooth: DeviceArray) -> DeviceArray:
            of_all = namespace.zeros(terms.coordinates.present.shape)
            of_all[rows] = smooth
            return own_terms.weigh(of_all)[rows]

        return Fit(
            namespace, self.problem.comparison_of(split.fitted, terms.coordinates, self.problem.logarithmic), weigh
        )

    def compare(self, models: Sequence[DeviceArray]) -> Iterator[Parts]:
        return (self.problem.whole_comparison(self.robust).compare(model)[0] for model in models)

    def predict(self, model: DeviceArray, inside: bool = True) -> Array:
        return self.problem.predict_as_fitted(self.problem.backend.to_host(model))


def on_cores(backend: Backend, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Dense algebra in threads, since BLAS is held to one. A device takes it in turn."""
    return in_parallel(work, items) if backend.namespace is np else map(work, items)
