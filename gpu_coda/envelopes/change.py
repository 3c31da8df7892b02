"""Change with time, as further blocks of the model, linearised at the medium of all the periods.

Each period departs from that medium by a constant and by some modes, and has its own station terms. The medium itself
stays uncertain, so events that move see another part of it and not a change.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array, sums_by
from gpu_coda.earth.clusters import paths_of
from gpu_coda.envelopes.basis import Basis, Stage
from gpu_coda.envelopes.forward import Sensitivity, Simulated
from gpu_coda.envelopes.medium_blocks import FIELDS, MODES, MOST_EVIDENCE
from gpu_coda.envelopes.missing_physics import window_covariances
from gpu_coda.envelopes.mode_covariances import ModeCovariances
from gpu_coda.envelopes.model import EnvelopeModel, State, reweigh
from gpu_coda.envelopes.site_blocks import COMMON_SHARES
from gpu_coda.inference.blocks import Block, ByBlock
from gpu_coda.inference.design import Design
from gpu_coda.inference.evidence import Family, Hyperprior, Likelihood
from gpu_coda.inference.mixed_model import MixedModel
from gpu_coda.inference.posterior import Posterior

CHANGES = tuple(f"{field} change" for field in FIELDS)
USUAL_SPREADS = 0.25, 0.15
"""Of each logarithm, in one period."""

_CONSTANT_SPREAD = 0.1
_ALL_MODES, _FEWEST_MODES, _MOST_MODES = 600, 30, 250  # of a field: for all the periods, and for each
_ROUNDS = 3
_PROBES = 12


def with_periods(model: EnvelopeModel, periods: Array) -> tuple[EnvelopeModel, Array]:
    """In which a station is another in each period. And the first model's number of each of its stations."""
    whole, count = model.simulation.data, periods.max() + 1
    pairs, stations = np.unique(whole.stations * count + periods, return_inverse=True)
    data = copy(whole)
    data.clusters, data.stations, data.paths = whole.clusters, stations, paths_of(whole.clusters, stations)
    return replace(model, simulation=replace(model.simulation, data=data)), pairs // count


@dataclass(frozen=True, eq=False)
class ChangeBasis:
    """The unknowns are (fields, contrasts, terms). The terms are a constant and the leading modes."""

    mode_covariances: ModeCovariances
    periods: int

    @property
    def basis(self) -> Basis:
        return self.mode_covariances.basis

    @cached_property
    def contrasts(self) -> Array:
        """(periods, contrasts): orthonormal, and each sums to zero."""
        from scipy.linalg import helmert

        return helmert(self.periods).T

    @cached_property
    def modes(self) -> int:
        wanted = np.clip(_ALL_MODES // (self.periods - 1), _FEWEST_MODES, _MOST_MODES)
        return int(min(wanted, self.basis.modes.shapes.shape[1]))

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(FIELDS), self.periods - 1, 1 + self.modes

    def covariance(self, deviations: Array | float, length_km: float | None = None) -> Array:
        """Of one field's terms in one period, with these standard deviations by group."""
        from scipy.linalg import block_diag

        length_km = length_km or self.basis.length_km
        of_modes = self.mode_covariances.of(length_km, length_km, deviations)[: self.modes, : self.modes]
        return block_diag(_CONSTANT_SPREAD**2, of_modes)

    def prior(self, covariances: Sequence[Array]) -> Array:
        """Of all the unknowns, from those of each field."""
        from scipy.linalg import block_diag

        return block_diag(*(np.kron(np.eye(self.periods - 1), own) for own in covariances))

    def terms_of(self, values: Array) -> Array:
        """(any, terms), from (any, groups)."""
        return np.pad(values @ self.basis.modes.analysis[:, : self.modes], ((0, 0), (1, 0)))

    def shapes(self, of_modes: Array) -> Array:
        """(places, terms), from the modes' own."""
        return np.pad(of_modes[:, : self.modes], ((0, 0), (1, 0)), constant_values=1)


class ChangeFit(NamedTuple):
    likelihood: Likelihood
    """Of the unknowns of a `ChangeBasis`, on the host and with one right-hand side."""
    spreads: Array
    """That the data favour, for each field."""
    inflation: float
    """The factor by which the likelihood has been widened."""


def fit_change(
    model: EnvelopeModel, state: State, simulated: Simulated, sensitivity: Sensitivity, periods: Array
) -> ChangeFit:
    """`model` is from `with_periods`, and `state` is changed. Bounds are left out, so that it is all Gaussian."""
    from scipy.linalg import block_diag

    change = ChangeBasis(model.simulation.mode_covariances, periods.max() + 1)
    for round_number in range(_ROUNDS):
        linear = model.linearise(simulated, sensitivity, state, Stage.VOLUME)
        blocks = {**linear.mixed.blocks, **_held_modes(linear.mixed, state)}
        mixed = replace(linear.mixed, blocks=blocks | _change_blocks(change, linear.mixed, periods), bounds=())
        right_hand_side = mixed.right_hand_side(mixed.covariance.weighted(linear.data))
        priors = model.priors(mixed, state)
        posterior = mixed.posterior(priors, right_hand_side)
        if round_number < _ROUNDS - 1:
            silence = {name: 0 * own for name, own in posterior.mean.items()}
            state.parameters = mixed.improved_parameters(posterior, priors, model.parameters(mixed, state), silence)
            reweigh(state, linear._replace(mixed=mixed), posterior)

    means = np.concatenate([posterior.mean[name] for name in CHANGES])
    prior = block_diag(*(priors[name] for name in CHANGES))
    precision, told, _ = Likelihood.behind(np, means, mixed.backend.to_host(posterior.joint(CHANGES)), prior)
    inflation = _inflation(model, mixed, posterior, priors, linear.data)
    spreads = np.array([state.parameters[name][0] for name in CHANGES])
    return ChangeFit(Likelihood((precision + precision.T) / 2 / inflation, told / inflation), spreads, inflation)


def _held_modes(mixed: MixedModel, state: State) -> dict[str, Block]:
    """With at least the usual spread. A smaller one says only that the data have not shown the structure."""
    held = {}
    for name in MODES:
        family = mixed.blocks[name].family
        spread, *others = state.parameters[name]
        covariance = family.covariance(np.array([max(spread, family.usual[0]), *others]))
        held[name] = mixed.blocks[name]._replace(family=Family.fixed(covariance))
    return held


def _change_blocks(change: ChangeBasis, mixed: MixedModel, periods: Array) -> dict[str, Block]:
    contrasts, each = change.contrasts[periods], np.eye(change.periods - 1)
    blocks = {}
    for name, field, modes, usual in zip(CHANGES, FIELDS, MODES, USUAL_SPREADS, strict=True):
        (mixing, _, constant), of_modes = mixed.blocks[field].design, mixed.blocks[modes].design.table
        rows = mixed.backend.namespace.concatenate([constant.rows, of_modes.rows[:, :, : change.modes]], axis=2)
        design = Design(mixing, contrasts, constant._replace(rows=rows))
        hyperpriors = {"spread": Hyperprior(usual, 1.0, 0.5)}
        family = Family(lambda chosen: np.kron(each, change.covariance(chosen[0])), hyperpriors, MOST_EVIDENCE)
        blocks[name] = Block(design, family)

    # The cover, the noise and the sources may change for all the stations at once.
    records, windows = mixed.covariance.own_variance.shape
    shapes = window_covariances(windows)
    usual_curves = {"direct": 0.05, "early": 0.05, "coda": 0.03}
    parts = {name: (Hyperprior(usual, 0.5, 1), np.kron(each, shapes[name])) for name, usual in usual_curves.items()}
    identity = np.broadcast_to(np.eye(windows), (records, windows, windows))
    blocks["period curve"] = Block(Design(identity, contrasts), Family.of_parts(parts))
    if common := mixed.blocks.get(COMMON_SHARES):
        prior = np.kron(each, 0.2**2 * common.family.covariance(common.family.usual))
        blocks["period reverberation"] = Block(Design(common.design, contrasts), Family.fixed(prior))
    return blocks


def _inflation(model: EnvelopeModel, mixed: MixedModel, posterior: Posterior, priors: ByBlock, data: Array) -> float:
    """How far the pulls of whole events, paths or clusters on the change exceed what the data covariance says."""
    random, records = np.random.default_rng(0), model.simulation.data
    features = [
        {name: np.linalg.solve(np.linalg.cholesky(priors[name]).T, random.normal(size=len(priors[name])))}
        for name in CHANGES
        for _ in range(_PROBES // len(CHANGES))
    ]
    influences = mixed.influences(posterior, data, features)
    moved = (mixed.predict(posterior.solve(mixed.assembly.layout.vector(feature))) for feature in features)
    expected = np.array([np.vdot(own, mixed.covariance.weighted(own)) for own in moved])
    groupings = records.events, records.paths, records.clusters
    return max(1.0, *(float(np.mean((sums_by(own, influences) ** 2).sum(axis=0) / expected)) for own in groupings))
