"""Source spectra, the sites' reference and power laws, against closed forms and known truths."""

import numpy as np
import pytest
from scipy.signal import periodogram

from gpu_coda.envelopes.amplification import reference_of
from gpu_coda.envelopes.power_laws import power_law
from gpu_coda.envelopes.source_fit import Bands, SourceFit, Spectra
from gpu_coda.measure.fine_envelopes import band_pass, power_nodes
from gpu_coda.physics import source_spectra


def test_the_moment_follows_from_the_far_field_of_a_double_couple():
    """Its S velocity is 2π f M R / (4π ρ v³ r), and R² averages 2/5 (Aki and Richards). Both signs of f count."""
    moment_n_m, frequency_hz, density_kg_m3, speed_m_s, distance_m = 1e13, 3.0, 2500.0, 2000.0, 1e4
    velocity = 2 * np.pi * frequency_hz * moment_n_m / (4 * np.pi * density_kg_m3 * speed_m_s**3 * distance_m)
    energy_j_hz = 2 * 4 * np.pi * distance_m**2 * density_kg_m3 * speed_m_s * 0.4 * velocity**2
    found = source_spectra.log_moment_rate_n_m_hz(np.log(energy_j_hz), speed_m_s / 1000, density_kg_m3)
    assert np.exp(found) == pytest.approx(frequency_hz * moment_n_m)
    assert source_spectra.usual_density_kg_m3(np.array(3.5)) == pytest.approx(2700, rel=0.01), "as in granite"


def test_a_band_s_nodes_give_the_mean_over_the_filter():
    impulse = 1.0 * (np.arange(40_000) == 20_000)
    frequencies_hz, power = periodogram(band_pass(impulse, 1000, (4, 8)), 1000)
    nodes_hz, weights = power_nodes((4, 8))
    assert weights @ nodes_hz**2 == pytest.approx(np.average(frequencies_hz**2, weights=power), rel=0.003)


@pytest.mark.parametrize("sharpness", [1, 2])
def test_moments_and_corners_are_recovered_within_their_errors(sharpness):
    random = np.random.default_rng(0)
    centres_hz, events = 1.5 * 2.0 ** np.arange(5), 150
    log_moments = np.log(10) * random.uniform(10, 16, events)
    corners_hz = 0.21 * 3000 * np.cbrt(16 / 7 * 2e6 * random.lognormal(0, 0.7, events) / np.exp(log_moments))
    log_shapes = -np.log1p((centres_hz / corners_hz[:, None]) ** (2 * sharpness)) / sharpness
    log_rates = log_moments[:, None] + np.log(centres_hz) + log_shapes + random.normal(0, 0.1, log_shapes.shape)
    log_rates += [0.1, -0.1, 0, 0.15, -0.2]
    log_rates[::7, 0] = np.nan
    spectra = Spectra(log_rates, np.tile(0.08**2 * np.eye(5), (events, 1, 1)), np.full(events, 3.0))
    sources = SourceFit(spectra, Bands(2.0, centres_hz[:, None], np.ones((5, 1)), 0.15**2 * np.eye(5))).sources()

    errors = sources.means[:, :2] - np.column_stack([log_moments, np.log(corners_hz)])
    within = corners_hz > 2
    assert np.abs(errors[within].mean(axis=0)).max() < 0.15
    scores = (errors - errors[within].mean(axis=0)) / sources.own_variances[:, :2] ** 0.5
    assert scores[within].std(axis=0) == pytest.approx(1, abs=0.3)
    assert sources.population.sharpness == pytest.approx(sharpness, abs=0.35)
    beyond = corners_hz < 1
    assert sources.own_variances[beyond, 0].mean() > 4 * sources.own_variances[corners_hz > 10, 0].mean()


def test_one_band_s_errors_allow_for_a_scatter_that_it_cannot_show():
    """The ground round each source moves its amplitude at all stations. Elastic waves show about 0.14."""
    random, events = np.random.default_rng(0), 400
    log_moments = np.log(10) * random.uniform(9, 11, events)
    log_rates = log_moments + np.log(2) + random.normal(0, np.hypot(0.14, 0.04), events)
    spectra = Spectra(log_rates[:, None], np.full((events, 1, 1), 0.04**2), np.full(events, 3.0))
    sources = SourceFit(spectra, Bands(2.0, np.array([[2.0]]), np.ones((1, 1)), 0.15**2 * np.eye(1))).sources()
    scores = (sources.means[:, 0] - log_moments) / sources.own_variances[:, 0] ** 0.5
    assert scores.std() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("wrong", [[41.0, 41, 41], [0, -9, -14]])
def test_one_bad_response_and_a_missing_station_do_not_move_the_reference(wrong):
    log_gains = np.linspace(-1, 1, 9)[:, None] + [0.0, 1, 2]
    log_gains[4] += wrong
    log_gains[8, 2] = np.nan
    assert reference_of(log_gains, np.ones(9, bool)).log_levels == pytest.approx([0, 1, 2], abs=0.02)
    assert reference_of(log_gains, np.arange(9) == 8).log_levels == pytest.approx([1, 2, 3], abs=0.02)


def test_a_power_law_s_errors_are_those_of_repeated_trials():
    random = np.random.default_rng(0)
    frequencies_hz, errors, correlations = (
        np.array([1.5, 3, 6, 12]),
        np.array([0.4, 0.2, 0.2, 0.3]),
        0.8 + 0.2 * np.eye(4),
    )
    noise = errors * random.multivariate_normal(np.zeros(4), correlations, 4000)
    log_q = np.log(150 * frequencies_hz**0.7) + noise
    log_q[0, 1:] = np.nan
    law = power_law(frequencies_hz, log_q, errors + 0 * noise, correlations)
    assert np.isnan(law.q0[0])
    assert [np.nanmedian(law.q0), np.nanmean(law.exponent)] == pytest.approx([150, 0.7], rel=0.03)
    stated = np.nanmedian([law.q0_log_error, law.exponent_error], axis=1)
    assert np.nanstd([np.log(law.q0), law.exponent], axis=1) == pytest.approx(stated, rel=0.06)
    assert (np.nanmin(power_law(frequencies_hz, log_q, errors + 0 * noise, None)[1::2], axis=1) > stated).all()
