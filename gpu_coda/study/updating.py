"""The update stage: the magnitudes of the events that a stored image lacks.

It measures into a folder of its own, so the image and its measurements stay as they are. Each run works out all the
new events from the files as they then are, and reuses what has not changed. So nothing can be counted twice.
"""

import json
import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.errors import InputError
from gpu_coda.common.files import replacing
from gpu_coda.earth.frame import Frame
from gpu_coda.earth.grid import Grid
from gpu_coda.formats.velocity_files import build_velocity
from gpu_coda.measure.measured import Measurements
from gpu_coda.methods.contract import Method
from gpu_coda.methods.inputs import Inputs
from gpu_coda.methods.table import known_measurements
from gpu_coda.store.images import bands_of, read_image
from gpu_coda.store.measurements import read_measurements
from gpu_coda.study.inverting import write_products
from gpu_coda.study.measuring import measure
from gpu_coda.study.monitoring import monitoring_method
from gpu_coda.study.schema import Study, writes_output
from gpu_coda.survey.timing import in_km

_FOLDER = "update"
_SHAPING_DATA = ("components", "remove_response", "units", "depth_unit", "p_header", "s_header")

_log = logging.getLogger(__name__)


@writes_output
def update(study: Study, backend: Backend) -> None:
    method, monitoring = monitoring_method(study, "update")
    image = read_image(study.image_path(method.name))
    _require_same_measuring(study, method, image)
    known = read_measurements(study.measurements_path).events()
    # Every event is wanted here, however near to another.
    data = study.settings.data.model_copy(update={"decluster_km": None})
    settings = study.settings.model_copy(update={"output": str((study.output / _FOLDER).resolve()), "data": data})
    own = replace(study, settings=settings, shared_cache=study.cache, whole_output=study.output)
    measurements = measure(own, donor=study.measurements_path)

    path = own.output / "events.json"
    earlier = _earlier(path, image.attrs["key"])
    bands = bands_of(image)
    grid = monitoring.grid(next(iter(bands.values())))
    updated = monitoring.update(bands, _inputs(study, measurements, image, backend, grid), known, earlier)
    # The tables come first. After a kill between the two, the next run reports these events again.
    write_products(study, method, updated.products)
    for line in updated.lines:
        _log.info("%s", line)
    for warning in updated.warnings:
        _log.warning("%s", warning)
    with replacing(path) as scratch:
        scratch.write_text(json.dumps({"key": image.attrs["key"], "events": updated.kept}), "utf-8")


def _require_same_measuring(study: Study, method: Method[Any], image: xr.Dataset) -> None:
    stored = json.loads(image.attrs["settings"])
    needed = known_measurements(one.name for one in method.measurements)
    now, then = study.settings.measuring(needed), study.settings.as_measured(stored).measuring(needed)
    now |= {"velocity": study.tables("velocity")["velocity"]}
    now["data"] = {key: getattr(study.settings.data, key) for key in _SHAPING_DATA}
    then |= {name: stored[name] for name in ("velocity", "data")}
    changed = [f"{name}.{key}" for name in now for key, value in now[name].items() if then[name].get(key) != value]
    if changed:
        raise InputError(f"the image was made with other {', '.join(changed)}; set that back, or 'gpu-coda run' again")


def _earlier(path: Path, key: str) -> dict[str, Any]:
    """A damaged one counts as none, and the events whose waveforms are here are sized again."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        if (content := json.loads(path.read_text("utf-8")))["key"] == key:
            return dict(content["events"])
    return {}


def _inputs(study: Study, measurements: Measurements, image: xr.Dataset, backend: Backend, grid: Grid) -> Inputs:
    """On the image's own grid and origin, which new events must not move."""
    frame, used = Frame.of_netcdf(image), measurements.used()
    ends_km = np.full((2, len(measurements.records["file"]), 3), np.nan)
    for own_km, name in zip(ends_km, ("source_position", "station_position"), strict=True):
        own_km[used] = in_km(measurements.records[name][used], frame)
    return Inputs(
        tables=study.settings.sections,
        measured_tables=study.settings.as_measured(measurements.settings).sections,
        measurements=measurements,
        grid=grid,
        velocity=build_velocity(study.settings.velocity, study.folder, frame, study.cache),
        sources_km=ends_km[0],
        stations_km=ends_km[1],
        backend=backend,
        frame=frame,
        files={},
    )
