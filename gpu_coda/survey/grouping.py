"""From channels to events and records, by their metadata and never by the order of files."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator

import numpy as np

from gpu_coda.common.dates import iso_time
from gpu_coda.common.groups import grouped
from gpu_coda.formats.channel import Channel
from gpu_coda.survey.record import Record

_SAME_ORIGIN_S = 3.0
_SAME_EVENT_S = 600.0  # without origins; archives hold clocks that are minutes off


def group_records(channels: list[Channel], components: str) -> list[Record]:
    """Events are told apart by name. Every channel lands in one record. Those that cannot be used say why."""
    records = [Record([channel], channel.event, channel.problem) for channel in channels if channel.problem]
    for event in grouped((channel for channel in channels if not channel.problem), lambda channel: channel.event):
        found = [record for site in grouped(event, _station) for record in _site_records(site, components)]
        _mark_copies(found)
        for record in found:
            record.event = event[0].event
        records += found
    return sorted(records, key=lambda record: (record.file, record.event))


def name_events(channels: list[Channel]) -> None:
    """Give the channels of each event one name, which no other event has."""
    events = list(_events(channels))
    for name, event in zip(list(_event_names(events)), events, strict=True):
        for channel in event:
            channel.event = name


def _station(channel: Channel) -> Hashable:
    return channel.network, channel.station, channel.site


def _sensor(channel: Channel) -> Hashable:
    return channel.location, channel.code[:-1] if len(channel.code) == 3 else ""


def _events(channels: list[Channel]) -> Iterator[list[Channel]]:
    """Names in headers are often absent or reused, so an event is a hypocentre and a time."""
    yield from grouped((channel for channel in channels if channel.event_known), lambda channel: channel.event)
    unknown = sorted((channel for channel in channels if not channel.event_known), key=lambda one: one.moment_s)
    for hypocentre in grouped(unknown, lambda channel: channel.source):
        event: list[Channel] = []
        heard_s: dict[Hashable, float] = {}
        for channel in hypocentre:
            key = _station(channel), channel.component
            if event:
                timed = not math.isnan(channel.origin_s + event[-1].origin_s)
                apart = channel.moment_s - event[-1].moment_s > (_SAME_ORIGIN_S if timed else _SAME_EVENT_S)
                if apart or channel.moment_s - heard_s.get(key, math.inf) > _SAME_ORIGIN_S:
                    yield event
                    event, heard_s = [], {}
            event.append(channel)
            heard_s.setdefault(key, channel.moment_s)
        yield event


def _event_names(events: list[list[Channel]]) -> Iterator[str]:
    given = [next((channel.event for channel in event if channel.event), "") for event in events]
    uses, taken = Counter(given), Counter[str]()
    for name, event in zip(given, events, strict=True):
        if not name or uses[name] > 1:
            name = f"{name} {iso_time(event[0].moment_s)}".strip()
        taken[name] += 1
        yield name if taken[name] == 1 else f"{name} ({taken[name]})"


def _site_records(channels: list[Channel], components: str) -> Iterator[Record]:
    """One record from a station's best sensor. A second sensor would count the same coda twice."""
    # P is usually picked on the vertical and S on a horizontal, whichever components are used.
    for name in ("origin_s", "p_pick_s", "s_pick_s"):
        known_s = [time_s for channel in channels if not math.isnan(time_s := getattr(channel, name))]
        for channel in channels if known_s else []:
            if math.isnan(getattr(channel, name)):
                setattr(channel, name, min(known_s))
    wanted = [channel for channel in channels if channel.component and channel.component in components]
    for channel in channels:
        if not channel.component or channel.component not in components:
            yield Record([channel], problem="component not chosen")
    sensors = grouped(sorted(wanted, key=lambda channel: channel.file), _sensor)
    sensors.sort(
        key=lambda sensor: (-len({one.component for one in sensor}), _accelerometer(sensor), -sensor[0].rate_hz)
    )
    for rank, sensor in enumerate(sensors):
        copies = grouped(sensor, lambda channel: channel.component)
        for same in copies:
            same.sort(key=lambda channel: -channel.end_s)
            yield from (Record([channel], problem="duplicate") for channel in same[1:])
        chosen = sorted((same[0] for same in copies), key=lambda channel: components.index(channel.component))
        missing = "a component is missing" if len(chosen) < len(components) else ""
        yield Record(chosen, problem="another sensor at the station is used" if rank else missing)


def _accelerometer(sensor: list[Channel]) -> bool:
    return len(sensor[0].code) == 3 and sensor[0].code[1] in "NLG"


def _mark_copies(records: list[Record]) -> None:
    """The same samples at one site, filed under two station names."""
    usable = (record for record in records if not record.problem)
    for same in grouped(usable, lambda record: (record.lead.site, record.lead.start_s, record.lead.end_s)):
        seen: list[np.ndarray] = []
        for record in same if len(same) > 1 else []:
            assert record.lead.read
            try:
                samples = record.lead.read(record.lead.moment_s, record.lead.moment_s + 30).samples
            except Exception:  # measuring will report it
                continue
            if any(np.array_equal(samples, other, equal_nan=True) for other in seen):
                record.problem = "duplicate"
            seen.append(samples)
