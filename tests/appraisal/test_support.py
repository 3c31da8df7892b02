"""The verdict: stations and layers alone must not earn it, and a body must."""

import numpy as np
import pytest

import gpu_coda as gc
from gpu_coda.appraisal.resolution import Appraisal
from gpu_coda.appraisal.resolution_settings import ResolutionSettings
from gpu_coda.appraisal.trials import Trials
from gpu_coda.backends.choice import choose_backend
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.earth.rays import ray_matrix, trace_rays
from gpu_coda.linear.averaging import average
from gpu_coda.linear.regularised import least_squares_solver
from gpu_coda.linear.scattering import ScatteringProblem, backproject
from gpu_coda.linear.simultaneous import sirt_solver
from gpu_coda.linear.solution import Solver
from gpu_coda.linear.solver_settings import LeastSquaresSettings, SirtSettings
from gpu_coda.linear.support import judge
from gpu_coda.methods.on_rays import ray_problem
from gpu_coda.methods.row_method import Paths
from scripts import cases, two_bodies

GRID = gc.Grid((-40, 40), (-20, 20), (0, 15), (12, 6, 3))
LEAST_SQUARES = LeastSquaresSettings(prior="smooth", smoothing_km=8.0)


@pytest.fixture(scope="module")
def rays():
    """Makes problems whose data are means along straight rays, plus each station's own effect and noise."""
    survey = two_bodies.survey(stations=12, events=40, records=300)
    ends_km = survey.sources_km, survey.stations_km
    lengths_km, totals_km = ray_matrix(trace_rays(cases.UNIFORM.s_wave, *ends_km), GRID)
    along_km = ends_km[0] + np.linspace(0, 1, 50)[:, None, None] * (ends_km[1] - ends_km[0])

    def problem(seed, anomaly=None):
        random = np.random.default_rng(seed)
        data = random.normal(0, 0.4, 12)[survey.stations] + random.normal(0, 0.1, 300)
        data += anomaly(along_km).mean(axis=0) if anomaly else 0
        return ray_problem(Paths(GRID, *ends_km, survey.events), lengths_km / totals_km[:, None], data - data.mean())

    return problem


def judged(problem, solver):
    solution = solver.solve(problem)
    support, supported = judge(problem, solver, solution, Checkpoint())
    return solution.model, support, supported.supported


@pytest.mark.parametrize("anomaly", [None, lambda points_km: 1.0 * (points_km[..., 2] < 5)], ids=["uniform", "layered"])
def test_stations_and_layers_are_not_taken_for_lateral_structure(rays, anomaly):
    solver = least_squares_solver(LEAST_SQUARES)
    models, supports, blocks = zip(*(judged(rays(seed, anomaly), solver) for seed in range(8)), strict=True)
    assert sum(support.holds for support in supports) <= 1
    assert np.abs(models).max() < 0.4
    assert [one.any() for one in blocks] == [support.holds for support in supports]


@pytest.mark.parametrize("swarms", [1, 3, 6])
def test_the_errors_of_a_swarm_s_paths_are_not_taken_for_structure(swarms):
    survey, fired = two_bodies.survey(stations=12, events=40, records=300), 0
    swarm = survey.events % swarms
    for seed in range(5):
        random = np.random.default_rng(seed)
        centres_km = random.uniform([-15, -15, 4], [15, 15, 12], (swarms, 3))
        ends_km = centres_km[swarm] + random.normal(0, 0.3, (40, 3))[survey.events], survey.stations_km
        lengths_km, totals_km = ray_matrix(trace_rays(cases.UNIFORM.s_wave, *ends_km), GRID)
        data = random.normal(0, 0.3, (swarms, 12))[swarm, survey.stations] + random.normal(0, 0.1, 300)
        problem = ray_problem(Paths(GRID, *ends_km, survey.events), lengths_km / totals_km[:, None], data - data.mean())
        fired += judged(problem, least_squares_solver(LEAST_SQUARES))[1].holds
    assert fired <= 1


def test_without_terms_stations_are_imaged_but_not_supported(rays):
    without_terms = LEAST_SQUARES.model_copy(update={"terms": False})
    model, support, _ = judged(rays(0), least_squares_solver(without_terms))
    assert model.max() > 0.6
    assert not support.holds


@pytest.mark.parametrize("solver", [least_squares_solver(LEAST_SQUARES), Solver(average)], ids=["solved", "averaged"])
def test_a_body_is_supported_beside_the_stations_and_only_where_rays_go(rays, solver):
    def body(points_km):
        return 2 * two_bodies.gaussian(points_km, (5, 0, 7), 5)

    model, support, blocks = judged(rays(0, body), solver)
    assert support.structure_p_value < 0.01
    assert np.corrcoef(body(GRID.centres_km()), model.ravel())[0, 1] > 0.3
    assert blocks.flat[body(GRID.centres_km()).argmax()]
    assert not blocks[..., [0, -1]].any()


def test_ringing_stations_are_neither_supported_nor_significant_in_a_backprojection():
    geometry = cases.galeras(300)
    grid = cases.cube(6)
    fired = np.zeros(3)
    for seed in range(5):
        residuals = cases.as_measured(geometry, np.expm1(cases.station_curves(geometry, 0.5, seed)), 0.2, seed)
        problem = ScatteringProblem.of(residuals, grid, cases.UNIFORM, choose_backend("numba"))
        fired[0] += judged(problem, Solver(backproject))[1].holds
        for number, tested in enumerate((problem.with_terms, problem.without_terms), 1):
            trials = Trials(tested, Solver(backproject), ResolutionSettings(null_draws=19), problem.hits()[None] > 0)
            fired[number] += Appraisal(trials).significance(0).image_p_value <= 0.05
    assert fired[:2].max() <= 1
    assert fired[2] >= 3  # a null that knows nothing of stations


def test_detail_that_neighbouring_events_share_is_not_taken_for_structure():
    pairs, random = cases.galeras(100), np.random.default_rng(0)
    thrice = np.repeat(np.arange(100), 3)
    sources_km = pairs.sources_km[thrice] + random.normal(0, 0.05, (300, 3))
    geometry = gc.Residuals(sources_km, pairs.stations_km[thrice], pairs.start_s[thrice], 0.25, pairs.values[thrice])
    residuals = cases.as_measured(geometry, np.expm1(random.normal(0, 0.2, (100, 40))[thrice]), 0.3)
    problem = ScatteringProblem.of(residuals, cases.cube(16), cases.UNIFORM, choose_backend("numba"))
    for solver in (Solver(backproject), sirt_solver(SirtSettings())):
        model, support, _ = judged(problem, solver)
        assert support.held_out_gain < 0.001  # thin shells would predict them, but they are held out together
        assert not support.holds
        assert np.abs(model).max() < 0.5
