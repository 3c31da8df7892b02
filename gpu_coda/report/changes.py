"""The figures of change with time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gpu_coda.measure.measure_settings import band_slug
from gpu_coda.methods.quantity import Quantity
from gpu_coda.report.change_words import change_verdict, later_periods, period_label
from gpu_coda.report.layer import Layer
from gpu_coda.report.slices import side_by_side
from gpu_coda.report.style import Scale, label_dates, new_figure, plain
from gpu_coda.report.view import View
from gpu_coda.store.images import bands_of

_LEAST_FACTOR = 1.5  # of a colour scale, so that next to no change does not look like much
_MOST_SMALLEST = 30.0


def change_figures(
    change: xr.Dataset, quantities: Sequence[Quantity], view: View
) -> Iterator[tuple[str, str, Callable[[], Figure]]]:
    """Each one's name, caption and drawing."""
    bands = bands_of(change)
    caption = (
        "The change since the first period, if it is even over each region, with two standard deviations. "
        "They include the first period's error, which all the points of a line share."
    )
    yield "series", caption, partial(_series, bands, quantities)
    for label, band in bands.items():
        periods = later_periods(band)
        scales = [_scale(quantity, band) for quantity in quantities]
        for period in periods:
            layers = list(map(partial(_change_layer, period), quantities, scales))
            strongest = max(layers, key=lambda layer: np.abs(np.log(layer.values[layer.trusted])).max(initial=0))
            title = f"{label}, {period_label(period)}: {change_verdict(period)}"
            draw = partial(side_by_side, [view] * len(layers), layers, [view.through(strongest)] * len(layers), title)
            caption = "Over the first period's value. Pale blocks are not supported."
            yield f"{band_slug(label)}_{int(period['period'])}", caption, draw
        best = min(periods, key=lambda period: float(period[f"{quantities[0].name}_smallest_log_change"].min()))
        layers = [_smallest_layer(best, quantity) for quantity in quantities]
        through = view.strongest(1 / layers[0].values)
        caption = (
            f"The factor by which the middle of a Gaussian body, with a standard deviation of "
            f"{float(band['body_width_km']):.2g} km, would have had to change to be found four times in five."
        )
        title = f"The smallest change that would have shown, {label}, {period_label(best)}"
        draw = partial(side_by_side, [view] * len(layers), layers, [through] * len(layers), title)
        yield f"{band_slug(label)}_smallest", caption, draw


def _scale(quantity: Quantity, band: xr.Dataset) -> Scale:
    factor = max(float(np.exp(np.abs(band[f"{quantity.name}_log_change"]).max())), _LEAST_FACTOR)
    return Scale(f"Factor on {quantity.title}", 1 / factor, factor, logarithmic=True)


def _change_layer(period: xr.Dataset, quantity: Quantity, scale: Scale) -> Layer:
    name = f"{quantity.name}_log_change"
    return Layer(
        quantity.title.capitalize(), np.exp(period[name].values), scale, period[f"{name}_supported"].values > 0
    )


def _smallest_layer(period: xr.Dataset, quantity: Quantity) -> Layer:
    factors = np.exp(np.minimum(period[f"{quantity.name}_smallest_log_change"].values, np.log(_MOST_SMALLEST)))
    scale = Scale(f"Factor, up to {_MOST_SMALLEST:g}", 1, _MOST_SMALLEST, "rising", logarithmic=True)
    return Layer(quantity.title.capitalize(), factors, scale)


def _series(bands: Mapping[str, xr.Dataset], quantities: Sequence[Quantity]) -> Figure:
    first = next(iter(bands.values()))
    regions = first["region"].values
    starts, ends = (first[name].values.astype("datetime64[s]") for name in ("period_start", "period_end"))
    figure = new_figure(11, 1.2 + 2.3 * len(regions), "Change with time")
    panels = figure.subplots(len(regions), len(quantities), sharex=True, squeeze=False)
    for (row, column), axes in np.ndenumerate(panels):
        name = f"{quantities[column].name}_region_log_change"
        for number, (label, band) in enumerate(bands.items()):
            times = starts + (ends - starts) * (0.5 + 0.06 * (number - (len(bands) - 1) / 2))
            means, errors = (band[name + ending].values[:, row] for ending in ("", "_uncertainty"))
            axes.errorbar(times, means, 2 * errors, fmt="o-", markersize=4, linewidth=1, label=label)
        for edge in (*starts, ends[-1]):
            axes.axvline(edge, color="gainsboro", linewidth=0.8, zorder=0)
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.set(title=plain(str(regions[row])), ylabel=f"Change of ln {quantities[column].title}")
        label_dates(axes)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside right center", fontsize=8)
    return figure
