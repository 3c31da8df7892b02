"""Regularised least squares, with the regularisation that best predicts events left out of the fit."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import DeviceArray
from gpu_coda.common.progress import track
from gpu_coda.common.variables import number
from gpu_coda.solvers.checkpoint import Checkpoint
from gpu_coda.solvers.damping import DampingPath, Folds, follow_dampings
from gpu_coda.solvers.descent import Descent, DescentState
from gpu_coda.solvers.held_out import HeldOut, fold_fits
from gpu_coda.solvers.misfit import Fit
from gpu_coda.solvers.prior import Prior
from gpu_coda.solvers.problem import Problem, Split, relative_rms
from gpu_coda.solvers.significance import Support
from gpu_coda.solvers.solution import Convergence, Prediction, Solution, Solver
from gpu_coda.solvers.solver_settings import LeastSquaresSettings

_TOLERANCE = 1e-3
_ROUGH_STEPS = 10
_FAINT_STEP = 0.2  # of the way to the least misfit along the first gradient
_HINT = 0.3  # the p-value of the smooth prior's gain, past which the sparse one is not worth its search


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
    problem: Problem
    """With the terms to fit."""
    candidate: _Candidate
    damping: float
    start: DeviceArray
    path: DampingPath | None = None
    """None if the settings left nothing to search for."""
    support: Support | None = None


class _Search(NamedTuple):
    problem: Problem
    candidate: _Candidate
    path: DampingPath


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
    problem = problem.with_terms if settings.terms else problem.without_terms
    candidates = _candidates(problem, settings)
    nothing_to_choose = _fixed_damping(settings) and len(candidates) == 1
    splits = [] if settings.damping == "l_curve" or nothing_to_choose else problem.folds(settings.seed)
    if splits:
        every_fold = HeldOut(problem, splits, settings.robust)
        faint_p_value = every_fold.p_value(every_fold.losses(_faint_images(problem, settings, splits)))
        held_out = every_fold.for_choosing
        searches = _search(problem, settings, held_out, faint_p_value, checkpoint)
        return _solve(_plainest_of_the_best(searches, held_out, faint_p_value), settings, checkpoint)

    # Only held-out events can tell one prior from another.
    return _solve(_without_folds(problem, settings, candidates[0], checkpoint), settings, checkpoint)


def least_squares_solver(settings: LeastSquaresSettings) -> Solver:
    """`least_squares`, in the form that can be repeated."""
    return Solver(least_squares, settings, Regularisation)


def _solve(choice: _Choice, settings: LeastSquaresSettings, checkpoint: Checkpoint) -> Solution:
    problem, candidate, damping, start, path, support = choice
    fit = _whole_fit(problem, settings)
    descent = Descent(fit, candidate.prior(problem), checkpoint.part("all", DescentState(start)))
    steps = iter(track(itertools.count(), "Least squares"))

    def between() -> None:
        next(steps)
        checkpoint.offer()

    misfits = descent.converge(damping, settings.iterations, _TOLERANCE, between)
    convergence = Convergence(
        misfit=relative_rms([fit.of_nothing, *misfits[1:]], fit.of_nothing),
        search=path.curves() if path else None,
        prediction=Prediction(support.held_out_gain) if support else None,
    )
    chosen = Regularisation(damping, candidate.length_km, sparse_prior=candidate.kind == "sparse")
    solution = Solution(problem.backend.to_host(descent.model), chosen, convergence)
    return replace(solution, support=support, terms=problem.plain) if settings.terms else solution


def _whole_fit(problem: Problem, settings: LeastSquaresSettings) -> Fit:
    terms = problem.terms(settings.robust)
    return Fit(problem.comparison_of(None, terms.coordinates, problem.logarithmic), terms.weigh)


def _fixed_damping(settings: LeastSquaresSettings) -> float | None:
    return None if isinstance(settings.damping, str) else settings.damping


def _without_folds(
    problem: Problem, settings: LeastSquaresSettings, candidate: _Candidate, checkpoint: Checkpoint
) -> _Choice:
    """The study's damping, or else that at the corner of the L-curve."""
    prior = candidate.prior(problem)
    start = problem.upload(np.zeros(problem.grid.shape))
    damping = _fixed_damping(settings)
    path = None
    if damping is None:
        # Terms would take up the misfit whose fall makes the corner.
        folds = Folds([_whole_fit(problem.without_terms, settings)], None, 0.0)
        path = follow_dampings(folds, prior, start, None, checkpoint, "L-curve")
        damping = path.damping_at(path.best)
    if problem.can_resize:
        problem, start = _resized(problem, settings, prior, damping, start, checkpoint)
    return _Choice(problem.fitting, candidate, damping, start, path)


def _resized(
    problem: Problem,
    settings: LeastSquaresSettings,
    prior: Prior,
    damping: float,
    start: DeviceArray,
    checkpoint: Checkpoint,
) -> tuple[Problem, DeviceArray]:
    """With the terms sized beside a rough image; and that image's coefficients."""
    rough = Descent(_whole_fit(problem.fitting, settings), prior, checkpoint.part("rough", DescentState(start)))
    rough.converge(damping, _ROUGH_STEPS, 10 * _TOLERANCE, checkpoint.offer)
    return problem.beside(problem.backend.to_host(rough.model)), rough.state.point


def _faint_images(problem: Problem, settings: LeastSquaresSettings, splits: list[Split]) -> Iterator[DeviceArray]:
    """Of each fold: what the plainest prior gives under heavy damping, which is one step down the gradient."""
    prior = _candidates(problem, settings)[0].prior(problem)
    zeros = problem.upload(np.zeros(problem.grid.shape))
    for fit in fold_fits(problem, problem.terms(settings.robust), splits):
        descent = Descent(fit, prior, DescentState(zeros))
        yield prior.model_and_slope(descent.state.gradient * (-_FAINT_STEP / descent.curvature()))[0]


def _search(
    problem: Problem, settings: LeastSquaresSettings, held_out: HeldOut, faint_p_value: float, checkpoint: Checkpoint
) -> list[_Search]:
    """Follow the dampings of each prior. If the first finds structure, the terms are sized again beside it."""
    zeros = problem.upload(np.zeros(problem.grid.shape))

    def follow(fitting: Problem, candidate: _Candidate, name: str) -> _Search:
        fits = list(fold_fits(fitting, fitting.terms(settings.robust), held_out.splits))
        folds = Folds(fits, held_out, fitting.noise(settings.robust))
        path = follow_dampings(folds, candidate.prior(problem), zeros, _fixed_damping(settings), checkpoint, name)
        return _Search(fitting, candidate, path)

    plainest, *others = _candidates(problem, settings)
    first = follow(problem.fitting, plainest, "first")
    if held_out.support(first.path.losses, faint_p_value).holds:
        prior = plainest.prior(problem)
        point = first.path.best_point
        if clearer := problem.beside_if_clearer(problem.backend.to_host(prior.model_and_slope(point)[0])):
            # That image was held back by the first sizes, so the second are still too large.
            resized, _ = _resized(clearer, settings, prior, first.path.dampings[first.path.best], point, checkpoint)
            first = follow(resized.fitting, plainest, "resized")
    if min(faint_p_value, *map(held_out.p_value, first.path.losses)) > _HINT:
        others = [candidate for candidate in others if candidate.kind == plainest.kind]
    return [first, *(follow(first.problem, candidate, str(candidate)) for candidate in others)]


def _plainest_of_the_best(searches: list[_Search], held_out: HeldOut, faint_p_value: float) -> _Choice:
    """Of the priors that tie, the one with the longest features, and then the image that is nearest to uniform."""
    bests = [search.path.losses[search.path.best] for search in searches]
    support = held_out.support(bests, faint_p_value)
    tied = itertools.compress(searches, held_out.ties(bests)) if support.holds else searches[:1]
    offers = [(search, held_out.faintest(search.path.losses, support)) for search in tied]
    search, trial = min(offers, key=lambda offer: (-offer[0].candidate.length_km, offer[0].path.contrasts[offer[1]]))
    path = search.path
    start = path.best_point if trial else 0 * path.best_point
    support = held_out.with_gain(support.structure_p_value, path.losses[trial])
    return _Choice(search.problem, search.candidate, path.damping_at(trial), start, path, support)


def _candidates(problem: Problem, settings: LeastSquaresSettings) -> list[_Candidate]:
    """The plainest first."""
    kinds = ["smooth", "sparse"] if settings.prior == "auto" else [settings.prior]
    lengths_km = np.atleast_1d(settings.smoothing_km or problem.smoothing_choices_km()).tolist()
    return [_Candidate(*pair) for pair in itertools.product(kinds, sorted(set(lengths_km), reverse=True))]
