"""The operator of ellipsoid Qc: a record's 1/Qc is the volume mean of 1/Q where T ≤ mid-window.

An ellipsoid is the sum of the shells inside it, so the shell kernels serve, with volumes as their entries.
"""

from dataclasses import replace

import numpy as np

from gpu_coda.backends.geometry import Geometry
from gpu_coda.backends.protocol import Backend, Shells
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.common.progress import track
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.reach import reach_grid
from gpu_coda.earth.velocity import Velocity
from gpu_coda.linear.stored_matrix import StoredMatrix
from gpu_coda.measure.residuals import Residuals

_WINDOWS = 8
_PARTS_PER_RADIUS = 5
_MOST_PARTS = 130_000
_LEAST_SHARE = 1e-3  # of the fullest block's; less is the blur of the ellipsoid's edge


def ellipsoid_matrix(
    backend: Backend, grid: Grid, velocity: Velocity, sources_km: Array, stations_km: Array, lapse_s: Array
) -> StoredMatrix:
    """Build and store the operator.

    Parameters
    ----------
    backend
        Where the rows are filled and kept.
    grid
        The blocks.
    velocity
        Its S times shape the ellipsoids.
    sources_km, stations_km
        (records, 3): east, north and depth.
    lapse_s
        (records,): the middle of each record's window.

    Returns
    -------
    Entry (record, block) is their common volume over that of the whole ellipsoid below the surface.
    """
    namespace = backend.namespace
    records = len(lapse_s)
    speeds_km_s = velocity.s_wave.speed_km_s(sources_km)
    distances_km = np.linalg.norm(sources_km - stations_km, axis=1)

    def shells(over: Grid) -> Shells:
        # The first window opens before the origin, so that no block's spread in time is cut off.
        step_s = (lapse_s.max() + 2 * over.block_km.max() / speeds_km_s.min()) / _WINDOWS
        start_s = lapse_s - _WINDOWS * step_s
        windows = Residuals(sources_km, stations_km, start_s, step_s, np.ones((records, _WINDOWS)))
        return backend.shells(Geometry.of(windows, over, velocity, detail_s=step_s / 4))

    # Volumes are counted in blocks of `grid`.
    reach = _reach(grid, velocity, np.concatenate([sources_km, stations_km]), lapse_s.max())
    ground_outside = namespace.asarray(reach.ground_share() * _share_outside(reach, grid), np.float32)
    reach_block_volume = float(reach.block_km.prod() / grid.block_km.prod())
    volumes_outside = shells(reach).forward(ground_outside, "volumes").sum(axis=1) * reach_block_volume

    parts = _parts(grid, distances_km, speeds_km_s * lapse_s)
    fine = replace(grid, blocks=tuple(parts * grid.blocks))
    fine_shells = shells(fine)
    fine_ground = namespace.asarray(fine.ground_share() / np.float32(parts.prod()))
    every_window = namespace.ones((1, _WINDOWS), np.float32)
    rows = namespace.empty((records, grid.size), np.float32)
    for record in track(range(records), "Ellipsoids"):
        ellipsoid = fine_shells.select(np.array([record])).adjoint(every_window, "volumes")
        volumes = _summed_into_blocks(ellipsoid * fine_ground, grid).ravel()
        volumes = volumes * (volumes >= _LEAST_SHARE * volumes.max())
        rows[record] = volumes / namespace.maximum(volumes.sum() + volumes_outside[record], 1e-12)
    return StoredMatrix(backend, rows, grid.shape, np.arange(records))


def _reach(grid: Grid, velocity: Velocity, sites_km: Array, last_s: float) -> Grid:
    """A coarse grid that holds every ellipsoid whole, under the surface of `grid`."""
    highest_ground_km = grid.surface_depth_km(sites_km[:, 0], sites_km[:, 1]).min()
    top_km = min(highest_ground_km, grid.depth_km[0])
    surface_km = grid.depth_km[0] if grid.surface_km is None else grid.surface_km
    reach = reach_grid(sites_km, velocity.s_wave, last_s, top_km, levels=36)
    return replace(reach, blocks=(72, 72, 36), surface_km=surface_km)


def _parts(grid: Grid, distances_km: Array, paths_km: Array) -> Array:
    """How to divide each block, so that the parts are small beside a typical ellipsoid's waist."""
    widths_km = np.sqrt(np.maximum(paths_km**2 - distances_km**2, 0.1 * paths_km**2))
    waist_km = float(np.median(widths_km)) / 2
    affordable_km = grid.side_km * np.cbrt(grid.size / _MOST_PARTS)
    side_km = max(waist_km / _PARTS_PER_RADIUS, affordable_km)
    return np.maximum(np.round(grid.block_km / side_km), 1).astype(int)


def _summed_into_blocks(parts: DeviceArray, grid: Grid) -> DeviceArray:
    """An axis at a time, which is several times quicker than all at once."""
    for axis, blocks in enumerate(grid.shape):
        split_shape = list(parts.shape)
        split_shape[axis : axis + 1] = [blocks, -1]
        parts = parts.reshape(tuple(split_shape)).sum(axis=axis + 1)
    return parts


def _share_outside(outer: Grid, inner: Grid) -> Array:
    """Of each block of `outer`."""
    overlaps = []
    for axis in (2, 1, 0):
        edges_km = np.linspace(outer.limits_km[axis, 0], outer.limits_km[axis, 1], outer.blocks[axis] + 1)
        clipped_km = np.clip(edges_km, inner.limits_km[axis, 0], inner.limits_km[axis, 1])
        overlaps.append(np.diff(clipped_km) / outer.block_km[axis])
    down, north, east = overlaps
    return 1 - np.einsum("i,j,k", down, north, east)
