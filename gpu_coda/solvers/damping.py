"""The search for the damping of least squares: by held-out events, or by the corner of the L-curve."""

from dataclasses import dataclass, field

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.common.progress import track
from gpu_coda.solvers.checkpoint import Checkpoint
from gpu_coda.solvers.descent import Descent, DescentState
from gpu_coda.solvers.held_out import HeldOut
from gpu_coda.solvers.misfit import Fit
from gpu_coda.solvers.prior import Prior
from gpu_coda.solvers.solution import DampingSearch

_MOST_DAMPINGS = 14  # each half the last
_STEPS = 14
_TOLERANCE = 1e-2


@dataclass
class DampingPath:
    """A value for each damping that was tried. Misfits are squared, and over that of the plain model."""

    dampings: list[float] = field(default_factory=list)
    misfits: list[float] = field(default_factory=list)
    sizes: list[float] = field(default_factory=list)
    held_out: list[float] = field(default_factory=list)
    """Empty if no events were held out."""
    losses: list[Array] = field(default_factory=list)
    """Of the held-out records."""
    contrasts: list[float] = field(default_factory=list)
    """Of the folds' images; see Prior."""
    best_point: DeviceArray = None
    """The folds' mean coefficients where they predicted best."""
    finished: bool = False

    @property
    def best(self) -> int:
        """The trial that predicts best, or else the corner of the L-curve."""
        return int(np.argmin(self.held_out)) if self.held_out else _corner(np.array(self.misfits), np.array(self.sizes))

    def damping_at(self, trial: int) -> float:
        """That of the best trial is refined between its neighbours."""
        dampings = np.array(self.dampings)
        if trial != self.best or not 0 < trial < len(self.held_out) - 1:
            return float(dampings[trial])
        around = slice(trial - 1, trial + 2)
        rises = np.array(self.held_out[around]) - self.held_out[trial]
        curving, slope, _ = np.polyfit(np.log(dampings[around] / dampings[trial]), rises, 2)
        return float(dampings[trial] * np.exp(-slope / (2 * curving)))

    def curves(self) -> DampingSearch:
        return DampingSearch(
            trial_damping=np.array(self.dampings),
            trial_misfit=np.sqrt(self.misfits),
            trial_model_norm=np.array(self.sizes),
            trial_held_out_misfit=np.sqrt(self.held_out) if self.held_out else None,
        )


@dataclass(frozen=True)
class Folds:
    """The data on which dampings are tried."""

    fits: list[Fit]
    held_out: HeldOut | None
    """What the fits are to predict. The L-curve needs none."""
    noise: float
    """Of the data."""


def follow_dampings(
    folds: Folds, prior: Prior, start: DeviceArray, fixed: float | None, checkpoint: Checkpoint, name: str
) -> DampingPath:
    """Go from heavy damping to light, each solution starting the next, until held-out events are predicted worse.

    Damping is the data's noise over the spread of the prior's field. So it stops too where that spread
    would pass belief.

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
    # An image that is not supported keeps the first damping, which must leave it faint.
    first_factor = 2 if folds.held_out else 1
    most_dampings = 1 if fixed else _MOST_DAMPINGS
    most_steps = 4 * _STEPS if fixed else _STEPS
    for _ in track(range(len(path.dampings), most_dampings), "Choosing the damping"):
        unexplained = min(path.held_out, default=1) ** 0.5
        lightest = folds.noise * unexplained / prior.widest_spread if folds.held_out else 0.0
        halved = path.dampings[-1] / 2 if path.dampings else first_factor * max(heaviest, lightest)
        damping = fixed or max(halved, lightest)
        if _past_the_best(path.held_out) or (path.dampings and damping > 0.8 * path.dampings[-1]):
            break
        for descent in descents:
            descent.converge(damping, most_steps, _TOLERANCE, checkpoint.offer)
        _extend(path, damping, descents, folds, prior)
    path.finished = True
    for part in parts:
        checkpoint.forget(part)
    return path


def _extend(path: DampingPath, damping: float, descents: list[Descent], folds: Folds, prior: Prior) -> None:
    path.dampings.append(damping)
    path.misfits.append(_share([descent.state.misfit for descent in descents], folds.fits))
    path.sizes.append(float(np.mean([descent.size for descent in descents])))
    if not folds.held_out:
        return
    models = [descent.model for descent in descents]
    path.losses.append(folds.held_out.losses(models))
    path.contrasts.append(float(np.mean([prior.contrast(model) for model in models])))
    path.held_out.append(folds.held_out.share(path.losses[-1]))
    if path.held_out[-1] == min(path.held_out):
        path.best_point = sum(descent.state.point for descent in descents) / len(descents)


def _share(misfits: list[float], fits: list[Fit]) -> float:
    return (sum(misfits) + 1e-300) / (sum(fit.of_nothing for fit in fits) + 1e-300)


def _past_the_best(scores: list[float]) -> bool:
    """One clear rise or two slight ones; or next to nothing is left to predict, or to gain."""
    if len(scores) < 2:
        return False
    best = int(np.argmin(scores))
    clear = best > 0 and scores[-1] - scores[best] > 0.02 * abs(1 - scores[best])
    level = best > 0 and abs(scores[-2] - scores[-1]) < min(0.005 * (1 - scores[best]), 0.1 * scores[best])
    return clear or level or len(scores) - best > 2 or scores[-1] < 1e-3


def _corner(misfits: Array, sizes: Array) -> int:
    """Of the L-curve: the point farthest from the chord, with both logarithmic axes scaled to one length."""
    return int(np.argmin(_unit_logarithm(misfits) + _unit_logarithm(sizes)))


def _unit_logarithm(values: Array) -> Array:
    logarithms = np.log(np.maximum(values, 1e-30))
    return (logarithms - logarithms.min()) / max(np.ptp(logarithms), 1e-30)
