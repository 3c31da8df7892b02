"""From a uniform medium to a layered one to 3-D, by Gauss-Newton steps with fresh particles for each."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.common.progress import track
from gpu_coda.solvers.checkpoint import Checkpoint
from gpu_coda.solvers.envelopes.forward import Compared, Survey
from gpu_coda.solvers.envelopes.media import Stage
from gpu_coda.solvers.envelopes.normal_equations import Design, arriving_change
from gpu_coda.solvers.envelopes.pooling import Pool
from gpu_coda.solvers.envelopes.prediction import best_uniform_residuals
from gpu_coda.solvers.envelopes.priors import FIELDS, Posterior, Priors
from gpu_coda.solvers.envelopes.ringing import TIMES, next_shares
from gpu_coda.solvers.envelopes.scatter import USUAL_NOISE, Scatter
from gpu_coda.solvers.envelopes.station_priors import StationPriors
from gpu_coda.solvers.problem import split_events

FOLDS = 5

_TEST_ERROR = 1.4  # as Step.error, of the simulation that held-out events are scored with
_LARGEST_CHANGE = 1.5  # of a logarithm in one step
_FEWEST_PARTICLES, _MOST_PARTICLES = 1024, 200_000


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
    *(Step(Stage.VOLUME, error, 0.5) for error in (1.5, 1.2, 1)),
)


@dataclass
class Progress:
    """All that one step hands to the next."""

    coefficients: Array
    of_levels: Array
    of_modes: Array
    of_curves: Array
    of_shares: Array
    shares: Array
    """(stations, times): the reverberation at which the fit is linearised."""
    noise: Array
    trust: Array
    outlier_variance: Array
    local_variances: Array | None = None
    pool: list[DeviceArray] = field(default_factory=list)
    """The parts of a Pool, within a stage."""
    steps: int = 0
    particles: int = 0
    particles_at_unit_error: float = 0.0
    stage_coefficients: list[Array] = field(default_factory=list)
    held_out_residuals: list[Array] = field(default_factory=list)
    """For each finished stage, over (records, windows): of a fit without the record's event. NaN if missing."""
    plain_residuals: list[Array] = field(default_factory=list)
    """Likewise of the uniform medium that suits the envelopes' shapes best; one entry."""
    step_changes: list[float] = field(default_factory=list)


class Linearisation(NamedTuple):
    """One step's problem and its solution."""

    design: Design
    data: Array
    """(records, windows): what the unknowns are to predict."""
    scatter: Scatter
    priors: Priors
    informations: list[DeviceArray]
    """Of each fold of the events."""
    posterior: Posterior


@dataclass
class Fit:
    survey: Survey
    final_error: float
    seed: int
    checkpoint: Checkpoint

    def __post_init__(self) -> None:
        survey = self.survey
        priors = Priors.usual(survey.media)
        start = Progress(
            coefficients=np.zeros((FIELDS, 1)),
            of_levels=priors.of_levels,
            of_modes=priors.of_modes,
            of_curves=priors.of_stations.of_curves,
            of_shares=priors.of_stations.of_shares,
            shares=np.zeros((survey.stations.max() + 1, len(TIMES))),
            noise=USUAL_NOISE,
            trust=np.ones(len(survey.events)),
            outlier_variance=np.zeros(survey.log_energies.shape),
        )
        self.progress = self.checkpoint.part("envelopes", start)
        one_event = survey.events.max() == 0
        self.folds = [] if one_event else split_events(survey.events, min(FOLDS, survey.events.max() + 1), self.seed)

    def run(self) -> Linearisation:
        """Returns the last step's problem. That step is never saved, so that it is there after a restart too."""
        for step in track(STEPS[self.progress.steps : -1], "Fitting envelopes"):
            self._take(step)
            self.checkpoint.offer()
        self.progress = replace(self.progress)
        return self._take(STEPS[-1])

    def particles(self, error: float) -> int:
        wanted = self.progress.particles_at_unit_error / (error * self.final_error) ** 2
        most = _MOST_PARTICLES * max((0.04 / self.final_error) ** 2, 0.1) / error**2
        return int(np.clip(wanted, _FEWEST_PARTICLES, max(most, _FEWEST_PARTICLES)))

    def _take(self, step: Step) -> Linearisation:
        progress = self.progress
        media = self.survey.media
        start = np.pad(progress.coefficients, ((0, 0), (0, media.size(step.stage) - progress.coefficients.shape[1])))
        particles = self.particles(step.error)
        simulated = self.survey.simulate(start, particles, (self.seed, progress.steps), step.stage)
        progress.particles = particles
        progress.particles_at_unit_error = particles * self.survey.median_error(simulated) ** 2
        pool = Pool.of(simulated, particles)
        if progress.pool:
            pool = pool.joined(Pool(*progress.pool), self.survey.backend.namespace)
        # Small problems are cheap to solve again with better weights.
        for _ in range(1 if step.stage == Stage.VOLUME else 2):
            shares = progress.shares
            compared = self.survey.compare(pool.simulated, shares)
            linear = self._solve(step.stage, compared, start)
            self._learn_noise(linear, compared.variance)
            progress.shares = next_shares(shares, linear.design.shares(linear.posterior.mean))

        change = linear.posterior.mean[: start.size].reshape(start.shape) - start
        taken = step.share * _restrained(linear, change)
        progress.coefficients = start + taken
        progress.step_changes = [*progress.step_changes, media.rms(change)]
        progress.pool = list(pool.moved(arriving_change(self.survey.backend, pool.rows, taken), media.rms(taken)))
        progress.steps += 1
        if progress.steps == len(STEPS) or STEPS[progress.steps].stage != step.stage:
            progress.pool = []
            self._finish_stage(linear, shares)
        return linear

    def _solve(self, stage: Stage, compared: Compared, start: Array) -> Linearisation:
        progress = self.progress
        design = compared.design
        data = compared.residuals + design.of_medium(start) + design.of_shares(progress.shares)
        # The uniform medium is fitted as Qopen fits it: with sizes and gains, and no curves.
        curves = stage != Stage.UNIFORM
        of_stations = StationPriors(progress.of_curves, progress.of_shares)
        of_stations = of_stations if curves else of_stations.gains_alone()
        scatter = Scatter(
            events=self.survey.events,
            noise=progress.noise,
            trust=progress.trust,
            own_variance=compared.variance + progress.outlier_variance,
        )
        groups = [fold.held_out for fold in self.folds] or [np.arange(len(data))]
        informations = [design.information(scatter, records) for records in groups]
        information = sum(informations[1:], informations[0])
        pull = design.pull(scatter.weighted(data))

        priors = Priors(self.survey.media, stage, progress.of_levels, progress.of_modes, of_stations)
        posterior = priors.posterior(design, information, pull)
        if curves:
            priors = priors.improved(design, posterior)
            progress.of_levels = priors.of_levels
            progress.of_modes = priors.of_modes
            progress.of_curves = priors.of_stations.of_curves
            progress.of_shares = priors.of_stations.of_shares
            priors = replace(priors, local_variances=progress.local_variances)
            posterior = priors.posterior(design, information, pull)
        if stage == Stage.VOLUME:
            priors = priors.localised(design, posterior)
            posterior = priors.posterior(design, information, pull)
            progress.local_variances = priors.local_variances
        return Linearisation(design, data, scatter, priors, informations, posterior)

    def _learn_noise(self, linear: Linearisation, simulation_variance: Array) -> None:
        progress = self.progress
        scatter = linear.scatter
        residuals = linear.data - linear.design.predict(linear.posterior.mean)
        data_count = np.isfinite(simulation_variance).sum()
        fitted = sum(float((linear.posterior.covariance * part).sum()) for part in linear.informations)
        inflation = data_count / max(data_count - fitted, 0.25 * data_count, 1)
        for _ in range(2):
            scatter = replace(scatter, noise=scatter.best_noise(residuals, inflation))
        progress.noise = scatter.noise
        progress.trust, progress.outlier_variance = scatter.robust_weights(residuals, simulation_variance)

    def _finish_stage(self, linear: Linearisation, shares: Array) -> None:
        """Predict each fold of the events from the others, in the problem linearised at this stage's medium."""
        progress = self.progress
        design = linear.design
        namespace = design.backend.namespace
        progress.stage_coefficients = [*progress.stage_coefficients, progress.coefficients]
        # Nearby events share their particles' noise, so a fit could predict it. The test gets other particles.
        fresh = self.survey.simulate(progress.coefficients, self.particles(_TEST_ERROR), (self.seed, len(STEPS)))
        residuals = self.survey.compare(fresh, shares).known_residuals
        if linear.priors.stage == Stage.UNIFORM:
            progress.plain_residuals = [best_uniform_residuals(residuals, design)]
        data = residuals + design.of_medium(progress.coefficients) + design.of_shares(shares)

        weighted = linear.scatter.weighted(linear.data)
        # Local spreads were drawn round what all the events show, and would give the held-out ones away.
        even_priors = replace(linear.priors, local_variances=None)
        system = sum(linear.informations, even_priors.precision(design))
        held_out = np.full(data.shape, np.nan)
        for fold, information in zip(self.folds, linear.informations, strict=False):
            others = weighted.copy()
            others[fold.held_out] = 0
            solution = namespace.linalg.solve(system - information, namespace.asarray(design.pull(others)))
            held_out[fold.held_out] = (data - design.predict(design.backend.to_host(solution)))[fold.held_out]
        progress.held_out_residuals = [*progress.held_out_residuals, held_out]


def _restrained(linear: Linearisation, change: Array) -> Array:
    """A step within the reach of the linearisation. What the data fix least is held back most (Levenberg)."""
    design = linear.design
    namespace = design.backend.namespace
    media = linear.priors.media
    size = design.coefficients
    whole = change
    for restraint in (1.0, 4.0, 16.0, 64.0):
        if np.abs(media.logarithms(change)).max() <= _LARGEST_CHANGE or linear.priors.stage == Stage.UNIFORM:
            break
        stiffening = (
            restraint * linear.posterior.covariance[:size, :size] @ linear.priors.precision(design)[:size, :size]
        )
        system = namespace.asarray(np.eye(size)) + stiffening
        change = design.backend.to_host(namespace.linalg.solve(system, namespace.asarray(whole.ravel())))
        change = change.reshape(whole.shape)
    return change * min(_LARGEST_CHANGE / max(np.abs(media.logarithms(change)).max(), 1e-9), 1)
