"""The verdict on the image of a linear `Problem`, and the blocks that it covers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from gpu_coda.common.arrays import Array
from gpu_coda.common.checkpoint import Checkpoint, SharedCheckpoint
from gpu_coda.common.progress import waiting
from gpu_coda.inference.cross_validation import Split
from gpu_coda.inference.verdict import Support, Supported
from gpu_coda.linear.held_out import HeldOut
from gpu_coda.linear.problem import Problem
from gpu_coda.linear.regularised import Regularisation
from gpu_coda.linear.search import located_p_value
from gpu_coda.linear.solution import Solution, Solver

_PROBES = 24  # which give the ratio to about 14%
_LEAST_SIGNAL_TO_NOISE = 1.0
_WIDENINGS = 1, 1.4, 2, 2.8
_MARGINS_ACROSS = 8  # a margin is no wider than the grid over this


def solve_for_verdict(problem: Problem, solver: Solver, checkpoint: Checkpoint) -> Solution:
    """`solver.solve`. A settled solver's halves need not wait for its image, so their test comes with it."""
    if not (solver.settled and (splits := _halves(problem))):
        return solver.solve(problem, checkpoint)
    problem = problem.with_terms
    whole, *halves = _side_by_side(problem, solver, [None, *splits], checkpoint)
    return replace(whole, support=_support(problem, splits, halves))


def judge(problem: Problem, solver: Solver, solution: Solution, checkpoint: Checkpoint) -> tuple[Support, Supported]:
    """Test an image against the plain model.

    Parameters
    ----------
    problem, solver, solution
        What made the image, and the image. If the solver held no events out, each half of the clusters is predicted
        from the other, which costs about as much as the image did.
    checkpoint
        Holds the state of those two solutions.

    Returns
    -------
    The verdict, and the blocks that are supported.
    """
    problem = problem.with_terms
    support = solution.support or _support_of_halves(
        problem.with_terms_of(solution.terms), solver.fixed(solution.choices), checkpoint
    )
    searched = solution.support and isinstance(solution.choices, Regularisation)
    if support.holds and not searched:
        support = support.at_least(located_p_value(problem, checkpoint))
    if not support.holds:
        return support, Supported(np.zeros(problem.grid.shape, bool))
    return support, Supported(problem.found("constrained", lambda: constrained_blocks(problem)))


def _halves(problem: Problem) -> list[Split]:
    return problem.splits(2, seed=0) if len(np.unique(problem.events)) > 1 else []


def _support_of_halves(problem: Problem, solver: Solver, checkpoint: Checkpoint) -> Support:
    if not (splits := _halves(problem)):
        return Support(1.0, 0.0)
    with waiting("Imaging each half of the clusters"):
        halves = _side_by_side(problem, solver, splits, checkpoint)
    return _support(problem, splits, halves)


def _side_by_side(
    problem: Problem, solver: Solver, splits: Sequence[Split | None], checkpoint: Checkpoint
) -> list[Solution]:
    """Of the records that each split fits. None stands for all of them."""
    shared = SharedCheckpoint(checkpoint, "image")
    problem.operator()  # is built once, before the pieces share it

    def solve(number: int) -> Solution:
        split = splits[number]
        with shared.of_solver(str(number)) as own:
            return solver.solve(problem if split is None else problem.select(split.fitted), own)

    return problem.each(solve, range(len(splits)))


def _support(problem: Problem, splits: Sequence[Split], solutions: Sequence[Solution]) -> Support:
    held_out = HeldOut(problem, splits)
    return held_out.support([held_out.losses(problem.upload(solution.model) for solution in solutions)])


def constrained_blocks(problem: Problem) -> Array:
    """Where a body of twice the mean would stand above the noise.

    It is as wide as the network's smallest feature. Broad kernels, as those of Qc are, may show such a body
    nowhere. Then the verdict was won by something wider, so the body is widened.
    """
    grid = problem.grid
    widths = problem.feature_km / grid.block_km[::-1] * (np.array(grid.shape) > 1)
    clear = _clear_of_the_edges(grid.shape, widths)
    for factor in _WIDENINGS:
        constrained = (_signal_to_noise(problem, factor * widths) >= _LEAST_SIGNAL_TO_NOISE) & clear
        if constrained.sum() >= np.prod(np.maximum(widths, 1)):
            break
    return constrained


def _signal_to_noise(problem: Problem, widths: Array) -> Array:
    """Of a Gaussian body in each place: the rms of its response to weighed random data, which gives all at once."""
    peak_blocks = np.prod(np.maximum(np.sqrt(2 * np.pi) * widths, 1))
    random = np.random.default_rng(0)
    root_weights = problem.root_weights(robust=False)
    power = np.zeros(problem.grid.shape)
    for _ in range(_PROBES):
        noise = random.normal(size=root_weights.shape) / np.maximum(root_weights, 1e-6)
        response = problem.send_back(problem.weighed(noise))
        power += (peak_blocks * gaussian_filter(response, widths, mode="constant")) ** 2 / _PROBES
    signal = problem.doubling * np.sqrt(gaussian_filter(power, widths / 2, mode="nearest"))
    return signal / max(problem.noise(robust=True), 1e-150)


def _clear_of_the_edges(shape: tuple[int, ...], widths: Array) -> Array:
    """Structure outside the grid is imaged within about a feature's width of its sides and its floor."""
    levels, rows, columns = shape
    down, north, east = np.minimum(np.round(widths).astype(int), np.array(shape) // _MARGINS_ACROSS)
    clear = np.zeros(shape, bool)
    clear[: levels - down, north : rows - north, east : columns - east] = True
    return clear
