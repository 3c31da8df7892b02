"""What an image resolves, and whether noise could have made it.

Every test sends other data through the same operator, solver and settings, so it suits any method.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from gpu_coda.common.arrays import Array
from gpu_coda.common.progress import track
from gpu_coda.earth.bodies import Body, relative_value
from gpu_coda.solvers.checkpoint import Checkpoint
from gpu_coda.solvers.problem import Problem
from gpu_coda.solvers.solver_settings import ResolutionSettings

LEVEL = 0.05
"""The chance, with noise alone, that any block at all is marked significant."""

RESOLVED_CORRELATION = 0.5

EXACT_BLOCKS = 250
"""Up to this many sampled blocks, the resolution matrix is worked out column by column."""

_CHECKERBOARDS = 4
_SMALL = 0.01  # an anomaly to which every solver responds linearly

Draw = tuple[str, int]
Images = Callable[[str, Iterable[int]], list[Array]]
"""Gives the images of the draws of one kind."""
Spread = Callable[[Callable[[Draw], Array], list[Draw]], Iterable[Array]]
"""Maps a function over draws, in order: `map` itself, or a cluster's."""


@dataclass(frozen=True)
class Trials:
    """Images of made-up and resampled data. A draw is a kind and a number, and decides its own noise."""

    problem: Problem
    solve: Callable[[Problem], Array]
    """With every setting fixed."""
    settings: ResolutionSettings
    sampled: Array
    tuned: bool = False
    """Some of those settings were chosen to suit the real data."""

    @property
    def cell_km(self) -> float:
        return self.settings.cell_km or 2.5 * self.problem.feature_km

    def checkerboard(self, number: int) -> Array:
        """Cells of whole blocks. Each later board is shifted, so that no block is always on an edge."""
        grid = self.problem.grid
        cells = np.maximum(np.round(self.cell_km / grid.block_km), 1).astype(int)
        shifts = cells * np.array([[0, 0, 0], [1, 1, 0], [1, 0, 1], [0, 1, 1]])[number] // 2
        east, north, down = (
            (np.arange(n) + shift) // cell for n, shift, cell in zip(grid.blocks, shifts, cells, strict=True)
        )
        return self.settings.contrast * (1 - 2 * ((down[:, None, None] + north[:, None] + east) % 2))

    @cached_property
    def bodies(self) -> Mapping[str, Array]:
        """The user's bodies, or else a spike, a column and a spheroid where the data are most sensitive."""
        grid, problem = self.problem.grid, self.problem
        centres_km = grid.centres_km()
        chosen = self.settings.bodies
        if chosen is None:
            sensitivity = problem.backend.to_host(problem.operator().adjoint(problem.upload(problem.present))).ravel()
            centre_km = tuple(
                centres_km[np.argmin(((centres_km - np.average(centres_km, 0, sensitivity + 1e-30)) ** 2).sum(1))]
            )
            half_km, tall_km = np.maximum(self.cell_km / 2, 0.51 * grid.block_km), np.ptp(grid.depth_km)
            spike_km = np.maximum(half_km / 3, 0.51 * grid.block_km)
            chosen = {
                "spike": [Body(shape="box", centre_km=centre_km, radii_km=tuple(spike_km), alpha=5.0)],
                "column": [Body(shape="column", centre_km=centre_km, radii_km=(half_km[0], half_km[1], tall_km))],
                "spheroid": [Body(centre_km=centre_km, radii_km=tuple(half_km * [1.4, 1.4, 1]))],
            }
        return {name: relative_value(bodies, centres_km).reshape(grid.shape) - 1 for name, bodies in chosen.items()}

    def probe(self, number: int) -> Array:
        return (
            np.random.default_rng([self.settings.seed, number]).choice([-1.0, 1.0], self.sampled.shape) * self.sampled
        )

    def __call__(self, draw: Draw) -> Array:
        kind, number = draw
        data_kind = kind.removeprefix("untuned ")
        random = np.random.default_rng([self.settings.seed, number, *data_kind.encode()])
        solve = self.solve if kind == data_kind else self._first_step
        return solve(self._problem_of(data_kind, number, random)).astype(np.float32)

    def _first_step(self, problem: Problem) -> Array:
        """Where any solver starts, before it makes a choice: the data sent back through the operator."""
        fit = problem.fit(np.ones(1), problem.logarithmic)
        gradient = fit.misfit_and_gradient(problem.upload(np.zeros(problem.grid.shape)))[1]
        return _local_mean(self, problem.backend.to_host(gradient), 0.25)

    def _problem_of(self, kind: str, number: int, random: np.random.Generator) -> Problem:
        problem = self.problem
        if kind == "real":
            return problem.with_data(problem.synthetic(np.zeros(problem.grid.shape), problem.data))
        if kind == "null":
            return problem.with_data(problem.scrambled(random))
        if kind in ("half", "null half"):
            half = problem.select(problem.groups(2, self.settings.seed)[number if kind == "half" else 1])
            return half if kind == "half" else half.with_data(half.scrambled(random))
        if kind == "bootstrap":
            events = np.unique(problem.events, return_inverse=True)[1]
            repeats = np.bincount(random.integers(events.max() + 1, size=events.max() + 1), minlength=events.max() + 1)
            return problem.select(np.repeat(np.arange(len(problem)), repeats[events]))
        if kind in ("probe", "block"):
            pattern = (
                self.probe(number)
                if kind == "probe"
                else np.arange(problem.grid.size).reshape(problem.grid.shape) == number
            )
            return problem.with_data(problem.synthetic(_SMALL * pattern))
        truth = self.checkerboard(number) if kind == "checkerboard" else list(self.bodies.values())[number]
        return problem.with_data(problem.synthetic(truth, problem.scrambled(random) if self.settings.noise else None))


def correlation(first: Array, second: Array, where: Array) -> float:
    first, second = (image[where] - image[where].mean(dtype=float) for image in (first, second))
    return float(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-300))


def assess(trials: Trials, checkpoint: Checkpoint, spread: Spread = map) -> dict[str, Any]:
    """Every test's results by name, as images, numbers and curves. Images are in the imaged quantity."""
    problem, settings = trials.problem, trials.settings

    def images(kind: str, numbers: Iterable[int]) -> list[Array]:
        draws, done = [(kind, int(number)) for number in numbers], checkpoint.part(kind, images=[])["images"]
        for image in track(spread(trials, draws[len(done) :]), f"Resolution: {kind}", len(draws) - len(done)):
            done.append(image)
            checkpoint.offer()
        return done

    results = _recovery(
        trials, images("checkerboard", range(_CHECKERBOARDS)), images("body", range(len(trials.bodies)))
    )
    if settings.probes:
        results["resolution_diagonal"] = diagonal(trials, images)
    several_events = len(np.unique(problem.events)) > 1
    if settings.bootstrap_draws > 1 and several_events:
        draws = images("bootstrap", range(settings.bootstrap_draws))
        results["bootstrap_spread"] = abs(problem.quantity.scale) * np.std(draws, axis=0, ddof=1)
    if settings.null_draws:
        results |= significance(trials, images)
    if several_events:
        first, second = images("half", range(2))
        results["split_half_correlation"] = agreement = correlation(first, second, trials.sampled)
        if nulls := [
            correlation(first, null, trials.sampled) for null in images("null half", range(settings.null_draws // 2))
        ]:
            results["split_half_null"] = "half_draw", np.array(nulls)
            results["split_half_p_value"] = (1 + np.sum(np.array(nulls) >= agreement)) / (1 + len(nulls))
    return results


def _local_mean(trials: Trials, image: Array, share: float) -> Array:
    """Over sampled blocks, with a Gaussian of this share of a cell."""
    widths = share * trials.cell_km / trials.problem.grid.block_km[::-1]
    counts = gaussian_filter(trials.sampled.astype(np.float32), widths, mode="constant")
    return gaussian_filter((image * trials.sampled).astype(np.float32), widths, mode="constant") / np.maximum(
        counts, 1e-12
    )


def checkerboard_correlation(trials: Trials, boards: list[Array] | None = None) -> Array:
    """Between the checkerboards and their images, round each block."""
    numbers = range(_CHECKERBOARDS)
    boards = boards or [trials(("checkerboard", number)) for number in numbers]
    shared = _local_mean(
        trials, np.mean(np.multiply([trials.checkerboard(number) for number in numbers], boards), axis=0), 0.4
    )
    power = _local_mean(trials, np.mean(np.square(boards), axis=0), 0.4)
    return shared / np.maximum(trials.settings.contrast * np.sqrt(power), 1e-30)


def _recovery(trials: Trials, boards: list[Array], bodies: list[Array]) -> dict[str, Any]:
    quantity, local = trials.problem.quantity, checkerboard_correlation(trials, boards)
    results: dict[str, Any] = {
        "checkerboard_cell_km": trials.cell_km,
        "checkerboard_local_correlation": local,
        "resolved": local >= RESOLVED_CORRELATION,
    }
    tests = zip(
        ["checkerboard", *trials.bodies],
        [trials.checkerboard(0), *trials.bodies.values()],
        [boards[0], *bodies],
        strict=True,
    )
    for name, truth, recovered in tests:
        results[f"{name}_true"] = quantity.offset + quantity.scale * truth.astype(np.float32)
        results[f"{name}_recovered"] = quantity.offset + quantity.scale * recovered
        results[f"{name}_correlation"] = correlation(truth, recovered, trials.sampled)
        results[f"{name}_amplitude"] = float(
            (truth * recovered)[trials.sampled].sum() / max((truth**2)[trials.sampled].sum(), 1e-30)
        )
    return results


def diagonal(trials: Trials, images: Images) -> Array:
    """Of the resolution matrix: the share of a small anomaly in one block that comes back in that block."""
    blocks = np.flatnonzero(trials.sampled)
    if len(blocks) <= EXACT_BLOCKS:
        diagonal = np.zeros(trials.sampled.shape, np.float32)
        diagonal.flat[blocks] = [
            image.flat[block] for block, image in zip(blocks, images("block", blocks), strict=True)
        ]
        return diagonal / _SMALL
    # Hutchinson's estimate. Neighbouring blocks have nearly the same value, so they share their probes.
    numbers = range(trials.settings.probes)
    products = itertools.starmap(np.multiply, zip(map(trials.probe, numbers), images("probe", numbers), strict=True))
    return _local_mean(trials, np.asarray(sum(products)) / (_SMALL * len(numbers)), 0.25)


def significance(trials: Trials, images: Images) -> dict[str, Any]:
    """Permutation tests: with noise alone the real image is one more draw, so its rank is a p-value."""

    def ranked(prefix: str) -> tuple[Array, Array, Array]:
        sizes = np.abs([*images(f"{prefix}real", [0]), *images(f"{prefix}null", range(trials.settings.null_draws))])
        # The scale treats all draws alike, which keeps the test exact; a median is not swayed by the real one.
        scores = sizes / np.maximum(_local_mean(trials, np.median(sizes, axis=0), 0.2), 1e-20) * trials.sampled
        return sizes, scores, np.square(scores, dtype=float).sum(axis=(1, 2, 3))

    sizes, scores, powers = ranked("")
    p_value = float(np.mean(powers >= powers[0]))
    if trials.tuned:
        # Settings that suit the real data flatter it, so it must also stand out where none were chosen.
        untuned = ranked("untuned ")[2]
        p_value = max(p_value, float(np.mean(untuned >= untuned[0])))
    exceeded = 1 + (scores[1:].max(axis=(1, 2, 3), keepdims=True) >= scores[0]).sum(axis=0)
    return {
        "p_value": (sizes >= sizes[0]).mean(axis=0),
        "significant": (exceeded / len(sizes) <= LEVEL) & (p_value <= LEVEL),
        "image_p_value": p_value,
        "null_power": ("null_draw", powers[1:] / max(powers[0], 1e-300)),
    }


def held_out_variance_reduction(
    problem: Problem, solve: Callable[[Problem], Array], folds: int, seed: int
) -> tuple[float, float]:
    """Of folds of events, each predicted from the others: as the images are, and at their best scale."""
    observed_power = predicted_power = shared = 0.0
    for held in track(problem.groups(folds, seed), "Resolution: held-out events"):
        test = problem.select(held)
        model = solve(problem.select(np.setdiff1d(np.arange(len(problem)), held)))
        observed, predicted = (
            test.detrended(test.with_data(data).filled(test.logarithmic)).ravel()
            for data in (test.data, test.predict(model))
        )
        observed_power, predicted_power = (
            observed_power + observed @ observed,
            predicted_power + predicted @ predicted,
        )
        shared += observed @ predicted
    observed_power, predicted_power = max(observed_power, 1e-300), max(predicted_power, 1e-300)
    return (2 * shared - predicted_power) / observed_power, max(shared, 0) ** 2 / predicted_power / observed_power
