import numpy as np
import pytest
from obspy.geodetics import gps2dist_azimuth

import gpu_coda as gc
from gpu_coda.earth.frame import Frame
from gpu_coda.earth.region import suggested_box
from gpu_coda.earth.topography import Topography


@pytest.mark.parametrize("centre", [(1.2, -77.4), (64.6, -17.3), (-38.0, 179.9)])
def test_projected_distances_are_geodesic(centre):
    points = np.c_[np.array(centre) + np.random.default_rng(0).uniform(-0.5, 0.5, (6, 2)), np.zeros(6)]
    points[:, 1] = (points[:, 1] + 180) % 360 - 180
    frame = Frame.around(points)
    points_km = frame.positions_km(points)
    for other in range(1, 6):
        expected_km = gps2dist_azimuth(*points[0, :2], *points[other, :2])[0] / 1000
        assert np.linalg.norm(points_km[other] - points_km[0]) == pytest.approx(expected_km, abs=0.003)
    latitudes, longitudes = frame.to_degrees(*points_km[:, :2].T)
    assert np.c_[latitudes, (longitudes + 180) % 360 - 180] == pytest.approx(points[:, :2], abs=1e-8)


def test_blocks_run_east_then_north_then_down():
    centres_km = gc.Grid((0, 4), (10, 13), (-1, 1), (4, 3, 2)).centres_km()
    assert centres_km[[0, 1, 4, 12]].tolist() == [
        [0.5, 10.5, -0.5],
        [1.5, 10.5, -0.5],
        [0.5, 11.5, -0.5],
        [0.5, 10.5, 0.5],
    ]


def test_ground_shares_add_up_to_the_volume_under_a_slope():
    grid = gc.Grid((0, 10), (0, 10), (-3, 3), (10, 5, 12), surface_km=lambda x_km, y_km: -0.2 * x_km)
    assert grid.ground_share().sum() * grid.block_km.prod() == pytest.approx(10 * 10 * 4, rel=1e-4)


def test_a_surface_through_stations_meets_them_and_stays_between_them():
    points_km = np.random.default_rng(1).uniform([0, 0, -3], [20, 20, -1], (12, 3))
    surface = Topography.through(points_km)
    assert surface(*points_km[:, :2].T) == pytest.approx(points_km[:, 2], abs=0.02)
    assert points_km[:, 2].min() <= surface.depth_km.min() < surface.depth_km.max() <= points_km[:, 2].max()


@pytest.mark.parametrize(
    "changes",
    [{"x_km": (1, 0)}, {"blocks": (4, 4)}, {"blocks": (4, 0, 4)}, {"depth_km": (0, np.nan)}, {"surface_km": 5}],
)
def test_impossible_grids_are_refused(changes):
    with pytest.raises(gc.InputError, match=next(iter(changes)).removesuffix("_km")):
        gc.Grid(**{"x_km": (0, 1), "y_km": (0, 1), "depth_km": (0, 1), "blocks": (2, 2, 2)} | changes)


@pytest.mark.parametrize(
    ("width_km", "source_depth_km", "flat"), [(400, 20, True), (400, 200, False), (40, 15, False), (0.1, 0, False)]
)
def test_only_a_wide_shallow_survey_is_offered_flat_blocks(width_km, source_depth_km, flat):
    random = np.random.default_rng(0)
    sources_km = random.uniform(0, [width_km, width_km, source_depth_km], (200, 3))
    stations_km = random.uniform(0, [width_km, width_km, 0], (20, 3))
    limits_km, blocks = suggested_box(sources_km, stations_km, width_km / 200)
    wide_km, _, high_km = np.ptp(limits_km, axis=1) / blocks
    assert np.prod(blocks) == pytest.approx(30_000, rel=0.1)
    assert limits_km[2, 1] > source_depth_km
    if flat:
        assert high_km < min(wide_km / 2, source_depth_km / 4)
    else:
        assert high_km == pytest.approx(wide_km, rel=0.1)
        assert limits_km[2, 1] > width_km / 2
