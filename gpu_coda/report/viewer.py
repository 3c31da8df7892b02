"""The data of the page's interactive viewer, which the scripts in web/ draw. Lengths are in the page's unit."""

import base64
import math
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from gpu_coda.common.arrays import Array
from gpu_coda.report.contents import Contents
from gpu_coda.report.findings import verdict_of
from gpu_coda.report.layer import Layer
from gpu_coda.report.lead import best_supported, focus
from gpu_coda.report.maps import shores_in
from gpu_coda.report.overlays import Overlay
from gpu_coda.report.places import decimals_for
from gpu_coda.report.shown import Shown
from gpu_coda.report.slices import exaggeration_of
from gpu_coda.report.style import UNSAMPLED, Scale, faded
from gpu_coda.report.view import View

_MOST_VALUES = 4_000_000  # over all images, which holds the page to a size that mail accepts
_MOST_SITES = 3000
_LEVELS = 2**15 - 2
_COLOUR_STEPS = 128
_LATTICE_NODES = 17  # between which degrees are linear to 30 m, even over 500 km


def viewer_data(contents: Contents) -> dict[str, Any]:
    """As JSON takes it."""
    doubts = {shown: Layer.of_uncertainty(shown, among=contents.shown) for shown in contents.shown}
    total = sum(shown.values.size * (2 if doubt else 1) for shown, doubt in doubts.items())
    stride = math.ceil((total / _MOST_VALUES) ** (1 / 3))
    views = {own[0].kind.name: contents.view_of(own[0]) for own in map(contents.shown_of, contents.images) if own}
    view = next(iter(views.values()))
    unit, per_km = view.unit
    records, used = contents.measurements.records, contents.measurements.used()
    volumes: dict[str, dict[str, Any]] = {}
    scales = []
    for shown, doubt in doubts.items():
        own, layer = views[shown.kind.name], Layer.of(shown, among=contents.shown)
        volume = _volume(shown, layer, doubt, stride)
        volume["start"] = (own.centre_km(focus(own, shown)) * per_km).tolist()
        volumes.setdefault(shown.title, {})[shown.band] = volume
        scales += [one.scale for one in (layer, doubt) if one]
    first = max(best_supported(contents.shown) or contents.shown, key=lambda shown: shown.kind.viewer_rank)
    shores = Overlay("", "#222222", 0.7, shores_in(view), np.empty((0, 2)), [])
    return {
        "title": contents.title + " (synthetic waveforms)" * contents.synthetic,
        "unit": unit,
        "stride": stride,
        "unsampled": UNSAMPLED,
        "palettes": {
            scale.kind: palettes(scale, _COLOUR_STEPS) for scale in {one.kind: one for one in scales}.values()
        },
        "stations": _sites(contents.stations_km * per_km, records["station"][used]),
        "events": _sites(contents.sources_km * per_km, records["event"][used])["places"],
        "overlays": [_overlay(overlay, per_km) for overlay in (shores, *view.overlays)],
        "grids": {name: _grid(own, stride, per_km) for name, own in views.items()},
        "methods": volumes,
        "first": {"method": first.title, "band": first.band},
    }


def palettes(scale: Scale, steps: int) -> dict[str, list[str]]:
    """Its colours at even steps, in full and faded."""
    colours = scale.colours((np.arange(steps) + 0.5) / steps)
    return {"full": list(map(to_hex, colours)), "pale": list(map(to_hex, faded(colours)))}


def _rounded(values: Array, decimals: int = 5) -> list[Any]:
    return values.astype(float).round(decimals).tolist()


def _sites(positions: Array, names: Array) -> dict[str, Any]:
    distinct, firsts = np.unique(positions, axis=0, return_index=True)
    every = math.ceil(len(firsts) / _MOST_SITES)
    return {"places": _rounded(distinct[::every]), "names": names[firsts[::every]].tolist()}


def _overlay(overlay: Overlay, per_km: float) -> dict[str, Any]:
    lines = np.split(overlay.lines_km * per_km, np.flatnonzero(np.isnan(overlay.lines_km[:, 0])))
    return {
        "name": overlay.name,
        "colour": overlay.colour,
        "width": overlay.width_points,
        "lines": [_rounded(line[np.isfinite(line[:, 0])], 3) for line in lines if len(line) > 1],
        "places": _rounded(overlay.points_km * per_km),
        "names": list(overlay.point_names),
    }


def _grid(view: View, stride: int, per_km: float) -> dict[str, Any]:
    centres_km = [axis_km[::stride] for axis_km in view.centres_km]
    limits_km = np.array([axis_km[[0, -1]] for axis_km in centres_km]) + np.outer(view.block_km * stride, [-0.5, 0.5])
    grid = {
        "centres": [_rounded(axis_km * per_km, 8) for axis_km in centres_km],
        "sides": (view.block_km * stride * per_km).tolist(),
        "limits": (limits_km * per_km).tolist(),
        "decimals": [decimals_for(side_km * per_km) for side_km in view.block_km],
        "exaggeration": exaggeration_of(np.ptp(limits_km[2]), np.ptp(limits_km[:2], axis=1).max()),
        "degrees": None,
    }
    if view.frame:
        lattice_km = np.meshgrid(*(np.linspace(low, high, _LATTICE_NODES) for low, high in limits_km[:2]))
        grid["degrees"] = [_rounded(one, 7) for one in view.frame.to_degrees(*lattice_km)[::-1]]
        grid["degreeDecimals"] = view.degree_decimals
    return grid


def _volume(shown: Shown, layer: Layer, doubt: Layer | None, stride: int) -> dict[str, Any]:
    quantity = shown.quantity
    return {
        "grid": shown.kind.name,
        "stem": shown.stem,
        **_field(layer, quantity.logarithmic, stride),
        "uncertainty": doubt and _field(doubt, doubt.scale.logarithmic, stride),
        "subject": quantity.label.partition(" (")[0] or quantity.long_name,
        "unit": quantity.units_in_words,
        "categories": quantity.categories,
        "reference": np.broadcast_to(shown.reference, len(shown.values))[::stride].tolist(),
        "referenceName": "the usual value at that depth" if np.ndim(shown.reference) else "the average",
        "positive": quantity.positive or quantity.logarithmic,
        "verdict": verdict_of(shown)._asdict(),
        "trust": None if layer.trusted is None else "resolved" if shown.supported is None else "supported",
    }


def _field(layer: Layer, as_logarithms: bool, stride: int) -> dict[str, Any]:
    """Each block is 16 bits: 0 for no value, else 15 of value and, lowest, one that says it is not trusted."""
    scale = layer.scale
    values = np.log10(layer.values) if as_logarithms else layer.values
    low = float(np.nanmin(values))
    step = (float(np.nanmax(values)) - low) / _LEVELS or 1.0
    doubtful = 0 if layer.trusted is None else ~layer.trusted
    codes = np.nan_to_num(2 * np.rint((values - low) / step) + 2 + doubtful).astype("<u2")
    return {
        "codes": base64.b64encode(codes[::stride, ::stride, ::stride].tobytes()).decode(),
        "low": low,
        "step": step,
        "codedAsLogarithms": as_logarithms,
        "scale": {
            "label": scale.label,
            "palette": scale.kind,
            "ends": scale.ends.tolist(),
            "logarithmic": scale.logarithmic,
            "ticks": list(scale.ticks().items()),
        },
    }
