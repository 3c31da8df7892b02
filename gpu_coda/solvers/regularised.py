"""Regularised least squares, with the regularisation that best predicts events left out of the fit."""

import itertools
from typing import Any

import numpy as np

from gpu_coda.common.arrays import DeviceArray
from gpu_coda.common.progress import track
from gpu_coda.solvers.checkpoint import Checkpoint
from gpu_coda.solvers.descent import Descent
from gpu_coda.solvers.outliers import root_weights
from gpu_coda.solvers.prior import Prior
from gpu_coda.solvers.problem import Fit, Problem, Solution
from gpu_coda.solvers.solver_settings import LeastSquaresSettings

_MOST_DAMPINGS = 13  # each half the last
_SEARCH_STEPS, _SEARCH_TOLERANCE = 14, 1e-2
_FINAL_TOLERANCE = 1e-3


def least_squares(problem: Problem, settings: LeastSquaresSettings, checkpoint: Checkpoint | None = None) -> Solution:
    checkpoint = checkpoint or Checkpoint()
    weights = root_weights(problem, settings.robust)
    fit = problem.fit(weights, problem.logarithmic)
    lengths_km = np.atleast_1d(settings.smoothing_km or problem.smoothing_choices_km()).tolist()
    folds = [] if settings.damping == "l_curve" else problem.folds(settings.seed)
    # Only held-out events can tell one prior from another.
    kinds = [settings.prior] if settings.prior != "auto" else ["smooth", "sparse"][: 2 if folds else 1]
    candidates = list(itertools.product(kinds, lengths_km))

    def prior_of(kind: str, length_km: float) -> Prior:
        return Prior(problem.backend.namespace, problem.grid, length_km, kind, problem.bounded)

    start = problem.upload(np.zeros(problem.grid.shape))
    details: dict[str, Any] = {}
    fixed = None if isinstance(settings.damping, str) else settings.damping
    (kind, length_km), damping = candidates[0], fixed
    if fixed is None or (folds and len(candidates) > 1):
        pairs = [[problem.select(part).fit(weights[part], problem.logarithmic) for part in fold] for fold in folds]
        fits, tests = [pair[0] for pair in pairs] or [fit], [pair[1] for pair in pairs]
        noise = (2 * fit.of_nothing / max(int(np.count_nonzero(weights)), 1)) ** 0.5
        paths = [
            _follow_dampings(fits, tests, prior_of(*candidate), start, fixed, noise, checkpoint, str(candidate))
            for candidate in (candidates if folds else candidates[:1])
        ]
        scores = [min(path["held_out"], default=0) for path in paths]
        best = int(
            np.argmin(
                [score - _benefit_of_doubt(one[0], score) for one, score in zip(candidates, scores, strict=False)]
            )
        )
        (kind, length_km), path = candidates[best], paths[best]
        damping, details = _read_path(path)
        start = path["best_point"] if folds else start
    assert damping
    descent = Descent(fit, prior_of(kind, length_km), checkpoint.part("all"), start)
    steps = iter(track(itertools.count(), "Least squares"))

    def between() -> None:
        next(steps)
        checkpoint.offer()

    misfits = descent.converge(damping, settings.iterations, _FINAL_TOLERANCE, between)
    details["misfit"] = ("iteration", np.sqrt(np.array([fit.of_nothing, *misfits[1:]]) / max(fit.of_nothing, 1e-300)))
    chosen = settings.model_copy(update={"damping": damping, "smoothing_km": length_km, "prior": kind})
    return Solution(problem.backend.to_host(descent.model), chosen, details)


def _benefit_of_doubt(kind: str, score: float) -> float:
    """A near tie goes to the sparse prior: where the two predict alike, its image is as good or better."""
    return min(0.02 * max(1 - score, 0), 0.25 * score) if kind == "sparse" else 0.0


def _follow_dampings(
    fits: list[Fit],
    tests: list[Fit],
    prior: Prior,
    start: DeviceArray,
    fixed: float | None,
    noise: float,
    checkpoint: Checkpoint,
    name: str,
) -> dict[str, Any]:
    """From heavy damping to light, each solution starting the next, until `tests` are predicted worse.

    Damping is the data's noise over the spread of the prior's field. So it stops too where that spread
    would pass belief: what one station does to all its records also repeats from event to event, and
    would otherwise be imaged as an absurd value in the block beneath it. `noise` is the data's rms.
    """
    path = checkpoint.part(name, dampings=[], misfits=[], sizes=[], held_out=[], descents=[{} for _ in fits])
    if "descents" not in path:
        return path
    descents = [Descent(fit, prior, state, start) for fit, state in zip(fits, path["descents"], strict=True)]
    heaviest, dampings, scores = descents[0].curvature() ** 0.5, path["dampings"], path["held_out"]
    for _ in track(range(len(dampings), 1 if fixed else _MOST_DAMPINGS), "Choosing the damping"):
        lightest = noise * min(scores, default=1) ** 0.5 / prior.widest_spread if tests else 0.0
        damping = fixed or max(dampings[-1] / 2 if dampings else heaviest, lightest)
        if _past_the_best(scores) or (dampings and damping > 0.8 * dampings[-1]):
            break
        for descent in descents:
            descent.converge(damping, _SEARCH_STEPS * (4 if fixed else 1), _SEARCH_TOLERANCE, checkpoint.offer)
        dampings.append(damping)
        path["misfits"].append(_share([descent.state["misfit"] for descent in descents], fits))
        path["sizes"].append(float(np.mean([descent.size for descent in descents])))
        if tests:
            scores.append(_share([test.misfit(one.model) for test, one in zip(tests, descents, strict=True)], tests))
            if scores[-1] == min(scores):
                path["best_point"] = sum(descent.state["point"] for descent in descents) / len(descents)
    del path["descents"]
    return path


def _share(misfits: list[float], fits: list[Fit]) -> float:
    return (sum(misfits) + 1e-300) / (sum(fit.of_nothing for fit in fits) + 1e-300)


def _past_the_best(scores: list[float]) -> bool:
    """One clear rise or two slight ones; or next to nothing is left to predict."""
    if len(scores) < 2:
        return False
    best = int(np.argmin(scores))
    clear = best > 0 and scores[-1] - scores[best] > 0.02 * abs(1 - scores[best])
    return clear or len(scores) - best > 2 or scores[-1] < 1e-3


def _read_path(path: dict[str, Any]) -> tuple[float, dict[str, Any]]:
    """The best damping, and the curves that show it."""
    dampings, misfits, sizes = (np.array(path[name]) for name in ("dampings", "misfits", "sizes"))
    details: dict[str, Any] = {
        "trial_damping": ("trial", dampings),
        "trial_misfit": ("trial", np.sqrt(misfits)),
        "trial_model_norm": ("trial", sizes),
    }
    if not path["held_out"]:
        return float(dampings[_corner(misfits, sizes)]), details
    scores = np.array(path["held_out"])
    best = int(np.argmin(scores))
    details |= {"trial_held_out_misfit": ("trial", np.sqrt(scores)), "held_out_variance_reduction": 1 - scores[best]}
    if not 0 < best < len(scores) - 1:
        return float(dampings[best]), details
    around = slice(best - 1, best + 2)
    curving, slope, _ = np.polyfit(np.log(dampings[around] / dampings[best]), scores[around] - scores[best], 2)
    return float(dampings[best] * np.exp(-slope / (2 * curving))), details


def _corner(misfits: np.ndarray, sizes: np.ndarray) -> int:
    """Of the L-curve: the point farthest from the chord, with both logarithmic axes scaled to one length."""
    across, up = (np.log(np.maximum(values, 1e-30)) for values in (misfits, sizes))
    return int(np.argmin(sum((axis - axis.min()) / max(np.ptp(axis), 1e-30) for axis in (across, up))))
