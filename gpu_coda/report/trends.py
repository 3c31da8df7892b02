"""How the quantities of an image change with depth and with frequency."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

from gpu_coda.common.arrays import Array
from gpu_coda.methods.canvas import LINE
from gpu_coda.report.shown import Shown
from gpu_coda.report.style import at_least_an_octave, new_figure
from gpu_coda.report.view import DOWN, View

_PERCENTILES = [5, 50, 95]


def trends(view: View, bands: Sequence[Shown]) -> Figure:
    """Of one logarithmic quantity: the median and the spread of its blocks, by level and, if several, by band."""
    figure = new_figure(5.4, 3.3, bands[0].quantity.label)
    by_depth, *by_frequency = figure.subplots(1, min(len(bands), 2), squeeze=False)[0]
    unit, per_km = view.unit
    for shown in bands:
        values = shown.values.reshape(len(shown.values), -1)
        levels = np.isfinite(values).any(axis=1)
        low, middle, high = np.nanpercentile(values[levels], _PERCENTILES, axis=1)
        depths = view.centres_km[DOWN][levels] * per_km
        colour = by_depth.semilogx(middle, depths, label=shown.band)[0].get_color()
        if shown.trusted is not None:
            marked = np.asarray(shown.trusted.any(axis=(1, 2)))[levels]
            by_depth.plot(middle[marked], depths[marked], ".", color=colour)
        by_depth.fill_betweenx(depths, low, high, color=colour, alpha=0.15, linewidth=0)
    by_depth.set(ylabel=f"Depth ({unit})", ylim=view.window_km[DOWN, ::-1] * per_km)
    by_depth.set_xlim(at_least_an_octave(by_depth.get_xlim()))
    _plain_logarithms(by_depth.xaxis, most=3)
    by_depth.legend(fontsize=8)
    for axes in by_frequency:
        bands = sorted(bands, key=lambda shown: float(shown.image["band"]))
        centres_hz = [float(shown.image["band"]) for shown in bands]
        shared = _common_blocks(bands)
        samples = [shown.values[shared] if shared.any() else shown.values for shown in bands]
        low, middle, high = np.transpose([np.nanpercentile(values, _PERCENTILES) for values in samples])
        axes.errorbar(centres_hz, middle, [middle - low, high - middle], fmt="o-", color=LINE, capsize=3)
        axes.set(xscale="log", yscale="log", xlabel="Frequency (Hz)")
        axes.set_ylim(at_least_an_octave(axes.get_ylim()))
        axes.margins(x=0.25)
        axes.set_xticks(centres_hz, [f"{centre_hz:.3g}" for centre_hz in centres_hz])
        axes.set_xticks([], minor=True)
        _plain_logarithms(axes.yaxis, most=6)
    return figure


def _common_blocks(bands: Sequence[Shown]) -> Array:
    """So that the bands are compared over the same ground: what all of them support, if there is any."""
    valued = np.isfinite([shown.values for shown in bands]).all(axis=0)
    trusted = np.all([valued, *(shown.trusted for shown in bands if shown.trusted is not None)], axis=0)
    return np.asarray(trusted if trusted.any() else valued)


def _plain_logarithms(axis: Any, most: int) -> None:
    """The ticks are fixed: with under two in view, LogLocator would crowd the axis with linear ones."""
    low, high = axis.get_view_interval()
    decades = 10 ** np.arange(np.floor(np.log10(low)), np.log10(high))
    for steps in ((1, 2, 3, 5), (1, 2, 5), (1, 3), (1,)):
        ticks = [tick for tick in np.outer(decades, steps).ravel() if low <= tick <= high]
        if len(ticks) <= most:
            break
    axis.set(major_locator=FixedLocator(ticks, nbins=most), major_formatter="{x:g}", minor_formatter="")
