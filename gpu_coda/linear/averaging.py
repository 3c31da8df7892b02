"""Regionalisation: each block gets the mean of the data of its rays, weighted by their lengths in it."""

import numpy as np

from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.linear.problem import Problem
from gpu_coda.linear.solution import Solution


def average(problem: Problem, settings: None = None, checkpoint: Checkpoint | None = None) -> Solution:
    """Aᵀ (w d) / Aᵀ w, and zero where no ray passes. d is what the plain model's terms leave of the data."""
    terms = problem.host_terms(robust=True)
    data = problem.data - terms.coordinates.curves(terms.explained(terms.coordinates.of(problem.data)))
    weights = np.ones(problem.data.shape) if problem.weights is None else problem.weights
    sums = problem.send_back(weights * data)
    totals = problem.send_back(weights)
    return Solution(np.divide(sums, totals, out=np.zeros_like(sums), where=totals > 0), terms=problem.plain_model)
