"""The scattering problem: residuals e - 1 = D S W (α - 1)."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from gpu_coda.backends.geometry import Geometry
from gpu_coda.backends.protocol import Backend, Backprojection
from gpu_coda.common.arrays import Array
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.earth.clusters import LINEAR_REACH, clusters_of
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.reach import network_radius_km
from gpu_coda.earth.velocity import Velocity
from gpu_coda.linear.cells import CellMatrix, CellModel, adapted_cells, cell_count
from gpu_coda.linear.nuisance import common_curve_terms
from gpu_coda.linear.plain_model import Sites
from gpu_coda.linear.problem import Problem
from gpu_coda.linear.shell_matrix import ShellMatrix, SmoothedShells
from gpu_coda.linear.solution import Solution
from gpu_coda.linear.whole_shell import table_of_whole_shells
from gpu_coda.measure.residuals import Residuals

_LEAST_OUTLIER = 0.3  # in ln e: about the least scatter of a real coda's energy


@dataclass(frozen=True, eq=False, kw_only=True)
class ScatteringProblem(Problem):
    geometry: Geometry
    velocity: Velocity
    normalisation: str

    @classmethod
    def of(
        cls, residuals: Residuals, grid: Grid, velocity: Velocity, backend: Backend, normalisation: str = "shell"
    ) -> Self:
        """The problem of one band's residuals. `normalisation` is "shell" or "grid"; see ShellMatrix."""
        geometry = Geometry.of(residuals, grid, velocity)
        present = ~np.isnan(residuals.values)
        smooth_windows = residuals.smooth_s / residuals.step_s
        common = residuals.trend == "common"

        @cache
        def operator() -> SmoothedShells:
            matrix = ShellMatrix.of(geometry, velocity, backend, normalisation)
            return SmoothedShells(matrix, present, smooth_windows)

        problem = cls(
            backend=backend,
            grid=grid,
            operator=operator,
            data=residuals.values - 1,
            events=residuals.events,
            clusters=clusters_of(residuals.sources_km, residuals.stations_km, residuals.events, LINEAR_REACH),
            sites=Sites.of(residuals.stations, residuals.sources_km, residuals.stations_km),
            network_km=network_radius_km(residuals.sources_km, residuals.stations_km),
            weights=residuals.weights,
            lines=residuals.trend != "none",
            shared=common_curve_terms(residuals.lapse_s, residuals.distances_km) if common else None,
            logarithmic=True,
            least_outlier=_LEAST_OUTLIER,
            geometry=geometry,
            velocity=velocity,
            normalisation=normalisation,
        )
        return problem.with_data(problem.as_measured(problem.filled(True))) if common else problem

    def select(self, records: Array) -> Self:
        return replace(super().select(records), geometry=self.geometry.select(records))

    def smoothing_choices_km(self) -> list[float]:
        """Residuals are too noisy for held-out events to choose a length well, and each costs a search."""
        return [self.feature_km]

    def cell_matrix(self, length_km: float, known: CellModel | None = None) -> CellMatrix:
        # Rows that are normalised by the grid take it to hold their shells.
        reach = table_of_whole_shells(self.geometry, self.velocity) if self.normalisation == "shell" else None
        cells = adapted_cells(self.geometry, reach, length_km, cell_count(int(self.present.sum())), known)
        return CellMatrix.of(self.backend.namespace, self.geometry, reach, cells)

    def as_measured(self, log_energy: Array) -> Array:
        """e - 1 from any ln e: without its trend, and with mean 1 in each record."""
        present = self.present
        ratio = np.exp(self.detrended(log_energy)) * present
        if self.lines:
            ratio /= np.maximum(ratio.sum(axis=1, keepdims=True), 1e-30) / _counts(present)
        return np.where(present, ratio - 1, np.nan)

    def synthetic(self, model: Array, noise: Array | None = None) -> Array:
        clean = self.with_data(self.predict(model)).filled(True)
        return self.as_measured(clean if noise is None else clean + self.with_data(noise).filled(True))

    def scrambled(self, random: np.random.Generator) -> Array:
        """Each event's records are shifted in time together, round the ends of their codas.

        What one event's records share, such as an aftershock, is kept. Only what repeats from event to
        event is lost. The terms of stations and of a layered medium repeat too, so they are drawn apart.
        """
        present = self.present
        events = np.unique(self.events, return_inverse=True)[1]
        terms = self.host_terms(robust=False)
        smooth, log_energy, lost_slopes = self._to_scramble
        drawn = terms.redrawn(smooth, self.plain_model.noise or 0.0, random)
        if self.lines:
            log_energy = log_energy + lost_slopes * random.normal(size=events.max() + 1)[events, None]
        shifts = random.integers(1_000_000, size=events.max() + 1)[events, None]
        gaps_last = np.argsort(~present, axis=1, kind="stable")
        packed = np.take_along_axis(log_energy, gaps_last, axis=1)
        places = (present.cumsum(axis=1) + shifts) % _counts(present)
        shifted = np.take_along_axis(packed, places, axis=1)
        return self.as_measured(shifted + terms.coordinates.curves(drawn.station + drawn.medium))

    @cached_property
    def _to_scramble(self) -> tuple[Array, Array, Array]:
        """What all draws share: the smooth part of ln e, ln e without the terms that repeat, and its lost slopes."""
        terms = self.host_terms(robust=False)
        smooth = terms.coordinates.of(self.filled(True))
        fitted = terms.shares(smooth)
        log_energy = self.detrended(self.filled(True) - terms.coordinates.curves(fitted.station + fitted.medium))
        return smooth, log_energy, _lost_slopes(log_energy, self.present)

    def backprojection(self) -> Backprojection:
        return self.backend.backproject(self.geometry, self.data + 1)

    def hits(self) -> Array:
        return self.backprojection().hits


def _counts(present: Array) -> Array:
    """Of each record's data, as a column to divide by."""
    return np.maximum(present.sum(axis=1, keepdims=True), 1)


def _lost_slopes(log_energy: Array, present: Array) -> Array:
    """For each record, a slope of the size that its noise had before the fit took it.

    A shifted record loses a second line. Without the first put back, it would be quieter at long periods
    than the real one, and the real image would look significant. The size is that of the next-longest waves.
    """
    phase = np.pi * (present.cumsum(axis=1) - 0.5) / _counts(present)
    waves = [_unit(np.cos(order * phase) * present) for order in (2, 3, 4)]
    powers = [(wave * log_energy).sum(axis=1, keepdims=True) ** 2 for wave in waves]
    size = np.sqrt(np.mean(powers, axis=0))
    return size * _unit((phase - np.pi / 2) * present)


def _unit(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-9)


def backproject(problem: ScatteringProblem, settings: None = None, checkpoint: Checkpoint | None = None) -> Solution:
    """α = Σ w e(T) / Σ w, over the records whose coda covers the block's time T."""
    weighted, weights, hits = problem.backprojection()
    alpha = np.divide(weighted, weights, out=np.ones(weights.shape, np.float32), where=hits > 0)
    return Solution(alpha - 1, hits=hits)
