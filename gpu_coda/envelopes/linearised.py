"""An envelope fit, linearised at its solution, as the resolution tests want a problem."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gpu_coda.appraisal.scaling import Scaling
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.earth.grid import Grid
from gpu_coda.envelopes.media import Media
from gpu_coda.envelopes.normal_equations import Design
from gpu_coda.envelopes.priors import FIELDS, Priors
from gpu_coda.envelopes.responses import Responses
from gpu_coda.envelopes.scatter import Scatter
from gpu_coda.envelopes.scoring import shapes


@dataclass(frozen=True)
class System:
    """All that does not depend on the data's values."""

    design: Design
    scatter: Scatter
    priors: Priors

    @cached_property
    def _information(self) -> DeviceArray:
        return self.design.information(self.scatter, np.arange(len(self.scatter.events)))

    @cached_property
    def _covariance(self) -> DeviceArray:
        return self.priors.posterior(self.design, self._information, np.zeros(self.design.unknowns)).covariance

    def pull(self, data: Array) -> Array:
        return self.design.pull(self.scatter.weighted(data))

    def solve(self, data: Array) -> Array:
        backend = self.design.backend
        return backend.to_host(self._covariance @ backend.namespace.asarray(self.pull(data)))

    def solve_plainly(self, data: Array) -> Array:
        """With no lateral structure, and with freer curves for the stations to make up for that."""
        of_stations = replace(self.priors.of_stations, of_curves=3 * self.priors.of_stations.of_curves)
        plain = replace(self.priors.without_modes(), of_stations=of_stations)
        return plain.posterior(self.design, self._information, self.pull(data)).mean


@dataclass(frozen=True)
class EnvelopeProblem:
    """See appraisal.linear_problem.PatternProblem. Data are ln E less that of the reference, a layered medium."""

    system: System
    data: Array
    scalings: tuple[Scaling, ...]
    responses: Responses

    @property
    def _media(self) -> Media:
        return self.system.priors.media

    @property
    def grid(self) -> Grid:
        return self._media.image_grid

    @property
    def events(self) -> Array:
        return self.system.scatter.events

    @property
    def feature_km(self) -> float:
        return max(self._media.network_km / 3, self.grid.detail_km)

    def with_data(self, data: Array) -> Self:
        return replace(self, data=data)

    @cached_property
    def _without_structure(self) -> tuple[Array, Array]:
        """The unknowns and the residuals of the best fit that has no lateral structure."""
        design = self.system.design
        unknowns = self.system.solve_plainly(self.data)
        return unknowns, self.data - design.predict(unknowns)

    def scrambled(self, random: np.random.Generator) -> Array:
        """Stations keep curves of their own but change places, and each event's residuals get a random sign."""
        unknowns, residuals = self._without_structure
        design = self.system.design
        curves = design.curves(unknowns)
        stations = design.stations
        present = np.unique(stations)
        swapped = np.zeros_like(curves)
        swapped[present] = curves[random.permutation(present)]
        signs = random.choice([-1, 1], self.events.max() + 1)
        return swapped[stations] + design.of_shares(design.shares(unknowns)) + signs[self.events, None] * residuals

    def synthetic(self, model: Array, noise: Array | None = None) -> Array:
        change = np.nan_to_num(self.responses.on_solution(self._media.on_cells(model)))
        return change if noise is None else change + noise

    def sensitivity(self) -> Array:
        return np.array([self._media.on_image(self._media.attention)] * FIELDS)

    def observed_and_predicted(self, model: Array) -> tuple[Array, Array]:
        predicted = self.responses.on_layers(self._media.on_cells(model))
        observed = self.responses.beyond_layers + 0 * predicted
        return shapes(observed).ravel(), shapes(predicted).ravel()

    def solve(self) -> Array:
        """The lateral structure alone: a change with depth belongs to the reference."""
        unknowns = self.system.solve(self.data)
        coefficients = unknowns[: self.system.design.coefficients].reshape(FIELDS, -1)
        return self._media.on_image(self._media.lateral_logarithms(coefficients))
