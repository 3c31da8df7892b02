"""Typed records, and the one way in which they become an image's variables and are read back.

A record is a dataclass. Each field is one of these:

- a variable of the field's name, declared with `number`, `curve`, `block_map` or `labels`;
- another record, whose variables are stored beside this one's;
- a dictionary of records, whose variables are stored as KEY_NAME.

A field that is None is not stored.
"""

from collections.abc import Iterator
from dataclasses import field, fields
from types import NoneType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from gpu_coda.common.arrays import Array

if TYPE_CHECKING:
    from xarray import Dataset

Kind = TypeVar("Kind")

BLOCKS = ("depth", "y", "x")

OWN_UNITS = "those of the quantity"
"""Stands for the units of whichever quantity the record is about."""


class Variable(NamedTuple):
    """As xarray takes it."""

    dimensions: tuple[str, ...]
    values: Any
    attributes: dict[str, str]


class _Declaration(NamedTuple):
    dimensions: tuple[str, ...] | None
    """None for labels, which are their own dimension."""
    long_name: str
    units: str
    blanked: bool = False


def _declared(declaration: _Declaration, optional: bool) -> Any:
    metadata = {"variable": declaration}
    return field(default=None, metadata=metadata) if optional else field(metadata=metadata)


def number(long_name: str, units: str = "", *, optional: bool = False) -> Any:
    """A field with one value for each band: a float, an int or a bool. An `optional` one is None by default."""
    return _declared(_Declaration((), long_name, units), optional)


def curve(dimensions: str | tuple[str, ...], long_name: str, units: str = "", *, optional: bool = False) -> Any:
    """A field with an array of floats. Lengths may differ between fields and bands; NaN fills the rest."""
    names = (dimensions,) if isinstance(dimensions, str) else dimensions
    return _declared(_Declaration(names, long_name, units), optional)


def block_map(long_name: str, units: str = "1", *, optional: bool = False) -> Any:
    """A field with a value for each block, over (depth, y, x). It is blanked where the image is."""
    return _declared(_Declaration(BLOCKS, long_name, units, blanked=True), optional)


def labels(long_name: str) -> Any:
    """A field with distinct texts, such as stations' names, for the dimension that is named as the field is."""
    return _declared(_Declaration(None, long_name, ""), optional=False)


def map_variable(values: Array, sampled: Array, long_name: str, units: str = "1") -> Variable:
    """Floats are NaN outside `sampled`, and counts and flags are 0."""
    if values.dtype.kind == "f":
        blanked = np.where(sampled, values, np.float32(np.nan)).astype(np.float32, copy=False)
    else:
        blanked = np.where(sampled, values, 0).astype(np.int32, copy=False)
    return Variable(BLOCKS, blanked, {"long_name": long_name, "units": units})


def variables_of(record: Any, sampled: Array, own_units: str = "1") -> Iterator[tuple[str, Variable]]:
    """Turn a record into variables.

    Parameters
    ----------
    record
        A dataclass, as this module describes.
    sampled
        Over (depth, y, x): the blocks where maps keep their values.
    own_units
        What `OWN_UNITS` stands for.

    Yields
    ------
    Each variable's name and content, in the order of the fields.
    """
    for entry in fields(record):
        value = getattr(record, entry.name)
        if value is None:
            continue
        if "variable" in entry.metadata:
            yield entry.name, _variable(entry.name, value, entry.metadata["variable"], sampled, own_units)
        elif isinstance(value, dict):
            for key, part in value.items():
                for name, variable in variables_of(part, sampled, own_units):
                    yield f"{key}_{name}", variable
        else:
            yield from variables_of(value, sampled, own_units)


def _variable(name: str, value: Any, declaration: _Declaration, sampled: Array, own_units: str) -> Variable:
    units = own_units if declaration.units == OWN_UNITS else declaration.units
    if declaration.blanked:
        return map_variable(value, sampled, declaration.long_name, units)
    attributes = {"long_name": declaration.long_name}
    if units:
        attributes["units"] = units
    if declaration.dimensions is None:
        return Variable((name,), np.asarray(value, str).astype(object), attributes)
    if not declaration.dimensions:
        return Variable((), float(value), attributes)
    return Variable(declaration.dimensions, np.asarray(value), attributes)


def read_record(kind: type[Kind], image: "Dataset", prefix: str = "") -> Kind:
    """Read a record back from one band of an image.

    Parameters
    ----------
    kind
        The record's class.
    image
        One band. Its curves come back with the NaN that pads them.
    prefix
        What comes before each variable's name.

    Raises
    ------
    KeyError
        If the image lacks a variable that is not optional.
    """
    values = {}
    for name, (annotation, optional, declared) in _layout(kind).items():
        if declared:
            stored = prefix + name in image.variables
            values[name] = _read_value(annotation, image, prefix + name) if stored or not optional else None
        elif get_origin(annotation) is dict:
            values[name] = _read_dictionary(get_args(annotation)[1], image)
        else:
            read = find_record if optional else read_record
            values[name] = read(annotation, image, prefix)
    return kind(**values)


def find_record(kind: type[Kind], image: "Dataset", prefix: str = "") -> Kind | None:
    """As `read_record`, but None if the image does not hold such a record."""
    try:
        return read_record(kind, image, prefix)
    except KeyError:
        return None


def _read_value(annotation: Any, image: "Dataset", name: str) -> Any:
    values = image.variables[name].values
    return annotation(values) if annotation in (float, int, bool) else values


def _read_dictionary(kind: type, image: "Dataset") -> dict[str, Any]:
    """The keys are found from the variables of the record's first field."""
    ending = f"_{next(iter(_layout(kind)))}"
    keys = [name.removesuffix(ending) for name in map(str, image.data_vars) if name.endswith(ending)]
    return {key: read_record(kind, image, f"{key}_") for key in keys}


class _Field(NamedTuple):
    annotation: Any
    """Without its None."""
    optional: bool
    declared: bool


def _layout(kind: type) -> dict[str, _Field]:
    annotations = get_type_hints(kind)
    layout = {}
    for entry in fields(kind):
        annotation = annotations[entry.name]
        optional = NoneType in get_args(annotation)
        if optional:
            annotation = get_args(annotation)[0]
        layout[entry.name] = _Field(annotation, optional, "variable" in entry.metadata)
    return layout
