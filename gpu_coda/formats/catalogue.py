"""Events, stations and picks from CSV tables."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_coda.common.errors import InputError
from gpu_coda.common.limits import DEEPEST_KM, SHALLOWEST_KM
from gpu_coda.common.tables import Table, read_table
from gpu_coda.formats.channel import Position, phase_of

POSITION_COLUMNS = ("latitude", "longitude", "x_km", "y_km", "x_m", "y_m", "depth_km", "depth_m", "elevation_m")


@dataclass
class Event:
    name: str
    position: Position
    origin_s: float = math.nan


def in_time_order(events: Iterable[Event]) -> list[Event]:
    """Those that have an origin time."""
    timed = [event for event in events if not math.isnan(event.origin_s)]
    return sorted(timed, key=lambda event: event.origin_s)


class Pick(NamedTuple):
    event: str
    station: str
    phase: str
    time_s: float
    absolute: bool
    """Else the time counts from the origin."""


def read_pick_table(path: Path) -> list[Pick]:
    """Read picks of P and S. Later phases are left out.

    Parameters
    ----------
    path
        A table with event, station, phase, and time or travel_time_s.

    Returns
    -------
    The latest first, so that of two picks the earlier holds.
    """
    table = read_table(path, ("event", "station", "phase", "time", "travel_time_s"))
    absolute = table.one_of("time", "travel_time_s") == "time"
    times_s = table.times_s("time", blanks=True) if absolute else table.numbers("travel_time_s", (0, 1e4), blanks=True)
    events = table.text("event")
    stations = table.text("station")
    phases = [phase_of(label) for label in table.text("phase")]
    picks = []
    for event, station, phase, time_s in zip(events, stations, phases, times_s.tolist(), strict=True):
        if phase and not math.isnan(time_s):
            picks.append(Pick(event, station, phase, time_s, absolute))
    if not picks:
        raise table.error(0, "the table has no pick whose phase is P or S")
    return sorted(picks, key=lambda pick: -pick.time_s)


def read_event_table(path: Path) -> list[Event]:
    """Read hypocentres and origin times.

    Parameters
    ----------
    path
        A table with event, a position, and perhaps time.

    Returns
    -------
    Each event once. `origin_s` is in POSIX seconds, or NaN.
    """
    table = read_table(path, ("event", "time", *POSITION_COLUMNS))
    dated = [name for name in table.names if "time" in name or "date" in name]
    if dated and "time" not in table:
        raise InputError(
            f"{path}: the column {dated[0]} is not understood; put the whole origin time in one named time"
        )
    origins_s = table.times_s("time", blanks=True) if "time" in table else np.full(len(table), np.nan)
    places = _positions(table, table.one_of("depth_km", "depth_m", "elevation_m"))
    names = table.text("event")
    events = list(map(Event, names, places, origins_s.tolist()))
    _refuse_conflicts(table, names, [repr(event) for event in events])
    by_name = dict(zip(names, events, strict=True))
    return list(by_name.values())


def read_station_table(path: Path) -> dict[str, Position]:
    """Read the positions of sensors.

    Parameters
    ----------
    path
        A table with station, a position, and perhaps network and sensor_depth_m.

    Returns
    -------
    Positions by `station`, or by `network.station` where the table has networks.
    """
    table = read_table(path, ("station", "network", "sensor_depth_m", *POSITION_COLUMNS))
    places = _positions(table, table.one_of("elevation_m", "depth_km", "depth_m"))
    if "sensor_depth_m" in table or ("elevation_m" in table and "depth_m" in table):
        column = table.one_of("sensor_depth_m", "depth_m")
        buried_m = np.nan_to_num(table.numbers(column, (0, 15_000), blanks=True))
        places = [place.buried(depth_m) for place, depth_m in zip(places, buried_m.tolist(), strict=True)]
    names = table.text("station")
    if "network" in table:
        networks = table.text("network", blanks=True)
        names = [f"{network}.{name}" if network else name for network, name in zip(networks, names, strict=True)]
    _refuse_conflicts(table, names, [repr(place) for place in places])
    return dict(zip(names, places, strict=True))


def _positions(table: Table, vertical: str) -> list[Position]:
    """Geographic or local, by the columns present. `vertical` names the depth or elevation column."""
    horizontal = table.one_of("latitude", "x_km", "x_m")
    if horizontal == "latitude":
        first = table.numbers("latitude", (-90, 90))
        second = table.numbers("longitude", (-360, 360))
    elif horizontal == "x_km":
        first = table.numbers("x_km")
        second = table.numbers("y_km")
    else:
        first = table.numbers("x_m") / 1000
        second = table.numbers("y_m") / 1000
    scale_km = {"depth_km": 1.0, "depth_m": 1e-3, "elevation_m": -1e-3}[vertical]
    low, high = sorted((SHALLOWEST_KM / scale_km, DEEPEST_KM / scale_km))
    depths_km = table.numbers(vertical, (low, high)) * scale_km + 0.0  # adding 0 turns -0 into 0
    local = [horizontal != "latitude"] * len(table)
    return list(map(Position, first.tolist(), second.tolist(), depths_km.tolist(), local))


def _refuse_conflicts(table: Table, names: list[str], contents: list[str]) -> None:
    first_rows: dict[str, int] = {}
    for row, name in enumerate(names):
        first = first_rows.setdefault(name, row)
        if contents[first] != contents[row]:
            raise table.error(row, f"{name} is also on line {table.lines[first]}, with other values; keep one")
