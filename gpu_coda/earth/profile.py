"""First arrivals where speed depends on depth alone.

Speed is linear between nodes, and a repeated depth is a discontinuity. A ray with horizontal slowness p
covers a distance X(p) with delay τ(p), both in closed form, and reaches offset x at p x + τ(p).
The first arrival is the earliest of:

- the ray that stays between the two depths, which is the largest p x + τ(p) (Fermat's principle);
- rays that level out at another depth and run along it. These are the head waves, and with depths
  close together they converge on the diving rays.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numba import njit

from gpu_coda.common.arrays import Array, digest
from gpu_coda.common.threads import in_parallel
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.slowness import LayeredTable, SlownessTable, whole_tiles

_ANGLES = 96  # of the direct ray; the time is short by at most (π / 4 / _ANGLES)² / 2 of itself
_TURNING_STEP = 0.002  # relative change of speed from one turning depth to the next
_MOST_NODES = 768
_FAR_KM = 1e6

# Allocation, and wrappers that nothing calls, would take as long to compile as the functions themselves.
_compiled = njit(cache=True, nogil=True, no_cfunc_wrapper=True, _nrt=False)
_inner = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)


@dataclass(frozen=True, eq=False)
class Profile:
    """Speeds at depths. The first and last continue upward and downward."""

    depths_km: Array
    speeds_km_s: Array

    @property
    def key(self) -> str:
        return digest(self.depths_km, self.speeds_km_s)

    def speed_km_s(self, points_km: Array) -> Array:
        return np.interp(points_km[..., 2], self.depths_km, self.speeds_km_s)

    def times_s(self, sources_km: Array, stations_km: Array) -> Array:
        offsets_km = np.hypot(*(sources_km - stations_km)[:, :2].T)
        deepest_km = max(sources_km[:, 2].max(), stations_km[:, 2].max())
        nodes, turns = self._nodes_and_turns(deepest_km + offsets_km.max())
        times_s = np.zeros(len(offsets_km))
        for index, ends_km in enumerate(np.stack([sources_km[:, 2], stations_km[:, 2]], axis=-1)):
            descents = _descents(nodes, turns, ends_km)
            offset_km = offsets_km[index].reshape(1, 1)
            time_s = times_s[index : index + 1].reshape(1, 1)
            _fill_arrivals(nodes, turns, ends_km[0], descents[0], ends_km[1:], descents[1:], offset_km, time_s)
        return times_s

    def _layout(self, sites_km: Array, grid: Grid, step_s: float) -> tuple[Array, Array, Array]:
        """The site that stands for each row, each site's row, and how much longer than its drop each node's leg is."""
        window_km = step_s * self.speeds_km_s.min()
        # Sites a fiftieth of a window apart in depth share a row, which bounds the table's size.
        bins = np.round(sites_km[:, 2] / (window_km / 50))
        _, firsts, rows = np.unique(bins, return_index=True, return_inverse=True)
        reach_km = np.hypot(*np.abs(sites_km[:, :2, None] - grid.limits_km[:2]).max(axis=-1).T).max()
        # Where a head wave overtakes, interpolation is off by a quarter of the spacing times the jump
        # in slowness. This spacing holds that to a twentieth of a window.
        contrast = max(1 - self.speeds_km_s.min() / self.speeds_km_s.max(), 0.05)
        spacing_km = max(window_km / (5 * contrast), reach_km / _MOST_NODES)
        return firsts, rows, spacing_km * np.maximum(np.arange(math.ceil(reach_km / spacing_km) + 2), 1e-3)

    def table_bytes(self, sites_km: Array, grid: Grid, step_s: float) -> int:
        firsts, _, excess_km = self._layout(sites_km, grid, step_s)
        return 4 * len(firsts) * whole_tiles(grid.blocks[2]) * len(excess_km)

    def table(self, sites_km: Array, grid: Grid, step_s: float) -> SlownessTable:
        firsts, rows, excess_km = self._layout(sites_km, grid, step_s)
        levels_km = grid.axis_km(2, np.arange(whole_tiles(grid.blocks[2])))
        nodes, turns = self._nodes_and_turns(max(levels_km[-1], sites_km[:, 2].max()) + excess_km[-1])
        level_descents = _descents(nodes, turns, levels_km)
        values_s_km = np.empty((len(firsts), len(levels_km), len(excess_km)), np.float32)

        def fill(row: int) -> None:
            site_km = sites_km[firsts[row], 2]
            drop_km = np.abs(levels_km - site_km)[:, None]
            offsets_km = np.sqrt(excess_km * (excess_km + 2 * drop_km))
            descent = _descents(nodes, turns, np.array([site_km]))[0]
            times_s = np.zeros(offsets_km.shape)
            _fill_arrivals(nodes, turns, site_km, descent, levels_km, level_descents, offsets_km, times_s)
            values_s_km[row] = times_s / (drop_km + excess_km)

        list(in_parallel(fill, range(len(firsts))))
        return LayeredTable(grid, sites_km, rows.astype(np.int32), values_s_km, float(excess_km[1]))

    def _nodes_and_turns(self, deepest_km: float) -> tuple[Array, Array]:
        """Rows of (depth, speed): the nodes extended far both ways, and where a ray may level out."""
        nodes = np.stack([np.r_[-_FAR_KM, self.depths_km, _FAR_KM], np.pad(self.speeds_km_s, 1, "edge")], -1)
        turns = [nodes[1:2]]
        for upper, lower in pairwise(nodes[1:-1]):
            if upper[0] <= deepest_km:
                steps = abs(math.log(lower[1] / upper[1])) / _TURNING_STEP if lower[0] > upper[0] else 1
                turns.append(np.linspace(upper, lower, max(math.ceil(steps), 1) + 1)[1:])
        return nodes, np.concatenate(turns)


@_inner
def _crossing(nodes: Array, layer: int, top_km: float, bottom_km: float) -> tuple[float, float, float]:
    """The thickness of a layer's part between two depths, and the speeds at that part's ends."""
    upper_km, lower_km = max(nodes[layer, 0], top_km), min(nodes[layer + 1, 0], bottom_km)
    if lower_km <= upper_km:
        return 0.0, 0.0, 0.0
    gradient = (nodes[layer + 1, 1] - nodes[layer, 1]) / (nodes[layer + 1, 0] - nodes[layer, 0])
    upper_km_s = nodes[layer, 1] + gradient * (upper_km - nodes[layer, 0])
    return lower_km - upper_km, upper_km_s, upper_km_s + gradient * (lower_km - upper_km)


@_inner
def _ray(nodes: Array, first_km: float, second_km: float, slowness_s_km: float) -> tuple[float, float]:
    """X in km and τ in s between two depths. X is infinite if the ray cannot pass."""
    top_km, bottom_km = min(first_km, second_km), max(first_km, second_km)
    distance_km = delay_s = 0.0
    for layer in range(len(nodes) - 1):
        if nodes[layer, 0] >= bottom_km:
            break
        thickness_km, upper, lower = _crossing(nodes, layer, top_km, bottom_km)
        if thickness_km == 0:
            continue
        if max(upper, lower) * slowness_s_km > 1 + 1e-9:
            return np.inf, 0.0
        upper_cosine = math.sqrt(max(1 - (slowness_s_km * upper) ** 2, 0.0))
        lower_cosine = math.sqrt(max(1 - (slowness_s_km * lower) ** 2, 0.0))
        cosines = upper_cosine + lower_cosine
        distance_km += slowness_s_km * thickness_km * (upper + lower) / max(cosines, 1e-12)
        if abs(lower - upper) < 1e-7 * upper:
            delay_s += thickness_km * cosines / (upper + lower)
        else:
            ratio = lower * (1 + upper_cosine) / (upper * (1 + lower_cosine))
            delay_s += thickness_km * (lower_cosine - upper_cosine + math.log(ratio)) / (lower - upper)
    return distance_km, delay_s


def _descents(nodes: Array, turns: Array, depths_km: Array) -> Array:
    """(depths, turns, 2): X and τ of the ray from each depth that levels out at each turn."""
    descents = np.empty((len(depths_km), len(turns), 2))
    _fill_descents(nodes, turns, depths_km, descents)
    return descents


@_compiled
def _fill_descents(nodes: Array, turns: Array, depths_km: Array, descents: Array) -> None:
    for index in range(len(depths_km)):
        for turn in range(len(turns)):
            distance_km, delay_s = _ray(nodes, depths_km[index], turns[turn, 0], 1 / turns[turn, 1])
            descents[index, turn, 0], descents[index, turn, 1] = distance_km, delay_s


@_compiled
def _fill_arrivals(
    nodes: Array,
    turns: Array,
    site_km: float,
    site_descents: Array,
    levels_km: Array,
    level_descents: Array,
    offsets_km: Array,
    times_s: Array,
) -> None:
    """First arrivals from one depth to offsets (levels, n) on each level. `times_s` starts as zeros."""
    for level in range(len(levels_km)):
        offset_km, time_s = offsets_km[level], times_s[level]
        top_km, bottom_km = min(site_km, levels_km[level]), max(site_km, levels_km[level])
        fastest_km_s = 0.0
        for layer in range(len(nodes) - 1):
            _, upper, lower = _crossing(nodes, layer, top_km, max(bottom_km, top_km + 1e-9))
            fastest_km_s = max(fastest_km_s, max(upper, lower))
        for angle in range(_ANGLES + 1):
            slowness_s_km = math.sin(math.pi / 2 * angle / _ANGLES) / fastest_km_s
            delay_s = _ray(nodes, top_km, bottom_km, slowness_s_km)[1]
            for node in range(len(time_s)):
                time_s[node] = max(time_s[node], slowness_s_km * offset_km[node] + delay_s)
        for turn in range(len(turns)):
            least_km = site_descents[turn, 0] + level_descents[level, turn, 0]
            if least_km <= offset_km[-1]:
                delay_s = site_descents[turn, 1] + level_descents[level, turn, 1]
                slowness_s_km = 1 / turns[turn, 1]
                for node in range(len(time_s)):
                    along_s = slowness_s_km * offset_km[node] + delay_s
                    time_s[node] = min(time_s[node], along_s if offset_km[node] >= least_km else np.inf)
