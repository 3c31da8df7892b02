from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate

import gpu_coda as gc
from gpu_coda.backends.choice import choose_backend
from gpu_coda.backends.parity import TOLERANCE, row_difference
from gpu_coda.linear.ellipsoid_matrix import ellipsoid_matrix
from gpu_coda.linear.kernel_matrix import kernel_job, kernel_matrix
from gpu_coda.linear.prior import GridPrior, PriorKind
from gpu_coda.linear.regularised import least_squares
from gpu_coda.linear.solver_settings import LeastSquaresSettings
from gpu_coda.linear.spectrum import spectrum
from gpu_coda.methods.qc_method import qc_problem
from gpu_coda.methods.row_method import Paths
from gpu_coda.physics.coda_models import log_paasschens
from gpu_coda.physics.time_spent import binned_energy, convolved
from scripts.validate_attenuation import vargas_checkerboard
from tests.conftest import compiled_backends

UNIFORM = gc.Velocity.constant(3.0)
GRID = gc.Grid((-12, 12), (-12, 12), (0, 12), (9, 7, 5))
SOURCES_KM, STATIONS_KM = np.random.default_rng(0).uniform([-6, -6, 0], 6, (2, 12, 3)) * [[[1, 1, 1]], [[1, 1, 0]]]
LAPSE_S = np.linalg.norm(SOURCES_KM - STATIONS_KM, axis=1) / 3 + np.linspace(1.5, 5, 12)


def operators(backend):
    job = kernel_job(GRID, SOURCES_KM, STATIONS_KM, 3 * LAPSE_S[:, None] * [1, 1.6], 0.1)
    return ellipsoid_matrix(backend, GRID, UNIFORM, SOURCES_KM, STATIONS_KM, LAPSE_S), kernel_matrix(backend, GRID, job)


@compiled_backends
def test_both_operators_match_numpy_and_their_transposes(backend):
    assert row_difference(backend) <= TOLERANCE
    random, records = np.random.default_rng(1), np.array([7, 2, 2, 9])
    model, data = random.normal(size=GRID.shape).astype("f4"), random.normal(size=(4, 1)).astype("f4")
    for operator, reference in zip(operators(backend), operators(choose_backend("numpy")), strict=True):
        forward = backend.to_host(operator.select(records).forward(backend.namespace.asarray(model)))
        adjoint = backend.to_host(operator.select(records).adjoint(backend.namespace.asarray(data)))
        assert forward == pytest.approx(reference.forward(model)[records], abs=1e-4 * float(np.abs(forward).max()))
        assert (forward * data).sum() == pytest.approx((adjoint * model).sum(), rel=1e-4)
        assert (operator.hits() == reference.hits()).mean() > 0.99


def test_an_ellipsoid_has_its_closed_form_volume_and_air_is_left_out():
    backend, grid = choose_backend("numba"), gc.Grid((-12, 12), (-12, 12), (0, 24), (40, 40, 40))
    sources_km, stations_km = np.array([[-3.0, 1, 12], [-3, 1, 0]]), np.array([[3.0, 1, 12], [3, 1, 0]])
    matrix = ellipsoid_matrix(backend, grid, UNIFORM, sources_km, stations_km, np.array([5.0, 5.0]))
    whole_km3 = np.pi * 15 * (15**2 - 6**2) / 6
    assert grid.block_km.prod() / matrix.matrix.max(axis=1) == pytest.approx([whole_km3, whole_km3 / 2], rel=0.01)
    east = replace(grid, x_km=(0, 12))  # half of each lies outside
    halves = ellipsoid_matrix(backend, east, UNIFORM, sources_km, stations_km, np.array([5.0, 5.0]))
    assert halves.forward(np.ones(east.shape, "f4")).ravel() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("legs", [(3, 40), (20, 25), (45, 10)])
def test_the_table_matches_direct_convolution(legs):
    time, scattering = 100, 0.03

    def coda(radius, at):
        return np.exp(log_paasschens(radius, at, 1.0, scattering))

    both = integrate.quad(lambda at: coda(legs[0], at) * coda(legs[1], time - at), legs[0], time - legs[1])[0]
    direct = sum(
        np.exp(-scattering * near) / (4 * np.pi * near**2) * coda(far, time - near) for near, far in (legs, legs[::-1])
    )
    assert convolved(binned_energy(103, scattering), time)[legs] / np.prod(legs) ** 2 == pytest.approx(
        both + direct, rel=0.01
    )


def test_the_kernel_tends_to_that_of_diffusion_with_its_mirror_image():
    grid, source_km, station_km = (
        gc.Grid((-8, 8), (-8, 8), (0, 8), (32, 32, 16)),
        np.array([-2.0, 0, 2]),
        np.array([2.0, 1, 0]),
    )
    path_km, scattering_per_km = 120.0, 2.0
    job = kernel_job(grid, source_km[None], station_km[None], np.array([[path_km]]), scattering_per_km)
    row = kernel_matrix(choose_backend("numba"), grid, job).matrix[0]
    spread_km2 = 4 * path_km / (3 * scattering_per_km)  # 4 D t
    second = np.linalg.norm(grid.centres_km() - station_km, axis=1)
    images_km = source_km, source_km * [1, 1, -1]
    firsts = [np.linalg.norm(grid.centres_km() - image_km, axis=1) for image_km in images_km]
    squared_km2 = ((source_km - station_km) ** 2).sum()
    expected = sum(
        (1 / first + 1 / second) * np.exp((squared_km2 - (first + second) ** 2) / spread_km2) for first in firsts
    )
    expected *= grid.block_km.prod() / (np.pi * spread_km2)
    away = np.minimum(firsts[0], second) > 2
    assert np.linalg.norm((row - expected)[away]) / np.linalg.norm(expected[away]) < 0.06


@pytest.mark.parametrize("scattering_per_km", [0.003, 0.05, 0.5])
@pytest.mark.parametrize("paths_km", [[40.0], [30.0, 50.0]])
@pytest.mark.parametrize("blocks", [(6, 6, 3), (40, 40, 20)])
def test_rows_sum_to_one_with_the_poles_integrated(scattering_per_km, paths_km, blocks):
    grid = gc.Grid((-36, 36), (-36, 36), (0, 36), blocks)
    job = kernel_job(grid, SOURCES_KM[:3], STATIONS_KM[:3], np.tile(paths_km, (3, 1)), scattering_per_km)
    assert kernel_matrix(choose_backend("numba"), grid, job).matrix.sum(axis=1) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_vargas_checkerboards_are_recovered_where_sampled(dimensions):
    result = vargas_checkerboard(dimensions)
    assert result["sampled blocks"] > 0.5 * 8**dimensions
    assert result["right side of the mean"] > 0.97
    assert result["correlation"] > 0.9


def test_the_resolution_diagonal_is_that_of_the_matrix_formula():
    backend, grid = choose_backend("numba"), replace(GRID, blocks=(5, 4, 3))
    matrix = ellipsoid_matrix(backend, grid, UNIFORM, SOURCES_KM, STATIONS_KM, LAPSE_S)
    problem = qc_problem(
        Paths(grid, SOURCES_KM, STATIONS_KM, np.arange(12)), backend, lambda: matrix, np.linspace(1, 2, 12), np.ones(12)
    )
    settings = LeastSquaresSettings(damping=0.05, smoothing_km=4.0, prior="smooth", robust=False)
    units = np.eye(grid.size, dtype="f4").reshape(-1, *grid.shape)
    dense = np.column_stack([matrix.forward(unit).ravel() for unit in units])
    root = np.column_stack(
        [GridPrior(np, grid, PriorKind("smooth", 4.0), False).field(unit.ravel()).ravel() for unit in units]
    )
    inverse = root @ np.linalg.solve((dense @ root).T @ dense @ root + 0.05**2 * np.eye(grid.size), (dense @ root).T)
    found = spectrum(problem, settings)
    assert found.diagonal.resolution_diagonal.ravel() == pytest.approx(np.diag(inverse @ dense), abs=1e-4)
    assert found.singular_value[:8] == pytest.approx(np.linalg.svd(dense @ root)[1][:8], rel=1e-3)
    small = problem.with_data(0.01 * problem.data)
    assert least_squares(small, settings).model.ravel() == pytest.approx(inverse @ small.data.ravel(), abs=5e-4)
