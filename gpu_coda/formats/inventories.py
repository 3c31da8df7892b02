"""Stations, sensors and their responses, from StationXML and other inventories."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import obspy

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import RecordError
from gpu_coda.formats.channel import Position, Segment
from gpu_coda.formats.obspy_access import in_obspy, read_side_file, side_format


class Epoch(NamedTuple):
    """In POSIX seconds. An open end is infinite."""

    start_s: float
    end_s: float

    def holds(self, time_s: float) -> bool:
        """Every epoch holds an unknown time."""
        return math.isnan(time_s) or self.start_s <= time_s <= self.end_s


@dataclass(frozen=True)
class Deconvolution:
    """Turns counts into ground velocity."""

    response: Any = None
    """ObsPy's, or None where it is not known."""

    def __call__(self, segment: Segment) -> Array:
        if self.response is None or not (self.response.response_stages or self.response.instrument_sensitivity):
            raise RecordError("no instrument response")
        if not self.response.response_stages:
            return segment.samples / self.response.instrument_sensitivity.value
        trace = obspy.Trace(segment.samples, {"sampling_rate": segment.rate_hz, "response": self.response})
        with in_obspy():
            return trace.remove_response(output="VEL", taper=False, zero_mean=False).data


class Sensor(NamedTuple):
    location: str
    code: str
    epoch: Epoch
    position: Position
    dip_degrees: float | None
    deconvolution: Deconvolution


class Station(NamedTuple):
    """A station during one epoch."""

    network: str
    name: str
    epoch: Epoch
    position: Position
    sensors: list[Sensor]


def inventory_format(path: Path) -> str | None:
    """ObsPy's name for the file's format, if it is an inventory."""
    return side_format(path, "inventory")


def read_inventory(path: Path) -> list[Station] | None:
    """Read every epoch of every station.

    Parameters
    ----------
    path
        A file named in data.stations.

    Returns
    -------
    The stations in the file's order. None if the file is no inventory, and may be a table.
    """
    inventory = read_side_file(path, inventory_format(path), obspy.read_inventory, "StationXML")
    if inventory is None:
        return None
    stations = []
    for network in inventory:
        for station in network:
            position = _position(station, station.elevation)
            sensors = [_sensor(channel, station) for channel in station]
            stations.append(Station(network.code, station.code, _epoch(station), position, sensors))
    return stations


def _sensor(channel: Any, station: Any) -> Sensor:
    depth_m = float(channel.depth or 0)
    # The standard has the sensor's own elevation, but many files repeat the ground's.
    ground_m = channel.elevation + (0 if channel.elevation == station.elevation else depth_m)
    return Sensor(
        location=(channel.location_code or "").strip("- "),
        code=channel.code,
        epoch=_epoch(channel),
        position=_position(channel, ground_m).buried(depth_m),
        dip_degrees=None if channel.dip is None else float(channel.dip),
        deconvolution=Deconvolution(channel.response),
    )


def _position(node: Any, elevation_m: float) -> Position:
    return Position(float(node.latitude), float(node.longitude), -float(elevation_m) / 1000)


def _epoch(node: Any) -> Epoch:
    start_s = -math.inf if node.start_date is None else node.start_date.timestamp
    end_s = math.inf if node.end_date is None else node.end_date.timestamp
    return Epoch(start_s, end_s)
