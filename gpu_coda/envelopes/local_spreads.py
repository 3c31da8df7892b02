"""A prior whose spread changes from place to place: wide round the bodies that the data show, and narrow elsewhere.

With one spread for all the ground, a single strong body either is flattened or lets noise in everywhere.
"""

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.media import Media

_SMOOTHING = 0.45  # in correlation lengths
_DOUBT = 0.5  # a place keeps the typical variance until the data remove about this share of it
_LEAST_DOUBT = 0.02


def better_variances(media: Media, variances: Array, means: Array, explained: Array, most_variance: float) -> Array:
    """One step of MacKay's update of a prior's variance, made in each neighbourhood.

    Parameters
    ----------
    media
        The arrays are over its groups of cells.
    variances
        Of the prior that gave `means`, the estimate of the field.
    explained
        The prior variance less the posterior one.
    most_variance
        No place gets more. On field data, misfit would otherwise gather into ever sharper bodies.
    """
    neighbours = media.neighbours(_SMOOTHING * media.length_km)
    powers = neighbours @ means**2
    fixed_shares = neighbours @ np.maximum(explained / variances, 1e-9)
    weights = media.group_attention * fixed_shares
    own_variances = (powers + _LEAST_DOUBT * variances) / (fixed_shares + _LEAST_DOUBT)
    typical_variance = np.exp(np.average(np.log(own_variances), weights=weights))
    shrunken = (powers + _DOUBT * typical_variance) / (fixed_shares + _DOUBT)
    return np.minimum(shrunken, most_variance)
