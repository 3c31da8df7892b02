"""Velocity models and elevations, with the units and directions that their files state."""

from pathlib import Path

import numpy as np
import obspy
import pyproj
import pytest
import rasterio
import xarray as xr

from gpu_coda.earth.topography import Topography
from tests.common.test_tables import FRAME, saved, velocity_of, vs_km_s

MAP = {"lat": [46.0, 46.4], "lon": [7.3, 7.7]}


@pytest.mark.parametrize(("name", "expected"), [("iasp91.tvel", [3.36, 3.75]), ("prem.nd", [3.2, 3.9])])
def test_taups_own_models(name, expected):
    path = Path(obspy.__file__).parent / "taup" / "data" / name
    assert vs_km_s(velocity_of(path), (0, 0, 10), (0, 0, 22)) == pytest.approx(expected)


def test_a_taup_model_with_an_ocean_and_its_own_labels(tmp_path, said):
    (tmp_path / "a.nd").write_text("0 1.5 0\n2 1.5 0\nseabed\n2 5 3 # rock\n10 7 4\n", "utf-16")
    assert vs_km_s(velocity_of(tmp_path / "a.nd"), (0, 0, 0), (0, 0, 6)) == [3, 3.5]
    assert "2 × row of water" in said()


@pytest.mark.parametrize("heading", ["Vp/Vs", "vpvs", "Vp/Vs ratio"])
def test_a_column_of_ratios_is_used_and_others_are_named(tmp_path, said, heading):
    path = saved(tmp_path, f"top_km,Vp (km/s),{heading},Density\n0,5,2.5,2.4\n5,6,2,2.7\n")
    assert vs_km_s(velocity_of(path), (0, 0, 1), (0, 0, 6)) == [2, 3]
    assert "1 × column (Density)" in said()


@pytest.mark.parametrize(
    ("name", "levels", "attributes"),
    [
        ("depth", [0, -10], {"units": "km", "positive": "up"}),
        ("z", [0, 10_000], {"units": "metres", "positive": "down"}),
        ("elevation", [0, -10 / 0.3048e-3], {"units": "ft"}),
    ],
)
@pytest.mark.parametrize(("units", "per_km_s"), [("m s-1", 1000), ("km.s-1", 1), ("ft/s", 1 / 0.3048e-3)])
def test_a_volume_follows_its_attributes(tmp_path, name, levels, attributes, units, per_km_s):
    speeds = per_km_s * np.broadcast_to([3.0, 4.0], (2, 2, 2))
    model = xr.Dataset(
        {"vs": (("lat", "lon", name), speeds, {"units": units})}, MAP | {name: (name, levels, attributes)}
    )
    model.to_netcdf(tmp_path / "a.nc", engine="scipy")
    assert vs_km_s(velocity_of(tmp_path / "a.nc"), (0, 0, 2.5)) == pytest.approx([3.25])


def surface_km(path, latitude=46.2, longitude=7.5):
    return Topography.read(path, FRAME)(*FRAME.to_km([latitude], [longitude])).item()


@pytest.mark.parametrize(
    ("attributes", "depth_km"),
    [({"units": "feet"}, -0.6096), ({"units": "m", "positive": "down"}, 2), ({}, -2), ({"units": "z"}, -2)],
)
def test_a_surface_follows_its_attributes(tmp_path, said, attributes, depth_km):
    xr.Dataset({"z": (("lat", "lon"), np.full((2, 2), 2000.0), attributes)}, MAP).to_netcdf(
        tmp_path / "a.nc", engine="scipy"
    )
    assert surface_km(tmp_path / "a.nc") == pytest.approx(depth_km)
    assert ("no known length" in said()) == (attributes == {"units": "z"})


@pytest.mark.parametrize(("crs", "pixel"), [("EPSG:4326", 0.005), ("EPSG:32632", 400)])
def test_a_geotiff_in_any_projection_with_voids(tmp_path, crs, pixel):
    project = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)
    x, y = project.transform(7.5, 46.2)
    offsets = pixel * (np.arange(80) - 39.5)
    longitudes, latitudes = project.transform(*np.meshgrid(x + offsets, y - offsets), direction="INVERSE")
    elevations_m = 1000 + 3000 * (latitudes - 46.2) + 1000 * (longitudes - 7.5)
    elevations_m[:5, :5] = -32768
    transform = rasterio.Affine(pixel, 0, x - 40 * pixel, 0, -pixel, y + 40 * pixel)
    layout = {"width": 80, "height": 80, "count": 1, "dtype": "int16", "nodata": -32768, "compress": "lzw"}
    with rasterio.open(tmp_path / "a.tif", "w", crs=crs, transform=transform, **layout) as raster:
        raster.write(elevations_m.round().astype("int16"), 1)
    assert surface_km(tmp_path / "a.tif", 46.3, 7.45) == pytest.approx(-1.25, abs=0.008)
    if pixel > 1:  # a survey in the raster's own metres
        assert Topography.read(tmp_path / "a.tif", None)([x / 1000], [y / 1000]) == pytest.approx([-1], abs=0.002)
