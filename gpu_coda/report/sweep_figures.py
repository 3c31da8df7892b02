"""Figures of a sweep: cost and quality against what was varied, and the images side by side."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from gpu_coda.common.arrays import Array
from gpu_coda.common.groups import grouped
from gpu_coda.report.layer import Layer, on_one_scale
from gpu_coda.report.shown import Shown
from gpu_coda.report.slices import side_by_side
from gpu_coda.report.style import new_figure, plain, save_figure
from gpu_coda.report.view import View
from gpu_coda.store.sweep_rows import SweepRow

_PANELS = {
    "time_s": "Time (s)",
    "peak_memory_mb": "Peak memory (MB)",
    "misfit": "Misfit, over that with no image",
    "held_out_misfit": "Misfit of held-out events",
    "resolved_volume_km3": "Resolved volume (km³)",
    "likeness": "Correlation with the finest image",
}
_MOST_IMAGES = 8


class Entry(NamedTuple):
    """One image of one case."""

    changes: Mapping[str, Any]
    row: SweepRow
    shown: Shown
    band_number: int
    """From 1, in the case's own order."""

    @property
    def label(self) -> str:
        return "\n".join(map(_short, self.changes.values()))


def _short(value: Any) -> str:
    if isinstance(value, list):
        blocks = len(value) == 3 and all(isinstance(one, int) for one in value)
        return ("×" if blocks else " ").join(map(_short, value))
    return f"{value:g}" if isinstance(value, float) else str(value)[:30]


def draw_sweep(entries: Sequence[Entry], sources_km: Array, stations_km: Array, folder: Path) -> None:
    """Write sweep.png, and the images of each method, quantity and band side by side."""
    groups = grouped(entries, lambda entry: (entry.shown.name, entry.band_number))
    save_figure(_curves(groups), folder / "sweep.png")
    for group in groups:
        places = np.unique(np.linspace(0, len(group) - 1, _MOST_IMAGES).round().astype(int))
        chosen = [group[place] for place in places]
        views = [View.of(entry.shown.image, sources_km, stations_km) for entry in chosen]
        layers = on_one_scale([Layer.of(entry.shown, entry.label) for entry in chosen])
        point_km = views[-1].centre_km(views[-1].through(layers[-1]))
        first = group[0]
        figure = side_by_side(views, layers, [view.block_at(point_km) for view in views], first.shown.title)
        save_figure(figure, folder / f"images_{first.shown.name}_band{first.band_number}.png")


def _curves(groups: Sequence[Sequence[Entry]]) -> Figure:
    labels = list(dict.fromkeys(entry.label for group in groups for entry in group))
    varied = plain(", ".join(groups[0][0].changes))
    every = math.ceil(len(labels) / 12)
    figure = new_figure(13, 7.5, "Cost and quality. A cross marks time windows that are too long for the blocks.")
    for axes, (column, title) in zip(figure.subplots(2, 3).flat, _PANELS.items(), strict=True):
        for group in groups:
            places = np.array([labels.index(entry.label) for entry in group])
            values = np.array([getattr(entry.row, column) for entry in group])
            first = group[0]
            one_band = all(entry.shown.band == first.shown.band for entry in group)
            band = first.shown.band if one_band else f"band {first.band_number}"
            axes.plot(places, values, "o-", label=f"{first.shown.title}, {band}")
            warned = [bool(entry.row.warning) for entry in group]
            axes.plot(places[warned], values[warned], "kx", markersize=10)
        axes.set_xticks(
            range(0, len(labels), every), list(map(plain, labels[::every])), rotation=30 * (len(labels) > 3), fontsize=8
        )
        axes.set(ylabel=title, xlabel=varied, yscale="log" if column == "time_s" else "linear")
    figure.axes[0].legend(fontsize=8)
    return figure
