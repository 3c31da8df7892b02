from dataclasses import replace

import numpy as np
import pytest

import gpu_coda as gc
from scripts import cases
from tests.quadrature import shell_means

BODIES = cases.ANOMALIES["two Gaussians"]


def hill_km(x_km, y_km):
    return -1.5 - 2.7 * np.exp(-(x_km**2 + y_km**2) / 60)


def forward_error(residuals, grid, anomaly, backend="numba", surface_km=-4.2, **options):
    operator = gc.shell_operator(residuals, grid, cases.UNIFORM, backend, **options)
    edges_s = residuals.start_s[:, None] + 0.25 * np.arange(41)
    rows = zip(residuals.sources_km, residuals.stations_km, edges_s, strict=True)
    expected = np.concatenate([shell_means(anomaly, *row, cases.VS_KM_S, surface_km) for row in rows])
    return np.linalg.norm(operator @ anomaly(grid.centres_km()) - expected) / np.linalg.norm(expected)


def test_forward_error_against_quadrature(backend_name):
    assert forward_error(cases.galeras(12), cases.cube(), BODIES, backend_name) < 0.02


def test_forward_error_with_oblong_blocks():
    assert forward_error(cases.galeras(12), replace(cases.cube(), blocks=(50, 40, 24)), BODIES) < 0.02


def test_the_thesis_normalisation_sums_to_one_and_is_far_off():
    operator = gc.shell_operator(cases.galeras(12), cases.cube(), cases.UNIFORM, "numba", normalisation="grid")
    sums = operator @ np.ones(32**3)
    assert sums[sums > 0] == pytest.approx(1, abs=1e-5)
    assert forward_error(cases.galeras(12), cases.cube(), BODIES, normalisation="grid") > 0.1


def test_air_neither_scatters_nor_counts_in_a_shell():
    shallow, residuals = cases.gaussians((-4, 3, -2.5), (5, -2, -1)), cases.galeras(12)
    assert forward_error(residuals, replace(cases.cube(48), surface_km=hill_km), shallow, surface_km=hill_km) < 0.02
    assert forward_error(residuals, cases.cube(48), shallow, surface_km=hill_km) > 0.1
    image = gc.backproject(residuals, replace(cases.cube(), surface_km=hill_km), cases.UNIFORM, "numba")
    assert np.isnan(image.alpha[0, 0, 0])
    assert np.isfinite(image.alpha[6, 0, 0])


@pytest.mark.parametrize(
    ("velocity", "tolerance"),
    [
        (cases.UNIFORM, 0.005),
        (gc.Velocity.linear(cases.GALERAS_DEPTHS_KM, cases.GALERAS_VS_KM_S), 0.025),
        (gc.Velocity.volume([-20, 20], [0], [-4, 20], [[[2.2, 2.8]], [[3.4, 3.9]]]), 0.025),
    ],
)
def test_rows_sum_to_one_where_the_grid_holds_the_whole_shell(velocity, tolerance):
    grid = gc.Grid((-45, 45), (-45, 45), (-4.2, 40.8), (160, 160, 80))
    sums = gc.shell_operator(cases.galeras(5, velocity=velocity), grid, velocity, "numba") @ np.ones(grid.size)
    assert np.percentile(sums, 5) > 1 - 2 * tolerance
    assert 1 - tolerance < sums.mean() <= sums.max() <= 1 + 1e-6


def test_it_is_a_scipy_operator():
    from scipy.sparse.linalg import lsqr

    operator = gc.shell_operator(cases.galeras(30), cases.cube(4), cases.UNIFORM, "numba")
    dense = operator @ np.eye(64)
    assert (operator.T @ np.eye(1200)[:, :20]) == pytest.approx(dense[:20].T, abs=1e-6)
    assert operator @ np.full(64, 1e-50) == pytest.approx(1e-50 * dense.sum(axis=1), rel=1e-4, abs=1e-56)
    data = dense @ np.arange(64.0)
    assert np.linalg.norm(dense @ lsqr(operator, data, iter_lim=60)[0] - data) < 0.01 * np.linalg.norm(data)
