"""The backprojection kernel: each tile gathers from the records, so threads share nothing."""

from typing import NamedTuple

import numpy as np

from gpu_coda.backends.cpu.lane_tables import interpolate, look_up
from gpu_coda.backends.cpu.lanes import (
    TILE_LANES,
    Lanes,
    align_stack,
    any_lane,
    fill_tile,
    floor,
    least_lane,
    load_tile,
    maximum,
    minimum,
    most_lane,
    polynomial,
    root,
    rough_inverse,
    store,
    where,
)
from gpu_coda.backends.cpu.layout import Batches, Scene
from gpu_coda.backends.cpu.legs import inlined, kernel, leg_from, locate
from gpu_coda.backends.geometry import Geometry, interpolation_tables
from gpu_coda.backends.polynomials import ROUND, ROUND_LIMIT, THIN, THIN_CENTRE
from gpu_coda.common.arrays import Array
from gpu_coda.physics.spheroid import THINNEST

_TIME, _LENGTH, _INVERSE, _LEG = (part * TILE_LANES for part in range(4))


@inlined
def _keep_legs(scene: Scene, batches: Batches, batch: int, number: int, legs: Array, bounds: Array) -> None:
    tile, first = locate(scene, number), batches.site_edges[batch]
    for slot in range(np.int64(batches.site_edges[batch + 1]) - first):
        leg = leg_from(scene, tile, batches.sites[first + slot])
        store(legs, slot * _LEG + _TIME, leg.time)
        store(legs, slot * _LEG + _LENGTH, leg.length)
        store(legs, slot * _LEG + _INVERSE, leg.inverse)
        bounds[2 * slot], bounds[2 * slot + 1] = least_lane(leg.time), most_lane(leg.time)


class Tables(NamedTuple):
    """A row for each place. The first two are `interpolation_tables`."""

    residuals: Array
    steps: Array
    plain: Array
    """The first and the end of a run of entries that have data, and whose spheroids are round at any speed."""

    @classmethod
    def of(cls, geometry: Geometry, batches: Batches, values: Array) -> "Tables":
        residuals, steps = interpolation_tables(values[batches.records])
        most_slowness = geometry.table.range_s_km[1] * geometry.windows_per_side
        round_from = batches.distances * (most_slowness / ROUND_LIMIT**0.5) - batches.starts + 0.5
        entries = np.arange(residuals.shape[1])
        plain = (entries >= round_from[:, None]) & ~np.isnan(residuals)
        first = plain.argmax(axis=1)
        end = (~plain & (entries >= first[:, None])).argmax(axis=1)
        return cls(residuals, steps, np.column_stack([first, end]).ravel())


class _Span(NamedTuple):
    """The entries of a record's residuals whose window centres lie round a tile's times."""

    first: int
    entries: int
    shift: np.float32
    """Turns a time into a position from the centre of the first."""


class _Pair(NamedTuple):
    time: Lanes
    path: Lanes
    focus: Lanes
    """L² / (r1 r2)."""
    eccentricity_squared: Lanes


@inlined
def _span(scene: Scene, batches: Batches, place: int, bounds: Array) -> _Span:
    source, station = 2 * batches.slots[place, 0], 2 * batches.slots[place, 1]
    shift = np.float32(0.5) - batches.starts[place]
    first = max(int(bounds[source] + bounds[station] + shift), 0)
    shift -= np.float32(first)
    # Rounded as each lane's position is, so that none lies past it.
    entries = int(bounds[source + 1] + bounds[station + 1] + shift) + 2
    return _Span(first, min(entries, scene.windows + 2 - first), shift)


@inlined
def _pair(batches: Batches, place: int, legs: Array) -> _Pair:
    source, station = batches.slots[place, 0] * _LEG, batches.slots[place, 1] * _LEG
    path = load_tile(legs, source + _LENGTH) + load_tile(legs, station + _LENGTH)
    return _Pair(
        load_tile(legs, source + _TIME) + load_tile(legs, station + _TIME),
        path,
        path * (load_tile(legs, source + _INVERSE) + load_tile(legs, station + _INVERSE)),
        rough_inverse(path * path) * (batches.distances[place] * batches.distances[place]),  # h changes slowly
    )


@inlined
def _any_shape(pair: _Pair, distance: np.float32, covered: Lanes) -> Lanes:
    """h(ε), right where covered."""
    shape, thin = polynomial(ROUND, pair.eccentricity_squared), covered & (pair.eccentricity_squared > ROUND_LIMIT)
    if any_lane(thin):
        path = pair.path
        half_power = root(maximum((path - distance) * (path + distance) / (path * path), THINNEST))
        shape = where(thin, half_power * polynomial(THIN, root(root(half_power)) - THIN_CENTRE), shape)
    return shape


@kernel
def backproject_tiles(
    scene: Scene,
    batches: Batches,
    tables: Tables,
    sums: Array,
    legs: Array,
    bounds: Array,
    awkward: Array,
    first_tile: int,
    end_tile: int,
) -> None:
    """Add Σ w e, Σ w and the hits to `sums` (3, tiles, TILE_LANES), with w = (L² / (r1 r2))² h(ε).

    Most tiles lie wholly among windows that have data, on round spheroids, and need no masks. The other places
    are noted in `awkward`, and have a loop of their own. It is scratch, as are `legs` and `bounds`.
    """
    align_stack()
    row = scene.windows + 2
    for batch in range(len(batches.site_edges) - 1):
        for number in range(first_tile, end_tile):
            _keep_legs(scene, batches, batch, number, legs, bounds)
            weighted = weights = fill_tile(0)
            plain = noted = 0
            for place in range(np.int64(batches.place_edges[batch]), batches.place_edges[batch + 1]):
                span = _span(scene, batches, place, bounds)
                if span.entries < 2:
                    continue
                if (span.first < tables.plain[2 * place]) | (span.first + span.entries > tables.plain[2 * place + 1]):
                    awkward[noted] = place
                    noted += 1
                    continue
                pair, offset = _pair(batches, place, legs), place * row + span.first
                residual = interpolate(tables.residuals, offset, 0, pair.time + span.shift, span.entries - 1)
                weight = pair.focus * pair.focus * polynomial(ROUND, pair.eccentricity_squared)
                weighted += weight * residual
                weights += weight
                plain += 1
            hits = fill_tile(plain)
            for index in range(noted):
                place = np.int64(awkward[index])  # type: ignore[assignment]
                span, pair = _span(scene, batches, place, bounds), _pair(batches, place, legs)
                offset = place * row + span.first
                position = minimum(maximum(pair.time + (span.shift + np.float32(0.5)), 0), row - 1 - span.first)
                step = look_up(tables.steps, offset, 0, position + 0.5, span.entries)
                residual = look_up(tables.residuals, offset, 0, position, span.entries)
                residual += (position - floor(position) - 0.5) * step
                covered = residual == residual  # false for NaN
                weight = pair.focus * pair.focus * _any_shape(pair, batches.distances[place], covered)
                weighted = where(covered, weighted + weight * residual, weighted)
                weights = where(covered, weights + weight, weights)
                hits = where(covered, hits + 1, hits)
            for kind, total in enumerate((weighted, weights, hits)):
                offset = (kind * sums.shape[1] + number) * TILE_LANES
                store(sums, offset, load_tile(sums, offset) + total)
