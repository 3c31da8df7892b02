"""∫ dV / (r1 r2)² over each window's whole shell below the surface, inside the grid or not.

In spheroidal coordinates (path length L, η along the axis, φ round it) the integrand is 2 / (L² - r² η²).
Rings of equal weight are cut where they meet the surface. One point of each is timed through the medium: it
turns from ring to ring, so that the points form a Fibonacci lattice over the shell.
"""

from typing import NamedTuple

import numpy as np

from gpu_coda.backends.geometry import Geometry
from gpu_coda.common.arrays import Array
from gpu_coda.common.threads import in_parallel
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.reach import reach_grid
from gpu_coda.earth.slowness import UNIFORM, SlownessTable
from gpu_coda.earth.velocity import Velocity

_BINS = 16  # of lapse time. Apart from 1/t², the integral varies slowly
_RINGS, _TURN = 34, 21  # successive Fibonacci numbers
_CHUNK_RECORDS = 128


class _Axes(NamedTuple):
    """Unit vectors of each record's spheroids, shaped (records, 1, 1, 3)."""

    along: Array
    level: Array
    downward: Array


class _Rings(NamedTuple):
    """Their buried parts, over (records, paths, rings)."""

    points_km: Array
    weights: Array
    """For each km of L."""


def whole_shell_weights(geometry: Geometry, velocity: Velocity) -> Array:
    """Integrate over each window's whole shell.

    Parameters
    ----------
    geometry
        The records' windows, and the grid whose surface cuts the shells.
    velocity
        Supplies travel times beyond the grid.

    Returns
    -------
    (records, windows), with lengths in block sides like the kernels' entries.
    """
    table = geometry.table if geometry.table.kind == UNIFORM else table_of_whole_shells(geometry, velocity)
    firsts = range(0, len(geometry), _CHUNK_RECORDS)
    chunks = [geometry.select(slice(first, first + _CHUNK_RECORDS)) for first in firsts]
    weights_per_km = list(in_parallel(lambda chunk: _integrate(chunk, table), chunks))
    return np.concatenate(weights_per_km) * geometry.grid.side_km


def table_of_whole_shells(geometry: Geometry, velocity: Velocity) -> SlownessTable:
    """Its grid holds every shell."""
    sites_km = geometry.table.sites_km
    last_s = geometry.start_s.max() + geometry.windows * geometry.step_s
    top_km = geometry.grid.surface_depth_km(sites_km[:, 0], sites_km[:, 1]).min()
    reach = reach_grid(sites_km, geometry.medium, max(last_s, geometry.step_s), top_km, levels=48)
    return velocity.table(sites_km, reach, max(last_s / 20, geometry.step_s))


def _integrate(geometry: Geometry, table: SlownessTable) -> Array:
    sites = geometry.sites
    sources_km = table.sites_km[sites[:, 0]]
    stations_km = table.sites_km[sites[:, 1]]
    distances_km = np.linalg.norm(sources_km - stations_km, axis=1)
    direct_s = np.maximum(distances_km * table.at(sites[:, 0], stations_km), 0.1 * geometry.step_s)
    edges_s = geometry.start_s[:, None] + geometry.step_s * np.arange(geometry.windows + 1)
    edges_s = np.maximum(edges_s, direct_s[:, None])
    first_s = edges_s[:, 0]
    last_s = np.maximum(edges_s[:, -1], 1.001 * first_s)

    least_s_km, most_s_km = table.range_s_km
    shortest_km = np.maximum(first_s / most_s_km, distances_km)
    paths_km = np.geomspace(shortest_km, last_s / least_s_km, _BINS + 1, axis=1)
    rings = _rings(sources_km, stations_km, paths_km, geometry.grid)
    density = rings.weights * paths_km[..., None] ** 2  # for each unit of -1/L
    weights = (density[:, 1:] + density[:, :-1]) / 2 * -np.diff(1 / paths_km)[..., None]

    # `binned` is the weight for each unit of -1/t, in bins of equal ratio.
    inverse_bins = 1 / np.geomspace(first_s, last_s, _BINS + 1, axis=1)
    if table.kind == UNIFORM:
        binned = weights.sum(axis=-1)
    else:
        times_s = _leg_times_s(table, sites[:, 0], rings.points_km) + _leg_times_s(table, sites[:, 1], rings.points_km)
        inverse_times = (1 / np.maximum(times_s, 1e-12)).astype(np.float32)
        binned = _spread(weights.astype(np.float32), inverse_times, inverse_bins)
    binned /= -np.diff(inverse_bins)
    return _into_windows(binned, edges_s, last_s)


def _leg_times_s(table: SlownessTable, sites: Array, points_km: Array) -> Array:
    """From one site of each record to its points (records, paths, rings, 3)."""
    sites = sites[:, None, None]
    offsets_km = points_km - table.sites_km[sites]
    return np.sqrt(np.einsum("...i,...i", offsets_km, offsets_km)) * table.at(sites, points_km)


def _into_windows(binned: Array, edges_s: Array, last_s: Array) -> Array:
    """Interpolate the bins at each window's centre, and multiply by its width in -1/t."""
    first_s = edges_s[:, 0]
    log_centres = np.log(edges_s[:, 1:] * edges_s[:, :-1] / first_s[:, None] ** 2) / 2
    position = log_centres / np.log(last_s / first_s)[:, None] * _BINS - 0.5
    lower = np.clip(position.astype(int), 0, _BINS - 2)
    before = np.take_along_axis(binned, lower, 1)
    after = np.take_along_axis(binned, lower + 1, 1)
    return np.maximum(before + (position - lower) * (after - before), 0) * -np.diff(1 / edges_s)


def _spread(weights: Array, inverse_times: Array, inverse_bins: Array) -> Array:
    """Share each cell's weight among the bins, evenly in 1/t."""
    early = np.maximum(inverse_times[:, :-1], inverse_times[:, 1:])
    per_unit = 1 / np.maximum(np.abs(np.diff(inverse_times, axis=1)), 1e-6 * early)
    edges = inverse_bins.astype(np.float32)
    shares = np.zeros_like(early)
    binned = []
    for edge in edges.T:
        earlier, shares = shares, np.clip((early - edge[:, None, None]) * per_unit, 0, 1)
        binned.append(np.einsum("ijk,ijk->i", weights, shares - earlier))
    return np.transpose(binned[1:]).astype(float)


def _axes(span_km: Array, distance_km: Array) -> _Axes:
    along = np.where(distance_km[:, None] > 0, span_km, [1.0, 0, 0])
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    azimuth = np.arctan2(along[:, 1], along[:, 0])
    level = np.stack([-np.sin(azimuth), np.cos(azimuth), 0 * azimuth], axis=-1)
    downward = np.cross(along, level)
    return _Axes(along[:, None, None], level[:, None, None], downward[:, None, None])


def _rings(sources_km: Array, stations_km: Array, paths_km: Array, grid: Grid) -> _Rings:
    span_km = stations_km - sources_km
    distance_km = np.linalg.norm(span_km, axis=1)
    axes = _axes(span_km, distance_km)
    middle_km = (sources_km + stations_km)[:, None, None] / 2

    path_km = paths_km[..., None]
    eccentricity = np.clip(distance_km[:, None, None] / path_km, 1e-6, 1 - 1e-4)
    stretch = np.arctanh(eccentricity)
    along = np.tanh(stretch * ((2 * np.arange(_RINGS) + 1) / _RINGS - 1)) / eccentricity
    centre_km = middle_km + axes.along * (path_km * along / 2)[..., None]
    radius_km = path_km / 2 * np.sqrt((1 - eccentricity**2) * (1 - along**2))
    # A ring stands for a band of the shell, so a level ring does not leave the ground all at once.
    band_km = path_km * stretch / eccentricity * (1 - (eccentricity * along) ** 2) / _RINGS
    rise_km = np.hypot(radius_km * axes.downward[..., 2], 0.4 * band_km * axes.along[..., 2])

    def on_ring(angle: Array) -> Array:
        angle = angle.astype(np.float32)  # whose sines are several times quicker
        down_km, across_km = radius_km * np.cos(angle), radius_km * np.sin(angle)
        return centre_km + down_km[..., None] * axes.downward + across_km[..., None] * axes.level

    def buried_angle(under_km: Array) -> Array:
        surface_km = grid.surface_depth_km(under_km[..., 0], under_km[..., 1])
        return np.arccos(np.clip((surface_km - centre_km[..., 2]) / rise_km, -1, 1))

    left = buried_angle(centre_km)
    right = left
    if callable(grid.surface_km):  # topography: look again where each side of the ring comes up
        left = buried_angle(on_ring(-left))
        right = buried_angle(on_ring(right))
    turns = (np.arange(_RINGS) * _TURN % _RINGS + 0.5) / _RINGS
    weights = 4 * stretch / (eccentricity * path_km**2 * _RINGS) * (left + right)
    return _Rings(on_ring((left + right) * turns - left), weights)
