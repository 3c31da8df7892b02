"""The solvers by name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpu_coda.common.arrays import Array
from gpu_coda.common.settings import Section
from gpu_coda.methods.row_problems import average
from gpu_coda.solvers.checkpoint import Checkpoint
from gpu_coda.solvers.kaczmarz import art
from gpu_coda.solvers.problem import Problem, Solution
from gpu_coda.solvers.regularised import least_squares
from gpu_coda.solvers.scattering import backproject
from gpu_coda.solvers.simultaneous import sirt
from gpu_coda.solvers.solver_settings import ArtSettings, LeastSquaresSettings, SirtSettings


class Solver(NamedTuple):
    solve: Callable[[Any, Any, Checkpoint | None], Solution]
    settings: type[Section] | None


SOLVERS = {
    "backprojection": Solver(backproject, None),
    "sirt": Solver(sirt, SirtSettings),
    "art": Solver(art, ArtSettings),
    "least_squares": Solver(least_squares, LeastSquaresSettings),
    "average": Solver(average, None),
}


@dataclass(frozen=True)
class Repeat:
    """A solver with the choices that it made for the real data."""

    method: str
    settings: Any

    def __call__(self, problem: Problem) -> Array:
        return SOLVERS[self.method].solve(problem, self.settings, None).model
