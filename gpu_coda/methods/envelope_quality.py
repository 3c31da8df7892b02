"""Qi(f) and Qs(f) from a stored envelope image: of the uniform medium, of each depth and of each block."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.power_laws import PowerLaw, power_law
from gpu_coda.methods.envelope_records import QUANTITY_NAMES
from gpu_coda.methods.envelope_sites import by_band

if TYPE_CHECKING:
    from xarray import Dataset

KINDS = dict(zip(("qs", "qi"), QUANTITY_NAMES, strict=True))

_STORED = {
    "uniform": ("_uniform_fit", "_uniform_log_uncertainty"),
    "layer": ("_layer_mean", "_layer_log_uncertainty"),
    "block": ("", "_log_uncertainty"),
}
_LONG_NAMES = {
    "q0": "Q0 of Q = Q0 (f / 1 Hz)^n",
    "q0_log_error": "standard deviation of ln Q0",
    "exponent": "n of that power law",
    "exponent_error": "its standard deviation",
}


class Quality(NamedTuple):
    """The last axes of the first two are over the bands."""

    values: Array
    log_errors: Array
    law: PowerLaw


def quality_of(bands: Sequence["Dataset"], kind: str, scale: str) -> Quality:
    """`kind` is among `KINDS`, and `scale` is "uniform", "layer" or "block"."""
    rates_per_s, log_errors = (by_band(bands, KINDS[kind] + ending).astype(float) for ending in _STORED[scale])
    if kind == "qs":
        speeds_km_s = by_band(bands, "speed_km_s" if scale == "uniform" else "block_speed_km_s")
        rates_per_s *= np.median(speeds_km_s, axis=(1, 2)) if scale == "layer" else speeds_km_s
    frequencies_hz = by_band(bands, "band")
    values = 2 * np.pi * frequencies_hz / rates_per_s
    correlations = None
    if scale != "uniform" and "image_error_correlation" in bands[0]:
        correlations = by_band(bands, "image_error_correlation")[list(KINDS).index(kind)]
    return Quality(values, log_errors, power_law(frequencies_hz, np.log(values), log_errors, correlations))


def quality_maps(bands: Sequence["Dataset"]) -> "Dataset":
    import xarray

    blocks = bands[0][KINDS["qs"]].drop_vars(["band", "low_hz", "high_hz"])
    variables = {}
    for kind, quantity in KINDS.items():
        values, log_errors, law = quality_of(bands, kind, "block")
        for name, own, long_name in (
            (kind, values, f"quality factor of {quantity.partition('_')[0]}"),
            (f"{kind}_log_error", log_errors, "standard deviation of its natural logarithm"),
            (f"{kind}_supported", by_band(bands, f"{quantity}_supported"), "1 where the image is not faded"),
        ):
            variables[name] = ("band", *blocks.dims), np.moveaxis(own, -1, 0).astype("f4"), {"long_name": long_name}
        for name, own in law._asdict().items():
            variables[f"{kind}_{name}"] = blocks.dims, own.astype("f4"), {"long_name": _LONG_NAMES[name]}
    edges = {name: ("band", by_band(bands, name), bands[0][name].attrs) for name in ("band", "low_hz", "high_hz")}
    maps = xarray.Dataset(variables, {**blocks.coords, **edges}, {"Conventions": "CF-1.8"})
    for variable in maps.data_vars.values():
        variable.attrs |= {"units": "1"} | ({"grid_mapping": "crs"} if "crs" in maps.coords else {})
    return maps
