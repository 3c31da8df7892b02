"""Linear inequalities on a mixed model's unknowns, A x ≥ least.

The most probable x within them is mean + Σ Aᵀ λ. The multipliers λ are at least 0, and 0 where there is slack.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.inference.blocks import Layout

_RIDGE = 1e-7  # of a row's variance, since centring makes some rows depend on others
_PATIENCE = 3


class Bounds(NamedTuple):
    rows: Mapping[str, Any]
    """A's columns for each block that has any, over its flattened unknowns. They may be sparse."""
    least: Array

    @classmethod
    def between(cls, name: str, least: float, most: float) -> "Bounds":
        """For a block with one unknown."""
        return cls({name: np.array([[1.0], [-1.0]])}, np.array([least, -most]))


def stacked(bounds: Sequence[Bounds], layout: Layout) -> tuple[Any, Array]:
    """The sparse A over all the unknowns, and the least values."""
    from scipy.sparse import coo_array, vstack

    def laid_out(name: str, rows: Any) -> Any:
        own = coo_array(rows)
        return coo_array((own.data, (own.row, layout.places[name].ravel()[own.col])), (own.shape[0], layout.size))

    matrices = [sum(laid_out(name, rows) for name, rows in one.rows.items()) for one in bounds]
    return vstack(matrices, "csr"), np.concatenate([one.least for one in bounds])


def multipliers(covariance: Array, slack: Array) -> Array:
    """Given A Σ Aᵀ and A mean - least, by block principal pivoting (Júdice and Pires, 1994)."""
    from scipy.linalg import solve

    deviations = np.sqrt(np.maximum(covariance.diagonal(), 1e-30))
    correlations = covariance / np.outer(deviations, deviations) + _RIDGE * np.eye(len(slack))
    slack = slack / deviations
    active = slack < 0
    fewest, patience = len(slack) + 1, _PATIENCE
    for _ in range(10 * len(slack) + 10):
        found = np.zeros(len(slack))
        found[active] = solve(correlations[np.ix_(active, active)], -slack[active], assume_a="sym")
        wrong = np.flatnonzero(np.where(active, found, slack + correlations @ found) < -1e-6)
        if not len(wrong):
            break
        # Exchanging all the wrong ones is quick, but can cycle. Exchanging the last alone cannot.
        fewest, patience = min(fewest, len(wrong)), _PATIENCE if len(wrong) < fewest else patience - 1
        active[wrong if patience >= 0 else wrong[-1]] ^= True
    return np.maximum(found, 0) / deviations
