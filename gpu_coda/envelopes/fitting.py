"""Gauss-Newton steps through a uniform medium, a layered one and a 3-D one, each until it has converged.

The objective is the data's misfit under their covariance, plus each block's under its prior. A stage has converged
when a step, and the Monte Carlo noise of its end, are both small beside the posterior's standard deviation.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.common.progress import track
from gpu_coda.envelopes.basis import Stage
from gpu_coda.envelopes.forward import Simulated
from gpu_coda.envelopes.local_spreads import best_adaptation, even_variances, improved_variances, partly
from gpu_coda.envelopes.medium_blocks import FIELDS, coefficients_of, medium_names, prior_precision, unknowns_of
from gpu_coda.envelopes.model import EnvelopeModel, Linearisation, State
from gpu_coda.envelopes.pooling import Pool
from gpu_coda.envelopes.reverberation import next_shares
from gpu_coda.inference.cross_validation import Split, split_events
from gpu_coda.inference.data_covariance import apply
from gpu_coda.inference.mixed_model import Folds, MixedModel, Posterior

FOLDS = 5

_USUAL_ERROR = 0.04
_FEWEST_PARTICLES, _MOST_PARTICLES = 2048, 80_000
_LARGEST_CHANGE = 1.5  # of a logarithm in one step
_LEAST_DEVIATION = 0.1  # of a logarithm; no medium need be known more closely
_STEP_SHARE = 0.6  # of the way to the linearised solution, after the first two steps
_EVEN_STEPS = 2  # before the lateral prior may adapt


class Plan(NamedTuple):
    """Errors are of the simulated energies, over the error that the study asks for."""

    first_error: float
    last_error: float
    """That of all the stage's particles together, at which it gives up."""
    tolerance: float
    """In posterior standard deviations, at the usual error."""
    fewest_steps: int
    most_steps: int


PLANS = {
    Stage.UNIFORM: Plan(5, 1.5, 0.4, 4, 10),
    Stage.LAYERED: Plan(2.2, 1.2, 0.5, 3, 6),
    Stage.VOLUME: Plan(1.7, 0.45, 0.28, 5, 12),
}


@dataclass
class Course:
    """The steps so far."""

    stage: int = Stage.UNIFORM
    steps: int = 0
    """Of this stage."""
    particles: int = 0
    """Of the next step, if more than the plan's first."""
    spent: int = 0
    particles_at_unit_error: float = 0.0
    adaptation: float = 0.0
    """How far the lateral prior changes from place to place, from 0 to 1."""
    step_changes: list[float] = field(default_factory=list)
    pool: list[Array] = field(default_factory=list)
    """The parts of a Pool."""
    ended: list[list[Array]] = field(default_factory=list)
    """The parts of an Ended, for each stage before this."""


class Ended(NamedTuple):
    """What is kept of a stage."""

    coefficients: Array
    shares: Array
    held_out_shifts: Array
    """(records, windows): from the residuals of those two alone, to those of a whole fit without the cluster."""
    by_constants: Array
    """(fields, records, windows): the change of ln E for a unit of each field everywhere."""


class Step(NamedTuple):
    """One step's problem and its solution. Sizes are rms, in posterior standard deviations, of the worse field."""

    linear: Linearisation
    posterior: Posterior
    noise_model: MixedModel
    """A draw of the Monte Carlo noise in the design."""
    change: float
    noise: float
    particles: float
    """What the pool is worth."""


@dataclass
class Fitting:
    model: EnvelopeModel
    error: float
    """The study's simulation_noise."""
    seed: int
    checkpoint: Checkpoint = field(default_factory=Checkpoint)

    def __post_init__(self) -> None:
        self.simulation = self.model.simulation
        self._saved = (
            self.checkpoint.part("state", State.start(self.simulation)),
            self.checkpoint.part("course", Course()),
        )
        self.state, self.course = replace(self._saved[0]), replace(self._saved[1])

    @cached_property
    def splits(self) -> list[Split]:
        """Of whole clusters. None, if there is only one."""
        clusters = self.simulation.data.clusters
        return split_events(clusters, min(FOLDS, clusters.max() + 1), self.seed) if clusters.any() else []

    def run(self) -> tuple[Step, Folds]:
        """Returns the last step, which is never saved, so that it is there after a restart too."""
        for stage in track(list(Stage)[self.course.stage :], "Fitting envelopes"):
            while self._goes_on(step := self._step(stage), stage):
                del step  # and its Jacobians
                self._save()
            folds = Folds(step.linear.mixed, step.linear.data, self.splits)
            ended = [*self.course.ended, list(self._ended(step, folds, stage))]
            self.course = replace(self.course, stage=stage + 1, steps=0, particles=0, spent=0, pool=[], ended=ended)
        return step, folds

    def _save(self) -> None:
        for saved, now in zip(self._saved, (self.state, self.course), strict=True):
            vars(saved).update(vars(now))
        self.checkpoint.offer()

    def particles(self, error: float) -> int:
        wanted = self.course.particles_at_unit_error / (error * self.error) ** 2
        most = _MOST_PARTICLES * max((_USUAL_ERROR / self.error) ** 2, 0.1) / error**2
        return int(np.clip(wanted, _FEWEST_PARTICLES, max(most, _FEWEST_PARTICLES)))

    def tolerance(self, stage: Stage) -> float:
        return PLANS[stage].tolerance * self.error / _USUAL_ERROR

    def has_converged(self, step: Step, stage: Stage = Stage.VOLUME) -> bool:
        """Fresh particles move the solution by about its noise, so no step can be much smaller."""
        return step.noise <= self.tolerance(stage) and step.change <= 1.6 * self.tolerance(stage)

    def _goes_on(self, step: Step, stage: Stage) -> bool:
        """If so, sets the next step's particles: few while the medium still moves, and then what the noise needs."""
        course, plan = self.course, PLANS[stage]
        if course.steps < plan.fewest_steps - 1:
            return True
        left = self.particles(plan.last_error) - course.spent
        if course.steps >= plan.fewest_steps and (self.has_converged(step, stage) or left <= 0):
            return False
        moving = step.change > 2 * step.noise + self.tolerance(stage) and course.steps < plan.most_steps - 3
        needed = step.particles * ((1.1 * step.noise / self.tolerance(stage)) ** 2 - 1)
        course.particles = 0 if moving else int(min(np.clip(needed, step.particles / 3, 1.5 * step.particles), left))
        return course.steps < plan.most_steps

    def _pool(self, stage: Stage) -> Pool:
        course, simulation = self.course, self.simulation
        particles = max(course.particles, self.particles(PLANS[stage].first_error))
        seeds = [(self.seed, len(course.step_changes), half) for half in range(2)]
        first, second = (simulation.simulate(self.state.coefficients, particles // 2, seed, stage) for seed in seeds)
        pool = Pool.of(first, second, particles)
        course.particles_at_unit_error = particles * simulation.median_error(pool.simulated) ** 2
        course.spent += particles
        earlier, course.pool = course.pool, []
        return pool.joined(Pool(*earlier), simulation) if earlier else pool

    def _step(self, stage: Stage) -> Step:
        state, course, basis = self.state, self.course, self.simulation.basis
        state.coefficients = np.pad(state.coefficients, ((0, 0), (0, basis.size(stage) - state.coefficients.shape[1])))
        pool = self._pool(stage)
        if stage != Stage.VOLUME:  # small problems are cheap to solve again with better weights
            self._solve(pool, stage)
        linear, posterior, noise_model, noise = self._solve(pool, stage)

        change = coefficients_of(basis, stage, posterior.mean) - state.coefficients
        taken = (_STEP_SHARE if stage and course.steps >= 2 else 1) * self._restrained(
            linear.mixed, posterior, change, stage
        )
        state.coefficients = state.coefficients + taken
        course.pool = list(pool.moved(self.simulation, taken))
        course.step_changes = [*course.step_changes, basis.rms(change)]
        course.steps += 1
        change_size, noise_size = self._in_deviations([change, noise], linear.mixed, posterior, stage)
        return Step(linear, posterior, noise_model, change_size, noise_size, float(np.median(pool.particles)))

    def _solve(self, pool: Pool, stage: Stage) -> tuple[Linearisation, Posterior, MixedModel, Array]:
        """Also improves the priors, the weights and the reverberation. The last is a draw of the solution's noise."""
        model, state, basis = self.model, self.state, self.simulation.basis
        linear = model.linearise(pool.simulated, state, stage)
        mixed, covariance = linear.mixed, linear.mixed.covariance
        noise_model, prediction_noise = model.noise_of(linear, pool, state.shares, stage)
        weighted_noise = covariance.weighted(prediction_noise)
        from_predictions = mixed.right_hand_side(weighted_noise)
        right_hand_side = mixed.right_hand_side(covariance.weighted(linear.data))
        right_hand_side += mixed.right_hand_side(weighted_noise, noise_model)

        priors = model.priors(mixed, state, state.local_variances)
        posterior = mixed.posterior(priors, right_hand_side)
        if stage != Stage.UNIFORM:
            of_noise = mixed.solve(posterior, from_predictions)
            state.parameters = mixed.improved_parameters(posterior, priors, model.parameters(mixed, state), of_noise)
            if stage == Stage.VOLUME:
                self._adapt(linear, prediction_noise, posterior, priors)
            posterior = mixed.posterior(model.priors(mixed, state, state.local_variances), right_hand_side)
            state.shares = next_shares(state.shares, model.sites.shares(posterior.mean))

        residuals = linear.data - mixed.predict(posterior.mean)
        spreads = mixed.improved_spreads(posterior, residuals)
        state.spreads = dict(zip(covariance.components, spreads.tolist(), strict=True))
        known_variance = linear.compared.variance
        robust = replace(covariance, spreads=spreads).robust(residuals, known_variance)
        state.robust_weights = robust.robust_weights
        present = np.isfinite(known_variance)
        state.outlier_variance = np.where(present, robust.own_variance, 0) - np.where(present, known_variance, 0)

        of_jacobian = mixed.right_hand_side(covariance.weighted(residuals), noise_model)
        noise = mixed.solve(posterior, of_jacobian - from_predictions)
        return linear, posterior, noise_model, coefficients_of(basis, stage, noise)

    def _adapt(self, linear: Linearisation, noise: Array, posterior: Posterior, priors: dict[str, Array]) -> None:
        model, state, course = self.model, self.state, self.course
        if course.steps == _EVEN_STEPS and self.splits:
            # One half of the particles fits and the other tests, or the freer prior would predict their noise.
            folds = Folds(linear.mixed, linear.data - noise, self.splits)
            course.adaptation = best_adaptation(model, folds, linear.data + noise, state)
        if course.adaptation:
            even = even_variances(model, linear.mixed, state)
            now = even if state.local_variances is None else state.local_variances
            improved = improved_variances(model, linear.mixed, state, posterior, priors, now)
            state.local_variances = partly(improved, even, course.adaptation)

    def _in_deviations(
        self, changes: list[Array], mixed: MixedModel, posterior: Posterior, stage: Stage
    ) -> list[float]:
        basis, backend = self.simulation.basis, self.simulation.backend
        groups = basis.groups(stage)
        shapes = basis.group_means(groups, basis.shapes(stage))
        covariances = (mixed.joint(posterior, medium_names(basis, stage, field)) for field in range(len(FIELDS)))
        variances = np.array([((shapes @ backend.to_host(one)) * shapes).sum(axis=1) for one in covariances])
        weights = np.bincount(groups.ravel(), basis.attention.ravel())
        squares = (np.array(changes) @ shapes.T) ** 2 / np.maximum(variances, _LEAST_DEVIATION**2)
        return np.sqrt(np.average(squares, axis=-1, weights=weights).max(axis=1)).tolist()

    def _restrained(self, mixed: MixedModel, posterior: Posterior, change: Array, stage: Stage) -> Array:
        """A step within the reach of the linearisation. What the data fix least is held back most (Levenberg)."""
        namespace = mixed.backend.namespace

        def excess(step: Array) -> float:
            return float(np.abs(self.simulation.basis.logarithms(step)).max()) / _LARGEST_CHANGE

        if excess(change) > 1 and stage != Stage.UNIFORM:
            basis = self.simulation.basis
            whole = namespace.asarray(change.ravel())
            identity = namespace.asarray(np.eye(change.size))
            precision = prior_precision(basis, stage, self.model.priors(mixed, self.state, self.state.local_variances))
            stiffening = mixed.joint(posterior, medium_names(basis, stage)) @ namespace.asarray(precision)
            for restraint in (1.0, 4.0, 16.0, 64.0):
                restrained = namespace.linalg.solve(identity + restraint * stiffening, whole)
                change = mixed.backend.to_host(restrained).reshape(change.shape)
                if excess(change) <= 1:
                    break
        return change / max(excess(change), 1)

    def _ended(self, step: Step, folds: Folds, stage: Stage) -> Ended:
        model, state, basis = self.model, self.state, self.simulation.basis
        mixed = step.linear.mixed
        own = mixed.predict(unknowns_of(basis, stage, state.coefficients))
        own += apply(step.linear.compared.reverberated.by_shares, state.shares[self.simulation.data.stations])
        # Local spreads were drawn round what all the events show, and would give the held-out ones away.
        shifts = own - folds.predictions(model.priors(mixed, state))
        return Ended(
            state.coefficients, state.shares, shifts, np.array([mixed.predict({name: np.ones(1)}) for name in FIELDS])
        )

    def ended(self, stage: Stage) -> Ended:
        return Ended(*self.course.ended[stage])

    def fresh(self, coefficients: Array, error: float) -> Simulated:
        """Nearby events share their particles' noise, so a fit could predict it. A test gets other particles."""
        return self.simulation.simulate(coefficients, self.particles(error), (self.seed,))
