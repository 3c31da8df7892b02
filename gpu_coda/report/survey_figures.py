"""Figures of a survey before it is measured."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from gpu_coda.common.arrays import Array
from gpu_coda.earth.grid import Grid
from gpu_coda.methods.canvas import ACCENT, LINE, label_projections, length_unit
from gpu_coda.report.style import new_figure, plain

_MOST_NAMED = 25  # stations


class SectionTrace(NamedTuple):
    distance_km: float
    lapse_s: Array
    samples: Array
    model_s: Array
    """P and S, as is `picks_s`."""
    picks_s: Array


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


def record_sections(sections: Mapping[str, Sequence[SectionTrace]]) -> Figure:
    """A panel for each title, with every trace at its distance and scaled to its own peak."""
    figure = new_figure(max(5 * len(sections), 7), 7, "Record sections, with the P and S of the velocity model")
    for axes, (title, traces) in zip(
        figure.subplots(1, len(sections), squeeze=False)[0], sections.items(), strict=True
    ):
        unit, per_km = length_unit(max((trace.distance_km for trace in traces), default=1))
        axes.set(xlabel="Time after the origin (s)", ylabel=f"Hypocentral distance ({unit})")
        axes.set_title(plain(title), fontsize=10)
        if not traces:
            continue
        traces = sorted(traces, key=lambda trace: trace.distance_km)
        distances = per_km * np.array([trace.distance_km for trace in traces])
        height = max(np.ptp(distances), 0.1 * distances[-1]) / max(1.2 * len(traces), 12)
        for distance, trace in zip(distances, traces, strict=True):
            scaled = trace.samples / max(np.abs(trace.samples).max(), 1e-300)
            axes.plot(trace.lapse_s, distance + height * scaled, color="0.35", linewidth=0.4)
        for column, (phase, colour) in enumerate(zip("PS", (LINE, ACCENT), strict=True)):
            model_s = [trace.model_s[column] for trace in traces]
            axes.plot(model_s, distances, "|-", color=colour, markersize=12, linewidth=1, label=f"{phase}, model")
            picks_s = [trace.picks_s[column] for trace in traces]
            if np.isfinite(picks_s).any():
                axes.plot(picks_s, distances, "o", color=colour, fillstyle="none", label=f"{phase}, picked")
        axes.margins(x=0)
    if figure.axes[0].lines:
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure
