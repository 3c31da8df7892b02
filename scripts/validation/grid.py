"""The staggered grid of `step.c`, and the sparse matrices that read motion and strain from it at any place."""

from functools import cache
from math import ceil

import numpy as np
from scipy import sparse

from scripts.validation import stencils
from scripts.validation.closed_forms import RAYLEIGH_SPEED
from scripts.validation.ground import VS_KM_S

BAND_HZ = 1.5, 3.0
STRIP = 48  # rows that are swept together
MARGIN_COLUMNS, MARGIN_ROWS, MARGIN_LEVELS = 4, 8, 4  # these never move
EAST, NORTH, DOWN = range(3)
STRAINS = (EAST, EAST), (NORTH, NORTH), (DOWN, DOWN), (EAST, NORTH), (EAST, DOWN), (NORTH, DOWN)


class Grid:
    """Arrays on it are (level, row, component, column). Slow ground takes longer horizontal differences."""

    def __init__(self, ground, cell_km):
        self.cell_km = cell_km
        east, north, down = np.array(ground.box_km) / cell_km
        columns, rows = 8 * ceil(2 * east / 8), STRIP * ceil(2 * north / STRIP) + 2 * MARGIN_ROWS
        levels = ceil(down) + MARGIN_LEVELS
        self.shape = levels, rows, 3, columns
        self.cells = np.arange(columns) - columns // 2, np.arange(rows) - rows // 2, np.arange(levels)
        highest = 2 * np.pi * BAND_HZ[1] * cell_km / (RAYLEIGH_SPEED * VS_KM_S)
        self.highest_down = highest
        self.highest_across = highest * VS_KM_S / min(ground.layer_vs_km_s, VS_KM_S)
        self.across = stencils.difference(2 if self.highest_across < 1.5 else 3, self.highest_across)
        self.down = stencils.difference(2, highest)
        self.vertical = stencils.Vertical.of(levels, highest, stencils.surface_closure(highest))
        self._weights = cache(self._weights)

    def axes_km(self, *staggered):
        """East, north and down, half a cell further along each of the `staggered` axes."""
        return [(cells + (axis in staggered) / 2) * self.cell_km for axis, cells in enumerate(self.cells)]

    def thickness(self):
        """The share of a cell that each displacement stands for."""
        whole, half = self.vertical.whole_thickness, self.vertical.half_thickness
        return np.broadcast_to(np.c_[whole, whole, half][:, None, :, None], self.shape)

    def motion(self, points_km):
        """Three rows a buried point: east, north and down."""
        return self._matrix([[self._term(point, axis)] for point in points_km for axis in (EAST, NORTH, DOWN)])

    def strains(self, points_km):
        """Six rows a point, in the order of STRAINS, per cell. Shear strains are doubled."""
        rows = []
        for point in points_km:
            for a, b in STRAINS:
                rows.append([self._term(point, a, b)] + [self._term(point, b, a)] * (a != b))
        return self._matrix(rows)

    def surface_motion(self, places_km):
        """Three rows a place: east, north and up. The last is extrapolated, with the slope that no traction gives."""
        weights, slope_weight = stencils.extrapolation(self.highest_down)
        rows = []
        for x_km, y_km in places_km:
            point = x_km, y_km, 0.0
            upward = [self._term(point, DOWN, levels=(np.arange(len(weights)), -weights))]
            for axis in (EAST, NORTH):
                upward.append(self._term(point, axis, axis, levels=(np.arange(1), np.array([slope_weight / 3]))))
            rows += [[self._term(point, EAST)], [self._term(point, NORTH)], upward]
        return self._matrix(rows)

    def _term(self, point_km, component, along=None, levels=None):
        """The flat indices and weights that give a component at a point, or its slope `along` an axis."""
        (columns, east), (rows, north), down = (
            self._weights(axis, float(place_km), axis == component, axis == along)
            for axis, place_km in enumerate(point_km)
        )
        levels, down = levels or down
        level, row, column = np.ix_(levels, rows, columns)
        indices = np.ravel_multi_index((level, row, component, column), self.shape)
        return indices.ravel(), np.einsum("k,j,i", down, north, east).T.ravel()

    def _weights(self, axis, place_km, staggered, slope):
        """Along one axis. A slope lies half a cell from the values that give it."""
        positions = self.cells[axis] + (staggered != slope) / 2
        if axis == DOWN and staggered and slope:
            positions[0] = -np.inf  # the surface has no such difference
        highest = self.highest_down if axis == DOWN else self.highest_across
        nearest, weights = stencils.interpolation(positions, place_km / self.cell_km, highest)
        values = np.zeros(len(positions))
        values[nearest] = weights
        if slope and axis == DOWN:
            values = values @ (self.vertical.to_whole if staggered else self.vertical.to_half)
        elif slope:
            start = len(self.across) - 1 + staggered
            values = np.convolve(values, np.r_[-self.across[::-1], self.across])[start : start + len(values)]
        return np.flatnonzero(values), values[values != 0]

    def _matrix(self, rows):
        indices, weights = (np.concatenate([term[part] for row in rows for term in row]) for part in range(2))
        starts = np.cumsum([0] + [sum(len(term[0]) for term in row) for row in rows])
        return sparse.csr_array((weights.astype("f4"), indices, starts), (len(rows), np.prod(self.shape)))
