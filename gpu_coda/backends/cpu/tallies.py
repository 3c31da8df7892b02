"""Counting particles on the CPU's threads. backends/tallies.py is the plain form of this."""

from typing import NamedTuple

import numpy as np
from numba import njit

from gpu_coda.backends.cpu import flight as noted
from gpu_coda.backends.cpu.flight import NOTES, STAGED, fly
from gpu_coda.backends.cpu.lane_maths import (
    LANES,
    add_pair,
    exponential,
    fill,
    gather,
    inlined,
    load,
    load_by_tick,
    mask_bits,
    pop_lane,
)
from gpu_coda.backends.cpu.lanes import Lanes, align_stack, load_tile, maximum, minimum, root, store, where
from gpu_coda.backends.cpu.obstacles import Vector, dot, moved
from gpu_coda.backends.transport_job import BATCHES, TICK_MULTIPLE, Tallies, TransportJob, mean_rows
from gpu_coda.common.arrays import Array
from gpu_coda.common.threads import in_parallel

_TASK_PARTICLES = 32_768  # fixed, so that the order of the sums is too
_FIRST_ENTRIES = 64
_LEAST_LOG_WEIGHT = -87.0  # that float32 holds
_FLOCKS = 4  # are flown, and then each record counts them all, so that its counts fill the lanes
_WINDOW, _WEIGHT, _LAST_SCATTERING, _LAST_ABSORPTION = range(noted.ENTRIES, noted.ENTRIES + 4)


class _Scratch(NamedTuple):
    stage: Array
    notes: Array
    paths: Array
    """(particles, entries, 3)."""
    masks: Array
    """(2, tiles): for each tile of slots with any in a record's reach, a bit for each of those, and its first slot."""
    slots: Array
    """Those within reach."""
    owners: Array
    """Each slot's particle, among those flown."""
    counts: Array
    """(rows, LANES): the notes of some counts, and then what `_weigh` makes of them."""

    @classmethod
    def of(cls, ticks: int, entries: int) -> "_Scratch":
        slots = _FLOCKS * ticks * LANES
        particles = np.arange(slots) // (ticks * LANES) * LANES + np.arange(slots) % LANES
        return cls(
            np.zeros((STAGED, LANES), np.float32),
            np.zeros((NOTES, slots + LANES), np.float32),  # rows of whole pages would share their cache lines
            np.empty((_FLOCKS * LANES, entries, 3), np.float32),
            np.zeros((2, slots // (TICK_MULTIPLE * LANES) + 1), np.int64),
            np.zeros(slots + LANES, np.uint32),
            particles.astype(np.uint32),
            np.zeros((_LAST_ABSORPTION + 1, LANES), np.float32),
        )


def threaded_tallies(job: TransportJob, derivatives: bool) -> Tallies:
    particles = int(job.flight["particles"][0])
    sums = np.zeros((BATCHES, *job.data_shape))
    rows = np.zeros(job.row_shape if derivatives else (len(job.counters.places), 0, 0, 2), np.float32)

    def run(task: tuple[int, int]) -> tuple[slice, Array, Array | None]:
        """A site's first task has the result's own rows. Its others are added after it, in order."""
        site, first = task
        records = slice(job.first_records[site], job.first_records[site + 1])
        own_sums = np.zeros_like(sums[:, records], order="C")
        own_rows = np.zeros(rows[records].shape, np.float32) if first else rows[records]
        end = min(first + _TASK_PARTICLES, particles)
        entries = _FIRST_ENTRIES if derivatives else 0
        while first < end:
            first = _run(job, site, first, end, _Scratch.of(job.flight["ticks"][0], entries), own_sums, own_rows)
            entries *= 4
        return records, own_sums, own_rows if task[1] else None

    tasks = [(site, first) for site in range(len(job.sites)) for first in range(0, particles, _TASK_PARTICLES)]
    for records, own_sums, own_rows in in_parallel(run, tasks):
        sums[:, records] += own_sums
        if own_rows is not None:
            rows[records] += own_rows
    return Tallies(sums, mean_rows(rows, sums) if derivatives else None)


# The arrays outlive the call, so Numba need not count references to them, which it would do in every step.
@njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
def _run(job: TransportJob, site: int, first: int, end: int, scratch: _Scratch, sums: Array, rows: Array) -> int:
    """Returns the first particle that was not counted, because the paths were too short, or else `end`."""
    align_stack()
    flight = job.flight[0]
    first_record = job.first_records[site]
    batch_size = np.uint32(flight.particles // BATCHES)
    for particle in range(first, end, _FLOCKS * LANES):
        for own in range(0, _FLOCKS * LANES, LANES):
            paths = scratch.paths[own : own + LANES]
            if not fly(job, site, particle + own, scratch.stage, scratch.notes, own * flight.ticks, paths):
                return particle
        for record in range(first_record, job.first_records[site + 1]):
            reached = _within_reach(job, record, scratch)
            for start in range(0, reached, LANES):
                _weigh(job, record, scratch, start)
                bits = mask_bits(load(scratch.counts, _WEIGHT * LANES) > 0) & ((1 << min(reached - start, LANES)) - 1)
                while bits:
                    lane, bits = pop_lane(bits)
                    slot, window = scratch.slots[start + lane], np.uint32(scratch.counts[_WINDOW, lane])
                    batch = np.uint32(particle + scratch.owners[slot]) // batch_size
                    sums[batch, np.uint32(record - first_record), window] += scratch.counts[_WEIGHT, lane]
                    if scratch.paths.shape[1]:
                        _add_scores(scratch, slot, lane, rows[record - first_record, window])
    return end


@inlined
def _within_reach(job: TransportJob, record: int, scratch: _Scratch) -> int:
    """Fill the scratch's `slots`, and return how many. No branch depends on the data, since none could be foreseen."""
    ticks, places = job.flight[0].ticks, job.counters.places
    notes, masks = scratch.notes, scratch.masks
    tiles = np.uint64(0)
    for flock in range(_FLOCKS):
        for tick in range(0, ticks, TICK_MULTIPLE):
            slot = (flock * ticks + tick) * LANES
            east_km = load_tile(notes, noted.EAST * notes.shape[1] + slot) - places[record, 0]
            north_km = load_tile(notes, noted.NORTH * notes.shape[1] + slot) - places[record, 1]
            down_km = load_tile(notes, noted.DOWN * notes.shape[1] + slot) - places[record, 2]
            squared_km2 = east_km * east_km + north_km * north_km + down_km * down_km
            bits = mask_bits(squared_km2 < load_by_tick(job.counters.reach_km2, record * ticks + tick))
            masks[0, tiles], masks[1, tiles] = bits, slot
            tiles += np.uint64(bits != 0)
    # Each pass takes one slot from every tile that has any left.
    reached = np.uint64(0)
    while tiles:
        left = np.uint64(0)
        for tile in range(tiles):
            lane, bits = pop_lane(masks[0, tile])
            slot = masks[1, tile]
            scratch.slots[reached + tile] = slot + lane
            masks[0, left], masks[1, left] = bits, slot
            left += np.uint64(bits != 0)
        reached, tiles = reached + tiles, left
    return np.int64(reached)  # type: ignore[return-value]


@inlined
def _vector(counts: Array, note: int) -> Vector:
    return load(counts, note * LANES), load(counts, (note + 1) * LANES), load(counts, (note + 2) * LANES)


@inlined
def _weigh(job: TransportJob, record: int, scratch: _Scratch, start: int) -> None:
    """Some slots within a record's reach. Those that fall in none of its windows weigh nothing."""
    flight, place, counts = job.flight[0], job.counters.places[record], scratch.counts
    for note in range(noted.ENTRIES if flight.direct else noted.HEADING):
        values = scratch.notes[note]
        store(counts, note * LANES, gather(values, scratch.slots, start))
    east_km, north_km, down_km = _vector(counts, noted.EAST)
    time_s, log_weight, speed_km_s = _vector(counts, noted.TIME)
    offset_km = east_km - place[0], north_km - place[1], down_km - place[2]
    relative_speed = speed_km_s * (np.float32(1) / flight.speed_km_s)

    if flight.direct:
        path_km = speed_km_s * time_s
        unfolded_km = moved(offset_km, _vector(counts, noted.HEADING), 0 - path_km)
        whole_km = root(dot(unfolded_km, unfolded_km))
        further_s = (whole_km - path_km) / speed_km_s
        arrival_s = time_s + further_s
        last_scattering = load(counts, noted.SCATTERING * LANES) * (path_km - whole_km)
        last_absorption = load(counts, noted.ABSORPTION * LANES) * (0 - further_s)
        given_back, lost = last_scattering + last_absorption, maximum(0 - log_weight, 0)
        share = where(given_back > lost, lost / given_back, 1)
        store(counts, _LAST_SCATTERING * LANES, share * last_scattering)
        store(counts, _LAST_ABSORPTION * LANES, share * last_absorption)
        log_weight = log_weight + share * given_back
        spreading = path_km / maximum(whole_km, flight.least_step_km)
    else:
        arrival_s = time_s - offset_km[0] * place[3] - offset_km[1] * place[4] - offset_km[2] * place[5]
        spreading = relative_speed

    window, squared_km2, log_gain = _window_of(job, record, arrival_s)
    inside = (dot(offset_km, offset_km) < squared_km2) & (down_km > place[6]) & (down_km < place[7])
    log_weight = log_weight + log_gain
    weight = exponential(minimum(maximum(log_weight, _LEAST_LOG_WEIGHT), -_LEAST_LOG_WEIGHT))
    weight = weight * (flight.tick_s + flight.tick_growth * time_s) * relative_speed * spreading * spreading
    store(counts, _WINDOW * LANES, window)
    store(counts, _WEIGHT * LANES, where(inside & (log_weight > _LEAST_LOG_WEIGHT), weight, 0))


@inlined
def _window_of(job: TransportJob, record: int, arrival_s: Lanes) -> Vector:
    """With its squared radius, which is 0 outside them all, and its gain."""
    edges_s, windows = job.counters.edges_s[record], job.counters.windows[record]
    window = squared_km2 = log_gain = fill(0)
    for number in range(len(windows)):
        earlier = arrival_s < edges_s[number]
        window = where(earlier, window, number)
        squared_km2 = where(earlier, squared_km2, windows[number, 0])
        log_gain = where(earlier, log_gain, windows[number, 1])
    return window, where(arrival_s < edges_s[len(windows)], squared_km2, 0), log_gain


@inlined
def _add_scores(scratch: _Scratch, slot: int, lane: int, row: Array) -> None:
    notes, counts = scratch.notes, scratch.counts
    path, weight = scratch.paths[scratch.owners[slot]], counts[_WEIGHT, lane]
    for entry in range(np.uint32(notes[noted.ENTRIES, slot])):
        add_pair(row, np.uint32(path[entry, 0]), weight, path, 3 * entry + 1)
    column = np.uint32(notes[noted.COLUMN, slot])
    row[column, 0] += weight * (notes[noted.SCATTERING_SCORE, slot] + counts[_LAST_SCATTERING, lane])
    row[column, 1] += weight * (notes[noted.ABSORPTION_SCORE, slot] + counts[_LAST_ABSORPTION, lane])
