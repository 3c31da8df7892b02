"""Counting particles on the CPU's threads. backends/tallies.py is the plain form of this."""

import math

import numpy as np
from numba import njit

from gpu_coda.backends.cpu import flight as noted
from gpu_coda.backends.cpu.flight import NOTES, STAGED, fly
from gpu_coda.backends.cpu.lane_maths import LANES, inlined, load_by_tick, mask_bits, pop_lane
from gpu_coda.backends.cpu.lanes import align_stack, load_tile
from gpu_coda.backends.transport_job import BATCHES, TICK_MULTIPLE, Tallies, TransportJob, mean_rows
from gpu_coda.common.arrays import Array
from gpu_coda.common.threads import in_parallel

_TASK_PARTICLES = 32_768  # fixed, so that the order of the sums is too
_FIRST_ENTRIES = 256


def threaded_tallies(job: TransportJob, derivatives: bool) -> Tallies:
    particles = int(job.flight["particles"][0])
    sums = np.zeros((BATCHES, *job.data_shape))
    rows = np.zeros(job.row_shape if derivatives else (len(job.counters.places), 0, 0, 2), np.float32)

    def run(task: tuple[int, int]) -> tuple[slice, Array, Array]:
        site, first = task
        records = slice(job.first_records[site], job.first_records[site + 1])
        own_sums = np.zeros_like(sums[:, records], order="C")
        own_rows = np.zeros(rows[records].shape, np.float32)
        end = min(first + _TASK_PARTICLES, particles)
        entries = _FIRST_ENTRIES if derivatives else 0
        while first < end:
            paths = np.empty((LANES, entries, 3), np.float32)
            first = _tally(job, site, first, end, paths, own_sums, own_rows)
            entries *= 4
        return records, own_sums, own_rows

    tasks = [(site, first) for site in range(len(job.sites)) for first in range(0, particles, _TASK_PARTICLES)]
    for records, own_sums, own_rows in in_parallel(run, tasks):
        sums[:, records] += own_sums
        rows[records] += own_rows
    return Tallies(sums, mean_rows(rows, sums) if derivatives else None)


# The arrays outlive the call, so Numba need not count references to them, which it would do in every step.
@njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
def _run(
    job: TransportJob,
    site: int,
    first: int,
    end: int,
    stage: Array,
    notes: Array,
    paths: Array,
    sums: Array,
    rows: Array,
) -> int:
    """Returns the first particle that was not counted, because `paths` was too short, or else `end`."""
    align_stack()
    flight = job.flight[0]
    places, reach_km2 = job.counters.places, job.counters.reach_km2
    first_record = job.first_records[site]
    for particle in range(first, end, LANES):
        if not fly(job, site, particle, stage, notes, paths):
            return particle
        batch = particle // (flight.particles // BATCHES)
        for record in range(first_record, job.first_records[site + 1]):
            for tick in range(0, flight.ticks, TICK_MULTIPLE):
                slot = tick * LANES
                east_km = load_tile(notes, noted.EAST * notes.shape[1] + slot) - places[record, 0]
                north_km = load_tile(notes, noted.NORTH * notes.shape[1] + slot) - places[record, 1]
                down_km = load_tile(notes, noted.DOWN * notes.shape[1] + slot) - places[record, 2]
                squared_km2 = east_km * east_km + north_km * north_km + down_km * down_km
                bits = mask_bits(squared_km2 < load_by_tick(reach_km2, record * flight.ticks + tick))
                while bits:
                    lane, bits = pop_lane(bits)
                    own = record - first_record
                    _count(job, record, notes, np.uint64(slot + lane), paths, sums[batch, own], rows[own])
    return end


def _tally(job: TransportJob, site: int, first: int, end: int, paths: Array, sums: Array, rows: Array) -> int:
    stage = np.zeros((STAGED, LANES), np.float32)
    notes = np.zeros((NOTES, job.flight["ticks"][0] * LANES), np.float32)
    return _run(job, site, first, end, stage, notes, paths, sums, rows)


@inlined
def _count(job: TransportJob, record: int, notes: Array, slot: int, paths: Array, sums: Array, rows: Array) -> None:
    """Add one particle at one tick to the window of a record that it falls in, if any."""
    flight = job.flight[0]
    place = job.counters.places[record]
    if not place[6] < notes[noted.DOWN, slot] < place[7]:
        return
    east_km = notes[noted.EAST, slot] - place[0]
    north_km = notes[noted.NORTH, slot] - place[1]
    down_km = notes[noted.DOWN, slot] - place[2]
    time_s = notes[noted.TIME, slot]
    speed_km_s = notes[noted.SPEED, slot]
    relative_speed = speed_km_s / flight.speed_km_s

    if flight.direct:
        path_km = speed_km_s * time_s
        whole_km = math.sqrt(
            (path_km * notes[noted.HEADING, slot] - east_km) ** 2
            + (path_km * notes[noted.HEADING + 1, slot] - north_km) ** 2
            + (path_km * notes[noted.HEADING + 2, slot] - down_km) ** 2
        )
        further_s = (whole_km - path_km) / speed_km_s
        arrival_s = time_s + further_s
        last_scattering = -notes[noted.SCATTERING, slot] * speed_km_s * further_s
        last_absorption = -notes[noted.ABSORPTION, slot] * further_s
        given_back, lost = last_scattering + last_absorption, max(-notes[noted.LOG_WEIGHT, slot], np.float32(0))
        if given_back > lost:
            last_scattering *= lost / given_back
            last_absorption *= lost / given_back
        spreading = path_km / max(whole_km, flight.least_step_km)
    else:
        arrival_s = time_s - place[3] * east_km - place[4] * north_km - place[5] * down_km
        last_scattering = last_absorption = np.float32(0)
        spreading = relative_speed

    edges_s = job.counters.edges_s[record]
    window = -1
    for edge in range(len(edges_s)):  # few, and without a branch
        window += arrival_s >= edges_s[edge]
    if not 0 <= window < flight.windows:
        return
    if east_km * east_km + north_km * north_km + down_km * down_km >= job.counters.windows[record, window, 0]:
        return
    log_weight = notes[noted.LOG_WEIGHT, slot] + last_scattering + last_absorption
    weight = math.exp(log_weight + job.counters.windows[record, window, 1])
    weight *= (flight.tick_s + flight.tick_growth * time_s) * relative_speed * spreading * spreading
    sums[window] += weight
    if not paths.shape[1]:
        return

    row = rows[window]
    path = paths[slot % np.uint64(LANES)]
    for entry in range(np.uint32(notes[noted.ENTRIES, slot])):
        column = np.uint32(path[entry, 0])
        row[column, 0] += weight * path[entry, 1]
        row[column, 1] += weight * path[entry, 2]
    column = np.uint32(notes[noted.COLUMN, slot])
    row[column, 0] += weight * (notes[noted.SCATTERING_SCORE, slot] + last_scattering)
    row[column, 1] += weight * (notes[noted.ABSORPTION_SCORE, slot] + last_absorption)
