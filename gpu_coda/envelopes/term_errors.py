"""How well the events' sizes and the stations' gains are known, with the medium and all else uncertain too."""

from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.site_blocks import Sites
from gpu_coda.envelopes.step_sizes import Solved

_DRAWS = 40  # which give each error to about a tenth


class TermErrors(NamedTuple):
    """Standard deviations of logarithms."""

    sizes: Array
    """Of each, over their geometric mean."""
    mean_size: float
    gains: Array
    """Likewise."""


def term_errors(sites: Sites, solved: Solved) -> TermErrors:
    """From draws of the posterior. Given those, a size still has the errors of its own records."""
    mixed = solved.linear.mixed
    covariance = mixed.covariance
    random = np.random.default_rng(1)
    sizes, gains = [], []
    for errors in mixed.drawn_errors(solved.posterior, solved.priors, _DRAWS):
        log_gains = sites.curves(errors).mean(axis=1)
        gains.append(log_gains - log_gains.mean())
        sizes.append(log_gains.mean() - covariance.best_levels(mixed.predict(errors)))
    of_records = np.array([covariance.best_levels(covariance.drawn(random)) for _ in range(2 * _DRAWS)])
    relative, mean = np.zeros(of_records.shape[1]), 0.0
    for draws in (np.array(sizes), of_records):
        means = draws.mean(axis=1, keepdims=True)
        relative, mean = relative + np.mean((draws - means) ** 2, axis=0), mean + np.mean(means**2)
    return TermErrors(np.sqrt(relative), mean**0.5, np.sqrt(np.mean(np.square(gains), axis=0)))
