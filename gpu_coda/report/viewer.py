"""The data of the page's interactive viewer, which viewer.js draws."""

import base64
import html
import math
from typing import Any

import numpy as np
from matplotlib.colors import to_hex
from matplotlib.ticker import MaxNLocator

from gpu_coda.common.arrays import Array
from gpu_coda.report.contents import Contents
from gpu_coda.report.layer import Layer
from gpu_coda.report.lead import best_supported
from gpu_coda.report.maps import degree_ticks, shores_in
from gpu_coda.report.places import latitude_text, longitude_text
from gpu_coda.report.shown import Shown
from gpu_coda.report.view import EAST, NORTH, View

_MOST_VALUES = 2_500_000  # over all images, which holds the page to a size that mail accepts
_MOST_SITES = 3000
_LEVELS = 2**15 - 2
_COLOUR_STEPS = 64


def viewer_data(contents: Contents) -> dict[str, Any]:
    """As JSON takes it."""
    total = sum(shown.values.size for shown in contents.shown)
    stride = math.ceil((total / _MOST_VALUES) ** (1 / 3))
    view = contents.view_of(contents.shown[0])
    unit, per_km = view.unit
    shores_km = shores_in(view)
    records = contents.measurements.records
    used = contents.measurements.used()
    volumes: dict[str, dict[str, Any]] = {}
    for shown in contents.shown:
        volumes.setdefault(shown.title, {})[shown.band] = _volume(contents, shown, stride, per_km)
    first = max(best_supported(contents.shown) or contents.shown, key=lambda shown: shown.kind.viewer_rank)
    return {
        "unit": unit,
        "stride": stride,
        "stations": _sites(contents.stations_km * per_km, records["station"][used]),
        "events": _sites(contents.sources_km * per_km, records["event"][used]),
        "shores": [[None if np.isnan(km) else round(km * per_km, 2) for km in axis_km] for axis_km in shores_km.T],
        "methods": volumes,
        "first": {"method": first.title, "band": first.band},
        **_geography(view),
    }


def _geography(view: View) -> dict[str, Any]:
    """Ticks in degrees along the lines through the grid's middle, and the point that distances count from."""
    if view.frame is None:
        return {"origin": None, "degrees": []}
    locator, ticks = MaxNLocator(4, steps=[1, 2, 5, 10]), []
    for direction, other in ((EAST, NORTH), (NORTH, EAST)):
        limits_km, at_km = view.limits_km[direction], view.limits_km[other].mean()
        places_km, texts = degree_ticks(view.frame, limits_km, direction, at_km, locator)
        ticks.append({"tickvals": (places_km * view.unit[1]).tolist(), "ticktext": texts})
    return {
        "origin": f"{latitude_text(view.frame.latitude, 4)}, {longitude_text(view.frame.longitude, 4)}",
        "degrees": ticks,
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

    A quantity that spans decades is coded as its log10.
    """
    layer = Layer.of(shown, among=contents.shown)
    scale = layer.scale
    view = contents.view_of(shown)
    coded_as_logarithms = shown.quantity.logarithmic
    values = np.log10(shown.values) if coded_as_logarithms else shown.values
    low = float(np.nanmin(values))
    step = (float(np.nanmax(values)) - low) / _LEVELS or 1.0
    trusted = shown.trusted
    doubtful = 0 if trusted is None else ~trusted
    codes = np.nan_to_num(2 * np.rint((values - low) / step) + 2 + doubtful).astype("<u2")
    east_km, north_km, down_km = (centres_km[::stride] for centres_km in view.centres_km)
    colours = scale.colours(np.linspace(0, 1, _COLOUR_STEPS + 1))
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
        "range": scale.ends.tolist(),
        "centre": float(scale.ends.mean()),
        "codedAsLogarithms": coded_as_logarithms,
        "logarithmic": scale.logarithmic,
        "categorical": bool(scale.names),
        "ticks": {"places": scale.linear(np.array(list(ticks), float)).tolist(), "texts": list(ticks.values())},
        "colours": [[index / _COLOUR_STEPS, to_hex(colour)] for index, colour in enumerate(colours)],
        "start": [index // stride for index in view.through(layer)],
    }
    if frame := view.frame:  # along the lines through the grid's middle
        _, longitudes = frame.to_degrees(east_km, np.full(len(east_km), view.centres_km[1].mean()))
        latitudes, _ = frame.to_degrees(np.full(len(north_km), view.centres_km[0].mean()), north_km)
        volume["longitudes"] = longitudes.round(4).tolist()
        volume["latitudes"] = latitudes.round(4).tolist()
    return volume
