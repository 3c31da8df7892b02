from dataclasses import replace

import numpy as np
import pytest

import gpu_coda as gc
from gpu_coda.backends.parity import example_residuals
from gpu_coda.measure.smoothing import moving_mean
from scripts import cases
from scripts.benchmarks.baselines import loop_backprojection
from scripts.validate_recovery import clean_data
from tests.conftest import compiled_backends
from tests.earth.test_travel_times import gradient_times_s

SMALL = gc.Grid((-7, 7), (-5, 6), (-0.5, 9), (5, 4, 3))
UNIFORM = gc.Velocity.constant(3.0)


def dense(residuals, **options):
    return gc.shell_operator(residuals, SMALL, UNIFORM, "numba", **options) @ np.eye(SMALL.size)


def assert_image(image, model, tolerance=1e-4):
    sampled = image.hits.values.ravel() > 0
    assert sampled.mean() > 0.8
    assert image.alpha.values.ravel()[sampled] == pytest.approx(1 + model[sampled], abs=tolerance)


def test_backprojection_matches_a_plain_loop_over_the_equations(backend_name):
    residuals, grid = cases.galeras(25, windows=20), cases.column((14, 15, 16))
    image, expected = gc.backproject(residuals, grid, cases.UNIFORM, backend_name), loop_backprojection(residuals, grid)
    assert image.alpha.dims == ("depth", "y", "x")
    assert 0.1 < np.isnan(expected).mean() < 0.9
    assert np.isclose(image.alpha, expected, rtol=1e-4, equal_nan=True).mean() > 0.998
    assert ((image.hits == 0) == np.isnan(image.alpha)).all()


def test_the_kernels_time_a_gradient_to_a_tenth_of_a_window(backend_name):
    """Residuals equal to their own lapse time come back as each block's travel time."""
    source_km, station_km, grid = (
        np.array([3.0, -8, 9]),
        np.array([-12.0, 10, 0]),
        gc.Grid((-20, 20), (-20, 20), (0, 40), (20,) * 3),
    )
    residuals = gc.Residuals([source_km], [station_km], 5.0, 0.25, [5.125 + 0.25 * np.arange(160)])
    image = gc.backproject(residuals, grid, gc.Velocity.linear([0, 100], [2, 8]), backend_name)
    expected_s = sum(gradient_times_s(end_km, grid.centres_km()) for end_km in (source_km, station_km))
    assert np.abs(image.alpha.values.ravel() - expected_s).max() < 0.025


def test_a_gap_gives_nothing_and_its_neighbours_stay_level():
    residuals = gc.Residuals([[0, 0, 0]], [[0, 0, 0]], 1.0, 1.0, [[1, 3, np.nan, 5]])
    line = gc.Grid((0.45, 5.45), (-0.125, 0.125), (-0.125, 0.125), (20, 1, 1))  # a block's time equals its x
    alpha = gc.backproject(residuals, line, gc.Velocity.constant(2.0), "numpy").alpha.values.ravel()
    expected = np.interp(line.axis_km(0), [1.5, 2.5, 3, 4], [1, 3, 3, 5])
    expected[np.isin(np.floor(line.axis_km(0)), [0, 3, 5])] = np.nan
    np.testing.assert_allclose(alpha, expected, rtol=1e-6)


def test_sirt_with_row_and_column_sums_follows_the_formula(backend_name):
    residuals = replace(example_residuals(6, 30), trend="none")
    present = np.isfinite(residuals.values.ravel())
    matrix, data = dense(residuals, normalisation="grid")[present], residuals.values.ravel()[present] - 1
    model = np.zeros(SMALL.size)
    for _ in range(6):
        model = np.maximum(model + 0.8 * matrix.T @ (data - matrix @ model) / np.maximum(matrix.sum(axis=0), 1e-9), -1)
    image = gc.sirt(residuals, SMALL, UNIFORM, backend_name, iterations=6, relaxation=0.8, normalisation="grid")
    assert_image(image, model)
    assert image.misfit[-1] == pytest.approx(np.linalg.norm(data - matrix @ model) / np.linalg.norm(data), abs=1e-5)
    assert (np.diff(image.misfit) < 0).all()


def test_the_thesis_sirt_averages_the_corrections_of_art(backend_name):
    residuals = cases.galeras(8, windows=12)
    residuals = replace(residuals, stations_km=np.abs(residuals.stations_km))
    matrix, data = dense(residuals, normalisation="grid"), residuals.values.ravel() - 1
    rows, model = matrix / np.maximum((matrix**2).sum(axis=1, keepdims=True), 1e-30), np.zeros(SMALL.size)
    for _ in range(3):
        model += 0.5 * rows.T @ (data - matrix @ model) / np.maximum((matrix > 0).sum(axis=0), 1)
    image = gc.sirt(
        residuals, SMALL, UNIFORM, backend_name, weighting="thesis", iterations=3, relaxation=0.5, normalisation="grid"
    )
    assert_image(image, model, 6e-3)  # a window that only grazes a block counts in part


def test_art_is_kaczmarz_row_by_row(backend_name):
    residuals = example_residuals(6, 30)
    model = np.zeros(SMALL.size)
    for row, datum in 2 * list(zip(dense(residuals, normalisation="grid"), residuals.values.ravel() - 1, strict=True)):
        if np.isfinite(datum) and row.any():
            model = np.maximum(model + 0.3 * (datum - row @ model) * row / (row @ row), -1)
    assert_image(
        gc.art(residuals, SMALL, UNIFORM, backend_name, iterations=2, relaxation=0.3, normalisation="grid"), model
    )


@pytest.mark.parametrize("solve", [gc.sirt, gc.art])
def test_alpha_stays_positive_unless_allowed_not_to(solve):
    residuals = example_residuals(6, 30)
    dark = replace(residuals, values=residuals.values * 0.01, trend="none")
    assert solve(dark, SMALL, UNIFORM, "numba", iterations=30, relaxation=1.0).alpha.min() == 0
    assert solve(dark, SMALL, UNIFORM, "numba", iterations=30, relaxation=1.0, nonnegative=False).alpha.min() < 0


@compiled_backends
@pytest.mark.parametrize(
    ("solve", "settings", "tolerance"),
    [(gc.sirt, {"iterations": 4, "subsets": 3}, 1e-4), (gc.least_squares, {"damping": 1.0, "prior": "sparse"}, 2e-3)],
)
def test_solvers_agree_on_every_backend(backend_name, solve, settings, tolerance):
    residuals = replace(example_residuals(9, 30), smooth_s=0.5, trend="common")
    expected = solve(residuals, SMALL, UNIFORM, "numpy", **settings).alpha
    assert expected.std() > 0.005
    np.testing.assert_allclose(
        solve(residuals, SMALL, UNIFORM, backend_name, **settings).alpha, expected, atol=tolerance
    )


@pytest.mark.parametrize("solve", [gc.backproject, gc.sirt, gc.art, gc.least_squares])
@pytest.mark.parametrize("records", [1, 3])
def test_a_uniform_medium_stays_uniform_with_default_settings(backend_name, solve, records):
    residuals = replace(example_residuals(records, 30), values=np.ones((records, 30)))
    alpha = solve(residuals, SMALL, UNIFORM, backend_name).alpha
    assert (float(alpha.min()), float(alpha.max())) == pytest.approx((1, 1), abs=1e-6)


def test_least_squares_chooses_its_own_damping_on_cuda(emulated_gpu):
    residuals = replace(example_residuals(8, 20), events=[0, 0, 0, 1, 1, 1, 2, 2])
    images = [gc.least_squares(residuals, SMALL, UNIFORM, name, prior="smooth") for name in ("cuda", "numba")]
    assert float(images[0].damping) == pytest.approx(float(images[1].damping), rel=0.02)


@pytest.fixture(scope="module")
def test_case():
    """The Galeras test case. Its data come from a grid four times as fine as the images'."""
    geometry, fine = cases.galeras(), cases.cube(64)
    clean = gc.shell_operator(geometry, fine, cases.UNIFORM, "numba") @ cases.ANOMALIES["two Gaussians"](
        fine.centres_km()
    )
    return geometry, clean.reshape(geometry.values.shape)


def correlation(solve, residuals, **settings):
    image = solve(residuals, cases.cube(16), cases.UNIFORM, "numba", **settings)
    return cases.score(image, cases.ANOMALIES["two Gaussians"], cases.cube(16))[0]


@pytest.mark.parametrize(("noise", "of_stations", "least"), [(0.15, 0.2, 0.85), (0.4, 0, 0.75), (0, 0, 0.90)])
def test_least_squares_recovers_the_test_case_and_calls_it_supported(test_case, noise, of_stations, least):
    geometry, clean = test_case
    ringing = (1 + clean) * np.exp(cases.station_curves(geometry, of_stations)) - 1
    image = gc.least_squares(cases.as_measured(geometry, ringing, noise), cases.cube(16), cases.UNIFORM, "numba")
    assert cases.score(image, cases.ANOMALIES["two Gaussians"], cases.cube(16))[0] >= least
    assert image.structure_p_value < 0.01
    assert image.supported.sel(x=-3, y=3, depth=1, method="nearest")
    assert not (image.supported.isel(x=[0, -1]) > 0).any()  # where structure outside the grid would show


def test_a_body_under_the_grid_is_not_drawn_inside_it():
    """Without noise, the error of the cells that stand for it would pass for structure."""
    geometry = cases.galeras(300)
    residuals = cases.as_measured(geometry, clean_data(geometry, cases.gaussians((2, 2, 20), height=20)), 0)
    image = gc.least_squares(residuals, cases.cube(12), cases.UNIFORM, "numba")
    assert image.structure_p_value > 0.05
    assert np.abs(image.alpha - 1).max() < 0.1
    assert image.outside_data.std() > 0


def test_the_l_curve_finds_a_fair_damping(test_case):
    assert correlation(gc.least_squares, cases.as_measured(*test_case, 0.15), damping="l_curve") > 0.6


def test_held_out_events_stop_sirt_before_it_fits_noise(test_case):
    residuals = cases.as_measured(*test_case, 0.4)
    assert correlation(gc.sirt, residuals) > correlation(gc.sirt, residuals, iterations=15, subsets=16) + 0.1


def test_ordered_subsets_reach_a_misfit_in_far_fewer_passes(test_case):
    problem = cases.as_measured(*test_case, 0), cases.cube(16), cases.UNIFORM, "numba"
    assert gc.sirt(*problem, iterations=4, subsets=24).misfit[-1] < gc.sirt(*problem, iterations=40).misfit[-1]


FIXED = {"damping": 0.7, "prior": "sparse"}


def test_aftershocks_hardly_change_a_robust_image(test_case):
    geometry, clean = test_case
    random, energy = np.random.default_rng(0), 1 + clean
    for record in np.flatnonzero(geometry.events % 10 == 0):
        onset = random.integers(5, 30)
        energy[record, onset:] += 100 * np.exp(-np.arange(40 - onset) / 1.5)
    residuals = cases.as_measured(geometry, energy - 1, 0.15)
    robust = correlation(gc.least_squares, residuals, **FIXED)
    assert robust > 0.8
    assert robust > correlation(gc.least_squares, residuals, robust=False, **FIXED) + 0.1


def test_records_of_no_weight_have_no_say(test_case):
    residuals = cases.as_measured(*test_case, 0.15)
    kept = np.arange(1564) % 3 > 0
    spoilt = replace(
        residuals, values=np.where(kept[:, None], residuals.values, residuals.values[:, ::-1] ** 4), weights=kept * 1.0
    )
    same = {**FIXED, "damping": 0.7 / np.sqrt(1.5)}  # weights are scaled to a mean of 1
    expected = correlation(gc.least_squares, residuals.select(kept), robust=False, **same)
    assert correlation(gc.least_squares, spoilt, robust=False, **FIXED) == pytest.approx(expected, abs=0.02)


def test_the_operator_includes_the_smoothing(test_case):
    geometry, clean = test_case
    smoothed = cases.as_measured(geometry, moving_mean(clean, 8), 0)
    settings = {"damping": 0.1, "prior": "smooth", "iterations": 30}
    images = [
        gc.least_squares(replace(smoothed, smooth_s=smooth_s), cases.cube(16), cases.UNIFORM, "numba", **settings)
        for smooth_s in (2.0, 0.0)
    ]
    assert images[0].misfit[-1] < 0.5 * images[1].misfit[-1]


def test_a_job_that_cannot_fit_is_refused_with_its_estimate():
    with pytest.raises(gc.InputError, match=r"needs about [\d,.]+ GB of memory"):
        gc.sirt(example_residuals(3, 10), replace(SMALL, blocks=(9000, 9000, 9000)), UNIFORM, "numba")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"values": np.ones(5)}, "values must be"),
        ({"sources_km": np.ones((2, 3))}, "sources_km must have shape"),
        ({"start_s": [1, np.nan, 2]}, "start_s must hold finite"),
        ({"step_s": 0}, "step_s must be"),
        ({"trend": "curve"}, "trend must be"),
        ({"weights": [1, -1, 1]}, "weights must"),
    ],
)
def test_bad_residuals_are_refused(changes, words):
    with pytest.raises(gc.InputError, match=words):
        replace(example_residuals(3, 10), **changes)


def test_a_mistyped_setting_gets_a_suggestion():
    with pytest.raises(gc.InputError, match="Did you mean 'iterations'"):
        gc.sirt(example_residuals(3, 10), SMALL, UNIFORM, iteration=3)
