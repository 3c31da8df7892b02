"""The steps of an envelope fit, and the state that passes between them."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.envelopes.forward import Survey
from gpu_coda.envelopes.media import Stage
from gpu_coda.envelopes.priors import FIELDS, Priors
from gpu_coda.envelopes.ringing import TIMES
from gpu_coda.envelopes.scatter import USUAL_NOISE


class Step(NamedTuple):
    stage: Stage
    error: float
    """The simulation's noise to aim for, over that of the last step."""
    share: float = 1.0
    """Of the way to the linearised solution. Short steps at the end damp swings, and average the noise."""


STEPS = (
    *(Step(Stage.UNIFORM, error) for error in (6, 5, 4, 3, 2)),
    *(Step(Stage.LAYERED, error, share) for error, share in ((3, 1), (2.5, 1), (2, 0.7), (1.4, 0.6))),
    *(Step(Stage.VOLUME, error, share) for error, share in ((2.2, 1), (2.2, 1), (2, 0.8), (1.8, 0.6))),
    *(Step(Stage.VOLUME, error, share) for error, share in ((1.5, 0.5), (1.2, 0.4), (1, 0.35))),
)


def first_step(stage: Stage) -> int:
    return [step.stage for step in STEPS].index(stage)


class Fitted(NamedTuple):
    """The end of a stage."""

    coefficients: Array
    shares: Array
    held_out_shifts: Array
    """(records, windows): from the residuals of those two alone, to those of a whole fit without the event."""


@dataclass
class Progress:
    """All that one step hands to the next. It is flat, so that a checkpoint can hold it."""

    coefficients: Array
    of_levels: Array
    of_modes: Array
    of_curves: Array
    of_shares: Array
    ringing: bool
    """Whether stations have terms for reverberation."""
    shares: Array
    """(stations, times): the reverberation at which the fit is linearised."""
    noise: Array
    trust: Array
    outlier_variance: Array
    local_variances: Array | None = None
    ground_rings: bool = False
    """Whether the stations' reverberation is taken for that of a layer at the surface."""
    surface_layer: Array | None = None
    """The coefficients that such a layer first added to ln scattering."""
    pool: list[DeviceArray] = field(default_factory=list)
    """The parts of a Pool, within a stage."""
    steps: int = 0
    particles: int = 0
    particles_at_unit_error: float = 0.0
    finished: list[list[Array]] = field(default_factory=list)
    """The parts of a Fitted, for each stage that has ended."""
    abandoned: list[Array] = field(default_factory=list)
    """Those of the layered medium with reverberation, if the fit went on without it."""
    plain_residuals: Array | None = None
    """(records, windows): of the uniform medium that suits the envelopes' shapes best. NaN if missing."""
    likeness: float = 1.0
    """Of neighbouring stations in the layered stage, as a p-value."""
    step_changes: list[float] = field(default_factory=list)

    @classmethod
    def start(cls, survey: Survey) -> Self:
        priors = Priors.usual(survey.media)
        return cls(
            coefficients=np.zeros((FIELDS, 1)),
            of_levels=priors.of_levels,
            of_modes=priors.of_modes,
            of_curves=priors.of_stations.of_curves,
            of_shares=priors.of_stations.of_shares,
            ringing=True,
            shares=np.zeros((survey.stations.max() + 1, len(TIMES))),
            noise=USUAL_NOISE,
            trust=np.ones(len(survey.events)),
            outlier_variance=np.zeros(survey.log_energies.shape),
        )

    def fitted(self, stage: Stage) -> Fitted:
        return Fitted(*self.finished[stage])

    def go_back_without_ringing(self, survey: Survey, ground_rings: bool) -> None:
        """To the end of the uniform stage."""
        again = self.start(survey)
        again.ringing = False
        again.ground_rings = ground_rings
        again.steps = first_step(Stage.LAYERED)
        again.coefficients = self.fitted(Stage.UNIFORM).coefficients
        again.noise = self.noise
        again.particles_at_unit_error = self.particles_at_unit_error
        again.finished = self.finished[: Stage.LAYERED]
        again.abandoned = self.finished[Stage.LAYERED]
        again.plain_residuals = self.plain_residuals
        again.step_changes = self.step_changes[: again.steps]
        vars(self).update(vars(again))
