"""Radiative transfer against closed forms and physical laws. scripts/validate_transport.py goes further."""

import numpy as np
import pytest
from scipy.integrate import quad

import gpu_coda as gc
from gpu_coda.backends.choice import choose_backend
from gpu_coda.physics.coda_models import log_diffusion, log_paasschens, log_single_scattering
from gpu_coda.physics.scattering_pattern import VonKarman
from gpu_coda.transport.engine import Fields, Sampling, Transport
from scripts import transport_checks as checks

UNIFORM = gc.Velocity.constant(3.0)


@pytest.mark.parametrize(
    ("model", "scattering_per_km", "delays_s"),
    [
        (log_single_scattering, 1e-4, [0.5, 2, 5, 15]),
        (log_paasschens, 0.1, [0.5, 2, 5, 15]),
        (log_diffusion, 1.0, [20, 30, 45]),
    ],
)
def test_the_coda_is_that_of_the_closed_forms(model, scattering_per_km, delays_s):
    assert checks.coda_over_model(model, scattering_per_km, delays_s, 100_000) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("scattering_per_km", [0, 0.1, 1])
def test_the_direct_pulse_loses_what_is_scattered(scattering_per_km):
    assert checks.direct_over_closed_form(scattering_per_km, 8192) == pytest.approx(1, abs=0.03)


def test_all_energy_is_absorbed_somewhere():
    assert checks.absorbed_energy(30_000) == pytest.approx(1, abs=0.04)


def test_energy_at_equilibrium_goes_as_the_inverse_cube_of_speed():
    assert checks.equilibrium_over_law(40_000) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("medium", checks.RECIPROCAL_MEDIA)
def test_source_and_station_can_change_places(medium):
    assert checks.backward_over_forward(medium, 30_000) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("axis", [2, 0], ids=["layered", "3-D"])
def test_bent_rays_spread_as_in_a_linear_gradient(axis):
    assert checks.bent_over_closed_form(axis, 32_768) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("slope", [0, 0.4])
def test_a_plane_surface_is_a_mirror(slope):
    assert checks.half_space_over_images(slope, 300_000) == pytest.approx(1, abs=0.05)


def test_a_buried_station_hears_the_reflection_from_the_surface():
    grid = gc.Grid((-9, 9), (-9, 9), (0, 9), (3, 3, 3))
    reflected_s = (np.hypot(8, 10) - 8) / 3
    delays_s = [0, 0.01, reflected_s - 0.01, reflected_s + 0.01]
    energies = gc.simulate([[0, 0, 5]], [[8, 0, 5]], delays_s, grid, UNIFORM, 0, 0, particles=32_768)[0]
    expected = np.array([1 / 64, 0, 1 / 164]) / (4 * np.pi * 3)
    np.testing.assert_allclose(energies * np.diff(delays_s), expected, rtol=0.06)


def test_a_direct_wave_is_little_changed_by_opaque_ground_just_beyond_its_station():
    grid = gc.Grid((0, 24), (-9, 9), (-30, 30), (12, 1, 1))
    absorption_per_s = np.where(grid.axis_km(0) > 22, 20, 0.1).reshape(grid.shape)
    energy = gc.simulate([[0, 0, 0]], [[20.5, 0, 0]], [0, 1], grid, UNIFORM, 0, absorption_per_s, particles=65_536)
    assert energy[0, 0] == pytest.approx(np.exp(-0.1 * 20.5 / 3) / (4 * np.pi * 3 * 20.5**2), rel=0.25)


def test_a_mean_cosine_leaves_single_scattering_as_much_as_the_pattern_sends_back():
    """Long after the direct wave, source and station are as one place. The order is 1/2, and a k is 1."""
    pattern = [quad(lambda cosine, n=n: cosine**n * (1 + 2 * (1 - cosine)) ** -2, -1, 1)[0] for n in (0, 1)]
    mean_cosine, backward = pattern[1] / pattern[0], 2 * 5.0**-2 / pattern[0]
    survey = 0 * checks.sphere_km(1), checks.sphere_km(1), [8, 16], checks.UNBOUNDED, UNIFORM, 1e-5, 0
    forward, isotropic = (gc.simulate(*survey, particles=400_000, mean_cosine=one).mean() for one in (mean_cosine, 0))
    assert forward / isotropic == pytest.approx(backward / (1 - mean_cosine), rel=0.15)
    with pytest.raises(gc.InputError, match="mean_cosine must be a number from 0"):
        gc.simulate(*survey, particles=1, mean_cosine=1)


def test_forward_scattering_diffuses_as_weaker_isotropic_scattering():
    pattern = VonKarman(1.0, 0.3)
    power = [
        quad(lambda cosine, moment=moment: cosine**moment * (1 + 2 * (1 - cosine)) ** -1.8, -1, 1)[0]
        for moment in (0, 1)
    ]
    assert pattern.mean_cosine == pytest.approx(power[1] / power[0], abs=1e-4)

    stations_km = checks.sphere_km(10)
    delays_s = np.array([20, 40.0])
    transport = Transport.of(0 * stations_km, stations_km, delays_s, checks.UNBOUNDED, UNIFORM.s_wave)
    ones = np.ones(checks.UNBOUNDED.shape)
    fields = Fields(ones * 0.6 / (1 - pattern.mean_cosine), ones * checks.ABSORPTION_PER_S)
    found = transport.envelopes(choose_backend("numba"), fields, Sampling(20_000), pattern=pattern)
    expected = checks.window_means(log_paasschens, 10, 0.6, delays_s)
    assert found.energy_per_km3.mean(axis=0) == pytest.approx(expected, rel=0.06)


def test_a_survey_of_metres_is_a_survey_of_kilometres_scaled():
    def scaled(unit_km):
        grid = gc.Grid((-9 * unit_km, 9 * unit_km), (-9 * unit_km, 9 * unit_km), (0, 9 * unit_km), (3, 3, 3))
        ends_km = unit_km * np.array([[[0, 0, 4]], [[6, 0, 0]]])
        medium = grid, UNIFORM, 0.2 / unit_km, 0.1 / unit_km
        return gc.simulate(*ends_km, unit_km * np.array([0, 2, 6]), *medium, particles=20_000) * unit_km**3

    np.testing.assert_allclose(scaled(1e-4), scaled(1.0), rtol=0.01)
