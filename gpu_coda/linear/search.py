"""The search of least squares, by held-out events: for its prior, its damping, and structure outside the grid."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.inference.verdict import Support
from gpu_coda.linear.cell_folds import CellFolds
from gpu_coda.linear.cells import CellModel
from gpu_coda.linear.damping import DampingPath, Dampings, Referee
from gpu_coda.linear.folds import Folds, GridFolds
from gpu_coda.linear.held_out import HeldOut, held_out_of
from gpu_coda.linear.prior import PriorKind
from gpu_coda.linear.problem import Problem
from gpu_coda.linear.solution import DampingSearch
from gpu_coda.linear.solver_settings import LeastSquaresSettings

_HINT = 0.3  # the p-value of the smooth prior's gain, past which the sparse one is not worth its search
_SLIGHT_OUTSIDE = 0.1  # of the power of the predicted data. So much can come of the cells' coarseness
_COARSENESS = 0.04  # of the gain: what an image can win by making up for the cells' size
_MOST_LAYOUTS = 4  # of the cells
_CLEAN = 0.25  # of the plain model's misfit: no more is left of data without noise


class Choice(NamedTuple):
    problem: Problem
    """With the terms to fit."""
    kind: PriorKind
    damping: float
    curves: DampingSearch | None = None
    support: Support | None = None
    outside: Array | None = None
    """The data of the structure outside the grid, as they are fitted."""


def prior_kinds(problem: Problem, settings: LeastSquaresSettings) -> list[PriorKind]:
    """Those that the settings allow, the plainest first."""
    names = ["smooth", "sparse"] if settings.prior == "auto" else [settings.prior]
    lengths_km = np.atleast_1d(settings.smoothing_km or problem.smoothing_choices_km()).tolist()
    return [PriorKind(*pair) for pair in itertools.product(names, sorted(set(lengths_km), reverse=True))]


def fixed_damping(settings: LeastSquaresSettings) -> float | None:
    return None if isinstance(settings.damping, str) else settings.damping


def choose(problem: Problem, settings: LeastSquaresSettings, checkpoint: Checkpoint) -> Choice:
    """What the settings leave open. `problem` has its terms and more than one record. It keeps the answer."""
    return problem.found(settings.model_dump_json(), lambda: _searched(problem, settings, checkpoint))


def located_p_value(problem: Problem, checkpoint: Checkpoint) -> float:
    """Least squares' verdict, which any other image of whole codas must pass too. `problem` is as for `choose`.

    Events close together share some of their codas' fine detail. A solver with no prior draws that as thin shells,
    which predict those events but locate nothing; and it cannot tell the ground in the grid from that outside.
    """
    if problem.data.shape[1] == 1:
        return 0.0
    support = choose(problem, LeastSquaresSettings(), checkpoint.within("located")).support
    return support.structure_p_value if support else 1.0


class _Trials(NamedTuple):
    """Of some priors, the plainest first."""

    problem: Problem
    """With the terms that were fitted."""
    paths: dict[PriorKind, DampingPath]

    @property
    def best(self) -> DampingPath:
        return min(self.paths.values(), key=lambda path: min(path.held_out))

    @property
    def best_losses(self) -> Array:
        return self.best.losses[self.best.best]

    @property
    def best_model(self) -> DeviceArray:
        return sum(self.best.best_models) / len(self.best.best_models)


def _searched(problem: Problem, settings: LeastSquaresSettings, checkpoint: Checkpoint) -> Choice:
    """Cells inside the grid may only make up for the coarseness of those in a body outside it. So while there
    seems to be structure in both, those are made finer, until that gains no more.
    """
    held_out = held_out_of(problem, settings.seed, settings.robust)
    finest_km = min(kind.length_km for kind in prior_kinds(problem, settings))
    splits, robust = held_out.splits, settings.robust
    known, known_gain, number = None, 0.0, 0
    while True:
        number += 1
        matrix = problem.cell_matrix(finest_km, known)
        folds = CellFolds(problem, matrix, splits, robust) if matrix else GridFolds(problem, splits, robust)
        search = _Search(problem, settings, held_out, folds, checkpoint.within(f"cells {number}"))
        trials, support, outside = search.judged()
        gained = support.held_out_gain >= (1 + _COARSENESS) * known_gain
        if not (matrix and outside and support.holds and gained) or number == _MOST_LAYOUTS:
            return search.concluded(trials, support, outside)
        known = CellModel(matrix.cells, problem.backend.to_host(trials.best_model))
        known_gain = support.held_out_gain
        del folds, search  # their rows are freed before the next are made


@dataclass(frozen=True)
class _Search:
    problem: Problem
    settings: LeastSquaresSettings
    held_out: HeldOut
    folds: Folds
    checkpoint: Checkpoint

    def concluded(self, trials: _Trials, support: Support, outside: bool) -> Choice:
        """From what `judged` found."""
        if support.holds:
            trials = self.resized(trials)
        choice = self.plainest(trials, support)
        return choice._replace(outside=self.folds.predict(trials.best_model, inside=False)) if outside else choice

    def plainest(self, trials: _Trials, support: Support) -> Choice:
        """Of the trials that will do. Without support, that is the first of all."""
        offers = [(kind, path, trial) for kind, path in trials.paths.items() for trial in range(len(path.losses))]
        losses = [path.losses[trial] for _, path, trial in offers]
        shares = np.array([path.held_out[trial] for _, path, trial in offers])
        plainness = [(-kind.length_km, path.contrasts[trial]) for kind, path, trial in offers]
        order = sorted(range(len(offers)), key=plainness.__getitem__)
        if not support.holds:
            chosen = 0
        elif isinstance(self.folds, CellFolds) and shares.min() < _CLEAN:
            # What is left is the cells' own error, and a freer image wins only by making up for it.
            chosen = next(one for one in order if shares[one] <= shares.min() + min(shares.min(), _COARSENESS))
        else:
            halved = self._losses([model / 2 for model in trials.best.best_models])
            doubt = self.held_out.doubt(trials.best_losses, halved, float(self._doublings(trials.best_model).max()))
            chosen = self.held_out.plainest(losses, doubt, order)
        kind, path, trial = offers[chosen]
        support = self.held_out.with_gain(support.structure_p_value, losses[chosen])
        return Choice(trials.problem, kind, path.dampings[trial], path.curves(), support)

    def _losses(self, models: Sequence[DeviceArray]) -> Array:
        return self.held_out.losses_of(self.folds.compare(models))

    def _doublings(self, model: DeviceArray) -> Array:
        return self.problem.doublings(self.problem.backend.to_host(model)) * (self.folds.volumes > 0)

    def _contrast(self, model: DeviceArray) -> float:
        """A mean of sizes, as one of squares would prefer a smeared body with ripples round it."""
        return float(np.sum(self.folds.volumes * self._doublings(model)))

    def _dampings(self, fitting: Problem) -> Dampings:
        robust = self.settings.robust
        referee = Referee(self._losses, self.held_out.share, self._contrast, fitting.noise(robust))
        fits = self.folds.fits(fitting.terms(robust))
        return Dampings(fitting.backend, fits, referee, fixed_damping(self.settings))

    def _follow(self, dampings: Dampings, kind: PriorKind, stage: str, inside: bool = True) -> DampingPath:
        return dampings.follow(self.folds.prior(kind, inside), self.checkpoint, f"{stage}, {kind}")

    def judged(self) -> tuple[_Trials, Support, bool]:
        """The trials with the first terms, their verdict, and whether there is structure outside the grid.

        If there is, the ground inside must add to what that predicts.
        """
        held_out = self.held_out
        fitting = self.problem.fitting
        dampings = self._dampings(fitting)
        plainest, *others = prior_kinds(self.problem, self.settings)
        first = self._follow(dampings, plainest, "first")
        if min(map(held_out.p_value, first.losses)) > _HINT:
            others = [kind for kind in others if kind.name == plainest.name]
        trials = _Trials(fitting, {plainest: first} | {kind: self._follow(dampings, kind, "first") for kind in others})
        support = held_out.support([trials.best_losses], held_out.p_value(first.losses[0]))
        if not (support.holds and self._leans_outside(trials.best_model)):
            return trials, support, False
        alone = _Trials(fitting, {kind: self._follow(dampings, kind, "outside", inside=False) for kind in trials.paths})
        if not held_out.support([alone.best_losses], held_out.p_value(alone.paths[plainest].losses[0])).holds:
            return trials, support, False
        inside_p_value = held_out.p_value(trials.best_losses, rival=alone.best_losses)
        if 1 - min(alone.best.held_out) > (1 - _COARSENESS) * support.held_out_gain:
            inside_p_value = max(inside_p_value, 0.5)
        return trials, support.at_least(inside_p_value), True

    def _leans_outside(self, model: DeviceArray) -> bool:
        if not self.folds.reaches_outside:
            return False
        signals = [self.folds.predict(model, inside) for inside in (False, True)]
        outside, whole = (self.problem.power(signal, self.settings.robust) for signal in signals)
        return outside > _SLIGHT_OUTSIDE * whole

    def resized(self, trials: _Trials) -> _Trials:
        """With terms sized beside the best image. The first sizes held that image back, so it takes two rounds."""
        for number in range(2):
            clearer = self.problem.beside_if_clearer(self.folds.predict(trials.best_model), trials.problem)
            if clearer is None:
                break
            dampings = self._dampings(clearer.fitting)
            paths = {kind: self._follow(dampings, kind, f"resized {number}") for kind in trials.paths}
            trials = _Trials(clearer.fitting, paths)
        return trials
