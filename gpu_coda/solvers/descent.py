"""Minimising misfit + damping² |coefficients|² / 2 by L-BFGS, in any backend's namespace."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from gpu_coda.common.arrays import DeviceArray
from gpu_coda.solvers.misfit import Fit, inner
from gpu_coda.solvers.prior import Prior

_REMEMBERED_STEPS = 8
_HALVINGS = 12
_PROBE_LENGTH = 0.01


@dataclass
class DescentState:
    """All that changes, so that a checkpoint can hold it."""

    point: DeviceArray
    """The prior's coefficients."""
    misfit: float = 0.0
    gradient: DeviceArray = None
    """Of the misfit alone. None until the first point is evaluated."""
    steps: list[DeviceArray] = field(default_factory=list)
    changes: list[DeviceArray] = field(default_factory=list)
    """Of the gradient, over each of the steps."""
    curvature: float | None = None
    damping: float | None = None
    objectives: list[float] = field(default_factory=list)
    misfits: list[float] = field(default_factory=list)
    """Both since the damping last changed."""
    stuck: bool = False


class _Correction(NamedTuple):
    step: DeviceArray
    change: DeviceArray
    curving: float
    share: float


class Descent:
    """The damping may change between steps: what has been learnt of the misfit's curvature still holds."""

    def __init__(self, fit: Fit, prior: Prior, state: DescentState) -> None:
        self._fit = fit
        self._prior = prior
        self.state = state
        if state.gradient is None:
            state.misfit, state.gradient = self._evaluate(state.point)

    @property
    def model(self) -> DeviceArray:
        return self._prior.model_and_slope(self.state.point)[0]

    @property
    def size(self) -> float:
        return inner(self.state.point, self.state.point) ** 0.5

    def _evaluate(self, point: DeviceArray) -> tuple[float, DeviceArray]:
        model, slope = self._prior.model_and_slope(point)
        misfit, gradient = self._fit.misfit_and_gradient(model)
        return misfit, self._prior.pull_back(gradient, slope)

    def curvature(self) -> float:
        """Of the misfit along its first gradient, which is near its largest. No damping above its root matters."""
        state = self.state
        if state.curvature is None:
            length = inner(state.gradient, state.gradient) ** 0.5
            probe = state.gradient * (-_PROBE_LENGTH / max(length, 1e-30))
            change = self._evaluate(state.point + probe)[1] - state.gradient
            state.curvature = max(abs(inner(change, probe)) / _PROBE_LENGTH**2, 1e-12)
        return state.curvature

    def converge(self, damping: float, most_steps: int, tolerance: float, between: Callable[[], None]) -> list[float]:
        """Step until three steps gain less than `tolerance` of all that has been gained or is left.

        `between` is called after each step. Returns the misfit before the first step and after each.
        """
        state = self.state
        if state.damping != damping:
            state.damping = damping
            state.objectives = [self._objective(damping)]
            state.misfits = [state.misfit]
            state.stuck = False
        objectives = state.objectives
        while len(objectives) <= most_steps and not state.stuck:
            scale = min(self._fit.of_nothing - objectives[-1], objectives[-1])
            if len(objectives) > 3 and objectives[-4] - objectives[-1] <= tolerance * scale:
                break
            state.stuck = not self._step(damping)
            objectives.append(self._objective(damping))
            state.misfits.append(state.misfit)
            between()
        return state.misfits

    def _objective(self, damping: float) -> float:
        return self.state.misfit + (damping * self.size) ** 2 / 2

    def _step(self, damping: float) -> bool:
        """False if no step lowers the objective."""
        state = self.state
        gradient = state.gradient + damping**2 * state.point
        step = self._newton_step(gradient, damping)
        objective = self._objective(damping)
        slope = inner(gradient, step)
        for _ in range(_HALVINGS):
            if -slope <= 1e-7 * objective:  # lost in float32's rounding
                return False
            point = state.point + step
            misfit, new_gradient = self._evaluate(point)
            rise = misfit + damping**2 * inner(point, point) / 2 - objective
            if rise <= 1e-4 * slope:
                state.steps = [*state.steps, step][-_REMEMBERED_STEPS:]
                state.changes = [*state.changes, new_gradient - state.gradient][-_REMEMBERED_STEPS:]
                state.point = point
                state.misfit = misfit
                state.gradient = new_gradient
                return True
            shrink = max(0.1, min(-slope / (2 * (rise - slope)), 0.5))  # the least of a parabola
            step = step * shrink
            slope = slope * shrink
        return False

    def _newton_step(self, gradient: DeviceArray, damping: float) -> DeviceArray:
        """The two-loop recursion, over the remembered steps along which the objective curves up."""
        direction = -gradient
        corrections = []
        scale = None
        for step, change in zip(self.state.steps[::-1], self.state.changes[::-1], strict=True):
            change = change + damping**2 * step
            curving = inner(step, change)
            if curving > 0:
                share = inner(step, direction) / curving
                direction = direction - share * change
                corrections.append(_Correction(step, change, curving, share))
                scale = scale or curving / inner(change, change)
        direction = direction * (scale or 1 / (self.curvature() + damping**2))
        for step, change, curving, share in corrections[::-1]:
            direction = direction + (share - inner(change, direction) / curving) * step
        return direction
