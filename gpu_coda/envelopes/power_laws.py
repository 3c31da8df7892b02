"""Q = Q0 (f / 1 Hz)ⁿ through a few bands whose errors correlate."""

from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array


class PowerLaw(NamedTuple):
    """NaN where fewer than two bands have a value."""

    q0: Array
    q0_log_error: Array
    exponent: Array
    exponent_error: Array


def power_law(frequencies_hz: Array, log_q: Array, log_errors: Array, correlations: Array | None) -> PowerLaw:
    """The last axes are over the bands. Without `correlations`, the worse of none and full ones holds.

    Bands are weighted by their own errors alone: weights from a rough correlation could be negative. Any scatter
    round the line that those errors do not explain widens them.
    """
    present = np.isfinite(log_q + log_errors)
    enough = present.sum(axis=-1) >= 2
    present &= enough[..., None]
    errors, values = np.where(present, log_errors, 1), np.where(present, log_q, 0)
    design = np.column_stack([np.ones(len(frequencies_hz)), np.log(frequencies_hz)])
    weighted = design.T * (present / errors**2)[..., None, :]
    estimator = np.linalg.pinv(weighted @ design, hermitian=True) @ weighted
    line = np.einsum("...pb,...b->...p", estimator, values)
    misfit = (present * ((values - line @ design.T) / errors) ** 2).sum(axis=-1)
    excess = np.maximum(misfit / np.maximum(present.sum(axis=-1) - 2, 1) - 1, 0)

    scaled = estimator * errors[..., None, :]
    independent = (scaled**2).sum(axis=-1)
    if correlations is None:
        variances = np.maximum(independent, scaled.sum(axis=-1) ** 2)
    else:
        variances = (scaled @ correlations * scaled).sum(axis=-1)
    deviations = np.sqrt(variances + excess[..., None] * independent)
    parts = np.exp(line[..., 0]), deviations[..., 0], line[..., 1], deviations[..., 1]
    return PowerLaw(*(np.where(enough, part, np.nan) for part in parts))
