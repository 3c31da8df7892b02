"""Every released Python name keeps its arguments and their defaults."""

import inspect
from operator import attrgetter

import numpy as np
import pytest
import xarray as xr

import gpu_coda as gc
from tests.compatibility.released import FUNCTIONS, STUDY_KEYS


def test_the_names_are_public():
    assert set(gc.__all__) >= {name.partition(".")[0] for name in FUNCTIONS} | {"InputError"}
    assert issubclass(gc.InputError, ValueError)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_calls_bind_as_they_did(name):
    signature = inspect.signature(attrgetter(name)(gc))
    released = FUNCTIONS[name]
    in_order = [argument["name"] for argument in released if argument["positional"]]
    assert signature.bind_partial(*in_order).arguments == dict(zip(in_order, in_order, strict=True))

    required = {argument["name"]: "given" for argument in released if "default" not in argument}
    defaults = {argument["name"]: argument["default"] for argument in released if "default" in argument}
    for keywords in (required, required | defaults):
        call = signature.bind(**keywords)
        call.apply_defaults()
        assert {key: call.arguments[key] for key in required | defaults} == required | defaults


@pytest.fixture(scope="module")
def tiny_problem():
    random = np.random.default_rng(0)
    sources_km = np.repeat(random.uniform([-2, -2, 1], [2, 2, 3], (6, 3)), 2, axis=0)
    stations_km = np.tile([[-3.0, 1, 0], [3, -1, 0]], (6, 1))
    residuals = gc.Residuals(sources_km, stations_km, np.full(12, 3.0), 0.25, random.lognormal(0, 0.2, (12, 6)))
    return residuals, gc.Grid((-6, 6), (-6, 6), (0, 6), (3, 3, 2)), gc.Velocity.constant(3.0)


@pytest.mark.parametrize("solver", ["sirt", "art", "least_squares"])
def test_solvers_take_their_study_keys_with_the_same_defaults(tiny_problem, solver):
    defaults = {"normalisation": STUDY_KEYS["grid.normalisation"]["default"]}
    for key, promise in STUDY_KEYS.items():
        table, _, name = key.partition(".")
        if table == solver:
            defaults[name] = promise["default"]
    solve = getattr(gc, solver)
    spelled_out = solve(*tiny_problem, "numpy", **defaults)
    xr.testing.assert_equal(spelled_out[["alpha", "hits"]], solve(*tiny_problem, "numpy")[["alpha", "hits"]])
