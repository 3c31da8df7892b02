"""The terms for what scalar transport lacks. scripts/validation tests them on elastic waves."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import gpu_coda as gc
from gpu_coda.envelopes import surface_response
from gpu_coda.envelopes.missing_physics import from_lattice, none_missing, on_lattice, on_records
from gpu_coda.envelopes.path_geometry import Geometry
from gpu_coda.envelopes.surface_response import SurfaceResponse, case_probabilities, prior_means
from gpu_coda.physics.free_surface import direct_over_diffuse, plane_s_wave

RANDOM = np.random.default_rng(0)
SOURCES_KM = RANDOM.uniform([-20, -20, 2], [20, 20, 15], (1500, 3))
STATIONS_KM = np.zeros((1500, 3))


def test_a_free_surface_doubles_a_steep_s_wave_and_gives_it_a_quarter_of_the_vertical_coda():
    """Four times the energy is shared by two components, where a mirror would give each two thirds.

    Miller and Pursey found that a vertical force puts 25.8% of its power into S waves.
    """
    steep = plane_s_wave(np.ones(1))
    assert (steep["Z"], steep["N"], steep["E"]) == pytest.approx((0, 3, 3))
    assert direct_over_diffuse(np.array(0.5), "Z", blur=1e3) == pytest.approx(0.258, abs=0.004)


def response(components, second_window, depth_share=1):
    energies = np.tile([1, second_window, 0.01], (len(SOURCES_KM), 1))
    data = gc.EnvelopeData(SOURCES_KM, STATIONS_KM, [0, 1, 2, 4], energies, components=components)
    return SurfaceResponse.of(data, data.incidence_cosines, depth_share * SOURCES_KM[:, 2]).at(data.incidence_cosines)


def test_a_direct_wave_loses_most_on_the_vertical_and_nothing_in_turbid_ground():
    vertical, whole = response("Z", 0.1), response("ZNE", 0.1)
    assert vertical[0, 1] < whole[0, 1] - 0.5 < -1
    assert abs(vertical[:, 0].mean()) < 0.03 < 0.2 < vertical[:, 0].std()
    assert response("Z", 1.5) == pytest.approx(0)
    assert not response("Z", 0.1, depth_share=0).any(), "a shot on the surface"
    assert response("Z", np.nan)[0, 1] < -1
    assert not response(None, 0.1).any()


@pytest.mark.parametrize("earlier", np.array([[0.98, 0.01, 0.01], [0.4, 0.3, 0.3], [0, 1, 0]]))
def test_each_case_of_the_surface_has_the_probability_that_bayes_gives_whatever_the_earlier_prior(earlier):
    measured, noise = np.array([0.35, 0.4]), np.array([[0.02, 0.01], [0.01, 0.3]])
    prior = surface_response.surface_block(np.zeros(1), earlier)[surface_response.SURFACE].family.covariance(None)
    gain = prior @ np.linalg.inv(prior + noise)
    found = case_probabilities(gain @ (measured - prior_means(earlier)), prior - gain @ prior, prior, earlier)
    cases = zip(surface_response._MEANS, surface_response._DEVIATIONS, strict=True)
    densities = [multivariate_normal(means, np.diag(spreads**2) + noise).pdf(measured) for means, spreads in cases]
    odds = surface_response.USUAL_PROBABILITIES * densities
    assert found == pytest.approx(odds / odds.sum())


def test_smoothing_keeps_a_function_of_distance_depth_and_height_and_fills_its_gaps():
    stations_km = np.outer(RANDOM.integers(2, size=1500), [0, 0, -2.0])
    truth = np.log(np.linalg.norm(SOURCES_KM - stations_km, axis=1)) - np.sqrt(SOURCES_KM[:, 2]) + stations_km[:, 2]
    noisy = np.where(np.arange(1500) % 5, truth + RANDOM.normal(0, 0.5, 1500), np.nan)
    smooth = Geometry.of(SOURCES_KM, stations_km).smooth(noisy[:, None, None], np.ones((1500, 1))).ravel()
    assert np.sqrt(np.mean((smooth - truth) ** 2)) < 0.12


def test_smoothing_keeps_a_constant_however_few_the_records():
    geometry = Geometry.of(SOURCES_KM[:2], STATIONS_KM[:2])
    assert geometry.smooth(np.full((2, 1, 1), -3.0), np.full((2, 1), 0.2)) == pytest.approx(-3, rel=1e-4)


def test_the_stored_table_of_missing_physics_is_the_fitted_term_and_levels_off():
    geometry = Geometry.of(SOURCES_KM, STATIONS_KM)
    unknowns = RANDOM.normal(size=none_missing(4).shape)
    table = on_lattice(geometry, unknowns)
    assert from_lattice(geometry, table) == pytest.approx(unknowns)
    assert geometry.lattice.weights(SOURCES_KM, STATIONS_KM) @ table.reshape(-1, 4) == pytest.approx(
        on_records(geometry, unknowns)
    )
    beyond = geometry.lattice.weights(np.array([[900, 0, 90.0]]), STATIONS_KM[:1]) @ table.reshape(-1, 4)
    assert beyond[0] == pytest.approx(table[-1, -1])
