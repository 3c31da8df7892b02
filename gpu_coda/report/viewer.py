"""The data of the page's interactive viewer, which viewer.js draws."""

import base64
import html
import math
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from gpu_coda.common.arrays import Array
from gpu_coda.report.contents import Contents
from gpu_coda.report.shown import Shown
from gpu_coda.report.slices import Layer, View
from gpu_coda.report.style import Scale
from gpu_coda.store.images import frame_of

_MOST_VALUES = 2_500_000  # over all images, which holds the page to a size that mail accepts
_MOST_SITES = 3000
_LEVELS = 2**15 - 2
_COLOUR_STEPS = 64


def viewer_data(contents: Contents) -> dict[str, Any]:
    """As JSON takes it."""
    total = sum(shown.values.size for shown in contents.shown)
    stride = math.ceil((total / _MOST_VALUES) ** (1 / 3))
    unit, per_km = View.of(contents.shown[0].image, contents.sources_km, contents.stations_km).unit
    records = contents.measurements.records
    used = contents.measurements.used()
    volumes: dict[str, dict[str, Any]] = {}
    for shown in contents.shown:
        volumes.setdefault(shown.title, {})[shown.band] = _volume(contents, shown, stride, per_km)
    return {
        "unit": unit,
        "stride": stride,
        "stations": _sites(contents.stations_km * per_km, records["station"][used]),
        "events": _sites(contents.sources_km * per_km, records["event"][used]),
        "methods": volumes,
        "first": max(contents.shown, key=lambda shown: shown.kind.viewer_rank).title,
    }


def _sites(positions: Array, names: Array) -> dict[str, Any]:
    distinct, firsts = np.unique(positions, axis=0, return_index=True)
    every = math.ceil(len(firsts) / _MOST_SITES)
    # Plotly reads tags in hover text, so names are escaped for it as well as for the page.
    return {
        "places": distinct[::every].round(4).T.tolist(),
        "names": [html.escape(name, quote=False) for name in names[firsts[::every]]],
    }


def _volume(contents: Contents, shown: Shown, stride: int, per_km: float) -> dict[str, Any]:
    """Each block is 16 bits: 0 for no value, else 15 of value and, lowest, one that says it is not trusted.

    The values of a logarithmic quantity are their logarithms, since Plotly's colours are linear.
    """
    scale = Scale.of(shown.quantity, shown.values, shown.reference)
    view = View.of(shown.image, contents.sources_km, contents.stations_km)
    values = scale.linear(shown.values)
    low = float(np.nanmin(values))
    step = (float(np.nanmax(values)) - low) / _LEVELS or 1.0
    trusted = shown.trusted
    doubtful = 0 if trusted is None else ~trusted
    codes = np.nan_to_num(2 * np.rint((values - low) / step) + 2 + doubtful).astype("<u2")
    east_km, north_km, down_km = (centres_km[::stride] for centres_km in view.centres_km)
    shown_range = scale.linear(np.array([scale.least_shown, scale.high]))
    ends = scale.linear(np.array([scale.low, scale.high]))
    colours = scale.colours(np.linspace((shown_range[0] - ends[0]) / np.ptp(ends), 1, _COLOUR_STEPS + 1))
    ticks = scale.ticks()
    volume = {
        "axes": [(axis_km * per_km).round(6).tolist() for axis_km in (east_km, north_km, down_km)],
        "sides": (view.block_km * stride * per_km).tolist(),
        "codes": base64.b64encode(codes[::stride, ::stride, ::stride].tobytes()).decode(),
        "low": low,
        "step": step,
        "tested": trusted is not None,
        "doubt": "not resolved" if shown.supported is None else "not supported",
        "label": scale.label,
        "range": shown_range.tolist(),
        "centre": float(ends.mean()),
        "logarithmic": scale.logarithmic,
        "categorical": bool(scale.names),
        "ticks": {"places": scale.linear(np.array(list(ticks), float)).tolist(), "texts": list(ticks.values())},
        "colours": [[index / _COLOUR_STEPS, to_hex(colour)] for index, colour in enumerate(colours)],
        "start": [index // stride for index in view.through(Layer.of(shown))],
    }
    if frame := frame_of(shown.image):  # along the lines through the grid's middle
        _, longitudes = frame.to_degrees(east_km, np.full(len(east_km), view.centres_km[1].mean()))
        latitudes, _ = frame.to_degrees(np.full(len(north_km), view.centres_km[0].mean()), north_km)
        volume["longitudes"] = longitudes.round(4).tolist()
        volume["latitudes"] = latitudes.round(4).tolist()
    return volume
