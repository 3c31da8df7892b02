"""Tables of a leg's mean slowness: its travel time over its straight length.

Travel time has a cone at each site (a source or a station), but mean slowness is smooth, so a coarse
table interpolates well. A table has a level for each layer of blocks, and few nodes on each.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.earth.grid import Grid

TILE = 4
"""Kernels take blocks in cubes with this many on a side, so tables cover whole cubes."""

UNIFORM, LAYERED, VOLUME = range(3)


def whole_tiles(blocks: int) -> int:
    return -(-blocks // TILE) * TILE


@dataclass(frozen=True, eq=False)
class SlownessTable:
    """A uniform medium's table: one value. Site i uses row `rows[i]` of `values_s_km`."""

    kind: ClassVar[int] = UNIFORM
    grid: Grid
    sites_km: Array
    rows: Array
    values_s_km: Array
    node_spacing: float = 1.0

    @property
    def row_shape(self) -> tuple[int, int, int]:
        shape = self.values_s_km.shape
        return shape[1], shape[2], shape[3] if len(shape) > 3 else 1

    @cached_property
    def range_s_km(self) -> tuple[float, float]:
        return float(self.values_s_km.min()), float(self.values_s_km.max())

    def at(self, sites: Array, points_km: Array, shortest_km: float = 0.0) -> Array:
        """Mean slowness in s/km from sites, by number, to points (..., 3). The two broadcast.

        Legs count as no shorter than `shortest_km`, as they do in the kernels.
        """
        return self.values_s_km.ravel()[0]


class LayeredTable(SlownessTable):
    """Over (site depth, level, node). Node n is a leg n × `node_spacing` km longer than its drop."""

    kind = LAYERED

    def at(self, sites: Array, points_km: Array, shortest_km: float = 0.0) -> Array:
        offset_km = points_km - self.sites_km[sites]
        length_km = np.sqrt(np.einsum("...i,...i", offset_km, offset_km))
        excess_km = np.maximum(length_km, shortest_km) - np.abs(offset_km[..., 2])
        level = (points_km[..., 2] - self.grid.first_centre_km[2]) / self.grid.block_km[2]
        return _interpolate(self.values_s_km, self.rows[sites], level, excess_km / self.node_spacing)


class VolumeTable(SlownessTable):
    """Over (site, north node, east node, level). Nodes are every `node_spacing` blocks."""

    kind = VOLUME

    def at(self, sites: Array, points_km: Array, shortest_km: float = 0.0) -> Array:
        east, north, level = np.moveaxis((points_km - self.grid.first_centre_km) / self.grid.block_km, -1, 0)
        spacing = self.node_spacing
        return _interpolate(self.values_s_km, self.rows[sites], north / spacing, east / spacing, level)


def _interpolate(values: Array, rows: Array, first: Array, *others: Array) -> Array:
    """Rows are laid end to end, which halves the corners that are read."""
    from scipy.ndimage import map_coordinates

    count = values.shape[1]
    indices = np.broadcast_arrays(rows * count + np.clip(first, 0, count - 1), *others)
    return map_coordinates(values.reshape(-1, *values.shape[2:]), indices, np.float64, order=1, mode="nearest")


class Medium(Protocol):
    """The speed of one phase, everywhere."""

    @property
    def key(self) -> str:
        """Equal for media that give equal times."""

    def speed_km_s(self, points_km: Array) -> Array:
        """At points (..., 3)."""

    def times_s(self, sources_km: Array, stations_km: Array) -> Array:
        """First arrivals between matching rows."""

    def table(self, sites_km: Array, grid: Grid, step_s: float) -> SlownessTable:
        """For legs from the sites to the grid's blocks, fine enough for windows of `step_s`."""

    def table_bytes(self, sites_km: Array, grid: Grid, step_s: float) -> int:
        """The size of that table, without making it. Sites may repeat."""


@dataclass(frozen=True)
class Uniform:
    """One speed everywhere."""

    constant_km_s: float

    @property
    def key(self) -> str:
        return repr(self.constant_km_s)

    def speed_km_s(self, points_km: Array) -> Array:
        return np.full(points_km.shape[:-1], self.constant_km_s)

    def times_s(self, sources_km: Array, stations_km: Array) -> Array:
        return np.linalg.norm(sources_km - stations_km, axis=-1) / self.constant_km_s

    def table(self, sites_km: Array, grid: Grid, step_s: float) -> SlownessTable:
        rows = np.zeros(len(sites_km), np.int32)
        return SlownessTable(grid, sites_km, rows, np.full((1, 1, 1), 1 / self.constant_km_s))

    def table_bytes(self, sites_km: Array, grid: Grid, step_s: float) -> int:
        return 4
