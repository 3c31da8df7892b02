"""The media that an envelope fit can draw: a uniform part, a part that changes with depth, and smooth 3-D modes.

The modes are the leading ones of a Matérn field, weighted toward the ground that the records sense. So a few
hundred numbers describe a field whatever the image's grid, and all that follows is small, dense algebra.
"""

import heapq
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_coda.backends.transport_job import MOST_AXIS_BLOCKS
from gpu_coda.common.arrays import Array
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.reach import network_radius_km

_MOST_CELLS = 12_000
_FLATNESS = 0.7  # of a cell: media change fastest with depth
_USUAL_MODES = 350
_GROUPS_PER_MODE = 2.4
_MOST_POINTS = 1500
_COVER_VARIANCE = 0.5  # over the crust's, in the field whose modes are taken


class Stage(IntEnum):
    UNIFORM = 0
    LAYERED = 1
    VOLUME = 2


class _Modes(NamedTuple):
    groups: Array
    """Over (depth, y, x): cells whose derivatives are summed. They are small where the records sense most."""
    centres_km: Array
    covers: Array
    """Of the groups; see `Basis.covers`."""
    analysis: Array
    """(groups, modes): from a field's values in the groups to its coefficients."""
    shapes: Array
    """(cells, modes)."""


def matern(distances: Array, namespace: Any = np) -> Array:
    """The correlation, of order 3/2, at distances in correlation lengths."""
    scaled = 3**0.5 * distances
    return (1 + scaled) * namespace.exp(-scaled)


def fineness_of(modes: int) -> float:
    """The size of their finest detail, over that of the usual number of them. At most 1."""
    return min(_USUAL_MODES / modes, 1) ** (1 / 3)


def _distances(first: Array, second: Array) -> Array:
    from scipy.spatial.distance import cdist

    return cdist(first, second).astype(np.float32)


@dataclass(frozen=True)
class Basis:
    """A field's coefficients are: one for the whole, one for each level, then one for each mode."""

    image_grid: Grid
    sources_km: Array
    stations_km: Array
    most_modes: int
    _means: dict[tuple[Stage, Stage], Array] = field(default_factory=dict, init=False)

    @cached_property
    def grid(self) -> Grid:
        """That of the particles: the image's, or a coarser one over the same box."""
        blocks = np.array(self.image_grid.blocks)
        sides_km = np.ptp(self.image_grid.limits_km, axis=1) / [1, 1, _FLATNESS]
        for cell_km in np.geomspace((sides_km / blocks).min(), sides_km.max(), 400):
            cells = np.clip(np.round(sides_km / cell_km), 1, blocks.clip(max=MOST_AXIS_BLOCKS)).astype(int)
            if cells.prod() <= _MOST_CELLS:
                break
        return replace(self.image_grid, blocks=tuple(cells.tolist()))

    @cached_property
    def network_km(self) -> float:
        return max(network_radius_km(self.sources_km, self.stations_km), self.grid.detail_km)

    @property
    def length_km(self) -> float:
        """The correlation length that the modes suit best. Under a longer one, extra modes would never be used."""
        return max(self.network_km / 2 * fineness_of(self.most_modes), self.grid.detail_km)

    @property
    def levels(self) -> int:
        return self.grid.shape[0]

    def size(self, stage: Stage) -> int:
        """How many coefficients a field has."""
        if stage == Stage.VOLUME:
            return 1 + self.levels + self.modes.shapes.shape[1]
        return 1 + self.levels if stage == Stage.LAYERED else 1

    @cached_property
    def attention(self) -> Array:
        """Over (depth, y, x): a rough guide to sensitivity, from the geometry alone.

        It falls as the inverse square of the distance from the records' ends and from points between them.
        """
        random = np.random.default_rng(0)
        chosen = random.integers(len(self.sources_km), size=_MOST_POINTS)
        along = random.uniform(-0.25, 1.25, (_MOST_POINTS, 1)).clip(0, 1)
        points_km = self.sources_km[chosen] + along * (self.stations_km - self.sources_km)[chosen]
        core_km = max(self.network_km / 6, self.grid.detail_km / 2)
        nearness = 1 / (_distances(self.grid.centres_km(), points_km) ** 2 + np.float32(core_km**2))
        ground = np.maximum(self.grid.ground_share(), 1e-6)
        return (nearness**2).mean(axis=1).reshape(self.grid.shape).astype(float) ** 0.75 * ground

    @cached_property
    def covers(self) -> Array:
        """How far each level is the ground's cover, from 0 to 1: the share of the stations that are in it or lower."""
        tops_km = self.grid.axis_km(2) - self.grid.block_km[2] / 2
        if self.levels == 1:
            return np.zeros(1)
        return (np.maximum(self.stations_km[:, 2:], tops_km[0]) >= tops_km).mean(axis=0)

    @cached_property
    def modes(self) -> _Modes:
        boxes = _split(self.attention, self.grid.block_km[::-1], round(_GROUPS_PER_MODE * self.most_modes))
        # The cover may be far from the crust, so no group mixes them.
        kinds = np.unique(self.covers.round(1), return_inverse=True)[1]
        groups = np.unique(boxes * self.levels + kinds[:, None, None], return_inverse=True)[1].reshape(boxes.shape)
        cells_km = self.grid.centres_km()
        cell_covers = self.covers[self._level_of_cell.ravel()]
        centres_km, covers = self.group_means(groups, cells_km), self.group_means(groups, cell_covers)

        def covariances(points_km: Array, own_covers: Array) -> Array:
            of_cover = _COVER_VARIANCE * np.outer(own_covers.astype(np.float32), covers.astype(np.float32))
            return matern(_distances(points_km, centres_km) / np.float32(self.length_km)) * (1 + of_cover)

        roots = np.sqrt(np.bincount(groups.ravel(), self.attention.ravel()) / self.attention.sum())
        powers, vectors = np.linalg.eigh(roots[:, None] * covariances(centres_km, covers) * roots)
        kept = np.flatnonzero(powers > 1e-6 * powers[-1])[::-1][: self.most_modes]
        analysis = roots[:, None] * vectors[:, kept] / np.sqrt(powers[kept])
        analysis *= np.where(analysis.sum(axis=0) < 0, -1, 1)  # the same on any machine
        shapes = covariances(cells_km, cell_covers) @ analysis.astype(np.float32)
        return _Modes(groups, centres_km, covers, analysis, shapes)

    def group_means(self, groups: Array, values: Array) -> Array:
        """From (cells, any) to (groups, any)."""
        from scipy.sparse import csr_array

        labels = groups.ravel()
        weights = self.attention.ravel()
        shares = weights / np.bincount(labels, weights)[labels]
        return csr_array((shares, (labels, np.arange(len(labels))))) @ values

    @cached_property
    def _level_of_cell(self) -> Array:
        return np.indices(self.grid.shape)[0]

    def groups(self, stage: Stage) -> Array:
        """Over (depth, y, x): the cells that change together."""
        return self.modes.groups if stage == Stage.VOLUME else self._level_of_cell * int(stage == Stage.LAYERED)

    def shapes(self, stage: Stage) -> Array:
        """(cells, coefficients)."""
        parts = [np.ones((self.grid.size, 1), np.float32)]
        if stage >= Stage.LAYERED:
            parts.append(np.eye(self.levels, dtype=np.float32)[self._level_of_cell.ravel()])
        if stage == Stage.VOLUME:
            parts.append(self.modes.shapes)
        return np.hstack(parts)

    def level_means(self, stage: Stage) -> Array:
        """(levels, coefficients): of each coefficient's shape, where the records are sensitive."""
        return self.shape_means(stage, Stage.LAYERED)

    def shape_means(self, stage: Stage, over: Stage | None = None) -> Array:
        """(groups, coefficients): likewise over the stage's own groups, or over another's."""
        key = stage, stage if over is None else over
        if key not in self._means:
            self._means[key] = self.group_means(self.groups(key[1]), self.shapes(stage))
        return self._means[key]

    def profiles(self, coefficients: Array) -> Array:
        """(fields, levels): the logarithms without the modes."""
        padded = np.pad(coefficients, ((0, 0), (0, self.levels)))
        return padded[:, :1] + padded[:, 1 : 1 + self.levels]

    def lateral_logarithms(self, coefficients: Array) -> Array:
        """As `logarithms`, of the modes alone."""
        lateral = coefficients.copy()
        lateral[:, : self.size(Stage.LAYERED)] = 0
        return self.logarithms(lateral)

    def logarithms(self, coefficients: Array) -> Array:
        """(fields, depth, y, x), from (fields, the coefficients of any stage)."""
        logarithms = self.profiles(coefficients)[:, self._level_of_cell]
        weights = coefficients[:, 1 + self.levels :].astype(np.float32)
        if weights.size:
            logarithms += (weights @ self.modes.shapes.T).reshape(logarithms.shape)
        return logarithms

    def rms(self, coefficients: Array) -> float:
        """Of the logarithms, where the records are sensitive."""
        squares = (self.logarithms(coefficients) ** 2).mean(axis=0)
        return float(np.sqrt(np.average(squares, weights=self.attention)))

    def level_covariance(self, length_km: float) -> Array:
        depths_km = self.grid.axis_km(2)
        return matern(np.abs(depths_km[:, None] - depths_km) / length_km) + 1e-6 * np.eye(self.levels)

    def cover_excess(self, profile: Array) -> Array:
        """In each group: what the cover adds to a logarithm that is given by level, beyond the level under it."""
        weights = self.attention.sum(axis=(1, 2)) * self.covers
        excess = weights @ (profile - profile[np.argmax(self.covers < 0.5)]) / max(weights.sum(), 1e-30)
        return excess * self.modes.covers

    @cached_property
    def group_attention(self) -> Array:
        return np.bincount(self.modes.groups.ravel(), self.attention.ravel())

    @cached_property
    def group_shapes(self) -> Array:
        """(groups, modes)."""
        return self.group_means(self.modes.groups, self.modes.shapes)

    def neighbours(self, width_km: float) -> Array:
        """(groups, groups): the weights of a Gaussian mean round each group."""
        distances_km = _distances(self.modes.centres_km, self.modes.centres_km)
        weights = np.exp(-0.5 * (distances_km / width_km) ** 2) * np.bincount(self.modes.groups.ravel())
        return weights / weights.sum(axis=1, keepdims=True)

    def on_image(self, values: Array) -> Array:
        """From the particles' cells to the image's blocks, over the last three axes."""
        return _resampled(values, self.image_grid.shape)

    def on_cells(self, values: Array) -> Array:
        """From the image's blocks to the particles' cells, as means."""
        for axis, cells in zip((-3, -2, -1), self.grid.shape, strict=True):
            edges = np.linspace(0, 1, values.shape[axis] + 1) * cells
            overlaps = np.diff(np.clip(edges - np.arange(cells)[:, None], 0, 1))
            values = np.moveaxis(np.moveaxis(values, axis, -1) @ overlaps.T, -1, axis)
        return values


def _resampled(values: Array, shape: tuple[int, ...]) -> Array:
    """Linear between the centres of cells, over the last axes."""
    for axis, blocks in enumerate(shape, -len(shape)):
        cells = values.shape[axis]
        positions = np.clip((np.arange(blocks) + 0.5) * cells / blocks - 0.5, 0, cells - 1)
        weights = np.maximum(1 - np.abs(positions[:, None] - np.arange(cells)), 0).astype(np.float32)
        values = np.moveaxis(np.moveaxis(values, axis, -1) @ weights.T, -1, axis)
    return values


def _split(attention: Array, sides_km: Array, count: int) -> Array:
    """Number the cells by box, halving again and again the box over which a smooth field would err most."""
    queue: list[tuple[float, tuple[int, ...], tuple[int, ...]]] = []

    def box(starts: tuple[int, ...], ends: tuple[int, ...]) -> tuple[slice, ...]:
        return tuple(map(slice, starts, ends))

    def divisible_km(starts: tuple[int, ...], ends: tuple[int, ...]) -> Array:
        cells = np.subtract(ends, starts)
        return cells * sides_km * (cells > 1)

    def add(starts: tuple[int, ...], ends: tuple[int, ...]) -> None:
        error = attention[box(starts, ends)].sum() * divisible_km(starts, ends).max()
        heapq.heappush(queue, (-float(error), starts, ends))

    add((0, 0, 0), attention.shape)
    while len(queue) < count and queue[0][0] < 0:
        _, starts, ends = heapq.heappop(queue)
        axis = int(divisible_km(starts, ends).argmax())
        middle = (starts[axis] + ends[axis]) // 2
        add(starts, (*ends[:axis], middle, *ends[axis + 1 :]))
        add((*starts[:axis], middle, *starts[axis + 1 :]), ends)
    groups = np.empty(attention.shape, int)
    for number, (_, starts, ends) in enumerate(sorted(queue, key=lambda entry: entry[1])):
        groups[box(starts, ends)] = number
    return groups
