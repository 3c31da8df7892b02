"""Depth slices and vertical sections, at true aspect."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from gpu_coda.common.arrays import Array
from gpu_coda.methods.canvas import AXIS_NAMES, length_unit
from gpu_coda.report.shown import Shown
from gpu_coda.report.style import Scale, new_figure

EAST, NORTH, DOWN = range(3)

Block = tuple[int, int, int]

_FADE = 0.72


class Layer(NamedTuple):
    """Values over (depth, y, x) to draw. Blocks outside `trusted` fade, and `outlined` ones are ringed."""

    title: str
    values: Array
    scale: Scale
    trusted: Array | None = None
    outlined: Array | None = None
    departures: Array | None = None
    """Its anomalies, if they are not its departures from the middle of its scale."""

    @classmethod
    def of(cls, shown: Shown, title: str = "") -> "Layer":
        scale = Scale.of(shown.quantity, shown.values, shown.reference)
        return cls(title, shown.values, scale, shown.trusted, shown.significant, shown.departures())

    def cut(self, take: Callable[[Array], Array]) -> "Layer":
        """A plane of it. `take` gives the plane of any array over the blocks."""
        trusted = None if self.trusted is None else take(self.trusted)
        outlined = None if self.outlined is None else take(self.outlined)
        return Layer(self.title, take(self.values), self.scale, trusted, outlined)


@dataclass(frozen=True)
class View:
    """A grid with its events and stations. Triples are east, north, down."""

    centres_km: list[Array]
    block_km: Array
    sources_km: Array
    stations_km: Array

    @classmethod
    def of(cls, image: xr.Dataset, sources_km: Array, stations_km: Array) -> "View":
        axes = [image[name] for name in ("x", "y", "depth")]
        block_km = np.array([axis.attrs["block_km"] for axis in axes], float)
        centres_km = [axis.values for axis in axes]
        return cls(centres_km, block_km, np.unique(sources_km, axis=0), np.unique(stations_km, axis=0))

    @property
    def limits_km(self) -> Array:
        ends_km = np.array([axis[[0, -1]] for axis in self.centres_km])
        return ends_km + np.outer(self.block_km, [-0.5, 0.5])

    @property
    def sides_km(self) -> Array:
        return np.diff(self.limits_km)[:, 0]

    @property
    def unit(self) -> tuple[str, float]:
        return length_unit(self.sides_km.max())

    def strongest(self, departures: Array) -> Block:
        """The block at the heart of the strongest anomaly, favouring those near the network."""
        middle_km = np.concatenate([self.sources_km, self.stations_km]).mean(axis=0)
        offsets = [(self.centres_km[axis] - middle_km[axis]) / self.sides_km[axis] for axis in range(3)]
        nearness = np.exp(-4 * sum(offset**2 for offset in np.ix_(*offsets[::-1])))
        sizes = np.abs(gaussian_filter(np.nan_to_num(departures), 1.0))
        score = (sizes + 1e-12) * nearness * np.isfinite(departures)
        down, north, east = np.unravel_index(np.argmax(score), score.shape)
        return int(east), int(north), int(down)

    def through(self, layer: Layer) -> Block:
        """Where to cut a layer: at its strongest anomaly, a trusted one if there is any."""
        departures = layer.scale.departures(layer.values) if layer.departures is None else layer.departures
        return self.strongest(departures if layer.trusted is None else departures * (0.1 + layer.trusted))

    def centre_km(self, block: Block) -> Array:
        return np.array([axis[index] for axis, index in zip(self.centres_km, block, strict=True)])

    def block_at(self, point_km: Array) -> Block:
        east, north, down = (int(np.abs(self.centres_km[axis] - point_km[axis]).argmin()) for axis in range(3))
        return east, north, down

    def draw(self, axes: Any, layer: Layer, normal: int, index: int) -> None:
        """The plane of blocks number `index` along the axis `normal`."""
        across, up = (axis for axis in range(3) if axis != normal)
        unit, per_km = self.unit
        plane = layer.cut(lambda whole: np.take(whole, index, DOWN - normal))
        paint(axes, plane, self.limits_km[[across, up]] * per_km)
        at_km = round(self.centres_km[normal][index], 9) + 0.0  # so that a title has 0, not 1e-14 or -0
        near = np.abs(self.sources_km[:, normal] - at_km) <= max(self.sides_km[normal] / 10, self.block_km[normal] / 2)
        mark_sites(axes, self.sources_km[near][:, [across, up]] * per_km, self.stations_km[:, [across, up]] * per_km)
        if up == DOWN:
            axes.invert_yaxis()
        axes.set(xlabel=f"{AXIS_NAMES[across]} ({unit})", ylabel=f"{AXIS_NAMES[up]} ({unit})")
        digits = ".0f" if abs(at_km * per_km) >= 100 else ".3g"
        place = f"{AXIS_NAMES[normal].lower()} {at_km * per_km:{digits}} {unit}"
        axes.set_title(f"{layer.title}, {place}" if layer.title else place, fontsize=10, y=1)  # y spares a search
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.locator_params(axis="x", nbins=2 if np.abs(self.limits_km[across]).max() * per_km > 9999 else 5)


def paint(axes: Any, plane: Layer, limits: Array) -> None:
    """A layer of two dimensions, whose rows run along the second of `limits`."""
    colours = plane.scale.colours(plane.scale.norm(np.ma.masked_invalid(plane.values)))
    if plane.trusted is not None:
        faded = ~plane.trusted & np.isfinite(plane.values)
        colours[faded, :3] += _FADE * (0.88 - colours[faded, :3])
    axes.imshow(colours, origin="lower", extent=limits.ravel(), interpolation="nearest", aspect="equal")
    if plane.outlined is not None and plane.outlined.any() and not plane.outlined.all():
        fine = np.kron(plane.outlined, np.ones((4, 4)))
        axes.contour(fine, [0.5], colors="black", linewidths=0.8, origin="lower", extent=limits.ravel())
    axes.set(xlim=limits[0], ylim=limits[1])


def mark_sites(axes: Any, sources: Array, stations: Array) -> None:
    axes.plot(*sources.T, "o", color="black", markersize=1.6, markeredgewidth=0, alpha=0.6)
    axes.plot(*stations.T, "^", color="white", markeredgecolor="black", markersize=5.5, markeredgewidth=0.7)


def add_colour_bar(figure: Any, scale: Scale, **placing: Any) -> None:
    bar = figure.colorbar(ScalarMappable(scale.norm, scale.colours), label=scale.label, **placing)
    vertical = bar.orientation == "vertical"
    if ticks := scale.ticks():
        labels = [text.replace(", ", ",\n") for text in ticks.values()]
        bar.set_ticks(list(ticks), labels=labels, fontsize=8 if scale.names else None)
        bar.minorticks_off()
        return
    bar.ax.locator_params(nbins=5 if vertical else 4)
    set_limits = bar.ax.set_ylim if vertical else bar.ax.set_xlim
    set_limits(scale.least_shown, scale.high)


def overview(view: View, layer: Layer, through: Block, title: str) -> Figure:
    """Four depth slices, then the two vertical sections through a block."""
    finite = np.isfinite(layer.values)
    sampled = np.flatnonzero(finite.mean(axis=(1, 2)) > 0.2 * finite.mean())
    levels = sampled[np.linspace(0, len(sampled) - 1, 9)[[0, 2, 4, 6]].round().astype(int)]
    levels[np.abs(levels - through[DOWN]).argmin()] = through[DOWN]
    levels = np.unique(levels)
    east_km, north_km, down_km = view.sides_km
    map_inches = float(np.clip(9.5 / max(len(levels), 2) * north_km / east_km, 1.2, 4.5))
    section_inches = float(np.clip(9.5 * down_km / (east_km + north_km), 1.0, 4.2))
    figure = new_figure(12.5, map_inches + section_inches + 1.9, title)
    maps, sections = figure.subfigures(2, squeeze=False, height_ratios=[map_inches + 0.8, section_inches + 0.8])[:, 0]
    for axes, level in zip(maps.subplots(1, len(levels), squeeze=False)[0], levels, strict=True):
        view.draw(axes, layer, DOWN, level)
        axes.axhline(view.centres_km[NORTH][through[NORTH]] * view.unit[1], color="black", linewidth=0.4, linestyle=":")
        axes.axvline(view.centres_km[EAST][through[EAST]] * view.unit[1], color="black", linewidth=0.4, linestyle=":")
    cells = sections.subplots(1, 2, width_ratios=[east_km, north_km])
    for axes, normal in zip(cells, (NORTH, EAST), strict=True):
        view.draw(axes, layer, normal, through[normal])
    add_colour_bar(sections, layer.scale, ax=cells, aspect=15)
    return figure


def side_by_side(views: Sequence[View], layers: Sequence[Layer], throughs: Sequence[Block], title: str) -> Figure:
    """A column for each layer: its depth slice over its east-west section, each with its own colour bar."""
    east_km, north_km, down_km = views[0].sides_km
    heights = [float(np.clip(2.7 * side_km / east_km, 0.9, 4.5)) for side_km in (north_km, down_km)]
    figure = new_figure(3.4 * len(layers) + 0.3, sum(heights) + 2.5, title)
    cells = figure.subplots(2, len(layers), squeeze=False, height_ratios=heights)
    for column, view, layer, through in zip(cells.T, views, layers, throughs, strict=True):
        view.draw(column[0], layer, DOWN, through[DOWN])
        view.draw(column[1], layer._replace(title=""), NORTH, through[NORTH])
        add_colour_bar(figure, layer.scale, ax=column, location="bottom", shrink=0.85)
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

    figure = new_figure(12.5, float(np.clip(7.5 * view.sides_km[DOWN] / length_km, 2.8, 6)) + 1.3, title)
    map_axes, axes = figure.subplots(1, 2, width_ratios=[1, 2.4])
    view.draw(map_axes, layer, DOWN, through[DOWN])
    map_axes.plot(*ends_km.T * per_km, color="black", linewidth=1.2)
    paint(axes, layer.cut(along), np.array([[0, length_km], view.limits_km[DOWN]]) * per_km)
    sites = []
    for sites_km in (view.sources_km, view.stations_km):
        offsets_km = sites_km[:, :2] - ends_km[0]
        near = np.abs(offsets_km @ [-heading[1], heading[0]]) <= length_km / 10
        sites.append(np.c_[offsets_km @ heading, sites_km[:, DOWN]][near] * per_km)
    mark_sites(axes, *sites)
    for letter, end_km, side in zip("AB", ends_km, ("left", "right"), strict=True):
        map_axes.annotate(letter, end_km * per_km, xytext=(2, 2), textcoords="offset points", weight="bold")
        axes.set_title(letter, loc=side)
    axes.invert_yaxis()
    axes.set(xlabel=f"Distance along the profile ({unit})", ylabel=f"Depth ({unit})")
    add_colour_bar(figure, layer.scale, ax=axes, shrink=0.8)
    return figure
