"""The attenuation problems. Each is a measurement and an operator, for the same solvers and tests."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.backends.reference import NumpyBackend
from gpu_coda.common.arrays import Array
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.rays import ray_matrix
from gpu_coda.earth.slowness import Medium
from gpu_coda.operators.stored_matrix import StoredMatrix
from gpu_coda.solvers.checkpoint import Checkpoint
from gpu_coda.solvers.outliers import SIGMA_PER_MEDIAN
from gpu_coda.solvers.problem import Problem, Quantity, Solution, network_radius_km

_USUAL_SCATTER = 0.3  # relative. Real measurements scatter at least so much, so less is signal and not a fault
_SHOWN_RAYS, _SHOWN_POINTS = 300, 17


@dataclass(frozen=True)
class Paths:
    """The records that have one measurement in one band."""

    grid: Grid
    sources_km: Array
    stations_km: Array
    events: Array

    def problem(self, backend: Backend, operator: Callable[[], Any], data: Array, **options: Any) -> Problem:
        network_km = network_radius_km(self.sources_km, self.stations_km)
        events = np.unique(self.events, return_inverse=True)[1]
        return Problem(
            backend=backend,
            grid=self.grid,
            operator=cache(operator),
            data=data[:, None],
            events=events,
            network_km=network_km,
            **options,
        )

    def on_rays(self, matrix: Any, data: Array, **options: Any) -> Problem:
        """A ray meets few blocks, so these are sparse and stay on the CPU whatever the backend."""
        backend = NumpyBackend()
        operator = StoredMatrix(backend, matrix.astype(np.float32).tocsr(), self.grid.shape, np.arange(len(data)))
        return self.problem(backend, lambda: operator, data, **options)


def robust_fit(columns: Array, values: Array) -> tuple[Array, Array]:
    """Coefficients of a linear fit with Huber's weights, and their standard errors."""
    weights = np.ones(len(values))
    for _ in range(20):
        coefficients = np.linalg.lstsq(columns * weights[:, None], values * weights)[0]
        misfits = np.abs(values - columns @ coefficients)
        scatter = max(SIGMA_PER_MEDIAN * np.median(misfits), 1e-12)
        weights = np.sqrt(1 / np.maximum(misfits / (1.345 * scatter), 1))
    return coefficients, scatter * np.sqrt(np.abs(np.diag(np.linalg.pinv((columns.T * weights**2) @ columns))))


def qc_problem(paths: Paths, backend: Backend, operator: Callable[[], Any], qc_inv: Array, errors: Array) -> Problem:
    """The model is 1/Q over the records' mean, less 1. Outside the grid 1/Q is that mean."""
    mean = float(robust_fit(np.ones((len(qc_inv), 1)), qc_inv)[0][0])
    weights = 1 / (errors**2 + np.median(errors) ** 2 + 1e-30)  # the model errs too, so no record is trusted fully
    return paths.problem(
        backend,
        operator,
        qc_inv / mean - 1,
        quantity=Quantity("qc_inv", mean, mean),
        weights=weights[:, None],
        least_outlier=_USUAL_SCATTER,
    )


def peak_delay_problem(
    paths: Paths, rays_km: Array, travel_s: Array, delays_s: Array, averaged: bool
) -> tuple[Problem, dict[str, Any]]:
    """What is left of log10(delay) after its trend with log10(travel time) is the mean of the model on the ray."""
    columns = np.column_stack([np.ones(len(travel_s)), np.log10(np.maximum(travel_s, 1e-9))])
    trend, errors = robust_fit(columns, np.log10(delays_s))
    lengths_km, totals_km = ray_matrix(rays_km, paths.grid)
    problem = paths.on_rays(
        lengths_km / np.maximum(totals_km, 1e-12)[:, None],
        np.log10(delays_s) - columns @ trend,
        quantity=Quantity("log_peak_delay", 0.0, 1.0),
        weights=totals_km[:, None] if averaged else None,
        shared=None if averaged else columns.T[..., None],
        bounded=False,
        least_outlier=_USUAL_SCATTER / np.log(10),
    )
    return problem, {
        "trend_intercept": trend[0],
        "trend_slope": trend[1],
        "trend_slope_error": errors[1],
        **_shown(rays_km),
    }


def direct_problem(
    paths: Paths, rays_km: Array, medium: Medium, log_ratios: Array, frequency_hz: float, spreading: float | None
) -> tuple[Problem, dict[str, Any]]:
    """`log_ratios` = c - γ ln r - 2π f Σ t_b / Q_b, once corrected for the coda's decay.

    c, γ unless it is given, and the mean 1/Q are fitted, and the rest is imaged.
    """
    times_s, totals_s = ray_matrix(rays_km, paths.grid, medium)
    log_distances = np.log(np.maximum(np.linalg.norm(paths.sources_km - paths.stations_km, axis=1), 1e-9))
    columns = np.column_stack(
        [np.ones(len(totals_s)), -2 * np.pi * frequency_hz * totals_s, *([-log_distances] * (spreading is None))]
    )
    values = log_ratios + (spreading or 0) * log_distances
    fitted, errors = robust_fit(columns, values)
    losses, mean, mean_s = columns @ fitted - values, float(fitted[1]), max(float(totals_s.mean()), 1e-12)
    # A mean that the data cannot tell from zero is no scale for the anomalies, and no bound.
    bounded = bool(mean > 2 * errors[1])
    scale = mean if bounded else max(float(losses.std()) / (2 * np.pi * frequency_hz * mean_s), 1e-9)
    problem = paths.on_rays(
        times_s / mean_s,
        losses / (2 * np.pi * frequency_hz * mean_s * scale),
        quantity=Quantity("q_inv", mean, scale),
        shared=columns.T[..., None],
        bounded=bounded,
        least_outlier=_USUAL_SCATTER / (2 * np.pi * frequency_hz * mean_s * scale),
    )
    return problem, {
        "uniform_value_error": errors[1],
        "direct_intercept": fitted[0],
        "spreading": fitted[2] if spreading is None else spreading,
        "direct_travel_s": ("record", totals_s),
        "direct_log_ratio": ("record", log_ratios),
        "direct_fitted": ("record", log_ratios + losses),
        **_shown(rays_km),
    }


def _shown(rays_km: Array) -> dict[str, Any]:
    """Some rays, thinned, for the report."""
    some_km = rays_km[:: -(-len(rays_km) // _SHOWN_RAYS)]
    corners = np.linspace(0, rays_km.shape[1] - 1, min(rays_km.shape[1], _SHOWN_POINTS)).round().astype(int)
    return {"rays_km": (("ray", "ray_point", "ray_axis"), some_km[:, corners].astype(np.float32))}


def average(problem: Problem, settings: None = None, checkpoint: Checkpoint | None = None) -> Solution:
    """Regionalisation: each block gets the mean of the data of its rays, weighted by their lengths in it."""
    weights = np.ones(problem.data.shape) if problem.weights is None else problem.weights
    sums, totals = (
        problem.backend.to_host(problem.operator().adjoint(problem.upload(values)))
        for values in (weights * problem.data, weights)
    )
    return Solution(np.divide(sums, totals, out=np.zeros_like(sums), where=totals > 0), settings, {})
