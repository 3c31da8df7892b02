"""A prior whose spread changes from place to place: wide round the bodies that the data show, and narrow elsewhere.

With one spread for all the ground, a single strong body either is flattened or lets noise in everywhere. But
if the ground is uneven throughout, this makes a few bodies of it. So held-out events say how far to go.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.basis import Basis
from gpu_coda.envelopes.medium_blocks import MODES, crust_shares
from gpu_coda.envelopes.model import EnvelopeModel, State
from gpu_coda.envelopes.scoring import cluster_losses
from gpu_coda.inference.data_covariance import FREEDOM
from gpu_coda.inference.mixed_model import Folds, MixedModel
from gpu_coda.inference.posterior import Posterior

ROUNDS = 3
"""Of adapting the prior to the image. More change little."""

_SMOOTHING = 0.45  # in correlation lengths
_HYPERPRIOR_WEIGHT = 0.5  # a place keeps the typical variance until the data remove about this share of it
_LEAST_WEIGHT = 0.02


def _rounds(
    model: EnvelopeModel, mixed: MixedModel, state: State, posterior_of: Callable[..., Posterior]
) -> Iterator[tuple[Array, Callable[[], Posterior]]]:
    """The (fields, groups) variances of the even prior, then of each round, and what gives the posterior under them."""
    basis, parameters = model.simulation.basis, model.parameters(mixed, state)
    shapes, neighbours = basis.group_shapes, basis.neighbours(_SMOOTHING * basis.length_km)
    namespace, to_host = mixed.backend.namespace, mixed.backend.to_host
    of_cover = namespace.asarray(model.simulation.mode_covariances.of_cover)
    profiles = model.simulation.profiles(state.coefficients)
    crust_shapes = [
        namespace.asarray(shapes / crust_shares(basis, field, profiles)[:, None]) for field in range(len(MODES))
    ]
    variances = np.square([[parameters[name][0]] for name in MODES]) * np.ones(len(shapes))
    priors = model.priors(mixed, state)
    for _ in range(ROUNDS):
        solved = cache(partial(posterior_of, priors))
        yield variances, solved
        posterior = solved()
        better = []
        for name, own, own_shapes in zip(MODES, variances, crust_shapes, strict=True):
            # The crust's part of the modes, as the data tell it from the cover's.
            prior = namespace.asarray(priors[name])
            to_crust = own_shapes @ namespace.linalg.solve(prior, prior - float(parameters[name][3]) ** 2 * of_cover).T
            explained = to_host(((to_crust @ (prior - posterior.marginal(name))) * to_crust).sum(axis=1))
            means = to_host(to_crust @ namespace.asarray(posterior.mean[name]))
            # On field data, misfit would otherwise gather into ever sharper bodies.
            most_variance = max(parameters[name][0], mixed.blocks[name].family.usual[0]) ** 2
            better.append(np.minimum(_better_variances(basis, neighbours, own, means, explained), most_variance))
        variances = np.array(better)
        priors = model.priors(mixed, state, variances)
    yield variances, partial(posterior_of, priors)


def round_weights(model: EnvelopeModel, folds: Folds, tested: Array, state: State) -> Array:
    """How likely the even prior and each round make the held-out clusters. Each fold adapts without them."""
    mixed = folds.model
    by_fold = [_rounds(model, mixed, state, partial(folds.posterior, fold)) for fold in range(len(folds.splits))]
    losses = []
    for of_round in zip(*by_fold, strict=True):
        predicted = folds.predictions_by([solved().mean for _, solved in of_round])
        residuals = np.where(np.isfinite(mixed.covariance.own_variance), tested - predicted, np.nan)
        losses.append(cluster_losses(residuals, mixed.covariance, model.simulation.data).sum())
    likelihoods = np.exp((FREEDOM + tested.shape[1]) / 2 * (min(losses) - np.array(losses)))
    likelihoods[0] *= ROUNDS  # so that it starts as likely as all the others together
    return likelihoods / likelihoods.sum()


def local_variances(
    model: EnvelopeModel, mixed: MixedModel, state: State, right_hand_side: Array, weights: Array
) -> Array:
    """(fields, groups): the rounds' weighted geometric mean. The best alone would jump with the noise."""
    posterior_of = partial(mixed.posterior, right_hand_side=right_hand_side, borrowed=state.from_others)
    rounds = _rounds(model, mixed, state, posterior_of)
    return np.exp(np.tensordot(weights, [np.log(variances) for variances, _ in rounds], 1))


def _better_variances(basis: Basis, neighbours: Array, variances: Array, means: Array, explained: Array) -> Array:
    """One step of MacKay's update of a prior's variance, made in each neighbourhood.

    Parameters
    ----------
    basis
        The arrays are over its groups of cells.
    neighbours
        The weights of a mean round each group.
    variances
        Of the prior that gave `means`, the estimate of the field.
    explained
        The prior variance less the posterior one.
    """
    powers = neighbours @ means**2
    fixed_shares = neighbours @ np.maximum(explained / variances, 1e-9)
    weights = basis.group_attention * fixed_shares
    own_variances = (powers + _LEAST_WEIGHT * variances) / (fixed_shares + _LEAST_WEIGHT)
    typical_variance = np.exp(np.average(np.log(own_variances), weights=weights))
    return (powers + _HYPERPRIOR_WEIGHT * typical_variance) / (fixed_shares + _HYPERPRIOR_WEIGHT)
