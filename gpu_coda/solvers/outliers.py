"""Data weights that keep a noisy record, or an aftershock in a coda, from shaping the image."""

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.solvers.nuisance import Whitening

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
        usual = max(_medians(sizes.reshape(1, -1)).item(), least_outlier, 1e-30)
        own = _medians(sizes).astype(float) if data.shape[1] > 4 else 0.0
        noise = np.maximum(own / _NOISY_RECORD, usual)
        wildness = np.maximum(scatter / (_WILD_VALUE * noise), 1)
        before, trust = trust, np.maximum(usual / noise / (wildness * wildness**2), 1e-3)
        if np.array_equal(trust, before):
            break
    return trust


def _medians(rows: Array) -> Array:
    """A column: of each row's finite values, or zero if it has none."""
    counts = np.isfinite(rows).sum(axis=1, keepdims=True)
    middles = np.take_along_axis(np.sort(rows), np.hstack([np.maximum(counts - 1, 0) // 2, counts // 2]), axis=1)
    return np.where(counts > 0, middles.mean(axis=1, keepdims=True), 0)
