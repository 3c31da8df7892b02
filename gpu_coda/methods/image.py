"""One band's result as an xarray dataset over (depth, y, x), and its quantities taken apart again.

With one quantity, variables have their plain names. With several, those of one quantity are named
QUANTITY_NAME, and their attribute `quantity` says whose they are.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_coda.appraisal.scaling import Scaling
from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import BLOCKS, Variable, map_variable, number, variables_of
from gpu_coda.earth.grid import Grid
from gpu_coda.methods.quantity import Quantity

if TYPE_CHECKING:
    from xarray import Dataset

REFERENCE = "uniform_value"
"""The variable with a quantity's value where the model is zero."""

_AXES = {
    "x": {"long_name": "east", "standard_name": "projection_x_coordinate", "axis": "X"},
    "y": {"long_name": "north", "standard_name": "projection_y_coordinate", "axis": "Y"},
    "depth": {"long_name": "depth below sea level", "positive": "down", "axis": "Z"},
}


@dataclass(frozen=True)
class Estimate:
    """Of one quantity."""

    model: Array
    """On the host, over (depth, y, x)."""
    scaling: Scaling
    constrained: Array | None = None
    """The blocks that keep a value, of those with hits. By default all of them."""
    records: Sequence[Any] = ()
    """Whatever else there is to store about this quantity; see common.variables. None is skipped."""


@dataclass(frozen=True)
class Result:
    """Of one method in one band."""

    estimates: Sequence[Estimate]
    """In the order of the method's quantities."""
    hits: Array
    """Over (depth, y, x): the number of records that sample each block."""
    records: Sequence[Any] = ()
    """Whatever else there is to store, about no one quantity."""


@dataclass(frozen=True)
class Effort:
    time_s: float = number("time taken to solve")


def to_dataset(result: Result, quantities: Sequence[Quantity], grid: Grid, backend: str) -> "Dataset":
    """Lay a result out as the image file has it.

    Parameters
    ----------
    result, quantities
        What a method found, and what it declares.
    grid
        Gives the coordinates, and the blocks in air, which are blanked like those without hits.
    backend
        Its name, for the record.
    """
    import xarray

    sampled = result.hits > 0
    if grid.surface_km is not None:
        sampled &= grid.ground_share() > 0
    variables: dict[str, Variable] = {}
    for quantity, estimate in zip(quantities, result.estimates, strict=True):
        variables |= _estimate_variables(estimate, quantity, sampled, several=len(quantities) > 1)
    variables["hits"] = map_variable(result.hits, sampled, "records that sample the block")
    variables |= record_variables(result.records, sampled)

    coordinates: dict[str, Any] = {}
    for axis, name in enumerate(_AXES):
        coordinates[name] = name, grid.axis_km(axis), {"units": "km", "block_km": grid.block_km[axis], **_AXES[name]}
    lengths = _curve_lengths(variables.values())
    for name, length in lengths.items():
        coordinates[name] = tuple(variables.pop(name)) if name in variables else np.arange(length)
    padded = {name: tuple(_padded(variable, lengths)) for name, variable in variables.items()}
    attributes = {"backend": backend, "quantity": quantities[0].name}
    if len(quantities) > 1:
        attributes["quantities"] = " ".join(quantity.name for quantity in quantities)
    return xarray.Dataset(padded, coordinates, attributes)


def record_variables(records: Iterable[Any], sampled: Array, own_units: str = "1") -> dict[str, Variable]:
    """Of some records together. None is skipped."""
    variables: dict[str, Variable] = {}
    for record in records:
        if record is not None:
            variables.update(variables_of(record, sampled, own_units))
    return variables


def owned_by(quantity: Quantity, variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """The variables of one of several quantities, named and marked as its own."""
    owned = {}
    for name, variable in variables.items():
        full_name = name if name == quantity.name else f"{quantity.name}_{name}"
        owned[full_name] = variable._replace(attributes=variable.attributes | {"quantity": quantity.name})
    return owned


def _estimate_variables(estimate: Estimate, quantity: Quantity, sampled: Array, several: bool) -> dict[str, Variable]:
    shown = sampled if estimate.constrained is None else sampled & estimate.constrained
    values = estimate.scaling.values_of(estimate.model)
    reference = np.asarray(estimate.scaling.reference, float)
    attributes = {"long_name": "value of the imaged quantity in the reference medium", "units": quantity.units}
    variables = {
        quantity.name: map_variable(values, shown, quantity.long_name, quantity.units),
        REFERENCE: Variable(("depth",) if reference.ndim else (), reference, attributes),
        **record_variables(estimate.records, shown, quantity.units),
    }
    return owned_by(quantity, variables) if several else variables


def _curve_lengths(variables: Iterable[Variable]) -> dict[str, int]:
    """The greatest along each dimension that is not the grid's."""
    lengths: dict[str, int] = {}
    for variable in variables:
        for dimension, length in zip(variable.dimensions, np.shape(variable.values), strict=True):
            if dimension not in BLOCKS:
                lengths[dimension] = max(length, lengths.get(dimension, 0))
    return lengths


def _padded(variable: Variable, lengths: Mapping[str, int]) -> Variable:
    shape = dict(zip(variable.dimensions, np.shape(variable.values), strict=True))
    padding = [(0, lengths.get(dimension, length) - length) for dimension, length in shape.items()]
    if not any(after for _, after in padding):
        return variable
    return variable._replace(values=np.pad(variable.values, padding, constant_values=np.nan))


def quantity_view(image: "Dataset", quantity: str) -> "Dataset":
    """An image as it would be if this were its only quantity. The arrays are shared, not copied."""
    if "quantities" not in image.attrs:
        return image
    owners = {str(name): variable.attrs.get("quantity") for name, variable in image.data_vars.items()}
    plain_names = {name: name.removeprefix(f"{quantity}_") for name, owner in owners.items() if owner == quantity}
    others = [name for name, owner in owners.items() if owner not in (None, quantity)]
    view = image.drop_vars(others).rename_vars(plain_names)
    view.attrs = {name: value for name, value in image.attrs.items() if name != "quantities"} | {"quantity": quantity}
    return view


def values_of(view: "Dataset") -> Array:
    """Of an image with one quantity."""
    return view[view.attrs["quantity"]].values
