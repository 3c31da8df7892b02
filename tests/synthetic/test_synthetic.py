import numpy as np
import pytest

import gpu_coda as gc
from gpu_coda.earth.bodies import Body, relative_value
from gpu_coda.synthetic.point_scatterers import Simulation
from gpu_coda.synthetic.synth_settings import SynthSettings
from tests.quadrature import shell_means

SOURCE_KM, STATION_KM = np.array([0.0, 0, 3]), np.array([4.0, 0, 0])
EDGES_S = np.arange(3.0, 12)


def mean_energy(surface_km, **settings):
    """In windows of a second, over many random media."""
    total = 0
    for seed in range(60):
        chosen = SynthSettings(
            events="", stations="", seed=seed, coda_s=10.0, scatterers=8000, noise=0.0, rate_hz=200.0, **settings
        )
        simulation = Simulation(
            SOURCE_KM[None],
            STATION_KM[None],
            gc.Velocity.constant(3.0),
            lambda x_km, y_km: 0 * x_km + surface_km,
            chosen,
        )
        start_s, rate_hz, samples = simulation.seismogram(0)
        total += np.histogram(start_s + np.arange(len(samples)) / rate_hz, EDGES_S, weights=samples**2)[0]
    return total


def test_a_uniform_medium_gives_satos_coda_with_the_given_absorption():
    lapse_s = EDGES_S[:-1] + 0.5
    ratio = 3 * lapse_s / 5
    shape = mean_energy(-100.0, absorption_per_s=0.3) / (
        np.log((ratio + 1) / (ratio - 1)) / ratio * np.exp(-0.3 * lapse_s)
    )
    assert shape / shape.mean() == pytest.approx(1, abs=0.08)


def test_a_body_adds_the_energy_that_quadrature_predicts():
    bodies = [Body(centre_km=(2, 8, 4), radii_km=(4, 3, 3), alpha=10)]
    expected = shell_means(
        lambda points_km: relative_value(bodies, points_km), SOURCE_KM, STATION_KM, EDGES_S, 3.0, 0.0
    )
    assert expected.max() > 1.5
    assert mean_energy(0.0, bodies=bodies) / mean_energy(0.0) == pytest.approx(expected, rel=0.08)
