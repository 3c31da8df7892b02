"""Maps and sections: where things are drawn, at what scale, and in what colours."""

import numpy as np
import pytest

from gpu_coda.earth.frame import Frame
from gpu_coda.methods.table import METHODS
from gpu_coda.report.layer import Layer
from gpu_coda.report.sheet import size_inches
from gpu_coda.report.slices import along_profile, side_by_side
from gpu_coda.report.style import Scale
from gpu_coda.report.view import DOWN, View
from gpu_coda.report.world import shores_km

ALPHA = METHODS["sirt"].quantities[0]


def view_of(block_km, first_km=(0, 0, 0), **more):
    """10 by 10 by 5 blocks."""
    centres_km = [
        start + (np.arange(n) + 0.5) * size for start, n, size in zip(first_km, (10, 10, 5), block_km, strict=True)
    ]
    return View(centres_km, np.array(block_km, float), np.zeros((1, 3)), np.zeros((1, 3)), **more)


def stretch(axes):
    """Inches per unit upward, over those across."""
    across, up = size_inches(axes) / [np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())]
    return up / across


def test_a_profile_crosses_a_spike_at_the_right_distance_and_depth_at_true_scale():
    values = np.ones((5, 10, 10))
    values[3, 6, 8] = 2  # at x 8.5, y 6.5, depth 3.5
    scale = Scale("α", 0, 2)
    ends_km = np.array([[0.5, 0.5], [12.5, 9.5]])
    axes = along_profile(view_of([1, 1, 1]), Layer("", values, scale), ends_km, (0, 0, 0), "").axes[1]
    levels, samples = np.nonzero((axes.images[0].get_array() == scale.colours(1.0)).all(axis=-1))
    assert (set(levels), 15 * (samples.mean() + 0.5) / 80) == ({3}, pytest.approx(10, abs=0.1))
    assert (stretch(axes), axes.get_xlim(), axes.get_ylim()) == (pytest.approx(1), (0, 15), (5, 0))


def test_sections_and_profiles_follow_the_elevation_model():
    view = view_of([1, 1, 1], ground=lambda east_km, north_km: 0.1 * east_km + 0.2 * north_km)
    layer = Layer("", np.ones((5, 10, 10)), Scale("α", 0, 2))
    section = side_by_side([view], [layer], [(2, 7, 0)], "").axes[1]
    east_km, depth_km = section.lines[-1].get_data()
    assert depth_km == pytest.approx(0.1 * east_km + 0.2 * 7.5)
    profile = along_profile(view, layer, np.array([[1.0, 9.0], [1.0, 2.0]]), (0, 0, 0), "").axes[1]
    along_km, depth_km = profile.lines[0].get_data()
    assert depth_km == pytest.approx(0.1 + 0.2 * (9 - along_km))


def test_a_regional_map_has_true_degrees_a_true_scale_bar_and_a_section_that_states_its_exaggeration():
    view = view_of([30, 30, 4], (-150, -150, 0), frame=Frame(60.0, 10.0), station_names=["OSL"])
    layer = Layer("", np.ones((5, 10, 10)), Scale("α", 0, 2))
    plan, section, _ = side_by_side([view], [layer], [(5, 5, 0)], "").axes
    north_km = {tick.get_text(): tick.get_position()[1] for tick in plan.get_yticklabels()}
    east_km = {tick.get_text(): tick.get_position()[0] for tick in plan.get_xticklabels()}
    assert north_km["61°N"] - north_km["60°N"] == pytest.approx(111.4, abs=0.5)
    assert east_km["12°E"] - east_km["10°E"] == pytest.approx(2 * 111.6 * np.cos(np.radians(58.65)), abs=1)
    assert {text.get_text() for text in plan.texts} == {"OSL", "50 km"}
    assert 300 * np.ptp(plan.lines[-1].get_xdata()) == pytest.approx(50)
    assert stretch(plan) == pytest.approx(1)
    assert section.get_title().endswith(f"vertical exaggeration ×{stretch(section):.0f}")
    assert stretch(section) > 2


@pytest.mark.parametrize("cape", [(-34.357, 18.474), (-16.8, 179.98)], ids=["Good Hope", "Taveuni"])
def test_a_shore_is_where_it_is_on_the_earth(cape):
    shore_km = shores_km(Frame(*cape), (-50, 50, -50, 50))
    assert np.nanmin(np.linalg.norm(shore_km, axis=1)) < 3
    assert np.nanmax(np.linalg.norm(np.diff(shore_km, axis=0), axis=1)) < 40


def test_depths_are_rounded_to_what_the_blocks_deserve():
    view = view_of([1, 1, 1], (0, 0, -1.50455), frame=Frame(46.0, 7.0))
    texts = [view.coordinate_text(DOWN, (0, 0, level)) for level in range(3)]
    assert texts == ["1.0 km above sea level", "0.0 km deep", "1.0 km deep"]


def test_a_ratio_and_its_inverse_are_coloured_equally_far_from_the_middle():
    shares = Scale.of(ALPHA, np.array([0.5, 1, 4.0])).shares(np.array([1 / 3, 1, 3]))
    assert shares[1] == pytest.approx(0.5)
    assert shares[0] + shares[2] == pytest.approx(1)


def test_a_coefficient_that_hardly_varies_does_not_fill_its_scale():
    values = np.array([0.049, 0.05, 0.051])
    assert np.ptp(Scale.of_coefficients("", values).shares(values)) < 0.05


@pytest.mark.parametrize(("peak", "extend"), [(2, "neither"), (3, "max"), (-1, "min")])
def test_a_shared_colour_bar_is_pointed_where_any_of_its_layers_leaves_it(peak, extend):
    values = np.ones((2, 5, 10, 10))
    values[1, 0, 0, :2] = peak, np.nan
    layers = [Layer("", own, Scale("α", 0, 2)) for own in values]
    figure = side_by_side([view_of((1, 1, 1))] * 2, layers, [(5, 5, 2)] * 2, "")
    assert figure.axes[-1]._colorbar.extend == extend
