"""Radiative transfer on a GPU: launches that fill the card, end soon, and fit in its memory."""

import math
from collections.abc import Iterator

import numpy as np

from gpu_coda.backends.cuda.device import Device
from gpu_coda.backends.cuda.sources import LEAST_POWER, LIMBS, ROW_UNITS, THREADS
from gpu_coda.backends.transport_job import BATCHES, Tallies, TransportJob
from gpu_coda.common.arrays import Array, DeviceArray

LAUNCH_STEPS = 1_000_000_000
"""For a display's watchdog, which allows about 2 s."""

BUSY_THREADS = 131_072
"""No launch is cut smaller for time's sake. An RTX 4070 holds at most 70,656 threads at once."""

_FIRST_ENTRIES = 128
_STAY_BYTES = 12
_MOST_PATH_BYTES = 2**30
_MOST_SITES = 65_535


def device_tallies(device: Device, job: TransportJob, derivatives: bool) -> Tallies:
    """The derivatives stay on the device."""
    run = _Run(device, job)
    sums = run.sums()
    return Tallies(sums, run.rows(sums.sum(axis=0)) if derivatives else None)


def launches(job: TransportJob, most_threads: int) -> Iterator[tuple[int, int, tuple[int, int]]]:
    """The first site, the first particle and the grid of each launch."""
    thread_blocks = int(job.flight["particles"][0]) // THREADS
    most_blocks = max(most_threads // THREADS, 1)
    run_blocks = math.ceil(thread_blocks / math.ceil(thread_blocks / most_blocks))
    run_sites = min(most_blocks // run_blocks, _MOST_SITES)
    for site in range(0, len(job.sites), run_sites):
        for block in range(0, thread_blocks, run_blocks):
            grid = min(run_blocks, thread_blocks - block), min(run_sites, len(job.sites) - site)
            yield site, block * THREADS, grid


def launch_threads(job: TransportJob) -> int:
    """From a generous count of the steps that a particle takes, with eight records' tests as one."""
    flight = job.flight[0]
    ticks, growth = int(flight["ticks"]), float(flight["tick_growth"])
    path_km = float(flight["speed_km_s"] * flight["tick_s"]) / growth * math.expm1(growth * ticks)
    events_per_km = float(job.ground.blocks[:, 0].max() + flight["grid_per_km"].sum() + flight["speed_per_km"].sum())
    steps = path_km * events_per_km + ticks * (1 + int(np.diff(job.first_records).max()) / 8)
    return max(int(LAUNCH_STEPS / steps), 2 * BUSY_THREADS)


class _Run:
    def __init__(self, device: Device, job: TransportJob) -> None:
        self._device = device
        self._job = job
        tables = *job.ground, *job.counters, job.sites, job.keys, job.twists, job.first_records
        self._tables = [device.upload(table) for table in tables]
        self._overflowed = device.cupy.zeros(1, np.int32)
        self._unused = device.cupy.zeros(4, np.float32)

    def sums(self) -> Array:
        cupy = self._device.cupy
        limbs = cupy.zeros((*self._job.data_shape, BATCHES, LIMBS), np.int64)
        self._launch(launch_threads(self._job), 0, self._unused, self._unused, limbs)
        limb_units = 2.0 ** (LEAST_POWER - 16 + 16 * np.arange(LIMBS))
        return np.moveaxis(cupy.asnumpy(limbs) @ limb_units, -1, 0)

    def rows(self, totals: Array) -> DeviceArray:
        cupy = self._device.cupy
        inverses = np.divide(1, totals, out=np.zeros_like(totals), where=totals > 0)
        inverse_sums = self._device.upload(inverses.astype(np.float32))
        whole_rows = cupy.empty(self._job.row_shape, np.int64)
        entries = _FIRST_ENTRIES

        def fill(budget_bytes: int) -> None:
            fitting = min(budget_bytes, _MOST_PATH_BYTES) // (entries * _STAY_BYTES)
            all_threads = int(self._job.flight["particles"][0]) * len(self._job.sites)
            # A count costs a few atomic sums for each stay on its path.
            threads = max(min(launch_threads(self._job) // 2, fitting, all_threads), THREADS)
            paths = cupy.empty((entries, threads, 3), np.float32)
            whole_rows.fill(0)
            self._overflowed.fill(0)
            self._launch(threads, entries, paths, inverse_sums, whole_rows)

        while True:
            self._device.within_memory(fill, THREADS * entries * _STAY_BYTES)
            if not cupy.asnumpy(self._overflowed)[0]:
                break
            entries *= 4
        rows = whole_rows.astype(np.float32)
        rows *= np.float32(1 / ROW_UNITS)
        return rows

    def _launch(
        self, most_threads: int, entries: int, paths: DeviceArray, inverse_sums: DeviceArray, sums: DeviceArray
    ) -> None:
        flight = self._job.flight
        for site, particle, grid in launches(self._job, most_threads):
            counts = np.int32(site), np.int32(particle), np.int32(entries)
            arguments = flight, *self._tables, *counts, paths, self._overflowed, inverse_sums, sums
            self._device.launch("transport", int(flight["medium"][0]), grid, arguments)
