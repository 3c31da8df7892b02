"""From channels to events and records, by their metadata and never by the order of files."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator
from difflib import SequenceMatcher
from functools import partial

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.dates import iso_time
from gpu_coda.common.groups import grouped
from gpu_coda.formats.channel import Channel
from gpu_coda.formats.channel_problems import COMPONENT_NOT_CHOSEN
from gpu_coda.survey.orientation import is_oblique, sensor_key
from gpu_coda.survey.origins import check_origins
from gpu_coda.survey.record import Record

_DUPLICATE = "duplicate"
_SAME_ORIGIN_S = 3.0
_SAME_EVENT_S = 600.0  # without origins; archives hold clocks that are minutes off


def group_records(channels: list[Channel], components: str) -> list[Record]:
    """Group the components of each event at each station.

    Parameters
    ----------
    channels
        With positions, and with events that are told apart by name.
    components
        Those to use, such as "Z" or "ZNE".

    Returns
    -------
    Records, by file and event. Every channel lands in one. Those that cannot be used say why.
    """
    records = [Record([channel], channel.event, channel.problem) for channel in channels if channel.problem]
    usable = [channel for channel in channels if not channel.problem]
    for event in grouped(usable, lambda channel: channel.event):
        found: list[Record] = []
        for site in grouped(event, _station):
            found += _site_records(site, components)
        _mark_copies(found)
        for record in found:
            record.event = event[0].event
        records += found
    check_origins(records)
    return sorted(records, key=lambda record: (record.file, record.event))


def name_events(channels: list[Channel]) -> None:
    """Give the channels of each event one name, which no other event has."""
    events = list(_events(channels))
    for name, event in zip(list(_event_names(events)), events, strict=True):
        for channel in event:
            channel.event = name


def _station(channel: Channel) -> Hashable:
    return channel.network, channel.station, channel.site


def _events(channels: list[Channel]) -> Iterator[list[Channel]]:
    """Names in headers are often absent or reused, so an event is a hypocentre and a time."""
    known = [channel for channel in channels if channel.event_known]
    yield from grouped(known, lambda channel: channel.event)
    unknown = [channel for channel in channels if not channel.event_known]
    unknown.sort(key=lambda channel: channel.moment_s)
    for hypocentre in grouped(unknown, lambda channel: channel.source):
        yield from _parted_in_time(hypocentre)


def _parted_in_time(channels: list[Channel]) -> Iterator[list[Channel]]:
    """A new event starts after a pause, or when a sensor is heard again. `channels` are in time order."""
    event: list[Channel] = []
    heard_s: dict[Hashable, float] = {}
    for channel in channels:
        sensor = _station(channel), channel.component
        if event:
            both_timed = not math.isnan(channel.origin_s + event[-1].origin_s)
            paused = channel.moment_s - event[-1].moment_s > (_SAME_ORIGIN_S if both_timed else _SAME_EVENT_S)
            heard_again = channel.moment_s - heard_s.get(sensor, math.inf) > _SAME_ORIGIN_S
            if paused or heard_again:
                yield event
                event = []
                heard_s = {}
        event.append(channel)
        heard_s.setdefault(sensor, channel.moment_s)
    yield event


def _given_name(event: list[Channel]) -> str:
    return next((channel.event for channel in event if channel.event), "")


def _event_names(events: list[list[Channel]]) -> Iterator[str]:
    given = [_given_name(event) for event in events]
    uses = Counter(given)
    taken = Counter[str]()
    for name, event in zip(given, events, strict=True):
        if not name or uses[name] > 1:
            name = f"{name} {iso_time(event[0].moment_s)}".strip()
        taken[name] += 1
        yield name if taken[name] == 1 else f"{name} ({taken[name]})"


def _site_records(channels: list[Channel], components: str) -> Iterator[Record]:
    """One record from a station's best sensor. A second sensor would count the same coda twice."""
    _share_times(channels)
    wanted = []
    for channel in channels:
        if is_oblique(channel) and len(components) < 3:
            yield Record([channel], problem="sensor is neither vertical nor horizontal")
        elif channel.component and channel.component in components:
            wanted.append(channel)
        else:
            yield Record([channel], problem=COMPONENT_NOT_CHOSEN)
    wanted.sort(key=lambda channel: channel.file)
    sensors = sorted(grouped(wanted, sensor_key), key=_best_first)
    for rank, sensor in enumerate(sensors):
        chosen: list[Channel] = []
        for copies in grouped(sensor, lambda channel: channel.component):
            copies.sort(key=lambda channel: -channel.end_s)
            if chosen and len(copies) > 1:
                copies.sort(key=partial(_unlikeness, chosen[0]))
            chosen.append(copies[0])
            for copy in copies[1:]:
                yield Record([copy], problem=_DUPLICATE)
        chosen.sort(key=lambda channel: components.index(channel.component))
        if rank:
            yield Record(chosen, problem="another sensor at the station is used")
        elif len(chosen) < len(components):
            yield Record(chosen, problem="a component is missing")
        else:
            yield Record(chosen)


def _unlikeness(lead: Channel, other: Channel) -> tuple[bool, float]:
    """Two instruments may have the same headers. Components go together by their rates and their files' names."""
    other_rate = not math.isclose(lead.rate_hz, other.rate_hz, rel_tol=1e-3)
    likeness = SequenceMatcher(None, lead.file, other.file).ratio()
    return other_rate, -likeness


def _share_times(channels: list[Channel]) -> None:
    """P is usually picked on the vertical and S on a horizontal, whichever components are used."""
    for name in ("origin_s", "p_pick_s", "s_pick_s"):
        times_s = [getattr(channel, name) for channel in channels]
        earliest_s = min((time_s for time_s in times_s if not math.isnan(time_s)), default=math.nan)
        for channel, time_s in zip(channels, times_s, strict=True):
            if math.isnan(time_s):
                setattr(channel, name, earliest_s)


def _best_first(sensor: list[Channel]) -> tuple[int, bool, float]:
    """The most components, then a seismometer before an accelerometer, then the highest rate."""
    components = {channel.component for channel in sensor}
    lead = sensor[0]
    accelerometer = (len(lead.code) == 3 and lead.code[1] in "NLG") or "acc" in lead.instrument.lower()
    return -len(components), accelerometer, -lead.rate_hz


def _mark_copies(records: list[Record]) -> None:
    """The same samples at one site, filed under two station names."""
    usable = [record for record in records if not record.problem]
    for alike in grouped(usable, lambda record: (record.lead.site, record.lead.start_s, record.lead.end_s)):
        if len(alike) == 1:
            continue
        seen: list[Array] = []
        for record in alike:
            assert record.lead.read
            try:
                samples = record.lead.read(record.lead.moment_s, record.lead.moment_s + 30).samples
            except Exception:  # measuring will report it
                continue
            if any(np.array_equal(samples, other, equal_nan=True) for other in seen):
                record.problem = _DUPLICATE
            seen.append(samples)
