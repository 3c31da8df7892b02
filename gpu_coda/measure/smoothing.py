"""The moving mean over time windows. The measurement and the inversion's operator both use it."""

from functools import lru_cache

import numpy as np

from gpu_coda.common.arrays import Array


@lru_cache(maxsize=32)
def smoothing_matrix(windows: int, length_windows: float) -> Array:
    """Symmetric. Entry (j, k) is the part of window k within half the length of window j's centre."""
    lags = np.abs(np.subtract.outer(np.arange(windows), np.arange(windows)))
    return np.clip(max(length_windows, 1) / 2 + 0.5 - lags, 0, 1)


def moving_mean(values: Array, length_windows: float) -> Array:
    """Along the last axis, over the windows that have data. So nothing outside the coda leaks in."""
    matrix = smoothing_matrix(values.shape[-1], length_windows)
    present = ~np.isnan(values)
    counts = np.where(present, present @ matrix, np.nan)
    return np.where(present, values, 0) @ matrix / counts
