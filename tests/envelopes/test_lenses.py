"""Unknown changes of speed. scripts/ tests them on elastic waves, and on particles whose paths bend."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import gpu_coda as gc
from gpu_coda.backends.choice import choose_backend
from gpu_coda.envelopes import uneven_speeds
from gpu_coda.envelopes.basis import Stage
from gpu_coda.envelopes.effort import Plan
from gpu_coda.envelopes.fitting import Fitting
from gpu_coda.envelopes.lenses import Lenses, Waves, along_rays
from gpu_coda.envelopes.medium_blocks import ABSORPTION, MODES, SCATTERING, coefficients_of
from gpu_coda.envelopes.model import State
from gpu_coda.envelopes.uneven_speeds import UnevenSpeeds, chance_of_lenses, log_evidences
from gpu_coda.measure.envelope_windows import EnvelopeSettings
from gpu_coda.methods.envelope_bands import model_of
from scripts.envelope_trials import VELOCITY, Trial
from scripts.two_bodies import SPEED_KM_S

GRID = gc.Grid((-30, 30), (-30, 30), (0, 30), (12, 12, 6))


@pytest.fixture(scope="module")
def linearised():
    """A fitting in a uniform medium, and one step's problem."""
    data = Trial(stations=10, events=50, records=400, particles=1024, binned=False).data()
    model = model_of(data, GRID, VELOCITY, choose_backend("numba"), EnvelopeSettings(modes=30))
    fitting = Fitting(model, 0.15, 0)
    step = fitting.step(Stage.VOLUME, Plan(1, 1, 1, 1, 1))
    fitting.state = State.start(model.simulation)
    fitting.state.medium = fitting.state.medium.padded(model.simulation.basis.size(Stage.VOLUME))
    return fitting, step


def traced(start_km, path_km, log_speed, gradient):
    """By shooting three rays to the plane at the path's end: the time, and the ln of the tube's area."""
    length_km = np.linalg.norm(path_km)
    along = path_km / length_km
    across = np.linalg.svd(along[None])[2][1:]

    def bend(_, ray):
        place, direction = ray[:3], ray[3:6]
        turn = gradient(place) - direction * (direction @ gradient(place))
        return np.r_[direction, -turn, np.exp(-log_speed(place)) / SPEED_KM_S] / (direction @ along)

    ends = [
        solve_ivp(bend, (0, length_km), np.r_[start_km, along + tilt, 0], rtol=1e-11, atol=1e-12).y[:, -1]
        for tilt in (np.zeros(3), *(1e-4 * across))
    ]
    spreads = np.array([end[:3] - ends[0][:3] for end in ends[1:]]) @ across.T / (1e-4 * length_km)
    return ends[0][6] - length_km / SPEED_KM_S, np.log(np.linalg.det(spreads))


def test_delays_and_focusing_are_those_of_traced_rays(linearised):
    """Focusing is only near it, since the change of speed along the ray is left out."""
    simulation = linearised[0].simulation
    record, size = simulation.for_jacobian.chosen[0], 1e-4
    start_km = simulation.data.stations_km[record]
    path_km = simulation.data.sources_km[record] - start_km
    wavevector_per_km = 0.3 * np.linalg.svd(path_km[None])[2][1] + 2 * path_km / (path_km @ path_km)
    phase = -wavevector_per_km @ (start_km + path_km / 2)
    delay_s, log_area = traced(
        start_km,
        path_km,
        lambda place: size * np.cos(wavevector_per_km @ place + phase),
        lambda place: -size * np.sin(wavevector_per_km @ place + phase) * wavevector_per_km,
    )
    waves = Waves(wavevector_per_km[None], np.array([phase]), None)
    delays_s, focusing = along_rays(simulation, waves, np.full(simulation.basis.grid.shape, size), 0)
    assert delays_s[0, 0] == pytest.approx(delay_s, rel=0.01)
    assert focusing[0, 0] == pytest.approx(-log_area, rel=0.1)
    assert focusing[0, 0] < 0, "fast ground sheds energy"


def test_the_evidences_are_the_likelihoods_of_the_data():
    random = np.random.default_rng(0)
    design, data = random.normal(size=(12, 7)) * [10, 10, 10, 1, 1, 1, 1], random.normal(0, 2, 12)
    priors, shapes = [0.01 * np.eye(3), np.eye(2), 0.3 * np.eye(2)], np.array([np.eye(3), np.eye(3) + 0.5])
    covariance = np.linalg.inv(design.T @ design + np.linalg.inv(block_diag(*priors)))
    found = log_evidences(covariance @ design.T @ data, covariance, priors, shapes)
    for with_modes, length, number in np.ndindex(2, 2, 3):
        spread = uneven_speeds._SPREADS[25 * number]
        prior = block_diag(spread**2 * shapes[length], with_modes * block_diag(*priors[1:]))
        expected = multivariate_normal(cov=design @ prior @ design.T + np.eye(12)).logpdf(data)
        expected -= multivariate_normal(cov=np.eye(12)).logpdf(data) + uneven_speeds._SPREAD.surprise(spread) / 2
        assert found[with_modes][length, 25 * number] == pytest.approx(expected, abs=1e-6)


def drawn(linearised, speed_rms, scattering_spread, seed):
    """From data with such lenses and lateral changes of ln g. Also the coefficients of a fit without lenses."""
    (fitting, step), random = linearised, np.random.default_rng(seed)
    simulation, mixed = fitting.simulation, step.linear.mixed
    log_energies, priors = simulation.data.log_energies, fitting.model.priors(mixed, fitting.state)
    lenses = Lenses.of(simulation, fitting.state.coefficients, log_energies, mixed.blocks[MODES[ABSORPTION]].factors)
    speeds, scattering = (
        np.linalg.cholesky(prior) @ random.normal(size=len(prior))
        for prior in (lenses.covariances[-1], priors[MODES[SCATTERING]])
    )
    data = mixed.covariance.drawn(random) + mixed.predict({MODES[SCATTERING]: scattering_spread / 0.7 * scattering})
    design = lenses.from_picks(np) if seed % 2 else lenses.design
    data += speed_rms * np.einsum("rvi,ri->rv", design.local, design.inner(simulation.backend, speeds))
    posterior = replace(mixed, bounds=()).posterior(priors, mixed.right_hand_side(mixed.covariance.weighted(data)))
    found = UnevenSpeeds.of(fitting, step._replace(solved=with_data(step.solved, data)), log_energies)
    return found, coefficients_of(simulation.basis, Stage.VOLUME, posterior.mean)


def with_data(solved, data):
    return replace(solved, linear=solved.linear._replace(data=data))


@pytest.fixture
def few_waves(monkeypatch):
    monkeypatch.setattr("gpu_coda.envelopes.lenses._MOST_WAVES", 360)


def test_lenses_are_measured_and_taken_out_of_the_image_and_give_no_support(linearised, few_waves):
    basis = linearised[0].simulation.basis
    found, false = zip(*(drawn(linearised, 0.08, 0, seed) for seed in range(4)), strict=True)
    assert 0.04 < np.mean([own.speed_rms for own in found]) < 0.11
    assert np.median([chance_of_lenses([own]) for own in found]) > 0.05
    before = np.array([basis.lateral_logarithms(own)[ABSORPTION] for own in false])
    after = before + [basis.lateral_logarithms(own.medium.coefficients)[ABSORPTION] for own in found]
    assert after.std() < 0.7 * before.std()


def test_true_structure_is_not_taken_for_lenses(linearised, few_waves):
    found = [drawn(linearised, 0, 1.4, seed)[0] for seed in range(2)]
    assert min(own.speed_rms for own in found) < 0.02
    assert max(chance_of_lenses([own]) for own in found) < 0.001


def test_bands_are_tested_by_their_mean_bayes_factor():
    strong, weak = (UnevenSpeeds(np.log(factor), 0, None, None) for factor in (299, 1))
    assert chance_of_lenses([strong, weak, None]) == pytest.approx(0.01)
    assert chance_of_lenses([weak, None]) == chance_of_lenses([None]) == 1
