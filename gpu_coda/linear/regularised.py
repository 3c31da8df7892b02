"""Regularised least squares, with the regularisation that best predicts events left out of the fit."""

import itertools
from dataclasses import dataclass, replace

from gpu_coda.common.arrays import Array
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.common.progress import track
from gpu_coda.common.variables import number
from gpu_coda.linear.damping import Dampings
from gpu_coda.linear.descent import Descent, DescentState
from gpu_coda.linear.misfit import Fit
from gpu_coda.linear.prior import GridPrior, Prior, PriorKind
from gpu_coda.linear.problem import Problem, relative_rms
from gpu_coda.linear.search import Choice, choose, fixed_damping, prior_kinds
from gpu_coda.linear.solution import Convergence, Prediction, Solution, Solver
from gpu_coda.linear.solver_settings import LeastSquaresSettings

_TOLERANCE = 1e-3
_ROUGH_STEPS = 10


@dataclass(frozen=True)
class Regularisation:
    """What least squares chose."""

    damping: float = number("noise of the data over the spread of the prior's field")
    smoothing_km: float = number("correlation length of the prior", "km")
    sparse_prior: bool = number("1 if the sparse prior was used, 0 if the smooth one")

    def fixed_in(self, settings: LeastSquaresSettings) -> LeastSquaresSettings:
        prior = "sparse" if self.sparse_prior else "smooth"
        return settings.model_copy(update={"damping": self.damping, "smoothing_km": self.smoothing_km, "prior": prior})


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
    return _solve(_choice(problem, settings, checkpoint), settings, checkpoint, polish=True)


def _image_alone(problem: Problem, settings: LeastSquaresSettings) -> Array:
    """Among the noise of the resolution tests, polishing would not show."""
    checkpoint = Checkpoint()
    return _solve(_choice(problem, settings, checkpoint), settings, checkpoint, polish=False).model


def _choice(problem: Problem, settings: LeastSquaresSettings, checkpoint: Checkpoint) -> Choice:
    problem = problem.with_terms if settings.terms else problem.without_terms
    kinds = prior_kinds(problem, settings)
    nothing_to_choose = fixed_damping(settings) and len(kinds) == 1
    if settings.damping == "l_curve" or nothing_to_choose or len(problem) == 1:
        # Only held-out events can tell one prior from another.
        return _without_folds(problem, settings, kinds[0], checkpoint)
    return choose(problem, settings, checkpoint)


def least_squares_solver(settings: LeastSquaresSettings) -> Solver:
    """`least_squares`, in the form that can be repeated."""
    return Solver(least_squares, settings, Regularisation, _image_alone)


def _solve(choice: Choice, settings: LeastSquaresSettings, checkpoint: Checkpoint, polish: bool) -> Solution:
    problem = choice.problem.less(choice.outside)
    fit = _whole_fit(problem, settings)
    descent = Descent(problem.backend, fit, _prior(problem, choice.kind), checkpoint.part("all", DescentState()))
    steps = iter(track(itertools.count(), "Least squares"))

    def between() -> None:
        next(steps)
        checkpoint.offer()

    misfits = descent.converge(choice.damping, settings.iterations, _TOLERANCE, between, polish)
    convergence = Convergence(
        misfit=relative_rms([fit.of_nothing, *misfits[1:]], fit.of_nothing),
        search=choice.curves,
        prediction=Prediction(choice.support.held_out_gain) if choice.support else None,
    )
    chosen = Regularisation(choice.damping, choice.kind.length_km, sparse_prior=choice.kind.name == "sparse")
    solution = Solution(problem.backend.to_host(descent.model), chosen, convergence, outside=choice.outside)
    return replace(solution, support=choice.support, terms=problem.plain) if settings.terms else solution


def _prior(problem: Problem, kind: PriorKind) -> Prior:
    return problem.kept(kind, lambda: GridPrior(problem.backend.namespace, problem.grid, kind, problem.bounded))


def _whole_fit(problem: Problem, settings: LeastSquaresSettings) -> Fit:
    terms = problem.terms(settings.robust)
    return Fit(terms.namespace, problem.whole_comparison(settings.robust), terms.quick_weigh())


def _without_folds(problem: Problem, settings: LeastSquaresSettings, kind: PriorKind, checkpoint: Checkpoint) -> Choice:
    """The study's damping, or else that at the corner of the L-curve. Terms are sized beside a rough image."""
    damping = fixed_damping(settings)
    curves = None
    if damping is None:
        # Terms would take up the misfit whose fall makes the corner.
        dampings = Dampings(problem.backend, [_whole_fit(problem.without_terms, settings)])
        path = dampings.follow(_prior(problem, kind), checkpoint, "L-curve")
        damping, curves = path.dampings[path.best], path.curves()
    if problem.can_resize:
        state = checkpoint.part("rough", DescentState())
        rough = Descent(problem.backend, _whole_fit(problem.fitting, settings), _prior(problem, kind), state)
        rough.converge(damping, _ROUGH_STEPS, 10 * _TOLERANCE, checkpoint.offer)
        problem = problem.beside(problem.predict_as_fitted(problem.backend.to_host(rough.model)))
    return Choice(problem.fitting, kind, damping, curves)
