"""Minimising misfit + damping² |coefficients|² / 2 by L-BFGS, in any backend's namespace."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.linear.fusing import fused
from gpu_coda.linear.misfit import Misfit, inner
from gpu_coda.linear.prior import Prior

_REMEMBERED_STEPS = 8
_HALVINGS = 12
_PROBE_LENGTH = 0.01
_FIRST_LENGTH = 1.0
_POLISH = 0.01  # of what may be left to gain, which makes the error of the image ten times smaller

# The rows of the history. Each remembered step is followed by the change of the gradient over it.
_POINT, _GRADIENT, _FIRST_STEP = range(3)
_ROWS = _FIRST_STEP + 2 * _REMEMBERED_STEPS


@dataclass
class DescentState:
    """All that changes, so that a checkpoint can hold it."""

    history: DeviceArray = None
    """The prior's coefficients, the gradient of the misfit alone, and the remembered steps. None at first."""
    step_rows: list[int] = field(default_factory=list)
    """Oldest first."""
    misfit: float = 0.0
    damping: float | None = None
    objectives: list[float] = field(default_factory=list)
    misfits: list[float] = field(default_factory=list)
    """Both since the damping last changed."""
    stuck: bool = False


class Descent:
    """The damping may change between steps: what has been learnt of the misfit's curvature still holds.

    Every vector that L-BFGS forms is a mix of the history's rows. So one product gives all their inner products,
    the recursion runs on the host, and a second product gives the step.
    """

    def __init__(self, backend: Backend, fit: Misfit, prior: Prior, state: DescentState) -> None:
        self._backend = backend
        self._fit = fit
        self._prior = prior
        self.state = state
        if state.history is None:
            history = backend.namespace.zeros((_ROWS, prior.size), np.float32)
            state.misfit, gradient = fit.misfit_and_gradient(None)
            history[_GRADIENT] = prior.pull_back(gradient, prior.model_and_slope(history[_POINT])[1])
            state.history = history
        self._products = self._inner_products()

    @property
    def point(self) -> DeviceArray:
        return self.state.history[_POINT]

    @property
    def model(self) -> DeviceArray:
        return self._prior.model_and_slope(self.point)[0]

    @property
    def size(self) -> float:
        return float(self._products[_POINT, _POINT]) ** 0.5

    def _inner_products(self) -> Array:
        used = self.state.history[: _FIRST_STEP + 2 * len(self.state.step_rows)]
        return self._backend.to_host(used @ used.T).astype(float)

    def _evaluate(self, point: DeviceArray) -> tuple[float, DeviceArray]:
        model, slope = self._prior.model_and_slope(point)
        misfit, gradient = self._fit.misfit_and_gradient(model)
        return misfit, self._prior.pull_back(gradient, slope)

    def curvature(self) -> float:
        """Of the misfit along its first gradient, which is near its largest. No damping above its root matters."""
        gradient = self.state.history[_GRADIENT]
        probe = gradient * (-_PROBE_LENGTH / max(float(self._products[_GRADIENT, _GRADIENT]) ** 0.5, 1e-30))
        change = self._evaluate(self.point + probe)[1] - gradient
        return max(abs(inner(change, probe)) / _PROBE_LENGTH**2, 1e-12)

    def converge(
        self, damping: float, most_steps: int, tolerance: float, between: Callable[[], None], polish: bool = False
    ) -> list[float]:
        """Step until the last steps gain less than `tolerance` of all that has been gained or is left.

        It stops sooner if the damping is so heavy that no more could be gained; with `polish`, only if far less could.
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
            slight = tolerance * min(self._fit.of_nothing - objectives[-1], objectives[-1])
            if len(objectives) > 3 and objectives[-4] - objectives[-1] <= slight:
                break
            state.stuck = not self._step(damping, _POLISH * slight if polish else slight)
            objectives.append(self._objective(damping))
            state.misfits.append(state.misfit)
            between()
        return state.misfits

    def _objective(self, damping: float) -> float:
        return self.state.misfit + (damping * self.size) ** 2 / 2

    def _step(self, damping: float, slight: float) -> bool:
        """False if no step lowers the objective, or if none could by more than a `slight` amount."""
        state = self.state
        products = self._products
        rows = np.eye(len(products))
        gradient = rows[_GRADIENT] + damping**2 * rows[_POINT]
        # The damping alone makes the objective curve this much, which bounds what is left to gain.
        if gradient @ products @ gradient / (2 * damping**2) <= slight:
            return False
        step = self._newton_step(gradient, damping)
        slope = float(gradient @ products @ step)
        for _ in range(_HALVINGS):
            if -slope <= 1e-7 * self._objective(damping):  # lost in float32's rounding
                return False
            mixes = self._backend.namespace.asarray(np.array([rows[_POINT] + step, step]), np.float32)
            moved = mixes @ state.history[: len(rows)]
            misfit, new_gradient = self._evaluate(moved[0])
            rise = misfit - state.misfit + damping**2 * float((rows[_POINT] + step / 2) @ products @ step)
            if rise <= 1e-4 * slope:
                self._remember(moved[0], moved[1], new_gradient)
                state.misfit = misfit
                return True
            shrink = max(0.1, min(-slope / (2 * (rise - slope)), 0.5))  # the least of a parabola
            step = step * shrink
            slope = slope * shrink
        return False

    def _remember(self, point: DeviceArray, step: DeviceArray, gradient: DeviceArray) -> None:
        history = self.state.history
        step_rows = self.state.step_rows
        row = step_rows.pop(0) if len(step_rows) == _REMEMBERED_STEPS else _FIRST_STEP + 2 * len(step_rows)
        step_rows.append(row)
        places = (history[place] for place in (_POINT, _GRADIENT, row, row + 1))
        fused(self._backend.namespace, _write_step)(point, gradient, step, *places)
        self._products = self._inner_products()

    def _newton_step(self, gradient: Array, damping: float) -> Array:
        """The two-loop recursion, on mixes of rows, over the remembered steps along which the objective curves up."""
        products = self._products
        rows = np.eye(len(products))
        direction = -gradient
        corrections = []
        scale = None
        for row in self.state.step_rows[::-1]:
            change = rows[row + 1] + damping**2 * rows[row]
            with_change = products @ change
            curving = with_change[row]
            if curving > 0:
                share = products[row] @ direction / curving
                direction = direction - share * change
                corrections.append((row, with_change / curving, share))
                scale = scale or curving / (with_change @ change)
        # With nothing remembered, the damping's own curvature gives the longest step that could be right.
        length = float(gradient @ products @ gradient) ** 0.5
        direction = direction * (scale or 1 / max(damping**2, length / _FIRST_LENGTH))
        for row, with_change, share in corrections[::-1]:
            direction[row] += share - with_change @ direction
        return direction


def _write_step(
    namespace: Any, point: DeviceArray, gradient: DeviceArray, step: DeviceArray, *rows: DeviceArray
) -> None:
    point_row, gradient_row, step_row, change_row = rows
    change_row[...] = gradient - gradient_row
    step_row[...] = step
    point_row[...] = point
    gradient_row[...] = gradient
