"""Minimising misfit + damping² |coefficients|² / 2 by L-BFGS, in any backend's namespace."""

from collections.abc import Callable
from typing import Any

from gpu_coda.common.arrays import DeviceArray
from gpu_coda.solvers.prior import Prior
from gpu_coda.solvers.problem import Fit, inner

_REMEMBERED_STEPS = 8
_HALVINGS = 12


class Descent:
    """All that changes is in `state`, so that a checkpoint can hold it. The damping may change between
    steps: what has been learnt of the misfit's curvature still holds."""

    def __init__(self, fit: Fit, prior: Prior, state: dict[str, Any], start: DeviceArray) -> None:
        self._fit, self._prior, self.state = fit, prior, state
        if "point" not in state:
            misfit, gradient = self._evaluate(start)
            state.update(point=start, misfit=misfit, gradient=gradient, steps=[], changes=[], curvature=None)

    @property
    def model(self) -> DeviceArray:
        return self._prior.model_and_slope(self.state["point"])[0]

    @property
    def size(self) -> float:
        return inner(self.state["point"], self.state["point"]) ** 0.5

    def _evaluate(self, point: DeviceArray) -> tuple[float, DeviceArray]:
        model, slope = self._prior.model_and_slope(point)
        misfit, gradient = self._fit.misfit_and_gradient(model)
        return misfit, self._prior.pull_back(gradient, slope)

    def curvature(self) -> float:
        """Of the misfit along its first gradient, which is near its largest. No damping above its root matters."""
        state = self.state
        if state["curvature"] is None:
            length = inner(state["gradient"], state["gradient"]) ** 0.5
            probe = state["gradient"] * (-0.01 / max(length, 1e-30))
            change = self._evaluate(state["point"] + probe)[1] - state["gradient"]
            state["curvature"] = max(abs(inner(change, probe)) / 0.01**2, 1e-12)
        return state["curvature"]

    def converge(self, damping: float, most_steps: int, tolerance: float, between: Callable[[], None]) -> list[float]:
        """Step until three steps gain less than `tolerance` of all that has been gained or is left.

        Returns the misfit before the first step and after each.
        """
        state = self.state
        if state.get("damping") != damping:
            state.update(damping=damping, objectives=[self._objective(damping)], misfits=[state["misfit"]], stuck=False)
        objectives = state["objectives"]
        while len(objectives) <= most_steps and not state["stuck"]:
            scale = min(self._fit.of_nothing - objectives[-1], objectives[-1])
            if len(objectives) > 3 and objectives[-4] - objectives[-1] <= tolerance * scale:
                break
            state["stuck"] = not self._step(damping)
            objectives.append(self._objective(damping))
            state["misfits"].append(state["misfit"])
            between()
        return state["misfits"]

    def _objective(self, damping: float) -> float:
        return self.state["misfit"] + (damping * self.size) ** 2 / 2

    def _step(self, damping: float) -> bool:
        state = self.state
        gradient = state["gradient"] + damping**2 * state["point"]
        step = self._newton_step(gradient, damping)
        objective, slope = self._objective(damping), inner(gradient, step)
        for _ in range(_HALVINGS):
            if -slope <= 1e-7 * objective:  # lost in float32's rounding
                return False
            point = state["point"] + step
            misfit, new_gradient = self._evaluate(point)
            rise = misfit + damping**2 * inner(point, point) / 2 - objective
            if rise <= 1e-4 * slope:
                state["steps"] = [*state["steps"], step][-_REMEMBERED_STEPS:]
                state["changes"] = [*state["changes"], new_gradient - state["gradient"]][-_REMEMBERED_STEPS:]
                state.update(point=point, misfit=misfit, gradient=new_gradient)
                return True
            shrink = max(0.1, min(-slope / (2 * (rise - slope)), 0.5))  # the least of a parabola
            step, slope = step * shrink, slope * shrink
        return False

    def _newton_step(self, gradient: DeviceArray, damping: float) -> DeviceArray:
        """The two-loop recursion, over the remembered steps along which the objective curves up."""
        direction, used, scale = -gradient, [], None
        for step, change in zip(self.state["steps"][::-1], self.state["changes"][::-1], strict=True):
            change = change + damping**2 * step
            if (curving := inner(step, change)) > 0:
                share = inner(step, direction) / curving
                direction = direction - share * change
                used.append((step, change, curving, share))
                scale = scale or curving / inner(change, change)
        direction = direction * (scale or 1 / (self.curvature() + damping**2))
        for step, change, curving, share in used[::-1]:
            direction = direction + (share - inner(change, direction) / curving) * step
        return direction
