"""The CUDA backend: splits the work into batches that fit in memory and launches that end soon.

CuPy checks no launch argument, so every scalar here has its NumPy type and every array is contiguous.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gpu_coda.backends.cuda.device import Device
from gpu_coda.backends.cuda.sources import LATTICE, PASS_WINDOWS, SIDE, THREADS, pack_records, pack_scene, pack_windows
from gpu_coda.backends.cuda.tallies import device_tallies
from gpu_coda.backends.geometry import Geometry
from gpu_coda.backends.kernel_rows import KernelRows
from gpu_coda.backends.protocol import ENTRIES, Backprojection, Entries, Shells
from gpu_coda.backends.transport_job import Tallies, TransportJob
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.earth.slowness import UNIFORM, SlownessTable

LAUNCH_PAIRS = 2_000_000_000
"""A display GPU kills a launch after about 2 s. Two of this many pairs need only two billion a second."""

LAUNCH_RECORDS = 2048
"""Also the most terms in one float32 running sum."""

_MOST_RUN_CUBES = 512
_MOST_BATCH_BYTES = 2**27  # each batch is first packed on the host


def _runs(count: int, most: int, first: int = 0) -> Iterator[slice]:
    """Nearly equal runs, so that the last launch is not a small one."""
    length = math.ceil(count / math.ceil(count / max(most, 1)))
    for start in range(0, count, length):
        yield slice(first + start, first + min(start + length, count))


class _Launch(NamedTuple):
    records: slice
    cubes: slice
    load: float


def _launches(device: Device, records: int, cubes: range, pairs: int) -> Iterator[_Launch]:
    """Records are cut before cubes are, so that a short launch still fills the card."""
    most_records = min(pairs // (SIDE**3 * min(len(cubes), device.busy_blocks)), LAUNCH_RECORDS)
    for some_records in _runs(records, most_records):
        cube_pairs = SIDE**3 * _length(some_records)
        for some_cubes in _runs(len(cubes), pairs // cube_pairs, cubes.start):
            yield _Launch(some_records, some_cubes, cube_pairs * _length(some_cubes) / pairs)


def _shares(device: Device, records: int, cubes: int) -> int:
    """Into how many the records are dealt, where the cubes alone would not fill the card. Each has its own sums."""
    return min(math.ceil(device.busy_blocks / cubes), records)


def _total(parts: DeviceArray) -> DeviceArray:
    return parts.sum(axis=0) if len(parts) > 1 else parts[0]


def _length(run: slice) -> int:
    return run.stop - run.start


class CudaBackend:
    name = "cuda"

    def __init__(self, device: Device) -> None:
        self.device, self.namespace, self.description = device, device.cupy, device.description
        self._tables: WeakKeyDictionary[SlownessTable, DeviceArray] = WeakKeyDictionary()

    def use(self) -> None:
        self.device.use()

    def to_host(self, array: DeviceArray) -> Array:
        return self.namespace.asnumpy(array)

    def free_bytes(self) -> int:
        return self.device.free_bytes()

    def backproject(self, geometry: Geometry, values: Array) -> Backprojection:
        """Slabs of the image stay on the device in turn, while the records stream past."""
        cupy, shape = self.namespace, geometry.grid.shape
        scene, table = pack_scene(geometry), self._table(geometry.table)
        packed = pack_records(geometry, spread=False)
        sums = Backprojection(np.empty(shape, np.float32), np.empty(shape, np.float32), np.empty(shape, np.int32))
        east, north, layers = scene["cubes"][0].tolist()
        layer_bytes = 12 * SIDE * shape[1] * shape[2]
        record_bytes = packed[0].nbytes + pack_windows(values[:1]).nbytes

        def add_batch(batch: slice, slab: slice, slab_sums: list[DeviceArray]) -> None:
            records, windows = self._upload(packed[batch]), self._upload(pack_windows(values[batch]))
            cubes = range(slab.start * east * north, slab.stop * east * north)
            first_block = np.int64(SIDE * slab.start * shape[1] * shape[2])
            shares, share_blocks = len(slab_sums[0]), np.int64(math.prod(slab_sums[0].shape[1:]))
            for some, some_cubes, load in _launches(self.device, _length(batch), cubes, LAUNCH_PAIRS):
                arguments = (
                    *(scene, table, records[some], np.int32(_length(some)), windows[some]),
                    *(np.int32(some_cubes.start), first_block, share_blocks, *slab_sums),
                )
                grid = _length(some_cubes), shares
                self.device.launch("backproject", geometry.table.kind, grid, arguments, load=load)

        def fill_slab(slab: slice, budget_bytes: int) -> None:
            totals = [total[SIDE * slab.start : SIDE * slab.stop] for total in sums]
            slab_bytes = _length(slab) * layer_bytes
            shares = _shares(self.device, len(geometry), _length(slab) * east * north)
            shares = max(min(shares, budget_bytes // (2 * slab_bytes)), 1)
            slab_sums = [cupy.zeros((shares, *total.shape), total.dtype) for total in totals]
            batch_bytes = min(budget_bytes - shares * slab_bytes, _MOST_BATCH_BYTES)
            for batch in _runs(len(geometry), batch_bytes // record_bytes):
                add_batch(batch, slab, slab_sums)
            for total, slab_sum in zip(totals, slab_sums, strict=True):
                total[...] = self.to_host(_total(slab_sum))

        def fill(budget_bytes: int) -> None:
            for slab in _runs(layers, int(0.75 * budget_bytes) // layer_bytes):
                fill_slab(slab, budget_bytes)

        self.device.within_memory(fill, layer_bytes + record_bytes)
        return sums

    def shells(self, geometry: Geometry) -> Shells:
        table = self._table(geometry.table)
        slowness = table  # a uniform medium's kernels never read it
        if geometry.table.kind != UNIFORM:
            slowness = self._upload(geometry.block_slowness_s_km * geometry.windows_per_side)
        # A pair costs more for each window that its block spans.
        span_windows = 2 * geometry.table.range_s_km[1] * geometry.grid.block_km.max() / geometry.step_s
        launch_pairs = int(LAUNCH_PAIRS / (1 + min(span_windows, geometry.windows) / 4))
        records = self._upload(pack_records(geometry, spread=True))
        return CudaShells(
            self.device, pack_scene(geometry), geometry.table.kind, table, slowness, records, launch_pairs
        )

    def kernel_rows(self, job: KernelRows) -> DeviceArray:
        cupy, blocks = self.namespace, math.prod(job.blocks)
        lattice = np.array([(job.blocks, job.points, job.tables.shape[1], job.spacing, job.pole)], LATTICE)
        ends, tables, factors = map(self._upload, (job.ends, job.tables, job.factors))
        choices, rows = cupy.asarray(np.ascontiguousarray(job.choices)), cupy.empty((len(job.ends), blocks), np.float32)
        # A point costs about as much as four pairs.
        for some in _runs(len(job.ends), min(LAUNCH_PAIRS // (4 * blocks * math.prod(job.points)), LAUNCH_RECORDS)):
            arguments = lattice, ends[some], tables, choices[some], factors[some], rows[some]
            self.device.launch("sensitivity_rows", UNIFORM, (math.ceil(blocks / THREADS), _length(some)), arguments)
        return rows

    def transport(self, job: TransportJob, derivatives: bool) -> Tallies:
        return device_tallies(self.device, job, derivatives)

    def _table(self, table: SlownessTable) -> DeviceArray:
        if table not in self._tables:
            self._tables[table] = self._upload(table.values_s_km)
        return self._tables[table]

    def _upload(self, array: Array) -> DeviceArray:
        return self.device.upload(np.asarray(array, np.float32))


@dataclass(frozen=True)
class CudaShells:
    """Tables and records stay on the device, as do the models and data that pass through."""

    device: Device
    scene: Array
    medium: int
    table: DeviceArray
    slowness: DeviceArray
    records: DeviceArray
    launch_pairs: int

    @property
    def _cubes(self) -> int:
        return int(self.scene["cubes"].prod())

    def forward(self, model: DeviceArray, entries: Entries = "weights") -> DeviceArray:
        cupy, windows, count = self.device.cupy, int(self.scene["windows"][0]), len(self.records)
        model = cupy.ascontiguousarray(model, np.float32)
        passes = math.ceil(windows / PASS_WINDOWS)
        launch_records = max(self.launch_pairs // (SIDE**3 * self._cubes * passes), 1)
        # Runs do not depend on free memory, so neither does the order of the sums.
        busy_runs = math.ceil(self.device.busy_blocks / (min(count, launch_records) * passes))
        run_cubes = min(math.ceil(self._cubes / busy_runs), _MOST_RUN_CUBES)
        runs = math.ceil(self._cubes / run_cubes)
        record_bytes = 4 * (runs + 1) * windows

        def product(some: slice) -> DeviceArray:
            parts = cupy.empty((runs, _length(some), windows), np.float32)
            arguments = (self.scene, self.table, self.slowness, self.records[some], model, np.int32(run_cubes), parts)
            grid, load = (_length(some), runs, passes), _length(some) / launch_records
            self.device.launch("shell_forward", self.medium, grid, arguments, ENTRIES.index(entries), load)
            return _total(parts)

        def in_batches(budget_bytes: int) -> DeviceArray:
            batches = list(_runs(count, min(launch_records, budget_bytes // record_bytes)))
            if len(batches) == 1:
                return product(batches[0])
            data = cupy.empty((count, windows), np.float32)
            for some in batches:
                data[some] = product(some)
            return data

        return self.device.within_memory(in_batches, record_bytes, min(count * record_bytes, _MOST_BATCH_BYTES))

    def adjoint(self, data: DeviceArray, entries: Entries = "weights") -> DeviceArray:
        cupy, count = self.device.cupy, len(self.records)
        data = cupy.ascontiguousarray(data, np.float32)
        shares = _shares(self.device, count, self._cubes)
        parts = cupy.empty((shares, *self.scene["blocks"][0, ::-1].tolist()), np.float32)
        for some, cubes, load in _launches(self.device, count, range(self._cubes), self.launch_pairs):
            arguments = (
                *(self.scene, self.table, self.slowness, self.records[some], np.int32(_length(some))),
                *(data[some], np.int32(cubes.start), np.int32(some.start > 0), parts),
            )
            grid = _length(cubes), shares
            self.device.launch("shell_adjoint", self.medium, grid, arguments, ENTRIES.index(entries), load)
        return _total(parts)

    def select(self, records: Array) -> Shells:
        return replace(self, records=self.records[self.device.cupy.asarray(records)])
