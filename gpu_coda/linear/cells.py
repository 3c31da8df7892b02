"""A few cells for all the ground that the coda samples, inside the grid and out, and their dense shell matrix.

Cells are small where the records are sensitive. Each stands for a Gaussian blob of its volume, so its echo is a
Gaussian pulse. That is rougher than `ShellMatrix`, but it does not depend on the number of blocks.
"""

from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any, NamedTuple, Self

import numpy as np

from gpu_coda.backends.geometry import Geometry
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.slowness import SlownessTable

_FEWEST_CELLS, _MOST_CELLS = 200, 1000
_DATA_PER_CELL = 16
_WIDTH = 0.45  # a blob's standard deviation over its cell's side. Narrower ones would add up to a rippled medium
_POLE = 0.36  # a leg is no shorter than this many sides, as in physics.spheroid.pole_radius_km for a cube
_NARROWEST_WINDOWS = 0.5
_SAMPLED_RECORDS = 96
_SPLIT_SHARE = 0.25  # of the cells, in each round
_OUTSIDE_INTEREST = 0.1  # of detail that will not be imaged
_BODY_INTEREST = 100  # likewise, in the strongest body that is known to lie there. Its small cells soon hide little
_RUN_ENTRIES = 500_000


class Cells(NamedTuple):
    """Boxes, with those inside the grid first. Triples are east, north and down."""

    centres_km: Array
    sides_km: Array
    inside: int

    @property
    def volumes_km3(self) -> Array:
        return self.sides_km.prod(axis=1)


class CellModel(NamedTuple):
    cells: Cells
    values: Array
    """On the host: α - 1."""

    def strength_outside(self, centres_km: Array, sides_km: Array) -> Array:
        """From 0 to 1: the largest squared anomaly outside the grid that each box overlaps."""
        cells, outside = self.cells, slice(self.cells.inside, None)
        gaps_km = np.abs(centres_km[:, None] - cells.centres_km[outside])
        # Boxes that only share a face do not overlap, whatever the rounding.
        near = (gaps_km < (sides_km[:, None] + cells.sides_km[outside]) / 2 * 0.999).all(axis=2)
        squares = self.values[outside] ** 2
        return (near * squares).max(axis=1) / max(squares.max(), 1e-30)


def cell_count(data: int) -> int:
    """Few data cannot tell many cells apart."""
    return int(np.clip(data / _DATA_PER_CELL, _FEWEST_CELLS, _MOST_CELLS))


def adapted_cells(
    geometry: Geometry, reach: SlownessTable | None, finest_km: float, count: int, known: CellModel | None = None
) -> Cells:
    """Halve the cells that hide the most detail from the records, until there are enough.

    Parameters
    ----------
    geometry
        The records and the grid. No cell lies across the grid's faces.
    reach
        Travel times over a grid that holds every shell. Without it, there are no cells outside the grid.
    finest_km
        A side that is no longer than this, or than about a block's, is not halved.
    count
        The most cells.
    known
        An earlier image. Cells are made small in its bodies outside the grid too.
    """
    grid = geometry.grid
    table = reach or geometry.table
    sample = geometry.select(np.unique(np.linspace(0, len(geometry) - 1, _SAMPLED_RECORDS).astype(int)))
    shortest_km = np.maximum(finest_km, 1.4 * grid.block_km)
    centres_km, sides_km = _first_boxes(grid, table.grid)

    def wanted_detail(centres_km: Array, sides_km: Array) -> Array:
        outside = _OUTSIDE_INTEREST + (_BODY_INTEREST * known.strength_outside(centres_km, sides_km) if known else 0)
        return _hidden_detail(sample, table, centres_km, sides_km) * np.where(_in_grid(grid, centres_km), 1, outside)

    details = wanted_detail(centres_km, sides_km)
    while True:
        sensed = (details > 0) | _in_grid(grid, centres_km)
        centres_km, sides_km, details = centres_km[sensed], sides_km[sensed], details[sensed]
        long_sides_km = sides_km * (sides_km > shortest_km)
        wanted = np.argsort(-details * long_sides_km.any(axis=1), kind="stable")
        room = min(count - len(details), int(np.count_nonzero(details * long_sides_km.any(axis=1))))
        split, kept = np.split(wanted, [max(min(room, int(_SPLIT_SHARE * len(details)) + 1), 0)])
        if not len(split):
            break
        cuts_km = np.eye(3)[long_sides_km[split].argmax(axis=1)] * sides_km[split] / 2
        halves = (
            np.concatenate([centres_km[split] - cuts_km / 2, centres_km[split] + cuts_km / 2]),
            np.tile(sides_km[split] - cuts_km, (2, 1)),
        )
        details = np.concatenate([details[kept], wanted_detail(*halves)])
        centres_km = np.concatenate([centres_km[kept], halves[0]])
        sides_km = np.concatenate([sides_km[kept], halves[1]])
    inside = _in_grid(grid, centres_km)
    order = np.argsort(~inside, kind="stable")
    return Cells(centres_km[order], sides_km[order], int(inside.sum()))


def _in_grid(grid: Grid, points_km: Array) -> Array:
    return np.all((points_km > grid.limits_km[:, 0]) & (points_km < grid.limits_km[:, 1]), axis=1)


def _first_boxes(grid: Grid, reach: Grid) -> tuple[Array, Array]:
    """The centres and sides of the grid and of the boxes round it."""
    spans_km = []
    for (low_km, high_km), (least_km, most_km), block_km in zip(
        grid.limits_km, reach.limits_km, grid.block_km, strict=True
    ):
        before = [least_km] if least_km < low_km - block_km / 2 else []
        after = [most_km] if most_km > high_km + block_km / 2 else []
        spans_km.append(pairwise([*before, low_km, high_km, *after]))
    boxes_km = np.array(list(product(*spans_km)))
    return boxes_km.mean(axis=2), np.diff(boxes_km)[..., 0]


def _ground_shares(grid: Grid, centres_km: Array, sides_km: Array) -> Array:
    surface_km = grid.surface_depth_km(centres_km[:, 0], centres_km[:, 1])
    return np.clip(0.5 + (centres_km[:, 2] - surface_km) / sides_km[:, 2], 0, 1)


def _hidden_detail(geometry: Geometry, table: SlownessTable, centres_km: Array, sides_km: Array) -> Array:
    """What the records could tell of a slope within each box, but for a factor. It is zero beyond their reach."""
    sites = geometry.sites.T[..., None]
    offsets_km = np.abs(centres_km - table.sites_km[sites])
    nearest_km = np.linalg.norm(np.maximum(offsets_km - sides_km / 2, 0), axis=-1)
    earliest_s = (nearest_km * table.at(sites, centres_km)).sum(axis=0)
    heard = earliest_s < geometry.start_s[:, None] + geometry.windows * geometry.step_s
    longest_km = sides_km.max(axis=1)
    legs_km = nearest_km + longest_km / 2
    # A whole shell's weight falls as the square of its path.
    weights = (legs_km.sum(axis=0) / legs_km.prod(axis=0)) ** 2
    buried = _ground_shares(geometry.grid, centres_km, sides_km) > 0
    return (heard * weights**2).sum(axis=0) * sides_km.prod(axis=1) * longest_km**2 * buried


@dataclass(frozen=True)
class CellMatrix:
    """The entries of `Shells`, for cells. Arrays are on the device, in the units of backends.geometry."""

    namespace: Any
    cells: Cells
    geometry: Geometry
    times: DeviceArray
    """(sites, cells), in windows."""
    centres: DeviceArray
    """(3, cells)."""
    delays: DeviceArray
    """(3, cells): the time that a wave takes to cross a blob's standard deviation along each axis."""
    poles: DeviceArray
    volumes: DeviceArray
    """Of ground."""

    @classmethod
    def of(cls, namespace: Any, geometry: Geometry, reach: SlownessTable | None, cells: Cells) -> Self:
        grid = geometry.grid
        sites_km = geometry.table.sites_km
        times_s = np.empty((len(sites_km), len(cells.centres_km)), np.float32)
        for table, run in ((geometry.table, slice(cells.inside)), (reach, slice(cells.inside, None))):
            centres_km = cells.centres_km[run]
            for first in range(0, len(sites_km) if table and len(centres_km) else 0, 256):
                sites = np.arange(len(sites_km))[first : first + 256, None]
                lengths_km = np.linalg.norm(centres_km - sites_km[sites], axis=-1)
                times_s[first : first + 256, run] = lengths_km * (table or geometry.table).at(sites, centres_km)
        windows_km = 1 / (geometry.medium.speed_km_s(cells.centres_km) * geometry.step_s)
        volumes = cells.volumes_km3 / grid.side_km**3
        arrays = (
            times_s / geometry.step_s,
            (cells.centres_km - grid.first_centre_km).T / grid.side_km,
            _WIDTH * cells.sides_km.T * windows_km,
            _POLE * np.cbrt(volumes),
            volumes * _ground_shares(grid, cells.centres_km, cells.sides_km),
        )
        return cls(namespace, cells, geometry, *(namespace.asarray(np.ascontiguousarray(one, "f4")) for one in arrays))

    def projected(self, records: Array, curves: DeviceArray) -> DeviceArray:
        """(records, curves, cells): the rows of these records, summed with `curves` (records, curves, windows)."""
        namespace = self.namespace
        middle = self.geometry.windows / 2
        places = np.arange(self.geometry.windows) + 0.5 - middle
        powers = namespace.asarray(places[:, None] ** np.arange(3), np.float32)
        amplitudes, exponents = self._pulses(records, middle)
        sums = namespace.empty((*curves.shape[:2], len(self.poles)), np.float32)
        step = max(_RUN_ENTRIES // (len(places) * len(self.poles)), 1)
        for first in range(0, len(records), step):
            run = slice(first, first + step)
            # The floor keeps denormal numbers, which are slow, out of the products.
            sums[run] = curves[run] @ namespace.exp(namespace.maximum(powers @ exponents[run], -16))
        sums *= amplitudes[:, None]
        return sums

    def _pulses(self, records: Array, middle: float) -> tuple[DeviceArray, DeviceArray]:
        """Their heights, and their exponents as (records, 3, cells) factors on the powers of time from `middle`."""
        namespace = self.namespace
        geometry = self.geometry.select(records)
        times = namespace.asarray(-geometry.start_s[:, None] / geometry.step_s - middle, np.float32)
        heights = self.volumes
        slopes = 0
        for sites in geometry.sites.T:
            offsets = self.centres - namespace.asarray(geometry.site_positions[sites, :, None], np.float32)
            squares = namespace.maximum((offsets * offsets).sum(axis=1), self.poles**2)
            times = times + self.times[namespace.asarray(sites)]
            slopes = slopes + offsets / namespace.sqrt(squares)[:, None]
            heights = heights / squares
        variances = namespace.maximum(((slopes * self.delays) ** 2).sum(axis=1), _NARROWEST_WINDOWS**2)
        curving = -0.5 / variances
        factors = [curving * times * times, -2 * curving * times, curving]
        exponents = namespace.concatenate([factor[:, None] for factor in factors], axis=1)
        return heights / namespace.sqrt(2 * np.pi * variances), exponents
