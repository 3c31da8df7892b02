"""What a solver returns, and a solver that can be run again on other data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol, Self

from gpu_coda.common.arrays import Array
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.common.variables import curve, number, read_record
from gpu_coda.inference.verdict import Support
from gpu_coda.linear.plain_model import PlainModel

if TYPE_CHECKING:
    from xarray import Dataset


@dataclass(frozen=True)
class Prediction:
    held_out_variance_reduction: float = number("share of the variance of held-out events that is predicted")


@dataclass(frozen=True)
class Outside:
    outside_data: Array = curve(
        ("coda_record", "coda_window"), "part of ln e that is put down to structure outside the grid"
    )


@dataclass(frozen=True)
class DampingSearch:
    """The dampings that were tried, from heavy to light."""

    trial_damping: Array = curve("trial", "damping that was tried")
    trial_misfit: Array = curve("trial", "rms misfit over that without an image")
    trial_model_norm: Array = curve("trial", "norm of the prior's coefficients")
    trial_held_out_misfit: Array | None = curve(
        "trial", "rms misfit of held-out events over that without an image", optional=True
    )


@dataclass(frozen=True)
class Convergence:
    """The course of an iterative solver. The report draws it for any method that stores one."""

    misfit: Array = curve("iteration", "rms misfit over that without an image")
    held_out_misfit: Array | None = curve(
        "iteration", "rms misfit of held-out events over that without an image", optional=True
    )
    search: DampingSearch | None = None
    prediction: Prediction | None = None


class Choices(Protocol):
    """A record of the settings that a solver may choose from the data."""

    def fixed_in(self, settings: Any) -> Any:
        """The settings with these choices made, so that other data are treated alike."""


@dataclass(frozen=True)
class Solution:
    model: Array
    """On the host, over (depth, y, x)."""
    choices: Choices | None = None
    convergence: Convergence | None = None
    hits: Array | None = None
    """The records that sample each block, if the solver counted them on its way."""
    support: Support | None = None
    """If the solver held events out, and weighed its image against the plain model with all its terms."""
    terms: PlainModel | None = None
    """What the image was fitted along with, if stations and events had terms of their own."""
    outside: Array | None = None
    """The data of structure outside the grid, as they are fitted, if it found any."""


@dataclass(frozen=True)
class Solver:
    """A solving function with its settings."""

    function: Callable[[Any, Any, Checkpoint | None], Solution]
    settings: Any = None
    choices: type[Choices] | None = None
    """The kind of record in which it says what it chose."""
    model_alone: Callable[[Any, Any], Array] | None = None
    """A quicker way to the model than `function`, if there is one."""
    settled: bool = False
    """It holds no events out, and neither its settings nor the sizes of its terms depend on its image."""

    def solve(self, problem: Any, checkpoint: Checkpoint | None = None) -> Solution:
        return self.function(problem, self.settings, checkpoint)

    def __call__(self, problem: Any) -> Array:
        """The model alone, as the resolution tests want it."""
        return self.model_alone(problem, self.settings) if self.model_alone else self.solve(problem).model

    def fixed(self, choices: Choices | None) -> Self:
        """With nothing left to choose."""
        return self if choices is None else replace(self, settings=choices.fixed_in(self.settings))

    def as_for(self, image: "Dataset") -> Self:
        """With the choices that one band's image records."""
        return self if self.choices is None else self.fixed(read_record(self.choices, image))
