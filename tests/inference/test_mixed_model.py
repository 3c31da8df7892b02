"""The mixed model, against dense matrices written out in full."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

from gpu_coda.backends.choice import choose_backend
from gpu_coda.inference import mixed_model
from gpu_coda.inference.cross_validation import split_events
from gpu_coda.inference.data_covariance import Component, DataCovariance
from gpu_coda.inference.evidence import Family, Hyperprior, Likelihood
from gpu_coda.inference.mixed_model import Block, Folds, MixedModel


def components(values):
    return {
        "level": Component(np.ones((values, 1)), 0.5),
        "each": Component(np.eye(values), 0.3),
        "shared": Component(np.eye(values), 0.2, shared=True),
    }


@pytest.mark.parametrize("backend_name", ["numpy", "cuda"], indirect=True)
def test_the_model_is_that_of_generalised_least_squares(backend, monkeypatch):
    monkeypatch.setattr(mixed_model, "_CHUNK_RECORDS", 4)
    random = np.random.default_rng(0)
    levels, owners = np.divmod(random.permutation(21)[:18], 3)
    clusters = np.array([0, 0, 0, 1, 1, 2, 3])[levels]
    groups = np.unique(3 * clusters + owners, return_inverse=True)[1]
    data = random.normal(size=(18, 3))
    own_variance = random.uniform(0, 0.1, data.shape)
    own_variance[2, 1] = np.inf
    weights = random.uniform(0.5, 1.5, 18)
    covariance = DataCovariance(levels, groups, components(3), np.array([0.5, 0.3, 0.4]), weights, own_variance)
    common, own = random.normal(size=(18, 3, 5)).astype(np.float32), random.normal(size=(18, 3, 2))
    priors = {"common": np.eye(5), "own": np.array([[1, 0.5], [0.5, 2]])}
    blocks = {
        "common": Block(backend.namespace.asarray(common), Family.fixed(priors["common"])),
        "own": Block(own, Family.fixed(priors["own"]), owners),
    }
    model = MixedModel(backend, blocks, covariance)

    of_owners = np.vstack([np.kron(np.eye(3)[owner], terms) for owner, terms in zip(owners, own, strict=True)])
    matrix = np.hstack([common.reshape(-1, 5), of_owners])
    together = groups[:, None] == groups
    dense = np.kron(np.diag(1 / weights), 0.5**2 + 0.3**2 * np.eye(3)) + np.diag(own_variance.ravel())
    dense += 0.4**2 * np.kron(together / np.where(together.sum(axis=1) > 1, 1, weights), np.eye(3))
    dense += 100 * np.kron(levels[:, None] == levels, np.ones((3, 3)))
    prior_precision = np.linalg.inv(block_diag(priors["common"], *[priors["own"]] * 3))

    def solved(records):
        kept = (np.isfinite(own_variance) & records[:, None]).ravel()
        weighted = np.linalg.solve(dense[np.ix_(kept, kept)], matrix[kept]).T
        inverse = np.linalg.inv(weighted @ matrix[kept] + prior_precision)
        return (matrix @ inverse @ weighted @ data.ravel()[kept]).reshape(data.shape), inverse

    posterior = model.posterior(priors, model.right_hand_side(covariance.weighted(data)))
    predicted, inverse = solved(np.ones(18, bool))
    assert model.predict(posterior.mean) == pytest.approx(predicted, abs=1e-4)
    assert backend.to_host(posterior.covariance) == pytest.approx(inverse, abs=1e-5)
    assert backend.to_host(model.marginal(posterior, "own"))[1] == pytest.approx(inverse[7:9, 7:9], abs=1e-5)
    held_out = Folds(model, data, split_events(clusters, 4, 0)).predictions(priors)
    for cluster in range(4):
        assert held_out[clusters == cluster] == pytest.approx(
            solved(clusters != cluster)[0][clusters == cluster], abs=1e-4
        )


def test_errors_that_groups_share_are_found_under_a_model_that_could_explain_most_of_them():
    random = np.random.default_rng(1)
    levels, owners = np.divmod(np.arange(1200), 20)
    groups = 20 * (levels % 4) + owners
    design = random.normal(size=(80, 4, 200))[groups] / 14  # for 320 shared errors
    data = design @ random.normal(size=200) + random.normal(0, 0.4, (80, 4))[groups] + random.normal(0, 0.15, (1200, 4))
    data += random.normal(random.normal(0, 2, 60)[levels], 0.9)[:, None]
    spreads = np.array([0.5, 0.3, 0.1])
    for _ in range(8):
        covariance = DataCovariance(levels, groups, components(4), spreads, np.ones(1200), np.zeros(data.shape))
        model = MixedModel(choose_backend("numpy"), {"rich": Block(design, Family.fixed(np.eye(200)))}, covariance)
        posterior = model.posterior({"rich": np.eye(200)}, model.right_hand_side(covariance.weighted(data)))
        spreads = model.improved_spreads(posterior, data - model.predict(posterior.mean))
    assert spreads == pytest.approx([0.9, 0.15, 0.4], rel=0.2)


def test_a_wild_value_loses_its_weight_and_spares_its_record():
    random = np.random.default_rng(1)
    residuals = random.normal(0, 0.3, (500, 7)) + random.normal(0, 0.5, (500, 1))
    residuals[0, 4] += 6
    residuals[1] += [3, -3, 3, -3, 3, -3, 3]
    known = np.zeros(residuals.shape)
    covariance = DataCovariance(
        np.arange(500) % 50, np.arange(500), components(7), np.array([0.5, 0.3, 0]), known[:, 0], known
    )
    robust = replace(covariance, robust_weights=np.ones(500)).robust(residuals, known)
    assert np.flatnonzero(robust.own_variance[0]).tolist() == [4]
    assert robust.own_variance[0, 4] > 20
    assert robust.robust_weights[0] > 0.5 > 5 * robust.robust_weights[1]
    assert np.median(robust.robust_weights) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("spread", [0.3, 3.0])
def test_a_prior_moves_to_the_greatest_marginal_likelihood_unless_that_is_noise(spread):
    random = np.random.default_rng(2)
    matrix = random.normal(size=(60, 40))
    data = matrix @ random.normal(0, spread, 40) + random.normal(size=60)
    family = Family.of_parts({"spread": (Hyperprior(1.0, 1e3, 1e3), np.eye(40))})

    def found(noise):
        likelihood = Likelihood(matrix.T @ matrix, matrix.T @ np.column_stack([data, noise]))
        parameters = family.usual
        for _ in range(6):
            parameters = family.improved(np, likelihood, parameters)
        return parameters[0]

    def surprise(trial):
        return -multivariate_normal.logpdf(data, cov=np.eye(60) + trial**2 * matrix @ matrix.T)

    assert found(0 * data) == pytest.approx(minimize_scalar(surprise, bounds=(0.01, 10)).x, rel=0.03)
    assert found(data) < spread / 3
