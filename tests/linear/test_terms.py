"""The plain model's terms, against dense algebra and against planted effects."""

from dataclasses import replace

import numpy as np
import pytest

import gpu_coda as gc
from gpu_coda.linear.plain_model import Coordinates, Family, PlainModel, Sites, candidate_model
from gpu_coda.linear.prior import GridPrior, PriorKind
from gpu_coda.linear.term_sizes import sized
from gpu_coda.linear.terms import Terms
from scripts import cases

EVENTS, STATIONS = np.divmod(np.arange(40 * 30), 30)


def sizes_of(data, lines=False):
    """The spread of each family that is called for, in the data's units, and the whole model."""
    random = np.random.default_rng(0)
    sites = Sites(STATIONS, random.uniform(5, 30, len(data)), random.uniform(0, 9, 40)[EVENTS])
    coordinates = Coordinates(np.ones(data.shape), lines)
    no_layers = np.empty((len(data), 0, data.shape[1]))
    model = sized(candidate_model(sites, EVENTS, no_layers, coordinates.count), coordinates, data)
    spreads = {kind: [0.0] for kind in ("station", "event", "medium")}
    for family in model.families:
        spreads[family.kind].append(family.spread * model.noise)
    return {kind: max(own) for kind, own in spreads.items()}, model


def test_terms_equal_a_dense_gaussian_model_with_all_events_and_with_some_held_out():
    random = np.random.default_rng(0)
    events, stations = np.divmod(np.arange(24), 4)
    trend = random.normal(size=(24, 2))
    ones = np.ones((24, 1))
    families = Family("station", ones, 0, 0.7), Family("event", ones, 0, 1.5), Family("medium", trend, 0, 0.4)
    terms = Terms(np, PlainModel(families, {"station": stations, "event": events}), Coordinates(ones, lines=False))
    shared = 0.7**2 * (stations[:, None] == stations) + 0.4**2 * trend @ trend.T
    covariance = np.eye(24) + shared + 1.5**2 * (events[:, None] == events)
    data = random.normal(size=(24, 1))
    assert terms.weigh(data) == pytest.approx(np.linalg.solve(covariance, data), abs=1e-6)

    fitted = events < 4
    predicted = shared[~fitted][:, fitted] @ np.linalg.solve(covariance[fitted][:, fitted], data[fitted])
    left = terms.without(np.flatnonzero(~fitted)).unpredicted(data)
    assert left[~fitted] == pytest.approx(data[~fitted] - predicted, abs=1e-6)


@pytest.mark.parametrize(("of_stations", "of_events"), [(0.5, 0.0), (0.0, 0.3), (0.0, 0.0)])
def test_the_sizes_of_terms_are_found_from_the_data(of_stations, of_events):
    random = np.random.default_rng(1)
    effects = of_stations * random.normal(size=30)[STATIONS], of_events * random.normal(size=40)[EVENTS]
    spreads, model = sizes_of((sum(effects) + random.normal(0, 0.2, len(EVENTS)))[:, None])
    assert model.noise == pytest.approx(0.2, rel=0.05)
    for kind, effect in zip(("station", "event"), effects, strict=True):
        assert spreads[kind] == pytest.approx(effect.std(), rel=0.2, abs=0.2 / 5)


def test_noise_that_is_correlated_along_a_record_gets_less_weight():
    random = np.random.default_rng(2)
    bend = np.polynomial.legendre.legval(np.linspace(-1, 1, 32), [0, 0, 1])
    noise = random.normal(size=(len(EVENTS), 32)) + random.normal(size=(len(EVENTS), 1)) * 2 * bend / np.linalg.norm(
        bend
    )
    _, model = sizes_of(noise, lines=True)
    assert model.trust[0] == pytest.approx(1 / (1 + 2**2), rel=0.15)
    assert model.trust[1:].min() > 0.85


def test_a_value_twice_as_extreme_costs_about_four_times_as_much():
    prior = GridPrior(np, cases.cube(1), PriorKind("sparse", 5.0), bounded=True)
    coefficients = np.linspace(0, 40, 401)
    models = [prior.model_and_slope(np.full(1, one))[0].item() for one in coefficients]
    costs = np.interp([100, 200], models, coefficients) ** 2
    assert costs[1] / costs[0] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("solve", "settings"),
    [(gc.least_squares, {"damping": 2.0, "prior": "smooth", "iterations": 3}), (gc.sirt, {"iterations": 2})],
)
def test_terms_on_cuda_equal_those_on_the_cpu(emulated_gpu, solve, settings):
    geometry = cases.galeras(24, windows=8)
    geometry = replace(geometry, events=np.arange(24) // 4, stations=np.arange(24) % 4)
    residuals = cases.as_measured(geometry, np.expm1(cases.station_curves(geometry, 0.5)), 0.1)
    problem = residuals, cases.cube(4), cases.UNIFORM
    expected = solve(*problem, "numba", **settings).alpha
    assert abs(expected - solve(*problem, "numba", terms=False, **settings).alpha).max() > 0.01
    np.testing.assert_allclose(solve(*problem, "cuda", **settings).alpha, expected, atol=1e-3)
