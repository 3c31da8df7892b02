"""Unknowns that are a few of many known patterns, each of unknown size, over a Gaussian background.

It is the sum of single effects of Wang and others (2020). Each effect is averaged over which pattern it is.
"""

from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.inference.evidence import Likelihood

_EFFECTS, _SWEEPS = 3, 8


class Effects(NamedTuple):
    mean: Array
    evidence: float
    """Twice the ln of the Bayes factor, of the background with at most one effect."""


def single_effects(likelihood: Likelihood, background: Array, patterns: Array, spread: float) -> Effects:
    """`patterns` are (any, unknowns), and `spread` is that of their sizes. Each effect is as likely absent as not."""
    from scipy.special import logsumexp, softmax

    system = np.eye(len(background)) + likelihood.precision @ background
    precision, told = (np.linalg.solve(system, part) for part in likelihood[:2])
    variances = 1 / ((patterns @ precision * patterns).sum(axis=1) + spread**-2)

    def log_odds(scores: Array) -> Array:
        return np.r_[(scores**2 * variances + np.log(variances / spread**2)) / 2 - np.log(len(patterns)), 0]

    effects = np.zeros((_EFFECTS, len(told)))
    for effect in _SWEEPS * list(effects):
        scores = patterns @ (told - precision @ (effects.sum(axis=0) - effect))
        effect[:] = (softmax(log_odds(scores))[:-1] * scores * variances) @ patterns
    total = effects.sum(axis=0)
    of_background = likelihood.right_hand_side @ background @ told - np.linalg.slogdet(system)[1]
    evidence = of_background + 2 * logsumexp(log_odds(patterns @ told))
    return Effects(total + background @ (told - precision @ total), float(evidence))
