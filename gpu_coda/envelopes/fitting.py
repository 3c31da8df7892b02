"""From a uniform medium to a layered one to 3-D, by Gauss-Newton steps with fresh particles for each."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.common.progress import track
from gpu_coda.envelopes.attribution import Owner, ringing_owner, station_likeness
from gpu_coda.envelopes.forward import Compared, Survey
from gpu_coda.envelopes.media import Stage
from gpu_coda.envelopes.normal_equations import Design, arriving_change
from gpu_coda.envelopes.pooling import Pool
from gpu_coda.envelopes.priors import SCATTERING, Posterior, Priors
from gpu_coda.envelopes.ringing import next_shares
from gpu_coda.envelopes.scatter import Scatter
from gpu_coda.envelopes.scoring import best_uniform_residuals
from gpu_coda.envelopes.station_priors import StationPriors
from gpu_coda.envelopes.steps import STEPS, Fitted, Progress, Step, first_step
from gpu_coda.envelopes.surface_layer import surface_layer
from gpu_coda.inference.cross_validation import split_events

FOLDS = 5

ROUGH, FINE = 1.4, 0.6
"""As Step.error, of the simulations that held-out events are scored with."""

_LARGEST_CHANGE = 1.5  # of a logarithm in one step
_FEWEST_PARTICLES, _MOST_PARTICLES = 1024, 80_000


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
    reverberation: bool | Literal["auto"] = "auto"
    """Whether stations have terms for it. With "auto" they have, if each seems to ring in its own way."""

    def __post_init__(self) -> None:
        survey = self.survey
        self.progress = self.checkpoint.part("envelopes", Progress.start(survey))
        one_event = survey.events.max() == 0
        self.folds = [] if one_event else split_events(survey.events, min(FOLDS, survey.events.max() + 1), self.seed)

    def run(self) -> Linearisation:
        """Returns the last step's problem. That step is never saved, so that it is there after a restart too."""
        progress = self.progress
        while progress.steps < len(STEPS) - 1:
            for step in track(STEPS[progress.steps : -1], "Fitting envelopes"):
                linear = self._take(step)
                undecided = progress.ringing and progress.steps == first_step(Stage.VOLUME) + 1
                if undecided and (owner := self._ringing_owner(linear)) != Owner.STATIONS:
                    progress.go_back_without_ringing(self.survey, owner == Owner.GROUND)
                    break
                self.checkpoint.offer()
        self.progress = replace(progress)
        return self._take(STEPS[-1])

    def _ringing_owner(self, linear: Linearisation) -> Owner:
        """This is asked once, of the first 3-D step."""
        if self.reverberation is True:
            return Owner.STATIONS
        owner = ringing_owner(
            linear.priors.of_stations.ringing_evidence(linear.design, *linear.posterior),
            self.progress.likeness,
            linear.priors.lateral_evidence(linear.design, linear.posterior),
        )
        return Owner.NONE if owner == Owner.STATIONS and not self.reverberation else owner

    def particles(self, error: float) -> int:
        wanted = self.progress.particles_at_unit_error / (error * self.final_error) ** 2
        most = _MOST_PARTICLES * max((0.04 / self.final_error) ** 2, 0.1) / error**2
        return int(np.clip(wanted, _FEWEST_PARTICLES, max(most, _FEWEST_PARTICLES)))

    def _take(self, step: Step) -> Linearisation:
        progress = self.progress
        media = self.survey.media
        start = np.pad(progress.coefficients, ((0, 0), (0, media.size(step.stage) - progress.coefficients.shape[1])))
        if progress.steps == first_step(Stage.VOLUME) and progress.ground_rings:
            progress.surface_layer = surface_layer(self.survey, Fitted(*progress.abandoned).shares, start)
            start[SCATTERING] += progress.surface_layer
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
            if progress.ringing and step.stage != Stage.UNIFORM:
                progress.shares = next_shares(shares, linear.design.shares(linear.posterior.mean))

        change = linear.posterior.mean[: start.size].reshape(start.shape) - start
        taken = step.share * _restrained(linear, change)
        progress.coefficients = start + taken
        progress.step_changes = [*progress.step_changes, media.rms(change)]
        progress.pool = list(pool.moved(arriving_change(self.survey.backend, pool.rows, taken), media.rms(taken)))
        progress.steps += 1
        if progress.steps == len(STEPS) or STEPS[progress.steps].stage != step.stage:
            progress.pool = []
            self._finish_stage(linear, pool, shares)
        return linear

    def _solve(self, stage: Stage, compared: Compared, start: Array) -> Linearisation:
        progress = self.progress
        design = compared.design
        data = compared.residuals + design.of_medium(start) + design.of_shares(progress.shares)
        # The uniform medium is fitted as Qopen fits it: with sizes and gains, and no curves.
        curves = stage != Stage.UNIFORM
        of_stations = StationPriors(progress.of_curves, progress.of_shares)
        of_stations = of_stations.with_only(curves, shares=curves and progress.ringing)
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

        media = self.survey.media
        layer = None if progress.surface_layer is None else progress.surface_layer[media.size(Stage.LAYERED) :]
        priors = Priors(
            media, stage, progress.of_levels, progress.of_modes, of_stations, progress.local_variances, layer
        )
        posterior = priors.posterior(design, information, pull)
        if curves:
            better = priors.improved(design, posterior)
            if stage == Stage.VOLUME:
                progress.local_variances = priors.local_variances_from(design, posterior, better.of_modes[:, 0])
            priors = replace(better, local_variances=progress.local_variances)
            progress.of_levels = priors.of_levels
            progress.of_modes = priors.of_modes
            progress.of_curves = priors.of_stations.of_curves
            progress.of_shares = priors.of_stations.of_shares
            posterior = priors.posterior(design, information, pull)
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

    def _finish_stage(self, linear: Linearisation, pool: Pool, shares: Array) -> None:
        progress = self.progress
        design = linear.design
        own = design.of_medium(progress.coefficients) + design.of_shares(shares)
        fitted = Fitted(progress.coefficients, shares, own - self.held_out_predictions(linear, linear.priors))
        progress.finished = [*progress.finished, list(fitted)]
        if linear.priors.stage == Stage.UNIFORM:
            progress.plain_residuals = best_uniform_residuals(self._fresh_residuals(fitted, ROUGH), design)
        if linear.priors.stage == Stage.LAYERED and progress.ringing:
            curves = design.curves(linear.posterior.mean)
            progress.likeness = station_likeness(self.survey, pool.log_energies, progress.shares, curves)

    def held_out_residuals(self, fitted: Fitted, error: float) -> Array:
        """(records, windows), with NaN for missing ones. `error` is as in Step."""
        return self._fresh_residuals(fitted, error) + fitted.held_out_shifts

    def _fresh_residuals(self, fitted: Fitted, error: float) -> Array:
        """Nearby events share their particles' noise, so a fit could predict it. A test gets other particles."""
        fresh = self.survey.simulate(fitted.coefficients, self.particles(error), (self.seed, len(STEPS)))
        return self.survey.compare(fresh, fitted.shares).known_residuals

    def held_out_predictions(self, linear: Linearisation, priors: Priors) -> Array:
        """Of each fold of the events from the others, in the linearised problem."""
        design = linear.design
        namespace = design.backend.namespace
        weighted = linear.scatter.weighted(linear.data)
        # Local spreads were drawn round what all the events show, and would give the held-out ones away.
        even_priors = replace(priors, local_variances=None)
        system = sum(linear.informations, even_priors.precision(design))
        held_out = np.full(weighted.shape, np.nan)
        for fold, information in zip(self.folds, linear.informations, strict=False):
            others = weighted.copy()
            others[fold.held_out] = 0
            solution = namespace.linalg.solve(system - information, namespace.asarray(design.pull(others)))
            held_out[fold.held_out] = design.predict(design.backend.to_host(solution))[fold.held_out]
        return held_out


def _restrained(linear: Linearisation, change: Array) -> Array:
    """A step within the reach of the linearisation. What the data fix least is held back most (Levenberg)."""
    design = linear.design
    namespace = design.backend.namespace
    size = design.coefficients

    def excess(step: Array) -> float:
        return float(np.abs(linear.priors.media.logarithms(step)).max()) / _LARGEST_CHANGE

    if excess(change) > 1 and linear.priors.stage != Stage.UNIFORM:
        whole = namespace.asarray(change.ravel())
        identity = namespace.asarray(np.eye(size))
        stiffening = linear.posterior.covariance[:size, :size] @ linear.priors.precision(design)[:size, :size]
        for restraint in (1.0, 4.0, 16.0, 64.0):
            restrained = namespace.linalg.solve(identity + restraint * stiffening, whole)
            change = design.backend.to_host(restrained).reshape(change.shape)
            if excess(change) <= 1:
                break
    return change / max(excess(change), 1)
