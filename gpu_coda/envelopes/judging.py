"""Whether an envelope fit's lateral structure is supported, and how much of it to show if not."""

from operator import attrgetter
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.basis import Stage
from gpu_coda.envelopes.effort import Sizes
from gpu_coda.envelopes.fitting import HOPELESS, Ended, Fitting, Step
from gpu_coda.envelopes.forward import Medium, Simulated
from gpu_coda.envelopes.model import without_modes
from gpu_coda.envelopes.pooling import mean_of
from gpu_coda.envelopes.scoring import best_uniform_residuals, cluster_losses, variance_predicted
from gpu_coda.envelopes.uneven_speeds import UnevenSpeeds
from gpu_coda.inference.cross_validation import variance_factor
from gpu_coda.inference.mixed_model import Folds
from gpu_coda.inference.verdict import SIGNIFICANCE, Support, support_from

_ROUGH, _FINE = 1.4, 0.7  # the errors of the simulations that clusters are scored with, over the study's
_BEYOND_DOUBT, _CLEARLY_FAILED = 0.005, 0.1  # p-values that the simulation's noise could not have made


class Examined(NamedTuple):
    """What one band's own data say."""

    support: Support
    """By held-out clusters."""
    speeds: UnevenSpeeds | None
    """If they give it."""
    plain_residuals: Array
    """(records, windows): of the uniform medium that suits the envelopes' shapes best. NaN if missing."""
    predicted: tuple[float, float] | None
    """The shares of those shapes' variance that the layered and the 3-D medium predict in held-out clusters."""


class Judged(NamedTuple):
    support: Support
    medium: Medium
    """Of the image."""
    shares: Array
    """Of reverberation, that go with it."""
    surface_cases: Array
    layered_coefficients: Array
    sizes: Sizes
    """Of the last step toward the image."""
    simulated: Simulated
    """In the image's medium."""


class _Tested(NamedTuple):
    """A stage's medium, with particles that the fit has not seen."""

    simulated: Simulated
    residuals: Array
    """Of the held-out clusters."""
    noise: Array
    """A draw of the simulation's in them."""


def plain_residuals(fitting: Fitting) -> Array:
    """As in `Examined`."""
    uniform = fitting.ended(Stage.UNIFORM)
    residuals = fitting.model.compare(fitting.fresh(uniform.medium, _ROUGH), uniform.shares).known_residuals
    return best_uniform_residuals(residuals, list(uniform.by_constants))


def held_out_residuals(fitting: Fitting, ended: Ended, simulated: Simulated) -> Array:
    """Of each cluster from a stage's fit to the others. `simulated` is in that stage's medium."""
    return fitting.model.compare(simulated, ended.shares).known_residuals + ended.held_out_shifts


def examine(fitting: Fitting, step: Step, folds: Folds) -> Examined:
    layered, volume = fitting.ended(Stage.LAYERED), fitting.ended(Stage.VOLUME)
    plain = plain_residuals(fitting)
    support, predicted = Support(1.0, 0.0), None
    if folds.splits:
        for error in (_ROUGH, _FINE):
            of_layers, of_volume = (_tested(fitting, ended, error) for ended in (layered, volume))
            against_layers, against_own = _supports(fitting, folds, of_layers, of_volume)
            support = max(against_layers, against_own, key=attrgetter("structure_p_value"))
            if fitting.course.rough_p_value > HOPELESS:
                support = support.at_least(fitting.course.rough_p_value)
            # More particles would not change a verdict that is so plain. Their noise alone can fail the first test.
            hopeless = against_own.structure_p_value > _CLEARLY_FAILED or fitting.course.rough_p_value >= HOPELESS
            if hopeless or support.structure_p_value <= _BEYOND_DOUBT:
                break
        predicted = variance_predicted(of_layers.residuals, plain), variance_predicted(of_volume.residuals, plain)
    speeds = UnevenSpeeds.of(fitting, step, of_volume.simulated.log_energies) if support.holds else None
    return Examined(support, speeds, plain, predicted)


def judge(fitting: Fitting, step: Step, examined: Examined, lenses_p_value: float) -> Judged:
    """Without support, the image is the mean of the 3-D and the layered medium, each weighted by its probability."""
    from scipy.special import expit, ndtri

    support, volume = examined.support, fitting.ended(Stage.VOLUME)
    if examined.speeds:
        support, volume = support.at_least(lenses_p_value), volume._replace(medium=examined.speeds.medium)
    if support.holds:
        layered_coefficients = fitting.ended(Stage.LAYERED).medium.coefficients
        shown = volume.medium, volume.shares, fitting.state.surface_cases, layered_coefficients, step.sizes
        return Judged(support, *shown, fitting.fresh(volume.medium, _ROUGH))

    layers, sizes = fitting.refined_layers()
    # Lateral structure starts at the odds that the verdict allows it, and gains the greatest Bayes factor that the
    # held-out clusters' score could stand for.
    log_odds = np.log(SIGNIFICANCE) + min(ndtri(support.structure_p_value), 0) ** 2 / 2
    medium = layers.medium.padded(volume.medium.coefficients.shape[1]).toward(volume.medium, expit(log_odds))
    shares = layers.shares + expit(log_odds) * (volume.shares - layers.shares)
    shown = medium, shares, layers.surface_cases, layers.coefficients, sizes
    return Judged(support, *shown, fitting.fresh(medium, _ROUGH))


def _tested(fitting: Fitting, ended: Ended, error: float) -> _Tested:
    halves = [fitting.fresh(ended.medium, 2**0.5 * error, half) for half in (0, 1)]
    simulated = mean_of(*halves)
    noise = fitting.model.noise_of(halves, ended.shares)
    return _Tested(simulated, held_out_residuals(fitting, ended, simulated), noise)


def _supports(fitting: Fitting, folds: Folds, layered: _Tested, volume: _Tested) -> list[Support]:
    """Against each of two models without lateral structure."""
    missing = 0 * (layered.residuals + volume.residuals)
    variance = (layered.simulated.variance + volume.simulated.variance) / 2

    def losses(tested: _Tested, added: Array | float = 0.0) -> Array:
        residuals = tested.residuals + missing + added
        return cluster_losses(residuals, folds.model.covariance, fitting.simulation.data, variance, tested.noise)

    # The 3-D stage goes on refining the layers and the stations' terms, and that is no sign of lateral structure.
    priors = fitting.model.priors(folds.model, fitting.state)
    lateral = folds.predictions(priors) - folds.predictions(without_modes(priors))
    of_volume = losses(volume)
    return [
        support_from(losses(layered), of_volume),
        # The particles' noise is the same on both sides here, so it hides nothing of the folds' dependence.
        support_from(losses(volume, lateral), of_volume, variance_factor(fitting.splits)),
    ]
