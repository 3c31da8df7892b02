"""Data weights that keep a noisy record, or an aftershock in a coda, from shaping the image."""

import numpy as np

from gpu_coda.common.arrays import Array, finite_medians
from gpu_coda.linear.nuisance import Whitening

SIGMA_PER_MEDIAN = 1.4826
_NOISY_RECORD = 1.5  # times the usual scatter
_WILD_VALUE = 3.0  # times the record's scatter
_ROUNDS = 4


def outlier_trust(data: Array, given: Array, lines: bool, shared: Array | None, least_outlier: float) -> Array:
    """Factors on the root weights `given`, which are 1 for ordinary values. See Problem for the other arguments."""
    trust = np.ones(data.shape)
    # An outlier tilts its record's line, so the line is fitted again without it.
    for _ in range(_ROUNDS):
        scatter = np.abs(Whitening(given * trust, lines, shared)(data)) / trust
        sizes = np.where(given > 0, SIGMA_PER_MEDIAN * scatter, np.inf).astype(np.float32)  # which sorts faster
        usual = max(finite_medians(sizes.ravel()).item(), least_outlier, 1e-30)
        own = finite_medians(sizes)[:, None].astype(float) if data.shape[1] > 4 else 0.0
        noise = np.maximum(own / _NOISY_RECORD, usual)
        wildness = np.maximum(scatter / (_WILD_VALUE * noise), 1)
        before, trust = trust, np.maximum(usual / noise / (wildness * wildness**2), 1e-3)
        if np.array_equal(trust, before):
            break
    return trust
