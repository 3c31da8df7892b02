"""The model of one band's envelopes, and its linearisation round a medium.

ln E = ln(reverberation ∗ (G(g, b, pattern) × surface response × missing physics))
       + size + gain + curve + incidence + path error + record error
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.envelopes.basis import Stage
from gpu_coda.envelopes.forward import MOST_MEAN_COSINE, Medium, Sensitivity, Simulated, Simulation
from gpu_coda.envelopes.medium_blocks import (
    FIELDS,
    MEAN_COSINE,
    MODES,
    medium_blocks,
    mode_family,
    pattern_block,
    unknowns_of,
)
from gpu_coda.envelopes.missing_physics import missing_block, none_missing
from gpu_coda.envelopes.reverberation import TIMES, Reverberated, reverberate
from gpu_coda.envelopes.site_blocks import Sites, error_components
from gpu_coda.envelopes.surface_response import USUAL_PROBABILITIES, surface_block
from gpu_coda.inference.blocks import Block
from gpu_coda.inference.bounds import Bounds
from gpu_coda.inference.data_covariance import DataCovariance, apply
from gpu_coda.inference.design import Table
from gpu_coda.inference.mixed_model import MixedModel
from gpu_coda.inference.posterior import Borrowed, Posterior


@dataclass
class State:
    """Where a fit stands. It is flat, so that a checkpoint can hold it."""

    parts: list[Array]
    """Of a `Medium`."""
    shares: Array
    """(stations, times): the reverberation round which the model is linearised."""
    robust_weights: Array
    outlier_variance: Array
    spreads: dict[str, float] = field(default_factory=dict)
    """Of the errors' components."""
    parameters: dict[str, Array] = field(default_factory=dict)
    """Of each block's prior. Both have their usual values where they have none."""
    local_variances: Array | None = None
    """(fields, groups), if the lateral spreads change from place to place."""
    surface_cases: Array = field(default_factory=USUAL_PROBABILITIES.copy)
    """The probabilities of surface_response.py."""
    borrowed: list[Any] = field(default_factory=list)
    """The parts of a `Borrowed`, from the other bands."""

    @property
    def from_others(self) -> Borrowed | None:
        return Borrowed(*self.borrowed) if self.borrowed else None

    @property
    def medium(self) -> Medium:
        return Medium(*self.parts)

    @medium.setter
    def medium(self, medium: Medium) -> None:
        self.parts = list(medium)

    @property
    def coefficients(self) -> Array:
        return self.medium.coefficients

    @property
    def held(self) -> float:
        """The stations' mean share of reverberation."""
        return float(self.shares.sum(axis=1).mean())

    @classmethod
    def start(cls, simulation: Simulation) -> Self:
        data = simulation.data
        shares = np.zeros((data.stations.max() + 1, len(TIMES)))
        medium = Medium(np.zeros((len(FIELDS), 1)), np.zeros(1), np.zeros(2), none_missing(data.windows))
        return cls(list(medium), shares, np.ones(len(data.events)), np.zeros(data.log_energies.shape))


class Compared(NamedTuple):
    """A simulation against the data, over (records, windows)."""

    residuals: Array
    """Observed less predicted ln E. 0 where either is missing."""
    variance: Array
    """Of the simulation. Infinite where either is missing."""

    @property
    def known_residuals(self) -> Array:
        """With NaN for the missing ones."""
        return np.where(np.isfinite(self.variance), self.residuals, np.nan)


class Linearisation(NamedTuple):
    mixed: MixedModel
    data: Array
    """(records, windows): what the unknowns are to predict."""
    compared: Compared
    reverberated: Reverberated
    """What the design was made with."""


@dataclass(frozen=True, eq=False)
class EnvelopeModel:
    simulation: Simulation
    reverberation: bool = True

    @cached_property
    def sites(self) -> Sites:
        return Sites(self.simulation.data, self.simulation.basis.length_km)

    def compare(self, simulated: Simulated, shares: Array) -> Compared:
        """After reverberation by the stations' (stations, times) shares."""
        data = self.simulation.data
        reverberated = reverberate(simulated.log_energies, data.delays_s, shares[data.stations])
        residuals = data.log_energies - self.simulation.event_offsets[data.events, None] - reverberated.log_energies
        variance = apply(reverberated.mixing**2, np.nan_to_num(simulated.variance, posinf=0))
        variance[np.isnan(residuals)] = np.inf
        return Compared(np.nan_to_num(residuals), variance)

    def noise_of(self, halves: Sequence[Simulated], shares: Array) -> Array:
        """A draw of the noise in the residuals of the mean of two simulations."""
        first, second = (self.compare(half, shares).known_residuals for half in halves)
        return np.nan_to_num(first - second) / 2

    def _medium_blocks(
        self, reverberated: Reverberated, jacobian: DeviceArray, state: State, stage: Stage
    ) -> dict[str, Block]:
        simulation = self.simulation
        table = Table(jacobian, simulation.for_jacobian.entries, simulation.geometry.terms)
        return medium_blocks(simulation, stage, reverberated.mixing, table, simulation.profiles(state.coefficients))

    def linearise(
        self, simulated: Simulated, sensitivity: Sensitivity | None, state: State, stage: Stage
    ) -> Linearisation:
        """Without a sensitivity, the medium is fixed. A uniform one is fitted as Qopen does, with sizes and gains."""
        simulation = self.simulation
        data = simulation.data
        compared = self.compare(simulated, state.shares)
        shares = state.shares[data.stations]
        reverberated = reverberate((sensitivity or simulated).log_energies, data.delays_s, shares)
        blocks, bounds, linear_data = {}, [], compared.residuals
        plain = stage == Stage.UNIFORM
        if sensitivity:
            blocks = self._medium_blocks(reverberated, sensitivity.jacobian, state, stage)
            if not plain:
                blocks |= surface_block(reverberated.mixing @ simulation.by_surface_shares, state.surface_cases)
            if sensitivity.by_mean_cosine is not None:
                blocks |= pattern_block(apply(reverberated.mixing, sensitivity.by_mean_cosine))
                bounds.append(Bounds.between(MEAN_COSINE, 0, MOST_MEAN_COSINE))
        if plain:
            blocks |= self.sites.gain_blocks()
        else:
            blocks |= missing_block(simulation.geometry, reverberated.mixing)
            blocks |= self.sites.curve_blocks() | self.sites.incidence_blocks(reverberated.mixing[..., 0])
        if self.reverberation and not plain:
            # The common shares can be mimicked too, so they are steadied; see steadying.py.
            by_common = simulation.geometry.smooth(reverberated.by_shares, 1.0 * np.isfinite(compared.variance))
            blocks |= self.sites.reverberation_blocks(reverberated.by_shares, by_common)
            bounds.append(self.sites.share_bounds(state.shares))
            linear_data = linear_data + self.sites.of_shares(blocks, state.shares)

        components = error_components(data.windows, plain)
        spreads = np.array([state.spreads.get(name, component.usual) for name, component in components.items()])
        variance = compared.variance + state.outlier_variance
        covariance = DataCovariance(data.events, data.paths, components, spreads, state.robust_weights, variance)
        mixed = MixedModel(simulation.backend, blocks, covariance, bounds)
        start = unknowns_of(simulation.basis, stage, state.medium, state.surface_cases)
        start = {name: own for name, own in start.items() if name in blocks}
        return Linearisation(mixed, linear_data + mixed.predict(start), compared, reverberated)

    def with_jacobian(self, linear: Linearisation, jacobian: DeviceArray, state: State, stage: Stage) -> MixedModel:
        """Only the medium's blocks, with another design."""
        return replace(linear.mixed, blocks=self._medium_blocks(linear.reverberated, jacobian, state, stage), bounds=())

    def parameters(self, mixed: MixedModel, state: State) -> dict[str, Array]:
        return {name: state.parameters.get(name, block.family.usual) for name, block in mixed.blocks.items()}

    def priors(self, mixed: MixedModel, state: State, local_variances: Array | None = None) -> dict[str, Array]:
        """Each block's covariance. The lateral spreads are the same everywhere, unless they are given."""
        parameters = self.parameters(mixed, state)
        priors = {name: block.family.covariance(parameters[name]) for name, block in mixed.blocks.items()}
        if local_variances is not None and MODES[0] in priors:
            profiles = self.simulation.profiles(state.coefficients)
            for field_number, (name, variances) in enumerate(zip(MODES, local_variances, strict=True)):
                unevenness = np.sqrt(variances) / parameters[name][0]
                family = mode_family(self.simulation, field_number, profiles, unevenness)
                priors[name] = family.covariance(parameters[name])
        return priors


def reweigh(state: State, linear: Linearisation, posterior: Posterior) -> None:
    """Set the errors' spreads and the robust weights by what a solution leaves."""
    mixed, known_variance = linear.mixed, linear.compared.variance
    residuals = linear.data - mixed.predict(posterior.mean)
    spreads = mixed.improved_spreads(posterior, residuals)
    state.spreads = dict(zip(mixed.covariance.components, spreads.tolist(), strict=True))
    robust = replace(mixed.covariance, spreads=spreads).robust(residuals, known_variance)
    state.robust_weights = robust.robust_weights
    present = np.isfinite(known_variance)
    state.outlier_variance = np.where(present, robust.own_variance, 0) - np.where(present, known_variance, 0)


def without_modes(priors: dict[str, Array]) -> dict[str, Array]:
    return priors | {name: 1e-8 * priors[name] for name in MODES}
