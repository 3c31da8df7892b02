"""How well an image predicts data: its own, and those of events that it was not made from."""

from functools import partial
from typing import cast

import numpy as np

from gpu_coda.appraisal.linear_problem import Linearised, LinearProblem, PatternProblem
from gpu_coda.appraisal.resolution_settings import ResolutionSettings
from gpu_coda.appraisal.results import CrossValidation
from gpu_coda.common.arrays import Array
from gpu_coda.common.progress import track
from gpu_coda.inference.cross_validation import split_events


def relative_misfit(problem: PatternProblem, model: Array) -> float:
    """The rms misfit of a model over that of the reference medium."""
    observed, predicted = problem.observed_and_predicted(model)
    return float(np.linalg.norm(observed - predicted)) / max(float(np.linalg.norm(observed)), 1e-150)


def cross_validate(linearised: Linearised, settings: ResolutionSettings) -> CrossValidation | None:
    """Predict each fold of the events from the others.

    Parameters
    ----------
    linearised
        The problem and its solver.
    settings
        The number of folds, and the seed that deals them.

    Returns
    -------
    CrossValidation or None
        None if the settings ask for no folds, or there is only one record.
    """
    if len(linearised.problem.events) < 2 or not settings.folds:
        return None
    if linearised.nonlinear:
        return linearised.nonlinear.validation
    problem = cast(LinearProblem, linearised.problem)
    observed_power = 0.0
    predicted_power = 0.0
    shared = 0.0
    splits = linearised.splits or partial(split_events, problem.events)
    for fold in track(splits(settings.folds, settings.seed + 1), "Resolution: held-out events"):
        model = linearised.solve(problem.select(fold.fitted))
        observed, predicted = problem.select(fold.held_out).observed_and_predicted(model)
        observed_power += observed @ observed
        predicted_power += predicted @ predicted
        shared += observed @ predicted
    observed_power = max(observed_power, 1e-300)
    predicted_power = max(predicted_power, 1e-300)
    return CrossValidation(
        cross_validated_variance_reduction=(2 * shared - predicted_power) / observed_power,
        rescaled_variance_reduction=max(shared, 0) ** 2 / predicted_power / observed_power,
    )
