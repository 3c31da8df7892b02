"""The units and directions that NetCDF's CF attributes, and GeoTIFF's, give to lengths and speeds."""

import logging
import re
from pathlib import Path
from typing import Any

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import InputError

_KM_PER_UNIT = {
    r"km|kilomet(er|re)s?": 1.0,
    r"m|met(er|re)s?": 1e-3,
    r"dm|decimet(er|re)s?": 1e-4,
    r"cm|centimet(er|re)s?": 1e-5,
    r"mm|millimet(er|re)s?": 1e-6,
    r"(international[ _])?(ft|foot|feet)": 0.3048e-3,
    r"us[ _-]?(survey[ _])?(ft|foot|feet)|ftus": 1.2 / 3937,
}
_DATUM = re.compile(r"\s*(\(.*\)|\b(above|below|relative)\b.*|\.?\s?a\.?m?\.?s\.?l\.?)$")
_PER_SECOND = re.compile(r"\s*(/|per )\s*s(ec(ond)?)?$|[ .*]?s(ec(ond)?)?(\^|\*\*)?\(?-1\)?$")

_log = logging.getLogger(__name__)


def km_per_unit(path: Path, name: object, units: str) -> float:
    """Of the variable `name`, whose `units` are a length."""
    bare = _DATUM.sub("", units.strip().lower())
    for pattern, length_km in _KM_PER_UNIT.items():
        if re.fullmatch(pattern, bare):
            return length_km
    found = f', not "{units}"' if units else ""
    raise InputError(f'{path}: {name} needs a units attribute of "km", "m" or "ft"{found}')


def in_km(path: Path, variable: Any) -> Array:
    """A DataArray of lengths."""
    return variable.values.astype(float) * km_per_unit(path, variable.name, str(variable.attrs.get("units", "")))


def metres_per_unit(path: Path, units: str | None) -> float:
    """Of elevations. Programs put all sorts of labels there, and nearly all of them mean metres."""
    try:
        return 1000 * km_per_unit(path, "", units or "m")
    except InputError:
        _log.warning('%s: the unit "%s" is no known length, so its elevations are read as metres.', path, units)
        return 1.0


def km_s_per_unit(path: Path, variable: Any) -> float:
    """Of a DataArray of speeds, which are in km/s unless it says otherwise."""
    units = str(variable.attrs.get("units") or "km/s")
    length, per_second = _PER_SECOND.subn("", units.strip().lower())
    if not per_second:
        raise InputError(f'{path}: {variable.name} needs a units attribute of "km/s" or "m/s", not "{units}"')
    return km_per_unit(path, variable.name, length)


def downward(path: Path, variable: Any, usually_down: bool) -> int:
    """1 if a DataArray counts down, and -1 if it counts up. Its attributes outrank what is usual for its name."""
    positive = str(variable.attrs.get("positive", "")).strip().lower()
    if positive not in ("", "up", "down"):
        raise InputError(f'{path}: the attribute positive of {variable.name} is "{positive}"; use "up" or "down"')
    described = f"{variable.attrs.get('standard_name', '')} {variable.attrs.get('units', '')}".lower()
    if positive:
        return 1 if positive == "down" else -1
    if re.search("depth|below", described):
        return 1
    return 1 if usually_down and not re.search("height|altitude|above", described) else -1
