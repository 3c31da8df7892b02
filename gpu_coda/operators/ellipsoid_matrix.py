"""The operator of ellipsoid Qc: a record's 1/Qc is the volume mean of 1/Q where T ≤ mid-window.

An ellipsoid is the sum of the shells inside it, so the shell kernels serve, with volumes as their entries.
"""

from dataclasses import replace

import numpy as np

from gpu_coda.backends.geometry import Geometry
from gpu_coda.backends.protocol import Backend, Shells
from gpu_coda.common.arrays import Array
from gpu_coda.common.progress import track
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.reach import reach_grid
from gpu_coda.earth.velocity import Velocity
from gpu_coda.measure.residuals import Residuals
from gpu_coda.operators.stored_matrix import StoredMatrix

_WINDOWS = 8
_PARTS_PER_RADIUS = 5
_MOST_PARTS = 130_000
_LEAST_SHARE = 1e-3  # of the fullest block's; less is the blur of the ellipsoid's edge


def ellipsoid_matrix(
    backend: Backend, grid: Grid, velocity: Velocity, sources_km: Array, stations_km: Array, lapse_s: Array
) -> StoredMatrix:
    """Entry (record, block) is their common volume over that of the whole ellipsoid below the surface."""
    namespace, speeds_km_s = backend.namespace, velocity.s_wave.speed_km_s(sources_km)
    parts = _parts(grid, np.linalg.norm(sources_km - stations_km, axis=1), speeds_km_s * lapse_s)
    surface_km = grid.depth_km[0] if grid.surface_km is None else grid.surface_km
    fine = replace(grid, blocks=tuple(parts * grid.blocks))
    sites_km = np.concatenate([sources_km, stations_km])
    top_km = min(grid.surface_depth_km(*sites_km[:, :2].T).min(), grid.depth_km[0])
    reach = replace(
        reach_grid(sites_km, velocity.s_wave, lapse_s.max(), top_km, levels=36),
        blocks=(72, 72, 36),
        surface_km=surface_km,
    )

    def shells(over: Grid) -> Shells:
        # The first window opens before the origin, so that no block's spread in time is cut off.
        step_s = (lapse_s.max() + 2 * over.block_km.max() / speeds_km_s.min()) / _WINDOWS
        windows = Residuals(
            sources_km, stations_km, lapse_s - _WINDOWS * step_s, step_s, np.ones((len(lapse_s), _WINDOWS))
        )
        return backend.shells(Geometry.of(windows, over, velocity, detail_s=step_s / 4))

    beyond = namespace.asarray(reach.ground_share() * _share_outside(reach, grid), np.float32)
    outside = shells(reach).forward(beyond, "volumes").sum(axis=1) * float(reach.block_km.prod() / grid.block_km.prod())
    inside, ground = shells(fine), namespace.asarray(fine.ground_share() / np.float32(parts.prod()))
    ones, rows = namespace.ones((1, _WINDOWS), np.float32), namespace.empty((len(lapse_s), grid.size), np.float32)
    for record in track(range(len(lapse_s)), "Ellipsoids"):
        shares = inside.select(np.array([record])).adjoint(ones, "volumes") * ground
        for axis, count in enumerate(grid.shape):  # an axis at a time is several times quicker than all at once
            shares = shares.reshape(*grid.shape[:axis], count, -1, *fine.shape[axis + 1 :]).sum(axis=axis + 1)
        shares = (shares * (shares >= _LEAST_SHARE * shares.max())).ravel()
        rows[record] = shares / namespace.maximum(shares.sum() + outside[record], 1e-12)
    return StoredMatrix(backend, rows, grid.shape, np.arange(len(lapse_s)))


def _parts(grid: Grid, distances_km: Array, paths_km: Array) -> Array:
    """How to divide each block, so that the parts are small beside a typical ellipsoid's waist."""
    waist_km = float(np.median(np.sqrt(np.maximum(paths_km**2 - distances_km**2, 0.1 * paths_km**2)))) / 2
    side_km = max(waist_km / _PARTS_PER_RADIUS, grid.side_km * np.cbrt(grid.size / _MOST_PARTS))
    return np.maximum(np.round(grid.block_km / side_km), 1).astype(int)


def _share_outside(outer: Grid, inner: Grid) -> Array:
    """Of each block of `outer`."""
    overlaps = []
    for axis in (2, 1, 0):
        edges_km = np.linspace(outer.limits_km[axis, 0], outer.limits_km[axis, 1], outer.blocks[axis] + 1)
        overlaps.append(np.diff(np.clip(edges_km, *inner.limits_km[axis])) / outer.block_km[axis])
    return 1 - np.einsum("i,j,k", *overlaps)
