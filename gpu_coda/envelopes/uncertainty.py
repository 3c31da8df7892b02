"""How well the data fix each cell, from the problem linearised at the solution."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.basis import Stage
from gpu_coda.envelopes.fitting import Fitting, Step
from gpu_coda.envelopes.medium_blocks import ABSORPTION, FIELDS, MODES, medium_names, prior_precision
from gpu_coda.envelopes.missing_physics import missing_rms
from gpu_coda.envelopes.surface_response import SURFACE, variance_between
from gpu_coda.envelopes.uneven_speeds import UnevenSpeeds
from gpu_coda.inference.mixed_model import MixedModel

# The prior's spreads are chosen from what the data show, so they understate what the data miss. Structure with this
# share of the usual spread is allowed for besides. Without it, under 90% of the errors in random media are within 2σ.
_UNSEEN_SPREAD = 0.6
# Ground that holds energy back also scatters and absorbs it, and a fit gives some of that to the crust. These are the
# errors of ln g and ln b under slow covers, over the share of the energy that the stations hold.
_COVER_ERRORS = 1.0, 0.35
# Only the part of the missing physics that no medium can mimic shows in the smooth term. These are the errors that
# the rest causes, over that term's size; see docs/elastic-waves.md.
_MISSING_ERRORS = 2.0, 0.7


class Uncertainty(NamedTuple):
    """Over (fields, depth, y, x) of the particles' cells."""

    deviations: Array
    """Of the logarithms."""
    trade_off: Array
    """Over (depth, y, x): the correlation between the errors of the two fields."""
    variance_reductions: Array
    """The share of the variance of a lateral anomaly that the data would remove."""
    level_deviations: Array
    """(fields, levels): of the logarithms' means, where the records are sensitive."""


def uncertainty_of(
    fitting: Fitting, step: Step, shown: Array, opacity: Array, speeds: UnevenSpeeds | None = None
) -> Uncertainty:
    """Of the medium with the coefficients `shown`.

    `opacity` is of opacity.py. Where it is high, what the data seem to tell of absorption is discounted.
    """
    mixed, state, basis = step.linear.mixed, fitting.state, fitting.simulation.basis
    backend = mixed.backend
    size = basis.size(Stage.VOLUME)
    names = medium_names(basis, Stage.VOLUME)
    shapes = backend.namespace.asarray(basis.shapes(Stage.VOLUME))
    mode_shapes = shapes[:, basis.size(Stage.LAYERED) :]

    def by_cell(shapes: Array, covariance: Array) -> Array:
        products = (shapes @ backend.namespace.asarray(covariance, np.float32)) * shapes
        return backend.to_host(products.sum(axis=1)).reshape(basis.grid.shape)

    priors = fitting.model.priors(mixed, state, state.local_variances)
    precision = prior_precision(basis, Stage.VOLUME, priors)

    def information_of(model: MixedModel) -> Array:
        """On the medium, with all else averaged out."""
        return np.linalg.inv(backend.to_host(model.posterior(priors).joint(names))) - precision

    # The Jacobian's noise passes for sensitivity, so what it alone would tell is taken off. And it moves the image.
    noisy = step.noise_model.blocks
    seeming, of_noise = information_of(mixed), information_of(replace(mixed, blocks={**mixed.blocks, **noisy}))
    if borrowed := step.solved.posterior.borrowed:  # which is about as noisy
        joint = backend.to_host(step.solved.posterior.joint(names))
        of_noise *= 1 + max((joint * borrowed.precision).sum(), 0) / (joint * seeming).sum()
        seeming += borrowed.precision
    information = _without_negatives(seeming - of_noise, precision)
    damped = np.linalg.inv(seeming + precision)
    covariance = np.linalg.inv(information + precision) + damped @ of_noise @ damped
    with_loss = backend.to_host(step.solved.posterior.joint([*names, SURFACE]))[-1]
    by_loss = with_loss[: len(covariance)] / with_loss[-1]
    covariance += variance_between(state.surface_cases) * np.outer(by_loss, by_loss)

    # Where the data show no structure the chosen spread is small, which says nothing of what they could show.
    families = {name: mixed.blocks[name].family for name in MODES}
    spreads = {name: max(family.usual[0], state.parameters[name][0]) for name, family in families.items()}
    tested = {name: family.covariance(np.r_[spreads[name], family.usual[1:]]) for name, family in families.items()}
    tested_covariance = np.linalg.inv(information + prior_precision(basis, Stage.VOLUME, priors | tested))
    left_out = (speeds.medium if speeds else state.medium).coefficients - shown
    if speeds:
        covariance += speeds.covariance
        tested_covariance += speeds.covariance

    wholes = [slice(field * size, (field + 1) * size) for field in range(len(FIELDS))]
    variances, reductions = [], []
    for name, whole in zip(MODES, wholes, strict=True):
        modes = slice(whole.start + basis.size(Stage.LAYERED), whole.stop)
        reductions.append(by_cell(mode_shapes, tested[name] - tested_covariance[modes, modes]) / spreads[name] ** 2)
        # Detail finer than the modes is as uncertain as it was before.
        unrepresented = np.maximum(1 - by_cell(mode_shapes, tested[name]) / spreads[name] ** 2, 0)
        own = np.maximum(by_cell(shapes, covariance[whole, whole]), 0)
        unseen = (_UNSEEN_SPREAD * families[name].usual[0]) ** 2 * np.clip(1 - reductions[-1], 0, 1)
        variances.append(own + unrepresented * state.parameters[name][0] ** 2 + unseen)
    # A cover is thinner than its level, by an unknown amount, so its excess says little of the level's own value.
    level_means = basis.level_means(Stage.VOLUME)
    of_levels = (level_means @ left_out.T).T ** 2
    missing = missing_rms(fitting.simulation.geometry, state.medium.missing)
    for field, profile in enumerate(fitting.simulation.profiles(state.coefficients)):
        unmodelled = max(_COVER_ERRORS[field] * state.held, _MISSING_ERRORS[field] * missing)  # two signs of one thing
        of_cover = (basis.cover_excess(profile)[basis.modes.groups] / 2) ** 2 + unmodelled**2
        variances[field] += of_cover
        own = (level_means @ covariance[wholes[field], wholes[field]] * level_means).sum(axis=1)
        of_levels[field] += own + of_cover.mean(axis=(1, 2))
    credited = 1 / (1 + opacity**4)
    reductions[ABSORPTION] *= credited
    variances[ABSORPTION] += (1 - credited) * spreads[MODES[ABSORPTION]] ** 2
    # An unsupported image leaves out structure that may yet be real.
    deviations = np.sqrt(variances + basis.logarithms(left_out) ** 2)
    shared = by_cell(shapes, covariance[wholes[0], wholes[1]])
    trade_off = shared / np.maximum(deviations.prod(axis=0), 1e-20)
    return Uncertainty(deviations, trade_off, np.clip(reductions, 0, 1), np.sqrt(of_levels))


def _without_negatives(information: Array, prior_precision: Array) -> Array:
    """The nearest that is positive semi-definite, in units of the prior."""
    from scipy.linalg import eigh

    powers, vectors = eigh((information + information.T) / 2, (prior_precision + prior_precision.T) / 2)
    vectors = prior_precision @ vectors
    return (vectors * np.maximum(powers, 0)) @ vectors.T
