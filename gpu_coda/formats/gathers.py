"""Shot gathers in SEG-Y, Seismic Unix and SEG-2. Time counts from the shot."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpu_coda.common.errors import InputError
from gpu_coda.formats.channel import Channel, Position, Segment
from gpu_coda.formats.streams import NumberedTrace, in_obspy

FORMATS = ("SEGY", "SU", "SEG2")

_FOOT_KM = 0.3048e-3
_SEG2_UNITS_KM = {"FEET": _FOOT_KM, "INCHES": _FOOT_KM / 12, "CENTIMETERS": 1e-5}
_SEGY_COMPONENTS = {13: "N", 14: "E", 16: "E", 17: "N"}
_SEGY_AUXILIARY = range(3, 11)


def gather_channels(stream: Any, path: Path, name: str) -> Iterator[Channel]:
    """The event is the file's name, with the record's number if it holds several shots."""
    describe = _seg2 if stream[0].stats._format == "SEG2" else _segy
    channels = [describe(stream, trace, Channel(name, origin_s=0.0, event_known=True, shot=True)) for trace in stream]
    several = len({channel.event for channel in channels}) > 1
    # Sensors of one component cannot all be at one point: the geometry was never filled in.
    unplaced = len({one.site for one in channels}) == 1 and len({(one.event, one.component) for one in channels}) < len(
        channels
    )
    first_names: dict[Position | None, str] = {}
    for number, (channel, trace) in enumerate(zip(channels, stream, strict=True)):
        channel.event = f"{name.rpartition('.')[0] or name}{f':{channel.event}' * several}"
        channel.station = channel.station or str(number + 1)
        if unplaced:
            channel.source, channel.site = None if channel.source == channel.site else channel.source, None
        elif channel.site:  # the components of one geophone have different trace numbers
            channel.station = first_names.setdefault(channel.site, channel.station)
        channel.end_s = channel.start_s + trace.stats.npts / channel.rate_hz
        channel.read = NumberedTrace(path, number, channel.start_s, channel.rate_hz)
        yield channel


def _scaled(value: float, scalar: int) -> float:
    return value * scalar if scalar > 0 else value / -scalar if scalar else value


def _segy(stream: Any, trace: Any, channel: Channel) -> Channel:
    header = trace.stats[trace.stats._format.lower()].trace_header
    file_header = getattr(getattr(stream, "stats", None), "binary_file_header", {})
    unit_km = _FOOT_KM if file_header.get("measurement_system") == 2 else 1e-3

    def position(end: str, elevation: float) -> Position:
        x, y = (
            _scaled(header[f"{end}_coordinate_{axis}"], header.scalar_to_be_applied_to_all_coordinates) for axis in "xy"
        )
        depth_km = 0.0 - _scaled(elevation, header.scalar_to_be_applied_to_all_elevations_and_depths) * unit_km
        if per_degree := {2: 3600, 3: 1}.get(header.coordinate_units):
            return Position(y / per_degree, x / per_degree, depth_km)
        return Position(x * unit_km, y * unit_km, depth_km, local=True)

    channel.source = position("source", header.surface_elevation_at_source - header.source_depth_below_surface)
    channel.site = position("group", header.receiver_group_elevation)
    interval_us = header.sample_interval_in_ms_for_this_trace or file_header["sample_interval_in_microseconds"]
    channel.rate_hz = 1e6 / interval_us
    channel.start_s = _scaled(header.delay_recording_time, header.scalar_to_be_applied_to_times) / 1000
    channel.event = str(header.original_field_record_number or header.energy_source_point_number or channel.source[:3])
    channel.station = str(header.trace_number_within_the_original_field_record or "")
    channel.component = _SEGY_COMPONENTS.get(header.trace_identification_code, "Z")
    if header.trace_identification_code == 2:
        channel.problem = "dead trace"
    elif header.trace_identification_code in _SEGY_AUXILIARY:
        channel.problem = "not an evenly sampled seismogram"
    return channel


def _seg2(stream: Any, trace: Any, channel: Channel) -> Channel:
    header = trace.stats.seg2
    unit_km = _SEG2_UNITS_KM.get(str(header.get("UNITS", "")).upper(), 1e-3)

    def position(key: str) -> Position | None:
        try:
            x, y, elevation = (*map(float, header[key].split()), 0.0, 0.0)[:3]
        except (KeyError, ValueError):
            return None
        return Position(x * unit_km, y * unit_km, 0.0 - elevation * unit_km, True)

    channel.source, channel.site = position("SOURCE_LOCATION"), position("RECEIVER_LOCATION")
    channel.rate_hz, channel.start_s = trace.stats.sampling_rate, float(header.get("DELAY", 0))
    channel.station = str(header.get("CHANNEL_NUMBER", ""))
    channel.component = {"X": "E", "Y": "N"}.get(str(header.get("REGISTRATION_DIRECTION", "")).upper(), "Z")
    return channel


def write_gather(path: Path, shot: list[tuple[Channel, Segment]]) -> None:
    """One shot in a local frame, as SEG-Y. Positions are kept to a millimetre; times count from the shot."""
    from obspy import Stream, Trace
    from obspy.core import AttribDict

    stream = Stream()
    for number, (channel, segment) in enumerate(shot, 1):
        assert channel.source and channel.site
        interval_us, delay_ms = round(1e6 / segment.rate_hz, 6), round(1000 * segment.start_s, 6)
        if interval_us % 1 or delay_ms % 1 or max(interval_us, -delay_ms, len(segment.samples)) > 32767:
            raise InputError(
                "synth.rate_hz: SEG-Y needs whole microseconds, and at most 32,767 samples; try 500 or 1000"
            )
        (source_x, source_y, source_z), (site_x, site_y, site_z) = (
            [round(1e6 * value_km) for value_km in end[:3]] for end in (channel.source, channel.site)
        )
        header = {
            "trace_number_within_the_original_field_record": number,
            "scalar_to_be_applied_to_all_coordinates": -1000,
            "scalar_to_be_applied_to_all_elevations_and_depths": -1000,
            "source_coordinate_x": source_x,
            "source_coordinate_y": source_y,
            "surface_elevation_at_source": -source_z,
            "group_coordinate_x": site_x,
            "group_coordinate_y": site_y,
            "receiver_group_elevation": -site_z,
            "coordinate_units": 1,
            "delay_recording_time": int(delay_ms),
        }
        # ObsPy truncates the interval to microseconds, so it is given a hair long.
        stats = {"delta": (interval_us + 1e-3) / 1e6, "segy": AttribDict({"trace_header": header})}
        stream.append(Trace(segment.samples.astype("float32"), stats))
    with in_obspy():
        stream.write(str(path), "SEGY", data_encoding=5)
