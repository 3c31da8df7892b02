"""Gauss-Newton steps through a uniform medium, a layered one and a 3-D one, each until it has converged.

The objective is the data's misfit under their covariance, plus each block's under its prior. A stage has converged
when a step, and the Monte Carlo noise of its end, are both small beside the posterior's standard deviation.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gpu_coda.common.arrays import Array, sums_by
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.envelopes.basis import Stage
from gpu_coda.envelopes.effort import SHOWN_LAYERS, STEP_SHARE, Effort, Particles, Plan, Sizes
from gpu_coda.envelopes.forward import Medium, Sensitivity, Simulated
from gpu_coda.envelopes.local_spreads import local_variances, round_weights
from gpu_coda.envelopes.medium_blocks import FIELDS, medium_of, unknowns_of
from gpu_coda.envelopes.model import EnvelopeModel, Linearisation, State, reweigh, without_modes
from gpu_coda.envelopes.pooling import Pool, mean_of
from gpu_coda.envelopes.scoring import cluster_losses
from gpu_coda.envelopes.steadying import Steadying
from gpu_coda.envelopes.step_sizes import Solved
from gpu_coda.envelopes.surface_response import SURFACE, case_probabilities
from gpu_coda.inference.cross_validation import Split, deal_events
from gpu_coda.inference.mixed_model import Folds, MixedModel
from gpu_coda.inference.posterior import Borrowed
from gpu_coda.inference.verdict import support_from

FOLDS = 5
HOPELESS = 0.5
"""A p-value that no more particles would bring near to support."""

_PROMISING = 0.02  # a rough p-value, which errs low
_FULL_STEPS = 2  # of a stage
_EVEN_STEPS = 2  # before the lateral prior may adapt
_SURELY_EVEN = 0.98
_KEPT_SECANTS = 4
_ROUGH = 2.0  # times the tolerance


@dataclass
class Course:
    """The steps so far."""

    stage: int = Stage.UNIFORM
    steps: int = 0
    """Of this stage."""
    particles: list[int] = field(default_factory=list)
    """The Particles of the next step, if it is not the first."""
    kept_energy_noise: float = 0.0
    particles_at_unit_error: float = 0.0
    round_weights: list[float] = field(default_factory=lambda: [1.0])
    """Of the even lateral prior, and of each round of adapting it."""
    borrowed_by_folds: list[list[Any]] = field(default_factory=list)
    """The parts of a Borrowed for each fold, as they were before the prior adapted."""
    rough_p_value: float = 0.0
    """Of the lateral structure, once the 3-D medium has roughly converged."""
    step_changes: list[float] = field(default_factory=list)
    pool: list[Array] = field(default_factory=list)
    """The parts of a Pool."""
    secants: list[Array] = field(default_factory=list)
    """The latest derivatives by the mean cosine."""
    ended: list[list[Array]] = field(default_factory=list)
    """The parts of an Ended, for each stage before this."""


class Ended(NamedTuple):
    """What is kept of a stage."""

    medium: Medium
    shares: Array
    held_out_shifts: Array
    """(records, windows): from the residuals of those two alone, to those of a whole fit without the cluster."""
    by_constants: Array
    """(fields, records, windows): the change of ln E for a unit of each field everywhere."""
    constant_deviations: Array
    """Of each field's constant, from how far each station and each cluster pulls it."""

    @property
    def parts(self) -> list[Array]:
        return [*self.medium, *self[1:]]

    @classmethod
    def of(cls, parts: list[Array]) -> Self:
        return cls(Medium(*parts[:-4]), *parts[-4:])


class Step(NamedTuple):
    """One step's problem and its solution."""

    solved: Solved
    noise_model: MixedModel
    """A draw of the Monte Carlo noise in the design."""
    sizes: Sizes
    spent: Particles
    pooled: float
    """The particles that its Jacobian is worth."""

    @property
    def linear(self) -> Linearisation:
        return self.solved.linear


def folds_of(clusters: Array) -> Array:
    """Each record's number. Clusters are dealt whole, and alike whatever the seed."""
    folds = np.zeros(len(clusters), int)
    for fold, records in enumerate(deal_events(clusters, min(FOLDS, clusters.max() + 1), seed=0)):
        folds[records] = fold
    return folds


@dataclass
class Fitting:
    model: EnvelopeModel
    error: float
    """The study's simulation_noise."""
    seed: int
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    dealt: Array | None = None
    """Each record's fold, if they were dealt with those of other bands."""

    def __post_init__(self) -> None:
        self.simulation = self.model.simulation
        self._saved = (
            self.checkpoint.part("state", State.start(self.simulation)),
            self.checkpoint.part("course", Course()),
            self.checkpoint.part("layered state", State.start(self.simulation)),
        )
        self.state, self.course, self._layered_state = (
            replace(self._saved[0]),
            replace(self._saved[1]),
            replace(self._saved[2]),
        )

    @cached_property
    def folds(self) -> Array:
        return folds_of(self.simulation.data.clusters) if self.dealt is None else self.dealt

    @cached_property
    def splits(self) -> list[Split]:
        """None, if all the records are in one fold."""
        masks = [self.folds == fold for fold in np.unique(self.folds)]
        return [Split(np.flatnonzero(~mask), np.flatnonzero(mask)) for mask in masks if not mask.all()]

    def end(self, stage: Stage, step: Step, folds: Folds) -> None:
        """Given its last step."""
        if stage == Stage.LAYERED:
            self._layered_state = replace(self.state)
        self.state.borrowed = []
        ended = [*self.course.ended, self._ended(step, folds, stage).parts]
        self.course = replace(self.course, stage=stage + 1, steps=0, particles=[], pool=[], ended=ended)

    def refined_layers(self) -> tuple[State, Sizes]:
        """After the last stage: the layered fit, with as little noise as an image should have."""
        other = replace(self, checkpoint=Checkpoint())
        other.state, other.course = replace(self._layered_state), replace(self.course, steps=1)
        while other.goes_on(step := other.step(Stage.LAYERED, SHOWN_LAYERS), SHOWN_LAYERS):
            pass
        return other.state, step.sizes

    def keep(self) -> None:
        """For the checkpoint, as things now stand."""
        for saved, now in zip(self._saved, (self.state, self.course, self._layered_state), strict=True):
            vars(saved).update(vars(now))

    @property
    def adapts_next(self) -> bool:
        return self.course.stage == Stage.VOLUME and self.course.steps == _EVEN_STEPS

    def _early_folds(self, mixed: MixedModel, data: Array) -> Folds:
        return Folds(mixed, data, self.splits, [Borrowed(*parts) for parts in self.course.borrowed_by_folds])

    @property
    def effort(self) -> Effort:
        return Effort(self.error, self.course.particles_at_unit_error, len(self.simulation.transport.sites_km))

    @property
    def _share(self) -> float:
        """Of the way to what this step wants."""
        return STEP_SHARE if self.course.steps >= _FULL_STEPS else 1

    def goes_on(self, step: Step, plan: Plan) -> bool:
        """If so, sets the next step's particles."""
        course = self.course
        if step.solved.stage == Stage.VOLUME and course.steps > _EVEN_STEPS and not course.rough_p_value:
            if self.effort.has_converged(Sizes(*np.divide(step.sizes, _ROUGH)), plan):
                course.rough_p_value = max(self._rough_p_value(step.linear), 1e-300)
            if course.rough_p_value > HOPELESS:  # the layered medium will be shown, so this one need not be refined
                return False
        if step.solved.stage == Stage.VOLUME and 0 < course.rough_p_value <= _PROMISING:
            plan = plan.for_image(step.solved.faintest)
        # The lateral priors are chosen from the start, and would take the Jacobian's noise for a lack of structure.
        if course.steps >= _FULL_STEPS or step.solved.stage == Stage.VOLUME:
            course.particles = list(self.effort.after(step.sizes, step.spent, step.pooled, plan))
        converged = course.steps >= plan.fewest_steps and self.effort.has_converged(step.sizes, plan)
        return not converged and course.steps < plan.most_steps

    def _rough_p_value(self, linear: Linearisation) -> float:
        """It errs low, since the held-out clusters share their particles with the rest."""
        if not self.splits:
            return 1.0
        folds = self._early_folds(linear.mixed, linear.data)
        priors = self.model.priors(linear.mixed, self.state)
        data = np.where(np.isfinite(linear.compared.variance), linear.data, np.nan)
        plain, lateral = (
            cluster_losses(data - folds.predictions(one), linear.mixed.covariance, self.simulation.data)
            for one in (without_modes(priors), priors)
        )
        return support_from(plain, lateral).structure_p_value

    def _simulated(self, particles: int) -> tuple[Simulated, Array]:
        """And a draw of the noise in its residuals."""
        state, course = self.state, self.course
        seeds = [(self.seed, len(course.step_changes), half) for half in (0, 1)]
        halves = [self.simulation.simulate(state.medium, particles // 2, seed) for seed in seeds]
        simulated = mean_of(*halves)
        course.particles_at_unit_error = particles * self.simulation.median_error(simulated) ** 2
        return simulated, self.model.noise_of(halves, state.shares)

    def _pool(self, particles: int, stage: Stage, steadying: Steadying) -> Pool:
        course, simulation = self.course, self.simulation
        seeds = [(self.seed, len(course.step_changes), half) for half in (2, 3)]
        first, second = (
            steadying.steady(simulation.sensitivity(self.state.medium, particles // 2, seed, stage), stage)
            for seed in seeds
        )
        pool = Pool.of(first, second, particles)
        earlier, course.pool = course.pool, []
        return pool.joined(Pool(*earlier), simulation.backend) if earlier else pool

    def _by_mean_cosine(self, particles: int, stage: Stage, steadying: Steadying) -> Array:
        course = self.course
        number = len(course.step_changes)
        if len(course.secants) < _KEPT_SECANTS - 1 or number % 2:  # they change slowly
            secants = self.simulation.by_mean_cosine(self.state.medium, particles, (self.seed, number, 4), stage)
            course.secants = [*course.secants[1 - _KEPT_SECANTS :], steadying.smooth(secants)]
        return np.mean(course.secants, axis=0)

    def step(self, stage: Stage, plan: Plan) -> Step:
        model, state, course, basis = self.model, self.state, self.course, self.simulation.basis
        state.medium = state.medium.padded(basis.size(stage))
        spent = Particles(*course.particles) if course.particles else self.effort.first(plan)
        simulated, noise = self._simulated(spent.energies)
        steadying = Steadying(self.simulation, simulated)
        pool = self._pool(spent.jacobian, stage, steadying)
        by_mean_cosine = None if stage == Stage.UNIFORM else self._by_mean_cosine(spent.secant, stage, steadying)
        sensitivity = Sensitivity(pool.log_energies, pool.jacobian, pool.particles > 0, by_mean_cosine)
        for _ in range(1 if stage == Stage.VOLUME else 2):  # small problems are cheap to solve again, better weighted
            linear = model.linearise(simulated, sensitivity, state, stage)
            solved = self._solve(linear, noise, stage)
        noise_model = model.with_jacobian(linear, pool.jacobian_noise, state, stage)

        change = solved.coefficients() - state.coefficients
        share = self._share
        taken = share * solved.restrained(change)
        wanted = medium_of(basis, stage, solved.posterior.mean, state.medium, solved.surface_cases)
        moved = state.medium.toward(wanted, min(basis.rms(taken) / max(basis.rms(change), 1e-30), 1))
        state.medium = moved._replace(coefficients=state.coefficients + taken)
        course.pool = list(pool.aged(basis.rms(taken)))
        course.step_changes = [*course.step_changes, basis.rms(change)]
        course.steps += 1

        energy_noise, jacobian_noise = solved.noise_sizes(noise, noise_model)
        course.kept_energy_noise = float(np.hypot((1 - share) * course.kept_energy_noise, share * energy_noise))
        sizes = Sizes(solved.size(change[None]), energy_noise, jacobian_noise, course.kept_energy_noise)
        return Step(solved, noise_model, sizes, spent, float(np.median(pool.particles)))

    def _solve(self, linear: Linearisation, noise: Array, stage: Stage) -> Solved:
        """Also improves the priors, the weights and the reverberation. `noise` is a draw of that in the residuals."""
        model, state = self.model, self.state
        mixed, covariance, cases = linear.mixed, linear.mixed.covariance, state.surface_cases
        right_hand_side = mixed.right_hand_side(covariance.weighted(linear.data))
        priors = model.priors(mixed, state, state.local_variances)
        posterior = mixed.posterior(priors, right_hand_side, state.from_others)
        if stage != Stage.UNIFORM:
            of_noise = posterior.solve(mixed.right_hand_side(covariance.weighted(noise)))
            earlier = model.parameters(mixed, state)
            better = mixed.improved_parameters(
                posterior, priors, earlier, of_noise, afresh=self.course.steps < _FULL_STEPS
            )
            state.parameters = {name: own * (better[name] / own) ** self._share for name, own in earlier.items()}
            if stage == Stage.VOLUME:
                self._adapt(linear, noise, right_hand_side)
            priors = model.priors(mixed, state, state.local_variances)
            posterior = mixed.posterior(priors, right_hand_side, state.from_others)
            of_surface = posterior.mean[SURFACE], mixed.backend.to_host(posterior.marginal(SURFACE))
            state.surface_cases = cases + self._share * (
                case_probabilities(*of_surface, priors[SURFACE], cases) - cases
            )
            state.shares = model.sites.shares(posterior.mean)

        reweigh(state, linear, posterior)
        return Solved(self.simulation, stage, linear, priors, posterior, cases)

    def _adapt(self, linear: Linearisation, noise: Array, right_hand_side: Array) -> None:
        model, state, course = self.model, self.state, self.course
        if self.adapts_next and self.splits:
            # One half of the particles fits and the other tests, or the freer prior would predict their noise.
            folds = self._early_folds(linear.mixed, linear.data - noise)
            course.round_weights = round_weights(model, folds, linear.data + noise, state).tolist()
        if course.round_weights[0] < _SURELY_EVEN:
            weights = np.array(course.round_weights)
            state.local_variances = local_variances(model, linear.mixed, state, right_hand_side, weights)

    def _ended(self, step: Step, folds: Folds, stage: Stage) -> Ended:
        model, state, basis = self.model, self.state, self.simulation.basis
        mixed = step.linear.mixed
        own = mixed.predict(unknowns_of(basis, stage, state.medium, step.solved.surface_cases))
        own += model.sites.of_shares(mixed.blocks, state.shares)
        # Local spreads were drawn round what all the events show, and would give the held-out ones away.
        shifts = own - folds.predictions(model.priors(mixed, state))
        by_constants = np.array([mixed.predict({name: np.ones(1)}) for name in FIELDS])
        return Ended(state.medium, state.shares, shifts, by_constants, self._constant_deviations(step))

    def _constant_deviations(self, step: Step) -> Array:
        """A sandwich estimate, since records of one station or one cluster err alike in a model that is too simple."""
        mixed, posterior, data = step.linear.mixed, step.solved.posterior, self.simulation.data
        influences = mixed.influences(posterior, step.linear.data, [{name: np.ones(1)} for name in FIELDS])
        pulls = [sums_by(labels, influences) for labels in (data.stations, data.clusters)]
        sampled = sum((own**2).sum(axis=0) * len(own) / max(len(own) - 1, 1) for own in pulls)
        return np.sqrt(np.maximum(sampled, mixed.backend.to_host(posterior.joint(FIELDS)).diagonal()) + self.error**2)

    def ended(self, stage: Stage) -> Ended:
        return Ended.of(self.course.ended[stage])

    def fresh(self, medium: Medium, error: float, half: int = 0) -> Simulated:
        """Nearby events share their particles' noise, so a fit could predict it. A test gets other particles.

        They are the same for every medium, so that much of their noise cancels in a comparison.
        """
        return self.simulation.simulate_to_compare(medium, self.effort.particles(error), (self.seed, half))
