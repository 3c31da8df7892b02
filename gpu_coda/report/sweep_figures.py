"""Figures of a sweep: cost and quality against what was varied, and the images side by side."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gpu_coda.common.arrays import Array
from gpu_coda.measure.measure_settings import band_label
from gpu_coda.report.contents import METHOD_TITLES, values_of
from gpu_coda.report.slices import Layer, View, side_by_side
from gpu_coda.report.style import Scale, new_figure, plain, save_figure

_PANELS = {
    "time_s": "Time (s)",
    "peak_memory_mb": "Peak memory (MB)",
    "misfit": "Misfit over a uniform medium's",
    "held_out_misfit": "Misfit of held-out events",
    "resolved_volume_km3": "Resolved volume (km³)",
    "likeness": "Correlation with the finest image",
}
_MOST_IMAGES = 8


class Entry(NamedTuple):
    changes: Mapping[str, Any]
    row: dict[str, Any]
    image: xr.Dataset

    @property
    def label(self) -> str:
        return plain("\n".join(map(_short, self.changes.values())))


def _short(value: Any) -> str:
    if isinstance(value, list):
        return ("×" if all(isinstance(one, int) for one in value) and len(value) == 3 else " ").join(map(_short, value))
    return f"{value:g}" if isinstance(value, float) else str(value)[:30]


def draw_sweep(
    groups: Mapping[tuple[str, int], list[Entry]], sources_km: Array, stations_km: Array, folder: Path
) -> None:
    save_figure(_curves(groups), folder / "sweep.png")
    for (method, band), entries in groups.items():
        shown = [
            entries[index] for index in np.unique(np.linspace(0, len(entries) - 1, _MOST_IMAGES).round().astype(int))
        ]
        views = [View.of(entry.image, sources_km, stations_km) for entry in shown]
        layers = [Layer(entry.label, values_of(entry.image), Scale.of(entry.image)) for entry in shown]
        point_km = views[-1].centre_km(views[-1].through(layers[-1]))
        figure = side_by_side(views, layers, [view.block_at(point_km) for view in views], METHOD_TITLES[method])
        save_figure(figure, folder / f"images_{method}_band{band + 1}.png")


def _curves(groups: Mapping[tuple[str, int], list[Entry]]) -> Figure:
    everything = [entry for entries in groups.values() for entry in entries]
    labels = list(dict.fromkeys(entry.label for entry in everything))
    figure = new_figure(13, 7.5, "Cost and quality. A cross marks time windows that are too long for the blocks.")
    for axes, (column, title) in zip(figure.subplots(2, 3).flat, _PANELS.items(), strict=True):
        for (method, band), entries in groups.items():
            places = np.array([labels.index(entry.label) for entry in entries])
            values = np.array([entry.row.get(column, np.nan) for entry in entries])
            bands = {band_label(entry.row["low_hz"], entry.row["high_hz"]) for entry in entries}
            axes.plot(
                places,
                values,
                "o-",
                label=f"{METHOD_TITLES[method]}, {bands.pop() if len(bands) == 1 else f'band {band + 1}'}",
            )
            warned = [bool(entry.row["warning"]) for entry in entries]
            axes.plot(places[warned], values[warned], "kx", markersize=10)
        every = -(-len(labels) // 12)
        axes.set_xticks(range(0, len(labels), every), labels[::every], rotation=30 * (len(labels) > 3), fontsize=8)
        axes.set(
            ylabel=title,
            xlabel=plain(", ".join(everything[0].changes)),
            yscale="log" if column == "time_s" else "linear",
        )
    figure.axes[0].legend(fontsize=8)
    return figure
