"""The singular values of a least-squares problem: its Picard plot and the diagonal of its resolution matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_coda.appraisal.results import Diagonal
from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import curve
from gpu_coda.linear.prior import GridPrior, PriorKind
from gpu_coda.linear.problem import Problem
from gpu_coda.linear.solver_settings import LeastSquaresSettings

_MOST_VALUES = 600
_MOST_FLOATS = 40_000_000


@dataclass(frozen=True)
class Spectrum:
    diagonal: Diagonal
    singular_value: Array = curve("singular", "singular value of the weighted operator, largest first")
    picard_coefficient: Array = curve("singular", "size of the data along each singular vector")


def spectrum(problem: Problem, settings: LeastSquaresSettings) -> Spectrum:
    """For small anomalies, where the solver is linear, with the settings that it chose.

    With A the weighted operator and C the prior's covariance, R = C Aᵀ (A C Aᵀ + damping² I)⁻¹ A. For
    C = I that is Vargas's (AᵀA + σ²I)⁻¹ AᵀA. Lanczos' method finds the eigenvectors of A C Aᵀ that matter.
    The weights P allow for the terms and have no simple root, so the method runs in the inner product xᵀ P y.
    """
    assert isinstance(settings.damping, float) and isinstance(settings.smoothing_km, float)
    problem = problem.fitting if settings.terms else problem.without_terms
    backend = problem.backend
    operator = problem.operator()
    size = problem.data.size
    prior = GridPrior(backend.namespace, problem.grid, PriorKind("smooth", settings.smoothing_km), bounded=False)

    def pulled_and_spread(vector: Array) -> tuple[Any, Any]:
        pulled = operator.adjoint(problem.upload(vector.reshape(problem.data.shape)))
        return pulled, prior.spread(pulled)

    def weighed(vector: Array) -> Array:
        return problem.weighed(vector.reshape(problem.data.shape), settings.robust).ravel()

    most_values = min(size, _MOST_VALUES, max(_MOST_FLOATS // size, 2))
    basis = np.zeros((most_values, size))
    weighed_basis = np.zeros_like(basis)
    products = []
    vector = np.random.default_rng(settings.seed).normal(size=size)
    weighed_vector = weighed(vector)
    norm = np.sqrt(vector @ weighed_vector)
    for count in range(1, most_values + 1):
        basis[count - 1] = vector / norm
        weighed_basis[count - 1] = weighed_vector / norm
        _, spread = pulled_and_spread(weighed_basis[count - 1])
        products.append(backend.to_host(operator.forward(spread)).ravel())
        vector = products[-1].astype(float)
        for _ in range(2):
            vector -= (weighed_basis[:count] @ vector) @ basis[:count]
        weighed_vector = weighed(vector)
        norm = np.sqrt(max(float(vector @ weighed_vector), 0))
        if (count > 10 and norm < 0.003 * settings.damping**2) or not norm:
            break
    squares, mixes = np.linalg.eigh(weighed_basis[:count] @ np.transpose(products))
    kept = np.flatnonzero(squares > 1e-7 * squares[-1])[::-1]
    squares = squares[kept]
    vectors = mixes[:, kept].T @ weighed_basis[:count]

    diagonal = problem.upload(np.zeros(problem.grid.shape))
    for square, vector in zip(squares.tolist(), vectors, strict=True):
        pulled, spread = pulled_and_spread(vector)
        diagonal = diagonal + pulled * spread / (square + settings.damping**2)
    return Spectrum(
        diagonal=Diagonal(backend.to_host(diagonal)),
        singular_value=np.sqrt(squares),
        picard_coefficient=np.abs(vectors @ problem.filled(False).ravel()),
    )
