"""Finding the catalogue's event for each channel that someone else has cut."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from gpu_coda.formats.catalogue import Event, in_time_order
from gpu_coda.formats.channel import Channel
from gpu_coda.survey.metadata import Metadata, warn_if_none_match

LONGEST_DELAY_S = 120.0
"""From an origin to the start of its trace, or to its pick."""

_SLOWEST_S_PER_DEGREE = 50.0


class _Timeline:
    """The events that have an origin time."""

    def __init__(self, events: Iterable[Event]) -> None:
        self._events = in_time_order(events)
        self._origins_s = [event.origin_s for event in self._events]

    def between(self, from_s: float, to_s: float) -> list[Event]:
        first = bisect_left(self._origins_s, from_s)
        end = bisect_right(self._origins_s, to_s)
        return self._events[first:end]


def place_events(channels: list[Channel], header_names: list[str], metadata: Metadata) -> None:
    """Set each channel's event, source and origin. An event is found by its name, its folder, or its time.

    `header_names` are the channels' events as their files named them, before names were made unique.
    """
    timeline = _Timeline(metadata.events.values())
    events_by_header_name = defaultdict(set)
    for channel, header_name in zip(channels, header_names, strict=True):
        events_by_header_name[header_name].add(channel.event)
    used = set()
    for channel, header_name in zip(channels, header_names, strict=True):
        event = metadata.events.get(channel.event)
        if event is None and len(events_by_header_name[header_name]) == 1:
            event = metadata.events.get(header_name)
        event = event or _by_folder(channel, metadata) or next(_by_time(channel, timeline), None)
        if event:
            used.add(event.name)
            _apply(event, channel)
    wanted = sorted({channel.event for channel in channels})
    warn_if_none_match("data.events", metadata.events, used, wanted)


def _apply(event: Event, channel: Channel) -> None:
    channel.event = event.name
    channel.event_known = True
    channel.source = event.position
    if not math.isnan(event.origin_s) and not channel.shot:
        channel.origin_s = event.origin_s


def _by_folder(channel: Channel, metadata: Metadata) -> Event | None:
    """A folder named for a day or a month may share its name with an event, so the time must fit too."""
    for name in Path(channel.file).parts[:-1]:
        event = metadata.events.get(name)
        if event is None:
            continue
        if math.isnan(event.origin_s) or channel.start_s - LONGEST_DELAY_S <= event.origin_s <= channel.end_s:
            return event
    return None


def _by_time(channel: Channel, timeline: _Timeline) -> Iterator[Event]:
    """The likeliest first. A record that has a hypocentre of its own needs a close match to lose it."""
    if not math.isnan(channel.origin_s):
        slack_s = 3 if channel.source else 10
        near = timeline.between(channel.origin_s - slack_s, channel.origin_s + slack_s)
        yield from sorted(near, key=lambda event: abs(event.origin_s - channel.origin_s))
        if channel.source:
            return
    pick_s = np.fmin(channel.p_pick_s, channel.s_pick_s)
    if math.isnan(pick_s):
        yield from timeline.between(channel.start_s, channel.end_s)
        yield from reversed(timeline.between(channel.start_s - LONGEST_DELAY_S, channel.start_s))
    else:
        yield from reversed(timeline.between(pick_s - _longest_travel_s(channel), pick_s))


def _longest_travel_s(channel: Channel) -> float:
    if channel.source is None or channel.site is None or channel.site.local:
        return LONGEST_DELAY_S
    north_degrees = channel.source.first - channel.site.first
    east_degrees = (channel.source.second - channel.site.second + 180) % 360 - 180
    return min(10 + math.hypot(north_degrees, east_degrees) * _SLOWEST_S_PER_DEGREE, LONGEST_DELAY_S)
