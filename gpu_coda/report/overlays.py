"""A user's own faults, coasts and places, in a study's km and with their styles."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.groups import grouped
from gpu_coda.earth.frame import Frame, near_longitude
from gpu_coda.formats.geojson import Shape

_COLOURS = ("#d7191c", "#00a6d6", "#000000", "#b05ad1", "#ff9500")  # of each file in turn
_USUAL_POINTS, _WIDEST_POINTS = 1.2, 6.0
_STEPS_ACROSS = 20  # an edge is straight in degrees, and so curved on the map


class Overlay(NamedTuple):
    """What one file has near the map in one style."""

    name: str
    colour: str
    width_points: float
    lines_km: Array
    """Rows of east and north, with a row of NaN between lines."""
    points_km: Array
    point_names: Sequence[str]


def overlays_of(
    files: Mapping[str, Sequence[Shape]], frame: Frame | None, limits_km: Array
) -> tuple[list[Overlay], list[str]]:
    """And a warning for each file that misses the map. `limits_km` are the grid's, east and north."""
    box = _box(frame, limits_km)
    overlays, warnings = [], []
    for number, (name, shapes) in enumerate(files.items()):
        near = [shape._replace(positions=run) for shape in shapes for run in _near(shape.positions, frame, box)]
        if not near:
            swapped = any(_near(shape.positions[:, ::-1], frame, box) for shape in shapes)
            advice = "GeoJSON has longitude before latitude" if swapped else "check its coordinates"
            warnings.append(f"Nothing of '{name}' is on the map; {advice if frame else 'give x and y in km'}.")
        style = partial(_style, usual_colour=_COLOURS[number % len(_COLOURS)])
        overlays += [_overlay(name, alike, style(alike[0]), frame) for alike in grouped(near, style)]
    return overlays, warnings


def _box(frame: Frame | None, limits_km: Array) -> Array:
    """(2, 2): the least and the greatest position on the map, in the files' coordinates."""
    if frame is None:
        return limits_km.T
    lattice_km = np.meshgrid(*(np.linspace(low, high, 9) for low, high in limits_km))
    positions = np.reshape(frame.to_degrees(*lattice_km)[::-1], (2, -1))
    return np.array([positions.min(axis=1), positions.max(axis=1)])


def _near(positions: Array, frame: Frame | None, box: Array) -> list[Array]:
    """The runs of a line that may cross the box, so that a file of the whole world costs the page nothing."""
    if frame:
        positions = np.column_stack([near_longitude(positions[:, 0], frame.longitude), positions[:, 1]])
    if len(positions) == 1:
        return [positions] if ((positions >= box[0]) & (positions <= box[1])).all() else []
    starts, ends = positions[:-1], positions[1:]
    crossing = ((np.maximum(starts, ends) >= box[0]) & (np.minimum(starts, ends) <= box[1])).all(axis=1)
    if frame:  # an edge on the far side of the earth may have an end at each side of the map
        crossing &= np.abs(ends - starts)[:, 0] < 180
    edges = np.flatnonzero(np.diff(np.r_[0, crossing, 0])).reshape(-1, 2)
    return [_divided(positions[first : last + 1], np.ptp(box, axis=0).min() / _STEPS_ACROSS) for first, last in edges]


def _divided(positions: Array, step: float) -> Array:
    counts = np.clip(np.ceil(np.abs(np.diff(positions, axis=0)).max(axis=1) / step), 1, 10 * _STEPS_ACROSS).astype(int)
    pieces = (
        np.linspace(*ends, count, endpoint=False) for ends, count in zip(pairwise(positions), counts, strict=True)
    )
    return np.vstack([*pieces, positions[-1]])


def _style(shape: Shape, usual_colour: str) -> tuple[str, float]:
    """By the properties of the simplestyle convention, which geojson.io writes."""
    from matplotlib.colors import is_color_like, to_hex

    colour = shape.properties.get("stroke" if len(shape.positions) > 1 else "marker-color")
    width = shape.properties.get("stroke-width")
    return (
        to_hex(colour) if isinstance(colour, str) and is_color_like(colour) else usual_colour,
        min(float(width), _WIDEST_POINTS) if isinstance(width, int | float) and width > 0 else _USUAL_POINTS,
    )


def _overlay(name: str, shapes: Sequence[Shape], style: tuple[str, float], frame: Frame | None) -> Overlay:
    def in_km(shape: Shape) -> Array:
        return np.column_stack(frame.to_km(*shape.positions.T[::-1])) if frame else shape.positions

    nothing, gap = np.empty((0, 2)), np.full((1, 2), np.nan)
    lines = [part for shape in shapes if len(shape.positions) > 1 for part in (in_km(shape), gap)]
    points = [shape for shape in shapes if len(shape.positions) == 1]
    names = [_name(shape.properties) for shape in points]
    return Overlay(name, *style, np.vstack([nothing, *lines]), np.vstack([nothing, *map(in_km, points)]), names)


def _name(properties: Mapping[str, Any]) -> str:
    """Without the control characters that pad a table's fields, since an SVG file cannot hold them."""
    name = next((str(value) for key, value in properties.items() if key.lower() in ("name", "title") and value), "")
    return re.sub(r"[\x00-\x20\x7f-\x9f]+", " ", name).strip()
