"""The operator of kernel Qc: a record's 1/Qc is the mean of 1/Q, weighted by the time that its coda spent."""

from typing import NamedTuple

import numpy as np

from gpu_coda.backends.kernel_rows import KernelRows
from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array
from gpu_coda.earth.grid import Grid
from gpu_coda.linear.stored_matrix import StoredMatrix
from gpu_coda.physics.spheroid import pole_radius_km
from gpu_coda.physics.time_spent import binned_energy, convolved, whole_integrals

_POINTS_PER_PATH = 48  # at least this many points along the distance that the typical coda has travelled
_STEP_SPACINGS = 1.5  # a table's step is wider than the points' spacing, or they would miss the wave front
_MOST_STEPS = 220
_MOST_POINTS = 2_000_000


class _Terms(NamedTuple):
    """A row is the sum of two kernels. Each array is (records, 2)."""

    times: Array
    """In the tables' steps."""
    shares: Array


def kernel_job(
    grid: Grid, sources_km: Array, stations_km: Array, paths_km: Array, scattering_per_km: float
) -> KernelRows:
    """Tabulate the sensitivity kernels K, and lay out the work of integrating them over the blocks.

    A slope measured between t1 and t2 senses (K(t2) - K(t1)) / (t2 - t1). Over the whole half-space
    every row sums to 1; the part that is missing from a row lies outside the grid.

    Parameters
    ----------
    grid
        The blocks. Their median surface is the mirror.
    sources_km, stations_km
        (records, 3): east, north and depth.
    paths_km
        Speed × lapse time: (records, 1) at mid-window, or (records, 2) at its two ends.
    scattering_per_km
        The medium's scattering coefficient.

    Returns
    -------
    What a backend needs to fill the rows.
    """
    points = _points_per_block(grid, paths_km)
    spacing_km = grid.block_km / points
    step_km = max(_STEP_SPACINGS * spacing_km.max(), paths_km.max() / _MOST_STEPS)
    spacing = spacing_km / step_km

    ends_km = _ends_and_images_km(grid, sources_km, stations_km)
    distances = np.linalg.norm(ends_km[:, :2] - ends_km[:, 2:3], axis=-1) / step_km
    terms = _terms(paths_km / step_km, distances)

    distinct_times, choices = np.unique(terms.times, return_inverse=True)
    choices = choices.reshape(terms.times.shape)
    energy = binned_energy(distinct_times[-1] + 3, scattering_per_km * step_km)
    tables = np.array([convolved(energy, time) for time in distinct_times])
    tables /= tables.max(axis=(1, 2), keepdims=True)
    wholes = _half_space_integrals(tables, choices, distances)

    ends = (ends_km - grid.limits_km[:, 0] - spacing_km / 2) / step_km
    factors = terms.shares * spacing.prod() / np.maximum(wholes, 1e-25)
    return KernelRows(
        blocks=grid.blocks,
        points=tuple(points.tolist()),
        spacing=tuple(spacing.tolist()),
        pole=pole_radius_km(spacing),
        ends=ends.astype(np.float32),
        tables=tables.astype(np.float32),
        choices=choices.astype(np.int32),
        factors=factors.astype(np.float32),
    )


def kernel_matrix(backend: Backend, grid: Grid, job: KernelRows) -> StoredMatrix:
    """Integrate the kernels over the blocks.

    Parameters
    ----------
    backend
        Where the rows are filled and kept.
    grid
        The grid of `job`.
    job
        From `kernel_job`.

    Returns
    -------
    The share of each record's time that is spent in the ground of each block.
    """
    rows = backend.kernel_rows(job)
    rows *= backend.namespace.asarray(grid.ground_share().ravel())
    return StoredMatrix(backend, rows, grid.shape, np.arange(len(job.ends)))


def _points_per_block(grid: Grid, paths_km: Array) -> Array:
    """Along each axis."""
    wanted_km = float(np.median(paths_km)) / _POINTS_PER_PATH
    affordable_km = grid.side_km * np.cbrt(grid.size / _MOST_POINTS)
    finest_km = max(wanted_km, affordable_km)
    return np.maximum(np.ceil(grid.block_km / finest_km - 0.2), 1).astype(int)


def _ends_and_images_km(grid: Grid, sources_km: Array, stations_km: Array) -> Array:
    """(records, 4, 3): the source, its image in the surface, the station, its image."""
    x_km, y_km = np.meshgrid(grid.axis_km(0), grid.axis_km(1))
    surface_km = float(np.median(grid.surface_depth_km(x_km, y_km)))
    ends_km = np.stack([sources_km, sources_km, stations_km, stations_km], axis=1)
    ends_km[:, 1::2, 2] = 2 * surface_km - ends_km[:, 1::2, 2]
    return ends_km


def _terms(paths: Array, distances: Array) -> _Terms:
    """Lengths are in the tables' steps. No kernel is taken before the direct wave has passed."""
    earliest = np.ceil(distances.min(axis=1, keepdims=True)) + 1
    times = np.maximum(np.rint(paths), earliest).astype(int)
    if times.shape[1] == 1:
        return _Terms(times[:, [0, 0]], shares=np.tile([0.0, 1.0], (len(times), 1)))
    times[:, 1] = np.maximum(times[:, 1], times[:, 0] + 1)
    return _Terms(times, shares=times * [-1, 1] / np.diff(times))


def _half_space_integrals(tables: Array, choices: Array, distances: Array) -> Array:
    """(records, 2): each term's integral, summed over the source and its image."""
    wholes = np.empty(choices.shape)
    for number, table in enumerate(tables):
        records, terms = np.nonzero(choices == number)
        integrals = whole_integrals(table, distances[records].ravel())
        wholes[records, terms] = integrals.reshape(-1, 2).sum(axis=1)
    return wholes
