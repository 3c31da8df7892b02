"""What makes a plane of blocks a map: degrees, a scale bar, shores, relief and the stations' names."""

import math
from typing import Any

import numpy as np
from matplotlib.colors import LightSource
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from gpu_coda.common.arrays import Array
from gpu_coda.common.groups import grouped
from gpu_coda.earth.frame import Frame
from gpu_coda.methods.canvas import AXIS_NAMES
from gpu_coda.methods.wording import figures
from gpu_coda.report.places import latitude_text, longitude_text
from gpu_coda.report.sheet import LABEL_POINTS, size_inches
from gpu_coda.report.style import plain
from gpu_coda.report.view import EAST, View
from gpu_coda.report.world import Box, raster_km, shaded_relief, shores_km

_INCHES_PER_TICK = 0.85
_NAME_POINTS = 7
_MOST_NAMES = 40
_BACKING = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.6}
_PLACE: dict[str, Any] = {"marker": "s", "markersize": 4.5, "markeredgecolor": "white", "linestyle": ""}


def _box(view: View) -> Box:
    west, east, south, north = view.limits_km[:2].ravel().tolist()
    return west, east, south, north


def shores_in(view: View) -> Array:
    """Rows of east and north in km, with a row of NaN between lines."""
    return shores_km(view.frame, _box(view)) if view.frame and view.shores else np.empty((0, 2))


def label_direction(axes: Any, view: View, direction: int, at_km: float, upright: bool = False) -> None:
    """Ticks east or north, along the line that lies at `at_km` in the other direction."""
    axis = axes.yaxis if upright else axes.xaxis
    unit, per_km = view.unit
    locator = MaxNLocator(max(round(size_inches(axes)[int(upright)] / _INCHES_PER_TICK), 2), steps=[1, 2, 5, 10])
    if view.frame is None:
        axis.set_major_locator(locator)
        axis.set_major_formatter("{x:.10g}")
        axis.set_label_text(f"{AXIS_NAMES[direction]} ({unit})", fontsize=LABEL_POINTS)
        return
    places_km, texts = _degree_ticks(view.frame, view.window_km[direction], direction, at_km, locator)
    axis.set_ticks(places_km * per_km, texts)


def _degree_ticks(
    frame: Frame, limits_km: Array, direction: int, at_km: float, locator: MaxNLocator
) -> tuple[Array, list[str]]:
    """Round longitudes or latitudes along a line: their places in km, and their texts."""
    along_km = np.linspace(limits_km[0], limits_km[1], 20)
    beside_km = np.full(len(along_km), at_km)
    if direction == EAST:
        degrees, as_text = frame.to_degrees(along_km, beside_km)[1], longitude_text
    else:
        degrees, as_text = frame.to_degrees(beside_km, along_km)[0], latitude_text
    ticks = np.array(locator.tick_values(degrees[0], degrees[-1]))
    decimals = max(-math.floor(math.log10(ticks[1] - ticks[0]) + 1e-6), 0)
    ticks = ticks[(ticks >= degrees[0]) & (ticks <= degrees[-1])]
    return np.interp(ticks, degrees, along_km), [as_text(tick, decimals) for tick in ticks]


def draw_relief(axes: Any, view: View, brightness: tuple[float, float] = (0.5, 0.85)) -> None:
    """In greys, behind all else, since shading over an image would change its colours."""
    box = _box(view)
    if view.ground:
        east_km, north_km = raster_km(box)
        steps_km = {"dx": east_km[0, 1] - east_km[0, 0], "dy": north_km[0, 0] - north_km[1, 0]}
        shade: Array | None = LightSource().hillshade(-view.ground(east_km, north_km), **steps_km)
    else:
        shade = shaded_relief(view.frame, box) if view.frame else None
    if shade is not None and np.ptp(shade) > 0:
        greys = np.interp(shade, np.percentile(shade, [0.5, 99.5]), brightness)
        extent = view.limits_km[:2].ravel() * view.unit[1]
        axes.imshow(greys, "gray", vmin=0, vmax=1, origin="lower", extent=extent, aspect="auto", zorder=-1)


def draw_outlines(axes: Any, view: View) -> None:
    """Shores, the user's own lines and points, and the contours of the study's elevation model."""
    per_km = view.unit[1]
    axes.plot(*shores_in(view).T * per_km, color="0.1", linewidth=0.6)
    for overlay in view.overlays:
        halo = [withStroke(linewidth=overlay.width_points + 1, foreground="white", alpha=0.7)]
        line: dict[str, Any] = {"linewidth": overlay.width_points, "path_effects": halo}
        axes.plot(*overlay.lines_km.T * per_km, color=overlay.colour, zorder=1.9, **line)
        axes.plot(*overlay.points_km.T * per_km, color=overlay.colour, zorder=1.9, **_PLACE)
    if view.ground:
        east_km, north_km = (axis_km[::2, ::2] for axis_km in raster_km(_box(view)))
        depth_km = view.ground(east_km, north_km)
        if np.ptp(depth_km) > 0:
            style = {"colors": "black", "linewidths": 0.3, "linestyles": "solid", "alpha": 0.45}
            axes.contour(east_km * per_km, north_km * per_km, depth_km, 6, **style)


def draw_legend(axes: Any, view: View) -> None:
    """Of the user's files, each in the first of its styles."""
    firsts = [alike[0] for alike in grouped(view.overlays, lambda overlay: overlay.name)]
    styles = [{} if len(overlay.lines_km) else _PLACE for overlay in firsts]
    marks = [Line2D([], [], color=one.colour, **style) for one, style in zip(firsts, styles, strict=True)]
    if marks:
        names = [plain(overlay.name) for overlay in firsts]
        axes.legend(marks, names, loc="lower right", fontsize=_NAME_POINTS, handlelength=1.2, borderpad=0.3)


def draw_scale_bar(axes: Any, view: View) -> None:
    unit, per_km = view.unit
    width = view.sides_km[EAST] * per_km
    decade = 10 ** math.floor(math.log10(width / 3.5))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= width / 3.5)
    left, bottom = 0.12 / size_inches(axes)
    ends = [left, left + length / width], [bottom, bottom]
    for colour, points in (("white", 4), ("black", 2)):
        axes.plot(*ends, color=colour, linewidth=points, solid_capstyle="butt", transform=axes.transAxes)
    place = left + length / width / 2, 1.5 * bottom
    style = {"ha": "center", "va": "bottom", "fontsize": _NAME_POINTS + 1, "bbox": _BACKING}
    axes.text(*place, f"{figures(length)} {unit}", transform=axes.transAxes, **style)


def name_stations(axes: Any, view: View) -> None:
    """And then the user's points: as many as fit without covering another name or a site."""
    sides_points = 72 * size_inches(axes)
    sites_km = np.vstack([view.stations_km[:, :2], *(overlay.points_km for overlay in view.overlays)])
    names = [*view.station_names, *(name for overlay in view.overlays for name in overlay.point_names)]
    places = (sites_km - view.window_km[:2, 0]) / view.sides_km[:2] * sides_points
    taken = np.hstack([places - 2.5, places + 2.5])
    for place, name in zip(places, names, strict=False):
        size = np.array([0.68 * len(name), 1.1]) * _NAME_POINTS
        for side in np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]):
            middle = place + side * (size / 2 + [3, 0.5])
            low, high = middle - size / 2, middle + size / 2
            covers = ((low < taken[:, 2:]) & (high > taken[:, :2])).all(axis=1).any()
            if name and not covers and (low > 0).all() and (high < sides_points).all():
                style = {"ha": "center", "va": "center", "fontsize": _NAME_POINTS, "bbox": _BACKING}
                axes.text(*middle / sides_points, name, transform=axes.transAxes, parse_math=False, **style)
                taken = np.vstack([taken, [*low, *high]])
                break
        if len(taken) - len(places) == _MOST_NAMES:
            return


def mark_sites(axes: Any, sources: Array, stations: Array) -> None:
    axes.plot(*sources.T, "o", color="black", markersize=1.8, markeredgewidth=0, alpha=0.6)
    axes.plot(*stations.T, "^", color="white", markeredgecolor="black", markersize=5, markeredgewidth=0.7)
