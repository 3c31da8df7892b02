"""The memory and time that an inversion needs, so that one that cannot fit is refused before it starts."""

import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from gpu_coda.backends.geometry import Geometry
from gpu_coda.backends.protocol import Backend
from gpu_coda.common.errors import InputError
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.slowness import whole_tiles
from gpu_coda.earth.velocity import Velocity
from gpu_coda.measure.residuals import Residuals
from gpu_coda.solvers.problem import fold_count

# Peak bytes for each block and for each datum; scripts/benchmark checks them against real runs.
_BYTES = {"backprojection": (60, 50), "sirt": (90, 130), "art": (130, 110), "least_squares": (260, 170)}
_FOLD_BYTES = 85  # more for each block and each further fold of least squares, which few events call for
_COMMON_CURVE_BYTES = 330  # more for each datum


class Need(NamedTuple):
    host_bytes: int
    device_bytes: int
    """Of those, what must stay on a GPU."""


def memory_need(method: str, residuals: Residuals, grid: Grid, velocity: Velocity) -> Need:
    block_bytes, datum_bytes = _BYTES[method]
    if method == "least_squares":
        block_bytes += _FOLD_BYTES * (fold_count(int(residuals.events.max()) + 1) - 1)
    datum_bytes += _COMMON_CURVE_BYTES * (residuals.trend == "common")
    blocks = whole_tiles(grid.blocks[0]) * whole_tiles(grid.blocks[1]) * whole_tiles(grid.blocks[2])
    sites_km = np.concatenate([residuals.sources_km, residuals.stations_km])
    table_bytes = velocity.s_wave.table_bytes(sites_km, grid, residuals.step_s)
    total_bytes = block_bytes * blocks + datum_bytes * residuals.values.size + table_bytes
    streamed = method == "backprojection"
    return Need(total_bytes, table_bytes if streamed else int(0.7 * (total_bytes - table_bytes)) + table_bytes)


def host_free_bytes() -> int:
    """Within this process's control group too, as under SLURM or Docker."""
    free_bytes = psutil.virtual_memory().available
    try:
        group = Path("/sys/fs/cgroup", Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip())
        limits = [(folder / "memory.max") for folder in (group, *group.parents)]
        texts = [limit.read_text().strip() for limit in limits if limit.is_file()]
    except OSError:
        return free_bytes
    return min([free_bytes, *(int(text) for text in texts if text.isdigit())])


def row_memory_need(method: str, records: int, grid: Grid) -> Need:
    """Of a method with one datum for each record. The rows of Qc are stored in full."""
    block_bytes = _BYTES["least_squares"][0] + 4 * _FOLD_BYTES + (5 * records if method.startswith("qc") else 0)
    total_bytes = block_bytes * grid.size + 20_000 * records
    return Need(total_bytes, total_bytes if method.startswith("qc") else 0)


def require_memory(method: str, residuals: Residuals, grid: Grid, velocity: Velocity, backend: Backend) -> None:
    _require(memory_need(method, residuals, grid, velocity), method, len(residuals.values), grid, backend)


def require_row_memory(method: str, records: int, grid: Grid, backend: Backend) -> None:
    _require(row_memory_need(method, records, grid), method, records, grid, backend)


def _require(need: Need, method: str, records: int, grid: Grid, backend: Backend) -> None:
    limits = [("memory", need.host_bytes, host_free_bytes(), "")]
    if backend.namespace is not np:
        limits.append(("GPU memory", need.device_bytes, backend.free_bytes(), ", or the numba backend"))
    for kind, need_bytes, free_bytes, alternative in limits:
        if need_bytes > free_bytes:
            raise InputError(
                f"{method} of {records:,} records on {' × '.join(map(str, grid.blocks))} blocks "
                f"needs about {need_bytes / 1e9:,.1f} GB of {kind}, and {free_bytes / 1e9:,.1f} GB is free; "
                f"use fewer grid.blocks{alternative}"
            )


def seconds_per_pair(residuals: Residuals, grid: Grid, velocity: Velocity, backend: Backend) -> float:
    """Of a forward and an adjoint product, timed on a part of the problem with blocks of the same size."""
    blocks = np.minimum(grid.blocks, 64)
    centre_km, half_km = grid.limits_km.mean(axis=1), blocks * grid.block_km / 2
    x_km, y_km, depth_km = zip(centre_km - half_km, centre_km + half_km, strict=True)
    part = Grid(x_km, y_km, depth_km, tuple(blocks))
    some = residuals.select(np.arange(min(len(residuals.values), 4 if backend.name == "numpy" else 256)))
    shells, model = backend.shells(Geometry.of(some, part, velocity)), backend.namespace.ones(part.shape, np.float32)
    for _ in range(2):  # the first compiles
        started_s = time.perf_counter()
        backend.to_host(shells.adjoint(shells.forward(model)))
    return (time.perf_counter() - started_s) / (part.size * len(some.values))


def usual_passes(method: str, events: int) -> float:
    """Pairs of products that a method with default settings needs on field data."""
    folds = fold_count(events)
    passes = {"backprojection": 0.5, "sirt": 12 + 25 * folds, "art": 400, "least_squares": 25 + 90 * folds}
    return passes.get(method, passes["least_squares"] / (4 if method.startswith("qc") else 20))
