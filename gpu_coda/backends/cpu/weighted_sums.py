"""The backprojection kernel: each tile gathers from the records, so threads share nothing."""

import numpy as np

from gpu_coda.backends.cpu.lanes import (
    TILE_LANES,
    Lanes,
    any_lane,
    fill_tile,
    floor,
    least_lane,
    load_tile,
    look_up,
    maximum,
    minimum,
    most_lane,
    polynomial,
    root,
    rough_inverse,
    store,
    where,
)
from gpu_coda.backends.cpu.layout import BATCH_RECORDS, Batches, Scene
from gpu_coda.backends.cpu.legs import inlined, kernel, leg_from, locate
from gpu_coda.backends.polynomials import ROUND, ROUND_LIMIT, THIN, THIN_CENTRE
from gpu_coda.common.arrays import Array
from gpu_coda.physics.spheroid import THINNEST

_TIME, _LENGTH, _INVERSE, _LEG = (part * TILE_LANES for part in range(4))


@inlined
def _keep_legs(scene: Scene, batches: Batches, batch: int, number: int, legs: Array, bounds: Array) -> None:
    tile, first = locate(scene, number), batches.site_edges[batch]
    for slot in range(batches.site_edges[batch + 1] - first):
        leg = leg_from(scene, tile, batches.sites[first + slot])
        store(legs, slot * _LEG + _TIME, leg.time)
        store(legs, slot * _LEG + _LENGTH, leg.length)
        store(legs, slot * _LEG + _INVERSE, leg.inverse)
        bounds[slot, 0], bounds[slot, 1] = least_lane(leg.time), most_lane(leg.time)


@inlined
def _weight(legs: Array, source: int, station: int, distance: np.float32, covered: Lanes) -> Lanes:
    """(L² / (r1 r2))² h(ε), right where covered."""
    path = load_tile(legs, source + _LENGTH) + load_tile(legs, station + _LENGTH)
    path_squared = path * path
    inverse = rough_inverse(path_squared)  # h changes slowly enough for that
    eccentricity_squared = where(covered, inverse * (distance * distance), 0)
    shape = polynomial(ROUND, eccentricity_squared)
    thin = eccentricity_squared > ROUND_LIMIT
    if any_lane(thin):
        half_power = root(maximum((path - distance) * (path + distance) * inverse, THINNEST))
        shape = where(thin, half_power * polynomial(THIN, root(root(half_power)) - THIN_CENTRE), shape)
    focus = path_squared * load_tile(legs, source + _INVERSE) * load_tile(legs, station + _INVERSE)
    return focus * focus * shape


@kernel
def backproject_tiles(
    scene: Scene,
    batches: Batches,
    residuals: Array,
    steps: Array,
    sums: Array,
    legs: Array,
    bounds: Array,
    first_tile: int,
    end_tile: int,
) -> None:
    """Add Σ w e, Σ w and the hits to `sums` (3, tiles, TILE_LANES). `legs` and `bounds` are scratch."""
    last = scene.windows + 1
    for batch in range(len(batches.site_edges) - 1):
        for number in range(first_tile, end_tile):
            _keep_legs(scene, batches, batch, number, legs, bounds)
            weighted = weights = hits = fill_tile(0)
            for place in range(batch * BATCH_RECORDS, min((batch + 1) * BATCH_RECORDS, len(batches.records))):
                source, station = batches.slots[place, 0], batches.slots[place, 1]
                shift = np.float32(1) - batches.starts[place]
                least = max(int(bounds[source, 0] + bounds[station, 0] + shift), 0)
                most = min(int(bounds[source, 1] + bounds[station, 1] + shift) + 1, last)
                if most < 1 or least >= last:
                    continue
                source, station, row = source * _LEG, station * _LEG, batches.records[place] * (last + 1)
                position = load_tile(legs, source + _TIME) + load_tile(legs, station + _TIME) + shift
                position = minimum(maximum(position, 0), last)
                step = look_up(steps, row, 0, position + 0.5, least, most)
                residual = look_up(residuals, row, 0, position, least, most) + (position - floor(position) - 0.5) * step
                covered = residual == residual  # false for NaN
                weight = _weight(legs, source, station, batches.distances[place], covered)
                weighted = where(covered, weighted + weight * residual, weighted)
                weights = where(covered, weights + weight, weights)
                hits = where(covered, hits + 1, hits)
            store(legs, 0, weighted)
            store(legs, TILE_LANES, weights)
            store(legs, 2 * TILE_LANES, hits)
            for total in range(3):
                for lane in range(TILE_LANES):
                    sums[total, number, lane] += legs[total * TILE_LANES + lane]
