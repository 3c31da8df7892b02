"""The positions in a table of events or stations."""

import logging

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.limits import DEEPEST_KM, SHALLOWEST_KM
from gpu_coda.common.tables import Table
from gpu_coda.formats.channel import Position

_DEPTH_KM_PER_UNIT = {"depth_km": 1.0, "depth_m": 1e-3, "elevation_m": -1e-3, "elevation_km": -1.0}
_DEEPEST_HOLE_KM = 15

_log = logging.getLogger(__name__)


def unplaced(table: Table) -> Array:
    """Whether each row lacks a position on the map, or any depth. Half a position is an error."""
    first, second = _map_columns(table)
    vertical = [table.blank(name) for name in _vertical_columns(table) if name]
    return (table.blank(first) & table.blank(second)) | vertical[0]


def positions(table: Table, *, sensors: bool) -> list[Position]:
    """Geographic or local, by the columns present. Beside an elevation, a depth counts from it.

    Parameters
    ----------
    table
        Without its `unplaced` rows.
    sensors
        Whether the rows are stations, for which the depth below the ground is kept too.
    """
    first_name, second_name = _map_columns(table)
    local = first_name != "latitude"
    if local:
        per_km = 1000 if first_name == "x_m" else 1
        first = table.numbers(first_name) / per_km
        second = table.numbers(second_name) / per_km
    else:
        first = table.numbers("latitude", (-90, 90))
        second = table.numbers("longitude", (-360, 360))
    level_name, below_name = _vertical_columns(table)
    depths_km = _depths_km(table, level_name, (SHALLOWEST_KM, DEEPEST_KM))
    below_km = np.zeros(len(table))
    if "sensor_depth_m" in table:
        below_km = np.nan_to_num(table.numbers("sensor_depth_m", (0, 1000 * _DEEPEST_HOLE_KM), blanks=True)) / 1000
    elif below_name:
        below_km = _below_km(table, below_name, depths_km, _DEEPEST_HOLE_KM if sensors else DEEPEST_KM)
    buried_km = below_km if sensors else np.zeros(len(table))
    columns = first.tolist(), second.tolist(), (depths_km + below_km).tolist(), [local] * len(table), buried_km.tolist()
    return list(map(Position, *columns))


def _map_columns(table: Table) -> tuple[str, str]:
    first = table.one_of("latitude", "x_km", "x_m")
    return first, "longitude" if first == "latitude" else first.replace("x", "y")


def _vertical_columns(table: Table) -> tuple[str, str]:
    """The one that counts from sea level, and any that counts down from that."""
    depth = table.one_of(*_DEPTH_KM_PER_UNIT)
    elevation = next((name for name in ("elevation_m", "elevation_km") if name in table), depth)
    return elevation, "" if depth.startswith("elevation") or depth == elevation else depth


def _depths_km(table: Table, name: str, limits_km: tuple[float, float], blanks: bool = False) -> Array:
    scale_km = _DEPTH_KM_PER_UNIT[name]
    low, high = sorted(limit_km / scale_km for limit_km in limits_km)
    return table.numbers(name, (low, high), blanks) * scale_km + 0.0  # adding 0 turns -0 into 0


def _below_km(table: Table, name: str, levels_km: Array, most_km: float) -> Array:
    depths_km = _depths_km(table, name, (SHALLOWEST_KM, DEEPEST_KM), blanks=True)
    if np.allclose(depths_km, levels_km, rtol=5e-3, atol=1e-4):  # the two columns say the same
        return np.zeros(len(table))
    _log.info("%s: %s counts down from each row's elevation, and not from sea level.", table.path, name)
    return np.nan_to_num(_depths_km(table, name, (0, most_km), blanks=True))
