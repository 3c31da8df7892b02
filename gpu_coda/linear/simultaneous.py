"""SIRT: every row's correction is worked out from the same image, and they are applied together."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.common.progress import track
from gpu_coda.common.variables import number
from gpu_coda.inference.cross_validation import deal_events
from gpu_coda.inference.verdict import SIGNIFICANCE, Support
from gpu_coda.linear.held_out import HeldOut, held_out_of
from gpu_coda.linear.misfit import Comparison, inner, total
from gpu_coda.linear.problem import Problem, relative_rms
from gpu_coda.linear.search import located_p_value
from gpu_coda.linear.solution import Convergence, Prediction, Solution, Solver
from gpu_coda.linear.solver_settings import SirtSettings
from gpu_coda.linear.terms import Terms

MOST_ITERATIONS = 120

_SUBSET_RECORDS = 48
_MOST_SUBSETS = 32
_NOISY_SUBSETS = 3  # times fewer
_CLEAR_GAIN = 0.01  # of one plain pass, below which data are noisy
_STEP_BLOCKS = 1e-6

# Passes end with one that adds less than this share of the gain, and removes less than this share of the misfit.
_LEAST_OF_GAIN, _LEAST_OF_MISFIT = 0.04, 0.01


@dataclass(frozen=True)
class Passes:
    """What SIRT chose."""

    iterations: int = number("passes over the data")
    subsets: int = number("subsets of the records in each pass")

    def fixed_in(self, settings: SirtSettings) -> SirtSettings:
        return settings.model_copy(update={"iterations": self.iterations, "subsets": self.subsets})


@dataclass
class Iterate:
    """The state of SIRT or ART between passes."""

    model: DeviceArray
    misfits: list[float]
    smooth: DeviceArray = None
    """For SIRT's terms: the smooth part of each record's residual, as it was last met."""


@dataclass
class _FoldsState:
    models: list[DeviceArray]
    smooths: list[DeviceArray]
    losses: list[Array]


class _Stopping(NamedTuple):
    passes: Passes
    held_out_misfit: Array | None = None
    support: Support | None = None


def published_form(problem: Problem) -> Problem:
    """W alone, as the thesis has it: the operator leaves out the smoothing and the removed line."""
    operator = replace(problem.operator(), smooth_windows=0.0)
    return replace(problem, operator=lambda: operator, lines=False, shared=None, _kept={}).without_terms


def kaczmarz_weights(problem: Problem) -> Array:
    """1 / |W_j|² for each row that has a datum.

    The norm is that of the whole shell, taken to be alike inside the grid and out. Otherwise the few
    blocks that a shell grazes would take all of its residual.
    """
    matrix = problem.operator().matrix
    ones = problem.upload(np.ones(problem.grid.shape))
    squares = problem.backend.to_host(matrix.forward(ones, "squares"))
    return np.divide(matrix.row_sums * problem.present, squares, out=np.zeros(squares.shape), where=squares > 1e-20)


class _Subset(NamedTuple):
    rows: DeviceArray
    comparison: Comparison


def _layout(
    problem: Problem, thesis: bool, subsets: int, seed: int, records: Array
) -> tuple[list[tuple[Array, Problem]], DeviceArray]:
    """Each subset's records and their problem; and 1 / C."""
    namespace = problem.backend.namespace
    dealt = [records[some] for some in deal_events(problem.events[records], subsets, seed)]
    parts = [(rows, problem.select(rows)) for rows in dealt]
    columns = problem.upload(np.zeros(problem.grid.shape))
    for _, part in parts:
        ones = problem.upload(part.present)
        own = part.operator().matrix.adjoint(ones, "counts") if thesis else part.operator().adjoint(ones)
        # One scale for all subsets keeps the plain iteration's fixed point, and the largest keeps it stable.
        columns = namespace.maximum(columns, own)
    return parts, namespace.maximum(columns, 1.0 if thesis else max(_STEP_BLOCKS * float(columns.max()), 1e-30))


class _Iteration:
    """m ← m - λ C Aᵀ R (A m - d) for each subset of the records in turn, with R and C diagonal.

    "sums": 1/R and 1/C are the sums of the rows and columns; over its whole shell, a row sums to 1. The plain
    model's terms are fitted to the latest residuals, and taken from d.
    "thesis": R = 1 / |W_j|² as in ART, and C averages over the rows that touch a block. It has no terms.
    """

    def __init__(self, problem: Problem, settings: SirtSettings, subsets: int, terms: Terms, records: Array) -> None:
        self._problem = problem
        self._settings = settings
        self._terms = terms
        namespace = problem.backend.namespace
        thesis = settings.weighting == "thesis"
        make = partial(_layout, published_form(problem) if thesis else problem, thesis, subsets, settings.seed, records)
        # Other data on all the same records, as the resolution tests have, share it.
        whole = len(records) == len(problem)
        parts, columns = problem.kept(("subsets", thesis, subsets, settings.seed), make) if whole else make()
        self._step = settings.relaxation / columns
        self._subsets = []
        self.first_smooth = namespace.zeros(terms.coordinates.present.shape)
        for rows, part in parts:
            root_weights = np.sqrt(kaczmarz_weights(part)) if thesis else terms.coordinates.root_weights[rows]
            basis = terms.coordinates.basis[rows] * (not thesis)
            comparison = part.with_data(problem.data[rows]).comparison(root_weights, False, basis)
            self._subsets.append(_Subset(namespace.asarray(rows), comparison))
            self.first_smooth[self._subsets[-1].rows] = comparison.of_nothing.smooth

    def advance(self, model: DeviceArray | None, smooth: DeviceArray) -> tuple[DeviceArray, float]:
        """One pass over the data, and the misfit that each subset met on the way. `smooth` is brought up to date.

        A model of None is the uniform medium.
        """
        misfit = 0.0
        for rows, comparison in self._subsets:
            parts, gradient = comparison.compare(model)
            smooth[rows] = parts.smooth
            weighed = parts.smooth - self._terms.explained(smooth)[rows]
            model = (0 if model is None else model) - self._step * gradient(weighed)
            misfit += parts.misfit(self._terms.namespace, weighed)
            if self._settings.nonnegative and self._problem.bounded:
                model = self._problem.backend.namespace.maximum(model, -1)
        return model, misfit

    def misfit(self, model: DeviceArray | None) -> float:
        """Of a model, or without one."""
        smooth = self.first_smooth.copy()
        rough = 0.0
        for rows, comparison in self._subsets:
            parts = comparison.of_nothing if model is None else comparison.compare(model)[0]
            smooth[rows] = parts.smooth
            rough += total(parts.rough)
        return (rough + inner(smooth, self._terms.weigh(smooth))) / 2


def sirt(problem: Problem, settings: SirtSettings, checkpoint: Checkpoint | None = None) -> Solution:
    """The simultaneous iterative reconstruction technique.

    Parameters
    ----------
    problem
        The data and their operator.
    settings
        Without `iterations`, held-out events say when to stop.
    checkpoint
        Holds the state after each pass.

    Returns
    -------
    Solution
        With the `Passes` that were made, and the misfit after each.
    """
    checkpoint = checkpoint or Checkpoint()
    problem = _with_its_terms(problem, settings)
    if settings.iterations is None and len(problem) > 1:
        passes, held_out_misfit, support = _stop_by_held_out(problem, settings, checkpoint)
    else:
        passes, held_out_misfit, support = _Stopping(_given(settings))
    iteration, state = _iterate(problem, settings, passes, checkpoint)
    misfits = [iteration.misfit(None), *state.misfits[1:], iteration.misfit(state.model)]
    prediction = Prediction(support.held_out_gain) if support else None
    convergence = Convergence(relative_rms(misfits, misfits[0]), held_out_misfit, prediction=prediction)
    solution = Solution(problem.backend.to_host(state.model), passes, convergence)
    return replace(solution, support=support, terms=problem.plain_model) if _fits_terms(settings) else solution


def sirt_solver(settings: SirtSettings) -> Solver:
    """`sirt`, in the form that can be repeated."""
    return Solver(sirt, settings, Passes, _image_alone, settled=settings.iterations is not None)


def _image_alone(problem: Problem, settings: SirtSettings) -> Array:
    """Its last misfit would cost as much as a pass."""
    if settings.iterations is None:
        return sirt(problem, settings).model
    _, state = _iterate(_with_its_terms(problem, settings), settings, _given(settings), Checkpoint())
    return problem.backend.to_host(state.model)


def _fits_terms(settings: SirtSettings) -> bool:
    return settings.terms and settings.weighting != "thesis"


def _with_its_terms(problem: Problem, settings: SirtSettings) -> Problem:
    return problem.with_terms if _fits_terms(settings) else problem.without_terms


def _given(settings: SirtSettings) -> Passes:
    return Passes(settings.iterations or MOST_ITERATIONS, settings.subsets or 1)


def _fitting(problem: Problem) -> tuple[Problem, Terms]:
    """SIRT gives every datum the same weight. It has no prior that could share a layer with the medium's terms."""
    problem = problem.with_site_terms
    if problem.weights is None:
        return problem, problem.terms(robust=False)
    return problem, problem.kept("even terms", lambda: problem.terms_for(1.0 * problem.present))


def _iterate(
    problem: Problem, settings: SirtSettings, passes: Passes, checkpoint: Checkpoint
) -> tuple[_Iteration, Iterate]:
    problem, terms = _fitting(problem)
    iteration = _Iteration(problem, settings, passes.subsets, terms, np.arange(len(problem)))
    state = checkpoint.part("all", Iterate(None, [], iteration.first_smooth.copy()))
    for _ in track(range(len(state.misfits), passes.iterations), "SIRT"):
        state.model, misfit = iteration.advance(state.model, state.smooth)
        state.misfits.append(misfit)
        checkpoint.offer()
    return iteration, state


def _stop_by_held_out(problem: Problem, settings: SirtSettings, checkpoint: Checkpoint) -> _Stopping:
    """The fewest passes after which other events are predicted about as well as they can be."""
    every_fold = held_out_of(problem, settings.seed)
    least_p_value = located_p_value(problem, checkpoint) if _fits_terms(settings) else 0.0
    problem, terms = _fitting(problem)
    fold_terms = [terms.without(split.held_out) for split in every_fold.splits]

    def iterations(subsets: int, held_out: HeldOut) -> list[_Iteration]:
        pairs = zip(fold_terms, held_out.splits, strict=False)
        return [_Iteration(problem, settings, subsets, own, split.fitted) for own, split in pairs]

    faint_models = problem.each(lambda one: one.advance(None, one.first_smooth)[0], iterations(1, every_fold))
    faint = every_fold.losses(faint_models)
    faint_p_value = every_fold.p_value(faint)
    if least_p_value > SIGNIFICANCE and not settings.subsets:  # no later pass could be supported
        support = every_fold.with_gain(max(faint_p_value, least_p_value), faint)
        return _Stopping(Passes(1, 1), np.sqrt([1.0, every_fold.share(faint)]), support)
    doubt = every_fold.doubt(faint, every_fold.losses(model / 2 for model in faint_models))
    # Noisy data are soon overfitted, so they need smaller steps to stop between.
    noisy = every_fold.share(faint) > 1 - _CLEAR_GAIN
    subsets = settings.subsets or int(np.clip(len(problem) // _SUBSET_RECORDS, 1, _MOST_SUBSETS))
    subsets = settings.subsets or (math.ceil(subsets / _NOISY_SUBSETS) if noisy else subsets)
    held_out = every_fold.for_choosing
    trials = _follow(problem, iterations(subsets, held_out), held_out, doubt, checkpoint)
    support = held_out.support(trials, faint_p_value).at_least(least_p_value)
    offers = {} if settings.subsets else {Passes(1, 1): faint[:, : trials[0].shape[1]]}
    offers |= {Passes(passes, subsets): losses for passes, losses in enumerate(trials, 1)}
    passes = list(offers)[held_out.plainest(list(offers.values()), doubt) if support.holds else 0]
    support = held_out.with_gain(support.structure_p_value, offers[passes])
    return _Stopping(passes, np.sqrt([1.0, *map(held_out.share, trials)]), support)


def _follow(
    problem: Problem, iterations: list[_Iteration], held_out: HeldOut, doubt: float, checkpoint: Checkpoint
) -> list[Array]:
    """SIRT on each fold, and the losses after each pass, until they have nearly stopped falling.

    With much `doubt` an early pass will be taken, so the last of the gain is not worth finding.
    """
    smooths = [iteration.first_smooth for iteration in iterations]
    state = checkpoint.part("held out", _FoldsState([None] * len(iterations), smooths, []))
    for _ in track(range(len(state.losses), MOST_ITERATIONS), "SIRT, predicting held-out events"):
        if len(state.losses) > 1:
            before, now = map(held_out.share, state.losses[-2:])
            if before - now <= min(max(_LEAST_OF_GAIN, doubt / 2) * abs(1 - now), _LEAST_OF_MISFIT * now):
                break
        state.models = problem.each(
            lambda fold: iterations[fold].advance(state.models[fold], state.smooths[fold])[0], range(len(iterations))
        )
        state.losses.append(held_out.losses(state.models))
        checkpoint.offer()
    state.models = []
    state.smooths = []
    return state.losses
