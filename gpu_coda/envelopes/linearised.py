"""An envelope fit, linearised at its solution, as the resolution tests want a problem."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gpu_coda.appraisal.scaling import Scaling
from gpu_coda.common.arrays import Array
from gpu_coda.earth.grid import Grid
from gpu_coda.envelopes.basis import Basis, Stage
from gpu_coda.envelopes.medium_blocks import FIELDS, coefficients_of
from gpu_coda.envelopes.model import without_modes
from gpu_coda.envelopes.responses import Responses
from gpu_coda.envelopes.scoring import shapes
from gpu_coda.envelopes.site_blocks import CURVES
from gpu_coda.inference.mixed_model import MixedModel
from gpu_coda.inference.posterior import Posterior


@dataclass(frozen=True)
class System:
    """All that does not depend on the data's values."""

    mixed: MixedModel
    priors: dict[str, Array]

    @cached_property
    def _posterior(self) -> Posterior:
        return self.mixed.posterior(self.priors)

    def solve(self, data: Array) -> dict[str, Array]:
        return self._posterior.solve(self.mixed.right_hand_side(self.mixed.covariance.weighted(data)))

    @property
    def plain(self) -> "System":
        """With no lateral structure, and with freer curves for the stations to make up for that."""
        return System(self.mixed, without_modes(self.priors) | {CURVES: 9 * self.priors[CURVES]})


@dataclass(frozen=True)
class EnvelopeProblem:
    """See appraisal.linear_problem.PatternProblem. Data are ln E less that of the reference, a layered medium."""

    system: System
    data: Array
    scalings: tuple[Scaling, ...]
    responses: Responses

    @property
    def _basis(self) -> Basis:
        return self.responses.model.simulation.basis

    @property
    def grid(self) -> Grid:
        return self._basis.image_grid

    @property
    def events(self) -> Array:
        """A cluster counts as one."""
        return self.responses.model.simulation.data.clusters

    @property
    def feature_km(self) -> float:
        return max(self._basis.network_km / 3, self.grid.detail_km)

    def with_data(self, data: Array) -> Self:
        return replace(self, data=data)

    @cached_property
    def _without_structure(self) -> dict[str, Array]:
        return self.system.plain.solve(self.data)

    def scrambled(self, random: np.random.Generator) -> Array:
        """Stations' own curves change places, and each cluster's residuals get a random sign."""
        mixed = self.system.mixed
        unknowns = self._without_structure
        signs = random.choice([-1, 1], self.events.max() + 1)[self.events, None]
        return mixed.predict({CURVES: random.permutation(unknowns[CURVES])}) + signs * (
            self.data - mixed.predict(unknowns)
        )

    def synthetic(self, model: Array, noise: Array | None = None) -> Array:
        change = np.nan_to_num(self.responses.on_solution(self._basis.on_cells(model)))
        return change if noise is None else change + noise

    def sensitivity(self) -> Array:
        return np.array([self._basis.on_image(self._basis.attention)] * len(FIELDS))

    def observed_and_predicted(self, model: Array) -> tuple[Array, Array]:
        predicted = self.responses.on_layers(self._basis.on_cells(model))
        observed = self.responses.beyond_layers + 0 * predicted
        return shapes(observed).ravel(), shapes(predicted).ravel()

    def solve(self) -> Array:
        """The lateral structure alone: a change with depth belongs to the reference."""
        coefficients = coefficients_of(self._basis, Stage.VOLUME, self.system.solve(self.data))
        return self._basis.on_image(self._basis.lateral_logarithms(coefficients))
