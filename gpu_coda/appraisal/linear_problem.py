"""All that the tests of an image ask of its problem. `linear.problem.Problem` is one such."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from gpu_coda.appraisal.results import CrossValidation
from gpu_coda.appraisal.scaling import Scaling
from gpu_coda.common.arrays import Array
from gpu_coda.earth.grid import Grid
from gpu_coda.inference.cross_validation import Split


class PatternProblem(Protocol):
    """Enough to image test patterns, and to score a model.

    Arrays are on the host. A model is zero in the reference medium. It is over (depth, y, x) for one
    quantity, and over (quantities, depth, y, x) for several.
    """

    @property
    def grid(self) -> Grid: ...

    @property
    def scalings(self) -> tuple[Scaling, ...]:
        """One for each quantity."""

    @property
    def events(self) -> Array:
        """A label for each record."""

    @property
    def feature_km(self) -> float:
        """About the smallest feature that the network can tell apart."""

    @property
    def data(self) -> Array: ...

    def with_data(self, data: Array) -> Self: ...

    def scrambled(self, random: np.random.Generator) -> Array:
        """Data with the same noise and no structure."""

    def synthetic(self, model: Array, noise: Array | None = None) -> Array:
        """The data of a model. `noise` is from `scrambled`, or is the data themselves."""

    def sensitivity(self) -> Array:
        """Shaped as a model, and not negative: how much all the data together sense each block."""

    def observed_and_predicted(self, model: Array) -> tuple[Array, Array]:
        """Two vectors to compare, without the nuisance terms. Both are zero for the reference medium's data."""


class LinearProblem(PatternProblem, Protocol):
    """Data that are linear in a model, or nearly so. They can be resampled too."""

    def select(self, records: Array) -> Self:
        """The problem of some records, which may repeat."""

    def first_step(self) -> Array:
        """Shaped as a model: the data sent back through the operator, with no setting chosen to suit them."""


class Nonlinear(NamedTuple):
    """Of an image that one linear step does not make again, so that only test patterns can be imaged by such a step.

    Scrambled and resampled data would be tests of some other image. Its method has its own verdict and uncertainty.
    """

    refit: Callable[[Array, int], Array] | None
    """From half of the records, and that half's number, to the model of a whole fit. None if halves say nothing."""
    validation: CrossValidation | None
    """The method's own."""


class Linearised(NamedTuple):
    """A problem, and the way in which its image was made."""

    problem: PatternProblem
    """A LinearProblem, unless there is `nonlinear`."""
    solve: Callable[[Any], Array]
    """From such a problem to its model, with every setting fixed."""
    tuned: bool = False
    """Some of those settings were chosen to suit the real data."""
    nonlinear: Nonlinear | None = None
    splits: Callable[[int, int], list[Split]] | None = None
    """From a number of folds and a seed, if events share errors. By default they are dealt one by one."""
