"""Choosing a Gaussian prior's spreads and lengths by their evidence: the likelihood with the unknowns averaged out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray

_MOST_MOVES = 4  # of each parameter in one search, since the other priors are moving too

# Field data's errors are correlated, and the linearised fit takes their misfit for ever finer, stronger structure.
# So evidence, as twice its logarithm, counts for less as it nears this much.
_MOST_EVIDENCE = 30.0


class Likelihood(NamedTuple):
    """What the data say of some unknowns x, without their prior: exp(pull · x - x · precision · x / 2).

    Leading axes count independent sets of unknowns that share one prior.
    """

    precision: DeviceArray
    pull: DeviceArray

    @classmethod
    def behind(cls, namespace: Any, mean: DeviceArray, covariance: DeviceArray, prior: DeviceArray) -> "Likelihood":
        """Given their posterior, and the covariance of the prior that went into it."""
        precision = namespace.linalg.inv(covariance)
        return cls(precision - namespace.linalg.inv(prior), precision @ mean[..., None])

    def evidence(self, namespace: Any, prior: Array) -> float:
        """For a prior with this covariance, against unknowns that are all 0: twice the ln of the Bayes factor."""
        covariance = namespace.asarray(prior)
        system = namespace.asarray(np.eye(len(prior))) + covariance @ self.precision
        mean = namespace.linalg.solve(system, covariance @ self.pull)
        return float((self.pull * mean).sum() - namespace.linalg.slogdet(system)[1].sum())


@dataclass(frozen=True)
class Family:
    """Covariances with a few positive parameters."""

    covariance: Callable[[Array], Array]
    usual: Array
    """Where the parameters start. The data must speak for any move away."""
    factors: Array
    """The step of each."""
    doubts: Array
    """(parameters, 2): the standard deviation of each one's logarithm, below its usual value and above."""
    most_evidence: float = _MOST_EVIDENCE

    def best(self, namespace: Any, likelihood: Likelihood, start: Array) -> Array:
        """Parameters nearer the best than `start`, by a step at a time in each."""

        def evidence(parameters: Array) -> float:
            gain = likelihood.evidence(namespace, self.covariance(parameters))
            return gain / (1 + max(gain, 0) / self.most_evidence)

        def surprise(parameters: Array) -> float:
            doubts = np.where(parameters < self.usual, *self.doubts.T)
            return float(((np.log(parameters / self.usual) / doubts) ** 2).sum())

        parameters = start
        best_score = evidence(start) - surprise(start)
        for index, factor in enumerate(self.factors):
            before = parameters
            for step in (factor, 1 / factor):
                for _ in range(_MOST_MOVES):
                    trial = parameters.copy()
                    trial[index] *= step
                    trial_score = evidence(trial) - surprise(trial)
                    if not trial_score > best_score:
                        break
                    parameters = trial
                    best_score = trial_score
                if parameters is not before:
                    break
        return parameters
