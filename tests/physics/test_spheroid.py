import numpy as np
import pytest
from scipy import integrate

from gpu_coda.backends import polynomials
from gpu_coda.physics.spheroid import backprojection_weight, pole_radius_km, shape_factor


@pytest.mark.parametrize(
    ("legs_km", "weight"),
    [((10, 10, 0), 2), ((10, 10, 5), 1.8755190920), ((3, 12, 10), 2.7737909982), ((1, 7, 7.5), 1.6323412771)],
)
def test_weight_check_values(legs_km, weight):
    assert backprojection_weight(*np.array(legs_km, float)) == pytest.approx(weight, abs=1e-9)


def test_polynomials_hold_from_a_sphere_to_a_needle():
    squared = np.linspace(0, polynomials.ROUND_LIMIT, 500)
    assert np.polyval(polynomials.ROUND, squared) == pytest.approx(shape_factor(np.sqrt(squared)), rel=2e-5)
    thinness = np.geomspace(1e-6, 1 - polynomials.ROUND_LIMIT, 500)
    thin = np.sqrt(thinness) * np.polyval(polynomials.THIN, thinness**0.125 - polynomials.THIN_CENTRE)
    assert thin == pytest.approx(shape_factor(np.sqrt(1 - thinness)), rel=2e-5)


@pytest.mark.parametrize("block_km", [(1, 1, 1), (0.4, 0.4, 1), (3, 1, 0.5)])
def test_pole_radius_gives_the_block_mean(block_km):
    east, north, down = np.array(block_km) / 2

    def column(y, x):
        return np.arctan(down / np.hypot(x, y)) / np.hypot(x, y)

    mean = integrate.dblquad(column, 0, east, 0, north, epsrel=1e-6)[0] / (east * north * down)
    assert pole_radius_km(np.array(block_km, float)) ** -2 == pytest.approx(mean, rel=1e-4)
