from dataclasses import replace

import numpy as np
import pytest

import gpu_coda as gc
from gpu_coda.appraisal import resolution
from gpu_coda.appraisal.resolution import Appraisal
from gpu_coda.appraisal.resolution_settings import ResolutionSettings
from gpu_coda.appraisal.trials import Trials
from gpu_coda.backends.choice import choose_backend
from gpu_coda.linear.regularised import least_squares_solver
from gpu_coda.linear.scattering import ScatteringProblem
from gpu_coda.linear.solver_settings import LeastSquaresSettings
from scripts import cases
from scripts.validate_common_curve import onion_shells
from scripts.validate_null_test import noise_only_tests


def problem_of(residuals, grid):
    return ScatteringProblem.of(residuals, grid, cases.UNIFORM, choose_backend("numba"))


def test_the_whole_image_test_fires_at_about_its_stated_rate():
    p_values, blocks = np.transpose(list(noise_only_tests("backprojection", 120, records=60)))
    assert np.mean(p_values <= 0.05) < 0.11
    assert blocks.mean() < 0.12
    assert 0.45 < p_values.mean() < 0.65


def test_scrambling_keeps_the_gaps_and_the_level_of_the_noise():
    residuals = cases.galeras(100)
    residuals.values[::3, 25:] = residuals.values[::7, 4:9] = np.nan
    problem = problem_of(residuals, cases.cube(4))
    real, null = problem.as_measured(problem.filled(True)), problem.scrambled(np.random.default_rng(0))
    assert np.array_equal(np.isnan(null), np.isnan(real))
    assert np.nanstd(null) == pytest.approx(np.nanstd(real), rel=0.03)
    assert abs(np.nanmean(null * real)) < 0.1 * np.nanvar(real)


def test_a_body_is_significant_and_the_far_corners_are_not_resolved():
    geometry, grid, body = cases.galeras(500), cases.cube(12), cases.gaussians((-4, -1, 2))
    clean = gc.shell_operator(geometry, grid, cases.UNIFORM, "numba") @ body(grid.centres_km())
    problem = problem_of(cases.as_measured(geometry, clean.reshape(500, 40), 0.1), grid)
    fixed, sampled = LeastSquaresSettings(damping=0.4, prior="smooth"), problem.hits() > 0
    settings = ResolutionSettings(null_draws=19, probes=0, bootstrap_draws=4)
    solver = least_squares_solver(fixed)
    trials = Trials(problem.beside(problem.predict_as_fitted(solver(problem))), solver, settings, sampled[None])
    results = Appraisal(trials).assess(["alpha"])["alpha"]
    truth = body(grid.centres_km()).reshape(grid.shape)
    assert results.significance.image_p_value == 0.05
    assert results.significance.significant.flat[truth.argmax()]
    assert results.significance.significant[truth < 0.01].mean() < 0.05
    assert results.halves.split_half_correlation > results.halves.split_half_null.max()
    assert results.resolved[1:4, 4:8, 4:8].mean() > 0.5
    assert results.resolved[-3:].mean() < 0.1
    assert results.recoveries["spheroid"].correlation > 0.5
    assert 0 < np.median(results.bootstrap_spread) < 0.3


@pytest.mark.parametrize("exact", [True, False])
def test_the_resolution_diagonal_matches_the_matrix_formula(monkeypatch, exact):
    residuals, grid = replace(cases.galeras(60), trend="none"), cases.cube(6)
    matrix = gc.shell_operator(residuals, grid, cases.UNIFORM, "numba") @ np.eye(grid.size)
    inverse = np.linalg.solve(matrix.T @ matrix + 0.03 * np.eye(grid.size), matrix.T)
    monkeypatch.setattr(resolution, "EXACT_BLOCKS", 1000 if exact else 0)
    settings = ResolutionSettings(probes=150, cell_km=1.0)
    trials = Trials(
        problem_of(residuals, grid),
        lambda other: (inverse @ other.data.ravel()).reshape(grid.shape),
        settings,
        np.ones((1, *grid.shape), bool),
    )
    found = Appraisal(trials).diagonal(0).resolution_diagonal
    assert found.ravel() == pytest.approx(np.diag(inverse @ matrix), abs=1e-4 if exact else 0.12)
    assert found.sum() == pytest.approx(np.trace(inverse @ matrix), rel=0.03)


def test_the_common_curve_removes_onion_shells():
    strengths = {decay: strength for decay, strength, _ in onion_shells(records=200, blocks=10)}
    assert strengths["common"] < strengths["sato"] / 10
    assert strengths["paasschens"] < strengths["sato"] / 10
