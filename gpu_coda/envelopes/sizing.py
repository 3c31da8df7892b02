"""The sizes of new events in a medium that is held, and how well their records fit."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.site_blocks import error_components
from gpu_coda.inference.data_covariance import DataCovariance, apply

_REWEIGHTINGS = 4


class Sizes(NamedTuple):
    log_sizes: Array
    log_errors: Array
    """Both are by event, and the rest by record."""
    level_residuals: Array
    """In ln E."""
    level_scores: Array
    """Those, in standard deviations."""
    shape_scores: Array
    """The rms of what is left besides, likewise."""


def sizes_of(residuals: Array, variance: Array, events: Array, spreads: Mapping[str, float]) -> Sizes:
    """From (records, windows) observed less predicted ln E for a unit source, and the prediction's variance.

    Each record must have a finite residual. `spreads` are those of the fit's errors, by name.
    """
    present, records = np.isfinite(residuals), np.arange(len(events))
    means = np.mean(residuals, axis=1, where=present)
    origins = np.array([np.median(means[events == event]) for event in range(events.max() + 1)])
    residuals, variance = np.where(present, residuals - origins[events, None], 0), np.where(present, variance, np.inf)
    components = error_components(residuals.shape[1])
    own_spreads = np.array([spreads[name] for name in components])
    plain = covariance = DataCovariance(events, records, components, own_spreads, np.ones(len(events)), variance)
    for _ in range(_REWEIGHTINGS):
        covariance = covariance.robust(residuals, variance)

    left, of_level = covariance.less_levels(residuals), plain.precisions.sum(axis=2)
    levels = (of_level * left).sum(axis=1) / of_level.sum(axis=1)
    shapes = left - levels[:, None]
    squares = (shapes * apply(plain.precisions, shapes)).sum(axis=1) / np.maximum(present.sum(axis=1) - 1, 1)
    log_sizes, log_errors = origins + covariance.best_levels(residuals), covariance.level_normal.alone**-0.5
    return Sizes(log_sizes, log_errors, levels, levels * of_level.sum(axis=1) ** 0.5, np.sqrt(squares))
