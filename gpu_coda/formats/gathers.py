"""Shot gathers in SEG-Y, Seismic Unix and SEG-2. Time counts from the shot."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from obspy import Stream, Trace
from obspy.core import AttribDict

from gpu_coda.common.errors import InputError
from gpu_coda.formats.channel import Channel, Position, Segment
from gpu_coda.formats.channel_problems import NOT_A_SEISMOGRAM
from gpu_coda.formats.obspy_access import in_obspy
from gpu_coda.formats.streams import NumberedTrace

FORMATS = ("SEGY", "SU", "SEG2")
SEGY_ENDINGS = (".sgy", ".segy", ".su")
ENDINGS = (*SEGY_ENDINGS, ".seg2", ".sg2")

_FOOT_KM = 0.3048e-3
_SEG2_UNITS_KM = {"FEET": _FOOT_KM, "INCHES": _FOOT_KM / 12, "CENTIMETERS": 1e-5}
_SEGY_COMPONENTS = {13: "N", 14: "E", 16: "E", 17: "N"}
_SEGY_DEAD = 2
_SEGY_PRESSURE = 11
_SEGY_ROTATED = range(15, 18)
# Timing and sweeps, a vibrator's signals, and the fields and rotations of revision 2.
_SEGY_AUXILIARY = {-1, *range(3, 11), *range(18, 42)}
_SEGY_LENGTHS = (0, 1)
_SEGY_UNITS_PER_DEGREE = {2: 3600, 3: 1}
_SEGY_SEXAGESIMAL = 4
_HYDROPHONE = "hydrophone"


def gather_channels(stream: Any, path: Path, name: str) -> Iterator[Channel]:
    """A channel's event is the number of its record, if it has one. The survey names the shots."""
    describe = _seg2 if stream[0].stats._format == "SEG2" else _segy
    channels = [describe(stream, trace, Channel(name, origin_s=0.0, event_known=True, shot=True)) for trace in stream]
    sensors = [channel for channel in channels if not channel.problem]
    if all(channel.instrument == _HYDROPHONE for channel in sensors):  # a survey in water has nothing else
        for channel in sensors:
            channel.component = "Z"
    sites = {channel.site for channel in sensors}
    kinds = {(channel.event, channel.source, channel.component, channel.instrument) for channel in sensors}
    # Sensors of one component cannot all be at one point: the geometry was never filled in.
    unplaced = len(sites) == 1 and len(kinds) < len(sensors)
    first_names: dict[Position, str] = {}
    for number, (channel, trace) in enumerate(zip(channels, stream, strict=True)):
        channel.station = channel.station or str(number + 1)
        if unplaced:
            if channel.source == channel.site:
                channel.source = None
            channel.site = None
        elif channel.site and channel.problem != NOT_A_SEISMOGRAM:
            # The components of one geophone have different trace numbers.
            channel.station = first_names.setdefault(channel.site, channel.station)
        channel.end_s = channel.start_s + trace.stats.npts / channel.rate_hz
        channel.read = NumberedTrace(path, number, channel.start_s, channel.rate_hz)
        yield channel


def _sexagesimal(value: float) -> float:
    """Degrees from DDDMMSS.ss."""
    degrees, rest = divmod(abs(value), 10_000)
    minutes, seconds = divmod(rest, 100)
    return math.copysign(degrees + minutes / 60 + seconds / 3600, value)


def _scaled(value: float, scalar: int) -> float:
    """SEG-Y's scalars multiply if positive, and divide if negative."""
    if scalar < 0:
        return value / -scalar
    return value * (scalar or 1)


def _segy(stream: Any, trace: Any, channel: Channel) -> Channel:
    header = trace.stats[trace.stats._format.lower()].trace_header
    file_header = getattr(getattr(stream, "stats", None), "binary_file_header", {})
    unit_km = _FOOT_KM if file_header.get("measurement_system") == 2 else 1e-3

    def position(end: str, elevation: float) -> Position:
        x = _scaled(header[f"{end}_coordinate_x"], header.scalar_to_be_applied_to_all_coordinates)
        y = _scaled(header[f"{end}_coordinate_y"], header.scalar_to_be_applied_to_all_coordinates)
        depth_km = 0.0 - _scaled(elevation, header.scalar_to_be_applied_to_all_elevations_and_depths) * unit_km
        if per_degree := _SEGY_UNITS_PER_DEGREE.get(header.coordinate_units):
            return Position(y / per_degree, x / per_degree, depth_km)
        if header.coordinate_units == _SEGY_SEXAGESIMAL:
            return Position(_sexagesimal(y), _sexagesimal(x), depth_km)
        return Position(x * unit_km, y * unit_km, depth_km, local=True)

    channel.source = position("source", header.surface_elevation_at_source - header.source_depth_below_surface)
    channel.site = position("group", header.receiver_group_elevation)
    interval_us = header.sample_interval_in_ms_for_this_trace or file_header["sample_interval_in_microseconds"]
    channel.rate_hz = 1e6 / interval_us
    channel.start_s = _scaled(header.delay_recording_time, header.scalar_to_be_applied_to_times) / 1000
    channel.event = str(header.original_field_record_number or header.energy_source_point_number or "")
    channel.station = str(header.trace_number_within_the_original_field_record or "")
    code = header.trace_identification_code
    channel.component = _SEGY_COMPONENTS.get(code, "Z")
    if code == _SEGY_PRESSURE:
        channel.component = ""
        channel.instrument = _HYDROPHONE
    elif code in _SEGY_ROTATED:
        channel.instrument = "rotated"
    elif code == _SEGY_DEAD:
        channel.problem = "dead trace"
    elif code in _SEGY_AUXILIARY:
        channel.problem = NOT_A_SEISMOGRAM
    if header.coordinate_units not in (*_SEGY_LENGTHS, *_SEGY_UNITS_PER_DEGREE, _SEGY_SEXAGESIMAL):
        channel.source = None  # in a unit that the standard does not have
        channel.site = None
    return channel


def _seg2(stream: Any, trace: Any, channel: Channel) -> Channel:
    header = trace.stats.seg2
    unit_km = _SEG2_UNITS_KM.get(str(header.get("UNITS", "")).upper(), 1e-3)

    def position(key: str) -> Position | None:
        try:
            given = [float(word) for word in header[key].split()]
        except (KeyError, ValueError):
            return None
        if not given:
            return None
        padded = [*given, 0.0, 0.0]
        x, y, elevation = padded[:3]
        return Position(x * unit_km, y * unit_km, 0.0 - elevation * unit_km, local=True)

    channel.source = position("SOURCE_LOCATION")
    channel.site = position("RECEIVER_LOCATION")
    channel.rate_hz = trace.stats.sampling_rate
    channel.start_s = float(header.get("DELAY", 0))
    channel.station = str(header.get("CHANNEL_NUMBER", ""))
    channel.component = {"X": "E", "Y": "N"}.get(str(header.get("REGISTRATION_DIRECTION", "")).upper(), "Z")
    return channel


def write_gather(path: Path, shot: list[tuple[Channel, Segment]]) -> None:
    """Write one shot as SEG-Y.

    Parameters
    ----------
    path
        The file to write.
    shot
        Each geophone's channel and samples. Positions are in a local frame, and are kept to a
        millimetre. Times count from the shot.
    """
    stream = Stream()
    for number, (channel, segment) in enumerate(shot, 1):
        assert channel.source and channel.site
        interval_us = round(1e6 / segment.rate_hz, 6)
        delay_ms = round(1000 * segment.start_s, 6)
        if interval_us % 1 or delay_ms % 1 or max(interval_us, -delay_ms, len(segment.samples)) > 32767:
            raise InputError(
                "synth.rate_hz: SEG-Y needs whole microseconds, and at most 32,767 samples; try 500 or 1000"
            )
        header = {
            "trace_number_within_the_original_field_record": number,
            "scalar_to_be_applied_to_all_coordinates": -1000,
            "scalar_to_be_applied_to_all_elevations_and_depths": -1000,
            "source_coordinate_x": _millimetres(channel.source.first),
            "source_coordinate_y": _millimetres(channel.source.second),
            "surface_elevation_at_source": -_millimetres(channel.source.depth_km),
            "group_coordinate_x": _millimetres(channel.site.first),
            "group_coordinate_y": _millimetres(channel.site.second),
            "receiver_group_elevation": -_millimetres(channel.site.depth_km),
            "coordinate_units": 1,
            "delay_recording_time": int(delay_ms),
        }
        # ObsPy truncates the interval to microseconds, so it is given a hair long.
        stats = {"delta": (interval_us + 1e-3) / 1e6, "segy": AttribDict({"trace_header": header})}
        stream.append(Trace(segment.samples.astype("float32"), stats))
    with in_obspy():
        stream.write(str(path), "SEGY", data_encoding=5)


def _millimetres(length_km: float) -> int:
    return round(1e6 * length_km)
