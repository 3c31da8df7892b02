"""Warnings that several methods share, for data that break what they assume."""

import math
from collections.abc import Iterator

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.measure.measured import Band

_SINGLE_SHARE = 0.8
_MOST_CONTRAST = 20


def multiple_scattering(band: Band, measurement: str, qc_inv_column: str) -> Iterator[str]:
    """The thesis's table 2-1: the singly scattered share is ξ / (e^ξ - 1), with ξ = 2π f t / Q."""
    usable = band.usable(measurement)
    lapse_s = band.columns[f"{measurement}_start_s"][usable] + band.columns[f"{measurement}_length_s"][usable] / 2
    free_paths = float(np.median(2 * math.pi * band.centre_hz * lapse_s * band.columns[qc_inv_column][usable]))
    share = free_paths / math.expm1(min(free_paths, 100)) if free_paths > 0 else 1.0
    if share < _SINGLE_SHARE:
        yield f"the coda is taken as singly scattered, but as little as {share:.0%} of it is, if Qc is all scattering."


def absurd_contrast(model: Array) -> Iterator[str]:
    """`model` is the imaged value over its mean, less 1."""
    peak = 1 + float(model.max())
    if peak > _MOST_CONTRAST:
        yield (
            f"the image reaches {peak:.0f} times its mean, too strong for the theory; "
            "the stations' own effects, or structure outside the grid, are the likelier cause."
        )
