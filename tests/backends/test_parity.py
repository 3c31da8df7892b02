import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from llvmlite.binding import get_host_cpu_features

import gpu_coda as gc
from gpu_coda.backends.choice import choose_backend
from gpu_coda.backends.parity import TOLERANCE, differences, example_media, example_residuals
from tests.conftest import compiled_backends

GRID = gc.Grid((-7, 7), (-5, 6), (-0.5, 9), (13, 9, 11))
MEDIA = example_media()


def one_record(source_km, station_km, start_s):
    values = np.random.default_rng(0).lognormal(0, 0.3, (1, 30))
    return gc.Residuals([source_km], [station_km], start_s, 0.2, values)


def without_gaps(residuals):
    return replace(residuals, values=np.nan_to_num(residuals.values, nan=1.3))


CENTRE_KM = GRID.centres_km()[600]
CASES = {
    "more records than a batch": (example_residuals(131, 43), GRID),
    "no gaps, late in the coda": (
        without_gaps(example_residuals(9, 90)),
        replace(GRID, x_km=(5, 19)),
    ),
    "one record": (example_residuals(1, 20), GRID),
    "one window": (example_residuals(5, 1), GRID),
    "one block": (example_residuals(5, 60), replace(GRID, blocks=(1, 1, 1))),
    "a map": (example_residuals(5, 90), replace(GRID, blocks=(17, 9, 1))),
    "blocks of many windows": (replace(example_residuals(5, 300), step_s=0.02), replace(GRID, blocks=(5, 4, 3))),
    "source at a block's centre": (one_record(CENTRE_KM, (4, 4, 0), 1.0), GRID),
    "source and station at one point": (one_record((1, 1, 1), (1, 1, 1), 0.0), GRID),
    "both at a block's centre": (one_record(CENTRE_KM, CENTRE_KM, 0.0), GRID),
    "out of reach": (one_record((1, 1, 1), (2, 2, 0), 500.0), GRID),
}


@compiled_backends
@pytest.mark.parametrize("medium", MEDIA)
@pytest.mark.parametrize("case", CASES)
def test_kernels_match_numpy(backend, medium, case):
    found = dict(differences(backend, *CASES[case], MEDIA[medium]))
    assert all(difference <= TOLERANCE for difference in found.values()), found


@pytest.mark.parametrize("medium", MEDIA)
def test_the_adjoint_is_the_transpose(backend_name, medium):
    grid = replace(GRID, surface_km=lambda x_km, y_km: 0.1 * x_km)
    operator = gc.shell_operator(example_residuals(9, 43), grid, MEDIA[medium], backend=backend_name)
    random = np.random.default_rng(0)
    model, data = random.normal(size=grid.size), random.normal(size=operator.shape[0])
    forward = operator @ model
    assert abs(forward @ data - model @ (operator.T @ data)) < 1e-6 * np.linalg.norm(forward) * np.linalg.norm(data)


@compiled_backends
@pytest.mark.parametrize(("scale", "shift_km"), [(1e-3, 0), (100, 0), (1e-3, 5000)])
def test_metres_and_map_coordinates_give_the_same_image(backend_name, scale, shift_km):
    residuals, shift = example_residuals(7, 43), np.array([shift_km, shift_km, 0])
    moved = gc.Residuals(
        *(ends * scale + shift for ends in (residuals.sources_km, residuals.stations_km)),
        residuals.start_s * scale,
        residuals.step_s * scale,
        residuals.values,
    )
    grid = gc.Grid(*(GRID.limits_km * scale + shift[:, None]), GRID.blocks)
    expected = gc.sirt(residuals, GRID, MEDIA["uniform"], backend_name, iterations=2).alpha
    np.testing.assert_allclose(
        gc.sirt(moved, grid, MEDIA["uniform"], backend_name, iterations=2).alpha, expected, atol=1e-4
    )


@compiled_backends
def test_sums_over_many_records_stay_accurate(backend_name):
    few, grid = example_residuals(4, 43), replace(GRID, blocks=(6, 5, 4))
    expected = gc.backproject(few, grid, MEDIA["uniform"], "numpy")
    image = gc.backproject(few.select(np.tile(np.arange(4), 5000)), grid, MEDIA["uniform"], backend_name)
    np.testing.assert_allclose(image.alpha, expected.alpha, rtol=5e-5)
    assert (image.hits == 5000 * expected.hits).all()


def test_results_do_not_depend_on_the_number_of_threads(monkeypatch):
    images = []
    for threads in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        images.append(
            gc.sirt(
                example_residuals(300, 20), replace(GRID, blocks=(32, 32, 24)), MEDIA["uniform"], "numba", iterations=2
            )
        )
        monkeypatch.undo()
    assert images[0].identical(images[1])


def largest_difference():
    """Of the kernels that read tables, in the cases that read them in different ways."""
    backend, names = choose_backend("numba"), ("more records", "no gaps", "blocks of many")
    cases = [case for name, case in CASES.items() if name.startswith(names)]
    return max(found for case in cases for _, found in differences(backend, *case, MEDIA["layered"], ["weights"]))


@pytest.mark.parametrize(("processor", "features"), [("generic", ""), ("haswell", "+avx2,+fma")])
def test_the_paths_of_lesser_processors_match_numpy(tmp_path, processor, features):
    if features and not get_host_cpu_features().get("avx512f"):
        pytest.skip("this processor takes the AVX2 path in every test, or cannot take it")
    code = "from tests.backends.test_parity import largest_difference; print(largest_difference())"
    settings = {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    assert float(subprocess.check_output([sys.executable, "-c", code], env=os.environ | settings)) <= TOLERANCE
