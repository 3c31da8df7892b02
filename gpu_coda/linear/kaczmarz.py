"""ART: α += λ (e_j - W_j · α) W_j / |W_j|², row by row.

Each row starts from the image that the last one left, so there is nothing for a GPU to do in parallel.
"""

import numpy as np
from numba import njit

from gpu_coda.backends.cpu.backend import NumbaBackend
from gpu_coda.backends.cpu.layout import from_tiles, to_tiles
from gpu_coda.common.arrays import Array
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.common.progress import track
from gpu_coda.linear.misfit import Fit
from gpu_coda.linear.problem import relative_rms
from gpu_coda.linear.scattering import ScatteringProblem
from gpu_coda.linear.simultaneous import Iterate, kaczmarz_weights, published_form
from gpu_coda.linear.solution import Convergence, Solution
from gpu_coda.linear.solver_settings import ArtSettings


def art(problem: ScatteringProblem, settings: ArtSettings, checkpoint: Checkpoint | None = None) -> Solution:
    """The algebraic reconstruction technique, as published.

    Parameters
    ----------
    problem
        Only its W is used, without the smoothing and the removed line.
    settings
        The number of passes, and λ.
    checkpoint
        Holds the state after each pass.

    Returns
    -------
    Solution
        With the misfit after each pass.
    """
    checkpoint = checkpoint or Checkpoint()
    published = published_form(problem)
    shape = problem.grid.shape
    shells = NumbaBackend().shells(problem.geometry)
    ground = to_tiles(problem.grid.ground_share()).ravel()
    row_scale = problem.backend.to_host(published.operator().matrix.row_scale).astype(float)
    steps = settings.relaxation * kaczmarz_weights(published)
    data = problem.filled(False)
    fit = Fit(problem.backend.namespace, published.comparison(np.ones(1), logarithmic=False))
    floor = -1.0 if settings.nonnegative else -np.inf
    state = checkpoint.part("all", Iterate(problem.upload(np.zeros(shape)), [fit.of_nothing]))
    for _ in track(range(len(state.misfits) - 1, settings.iterations), "ART"):
        model = to_tiles(problem.backend.to_host(state.model)).ravel()
        for record in range(len(problem)):
            early, late, density = shells.footprints(record)
            _correct_rows(model, early, late, density, ground, row_scale[record], steps[record], data[record], floor)
        state.model = problem.upload(from_tiles(model, shape))
        state.misfits.append(fit.misfit(state.model))
        checkpoint.offer()
    convergence = Convergence(relative_rms(state.misfits, fit.of_nothing))
    return Solution(problem.backend.to_host(state.model), convergence=convergence)


@njit(cache=True, nogil=True)
def _correct_rows(
    model: Array,
    early: Array,
    late: Array,
    density: Array,
    ground: Array,
    row_scale: Array,
    steps: Array,
    data: Array,
    floor: float,
) -> None:
    """Apply one record's rows in order, from its blocks' footprints."""
    windows = len(data)
    firsts = np.minimum(np.maximum(early, 0), windows).astype(np.int32)
    ends = np.where(ground > 0, np.minimum(np.maximum(np.ceil(late), 0), windows), 0).astype(np.int32)
    edges = np.zeros(windows + 1, np.int64)
    for block in range(len(model)):
        for window in range(firsts[block], ends[block]):
            edges[window + 1] += 1
    edges = np.cumsum(edges)
    filled = edges.copy()
    blocks = np.empty(edges[-1], np.int32)
    entries = np.empty(edges[-1], np.float32)
    for block in range(len(model)):
        for window in range(firsts[block], ends[block]):
            overlap = min(late[block], window + 1) - max(early[block], window)
            blocks[filled[window]] = block
            entries[filled[window]] = overlap * density[block] * ground[block] * row_scale[window]
            filled[window] += 1
    for window in range(windows):
        residual = data[window]
        for entry in range(edges[window], edges[window + 1]):
            residual -= entries[entry] * model[blocks[entry]]
        for entry in range(edges[window], edges[window + 1]):
            model[blocks[entry]] = max(model[blocks[entry]] + steps[window] * residual * entries[entry], floor)
