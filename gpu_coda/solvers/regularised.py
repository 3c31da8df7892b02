"""Regularised least squares, with the regularisation that best predicts events left out of the fit."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.common.progress import track
from gpu_coda.common.variables import number
from gpu_coda.solvers.checkpoint import Checkpoint
from gpu_coda.solvers.damping import DampingPath, Folds, follow_dampings
from gpu_coda.solvers.descent import Descent, DescentState
from gpu_coda.solvers.outliers import root_weights
from gpu_coda.solvers.prior import Prior
from gpu_coda.solvers.problem import Fit, Problem, Split, relative_rms
from gpu_coda.solvers.solution import Convergence, Solution, Solver
from gpu_coda.solvers.solver_settings import LeastSquaresSettings

_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Regularisation:
    """What least squares chose."""

    damping: float = number("noise of the data over the spread of the prior's field")
    smoothing_km: float = number("correlation length of the prior", "km")
    sparse_prior: bool = number("1 if the sparse prior was used, 0 if the smooth one")

    def fixed_in(self, settings: LeastSquaresSettings) -> LeastSquaresSettings:
        prior = "sparse" if self.sparse_prior else "smooth"
        return settings.model_copy(update={"damping": self.damping, "smoothing_km": self.smoothing_km, "prior": prior})


class _Candidate(NamedTuple):
    kind: str
    length_km: float

    def prior(self, problem: Problem) -> Prior:
        return Prior(problem.backend.namespace, problem.grid, self.length_km, self.kind, problem.bounded)


class _Choice(NamedTuple):
    candidate: _Candidate
    damping: float
    start: DeviceArray
    path: DampingPath | None
    """None if the settings left nothing to search for."""


def least_squares(problem: Problem, settings: LeastSquaresSettings, checkpoint: Checkpoint | None = None) -> Solution:
    """Minimise the weighted misfit plus damping² |coefficients of the prior|² / 2.

    Parameters
    ----------
    problem
        The data and their operator.
    settings
        The prior, its length and the damping. Those that are left open are chosen from the data.
    checkpoint
        Holds the state of the search and of the descent.

    Returns
    -------
    Solution
        With the `Regularisation` that was used, and the curves that chose it.
    """
    checkpoint = checkpoint or Checkpoint()
    weights = root_weights(problem, settings.robust)
    fit = problem.fit(weights, problem.logarithmic)
    candidate, damping, start, path = _choose(problem, settings, fit, weights, checkpoint)

    descent = Descent(fit, candidate.prior(problem), checkpoint.part("all", DescentState(start)))
    steps = iter(track(itertools.count(), "Least squares"))

    def between() -> None:
        next(steps)
        checkpoint.offer()

    misfits = descent.converge(damping, settings.iterations, _TOLERANCE, between)
    convergence = Convergence(
        misfit=relative_rms([fit.of_nothing, *misfits[1:]], fit.of_nothing),
        search=path.curves() if path else None,
        prediction=path.prediction() if path else None,
    )
    chosen = Regularisation(damping, candidate.length_km, sparse_prior=candidate.kind == "sparse")
    return Solution(problem.backend.to_host(descent.model), chosen, convergence)


def least_squares_solver(settings: LeastSquaresSettings) -> Solver:
    """`least_squares`, in the form that can be repeated."""
    return Solver(least_squares, settings, Regularisation)


def _choose(
    problem: Problem, settings: LeastSquaresSettings, fit: Fit, weights: Array, checkpoint: Checkpoint
) -> _Choice:
    """The prior and the damping, and the coefficients to start from."""
    splits = [] if settings.damping == "l_curve" else problem.folds(settings.seed)
    candidates = _candidates(problem, settings)
    if not splits:  # only held-out events can tell one prior from another
        candidates = candidates[:1]
    zeros = problem.upload(np.zeros(problem.grid.shape))
    fixed = None if isinstance(settings.damping, str) else settings.damping
    if fixed is not None and len(candidates) == 1:
        return _Choice(candidates[0], fixed, zeros, None)

    folds = _folds(problem, fit, weights, splits)
    paths = [follow_dampings(folds, one.prior(problem), zeros, fixed, checkpoint, str(one)) for one in candidates]
    scores = [_score(candidate, path) for candidate, path in zip(candidates, paths, strict=True)]
    best = int(np.argmin(scores))
    path = paths[best]
    return _Choice(candidates[best], path.best_damping(), path.best_point if splits else zeros, path)


def _candidates(problem: Problem, settings: LeastSquaresSettings) -> list[_Candidate]:
    kinds = ["smooth", "sparse"] if settings.prior == "auto" else [settings.prior]
    lengths_km = np.atleast_1d(settings.smoothing_km or problem.smoothing_choices_km()).tolist()
    return [_Candidate(kind, length_km) for kind, length_km in itertools.product(kinds, lengths_km)]


def _folds(problem: Problem, whole: Fit, weights: Array, splits: list[Split]) -> Folds:
    def fit_of(records: Array) -> Fit:
        return problem.select(records).fit(weights[records], problem.logarithmic)

    fits = [fit_of(split.fitted) for split in splits]
    tests = [fit_of(split.held_out) for split in splits]
    count = max(int(np.count_nonzero(weights)), 1)
    return Folds(fits or [whole], tests, noise=(2 * whole.of_nothing / count) ** 0.5)


def _score(candidate: _Candidate, path: DampingPath) -> float:
    """The less the better. A near tie goes to the sparse prior, whose image is then as good or better."""
    score = min(path.held_out, default=0)
    if candidate.kind != "sparse":
        return score
    return score - min(0.02 * max(1 - score, 0), 0.25 * score)
