"""Checking a backend's kernels against the NumPy reference, on small problems of awkward sizes."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpu_coda.backends.geometry import Geometry
from gpu_coda.backends.kernel_rows import KernelRows
from gpu_coda.backends.protocol import ENTRIES, Backend, Entries
from gpu_coda.backends.reference import NumpyBackend
from gpu_coda.common.arrays import Array
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.velocity import Velocity
from gpu_coda.measure.residuals import Residuals

TOLERANCE = 1e-4


def example_media() -> dict[str, Velocity]:
    speeds_km_s = 2.6 + 0.5 * np.arange(3)[:, None, None] + np.array([[0, 0.3], [0.4, -0.2]])
    return {
        "uniform": Velocity.constant(3.0),
        "layered": Velocity.linear([0, 2, 2, 9], [2.2, 2.6, 3.2, 3.8]),
        "3-D": Velocity.volume([-6, 6], [-6, 6], [0, 4, 9], speeds_km_s),
    }


def example_residuals(records: int, windows: int, seed: int = 0) -> Residuals:
    """With gaps, and starts from before the direct wave to well after it."""
    random = np.random.default_rng(seed)
    sources_km = random.uniform([-4, -4, 1], [4, 4, 7], (4, 3))[random.integers(4, size=records)]
    stations_km = random.uniform([-8, -8, -0.5], [8, 8, 0], (5, 3))[random.integers(5, size=records)]
    start_s = np.linalg.norm(sources_km - stations_km, axis=1) / 3 * random.uniform(0.8, 1.7, records)
    values = np.where(random.random((records, windows)) < 0.05, np.nan, random.lognormal(0, 0.3, (records, windows)))
    return Residuals(sources_km, stations_km, start_s, 0.15, values)


def warm_up(backend: Backend) -> None:
    """Load the shells' kernels, or compile them."""
    residuals = example_residuals(1, 2)
    grid = Grid((0, 1), (0, 1), (0, 1), (1, 1, 1))
    geometry = Geometry.of(residuals, grid, Velocity.constant(3.0))
    shells = backend.shells(geometry)
    backend.backproject(geometry, residuals.values)
    shells.adjoint(shells.forward(backend.namespace.ones(grid.shape, np.float32)))


def _difference(found: Array, expected: Array) -> float:
    return float(np.abs(found - expected).max() / (np.abs(expected).max() or 1))


def differences(
    backend: Backend, residuals: Residuals, grid: Grid, velocity: Velocity, kinds: Sequence[Entries] = ENTRIES
) -> Iterator[tuple[str, float]]:
    """Each kernel's largest difference from NumPy, over the largest value."""
    geometry, reference, random = (Geometry.of(residuals, grid, velocity), NumpyBackend(), np.random.default_rng(0))
    found, expected = (one.backproject(geometry, residuals.values) for one in (backend, reference))
    same = found.hits == expected.hits  # rounding may put a block on either side of a window's edge
    alphas = [
        np.divide(one.weighted, one.weights, out=np.zeros(grid.shape), where=same & (one.hits > 0))
        for one in (found, expected)
    ]
    yield "backprojection", _difference(*alphas) if (~same).sum() <= 2 + 0.002 * same.size else np.inf
    shells, expected_shells = backend.shells(geometry), reference.shells(geometry)
    for direction, shape in (("forward", grid.shape), ("adjoint", residuals.values.shape)):
        vector = random.random(shape, np.float32)
        for entries in kinds:
            product = backend.to_host(getattr(shells, direction)(backend.namespace.asarray(vector), entries))
            yield (
                f"shell {direction}, {entries}",
                _difference(product, getattr(expected_shells, direction)(vector, entries)),
            )


def check_shells(backend: Backend, velocity: Velocity, kinds: Sequence[Entries]) -> Iterator[tuple[str, float]]:
    grid = Grid((-7, 7), (-5, 6), (-0.5, 9), (13, 9, 11))
    return differences(backend, example_residuals(131, 43), grid, velocity, kinds)


def check_kernels(backend: Backend) -> Iterator[tuple[str, str, float]]:
    """Medium, kernel and difference, for every variant of every kernel."""
    for medium, velocity in example_media().items():
        for kernel, difference in check_shells(backend, velocity, ENTRIES):
            yield medium, kernel, difference
    yield "uniform", "sensitivity rows", row_difference(backend)


def row_difference(backend: Backend) -> float:
    random = np.random.default_rng(0)
    tables = np.pad(random.random((3, 12, 12), np.float32), ((0, 0), (0, 2), (0, 2)))
    ends = random.uniform(0, 9, (5, 4, 3)).astype(np.float32)
    ends[0] = 0  # on a point
    choices, factors = random.integers(3, size=(5, 2), dtype=np.int32), random.normal(size=(5, 2)).astype(np.float32)
    job = KernelRows((7, 5, 4), (2, 3, 1), (0.9, 0.7, 1.3), 0.35, ends, tables, choices, factors)
    return max(map(_difference, backend.to_host(backend.kernel_rows(job)), NumpyBackend().kernel_rows(job)))
