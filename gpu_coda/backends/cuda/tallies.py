"""Radiative transfer on a GPU: launches that fill the card, end soon, and fit in its memory."""

from collections.abc import Iterator
from time import perf_counter

import numpy as np

from gpu_coda.backends.cuda.device import Device
from gpu_coda.backends.cuda.sources import LEAST_POWER, LIMBS, ROW_UNITS, THREADS
from gpu_coda.backends.transport_job import BATCHES, Tallies, TransportJob
from gpu_coda.common.arrays import Array, DeviceArray

LAUNCH_S = 0.1
"""The aim. A display's watchdog allows about 2 s, and some sites' particles cost far more than others'."""

BUSY_THREADS = 73_728
"""The first launch has this many, and none is cut smaller for time's sake. An RTX 4070 holds at most 70,656."""

_MOST_THREADS = 2**22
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
    """The first site, the first particle and the grid of each launch. The caller's time over one sizes the next.

    A particle's cost cannot be foreseen: slow ground that traps it, or many records, multiply it by fifty.
    Sums are of integers, so the sizes do not change them.
    """
    site_blocks = int(job.flight["particles"][0]) // THREADS
    records = np.diff(job.first_records)
    threads = BUSY_THREADS
    site = block = 0
    while site < len(records):
        most_blocks = max(min(threads, most_threads) // THREADS, 1)
        blocks = min(most_blocks, site_blocks - block)
        sites = 1 if block else min(most_blocks // blocks, len(records) - site, _MOST_SITES)
        started_s = perf_counter()
        yield site, block * THREADS, (blocks, sites)
        # At worst, the time is in proportion to the records, and the next sites have the most.
        worst_s = (perf_counter() - started_s) * records[site:].max() / records[site : site + sites].mean()
        threads = max(int(blocks * sites * THREADS * LAUNCH_S / max(worst_s, 1e-6)), BUSY_THREADS)
        block = (block + blocks) % site_blocks
        if not block:
            site += sites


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
        self._launch(_MOST_THREADS, 0, self._unused, self._unused, limbs)
        limb_units = 2.0 ** (LEAST_POWER - 16 + 16 * np.arange(LIMBS))
        return np.moveaxis(cupy.asnumpy(limbs) @ limb_units, -1, 0)

    def rows(self, totals: Array) -> DeviceArray:
        cupy = self._device.cupy
        inverses = np.divide(1, totals, out=np.zeros_like(totals), where=totals > 0)
        inverse_sums = self._device.upload(inverses.astype(np.float32))
        whole_rows = cupy.empty(self._job.row_shape, np.int64)
        entries = _FIRST_ENTRIES

        def fill(budget_bytes: int) -> bool:
            fitting = min(budget_bytes, _MOST_PATH_BYTES) // (entries * _STAY_BYTES)
            all_threads = int(self._job.flight["particles"][0]) * len(self._job.sites)
            threads = max(min(_MOST_THREADS, fitting, all_threads), THREADS)
            paths = cupy.empty((entries, threads, 3), np.float32)
            whole_rows.fill(0)
            self._overflowed.fill(0)
            return self._launch(threads, entries, paths, inverse_sums, whole_rows)

        while not self._device.within_memory(fill, THREADS * entries * _STAY_BYTES):
            entries *= 4
        rows = whole_rows.astype(np.float32)
        rows *= np.float32(1 / ROW_UNITS)
        return rows

    def _launch(
        self, most_threads: int, entries: int, paths: DeviceArray, inverse_sums: DeviceArray, sums: DeviceArray
    ) -> bool:
        """False as soon as a path has more stays than `entries`."""
        flight = self._job.flight
        for site, particle, grid in launches(self._job, most_threads):
            counts = np.int32(site), np.int32(particle), np.int32(entries)
            arguments = flight, *self._tables, *counts, paths, self._overflowed, inverse_sums, sums
            self._device.launch("transport", int(flight["medium"][0]), grid, arguments)
            if entries and self._device.cupy.asnumpy(self._overflowed)[0]:
                return False
        return True
