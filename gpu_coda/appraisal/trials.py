"""Images of made-up and resampled data, through the same operator, solver and settings as the real one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.ndimage import gaussian_filter

from gpu_coda.appraisal.linear_problem import LinearProblem, Nonlinear, PatternProblem
from gpu_coda.appraisal.resolution_settings import ResolutionSettings
from gpu_coda.appraisal.scaling import model_shape
from gpu_coda.common.arrays import Array
from gpu_coda.earth.bodies import Body, relative_value
from gpu_coda.inference.cross_validation import deal_events

CHECKERBOARDS = 4

SMALL_ANOMALY = 0.01
"""One to which every solver responds linearly."""

_SHIFTS = np.array([[0, 0, 0], [1, 1, 0], [1, 0, 1], [0, 1, 1]])  # of each checkerboard, in half cells


class Draw(NamedTuple):
    """One set of data to image. Its kind and its number decide its noise."""

    kind: str
    number: int
    quantity: int = 0
    """The one that holds the pattern, for the kinds that have a pattern."""


@dataclass(frozen=True)
class Trials:
    """Makes the image of any draw. All of them are over (quantities, depth, y, x)."""

    problem: PatternProblem
    solve: Callable[[Any], Array]
    """With every setting fixed."""
    settings: ResolutionSettings
    sampled: Array
    """(quantities, depth, y, x): where the real image has values."""
    tuned: bool = False
    """Some of those settings were chosen to suit the real data."""
    nonlinear: Nonlinear | None = None
    _local_counts: dict[tuple[int, float], Array] = field(default_factory=dict, init=False)

    @property
    def cell_km(self) -> float:
        return self.settings.cell_km or 2.5 * self.problem.feature_km

    def checkerboard(self, number: int) -> Array:
        """Cells of whole blocks. Each later board is shifted, so that no block is always on an edge."""
        grid = self.problem.grid
        cells = np.maximum(np.round(self.cell_km / grid.block_km), 1).astype(int)
        shifts = cells * _SHIFTS[number] // 2
        east, north, down = ((np.arange(grid.blocks[axis]) + shifts[axis]) // cells[axis] for axis in range(3))
        odd = (down[:, None, None] + north[:, None] + east) % 2
        return self.settings.contrast * (1 - 2 * odd)

    @cached_property
    def bodies(self) -> Mapping[str, list[Body]]:
        """The user's bodies, or else a spike, a column and a spheroid where the data are most sensitive."""
        if self.settings.bodies is not None:
            return self.settings.bodies
        grid = self.problem.grid
        centres_km = grid.centres_km()
        sensitivity = self.problem.sensitivity().reshape(-1, grid.size).sum(axis=0)
        middle_km = np.average(centres_km, axis=0, weights=sensitivity + 1e-30)
        nearest = np.argmin(((centres_km - middle_km) ** 2).sum(axis=1))
        centre_km = tuple(centres_km[nearest])
        half_km = np.maximum(self.cell_km / 2, 0.51 * grid.block_km)
        spike_km = np.maximum(half_km / 3, 0.51 * grid.block_km)
        column_km = (half_km[0], half_km[1], np.ptp(grid.depth_km))
        return {
            "spike": [Body(shape="box", centre_km=centre_km, radii_km=tuple(spike_km), alpha=5.0)],
            "column": [Body(shape="column", centre_km=centre_km, radii_km=column_km)],
            "spheroid": [Body(centre_km=centre_km, radii_km=tuple(half_km * [1.4, 1.4, 1]))],
        }

    def body(self, number: int, quantity: int) -> Array:
        """One test of `bodies`, as a model of one quantity."""
        grid = self.problem.grid
        bodies = list(self.bodies.values())[number]
        ratio = relative_value(bodies, grid.centres_km()).reshape(grid.shape)
        return self.problem.scalings[quantity].model_of_ratio(ratio)

    def probe(self, number: int, quantity: int) -> Array:
        """Random signs in the sampled blocks."""
        random = np.random.default_rng([self.settings.seed, number])
        return random.choice([-1.0, 1.0], self.problem.grid.shape) * self.sampled[quantity]

    def local_mean(self, image: Array, quantity: int, share: float) -> Array:
        """Over a quantity's sampled blocks, with a Gaussian of this share of a cell."""
        sampled = self.sampled[quantity]
        widths = share * self.cell_km / self.problem.grid.block_km[::-1]
        if (quantity, share) not in self._local_counts:
            self._local_counts[quantity, share] = gaussian_filter(sampled.astype(np.float32), widths, mode="constant")
        counts = self._local_counts[quantity, share]
        sums = gaussian_filter((image * sampled).astype(np.float32), widths, mode="constant")
        return sums / np.maximum(counts, 1e-12)

    def __call__(self, draw: Draw) -> Array:
        """A kind that starts with "untuned " is imaged by the first step of a solver alone."""
        if self.nonlinear and self.nonlinear.refit and draw.kind == "half":
            return self.nonlinear.refit(self._half_records[draw.number], draw.number).astype(np.float32)
        kind = draw.kind.removeprefix("untuned ")
        random = np.random.default_rng([self.settings.seed, draw.number, *kind.encode()])
        problem = self._problem_of(draw._replace(kind=kind), random)
        if kind == draw.kind:
            return self.solve(problem).reshape(self.sampled.shape).astype(np.float32)
        steps = cast(LinearProblem, problem).first_step().reshape(self.sampled.shape)
        return np.array([self.local_mean(step, quantity, 0.25) for quantity, step in enumerate(steps)], np.float32)

    def _problem_of(self, draw: Draw, random: np.random.Generator) -> PatternProblem:
        problem = self.problem
        match draw.kind:
            case "real":
                return self._with_pattern(np.zeros(problem.grid.shape), draw.quantity, problem.data)
            case "null":
                return problem.with_data(problem.scrambled(random))
            case "half":
                return self._halves[draw.number]
            case "null half":
                half = self._halves[1]
                return half.with_data(half.scrambled(random))
            case "bootstrap":
                return cast(LinearProblem, problem).select(_resampled(problem.events, random))
            case "probe":
                return self._with_pattern(SMALL_ANOMALY * self.probe(draw.number, draw.quantity), draw.quantity)
            case "block":
                spike = np.zeros(problem.grid.shape)
                spike.flat[draw.number] = SMALL_ANOMALY
                return self._with_pattern(spike, draw.quantity)
            case "checkerboard":
                truth = self.checkerboard(draw.number)
            case _:
                truth = self.body(draw.number, draw.quantity)
        noise = problem.scrambled(random) if self.settings.noise else None
        return self._with_pattern(truth, draw.quantity, noise)

    @cached_property
    def _half_records(self) -> list[Array]:
        return deal_events(self.problem.events, 2, self.settings.seed)

    @cached_property
    def _halves(self) -> list[LinearProblem]:
        return [cast(LinearProblem, self.problem).select(half) for half in self._half_records]

    def _with_pattern(self, pattern: Array, quantity: int, noise: Array | None = None) -> PatternProblem:
        problem = self.problem
        models = np.zeros(self.sampled.shape)
        models[quantity] = pattern
        model = models.reshape(model_shape(problem.grid, len(models)))
        return problem.with_data(problem.synthetic(model, noise))


def _resampled(events: Array, random: np.random.Generator) -> Array:
    """The records of as many events, drawn with replacement."""
    labels = np.unique(events, return_inverse=True)[1]
    count = labels.max() + 1
    repeats = np.bincount(random.integers(count, size=count), minlength=count)
    return np.repeat(np.arange(len(events)), repeats[labels])
