"""∫ dV / (r1 r2)² over each window's whole shell below the surface, inside the grid or not.

In spheroidal coordinates (path length L, η along the axis, φ round it) the integrand is 2 / (L² - r² η²).
Rings of equal weight are cut where they meet the surface, and each piece is timed through the medium.
"""

import numpy as np

from gpu_coda.backends.geometry import Geometry
from gpu_coda.common.arrays import Array
from gpu_coda.common.threads import in_parallel
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.reach import reach_grid
from gpu_coda.earth.slowness import UNIFORM, SlownessTable
from gpu_coda.earth.velocity import Velocity

_BINS = 16  # of lapse time. Apart from 1/t², the integral varies slowly
_CHUNK_RECORDS = 48


def whole_shell_weights(geometry: Geometry, velocity: Velocity) -> Array:
    """(records, windows), with lengths in block sides like the kernels' entries."""
    table, grid = geometry.table, geometry.grid
    if table.kind != UNIFORM:
        last_s = geometry.start_s.max() + geometry.windows * geometry.step_s
        top_km = grid.surface_depth_km(*table.sites_km[:, :2].T).min()
        reach = reach_grid(table.sites_km, geometry.medium, max(last_s, geometry.step_s), top_km, levels=48)
        table = velocity.table(table.sites_km, reach, max(last_s / 20, geometry.step_s))
    chunks = [
        geometry.select(slice(first, first + _CHUNK_RECORDS)) for first in range(0, len(geometry), _CHUNK_RECORDS)
    ]
    return np.concatenate(list(in_parallel(lambda chunk: _integrate(chunk, table), chunks))) * grid.side_km


def _integrate(geometry: Geometry, table: SlownessTable) -> Array:
    sites = geometry.sites
    sources_km, stations_km = table.sites_km[sites[:, 0]], table.sites_km[sites[:, 1]]
    distances_km = np.linalg.norm(sources_km - stations_km, axis=1)
    direct_s = np.maximum(distances_km * table.at(sites[:, 0], stations_km), 0.1 * geometry.step_s)
    edges_s = geometry.start_s[:, None] + geometry.step_s * np.arange(geometry.windows + 1)
    edges_s = np.maximum(edges_s, direct_s[:, None])
    first_s, last_s = edges_s[:, 0], np.maximum(edges_s[:, -1], 1.001 * edges_s[:, 0])

    least_s_km, most_s_km = table.range_s_km
    rings, pieces, cells = (32, 1, _BINS) if table.kind == UNIFORM else (16, 6, 2 * _BINS)
    paths_km = np.geomspace(np.maximum(first_s / most_s_km, distances_km), last_s / least_s_km, cells + 1, axis=1)
    points_km, density = _ring_pieces(sources_km, stations_km, paths_km, geometry.grid, rings, pieces)
    density = density.reshape(len(sites), cells + 1, -1) * paths_km[..., None] ** 2  # for each unit of -1/L
    weights = (density[:, 1:] + density[:, :-1]) / 2 * -np.diff(1 / paths_km)[..., None]

    # `binned` is the weight for each unit of -1/t, in bins of equal ratio.
    inverse_bins = 1 / np.geomspace(first_s, last_s, _BINS + 1, axis=1)
    if table.kind == UNIFORM:
        binned = weights.sum(axis=-1)
    else:
        points_km = points_km.reshape(len(sites), cells + 1, -1, 3)
        times_s = sum(
            np.linalg.norm(points_km - table.sites_km[end], axis=-1) * table.at(end, points_km)
            for end in sites.T[..., None, None]
        )
        binned = _spread(weights, (1 / np.maximum(times_s, 1e-12)).astype(np.float32), inverse_bins)
    binned /= -np.diff(inverse_bins)

    centres = np.log(edges_s[:, 1:] * edges_s[:, :-1] / first_s[:, None] ** 2) / 2
    position = centres / np.log(last_s / first_s)[:, None] * _BINS - 0.5
    lower = np.clip(position.astype(int), 0, _BINS - 2)
    before, after = np.take_along_axis(binned, lower, 1), np.take_along_axis(binned, lower + 1, 1)
    return np.maximum(before + (position - lower) * (after - before), 0) * -np.diff(1 / edges_s)


def _spread(weights: Array, inverse_times: Array, inverse_bins: Array) -> Array:
    """Share each cell's weight among the bins, evenly in 1/t."""
    early = np.maximum(inverse_times[:, :-1], inverse_times[:, 1:])
    per_unit = 1 / np.maximum(np.abs(np.diff(inverse_times, axis=1)), 1e-6 * early)
    before = [
        np.einsum("ijk,ijk->i", weights, np.clip((early - edge[:, None, None]) * per_unit, 0, 1))
        for edge in inverse_bins.T.astype(np.float32)
    ]
    return np.diff(np.transpose(before))


def _ring_pieces(
    sources_km: Array, stations_km: Array, paths_km: Array, grid: Grid, rings: int, pieces: int
) -> tuple[Array, Array]:
    """Centres (records, paths, rings, pieces, 3) of the buried pieces, and their weights for each km of L."""
    span_km = stations_km - sources_km
    distance_km = np.linalg.norm(span_km, axis=1)
    axis = np.where(distance_km[:, None] > 0, span_km, [1.0, 0, 0])
    axis /= np.linalg.norm(axis, axis=1, keepdims=True)
    azimuth = np.arctan2(axis[:, 1], axis[:, 0])
    level = np.stack([-np.sin(azimuth), np.cos(azimuth), 0 * azimuth], axis=-1)
    downward = np.cross(axis, level)
    axis, level, downward, middle_km = (
        vector[:, None, None, :] for vector in (axis, level, downward, (sources_km + stations_km) / 2)
    )

    path_km = paths_km[..., None]
    eccentricity = np.clip(distance_km[:, None, None] / path_km, 1e-6, 1 - 1e-4)
    stretch = np.arctanh(eccentricity)
    along = np.tanh(stretch * ((2 * np.arange(rings) + 1) / rings - 1)) / eccentricity
    centre_km = middle_km + axis * (path_km * along / 2)[..., None]
    radius_km = path_km / 2 * np.sqrt((1 - eccentricity**2) * (1 - along**2))
    # A ring stands for a band of the shell, so a level ring does not leave the ground all at once.
    band_km = path_km * stretch / eccentricity * (1 - (eccentricity * along) ** 2) / rings
    rise_km = np.hypot(radius_km * downward[..., 2], 0.4 * band_km * axis[..., 2])

    def on_ring(angle: Array) -> Array:
        offset = np.cos(angle)[..., None] * downward + np.sin(angle)[..., None] * level
        return centre_km + radius_km[..., None] * offset

    def buried_angle(under_km: Array) -> Array:
        surface_km = grid.surface_depth_km(under_km[..., 0], under_km[..., 1])
        return np.arccos(np.clip((surface_km - centre_km[..., 2]) / rise_km, -1, 1))

    left = right = buried_angle(centre_km)
    if callable(grid.surface_km):
        left, right = buried_angle(on_ring(-left)), buried_angle(on_ring(right))
    angles = [(left + right) * (piece + 0.5) / pieces - left for piece in range(pieces)]
    points_km = np.stack([on_ring(angle) for angle in angles], axis=-2) if pieces > 1 else centre_km[..., None, :]
    density = 4 * stretch / (eccentricity * path_km**2 * rings) * (left + right) / pieces
    return points_km, np.repeat(density[..., None], pieces, axis=-1)
