import numpy as np
import pytest

from gpu_coda.measure.fine_envelopes import band_pass, noise_bandwidth_hz


@pytest.mark.parametrize("band_hz", [(2, 4), (1, 20), (24, 48)])
def test_white_noise_keeps_its_density_times_the_noise_bandwidth(band_hz):
    noise = np.random.default_rng(0).normal(size=1_000_000)
    density_per_hz = 1 / 50
    mean_square = np.mean(band_pass(noise, 100.0, band_hz) ** 2)
    assert mean_square == pytest.approx(density_per_hz * noise_bandwidth_hz(band_hz, 100.0), rel=0.015)


def test_the_closed_form_is_the_limit_of_fast_sampling():
    assert noise_bandwidth_hz((4, 8)) == pytest.approx(noise_bandwidth_hz((4, 8), 5000.0), rel=1e-4)
