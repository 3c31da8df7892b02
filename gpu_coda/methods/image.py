"""A solution as an xarray dataset over (depth, y, x)."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.solvers.problem import Problem, Solution
from gpu_coda.solvers.solver_settings import LeastSquaresSettings, SirtSettings

if TYPE_CHECKING:
    import xarray

DIMENSIONS = ("depth", "y", "x")

LONG_NAMES = {
    "alpha": "scattering coefficient over its mean",
    "qc_inv": "inverse coda quality factor",
    "q_inv": "inverse quality factor of the direct wave",
    "log_peak_delay": "log10 of the peak delay over its trend with travel time",
    "uniform_value": "value of the imaged quantity in a uniform medium",
    "share_inside": "median share of a record's sensitivity that lies in the grid",
    "hits": "records that sample the block",
    "misfit": "rms misfit over that of a uniform medium",
    "held_out_misfit": "rms misfit of held-out events over that of a uniform medium",
    "held_out_variance_reduction": "share of the variance of held-out events that is predicted",
    "sparse_prior": "1 if the sparse prior was used, 0 if the smooth one",
    "resolved": "1 where noisy checkerboards come back with a local correlation of 0.5 or more",
    "significant": "1 where noise alone would reach so far, anywhere in the image, in 5% of cases or fewer",
    "p_value": "share of the images of scrambled data that reach as far in this block",
    "image_p_value": "share of the images of scrambled data with as much power",
    "null_power": "power of an image of scrambled data over that of the real image",
    "bootstrap_spread": "standard deviation over resamplings of the events",
    "resolution_diagonal": "share of a small anomaly in the block that comes back in it",
}

_AXES = {
    "x": {"long_name": "east", "standard_name": "projection_x_coordinate", "axis": "X"},
    "y": {"long_name": "north", "standard_name": "projection_y_coordinate", "axis": "Y"},
    "depth": {"long_name": "depth below sea level", "positive": "down", "axis": "Z"},
}


def as_variable(name: str, value: Any, sampled: Array) -> tuple[Any, Any, dict[str, str]]:
    """A number, a curve given as (dimension, values), or an image, which is blanked where not sampled."""
    attributes = {"long_name": LONG_NAMES.get(name, name.replace("_", " "))}
    if isinstance(value, tuple):
        return value[0], value[1], attributes
    if np.ndim(value) == 0:
        return (), value, attributes
    blank = np.float32(np.nan) if value.dtype.kind == "f" else 0
    values = np.where(sampled, value, blank).astype(np.float32 if value.dtype.kind == "f" else np.int32, copy=False)
    return DIMENSIONS, values, attributes | {"units": "1"}


def to_dataset(problem: Problem, solution: Solution) -> "xarray.Dataset":
    import xarray

    grid, details = problem.grid, dict(solution.details)
    hits = details.pop("hits") if "hits" in details else problem.hits()
    sampled = (hits > 0) & (grid.ground_share() > 0) if grid.surface_km is not None else hits > 0
    quantity = problem.quantity
    variables = {quantity.name: quantity.offset + quantity.scale * solution.model, "hits": hits, **details}
    variables |= {name: float(value) for name, value in _choices(solution.settings).items()}
    coordinates: dict[str, Any] = {
        name: (name, grid.axis_km(axis), {"units": "km", "block_km": grid.block_km[axis], **_AXES[name]})
        for axis, name in enumerate(("x", "y", "depth"))
    }
    # Arrays along one dimension may differ in length, within a band and from band to band.
    arrays = {
        name: (np.atleast_1d(value[0]).tolist(), value[1])
        for name, value in variables.items()
        if isinstance(value, tuple)
    }
    lengths: dict[str, int] = {}
    for dimensions, values in arrays.values():
        lengths |= {
            name: max(length, lengths.get(name, 0)) for name, length in zip(dimensions, values.shape, strict=True)
        }
    for name, (dimensions, values) in arrays.items():
        padding = [(0, lengths[dimension] - length) for dimension, length in zip(dimensions, values.shape, strict=True)]
        variables[name] = dimensions, np.pad(values, padding, constant_values=np.nan)
    coordinates |= {name: np.arange(length) for name, length in lengths.items()}
    attributes = {"backend": problem.backend.name, "quantity": quantity.name}
    return xarray.Dataset(
        {name: as_variable(name, value, sampled) for name, value in variables.items()}, coordinates, attributes
    )


def _choices(settings: Any) -> dict[str, float]:
    """What a solver may choose from the data."""
    if isinstance(settings, SirtSettings):
        return {"iterations": settings.iterations or 0, "subsets": settings.subsets or 1}
    if isinstance(settings, LeastSquaresSettings):
        return settings.model_dump(include={"damping", "smoothing_km"}) | {"sparse_prior": settings.prior == "sparse"}
    return {}


def chosen_settings(settings: Any, image: "xarray.Dataset") -> Any:
    """A solver's settings with the choices that one band's image records."""
    if isinstance(settings, SirtSettings):
        return settings.model_copy(update={name: int(image[name]) for name in ("iterations", "subsets")})
    if isinstance(settings, LeastSquaresSettings):
        numbers = {name: float(image[name]) for name in ("damping", "smoothing_km")}
        return settings.model_copy(update=numbers | {"prior": "sparse" if image["sparse_prior"] else "smooth"})
    return settings
