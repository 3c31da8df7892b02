"""Lines and points from GeoJSON (RFC 7946), such as faults, coasts and towns to draw on maps."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import InputError
from gpu_coda.common.signatures import binary_signature
from gpu_coda.common.text import read_text

_CONVERT = "convert it with QGIS, or with ogr2ogr -f GeoJSON -t_srs EPSG:4326"
_NESTING = {"Point": 0, "MultiPoint": 1, "LineString": 1, "MultiLineString": 2, "Polygon": 2, "MultiPolygon": 3}
"""The number of lists round each position."""
_MEMBERS = {"FeatureCollection": "features", "GeometryCollection": "geometries"} | dict.fromkeys(
    _NESTING, "coordinates"
)


class Shape(NamedTuple):
    """A line, a polygon's ring, or with one row a point."""

    positions: Array
    """Rows of longitude and latitude, or of x and y in a local frame."""
    properties: Mapping[str, Any]


def read_geojson(path: Path, local: bool = False) -> list[Shape]:
    """In degrees of WGS 84, unless they are `local`. A `crs` member, which QGIS writes, is honoured."""
    if signature := binary_signature(path):
        raise InputError(f"{path} is {signature.name}, not GeoJSON; {_CONVERT}")
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is not GeoJSON (line {error.lineno}: {error.msg}); mend it, or {_CONVERT}") from None
    try:
        shapes = list(_shapes(content, {}))
        shapes = shapes if local else _in_degrees(shapes, content.get("crs"))
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    if not shapes:
        raise InputError(f"{path} has no lines, polygons or points")
    return shapes


def _shapes(member: Any, properties: Mapping[str, Any]) -> Iterator[Shape]:
    match member:
        case {"type": "FeatureCollection", "features": list(parts)} | {"geometries": list(parts)}:
            for number, part in enumerate(parts, 1):
                try:
                    yield from _shapes(part, properties)
                except ValueError as error:
                    raise ValueError(f"feature {number}: {error}") from None
        case {"type": "Feature"}:
            own = member.get("properties")
            if member.get("geometry") is not None:
                yield from _shapes(member["geometry"], own if isinstance(own, dict) else {})
        case {"type": str(kind), "coordinates": coordinates} if kind in _NESTING:
            for positions in _runs(coordinates, _NESTING[kind], kind):
                runs = positions[:, None] if kind == "MultiPoint" else [positions]
                yield from (Shape(run, properties) for run in runs)
        case {"type": str(kind)} if kind in _MEMBERS:
            raise ValueError(f'a {kind} needs a list named "{_MEMBERS[kind]}"')
        case {"type": kind}:
            known = ", ".join(["Feature", *_MEMBERS])
            raise ValueError(f"the type {json.dumps(kind)[:60]} is none of {known}; mend it, or {_CONVERT}")
        case _:
            raise ValueError(f"this is no GeoJSON feature or geometry; {_CONVERT}")


def _runs(coordinates: Any, nesting: int, kind: str) -> Iterator[Array]:
    """Heights are dropped."""
    if not isinstance(coordinates, list):
        raise ValueError(f"the coordinates of a {kind} are not nested as GeoJSON has them")
    if nesting > 1:
        for part in coordinates:
            yield from _runs(part, nesting - 1, kind)
    elif coordinates:
        yield np.array([_position(one, kind) for one in (coordinates if nesting else [coordinates])], float)


def _position(given: Any, kind: str) -> tuple[float, float]:
    match given:
        case [int(first) | float(first), int(second) | float(second), *_] if abs(first) + abs(second) < 1e12:
            return first, second
    raise ValueError(f"a position of a {kind} must be two numbers (found {json.dumps(given)[:60]})")


def _in_degrees(shapes: list[Shape], crs: Any) -> list[Shape]:
    if crs is not None:
        import pyproj

        try:
            transform = pyproj.Transformer.from_crs(crs["properties"]["name"], "OGC:CRS84", always_xy=True).transform
        except (KeyError, TypeError, pyproj.exceptions.ProjError):
            raise ValueError(f"its crs is unknown; {_CONVERT}") from None
        shapes = [shape._replace(positions=np.transpose(transform(*shape.positions.T.tolist()))) for shape in shapes]
    for shape in shapes:
        if (wild := ~(np.abs(shape.positions) <= [360, 90]).all(axis=1)).any():
            raise ValueError(
                f"{shape.positions[wild][0].tolist()} is not [longitude, latitude] in degrees. "
                "If the file is in a projection, it needs its crs member; or save it in WGS 84"
            )
    return shapes
