"""The normal matrix of the free levels, once the errors that groups share are eliminated: diag(alone) - Tᵀ T."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpu_coda.common.arrays import Array

FREE_VARIANCE = 1e6
"""Of a level. Many levels' priors add up, and must still not pull on whatever shifts them all alike."""


@dataclass(frozen=True, eq=False)
class LevelNormal:
    alone: Array
    """Each level's precision if no errors were shared, without its prior."""
    ties: Any
    """T, which is sparse, with a row for each value of each group that has several records."""

    def among(self, levels: Array) -> "LevelNormal":
        """They are those of whole clusters."""
        ties = self.ties[:, levels]
        return LevelNormal(self.alone[levels], ties[np.flatnonzero(np.diff(ties.indptr))])

    def dense(self) -> Array:
        """Without the prior."""
        return np.diag(self.alone) - (self.ties.T @ self.ties).toarray()

    @cached_property
    def _inner_solver(self) -> tuple[bool, Callable[[Array], Array]]:
        """Whether it is for the groups, and its solver. Either system is dense within each cluster."""
        from scipy.sparse import diags_array, eye_array
        from scipy.sparse.linalg import splu

        ties, diagonal = self.ties, self.alone + 1 / FREE_VARIANCE
        of_groups = (np.bincount(ties.indices) ** 2).sum() < (np.diff(ties.indptr).astype(int) ** 2).sum()
        if of_groups:
            return True, splu((eye_array(ties.shape[0]) - ties @ diags_array(1 / diagonal) @ ties.T).tocsc()).solve
        return False, splu((diags_array(diagonal) - ties.T @ ties).tocsc()).solve

    def solve(self, columns: Array) -> Array:
        """With the prior. A swarm has far more levels than groups, so there the levels are eliminated (Woodbury)."""
        of_groups, solve = self._inner_solver
        if not of_groups:
            return solve(columns)
        diagonal = self.alone[:, None] + 1 / FREE_VARIANCE
        return (columns + self.ties.T @ solve(self.ties @ (columns / diagonal))) / diagonal
