"""Blocks and records as the kernels see them.

Lengths are in block sides (the cube root of a block's volume) from the first block's centre, and times
are in windows. A survey of metres and one of hundreds of km then look alike to float32.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.slowness import LAYERED, Medium, SlownessTable
from gpu_coda.earth.velocity import Velocity
from gpu_coda.measure.residuals import Residuals
from gpu_coda.physics.spheroid import pole_radius_km

NARROWEST_WINDOWS = 0.05
"""The least spread of a block in time. On the direct path the time gradient vanishes."""

GRAZING_SHARE = 0.01
"""A window with less of a block than this counts as touching it only in part, so counts have no jumps."""


@dataclass(frozen=True, eq=False)
class Geometry:
    """Everything about (block, record) pairs that does not depend on the data's values."""

    grid: Grid
    medium: Medium
    table: SlownessTable
    sites: Array
    """(records, 2): the source and the station, as numbers of the table's sites."""
    start_s: Array
    step_s: float
    windows: int

    @classmethod
    def of(cls, residuals: Residuals, grid: Grid, velocity: Velocity, detail_s: float | None = None) -> "Geometry":
        """Travel times are good to a small part of `detail_s`, which by default is a window."""
        ends_km = np.concatenate([residuals.sources_km, residuals.stations_km])
        sites_km, sites = _distinct(ends_km)
        table = velocity.table(sites_km, grid, detail_s or residuals.step_s)
        windows = residuals.values.shape[1]
        return cls(grid, velocity.s_wave, table, sites.reshape(2, -1).T, residuals.start_s, residuals.step_s, windows)

    def __len__(self) -> int:
        return len(self.sites)

    def select(self, records: Array | slice) -> "Geometry":
        return replace(self, sites=self.sites[records], start_s=self.start_s[records])

    @cached_property
    def pole_km(self) -> float:
        return pole_radius_km(self.grid.block_km)

    @property
    def windows_per_side(self) -> float:
        """Turns a length in block sides, times a slowness in s/km, into windows."""
        return self.grid.side_km / self.step_s

    @cached_property
    def block_slowness_s_km(self) -> Array:
        """Over (depth, y, x), at the centres."""
        slowness_s_km = np.empty(self.grid.shape, np.float32)
        level_blocks = slowness_s_km[0].size
        for level, plane in enumerate(slowness_s_km):
            centres_km = self.grid.centres_km(slice(level * level_blocks, (level + 1) * level_blocks))
            plane[:] = 1 / self.medium.speed_km_s(centres_km).reshape(plane.shape)
        return slowness_s_km

    @property
    def site_positions(self) -> Array:
        """(sites, 3): east, north, down."""
        return (self.table.sites_km - self.grid.first_centre_km) / self.grid.side_km

    @property
    def distances(self) -> Array:
        ends = self.site_positions[self.sites]
        return np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)

    @property
    def nodes_per_unit(self) -> float:
        """Table nodes for each block side of a leg (layered), or for each block (volume)."""
        scale = self.grid.side_km if self.table.kind == LAYERED else 1.0
        return scale / self.table.node_spacing


def _distinct(points: Array) -> tuple[Array, Array]:
    """As np.unique(points, axis=0, return_inverse=True), in a fifth of the time."""
    order = np.lexsort(points.T[::-1])
    new = np.r_[True, np.diff(points[order], axis=0).any(axis=1)]
    numbers = np.empty(len(points), np.intp)
    numbers[order] = np.cumsum(new) - 1
    return points[order[new]], numbers


def interpolation_tables(values: Array) -> tuple[Array, Array]:
    """Residuals and the steps up to them, each (records, windows + 2) float32, with an empty window each end.

    At position u in these rows, e = residuals[⌊u⌋] + (u - ⌊u⌋ - ½) steps[⌊u + ½⌋]. That is linear between
    window centres, level in the outer half of a window with no neighbour, and NaN in an empty window.
    """
    padded = np.full((len(values), values.shape[1] + 2), np.nan, np.float32)
    padded[:, 1:-1] = values
    steps = np.zeros_like(padded)
    np.subtract(padded[:, 1:], padded[:, :-1], out=steps[:, 1:])
    steps[np.isnan(steps)] = 0
    return padded, steps
