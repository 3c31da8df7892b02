"""Whether held-out events support an envelope fit's lateral structure, and how much of it to show if not."""

from operator import attrgetter
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.fitting import FINE, ROUGH, Fit, Linearisation
from gpu_coda.envelopes.media import Stage
from gpu_coda.envelopes.scoring import event_losses, less_distance_curves, variance_predicted
from gpu_coda.envelopes.steps import Fitted
from gpu_coda.inference.verdict import SIGNIFICANCE, Support, support_from
from gpu_coda.methods.envelope_records import HeldOut

_BEYOND_DOUBT = 0.001  # a p-value that the simulation's noise could not have made


class Judged(NamedTuple):
    support: Support
    held_out: HeldOut | None
    coefficients: Array
    """Of the image."""


def judge(fit: Fit, linear: Linearisation) -> Judged:
    """Without support, the image is the mean of the 3-D and the layered medium, each weighted by its probability."""
    from scipy.special import expit, ndtri

    support, held_out = _test(fit, linear) if fit.folds else (Support(1.0, 0.0), None)
    volume = fit.progress.coefficients
    if support.holds:
        return Judged(support, held_out, volume)
    layered = fit.progress.fitted(Stage.LAYERED).coefficients
    layered = np.pad(layered, ((0, 0), (0, volume.shape[1] - layered.shape[1])))
    # Lateral structure starts at the odds that the verdict allows it, and gains the greatest Bayes factor that the
    # held-out events' score could stand for. The fitted events' own evidence is overstated by their errors.
    log_odds = np.log(SIGNIFICANCE) + min(ndtri(support.structure_p_value), 0) ** 2 / 2
    return Judged(support, held_out, layered + expit(log_odds) * (volume - layered))


def _test(fit: Fit, linear: Linearisation) -> tuple[Support, HeldOut]:
    progress = fit.progress

    def held_out(error: float) -> list[Array]:
        return [fit.held_out_residuals(progress.fitted(stage), error) for stage in (Stage.LAYERED, Stage.VOLUME)]

    # The 3-D stage goes on refining the layers and the stations' terms, and that is no sign of lateral structure.
    # So the image must also beat its own last linearisation without the modes.
    lateral = fit.held_out_predictions(linear, linear.priors)
    lateral -= fit.held_out_predictions(linear, linear.priors.without_modes())

    def compared(layered: Array, volume: Array) -> Support:
        missing = 0 * (layered + volume)
        layered, volume = layered + missing, volume + missing
        # Physics that the model lacks, such as forward scattering, changes envelopes with distance in any medium.
        by_distance = [less_distance_curves(one, fit.survey.transport.direct_s, fit.folds) for one in (layered, volume)]
        supports = [
            support_from(*(event_losses(one, linear.scatter, fit.survey.stations) for one in plain_and_image))
            for plain_and_image in ((layered, volume), by_distance, (volume + lateral, volume))
        ]
        return max(supports, key=attrgetter("structure_p_value"))

    rough = held_out(ROUGH)
    support = compared(*rough)
    if support.structure_p_value > _BEYOND_DOUBT:
        support = compared(*held_out(FINE))

    plain = progress.plain_residuals
    assert plain is not None
    layered_share, volume_share = (variance_predicted(residuals, plain) for residuals in rough)
    ringing_share = np.nan
    if progress.abandoned:
        ringing_share = variance_predicted(fit.held_out_residuals(Fitted(*progress.abandoned), ROUGH), plain)
    return support, HeldOut(layered_share, volume_share, ringing_share)
