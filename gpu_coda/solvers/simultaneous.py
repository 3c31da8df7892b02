"""SIRT: every row's correction is worked out from the same image, and they are applied together."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.common.progress import track
from gpu_coda.common.variables import number
from gpu_coda.solvers.checkpoint import Checkpoint
from gpu_coda.solvers.problem import Problem, deal_events, relative_rms
from gpu_coda.solvers.solution import Convergence, Prediction, Solution
from gpu_coda.solvers.solver_settings import SirtSettings

MOST_ITERATIONS = 120

_SUBSET_RECORDS = 48
_MOST_SUBSETS = 32
_PATIENCE = 3
_STEP_BLOCKS = 1e-6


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


@dataclass
class _FoldsState:
    models: list[DeviceArray]
    scores: list[float]


class _Stopping(NamedTuple):
    passes: Passes
    held_out_misfit: Array | None = None
    prediction: Prediction | None = None


def published_form(problem: Problem) -> Problem:
    """W alone, as the thesis has it: the operator leaves out the smoothing and the removed line."""
    operator = replace(problem.operator(), smooth_windows=0.0)
    return replace(problem, operator=lambda: operator, lines=False, shared=None)


def kaczmarz_weights(problem: Problem) -> Array:
    """1 / |W_j|² for each row that has a datum.

    The norm is that of the whole shell, taken to be alike inside the grid and out. Otherwise the few
    blocks that a shell grazes would take all of its residual.
    """
    matrix = problem.operator().matrix
    ones = problem.upload(np.ones(problem.grid.shape))
    squares = problem.backend.to_host(matrix.forward(ones, "squares"))
    return np.divide(matrix.row_sums * problem.present, squares, out=np.zeros(squares.shape), where=squares > 1e-20)


class _Iteration:
    """m ← m - λ C Aᵀ R (A m - d) for each subset of the records in turn, with R and C diagonal.

    "sums": 1/R and 1/C are the sums of the rows and columns; over its whole shell, a row sums to 1.
    "thesis": R = 1 / |W_j|² as in ART, and C averages over the rows that touch a block.
    """

    def __init__(self, problem: Problem, settings: SirtSettings, subsets: int) -> None:
        self._problem = problem
        self._settings = settings
        namespace = problem.backend.namespace
        thesis = settings.weighting == "thesis"
        problem = published_form(problem) if thesis else problem
        row_weights = kaczmarz_weights(problem) if thesis else np.ones(problem.data.shape)
        self._fits = []
        columns = problem.upload(np.zeros(problem.grid.shape))
        for records in deal_events(problem.events, subsets, settings.seed):
            part = problem.select(records)
            self._fits.append(part.fit(np.sqrt(row_weights[records]), logarithmic=False))
            ones = problem.upload(part.present)
            own = part.operator().matrix.adjoint(ones, "counts") if thesis else part.operator().adjoint(ones)
            # One scale for all subsets keeps the plain iteration's fixed point, and the largest keeps it stable.
            columns = namespace.maximum(columns, own)
        least = 1.0 if thesis else max(_STEP_BLOCKS * float(columns.max()), 1e-30)
        self._step = settings.relaxation / namespace.maximum(columns, least)
        self.of_nothing = max(sum(fit.of_nothing for fit in self._fits), 1e-300)

    def advance(self, model: DeviceArray) -> tuple[DeviceArray, float]:
        """One pass over the data, and the misfit that each subset met on the way."""
        total = 0.0
        for fit in self._fits:
            misfit, gradient = fit.misfit_and_gradient(model)
            model = model - self._step * gradient
            total += misfit
            if self._settings.nonnegative and self._problem.bounded:
                model = self._problem.backend.namespace.maximum(model, -1)
        return model, total

    def misfit(self, model: DeviceArray) -> float:
        return sum(fit.misfit(model) for fit in self._fits)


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
    if settings.iterations is None:
        passes, held_out_misfit, prediction = _stop_by_held_out(problem, settings, checkpoint)
    else:
        passes, held_out_misfit, prediction = _Stopping(Passes(settings.iterations, settings.subsets or 1))
    iteration = _Iteration(problem, settings, passes.subsets)
    state = checkpoint.part("all", Iterate(problem.upload(np.zeros(problem.grid.shape)), []))
    for _ in track(range(len(state.misfits), passes.iterations), "SIRT"):
        state.model, misfit = iteration.advance(state.model)
        state.misfits.append(misfit)
        checkpoint.offer()
    misfits = [iteration.of_nothing, *state.misfits[1:], iteration.misfit(state.model)]
    convergence = Convergence(relative_rms(misfits, iteration.of_nothing), held_out_misfit, prediction=prediction)
    return Solution(problem.backend.to_host(state.model), passes, convergence)


def _stop_by_held_out(problem: Problem, settings: SirtSettings, checkpoint: Checkpoint) -> _Stopping:
    """The number of passes after which other events are predicted best."""
    folds = problem.folds(settings.seed)
    if not folds:
        return _Stopping(Passes(MOST_ITERATIONS, settings.subsets or 1))
    tests = [problem.select(fold.held_out).fit(np.ones(1), logarithmic=False) for fold in folds]
    of_nothing = max(sum(test.of_nothing for test in tests), 1e-300)

    def score(models: list[DeviceArray]) -> float:
        return sum(test.misfit(model) for test, model in zip(tests, models, strict=True)) / of_nothing

    subsets = settings.subsets or int(np.clip(len(problem) // _SUBSET_RECORDS, 1, _MOST_SUBSETS))
    while True:
        iterations = [_Iteration(problem.select(fold.fitted), settings, subsets) for fold in folds]
        scores = _follow(problem, iterations, score, checkpoint, f"held out in {subsets}")
        best = int(np.argmin(scores[1:])) + 1
        # Noisy data are overfitted within a pass or two, so they need smaller steps to stop between.
        if settings.subsets or subsets == 1 or best > 2:
            break
        subsets = max(subsets // 6, 1)
    return _Stopping(Passes(best, subsets), np.sqrt(scores), Prediction(1 - scores[best]))


def _follow(
    problem: Problem,
    iterations: list[_Iteration],
    score: Callable[[list[DeviceArray]], float],
    checkpoint: Checkpoint,
    name: str,
) -> list[float]:
    """The score of the held-out events before the first pass and after each, until it has stopped falling."""
    uniform = problem.upload(np.zeros(problem.grid.shape))
    state = checkpoint.part(name, _FoldsState([uniform] * len(iterations), [1.0]))
    for _ in track(itertools.count(), "SIRT, predicting held-out events"):
        best = int(np.argmin(state.scores))
        patience = max(_PATIENCE, math.ceil(best / 5))
        if len(state.scores) > min(best + patience, MOST_ITERATIONS):
            break
        state.models = [one.advance(model)[0] for one, model in zip(iterations, state.models, strict=True)]
        state.scores.append(score(state.models))
        checkpoint.offer()
    state.models = []
    return state.scores
