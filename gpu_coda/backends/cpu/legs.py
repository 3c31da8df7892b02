"""Legs from a batch's sites to one tile of blocks.

An event is heard by many stations and a station hears many events, so each leg is worked out once for
a tile and kept. A pair then costs the same in any medium.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from gpu_coda.backends.cpu.lane_tables import interpolate
from gpu_coda.backends.cpu.lanes import (
    TILE_LANES,
    Lanes,
    absolute,
    inverse_root,
    least_lane,
    load_levels,
    load_plane,
    load_tile,
    maximum,
    minimum,
    most_lane,
)
from gpu_coda.backends.cpu.layout import Scene
from gpu_coda.earth.slowness import LAYERED, TILE, UNIFORM

# Kernels allocate nothing, so Numba's reference counting, an atomic for each array passed on, is off.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
kernel = njit(cache=True, nogil=True, **_OPTIONS)
inlined = njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)

LEG_FLOATS = 5 * TILE_LANES
"""Room for one site's leg in a kernel's scratch."""

_LANE_DOWN, _LANE_NORTH, _LANE_EAST = np.indices((TILE,) * 3, np.float32).reshape(3, -1)


class Tile(NamedTuple):
    x: Lanes
    y: Lanes
    z: Lanes
    table_offset: int
    east_weight: Lanes
    north_weight: Lanes


class Leg(NamedTuple):
    east: Lanes
    north: Lanes
    down: Lanes
    length: Lanes
    inverse: Lanes
    time: Lanes


@inlined
def locate(scene: Scene, tile: int) -> Tile:
    """Tiles are numbered in C order over (down, north, east)."""
    east = TILE * (tile % scene.tiles[0])
    north = TILE * (tile // scene.tiles[0] % scene.tiles[1])
    down = TILE * (tile // (scene.tiles[0] * scene.tiles[1]))
    columns, rows = load_plane(_LANE_EAST, 0) + east, load_plane(_LANE_NORTH, 0) + north
    # A tile lies inside one cell of a volume's table.
    east_node, north_node = int((east + 1) * scene.nodes_per_unit), int((north + 1) * scene.nodes_per_unit)
    if scene.medium == LAYERED:
        table_offset = down * scene.nodes[1]
    else:
        table_offset = (north_node * scene.nodes[1] + east_node) * scene.nodes[2] + down
    return Tile(
        columns * scene.block[0],
        rows * scene.block[1],
        (load_tile(_LANE_DOWN, 0) + down) * scene.block[2],
        table_offset,
        columns * scene.nodes_per_unit - east_node,
        rows * scene.nodes_per_unit - north_node,
    )


@inlined
def leg_from(scene: Scene, tile: Tile, site: int) -> Leg:
    east, north, down = (tile.x - scene.sites[site, 0], tile.y - scene.sites[site, 1], tile.z - scene.sites[site, 2])
    squared = maximum(down * down + (east * east + north * north), scene.pole_squared)
    inverse = inverse_root(squared)
    length = squared * inverse
    if scene.medium == UNIFORM:
        time = length * (scene.table[0] * scene.windows_per_side)
    else:
        offset = scene.rows[site] * scene.nodes[0] * scene.nodes[1] * scene.nodes[2] + tile.table_offset
        if scene.medium == LAYERED:
            slowness = _layered_slowness(scene, offset, length - absolute(down))
        else:
            slowness = _volume_slowness(scene, offset, tile)
        time = length * scene.windows_per_side * slowness
    return Leg(east, north, down, length, inverse, time)


@inlined
def _layered_slowness(scene: Scene, offset: int, excess: Lanes) -> Lanes:
    position = minimum(maximum(excess * scene.nodes_per_unit, 0), scene.nodes[1] - 1.001)
    first, last = int(least_lane(position)), int(most_lane(position))
    return interpolate(scene.table, offset + first, scene.nodes[1], position - first, last - first + 1)


@inlined
def _volume_slowness(scene: Scene, offset: int, tile: Tile) -> Lanes:
    table, east_step, north_offset = scene.table, scene.nodes[2], offset + scene.nodes[1] * scene.nodes[2]
    south_west, south_east = load_levels(table, offset), load_levels(table, offset + east_step)
    north_west, north_east = load_levels(table, north_offset), load_levels(table, north_offset + east_step)
    south = south_west + tile.east_weight * (south_east - south_west)
    north = north_west + tile.east_weight * (north_east - north_west)
    return south + tile.north_weight * (north - south)
