"""Each export is read back by another program's reader, and an off-centre spike must land where it is."""

import csv
import shutil
import subprocess

import meshio
import numpy as np
import pytest
import rasterio
import xarray as xr
from obspy.geodetics import gps2dist_azimuth

import gpu_coda as gc
from gpu_coda.store.exports import write_grids
from gpu_coda.store.images import read_image, write_image
from gpu_coda.study.reporting import export
from gpu_coda.study.schema import load_study
from tests.surveys import write_study

CHANGES = {
    "grid.origin": [46.2, 7.5],
    "grid.x_km": [-20, 20],
    "grid.y_km": [-15, 15],
    "grid.depth_km": [-1, 9],
    "grid.blocks": [10, 6, 5],
    "report.formats": [],
}
EAST_KM, NORTH_KM, DEPTH_KM = 14, -7.5, 2
NAME = "backprojection_4-8Hz"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = write_study(tmp_path_factory.mktemp("export"))
    gc.run(path, changes=CHANGES)
    study = load_study(path, CHANGES)
    image = read_image(study.image_path("backprojection"))
    image["alpha"].values[:] = 1
    image["alpha"].loc[{"x": EAST_KM, "y": NORTH_KM, "depth": DEPTH_KM}] = 7
    image["alpha"].values[0, :, 0, 0] = np.nan
    write_image(study.image_path("backprojection"), image)
    export(study, [], None)
    return study.output / "export"


def assert_at_the_spike(latitude, longitude, within_km=0.002):
    metres, azimuth, _ = gps2dist_azimuth(46.2, 7.5, latitude, longitude)
    found_km = metres / 1000 * np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])
    assert found_km == pytest.approx([EAST_KM, NORTH_KM], abs=within_km)


def test_vtk(folder):
    mesh = meshio.read(folder / "vtk" / f"{NAME}.vtk")
    values = {name: arrays[0].ravel() for name, arrays in mesh.cell_data.items()}
    spike = np.nanargmax(values["alpha"])
    assert mesh.points[mesh.cells[0].data[spike]].mean(axis=0) == pytest.approx([EAST_KM, NORTH_KM, -DEPTH_KM])
    assert_at_the_spike(values["latitude"][spike], values["longitude"][spike])
    assert (len(values["hits"]), np.isnan(values["alpha"]).sum()) == (300, 5)


def test_grids_through_gdal(folder):
    paths = sorted((folder / "grids" / NAME).iterdir())
    assert [path.name for path in paths][:2] == ["000_depth_0km.nc", "001_depth_2km.nc"]
    with rasterio.open(paths[1]) as grid:
        values = grid.read(1)
        longitudes, latitudes = grid.xy(*np.nonzero(values == 7))
        assert grid.crs.to_epsg() == 4326
    assert_at_the_spike(np.mean(latitudes), np.mean(longitudes), 0.3)
    assert np.isnan(values[-1, 0]) and values[0, 1] == 1
    with rasterio.open(paths[0]) as grid:
        assert np.nanmax(grid.read(1)) == 1


def output_of(program, *arguments, folder):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    return subprocess.run(
        [program, *map(str, arguments)], cwd=folder, capture_output=True, text=True, check=True
    ).stdout


def test_gmt_sees_the_range_of_a_grid(folder, tmp_path):
    fields = output_of("gmt", "grdinfo", "-Cn", folder / "grids" / NAME / "001_depth_2km.nc", folder=tmp_path).split()
    assert [float(field) for field in fields[4:6]] == [1, 7]


def test_gdal_reprojects_the_image_file(folder, tmp_path):
    source = f"NETCDF:{folder.parent / 'images' / 'backprojection.nc'}:alpha"
    output_of("gdalwarp", "-t_srs", "EPSG:4326", "-ts", 200, 200, source, "map.tif", folder=tmp_path)
    with rasterio.open(tmp_path / "map.tif") as warped:
        longitudes, latitudes = warped.xy(*np.nonzero(warped.read(2) == 7))
    assert_at_the_spike(np.mean(latitudes), np.mean(longitudes), 0.3)


def test_grids_of_a_local_survey_are_in_metres(folder, tmp_path):
    image = (
        read_image(folder.parent / "images" / "backprojection.nc")
        .isel(band=0)
        .drop_vars(["crs", "latitude", "longitude"])
    )
    with rasterio.open(list(write_grids(image, tmp_path))[1]) as grid:
        assert np.mean(grid.xy(*np.nonzero(grid.read(1) == 7)), axis=1) == pytest.approx(
            [1000 * EAST_KM, 1000 * NORTH_KM]
        )


def test_text_columns(folder):
    rows = np.genfromtxt(folder / "murat" / f"{NAME}.txt", delimiter=",")
    assert rows.shape == (300, 9)
    assert rows[:5, 2].tolist() == [0, -2000, -4000, -6000, -8000]
    (spike,) = rows[rows[:, 3] == 7]
    assert_at_the_spike(*spike[:2])
    assert spike[2] == -1000 * DEPTH_KM
    with (folder / "surfer" / f"{NAME}.csv").open() as file:
        lines = list(csv.DictReader(file))
    (line,) = (one for one in lines if one["alpha"] == "7")
    assert (len(lines), list(line)[:3], line["elevation_m"]) == (295, ["longitude", "latitude", "elevation_m"], "-2000")
    assert_at_the_spike(float(line["latitude"]), float(line["longitude"]))


def test_the_image_file_itself_places_the_spike(folder):
    image = xr.load_dataset(folder.parent / "images" / "backprojection.nc")
    spike = image.isel(image.alpha.argmax(...))
    assert_at_the_spike(float(spike.latitude), float(spike.longitude))


def test_the_command_takes_formats_and_a_folder(folder, tmp_path, command):
    study = folder.parents[1] / "study.toml"
    assert command("export", study, "--format", "vtk", "-o", tmp_path)[0] == 0
    assert [path.name for path in tmp_path.rglob("*.*")] == [f"{NAME}.vtk"]
    assert "choose from vtk" in command("export", study, "--format", "tiff")[2]
