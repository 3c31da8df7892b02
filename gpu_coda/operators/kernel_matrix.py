"""The operator of kernel Qc: a record's 1/Qc is the mean of 1/Q, weighted by the time that its coda spent."""

import numpy as np

from gpu_coda.backends.kernel_rows import KernelRows
from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array
from gpu_coda.earth.grid import Grid
from gpu_coda.operators.stored_matrix import StoredMatrix
from gpu_coda.physics.spheroid import pole_radius_km
from gpu_coda.physics.time_spent import binned_energy, convolved, whole_integrals

_POINTS_PER_PATH = 48  # at least this many points along the distance that the typical coda has travelled
_STEP_SPACINGS = 1.5  # a table's step is wider than the points' spacing, or they would miss the wave front
_MOST_STEPS, _MOST_POINTS = 220, 2_000_000


def kernel_job(
    grid: Grid, sources_km: Array, stations_km: Array, paths_km: Array, scattering_per_km: float
) -> KernelRows:
    """`paths_km` is speed × lapse time: (records, 1) at mid-window, or (records, 2) at its two ends.

    A slope measured between t1 and t2 senses (K(t2) - K(t1)) / (t2 - t1). Over the whole half-space
    every row sums to 1; the part that is missing from a row lies outside the grid.
    """
    finest_km = max(float(np.median(paths_km)) / _POINTS_PER_PATH, grid.side_km * np.cbrt(grid.size / _MOST_POINTS))
    points = np.maximum(np.ceil(grid.block_km / finest_km - 0.2), 1).astype(int)
    spacing_km = grid.block_km / points
    step_km = max(_STEP_SPACINGS * spacing_km.max(), paths_km.max() / _MOST_STEPS)

    surface_km = float(np.median(grid.surface_depth_km(*np.meshgrid(grid.axis_km(0), grid.axis_km(1)))))
    ends_km = np.stack([sources_km, sources_km, stations_km, stations_km], axis=1)
    ends_km[:, 1::2, 2] = 2 * surface_km - ends_km[:, 1::2, 2]
    distances = np.linalg.norm(ends_km[:, :2] - ends_km[:, 2:3], axis=-1) / step_km

    times = np.maximum(np.rint(paths_km / step_km), np.ceil(distances.min(axis=1, keepdims=True)) + 1).astype(int)
    if times.shape[1] == 2:
        times[:, 1] = np.maximum(times[:, 1], times[:, 0] + 1)
        shares = times * [-1, 1] / np.diff(times)
    else:
        times, shares = times[:, [0, 0]], np.tile([0.0, 1.0], (len(times), 1))
    distinct, choices = np.unique(times, return_inverse=True)
    energy = binned_energy(distinct[-1] + 3, scattering_per_km * step_km)
    tables, choices = np.array([convolved(energy, time) for time in distinct]), choices.reshape(times.shape)
    tables /= tables.max(axis=(1, 2), keepdims=True)
    wholes = np.empty(times.shape)
    for number, table in enumerate(tables):
        records, ends = np.nonzero(choices == number)
        wholes[records, ends] = whole_integrals(table, distances[records].ravel()).reshape(-1, 2).sum(axis=1)

    spacing = spacing_km / step_km
    return KernelRows(
        grid.blocks,
        tuple(points.tolist()),
        tuple(spacing.tolist()),
        pole_radius_km(spacing),
        ((ends_km - grid.limits_km[:, 0] - spacing_km / 2) / step_km).astype(np.float32),
        tables.astype(np.float32),
        choices.astype(np.int32),
        (shares * spacing.prod() / np.maximum(wholes, 1e-25)).astype(np.float32),
    )


def kernel_matrix(backend: Backend, grid: Grid, job: KernelRows) -> StoredMatrix:
    rows = backend.kernel_rows(job)
    rows *= backend.namespace.asarray(grid.ground_share().ravel())
    return StoredMatrix(backend, rows, grid.shape, np.arange(len(job.ends)))
