"""Reverberation under stations, and whose it is."""

import numpy as np
import pytest
from scipy.signal import lfilter

from gpu_coda.envelopes.attribution import likeness_p_value
from gpu_coda.envelopes.opacity import opacity
from gpu_coda.envelopes.ringing import TIMES, ring
from gpu_coda.envelopes.surface_layer import surface_layer
from scripts.envelope_nulls import null_survey

DELAYS_S = np.array([0, 2, 5, 8, 12, 17, 23, 30.0])
SHARES = np.array([[0.1, 0.4, 0.2]])
STEP_S = 0.01


def window_means(energies):
    firsts = np.round(DELAYS_S / STEP_S).astype(int)
    return np.add.reduceat(energies, firsts[:-1]) / np.diff(firsts)


@pytest.fixture(scope="module")
def envelope():
    times_s = np.arange(0, 30, STEP_S)
    return 100 * (times_s < 0.5) + np.exp(-times_s / 15)


def test_windows_ring_as_a_convolution_of_the_whole_envelope_does(envelope):
    expected = (1 - SHARES.sum()) * envelope
    for share, kept in zip(SHARES[0], np.exp(-STEP_S / (2 * TIMES)), strict=True):
        expected += share * lfilter([1 - kept], [1, -kept], envelope)
    found = ring(np.log([window_means(envelope)]), DELAYS_S, SHARES).log_energies[0]
    assert found == pytest.approx(np.log(window_means(expected)), abs=0.03)


def test_its_derivatives_are_those_of_finite_differences(envelope):
    arriving = np.log([window_means(envelope)])
    arriving[0, 5] = np.nan
    step = 1e-6 * np.random.default_rng(0).normal(size=10)
    rung = ring(arriving, DELAYS_S, SHARES)
    change = ring(arriving + step[:7], DELAYS_S, SHARES + step[7:]).log_energies - rung.log_energies
    expected = rung.mixing @ step[:7] + rung.by_shares @ step[7:]
    assert change == pytest.approx(expected + 0 * arriving, abs=1e-10, nan_ok=True)


def test_neighbours_are_called_alike_by_chance_at_the_stated_rate_and_over_a_basin():
    random = np.random.default_rng(0)
    positions = np.repeat(random.uniform(-4, 4, (20, 3)) * [1, 1, 0], 2, axis=0)  # two sensors at each site
    draws = np.repeat(random.normal(size=(200, 20, 3)), 2, axis=1)
    assert np.mean([likeness_p_value(positions, values) < 0.1 for values in draws]) == pytest.approx(0.1, abs=0.05)
    assert likeness_p_value(positions, draws[0] + 5 * (positions[:, :1] > 0) * [1, 0, 0]) < 0.01


def test_a_surface_layer_holds_energy_back_at_the_stations_that_rang_and_at_no_others():
    survey = null_survey(0, stations=10, events=6, records=50, modes=60, particles=1000)
    east_km = survey.media.stations_km[np.unique(survey.stations, return_index=True)[1], 0]
    layered = np.zeros((2, 1))
    assert surface_layer(survey, np.tile(SHARES, (len(east_km), 1)), layered) == pytest.approx(0, abs=1e-3)

    shares = (east_km[:, None] > 5) * SHARES
    layer = surface_layer(survey, shares, layered)
    before, after = (survey.simulate(medium, 4000, (0,)).log_energies for medium in (layered, np.outer([1, 0], layer)))
    rung = ring(before, survey.delays_s, shares[survey.stations]).log_energies
    found, expected = (np.diff((changed - before)[:, :2]).ravel() for changed in (after, rung))
    ringing, quiet = east_km[survey.stations] > 5, east_km[survey.stations] < -5
    assert 0.3 < np.nanmedian(found[ringing] / expected[ringing]) < 3
    assert abs(np.nanmedian(found[quiet])) < 0.3

    opaque = opacity(survey, np.outer([1, 0], layer)) > 1
    assert opaque[0, :, survey.media.grid.axis_km(0) > 5].any()
    assert not opaque[-1].any()
    assert not opacity(survey, layered + 5).any(), "ground that is turbid throughout has no body to leak from"
