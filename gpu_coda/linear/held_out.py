"""Judging images by the events that they were not made from, against the plain model."""

from collections.abc import Iterable, Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.inference.cross_validation import Split, variance_factor
from gpu_coda.inference.verdict import SIGNIFICANCE, Support, chance_of_gain, misfit_share
from gpu_coda.linear.misfit import Parts
from gpu_coda.linear.problem import ENOUGH_HELD_OUT, Problem
from gpu_coda.linear.terms import Terms

_ENOUGH_CLUSTERS = 10  # among the events that choose a setting
_COUNTED_IN_FULL = 0.9  # of the clusters
_SCATTERED_IN_FULL = 0.99  # likewise, about the slope in `doubt`
_CONVINCING = 1e-4  # the p-value at which an image that doubles or halves the mean keeps half of its gain
_TIE_SHARE = 0.05  # of the best gain, for a shortfall that could be chance
_SLIGHT_SHARE = 0.01  # of the best gain, for one that need not be
_SLIGHT_RISE = 0.25  # of the best misfit, likewise


class _Fold(NamedTuple):
    """Its terms are fitted without the held-out records."""

    held_out: Array
    terms: Terms
    generous_terms: Terms
    unpredicted: DeviceArray
    """By the plain model."""


_WHOLE, _LATERAL = range(2)


class HeldOut:
    """Losses are on the host: two rows, with a column for each held-out record of each fold in turn.

    The first row is for the image with the terms fitted to what it leaves, and chooses between images. The second,
    for the verdict, credits the image only with what no station or layer could do. Terms are shrunken and their
    sizes uncertain, so an image could otherwise win by making up for them.
    """

    def __init__(self, problem: Problem, splits: Sequence[Split], robust: bool = True) -> None:
        terms = problem.with_terms.terms(robust)
        generous = terms.generous()
        self._events, self._independent = problem.events, problem.independent
        self._to_host = problem.backend.to_host
        self._whole = problem.with_terms.whole_comparison(robust)
        self._folds = []
        for _, held_out in splits:
            own = terms.without(held_out)
            unpredicted = own.unpredicted(self._whole.of_nothing.smooth)
            self._folds.append(_Fold(held_out, own, generous.without(held_out), unpredicted))
        self._use(splits)

    def _use(self, splits: Sequence[Split]) -> None:
        self.splits = splits
        self._folds = self._folds[: len(splits)]
        self._plain = np.hstack([self._losses(fold, self._whole.of_nothing) for fold in self._folds])
        held_out = np.concatenate([split.held_out for split in splits])
        self._units = np.unique(self._independent[held_out], return_inverse=True)[1]
        self._variance_factor = variance_factor(splits)

    @property
    def for_choosing(self) -> Self:
        """With only as many folds as it takes to choose a setting by."""
        events, clusters = (
            np.cumsum([len(np.unique(labels[split.held_out])) for split in self.splits])
            for labels in (self._events, self._independent)
        )
        fewer = copy(self)
        fewer._use(self.splits[: 1 + int(np.sum((events < ENOUGH_HELD_OUT) | (clusters < _ENOUGH_CLUSTERS)))])
        return fewer

    def _losses(self, fold: _Fold, parts: Parts) -> Array:
        predicted = parts.smooth - self._whole.of_nothing.smooth
        left = [fold.unpredicted + terms.unpredicted(predicted) for terms in (fold.terms, fold.generous_terms)]
        return np.array([self._to_host(parts.rough + fold.terms.losses(own))[fold.held_out] for own in left])

    def losses(self, models: Iterable[DeviceArray]) -> Array:
        """Of each fold's image."""
        return self.losses_of(self._whole.compare(model)[0] for model in models)

    def losses_of(self, residuals: Iterable[Parts]) -> Array:
        """Likewise, given what each fold's image leaves of all the data."""
        return np.hstack([self._losses(fold, parts) for fold, parts in zip(self._folds, residuals, strict=True)])

    def share(self, losses: Array) -> float:
        """Their total, over that of the plain model."""
        return misfit_share(self._plain[_WHOLE], losses[_WHOLE])

    def plainest(self, trials: Sequence[Array], doubt: float, order: Sequence[int] | None = None) -> int:
        """The trial to take, of losses that run from the most cautious image on.

        With little `doubt`, it is the first in `order` that nearly ties with the best. With more, it is the first of
        all that falls short of the best lateral gain by no more than that share.
        """
        ties = self._ties(trials)
        if doubt <= _TIE_SHARE:
            return next(trial for trial in order or range(len(trials)) if ties[trial])
        gains = np.array([(self._plain - losses)[_LATERAL].sum() for losses in trials])
        return int(np.argmax(ties | (gains >= gains.max() - doubt * abs(gains.max()))))

    def _ties(self, trials: Sequence[Array]) -> Array:
        """A small shortfall may be chance. Or it may be slight, as when all that is left is the grid's coarseness."""
        best = min(trials, key=self.share)[_WHOLE]
        gain = max(float((self._plain[_WHOLE] - best).sum()), 1e-300)
        shortfalls = np.array([np.bincount(self._units, losses[_WHOLE] - best) for losses in trials])
        by_chance = np.minimum(shortfalls.std(axis=1) * np.sqrt(shortfalls.shape[1]), _TIE_SHARE * gain)
        slight = min(_SLIGHT_SHARE * gain, _SLIGHT_RISE * best.sum())
        return shortfalls.sum(axis=1) <= np.maximum(by_chance, slight)

    def doubt(self, losses: Array, halved: Array, doublings: float = 1.0) -> float:
        """From 0 to 1, that an image's pattern is real, given its losses and those of half of it.

        One uniform medium in twenty may pass the verdict, and none should get a strong image. So the more `doublings`
        of the mean the image claims, the more clearly held-out data must regress on its prediction.
        """
        whole, half = (np.bincount(self._units, (self._plain - one)[_LATERAL]) for one in (losses, halved))
        products, powers = 2 * half - whole / 2, 4 * half - 2 * whole
        if powers.sum() <= 0:  # the losses are not quadratic in the image, so they give no slope
            return 1.0
        slope = products.sum() / powers.sum()
        residuals = products - slope * powers
        most = np.quantile(np.abs(residuals), _SCATTERED_IN_FULL, method="lower")
        p_value = chance_of_gain(products.mean() + np.clip(residuals, -most, most), self._variance_factor)
        return p_value / (p_value + SIGNIFICANCE * (_CONVINCING / SIGNIFICANCE) ** min(doublings, 1))

    def p_value(self, losses: Array, rival: Array | None = None) -> float:
        """Of an image's gain over the plain model, or over another image.

        A cluster unlike the rest is predicted wildly, so the largest count for less.
        """
        gains = np.bincount(self._units, ((self._plain if rival is None else rival) - losses)[_LATERAL])
        return chance_of_gain(gains, self._variance_factor, _COUNTED_IN_FULL)

    def support(self, trials: Sequence[Array], faint_p_value: float | None = None) -> Support:
        """The verdict on the best of some images, given also the test of the solver's faintest.

        A faint image shows weak structure best, as it adds the least noise, and a sharp one shows fine structure.
        Either may pass, at half the level.
        """
        best = min(trials, key=self.share)
        p_value = self.p_value(best)
        if faint_p_value is not None:
            p_value = min(2 * p_value, 2 * faint_p_value, 1)
        return self.with_gain(p_value, best)

    def with_gain(self, p_value: float, losses: Array) -> Support:
        return Support.of(p_value, self._plain[_WHOLE], losses[_WHOLE])


def held_out_of(problem: Problem, seed: int, robust: bool = True) -> HeldOut:
    """For the problem's own folds. Solvers share it."""
    return problem.found(("held out", seed, robust), lambda: HeldOut(problem, problem.folds(seed), robust))
