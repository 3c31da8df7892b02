"""How well the data fix each cell, from the problem linearised at the solution."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.envelopes.fitting import Linearisation
from gpu_coda.envelopes.media import Stage
from gpu_coda.envelopes.priors import ABSORPTION, FIELDS, mode_family


class Uncertainty(NamedTuple):
    """Over (fields, depth, y, x) of the particles' cells."""

    deviations: Array
    """Of the logarithms."""
    trade_off: Array
    """Over (depth, y, x): the correlation between the errors of the two fields."""
    variance_reductions: Array
    """The share of the variance of a lateral anomaly that the data would remove."""


def uncertainty_of(linear: Linearisation, opacity: Array) -> Uncertainty:
    """`opacity` is of opacity.py. Where it is high, what the data seem to tell of absorption is discounted."""
    backend = linear.design.backend
    priors = linear.priors
    media = priors.media
    size = media.size(Stage.VOLUME)
    first_mode = media.size(Stage.LAYERED)
    all_shapes = backend.namespace.asarray(media.shapes(Stage.VOLUME))
    mode_shapes = all_shapes[:, first_mode:]

    def by_cell(shapes: DeviceArray, covariance: DeviceArray) -> Array:
        products = (shapes @ covariance.astype(np.float32)) * shapes
        return backend.to_host(products.sum(axis=1)).reshape(media.grid.shape)

    # Where the data show no structure the chosen spread is small, which says nothing of what they could show.
    of_modes = np.array([mode_family(media, field).usual for field in range(FIELDS)])
    of_modes[:, 0] = np.maximum(of_modes[:, 0], priors.of_modes[:, 0])
    information = sum(linear.informations[1:], linear.informations[0])
    tested = replace(priors, of_modes=of_modes, local_variances=None, surface_layer=None).posterior(
        linear.design, information, 0 * linear.posterior.mean
    )

    wholes = [slice(field * size, (field + 1) * size) for field in range(FIELDS)]
    variances = []
    reductions = []
    for field, whole in enumerate(wholes):
        modes = slice(whole.start + first_mode, whole.stop)
        spread = of_modes[field, 0]
        prior = backend.namespace.asarray(mode_family(media, field).covariance(of_modes[field]))
        reductions.append(by_cell(mode_shapes, prior - tested.covariance[modes, modes]) / spread**2)
        # Detail finer than the modes is as uncertain as it was before.
        unrepresented = np.maximum(1 - by_cell(mode_shapes, prior) / spread**2, 0) * priors.of_modes[field, 0] ** 2
        variances.append(np.maximum(by_cell(all_shapes, linear.posterior.covariance[whole, whole]), 0) + unrepresented)
    credited = 1 / (1 + opacity**4)
    reductions[ABSORPTION] *= credited
    variances[ABSORPTION] += (1 - credited) * of_modes[ABSORPTION, 0] ** 2
    deviations = np.sqrt(variances)
    shared = by_cell(all_shapes, linear.posterior.covariance[wholes[0], wholes[1]])
    return Uncertainty(deviations, shared / np.maximum(deviations.prod(axis=0), 1e-20), np.clip(reductions, 0, 1))
