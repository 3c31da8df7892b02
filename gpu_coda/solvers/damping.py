"""The search for the damping of least squares: by held-out events, or by the corner of the L-curve."""

from dataclasses import dataclass, field

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.common.progress import track
from gpu_coda.solvers.checkpoint import Checkpoint
from gpu_coda.solvers.descent import Descent, DescentState
from gpu_coda.solvers.prior import Prior
from gpu_coda.solvers.problem import Fit
from gpu_coda.solvers.solution import DampingSearch, Prediction

_MOST_DAMPINGS = 13  # each half the last
_STEPS = 14
_TOLERANCE = 1e-2


@dataclass
class DampingPath:
    """A value for each damping that was tried. Misfits are squared, and over that of a uniform medium."""

    dampings: list[float] = field(default_factory=list)
    misfits: list[float] = field(default_factory=list)
    sizes: list[float] = field(default_factory=list)
    held_out: list[float] = field(default_factory=list)
    """Empty if no events were held out."""
    best_point: DeviceArray = None
    """The folds' mean coefficients where they predicted best."""
    finished: bool = False

    def best_damping(self) -> float:
        dampings = np.array(self.dampings)
        if not self.held_out:
            return float(dampings[_corner(np.array(self.misfits), np.array(self.sizes))])
        scores = np.array(self.held_out)
        best = int(np.argmin(scores))
        if not 0 < best < len(scores) - 1:
            return float(dampings[best])
        around = slice(best - 1, best + 2)
        curving, slope, _ = np.polyfit(np.log(dampings[around] / dampings[best]), scores[around] - scores[best], 2)
        return float(dampings[best] * np.exp(-slope / (2 * curving)))

    def curves(self) -> DampingSearch:
        return DampingSearch(
            trial_damping=np.array(self.dampings),
            trial_misfit=np.sqrt(self.misfits),
            trial_model_norm=np.array(self.sizes),
            trial_held_out_misfit=np.sqrt(self.held_out) if self.held_out else None,
        )

    def prediction(self) -> Prediction | None:
        return Prediction(1 - min(self.held_out)) if self.held_out else None


@dataclass(frozen=True)
class Folds:
    """The data on which dampings are tried."""

    fits: list[Fit]
    tests: list[Fit]
    """What each of the fits is to predict. None are needed for the L-curve."""
    noise: float
    """The rms of the data."""


def follow_dampings(
    folds: Folds, prior: Prior, start: DeviceArray, fixed: float | None, checkpoint: Checkpoint, name: str
) -> DampingPath:
    """Go from heavy damping to light, each solution starting the next, until the tests are predicted worse.

    Damping is the data's noise over the spread of the prior's field. So it stops too where that spread
    would pass belief: what one station does to all its records also repeats from event to event, and
    would otherwise be imaged as an absurd value in the block beneath it.

    Parameters
    ----------
    folds, prior
        The data, and the prior that is on trial.
    start
        The first coefficients.
    fixed
        The only damping to try, if the study gives one.
    checkpoint, name
        Where the search keeps its state.
    """
    path = checkpoint.part(name, DampingPath())
    if path.finished:
        return path
    parts = [f"{name}, fold {number}" for number in range(len(folds.fits))]
    descents = [
        Descent(fit, prior, checkpoint.part(part, DescentState(start)))
        for fit, part in zip(folds.fits, parts, strict=True)
    ]
    heaviest = descents[0].curvature() ** 0.5
    most_dampings = 1 if fixed else _MOST_DAMPINGS
    most_steps = 4 * _STEPS if fixed else _STEPS
    for _ in track(range(len(path.dampings), most_dampings), "Choosing the damping"):
        unexplained = min(path.held_out, default=1) ** 0.5
        lightest = folds.noise * unexplained / prior.widest_spread if folds.tests else 0.0
        halved = path.dampings[-1] / 2 if path.dampings else heaviest
        damping = fixed or max(halved, lightest)
        if _past_the_best(path.held_out) or (path.dampings and damping > 0.8 * path.dampings[-1]):
            break
        for descent in descents:
            descent.converge(damping, most_steps, _TOLERANCE, checkpoint.offer)
        _extend(path, damping, descents, folds)
    path.finished = True
    for part in parts:
        checkpoint.forget(part)
    return path


def _extend(path: DampingPath, damping: float, descents: list[Descent], folds: Folds) -> None:
    path.dampings.append(damping)
    path.misfits.append(_share([descent.state.misfit for descent in descents], folds.fits))
    path.sizes.append(float(np.mean([descent.size for descent in descents])))
    if not folds.tests:
        return
    misfits = [test.misfit(descent.model) for test, descent in zip(folds.tests, descents, strict=True)]
    path.held_out.append(_share(misfits, folds.tests))
    if path.held_out[-1] == min(path.held_out):
        path.best_point = sum(descent.state.point for descent in descents) / len(descents)


def _share(misfits: list[float], fits: list[Fit]) -> float:
    return (sum(misfits) + 1e-300) / (sum(fit.of_nothing for fit in fits) + 1e-300)


def _past_the_best(scores: list[float]) -> bool:
    """One clear rise or two slight ones; or next to nothing is left to predict."""
    if len(scores) < 2:
        return False
    best = int(np.argmin(scores))
    clear = best > 0 and scores[-1] - scores[best] > 0.02 * abs(1 - scores[best])
    return clear or len(scores) - best > 2 or scores[-1] < 1e-3


def _corner(misfits: Array, sizes: Array) -> int:
    """Of the L-curve: the point farthest from the chord, with both logarithmic axes scaled to one length."""
    return int(np.argmin(_unit_logarithm(misfits) + _unit_logarithm(sizes)))


def _unit_logarithm(values: Array) -> Array:
    logarithms = np.log(np.maximum(values, 1e-30))
    return (logarithms - logarithms.min()) / max(np.ptp(logarithms), 1e-30)
