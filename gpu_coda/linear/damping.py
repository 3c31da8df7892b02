"""The search for the damping of least squares: by held-out events, or by the corner of the L-curve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.common.progress import track
from gpu_coda.linear.descent import Descent, DescentState
from gpu_coda.linear.misfit import Misfit
from gpu_coda.linear.prior import Prior
from gpu_coda.linear.solution import DampingSearch

_MOST_DAMPINGS = 16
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
    """Of the folds' mean image; see `Referee`."""
    best_models: list[DeviceArray] = field(default_factory=list)
    """The folds', where they predicted best."""
    heaviest: float = 0.0
    """The damping above which the image is only fainter."""
    finished: bool = False

    @property
    def best(self) -> int:
        """The trial that predicts best, or else the corner of the L-curve."""
        return int(np.argmin(self.held_out)) if self.held_out else _corner(np.array(self.misfits), np.array(self.sizes))

    def curves(self) -> DampingSearch:
        return DampingSearch(
            trial_damping=np.array(self.dampings),
            trial_misfit=np.sqrt(self.misfits),
            trial_model_norm=np.array(self.sizes),
            trial_held_out_misfit=np.sqrt(self.held_out) if self.held_out else None,
        )


class Referee(NamedTuple):
    """Of the folds' models, by the events that they hold out."""

    losses: Callable[[Sequence[DeviceArray]], Array]
    share: Callable[[Array], float]
    """Of the plain model's losses."""
    contrast: Callable[[DeviceArray], float]
    """How far a model is from uniform."""
    noise: float
    """Of the data."""


@dataclass(frozen=True)
class Dampings:
    """The data on which dampings are tried."""

    backend: Backend
    fits: Sequence[Misfit]
    referee: Referee | None = None
    """The L-curve needs none."""
    fixed: float | None = None
    """The only damping to try, if the study gives one."""

    def follow(self, prior: Prior, checkpoint: Checkpoint, name: str) -> DampingPath:
        """Go from heavy damping to light, each solution starting the next, until held-out events are predicted worse.

        Damping is the data's noise over the spread of the prior's field. So it stops too where that spread
        would pass belief. The search keeps its state in `checkpoint`, under `name`.
        """
        path = checkpoint.part(name, DampingPath())
        if path.finished:
            return path
        parts = [f"{name}, fold {number}" for number in range(len(self.fits))]
        descents = [
            Descent(self.backend, fit, prior, checkpoint.part(part, DescentState()))
            for fit, part in zip(self.fits, parts, strict=True)
        ]
        path.heaviest = path.heaviest or descents[0].curvature() ** 0.5
        # An image that is not supported keeps the first damping, which must leave it faint.
        first_factor = 2 if self.referee else 1
        most_dampings = 1 if self.fixed else _MOST_DAMPINGS
        most_steps = 4 * _STEPS if self.fixed else _STEPS
        for _ in track(range(len(path.dampings), most_dampings), "Choosing the damping"):
            unexplained = min(path.held_out, default=1) ** 0.5
            lightest = self.referee.noise * unexplained / prior.kind.widest_spread if self.referee else 0.0
            lighter = (
                path.dampings[-1] / prior.kind.damping_step
                if path.dampings
                else first_factor * max(path.heaviest, lightest)
            )
            damping = self.fixed or max(lighter, lightest)
            if _past_the_best(path.held_out) or (path.dampings and damping > 0.8 * path.dampings[-1]):
                break
            for descent in descents:
                descent.converge(damping, most_steps, _TOLERANCE, checkpoint.offer)
            self._extend(path, damping, descents)
        path.finished = True
        for part in parts:
            checkpoint.forget(part)
        return path

    def _extend(self, path: DampingPath, damping: float, descents: list[Descent]) -> None:
        misfit = sum(descent.state.misfit for descent in descents)
        path.dampings.append(damping)
        path.misfits.append((max(misfit, 0) + 1e-300) / (sum(fit.of_nothing for fit in self.fits) + 1e-300))
        path.sizes.append(float(np.mean([descent.size for descent in descents])))
        if self.referee:
            models = [descent.model for descent in descents]
            path.losses.append(self.referee.losses(models))
            path.held_out.append(self.referee.share(path.losses[-1]))
            path.contrasts.append(self.referee.contrast(sum(models) / len(models)))
            if path.best == len(path.held_out) - 1:
                path.best_models = models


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
