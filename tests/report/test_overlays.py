"""A user's own GeoJSON, from the file to the map's km."""

import json

import numpy as np
import pytest
from obspy.geodetics import gps2dist_azimuth

from gpu_coda.common.errors import InputError
from gpu_coda.earth.frame import Frame
from gpu_coda.formats.geojson import read_geojson
from gpu_coda.report.overlays import overlays_of
from tests.surveys import STUDY, write_study

LIMITS_KM = np.array([[-50.0, 50], [-50, 50]])
LINE = [[9.0, 46.0], [9.1, 46.1, 850]]


def feature(kind, coordinates, **properties):
    return {"type": "Feature", "properties": properties or None, "geometry": {"type": kind, "coordinates": coordinates}}


def collection(*features, **members):
    return {"type": "FeatureCollection", "features": features, **members}


@pytest.fixture
def read(tmp_path):
    def shapes(content, local=False):
        (path := tmp_path / "faults.geojson").write_text(content if isinstance(content, str) else json.dumps(content))
        return read_geojson(path, local)

    return shapes


def test_every_kind_of_geometry_is_read(read):
    ring = [[9, 46], [9.1, 46], [9, 46.1], [9, 46]]
    kinds = {"Point": LINE[0], "MultiPoint": LINE, "LineString": LINE, "MultiLineString": [LINE, []]}
    features = [feature(*pair) for pair in (kinds | {"Polygon": [ring, ring], "MultiPolygon": [[ring]]}).items()]
    nested = {"type": "GeometryCollection", "geometries": [features[2]["geometry"]]}
    shapes = read(collection(*features, {"type": "Feature", "geometry": nested}, {"type": "Feature", "geometry": None}))
    assert [len(shape.positions) for shape in shapes] == [1, 1, 1, 2, 2, 4, 4, 4, 2]
    assert shapes[3].positions.tolist() == [[9, 46], [9.1, 46.1]]


def test_a_file_in_utm_comes_to_degrees(read):
    """The zone's meridian is 9°E, and it is 4,984,944 m from the equator to 45°N."""
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}}
    (shape,) = read(collection(feature("Point", [500_000, 0.9996 * 4_984_944]), crs=crs))
    assert shape.positions[0] == pytest.approx([9, 45], abs=1e-5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("9.0 46.0\n9.1 46.1", "not GeoJSON .line 1"),
        ("\0\0\x27\x0a", "is a shapefile, not GeoJSON; convert"),
        ([LINE], "no GeoJSON feature"),
        ({"type": "Topology", "arcs": []}, 'the type "Topology" is none of .*; mend it, or convert'),
        (collection(feature("linestring", LINE)), 'feature 1: the type "linestring" is none of .*LineString'),
        ({"type": "Point", "Coordinates": LINE[0]}, 'a Point needs a list named "coordinates"'),
        (collection(), "no lines"),
        (
            collection(feature("Point", LINE[0]), feature("LineString", LINE[0])),
            "feature 2: a position of a LineString",
        ),
        (feature("Point", ["9", "46"]), "must be two numbers"),
        (feature("Point", [9, float("nan")]), "must be two numbers"),
        (feature("Polygon", 4), "not nested"),
        (feature("Point", [46.2, -122.2]), r"is not \[longitude, latitude\]"),
        (feature("Point", [500_000, 5e6]), "needs its crs"),
        (collection(feature("Point", LINE[0]), crs={"properties": {"name": "mine"}}), "crs is unknown"),
    ],
)
def test_a_wrong_file_is_refused_with_its_name_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=f"faults.geojson.*{message}"):
        read(content)


def test_only_what_crosses_the_map_is_kept_even_at_the_date_line(read):
    world = collection(
        feature("LineString", [[170, -17.2], [179, -17.2], [-179, -17.2], [-170, -17.2]], stroke="#00ff00"),
        feature("LineString", [[-1, -17], [1, -17]]),
        feature("Point", [-179.9, -16.8], NAME="New\r\nTown \0\0"),
        feature("Point", [0, 0]),
    )
    (line, town), warnings = overlays_of({"mine": read(world)}, Frame(-17, 180), LIMITS_KM)
    assert (line.colour, town.point_names, len(town.lines_km), warnings) == ("#00ff00", ["New Town"], 0, [])
    metres, azimuth, _ = gps2dist_azimuth(-17, 180, -16.8, -179.9)
    assert town.points_km[0] == pytest.approx(metres / 1000 * np.sin(np.radians([azimuth, 90 - azimuth])), abs=0.01)
    east_km, north_km = line.lines_km[:-1].T
    assert east_km[[0, -1]] == pytest.approx([-106.4, 106.4], abs=0.2)
    assert np.interp(0, east_km, north_km) == pytest.approx(-22.13, abs=0.02)  # a chord would pass 0.3 km off


def test_a_file_that_misses_the_map_is_named_and_a_local_one_is_in_km(read):
    swapped = read(feature("LineString", [[46, 9], [46.1, 9.1]]))
    found, (warning,) = overlays_of({"mine": swapped}, Frame(46, 9), LIMITS_KM)
    assert (found, warning) == ([], "Nothing of 'mine' is on the map; GeoJSON has longitude before latitude.")
    (tunnel,), _ = overlays_of({"tunnel": read(feature("LineString", [[0, 0], [0, 400]]), local=True)}, None, LIMITS_KM)
    assert tunnel.lines_km[[0, -2]].tolist() == [[0, 0], [0, 400]]


@pytest.mark.parametrize("stage", ["check", "run"])
def test_a_missing_file_is_found_before_any_image_is_made(tmp_path, command, stage):
    status, _, said = command(stage, write_study(tmp_path, text=STUDY + '[report]\ngeojson = "lost.geojson"\n'))
    assert (status, "report.geojson" in said, "lost.geojson does not exist" in said) == (2, True, True)
    assert not (tmp_path / "out" / "images").exists()
