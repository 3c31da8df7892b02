"""Maps and vertical sections of images."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from gpu_coda.common.arrays import Array
from gpu_coda.methods.canvas import ACCENT
from gpu_coda.report import maps
from gpu_coda.report.layer import Layer
from gpu_coda.report.sheet import LABEL_POINTS, Row, arrange, colour_bars, draw_colour_bar, set_title
from gpu_coda.report.view import DOWN, EAST, NORTH, Block, View

_WIDTH_INCHES = 11.0
_PORTRAIT_INCHES = 4.3
_COLUMN_INCHES = 2.6
_FLATTEST = 0.22  # depth over length, of a section as it is drawn
_EXAGGERATIONS = (1, 2, 3, 5, 10, 20, 50)
_SURFACE_POINTS = 300
_TRACE: dict[str, Any] = {"color": "black", "linewidth": 0.5, "linestyle": ":"}
_RING: dict[str, Any] = {"marker": "o", "markersize": 13, "fillstyle": "none", "color": "black", "clip_on": False}
_RING["path_effects"] = [withStroke(linewidth=3, foreground="white")]


def _inches_per_km(across_km: float, up_km: float, width_inches: float, height_inches: float) -> float:
    return float(min(width_inches / across_km, height_inches / up_km))


def exaggeration_of(depth_km: float, length_km: float) -> int:
    """Of a section, so that it is not too flat to read."""
    needed = _FLATTEST * length_km / depth_km
    return next((factor for factor in _EXAGGERATIONS if factor >= needed), _EXAGGERATIONS[-1])


def _exaggeration_text(factor: int) -> str:
    return "true scale" if factor == 1 else f"vertical exaggeration ×{factor}"


def _paint_plane(axes: Any, view: View, layer: Layer, normal: int, through: Block) -> None:
    drawn = [axis for axis in range(3) if axis != normal]
    per_km = view.unit[1]
    plane = layer.cut(lambda whole: np.take(whole, through[normal], DOWN - normal))
    plane.paint(axes, view.limits_km[drawn] * per_km)
    offsets_km = np.abs(view.sources_km[:, normal] - view.centre_km(through)[normal])
    near = offsets_km <= max(view.sides_km[normal] / 10, view.block_km[normal] / 2)
    maps.mark_sites(axes, view.sources_km[near][:, drawn] * per_km, view.stations_km[:, drawn] * per_km)


def _frame_map(axes: Any, view: View, first: bool) -> None:
    """The first of a row has the latitudes, the names and the scale bar."""
    maps.draw_outlines(axes, view)
    maps.label_direction(axes, view, EAST, view.window_km[NORTH, 0])
    maps.label_direction(axes, view, NORTH, view.window_km[EAST, 0], upright=True)
    if first:
        maps.name_stations(axes, view)
        maps.draw_scale_bar(axes, view)
        maps.draw_legend(axes, view)
    else:
        axes.set(ylabel="", yticklabels=[])
    axes.set(xlim=view.window_km[EAST] * view.unit[1], ylim=view.window_km[NORTH] * view.unit[1])


def _draw_map(axes: Any, view: View, layer: Layer, through: Block, first: bool = True) -> None:
    if np.isnan(layer.values[through[DOWN]]).any():
        maps.draw_relief(axes, view)
    _paint_plane(axes, view, layer, DOWN, through)
    _frame_map(axes, view, first)
    set_title(axes, "\n".join(filter(None, [layer.title, view.coordinate_text(DOWN, through)])))


def _label_depth(axes: Any, view: View, first: bool) -> None:
    unit, per_km = view.unit
    axes.set_ylim(view.window_km[DOWN, ::-1] * per_km)
    axes.locator_params(axis="y", nbins=4)
    if first:
        axes.set_ylabel(f"Depth ({unit})", fontsize=LABEL_POINTS)
    else:
        axes.tick_params(labelleft=False)


def _draw_surface(axes: Any, view: View, points_km: Array, places_km: Array) -> None:
    """The study's elevation model at points east and north, which lie at these places along a section."""
    if view.ground:
        axes.plot(places_km * view.unit[1], view.ground(*points_km.T) * view.unit[1], color="black", linewidth=0.8)


def _draw_section(
    axes: Any, view: View, layer: Layer, along: int, through: Block, exaggeration: int, first: bool = True
) -> None:
    normal = NORTH if along == EAST else EAST
    _paint_plane(axes, view, layer, normal, through)
    points_km = np.tile(view.centre_km(through)[:2], (_SURFACE_POINTS, 1))
    first_km, last_km = view.limits_km[along]
    points_km[:, along] = np.linspace(first_km, last_km, _SURFACE_POINTS)
    _draw_surface(axes, view, points_km, points_km[:, along])
    maps.label_direction(axes, view, along, view.centre_km(through)[normal])
    _label_depth(axes, view, first)
    axes.set_xlim(view.window_km[along] * view.unit[1])
    set_title(axes, f"{view.coordinate_text(normal, through)}, {_exaggeration_text(exaggeration)}")


def overview(view: View, layer: Layer, through: Block, title: str) -> Figure:
    """Four maps, then the two vertical sections through a block."""
    levels = view.levels_to_map(layer.values, through[DOWN])
    east_km, north_km, down_km = view.sides_km
    exaggeration = exaggeration_of(down_km, max(east_km, north_km))
    map_scale = _inches_per_km(east_km, north_km, (_WIDTH_INCHES + 0.25) / len(levels) - 0.25, 4.2)
    section_scale = _inches_per_km(east_km + north_km, exaggeration * down_km, _WIDTH_INCHES - 0.25, 3.0)
    rows = [
        Row([east_km * map_scale] * len(levels), north_km * map_scale),
        Row([east_km * section_scale, north_km * section_scale], exaggeration * down_km * section_scale),
        colour_bars([5.5]),
    ]
    figure, (of_maps, of_sections, (bar,)) = arrange(title, rows)
    east, north, _ = view.centre_km(through) * view.unit[1]
    for axes, level in zip(of_maps, levels, strict=True):
        axes.axhline(north, **_TRACE)
        axes.axvline(east, **_TRACE)
        _draw_map(axes, view, layer, (through[EAST], through[NORTH], level), first=axes is of_maps[0])
    for axes, along in zip(of_sections, (EAST, NORTH), strict=True):
        _draw_section(axes, view, layer, along, through, exaggeration, first=along == EAST)
    draw_colour_bar(bar, layer.scale, [layer.values])
    return figure


def side_by_side(
    views: Sequence[View], layers: Sequence[Layer], throughs: Sequence[Block], title: str, marked: bool = False
) -> Figure:
    """A column for each layer: its map over its east-west section. Neighbours on one scale share a colour bar.

    If `marked`, a ring shows the block that they pass through.
    """
    width = _PORTRAIT_INCHES if len(layers) <= 2 else _COLUMN_INCHES
    sides_km = np.max([view.sides_km for view in views], axis=0)
    exaggeration = exaggeration_of(views[0].sides_km[DOWN], sides_km[EAST])
    scale = _inches_per_km(sides_km[EAST], max(sides_km[NORTH], exaggeration * sides_km[DOWN]), width, 1.15 * width)
    drawn_width = sides_km[EAST] * scale
    gap = 0.25 + width - drawn_width
    scales = [(scale, [layer.values for layer in run]) for scale, run in groupby(layers, lambda layer: layer.scale)]
    title_lines = max(len(layer.title.splitlines()) for layer in layers)
    rows = [
        Row([drawn_width] * len(layers), sides_km[NORTH] * scale, gap, above=0.3 + 0.16 * title_lines, below=0.4),
        Row([drawn_width] * len(layers), exaggeration * sides_km[DOWN] * scale, gap, below=0.45),
        colour_bars([len(values) * (width + 0.25) - 0.65 for _, values in scales], gap=0.65),
    ]
    figure, (of_maps, of_sections, bars) = arrange(title, rows)
    for column, (view, layer, through) in enumerate(zip(views, layers, throughs, strict=True)):
        view = view.widened_to(sides_km)
        first = column == 0 or not np.allclose(view.window_km, views[column - 1].widened_to(sides_km).window_km)
        of_maps[column].axhline(view.centre_km(through)[NORTH] * view.unit[1], **_TRACE)
        _draw_map(of_maps[column], view, layer, through, first)
        _draw_section(of_sections[column], view, layer, EAST, through, exaggeration, first)
        for axes, up in ((of_maps[column], NORTH), (of_sections[column], DOWN)) if marked else ():
            axes.plot(*view.centre_km(through)[[EAST, up]] * view.unit[1], **_RING)
    for bar, (shared, values) in zip(bars, scales, strict=True):
        draw_colour_bar(bar, shared, values)
    return figure


def along_profile(view: View, layer: Layer, ends_km: Array, through: Block, title: str) -> Figure:
    """A vertical section from A to B, beside a map of where it runs."""
    unit, per_km = view.unit
    length_km = float(np.linalg.norm(ends_km[1] - ends_km[0]))
    heading = (ends_km[1] - ends_km[0]) / length_km
    samples = 8 * max(layer.values.shape[1:])
    points_km = ends_km[0] + heading * length_km * (np.arange(samples)[:, None] + 0.5) / samples
    indices = np.floor((points_km - view.limits_km[:2, 0]) / view.block_km[:2]).astype(int)
    inside = ((indices >= 0) & (indices < layer.values.shape[:0:-1])).all(axis=1)
    east, north = np.where(inside, indices.T, 0)

    def along(whole: Array) -> Array:
        outside = False if whole.dtype == bool else np.nan
        return np.where(inside, whole[:, north, east], outside)

    exaggeration = exaggeration_of(view.sides_km[DOWN], length_km)
    east_km, north_km, height_km = view.sides_km * [1, 1, exaggeration]
    map_scale = _inches_per_km(east_km, north_km, _PORTRAIT_INCHES, 3.2)
    scale = _inches_per_km(length_km, height_km, 9, 4)
    rows = [Row([east_km * map_scale], north_km * map_scale), Row([length_km * scale], height_km * scale)]
    figure, ((map_axes,), (axes,), (bar,)) = arrange(title, [*rows, colour_bars([5.5])])
    map_axes.plot(*ends_km.T * per_km, color="black", linewidth=1.2)
    _draw_map(map_axes, view, layer, through)
    layer.cut(along).paint(axes, np.array([[0, length_km], view.limits_km[DOWN]]) * per_km)
    _draw_surface(axes, view, points_km, (points_km - ends_km[0]) @ heading)
    sites = []
    for sites_km in (view.sources_km, view.stations_km):
        offsets_km = sites_km[:, :2] - ends_km[0]
        near = np.abs(offsets_km @ [-heading[1], heading[0]]) <= length_km / 10
        sites.append(np.c_[offsets_km @ heading, sites_km[:, DOWN]][near] * per_km)
    maps.mark_sites(axes, *sites)
    for letter, end_km, side in zip("AB", ends_km, ("left", "right"), strict=True):
        map_axes.annotate(letter, end_km * per_km, xytext=(2, 2), textcoords="offset points", weight="bold")
        set_title(axes, letter, side)
    set_title(axes, _exaggeration_text(exaggeration))
    _label_depth(axes, view, first=True)
    axes.set_xlim(0, length_km * per_km)
    axes.set_xlabel(f"Distance along the profile ({unit})", fontsize=LABEL_POINTS)
    draw_colour_bar(bar, layer.scale, [layer.values])
    return figure


def survey_map(view: View, title: str) -> Figure:
    """The stations and events on the ground's relief."""
    east_km, north_km, _ = view.sides_km
    scale = _inches_per_km(east_km, north_km, 5.5, 5.5)
    figure, ((axes,),) = arrange(title, [Row([east_km * scale], north_km * scale, above=0.1)])
    axes.set_facecolor("0.94")
    maps.draw_relief(axes, view, brightness=(0.55, 1.0))
    maps.mark_sites(axes, view.sources_km[:, :2] * view.unit[1], view.stations_km[:, :2] * view.unit[1])
    axes.lines[0].set(color=ACCENT, markersize=4)
    _frame_map(axes, view, first=True)
    return figure
