"""Borrowing between data sets, against one dense model of them all."""

import numpy as np
import pytest
from scipy.linalg import block_diag, sqrtm
from scipy.stats import multivariate_normal

from gpu_coda.backends.choice import choose_backend
from gpu_coda.inference import borrowing
from gpu_coda.inference.borrowing import Joint, PriorUnits, Summary
from gpu_coda.inference.evidence import Family
from gpu_coda.inference.mixed_model import Block, MixedModel
from tests.inference.test_mixed_model import FEW_LEVELS, survey, written_out


def two_by_two(correlation):
    return np.array([[1, correlation], [correlation, 1]])


@pytest.mark.parametrize(("error_correlation", "same_design"), [(0.0, False), (0.6, True)])
def test_each_set_reaches_the_joint_posterior(monkeypatch, error_correlation, same_design):
    monkeypatch.setattr(borrowing, "_LEAST_POWER", 1e-9)
    random = np.random.default_rng(0)
    owners, covariance, dense = survey(random, FEW_LEVELS, 3)
    kept = np.isfinite(covariance.own_variance).ravel()
    designs = random.normal(0, 0.3, (2, len(owners), 3, 5))[[0, 1 - same_design]]
    data = random.normal(size=(2, len(owners), 3))
    # With errors that correlate, it is exact only for priors of one shape.
    patterns = np.eye(3) + 1, 2 * np.eye(3) + 2 if same_design else np.diag([1.0, 2, 3])
    priors = [{"pattern": pattern, "site": np.eye(2)} for pattern in patterns]
    models = []
    for design, own in zip(designs, priors, strict=True):
        blocks = {"pattern": Block(design[..., :3], Family.fixed(own["pattern"]))}
        blocks["site"] = Block(design[..., 3:], Family.fixed(own["site"]), owners)
        models.append(MixedModel(choose_backend("numpy"), blocks, covariance))

    def posteriors(borrowed):
        return [
            model.posterior(own, model.right_hand_side(covariance.weighted(values)), lent)
            for model, own, values, lent in zip(models, priors, data, borrowed, strict=True)
        ]

    def joint_of(borrowed):
        pairs = zip(posteriors(borrowed), priors, strict=True)
        summaries = [Summary.of(posterior, own, PriorUnits.of(own, ["pattern"])) for posterior, own in pairs]
        return Joint(summaries, np.array([two_by_two(error_correlation)] * 2))

    # Summaries must be of a set's own data, whatever it had borrowed.
    joint = joint_of(joint_of([None, None]).borrowed({"pattern": two_by_two(0.3)}))
    correlations = {"pattern": two_by_two(0.8)}
    found = posteriors(joint.borrowed(correlations))

    sites = block_diag(*(written_out(model.blocks["site"], np.eye(2))[0][kept] for model in models))
    noise = np.kron(two_by_two(error_correlation), dense[np.ix_(kept, kept)])
    noise += sites @ np.kron(two_by_two(error_correlation), np.eye(6)) @ sites.T
    matrix, values = block_diag(*designs[..., :3].reshape(2, -1, 3)[:, kept]), data.reshape(2, -1)[:, kept].ravel()
    root = block_diag(*(sqrtm(own["pattern"]) for own in priors))

    def prior(correlation):
        return root @ np.kron(two_by_two(correlation), np.eye(3)) @ root

    expected = np.linalg.inv(matrix.T @ np.linalg.solve(noise, matrix) + np.linalg.inv(prior(0.8)))
    means = expected @ matrix.T @ np.linalg.solve(noise, values)
    assert np.concatenate([one.mean["pattern"] for one in found]) == pytest.approx(means, abs=1e-5)
    assert found[1].marginal("pattern") == pytest.approx(expected[3:, 3:], abs=1e-5)
    between = expected[0, 3] / np.sqrt(expected[0, 0] * expected[3, 3])
    assert joint.error_correlations(correlations, [np.eye(1, 3)])[0, 0, 1] == pytest.approx(between, abs=1e-5)
    likelihoods = [multivariate_normal.logpdf(values, cov=noise + matrix @ prior(one) @ matrix.T) for one in (0.8, 0)]
    gain = joint.evidence(correlations) - joint.evidence({"pattern": np.eye(2)})
    assert gain == pytest.approx(2 * np.subtract(*likelihoods), abs=1e-4)

    draws = [one["pattern"] for one in models[1].drawn_errors(found[1], priors[1], 300)]
    assert np.std(draws, axis=0) == pytest.approx(np.sqrt(expected.diagonal()[3:]), rel=0.2)
