"""Figures of a survey before it is measured."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from gpu_coda.common.arrays import Array
from gpu_coda.earth.grid import Grid
from gpu_coda.methods.canvas import ACCENT, LINE, label_projections, length_unit
from gpu_coda.report.style import new_figure, plain

_MOST_NAMED = 25  # stations


def geometry(grid: Grid, sources_km: Array, stations_km: Array, names: Sequence[str]) -> Figure:
    """A map and two sections, with the grid's outline."""
    unit, per_km = length_unit(np.diff(grid.limits_km).max())
    figure = new_figure(13, 4.8, "Events, stations and the grid")
    sources = np.unique(sources_km, axis=0) * per_km
    limits = grid.limits_km * per_km
    stations, firsts = np.unique(stations_km * per_km, axis=0, return_index=True)
    for axes, across, up in label_projections(figure, unit):
        axes.plot(sources[:, across], sources[:, up], "o", color=LINE, markersize=3, alpha=0.6, label="events")
        axes.plot(stations[:, across], stations[:, up], "^", color=ACCENT, label="stations")
        corner = limits[across, 0], limits[up, 0]
        axes.add_patch(Rectangle(corner, np.ptp(limits[across]), np.ptp(limits[up]), fill=False, label="grid"))
        axes.autoscale_view()
        if up == 2:
            axes.invert_yaxis()
    if len(stations) <= _MOST_NAMED:
        for position, first in zip(stations, firsts, strict=True):
            name = plain(names[first])
            figure.axes[0].annotate(name, position[:2], xytext=(3, 3), textcoords="offset points", fontsize=7)
    figure.axes[2].legend(fontsize=9)
    return figure


def travel_times(distances_km: Array, picks_s: Array, used: Array, model_s: Array) -> Figure:
    """`picks_s` is (records, P and S), and `model_s` the same for the records that are `used`."""
    unit, per_km = length_unit(float(np.nanmax(distances_km)))
    figure = new_figure(7.5, 5, "Travel time against distance")
    axes = figure.subplots()
    dropped = np.setdiff1d(np.arange(len(distances_km)), used)
    for phase, colour, picked_s, expected_s in zip("PS", (LINE, ACCENT), picks_s.T, model_s.T, strict=True):
        axes.plot(distances_km[used] * per_km, expected_s, ".", color=colour, markersize=2, label=f"{phase}, model")
        if np.isfinite(picked_s[used]).any():
            axes.plot(
                distances_km[used] * per_km,
                picked_s[used],
                "o",
                color=colour,
                fillstyle="none",
                markersize=4,
                alpha=0.6,
                label=f"{phase}, picked",
            )
    if np.isfinite(picks_s[dropped]).any():
        axes.plot(np.repeat(distances_km[dropped], 2) * per_km, picks_s[dropped].ravel(), "kx", label="dropped")
    axes.set(xlabel=f"Hypocentral distance ({unit})", ylabel="Time after the origin (s)")
    axes.set_title("Where a record has no origin time, its first pick lies on the model by construction.", fontsize=8)
    axes.legend()
    return figure
