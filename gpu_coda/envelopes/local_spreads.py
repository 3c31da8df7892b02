"""A prior whose spread changes from place to place: wide round the bodies that the data show, and narrow elsewhere.

With one spread for all the ground, a single strong body either is flattened or lets noise in everywhere. But
if the ground is uneven throughout, this makes a few bodies of it. So held-out events say how far to go.
"""

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.basis import Basis
from gpu_coda.envelopes.medium_blocks import MODES
from gpu_coda.envelopes.model import EnvelopeModel, State
from gpu_coda.envelopes.scoring import cluster_losses
from gpu_coda.inference.data_covariance import FREEDOM
from gpu_coda.inference.mixed_model import ByBlock, Folds, MixedModel, Posterior

_SMOOTHING = 0.45  # in correlation lengths
_DOUBT = 0.5  # a place keeps the typical variance until the data remove about this share of it
_LEAST_DOUBT = 0.02
_TRIAL_STEPS = 2


def improved_variances(
    model: EnvelopeModel, mixed: MixedModel, state: State, posterior: Posterior, priors: ByBlock, now: Array
) -> Array:
    """(fields, groups), given the posterior under `priors`, which have the variances `now`."""
    basis = model.simulation.basis
    shapes = basis.group_shapes
    improved = []
    for name, variances in zip(MODES, now, strict=True):
        removed = priors[name] - mixed.backend.to_host(mixed.marginal(posterior, name))
        explained = ((shapes @ removed) * shapes).sum(axis=1)
        most_variance = max(model.parameters(mixed, state)[name][0], mixed.blocks[name].family.usual[0]) ** 2
        improved.append(_better_variances(basis, variances, shapes @ posterior.mean[name], explained, most_variance))
    return np.array(improved)


def even_variances(model: EnvelopeModel, mixed: MixedModel, state: State) -> Array:
    spreads = [model.parameters(mixed, state)[name][0] for name in MODES]
    return np.square(spreads)[:, None] * np.ones(len(model.simulation.basis.group_attention))


def partly(local_variances: Array, even: Array, adaptation: float) -> Array:
    return even * (local_variances / even) ** adaptation


def best_adaptation(model: EnvelopeModel, folds: Folds, tested: Array, state: State) -> float:
    """From 0, for the even prior, to 1. Each fold draws its local spreads without the events that it predicts."""
    mixed = folds.model
    even = even_variances(model, mixed, state)
    drawn = []
    for information, right_hand_side in folds.equations:
        variances = even
        for _ in range(_TRIAL_STEPS):
            priors = model.priors(mixed, state, variances)
            posterior = mixed.posterior(priors, right_hand_side, information)
            variances = improved_variances(model, mixed, state, posterior, priors, variances)
        drawn.append(variances)
    losses = []
    for adaptation in (0, 0.5, 1):
        predicted = folds.predictions([model.priors(mixed, state, partly(one, even, adaptation)) for one in drawn])
        residuals = np.where(np.isfinite(mixed.covariance.own_variance), tested - predicted, np.nan)
        losses.append(cluster_losses(residuals, mixed.covariance, model.simulation.data).sum())
    trials = np.linspace(0, 1, 21)
    # The mean by likelihood, since the best of nearly equal ones would jump with the noise.
    surprises = (FREEDOM + tested.shape[1]) * np.polyval(np.polyfit([0, 0.5, 1], losses, 2), trials)
    return float(np.average(trials, weights=np.exp((surprises.min() - surprises) / 2)))


def _better_variances(basis: Basis, variances: Array, means: Array, explained: Array, most_variance: float) -> Array:
    """One step of MacKay's update of a prior's variance, made in each neighbourhood.

    Parameters
    ----------
    basis
        The arrays are over its groups of cells.
    variances
        Of the prior that gave `means`, the estimate of the field.
    explained
        The prior variance less the posterior one.
    most_variance
        No place gets more. On field data, misfit would otherwise gather into ever sharper bodies.
    """
    neighbours = basis.neighbours(_SMOOTHING * basis.length_km)
    powers = neighbours @ means**2
    fixed_shares = neighbours @ np.maximum(explained / variances, 1e-9)
    weights = basis.group_attention * fixed_shares
    own_variances = (powers + _LEAST_DOUBT * variances) / (fixed_shares + _LEAST_DOUBT)
    typical_variance = np.exp(np.average(np.log(own_variances), weights=weights))
    shrunken = (powers + _DOUBT * typical_variance) / (fixed_shares + _DOUBT)
    return np.minimum(shrunken, most_variance)
