"""How envelopes change with the medium round a fit's solution, by whole simulations.

The tests of an image cannot make their data with the derivatives that invert them. The Monte Carlo noise of those
would be in both, and would pass for resolution and for prediction.
"""

from dataclasses import dataclass
from functools import cached_property

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.forward import Medium, Simulated
from gpu_coda.envelopes.model import EnvelopeModel


@dataclass(frozen=True)
class Responses:
    """Results are differences of ln E over (records, windows), with NaN for a missing window.

    Patterns are added to the logarithms, over (fields, depth, y, x) of the particles' cells.
    """

    model: EnvelopeModel
    medium: Medium
    shares: Array
    particles: int
    seed: tuple[int, ...]
    """Not that of the derivatives. All simulations here share it and their receivers, so much noise cancels."""

    def simulated(self, pattern: Array | float = 0.0) -> Simulated:
        return self.model.simulation.simulate_to_compare(self.medium, self.particles, self.seed, pattern)

    def _residuals(self, pattern: Array) -> Array:
        return self.model.compare(self.simulated(pattern), self.shares).known_residuals

    @cached_property
    def _lateral(self) -> Array:
        return self.model.simulation.lateral_logarithms(self.medium.coefficients)

    @cached_property
    def beyond_layers(self) -> Array:
        """The data, less those of the solution without its lateral structure."""
        return self._residuals(-self._lateral)

    def on_solution(self, pattern: Array) -> Array:
        """The nearly linear change that a pattern makes to the solution.

        It is a central difference. From one side, a linear step would find 1.44 times a doubling of absorption.
        """
        return self._residuals(-pattern / 2) - self._residuals(pattern / 2)

    def on_layers(self, pattern: Array) -> Array:
        """The change that it makes to the solution without its lateral structure."""
        return self.beyond_layers - self._residuals(pattern - self._lateral)
