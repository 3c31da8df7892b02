"""Finding each channel's sensor among the study's inventories and tables."""

import math

from gpu_coda.formats.channel import Channel
from gpu_coda.formats.inventories import Deconvolution, Sensor, Station
from gpu_coda.survey.metadata import Metadata, warn_if_none_match

_LEAST_VERTICAL_DIP_DEGREES = 60


def place_stations(channels: list[Channel], metadata: Metadata) -> None:
    """Set each channel's site, and its response if that is to be removed. Tables override inventories."""
    used = set()
    for channel in channels:
        _place_by_inventory(channel, metadata)
        for name in _table_names(channel, metadata):
            if name in metadata.stations:
                channel.site = metadata.stations[name]
                used.add(name)
    wanted = sorted({channel.station for channel in channels})
    warn_if_none_match("data.stations", metadata.stations, used, wanted)


def _table_names(channel: Channel, metadata: Metadata) -> list[str]:
    """What a table may call the station. The most exact name is last, so that it holds."""
    names = [channel.station, f"{channel.network}.{channel.station}"]
    if not channel.network:
        in_any_network = [name for name in metadata.stations if name.endswith(f".{channel.station}")]
        if len(in_any_network) == 1:
            names += in_any_network
    return names


def _place_by_inventory(channel: Channel, metadata: Metadata) -> None:
    epochs = _epochs(channel, metadata)
    moment_s = channel.moment_s
    if math.isnan(moment_s):  # a table of residuals may have no times; the latest epoch then stands
        starts_s = [station.epoch.start_s for station in epochs if math.isfinite(station.epoch.start_s)]
        moment_s = max(starts_s, default=math.nan) + 1
    stations = [station for station in epochs if station.epoch.holds(moment_s)]
    sensor = _sensor(channel, stations, moment_s)
    if sensor:
        channel.site = sensor.position
        channel.component = _component(channel, sensor)
    elif stations:
        channel.site = stations[0].position
    if metadata.remove_response:
        channel.correct = sensor.deconvolution if sensor else Deconvolution()


def _epochs(channel: Channel, metadata: Metadata) -> list[Station]:
    """A channel without a network may belong to any."""
    if channel.network:
        return metadata.epochs.get((channel.network, channel.station), [])
    found = []
    for (_, name), epochs in metadata.epochs.items():
        if name == channel.station:
            found += epochs
    return found


def _sensor(channel: Channel, stations: list[Station], moment_s: float) -> Sensor | None:
    for station in stations:
        for sensor in station.sensors:
            if sensor.location == channel.location and sensor.code == channel.code and sensor.epoch.holds(moment_s):
                return sensor
    return None


def _component(channel: Channel, sensor: Sensor) -> str:
    """Of components numbered 1, 2 and 3, any may be the vertical."""
    if sensor.dip_degrees is None or not channel.code[-1:].isdigit():
        return channel.component
    if abs(sensor.dip_degrees) > _LEAST_VERTICAL_DIP_DEGREES:
        return "Z"
    return "N" if channel.component == "Z" else channel.component
