"""Events, stations and picks from CSV tables."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_coda.common.errors import InputError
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
    return sorted((event for event in events if not math.isnan(event.origin_s)), key=lambda event: event.origin_s)


class Pick(NamedTuple):
    event: str
    station: str
    phase: str
    time_s: float
    absolute: bool
    """Else the time counts from the origin."""


def read_pick_table(path: Path) -> list[Pick]:
    """Picks of P and S. Later phases are left out, and of two picks the earlier is last, so that it holds."""
    table = read_table(path, ("event", "station", "phase", "time", "travel_time_s"))
    absolute = table.one_of("time", "travel_time_s") == "time"
    times_s = table.times_s("time", blanks=True) if absolute else table.numbers("travel_time_s", (0, 1e4), blanks=True)
    rows = zip(
        table.text("event"), table.text("station"), map(phase_of, table.text("phase")), times_s.tolist(), strict=True
    )
    picks = [Pick(*row, absolute) for row in rows if row[2] and not math.isnan(row[3])]
    if not picks:
        raise table.error(0, "the table has no pick whose phase is P or S")
    return sorted(picks, key=lambda pick: -pick.time_s)


def read_event_table(path: Path) -> list[Event]:
    table = read_table(path, ("event", "time", *POSITION_COLUMNS))
    if "time" not in table and (dated := [name for name in table.names if "time" in name or "date" in name]):
        raise InputError(
            f"{path}: the column {dated[0]} is not understood; put the whole origin time in one named time"
        )
    origins_s = table.times_s("time", blanks=True) if "time" in table else np.full(len(table), np.nan)
    places = read_positions(table, table.one_of("depth_km", "depth_m", "elevation_m"))
    events = [Event(*row) for row in zip(table.text("event"), places, origins_s.tolist(), strict=True)]
    _refuse_conflicts(table, [event.name for event in events], [repr(event) for event in events])
    return list({event.name: event for event in events}.values())


def read_station_table(path: Path) -> dict[str, Position]:
    """By `station`, or by `network.station` where the table has networks."""
    table = read_table(path, ("station", "network", "sensor_depth_m", *POSITION_COLUMNS))
    places = read_positions(table, table.one_of("elevation_m", "depth_km", "depth_m"))
    if "sensor_depth_m" in table or ("elevation_m" in table and "depth_m" in table):
        buried_m = np.nan_to_num(table.numbers(table.one_of("sensor_depth_m", "depth_m"), (0, 15_000), blanks=True))
        places = [place.buried(depth_m) for place, depth_m in zip(places, buried_m.tolist(), strict=True)]
    names = table.text("station")
    if "network" in table:
        names = [".".join(filter(None, pair)) for pair in zip(table.text("network", blanks=True), names, strict=True)]
    _refuse_conflicts(table, names, [repr(place) for place in places])
    return dict(zip(names, places, strict=True))


def read_positions(table: Table, vertical: str) -> list[Position]:
    """Geographic or local, by the columns present. `vertical` names the depth or elevation column."""
    horizontal = table.one_of("latitude", "x_km", "x_m")
    local = horizontal != "latitude"
    if local:
        unit = horizontal.rpartition("_")[2]
        first, second = (table.numbers(f"{axis}_{unit}") / (1000 if unit == "m" else 1) for axis in "xy")
    else:
        first, second = table.numbers(horizontal, (-90, 90)), table.numbers("longitude", (-360, 360))
    scale_km = {"depth_km": 1.0, "depth_m": 1e-3, "elevation_m": -1e-3}[vertical]
    low, high = sorted((-9 / scale_km, 800 / scale_km))
    depths_km = table.numbers(vertical, (low, high)) * scale_km + 0.0
    return [Position(*row, local) for row in zip(first.tolist(), second.tolist(), depths_km.tolist(), strict=True)]


def _refuse_conflicts(table: Table, names: list[str], contents: list[str]) -> None:
    first_rows: dict[str, int] = {}
    for row, name in enumerate(names):
        first = first_rows.setdefault(name, row)
        if contents[first] != contents[row]:
            raise table.error(row, f"{name} is also on line {table.lines[first]}, with other values; keep one")
