"""The stages of a study, as the commands run them. Only those that draw load Matplotlib."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from gpu_coda.backends.choice import choose_backend
from gpu_coda.backends.protocol import Backend
from gpu_coda.backends.split import SplitBackend
from gpu_coda.common.background import in_background
from gpu_coda.store.measurements import read_measurements
from gpu_coda.study import monitoring
from gpu_coda.study.inverting import Inversion, methods_files
from gpu_coda.study.map_files import map_shapes
from gpu_coda.study.measuring import measure
from gpu_coda.study.schema import Study, load_study, writes_output
from gpu_coda.study.staleness import warn_if_stale


def _inversion(study: Study, backend: Backend) -> Inversion:
    measurements = read_measurements(study.measurements_path)
    warn_if_stale(study, measurements)
    return Inversion(study, measurements, backend)


@writes_output
def invert(study: Study, backend: Backend) -> dict[str, xr.Dataset]:
    """Make the images from the stored measurements."""
    return _inversion(study, backend).invert_all()


@writes_output
def resolve(study: Study, backend: Backend) -> None:
    """Invert if need be, test every image, and report."""
    from gpu_coda.study.reporting import draw_ahead, prepare_to_draw, report

    with in_background() as background:
        prepare_to_draw(background)
        inversion = _inversion(study, backend)
        map_shapes(study, inversion.measurements.local)
        untested = inversion.invert_all()
        images = {}
        for name in study.settings.methods:
            images[name] = inversion.resolve(name, untested.pop(name))
            draw_ahead(background, study, inversion.measurements, name, images[name])
        report(study, images)


@writes_output
def run_study(study: Study, backend: Backend) -> dict[str, xr.Dataset]:
    """Measure, invert and report."""
    from gpu_coda.study.reporting import draw_ahead, prepare_to_draw, report

    methods_files(study)
    with in_background() as background:
        prepare_to_draw(background)
        measure(study, backend.cluster if isinstance(backend, SplitBackend) else None)
        inversion = _inversion(study, backend)
        map_shapes(study, inversion.measurements.local)  # a wrong file should not be found only after the fit
        images = inversion.invert_all(partial(draw_ahead, background, study, inversion.measurements))
        del inversion  # and with it the operators
        report(study, images)
    return images


@writes_output
def monitor_study(study: Study, backend: Backend) -> xr.Dataset:
    """Fit the change with time, and report."""
    from gpu_coda.study.reporting import report

    change = monitoring.monitor(study, backend)
    report(study)
    return change


def monitor(
    study: str | Path, backend: str = "auto", *, device: int | None = None, changes: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Fit the change with time in a study that has been inverted, as ``gpu-coda monitor`` does.

    The arguments are as for `run`. Returns images/envelope_change.nc, over (band, period, depth, y, x).
    """
    return monitor_study(load_study(study, changes), choose_backend(backend, device))


def run(
    study: str | Path, backend: str = "auto", *, device: int | None = None, changes: Mapping[str, Any] | None = None
) -> dict[str, xr.Dataset]:
    """Measure, invert and report, as ``gpu-coda run`` does.

    Parameters
    ----------
    study : str or Path
        The study file.
    backend : {"auto", "cuda", "numba", "numpy"}
        Where to compute. "auto" takes a GPU if there is one.
    device : int, optional
        The number of the GPU, from 0.
    changes : mapping, optional
        Values by dotted key that take the place of the file's, like ``--set``: ``{"grid.blocks": [20, 20, 10]}``.

    Returns
    -------
    dict of xarray.Dataset
        Each method's image over (band, depth, y, x), as it is stored, and any image derived from them.

    Raises
    ------
    InputError
        If the study or its data must be corrected.
    """
    return run_study(load_study(study, changes), choose_backend(backend, device))
