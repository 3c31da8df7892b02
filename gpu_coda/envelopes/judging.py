"""Whether held-out clusters support an envelope fit's lateral structure, and how much of it to show if not."""

from operator import attrgetter
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.basis import Stage
from gpu_coda.envelopes.effort import Sizes
from gpu_coda.envelopes.fitting import HOPELESS, Fitting, Step
from gpu_coda.envelopes.forward import Simulated
from gpu_coda.envelopes.model import without_modes
from gpu_coda.envelopes.scoring import best_uniform_residuals, cluster_losses, less_distance_curves, variance_predicted
from gpu_coda.inference.mixed_model import Folds
from gpu_coda.inference.verdict import SIGNIFICANCE, Support, support_from

_ROUGH, _FINE = 1.4, 0.7  # the errors of the simulations that clusters are scored with, over the study's
_BEYOND_DOUBT = 0.001  # a p-value that the simulation's noise could not have made


class Judged(NamedTuple):
    support: Support
    coefficients: Array
    """Of the image."""
    layered_coefficients: Array
    sizes: Sizes
    """Of the last step toward the image."""
    simulated: Simulated
    """In the image's medium."""
    plain_residuals: Array
    """(records, windows): of the uniform medium that suits the envelopes' shapes best. NaN if missing."""
    predicted: tuple[float, float] | None
    """The shares of those shapes' variance that the layered and the 3-D medium predict in held-out clusters."""


def judge(fitting: Fitting, step: Step, folds: Folds) -> Judged:
    """Without support, the image is the mean of the 3-D and the layered medium, each weighted by its probability."""
    from scipy.special import expit, ndtri

    uniform, layered, volume = map(fitting.ended, Stage)
    residuals = fitting.model.compare(fitting.fresh(uniform.coefficients, _ROUGH), uniform.shares).known_residuals
    plain = best_uniform_residuals(residuals, list(uniform.by_constants))
    support, predicted = Support(1.0, 0.0), None
    if folds.splits:
        for error in (_ROUGH, _FINE):
            simulated = [fitting.fresh(one.coefficients, error) for one in (layered, volume)]
            held_out = [
                fitting.model.compare(own, one.shares).known_residuals + one.held_out_shifts
                for own, one in zip(simulated, (layered, volume), strict=True)
            ]
            support = _support(fitting, folds, *held_out)
            if fitting.course.rough_p_value > HOPELESS:
                support = support.at_least(fitting.course.rough_p_value)
            # More particles would not change a verdict that is so plain.
            if not _BEYOND_DOUBT < support.structure_p_value < HOPELESS:
                break
        predicted = variance_predicted(held_out[0], plain), variance_predicted(held_out[1], plain)
    if support.holds:
        return Judged(support, volume.coefficients, layered.coefficients, step.sizes, simulated[1], plain, predicted)

    layers, sizes = fitting.refined_layers()
    flat = np.pad(layers, ((0, 0), (0, volume.coefficients.shape[1] - layers.shape[1])))
    # Lateral structure starts at the odds that the verdict allows it, and gains the greatest Bayes factor that the
    # held-out clusters' score could stand for.
    log_odds = np.log(SIGNIFICANCE) + min(ndtri(support.structure_p_value), 0) ** 2 / 2
    coefficients = flat + expit(log_odds) * (volume.coefficients - flat)
    return Judged(support, coefficients, layers, sizes, fitting.fresh(coefficients, _ROUGH), plain, predicted)


def _support(fitting: Fitting, folds: Folds, layered: Array, volume: Array) -> Support:
    """Against the best of three models without lateral structure. The arrays are held-out residuals."""
    missing = 0 * (layered + volume)
    layered, volume = layered + missing, volume + missing
    # Physics that the model lacks, such as forward scattering, changes envelopes with distance in any medium.
    direct_s = fitting.simulation.transport.direct_s
    by_distance = [less_distance_curves(one, direct_s, fitting.splits) for one in (layered, volume)]
    # The 3-D stage goes on refining the layers and the stations' terms, and that is no sign of lateral structure.
    priors = fitting.model.priors(folds.model, fitting.state)
    lateral = folds.predictions(priors) - folds.predictions(without_modes(priors))
    supports = [
        support_from(*(cluster_losses(one, folds.model.covariance, fitting.simulation.data) for one in plain_and_image))
        for plain_and_image in ((layered, volume), by_distance, (volume + lateral, volume))
    ]
    return max(supports, key=attrgetter("structure_p_value"))
