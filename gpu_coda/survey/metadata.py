"""Events, stations and picks from outside the waveform files. They override what the headers say."""

import glob
import logging
import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import obspy

from gpu_coda.common.arrays import Array
from gpu_coda.common.dates import iso_time
from gpu_coda.common.errors import InputError, RecordError
from gpu_coda.formats.catalogue import Event, Pick, in_time_order, read_event_table, read_pick_table, read_station_table
from gpu_coda.formats.channel import Channel, Position, Segment, phase_of
from gpu_coda.formats.data_settings import DataSettings
from gpu_coda.formats.finding import side_files
from gpu_coda.formats.streams import detect, in_obspy

EVENT_FORMATS = (
    "QUAKEML",
    "NORDIC",
    "SC3ML",
    "SCML",
    "NLLOC_HYP",
    "HYPODDPHA",
    "IMS10BULLETIN",
    "GSE2",
    "MCHEDR",
    "CMTSOLUTION",
)

_EARLIEST_ORIGIN_S = 120.0  # before a trace's start or its pick
_SLOWEST_S_PER_DEGREE = 50.0

_log = logging.getLogger(__name__)


@dataclass
class Metadata:
    events: dict[str, Event] = field(default_factory=dict)
    picks: dict[tuple[str, str, str], Pick] = field(default_factory=dict)
    """By event, station and phase."""
    stations: dict[str, Position] = field(default_factory=dict)
    epochs: dict[tuple[str, str], list[Any]] = field(default_factory=dict)
    """ObsPy's stations, by network and name."""
    remove_response: bool = False

    @classmethod
    def read(cls, settings: DataSettings, base: Path) -> "Metadata":
        """Where files disagree, the later one holds."""
        metadata = cls(remove_response=settings.remove_response)
        for path in side_files(settings.events, base, "data.events"):
            metadata._add_events(path)
        for path in side_files(settings.picks, base, "data.picks"):
            metadata.picks |= {(pick.event, pick.station, pick.phase): pick for pick in read_pick_table(path)}
        for path in side_files(settings.stations, base, "data.stations"):
            metadata._add_stations(path)
        if settings.remove_response and not metadata.epochs:
            raise InputError("data.remove_response needs StationXML in data.stations")
        return metadata

    def _add_events(self, path: Path) -> None:
        catalogue = _read_with_obspy(path, "event")
        if catalogue is None:
            for event in read_event_table(path):
                earlier = self.events.get(event.name, event)
                self.events[event.name] = (
                    replace(event, origin_s=earlier.origin_s) if math.isnan(event.origin_s) else event
                )
            return
        for number, entry in enumerate(catalogue, 1):
            origin = entry.preferred_origin() or next(iter(entry.origins), None)
            if origin is None or any(origin[key] is None for key in ("time", "latitude", "longitude", "depth")):
                _log.warning("%s: event %d has no full origin, and is skipped.", path, number)
                continue
            name, origin_s = str(entry.resource_id).rpartition("/")[2].rpartition("=")[2], origin.time.timestamp
            if (
                str(entry.resource_id).startswith("smi:local")
                or self.events.get(name, Event(name, Position(0, 0, 0), origin_s)).origin_s != origin_s
            ):
                name = iso_time(origin_s)  # ObsPy makes up a random name where the file has none
            self.events[name] = Event(
                name, Position(float(origin.latitude), float(origin.longitude), origin.depth / 1000), origin_s
            )
            phases = {str(arrival.pick_id): arrival.phase for arrival in origin.arrivals}
            for pick in sorted(
                (one for one in entry.picks if one.time and one.waveform_id), key=lambda one: -one.time.timestamp
            ):
                phase = phase_of(phases.get(str(pick.resource_id)) or pick.phase_hint or "")
                if phase and pick.evaluation_status != "rejected":
                    station = pick.waveform_id.station_code
                    self.picks[name, station, phase] = Pick(name, station, phase, pick.time.timestamp, True)

    def _add_stations(self, path: Path) -> None:
        inventory = _read_with_obspy(path, "inventory")
        if inventory is None:
            self.stations |= read_station_table(path)
        for network in inventory or []:
            for station in network:
                self.epochs.setdefault((network.code, station.code), []).insert(0, station)

    def place_stations(self, channels: list[Channel]) -> None:
        used = set()
        for channel in channels:
            self._from_inventory(channel)
            for name in (
                channel.station,
                f"{channel.network}.{channel.station}",
                *([] if channel.network else self._in_any_network(channel)),
            ):
                if name in self.stations:
                    channel.site = self.stations[name]
                    used.add(name)
        _note_unmatched(
            "data.stations", self.stations.keys() - used, len(used), sorted({channel.station for channel in channels})
        )

    def _in_any_network(self, channel: Channel) -> list[str]:
        names = [name for name in self.stations if name.endswith(f".{channel.station}")]
        return names if len(names) == 1 else []

    def _from_inventory(self, channel: Channel) -> None:
        keys = (
            [(channel.network, channel.station)]
            if channel.network
            else [key for key in self.epochs if key[1] == channel.station]
        )
        known = [station for key in keys for station in self.epochs.get(key, [])]
        if not known and not self.remove_response:
            return
        # A table of residuals may have no times; the latest epoch then stands.
        latest = max((station.start_date + 1 for station in known if station.start_date), default=None)
        moment = latest if math.isnan(channel.moment_s) else obspy.UTCDateTime(channel.moment_s)
        stations = [station for station in known if station.is_active(moment)]
        sensors = [
            (station, sensor)
            for station in stations
            for sensor in station
            if (sensor.location_code.strip("- "), sensor.code) == (channel.location, channel.code)
            and sensor.is_active(moment)
        ]
        if sensors:
            station, sensor = sensors[0]
            # The standard has the sensor's own elevation, but many files repeat the ground's.
            depth_m = float(sensor.depth or 0)
            ground_m = sensor.elevation + (0 if sensor.elevation == station.elevation else depth_m)
            channel.site = Position(float(sensor.latitude), float(sensor.longitude), -float(ground_m) / 1000).buried(
                depth_m
            )
            if sensor.dip is not None and channel.code[-1:].isdigit():
                horizontal = channel.component if channel.component != "Z" else "N"
                channel.component = "Z" if abs(sensor.dip) > 60 else horizontal
        elif stations:
            channel.site = Position(
                float(stations[0].latitude), float(stations[0].longitude), -float(stations[0].elevation) / 1000
            )
        if self.remove_response:
            response = sensors[0][1].response if sensors else None
            channel.correct = _Deconvolution(response)

    def place_events(self, channels: list[Channel], header_names: list[str]) -> None:
        """For channels cut by someone else. An event is found by its name, or else by its time."""
        timed = in_time_order(self.events.values())
        origins_s, used = [event.origin_s for event in timed], set()
        shared = Counter(
            name for name, _ in set(zip(header_names, (channel.event for channel in channels), strict=True))
        )
        for channel, header_name in zip(channels, header_names, strict=True):
            names = [channel.event, *([header_name] if shared[header_name] == 1 else [])]
            event = next((self.events[name] for name in names if name in self.events), None)
            event = event or self._by_folder(channel) or next(_by_time(channel, timed, origins_s), None)
            if event:
                used.add(event.name)
                channel.event, channel.event_known, channel.source = event.name, True, event.position
                if not math.isnan(event.origin_s) and not channel.shot:
                    channel.origin_s = event.origin_s
        if channels:
            _note_unmatched(
                "data.events", self.events.keys() - used, len(used), sorted({channel.event for channel in channels})
            )

    def _by_folder(self, channel: Channel) -> Event | None:
        """A folder named for a day or a month may share its name with an event, so the time must fit too."""
        for name in Path(channel.file).parts[:-1]:
            event = self.events.get(name)
            if event and (
                math.isnan(event.origin_s) or channel.start_s - _EARLIEST_ORIGIN_S <= event.origin_s <= channel.end_s
            ):
                return event
        return None

    def place_picks(self, channels: list[Channel]) -> None:
        used = set()
        for channel in channels:
            for station in (channel.station, f"{channel.network}.{channel.station}"):
                for phase in "PS":
                    if pick := self.picks.get((channel.event, station, phase)):
                        used.add(f"{pick.event} {pick.station}")
                        setattr(
                            channel, f"{phase.lower()}_pick_s", pick.time_s + (0 if pick.absolute else channel.origin_s)
                        )
                        if not pick.absolute and math.isnan(channel.origin_s):
                            channel.problem = "a travel time but no origin time"
        unused = {f"{pick.event} {pick.station}" for pick in self.picks.values()} - used
        _note_unmatched(
            "the picks", unused, len(used), [f"{channel.event} {channel.station}" for channel in channels[:1]]
        )


def _by_time(channel: Channel, events: list[Event], origins_s: list[float]) -> Iterator[Event]:
    """The likeliest first. A record that has a hypocentre of its own needs a close match to lose it."""

    def between(from_s: float, to_s: float) -> list[Event]:
        return events[bisect_left(origins_s, from_s) : bisect_right(origins_s, to_s)]

    pick_s = np.fmin(channel.p_pick_s, channel.s_pick_s)
    if not math.isnan(channel.origin_s):
        slack_s = 3 if channel.source else 10
        yield from sorted(
            between(channel.origin_s - slack_s, channel.origin_s + slack_s),
            key=lambda event: abs(event.origin_s - channel.origin_s),
        )
        if channel.source:
            return
    if not math.isnan(pick_s):
        longest_s = _EARLIEST_ORIGIN_S
        if channel.source and channel.site and not channel.site.local:
            degrees = math.hypot(
                channel.source.first - channel.site.first,
                (channel.source.second - channel.site.second + 180) % 360 - 180,
            )
            longest_s = min(10 + degrees * _SLOWEST_S_PER_DEGREE, longest_s)
        yield from between(pick_s - longest_s, pick_s)[::-1]
    else:
        yield from between(channel.start_s, channel.end_s)
        yield from between(channel.start_s - _EARLIEST_ORIGIN_S, channel.start_s)[::-1]


def _note_unmatched(source: str, unused: set[str], used: int, wanted: list[str]) -> None:
    if unused and not used and wanted:
        _log.warning(
            "Nothing in %s matches a waveform: it has names like %r, and the waveforms %r.",
            source,
            min(unused),
            wanted[0],
        )


def side_format(path: Path, kind: str) -> str | None:
    """ObsPy's name for an event or inventory file's format. Its own CSV forms are not ours."""
    if path.suffix.lower() in (".csv", ".tsv"):
        return None
    with in_obspy():
        name = detect(str(path), kind)
    return name if kind == "inventory" or name in EVENT_FORMATS else None


def _read_with_obspy(path: Path, kind: str) -> Any:
    name = side_format(path, kind)
    if name is None and path.suffix.lower() not in (".xml", ".qml", ".quakeml"):
        return None
    try:
        with in_obspy():
            if name is None:
                raise ValueError("its format is not known")
            return (obspy.read_events if kind == "event" else obspy.read_inventory)(glob.escape(str(path)), name)
    except Exception as error:
        wanted = "QuakeML or Nordic events" if kind == "event" else "StationXML"
        raise InputError(f"{path} cannot be read as {wanted}: {error}") from None


@dataclass(frozen=True)
class _Deconvolution:
    """To ground velocity."""

    response: Any

    def __call__(self, segment: Segment) -> Array:
        if self.response is None or not (self.response.response_stages or self.response.instrument_sensitivity):
            raise RecordError("no instrument response")
        if not self.response.response_stages:
            return segment.samples / self.response.instrument_sensitivity.value
        trace = obspy.Trace(segment.samples, {"sampling_rate": segment.rate_hz, "response": self.response})
        with in_obspy():
            return trace.remove_response(output="VEL", taper=False, zero_mean=False).data
