"""Which settings made a study's stored results."""

import json
from collections.abc import Mapping
from typing import Any

import xarray as xr

from gpu_coda.measure.measured import Measurements
from gpu_coda.methods.table import METHODS, known_measurements
from gpu_coda.study.inverting import tables_of_measuring
from gpu_coda.study.schema import Study

_ALWAYS = ("output", "methods", "unusual", "data", "select", "velocity", "grid", "report", "synth")


def tables_that_made(
    study: Study, measurements: Measurements, images: Mapping[str, xr.Dataset], monitored: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The tables that were used, each as it was when an image was made with it.

    If the images disagree on a table, that of the first holds. The others' come second, by a description.
    """
    settings = study.settings
    used = {*_ALWAYS, *settings.measuring(known_measurements(measurements.made)), *["monitor"] * monitored}
    made: dict[str, Any] = {}
    others = {}
    for method in (name for name in settings.methods if name in images):
        shaping = ["velocity", "grid", *METHODS[method].image_tables(settings.sections)]
        shaping += ["resolution"] * ("resolution_key" in images[method].attrs)
        used |= {*shaping, *METHODS[method].product_tables}
        stored = json.loads(images[method].attrs["settings"])
        for name in stored.keys() & {*shaping, *tables_of_measuring(measurements)}:
            if made.setdefault(name, stored[name]) != stored[name]:
                others[f"The {method} image was made with this [{name}]"] = stored[name]
    return {name: made.get(name, values) for name, values in study.tables().items() if name in used}, others
