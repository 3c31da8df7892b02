"""The algebra of envelope fits, against dense matrices written out in full."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import gpu_coda as gc
from gpu_coda.envelopes import normal_equations
from gpu_coda.envelopes.evidence import Family, Likelihood
from gpu_coda.envelopes.media import Media
from gpu_coda.envelopes.normal_equations import Design
from gpu_coda.envelopes.pooling import Pool
from gpu_coda.envelopes.scatter import USUAL_NOISE, Scatter
from gpu_coda.envelopes.scoring import less_distance_curves, shapes
from gpu_coda.inference.cross_validation import split_events
from scripts import two_bodies


@pytest.mark.parametrize("backend_name", ["numpy", "cuda"], indirect=True)
def test_the_normal_equations_are_those_of_generalised_least_squares(backend, monkeypatch):
    monkeypatch.setattr(normal_equations, "_CHUNK_RECORDS", 5)
    random = np.random.default_rng(0)
    records, windows = 14, 3
    events = random.permutation(np.arange(records) % 4)
    stations = np.arange(records) % 3
    rows = random.normal(size=(records, windows, 5)).astype(np.float32)
    data = random.normal(size=(records, windows))
    own_variance = random.uniform(0, 0.1, data.shape)
    own_variance[2, 1] = np.inf
    scatter = Scatter(events, np.array([0.5, 0.7, 0.3]), random.uniform(0.5, 1.5, records), own_variance)
    mixing = random.normal(size=(records, windows, windows))
    by_shares = random.normal(size=(records, windows, 2))
    design = Design(backend, backend.namespace.asarray(rows), mixing, by_shares, stations, 3)

    kept = np.isfinite(own_variance).ravel()
    of_stations = [
        np.kron(np.eye(3)[one], np.c_[np.eye(windows), own]) for one, own in zip(stations, by_shares, strict=True)
    ]
    matrix = np.hstack([(mixing @ rows).reshape(-1, 5), np.vstack(of_stations)])[kept]
    unknowns = random.normal(size=design.unknowns)
    assert design.predict(unknowns).ravel()[kept] == pytest.approx(matrix @ unknowns, abs=1e-5)
    of_record = 0.5**2 + np.diag([0.7**2, 0.3**2, 0.3**2])
    covariance = block_diag(*(of_record / trust for trust in scatter.trust)) + np.diag(own_variance.ravel())
    covariance += 100 * np.kron(events[:, None] == events, np.ones((windows, windows)))
    precision = np.linalg.inv(covariance[np.ix_(kept, kept)])

    information = backend.to_host(design.information(scatter, np.arange(records)))
    assert information == pytest.approx(matrix.T @ precision @ matrix, abs=1e-4)
    assert design.pull(scatter.weighted(data)) == pytest.approx(matrix.T @ precision @ data.ravel()[kept], abs=1e-4)


def noisy_envelopes(noise, records=1500):
    random = np.random.default_rng(1)
    events = np.arange(records) % 100
    residuals = random.normal(0, [noise[1], *[noise[2]] * 6], (records, 7))
    residuals += random.normal(random.normal(0, 2, 100)[events], noise[0])[:, None]
    return Scatter(events, USUAL_NOISE, np.ones(records), np.zeros(residuals.shape)), residuals


def test_the_noise_levels_are_found():
    scatter, residuals = noisy_envelopes([0.9, 0.4, 0.15])
    for _ in range(6):
        scatter = replace(scatter, noise=scatter.best_noise(residuals, 1))
    assert scatter.noise == pytest.approx([0.9, 0.4, 0.15], rel=0.06)


def test_a_wild_window_loses_its_weight_and_spares_its_record():
    scatter, residuals = noisy_envelopes(USUAL_NOISE)
    residuals[0, 4] += 6
    residuals[1] += [3, -3, 3, -3, 3, -3, 3]
    trust, outlier_variance = scatter.robust_weights(residuals, scatter.own_variance)
    assert np.flatnonzero(outlier_variance[0]).tolist() == [4]
    assert outlier_variance[0, 4] > 20
    assert trust[0] > 0.5 > 5 * trust[1]
    assert np.median(trust) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("spread", [0.3, 3.0])
def test_a_prior_moves_to_the_greatest_marginal_likelihood(spread):
    random = np.random.default_rng(2)
    matrix = random.normal(size=(60, 40))
    data = matrix @ random.normal(0, spread, 40) + random.normal(size=60)
    family = Family(lambda chosen: chosen**2 * np.eye(40), np.ones(1), np.array([1.2]), np.full((1, 2), 1e3), np.inf)
    found = family.usual
    for _ in range(3):
        found = family.best(np, Likelihood(matrix.T @ matrix, matrix.T @ data[:, None]), found)
    trials = 1.2 ** np.arange(-12, 13)
    densities = [multivariate_normal.logpdf(data, cov=np.eye(60) + trial**2 * matrix @ matrix.T) for trial in trials]
    assert found[0] == pytest.approx(trials[np.argmax(densities)])


def test_a_change_of_shape_with_distance_is_predicted_and_noise_is_not():
    random = np.random.default_rng(3)
    direct_s = random.uniform(2, 40, 600)
    noise = random.normal(0, 0.1, (600, 4))
    residuals = noise + np.outer(np.log(direct_s) ** 2, [0.3, 0, -0.1, 0.1]) + random.normal(size=(600, 1))
    left = less_distance_curves(residuals, direct_s, split_events(np.arange(600) % 50, 5, 0))
    assert 1 < (shapes(left) ** 2).sum() / (shapes(noise) ** 2).sum() < 1.1


def test_the_modes_give_a_matern_field_where_the_records_are():
    survey = two_bodies.survey(0, 10, 20, 100)
    grid = gc.Grid((-30, 30), (-30, 30), (0, 20), (15, 15, 5))
    media = Media(grid, survey.sources_km, survey.stations_km, 200)
    cells = np.argsort(media.attention.ravel())[-60:]
    shapes = media.modes.shapes[cells]
    points_km = grid.centres_km()[cells]
    scaled = 3**0.5 * np.linalg.norm((points_km[:, None] - points_km) / [14, 14, 9], axis=-1)
    assert shapes @ media.mode_covariance(14, 9) @ shapes.T == pytest.approx((1 + scaled) * np.exp(-scaled), abs=0.1)


def test_pooling_weights_by_particles_and_drops_what_the_latest_step_lacks():
    def pool(value, variance, particles):
        return Pool(np.full((1, 3), value), np.array([variance]), np.full((1, 3, 1), value), np.array([particles]))

    joined = pool(1.0, [0.1, 0.1, np.inf], [300, 300, 0]).joined(pool(5.0, [0.3, np.inf, 0.3], [100, 0, 100]), np)
    assert joined.rows.ravel()[:2].tolist() == joined.log_energies.ravel()[:2].tolist() == [2, 1]
    assert joined.variance.ravel() == pytest.approx([1 / (1 / 0.1 + 1 / 0.3), 0.1, np.inf])
