"""Kernels of the shell matrix.

Each sweeps the few windows that a tile spans, and takes every block's overlap with each. Nothing is
scattered or gathered, forward and adjoint use the same entries, and no running sum can cancel.
"""

from typing import NamedTuple

import numpy as np

from gpu_coda.backends.cpu.lanes import (
    PLANE_LANES,
    TILE_LANES,
    Lanes,
    align_stack,
    fill_tile,
    inverse_root,
    least_lane,
    load_plane,
    load_tile,
    maximum,
    minimum,
    most_lane,
    store,
    sum_lanes,
    sum_levels,
)
from gpu_coda.backends.cpu.layout import Batches, Scene
from gpu_coda.backends.cpu.legs import LEG_FLOATS, inlined, kernel, leg_from, locate
from gpu_coda.backends.geometry import GRAZING_SHARE, NARROWEST_WINDOWS
from gpu_coda.backends.protocol import COUNTS, VOLUMES, WEIGHTS
from gpu_coda.common.arrays import Array

# Of a kept leg: its time, 1 / r², and the change in its time over half a block along each axis.
_TIME, _SPREADING, _EAST, _NORTH, _DOWN = (part * TILE_LANES for part in range(5))
_HALF_NARROWEST = np.float32(NARROWEST_WINDOWS / 2)
_BATCH_TILES = 1024  # summed in float32 before the sum moves to float64


class Footprint(NamedTuple):
    """Where in time, in windows, a tile's blocks lie for one record."""

    early: Lanes
    late: Lanes
    density: Lanes
    """Turns an overlap in windows into an entry, before `_finish`."""


@inlined
def _keep_legs(
    scene: Scene, batches: Batches, batch: int, number: int, slowness: Array, legs: Array, bounds: Array
) -> None:
    tile, first = locate(scene, number), batches.site_edges[batch]
    half_slowness = load_tile(slowness, number * TILE_LANES) * 0.5
    for slot in range(np.int64(batches.site_edges[batch + 1]) - first):
        leg = leg_from(scene, tile, batches.sites[first + slot])
        scale = half_slowness * leg.inverse
        east, north = scale * (leg.east * scene.block[0]), scale * (leg.north * scene.block[1])
        down = scale * (leg.down * scene.block[2])
        offset = slot * LEG_FLOATS
        store(legs, offset + _TIME, leg.time)
        store(legs, offset + _SPREADING, leg.inverse * leg.inverse)
        store(legs, offset + _EAST, east)
        store(legs, offset + _NORTH, north)
        store(legs, offset + _DOWN, down)
        # By the triangle inequality, a pair's spread is within the sum of its legs' spreads.
        spread = np.sqrt(most_lane(east * east + north * north + down * down)) + _HALF_NARROWEST
        bounds[2 * slot], bounds[2 * slot + 1] = least_lane(leg.time) - spread, most_lane(leg.time) + spread


@inlined
def _windows(scene: Scene, batches: Batches, place: int, bounds: Array) -> tuple[int, int]:
    """A range that holds every window that the tile touches."""
    source, station, start = batches.slots[place, 0], batches.slots[place, 1], batches.starts[place]
    first = int(bounds[2 * source] + bounds[2 * station] - start)
    end = int(bounds[2 * source + 1] + bounds[2 * station + 1] - start + np.float32(1))
    return max(first, 0), min(end, scene.windows)


@inlined
def _footprint(batches: Batches, place: int, legs: Array, entries: int) -> Footprint:
    source, station = batches.slots[place, 0] * LEG_FLOATS, batches.slots[place, 1] * LEG_FLOATS
    east = load_tile(legs, source + _EAST) + load_tile(legs, station + _EAST)
    north = load_tile(legs, source + _NORTH) + load_tile(legs, station + _NORTH)
    down = load_tile(legs, source + _DOWN) + load_tile(legs, station + _DOWN)
    squared = maximum(east * east + north * north + down * down, _HALF_NARROWEST * _HALF_NARROWEST)
    inverse = inverse_root(squared)
    time = load_tile(legs, source + _TIME) + load_tile(legs, station + _TIME) - batches.starts[place]
    if entries == COUNTS:
        density = inverse * (0.5 / GRAZING_SHARE)
    elif entries == VOLUMES:
        density = inverse * 0.5
    else:
        density = load_tile(legs, source + _SPREADING) * load_tile(legs, station + _SPREADING) * 0.5 * inverse
    return Footprint(time - squared * inverse, time + squared * inverse, density)


@inlined
def _edge(footprint: Footprint, window: int) -> Lanes:
    """The start of a window, held inside each block's span. Differences of these are overlaps."""
    return minimum(maximum(footprint.early, window), footprint.late)


@inlined
def _linear(entries: int) -> bool:
    return (entries == WEIGHTS) | (entries == VOLUMES)


@inlined
def _finish(entry: Lanes, entries: int) -> Lanes:
    return minimum(entry, 1) if entries == COUNTS else entry * entry


@kernel
def forward_batch(
    scene: Scene,
    batches: Batches,
    slowness: Array,
    model: Array,
    entries: int,
    batch: int,
    data: Array,
    sums: Array,
    legs: Array,
    bounds: Array,
    first_tile: int,
    end_tile: int,
) -> None:
    """Add a batch's product to `data` (its records, windows). `sums` is zeros, PLANE_LANES for each datum."""
    align_stack()
    for first_summed in range(first_tile, end_tile, _BATCH_TILES):
        for number in range(first_summed, min(first_summed + _BATCH_TILES, end_tile)):
            _keep_legs(scene, batches, batch, number, slowness, legs, bounds)
            values = load_tile(model, number * TILE_LANES)
            for row in range(len(data)):
                first, end = _windows(scene, batches, batches.place_edges[batch] + row, bounds)
                if first >= end:
                    continue
                footprint = _footprint(batches, batches.place_edges[batch] + row, legs, entries)
                scaled, before = values * footprint.density, _edge(footprint, first)
                for window in range(first, end):
                    after, slot = _edge(footprint, window + 1), (row * scene.windows + window) * PLANE_LANES
                    if _linear(entries):
                        part = sum_levels((after - before) * scaled)
                    else:
                        part = sum_levels(_finish((after - before) * footprint.density, entries) * values)
                    store(sums, slot, load_plane(sums, slot) + part)
                    before = after
        for row in range(len(data)):
            for window in range(scene.windows):
                slot = (row * scene.windows + window) * PLANE_LANES
                data[row, window] += sum_lanes(load_plane(sums, slot))
                store(sums, slot, sum_levels(fill_tile(0)))


@kernel
def adjoint_tiles(
    scene: Scene,
    batches: Batches,
    slowness: Array,
    data: Array,
    entries: int,
    model: Array,
    legs: Array,
    bounds: Array,
    first_tile: int,
    end_tile: int,
) -> None:
    """Add the transposed product to `model` (tiles, TILE_LANES). `legs` and `bounds` are scratch."""
    align_stack()
    for batch in range(len(batches.site_edges) - 1):
        for number in range(first_tile, end_tile):
            _keep_legs(scene, batches, batch, number, slowness, legs, bounds)
            total = fill_tile(0)
            for place in range(np.int64(batches.place_edges[batch]), batches.place_edges[batch + 1]):
                first, end = _windows(scene, batches, place, bounds)
                if first >= end:
                    continue
                footprint, record = _footprint(batches, place, legs, entries), batches.records[place]
                part, before = fill_tile(0), _edge(footprint, first)
                for window in range(first, end):
                    after = _edge(footprint, window + 1)
                    if _linear(entries):
                        part += (after - before) * data[record, window]
                    else:
                        part += _finish((after - before) * footprint.density, entries) * data[record, window]
                    before = after
                total += part * footprint.density if _linear(entries) else part
            store(legs, 0, total)
            for lane in range(TILE_LANES):
                model[number, lane] += legs[lane]


@kernel
def record_footprints(
    scene: Scene, batches: Batches, slowness: Array, spans: Array, legs: Array, bounds: Array
) -> None:
    """For a batch of one record, fill `spans` (3, tiles, TILE_LANES) with its footprints."""
    plane = spans.shape[1] * TILE_LANES
    for number in range(spans.shape[1]):
        _keep_legs(scene, batches, 0, number, slowness, legs, bounds)
        footprint = _footprint(batches, 0, legs, WEIGHTS)
        store(spans, number * TILE_LANES, footprint.early)
        store(spans, number * TILE_LANES + plane, footprint.late)
        store(spans, number * TILE_LANES + 2 * plane, footprint.density)
