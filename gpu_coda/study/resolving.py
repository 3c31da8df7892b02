"""The resolution tests of one band's stored image, for any method."""

import logging
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from gpu_coda.appraisal.linear_problem import Linearised
from gpu_coda.appraisal.prediction import cross_validate
from gpu_coda.appraisal.resolution import Appraisal, Spread
from gpu_coda.appraisal.resolution_settings import ResolutionSettings
from gpu_coda.appraisal.results import Diagonal, Resolution
from gpu_coda.appraisal.trials import Trials
from gpu_coda.backends.protocol import Backend
from gpu_coda.backends.split import SplitBackend, backend_on_worker
from gpu_coda.common.arrays import Array
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.common.variables import Variable, find_record
from gpu_coda.measure.measured import Band
from gpu_coda.methods.contract import Method
from gpu_coda.methods.image import owned_by, quantity_view, record_variables
from gpu_coda.methods.inputs import Inputs
from gpu_coda.study.needs import require_room_for

_SOURCE = "resolution"  # the attribute `source` of the variables that the tests add

_log = logging.getLogger(__name__)


def stored_values(method: Method[Any], image: xr.Dataset) -> Array:
    """(quantities, depth, y, x), of one band."""
    return np.array([image[quantity.name].values for quantity in method.quantities])


def trials_of(method: Method[Any], linearised: Linearised, image: xr.Dataset, settings: ResolutionSettings) -> Trials:
    """For the blocks that have a value in one band's image."""
    views = [quantity_view(image, quantity.name) for quantity in method.quantities]
    if all(find_record(Diagonal, view) for view in views):  # the method has worked it out exactly
        settings = settings.model_copy(update={"probes": 0})
    if linearised.nonlinear:
        settings = settings.model_copy(update={"probes": 0, "null_draws": 0, "bootstrap_draws": 0})
    sampled = np.isfinite(stored_values(method, image))
    return Trials(linearised.problem, linearised.solve, settings, sampled, linearised.tuned, linearised.nonlinear)


def with_tests(
    method: Method[Any], posed: Any, inputs: Inputs, band: Band, stored: xr.Dataset, checkpoint: Checkpoint
) -> xr.Dataset:
    """One band's image, with the results of the tests in place of any earlier ones."""
    earlier = [name for name, variable in stored.data_vars.items() if variable.attrs.get("source") == _SOURCE]
    image = stored.drop_vars(earlier).reset_coords(drop=True)
    settings = inputs.tables["resolution"]
    linearised = method.linearise(posed, inputs, image)
    trials = trials_of(method, linearised, image, settings)
    appraisal = Appraisal(trials, checkpoint, _spread(method, inputs, band, image))
    resolutions = appraisal.assess([quantity.name for quantity in method.quantities])

    several = len(method.quantities) > 1
    variables: dict[str, Variable] = {}
    for quantity, sampled in zip(method.quantities, trials.sampled, strict=True):
        resolution = resolutions.get(quantity.name)
        own = record_variables([resolution], sampled, quantity.units)
        variables |= owned_by(quantity, own) if several else own
        if resolution:
            title = f"{method.name}, {quantity.name}" if several else method.name
            _log.info("%s, %s: %s.", title, band.label, _in_words(resolution, sampled))
    variables |= record_variables([cross_validate(linearised, settings)], image["hits"].values > 0)
    return image.assign(
        {name: (one.dimensions, one.values, one.attributes | {"source": _SOURCE}) for name, one in variables.items()}
    )


def _in_words(resolution: Resolution, sampled: Array) -> str:
    clauses = []
    if resolution.significance:
        clauses.append(f"p = {resolution.significance.image_p_value:.3g} against noise")
    elif resolution.halves:
        clauses.append(f"two halves of the events correlate at {resolution.halves.split_half_correlation:.2f}")
    return "; ".join([*clauses, f"{resolution.resolved[sampled].mean():.0%} of the sampled blocks are resolved"])


def _spread(method: Method[Any], inputs: Inputs, band: Band, image: xr.Dataset) -> Spread:
    """On a cluster, each worker makes whole draws from its own copy of the problem."""
    backend = inputs.backend
    if not isinstance(backend, SplitBackend):
        return map
    trials = backend.cluster.hold(_trials_on_worker, method, inputs.for_workers(), backend.worker_backend, band, image)
    return lambda _, draws: backend.cluster.map(operator.call, draws, trials)


def _trials_on_worker(
    method: Method[Any], inputs_on: Callable[[Backend], Inputs], backend: str, band: Band, image: xr.Dataset
) -> Trials:
    inputs = inputs_on(backend_on_worker(backend))
    require_room_for(method, inputs)
    linearised = method.linearise(method.pose(inputs, band), inputs, image)
    return trials_of(method, linearised, image, inputs.tables["resolution"])
