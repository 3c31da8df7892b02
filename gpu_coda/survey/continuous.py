"""Waveforms that know nothing of events, such as miniSEED: cut at the times of a catalogue."""

import math
import re
from bisect import bisect_left
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from gpu_coda.common.groups import grouped
from gpu_coda.formats.channel import Channel
from gpu_coda.formats.channel_problems import NO_EVENT_POSITION
from gpu_coda.formats.listings import Event, in_time_order
from gpu_coda.formats.streams import Joined, Part
from gpu_coda.survey.event_matching import LONGEST_DELAY_S, give_event

# The most of a continuous trace that one event's record may use, round its origin.
_BEFORE_S = 300.0
_AFTER_S = 1800.0
_USUAL_SPAN_S = (-30.0, 90.0)  # of files that overlap, that with most of this leads
_LONGEST_OF_ONE_EVENT_S = 600.0
_DAY_S = 86400
_SDS_NAME = re.compile(r"[^.]*\.[^.]+\.[^.]*\.[^.]+\.[A-Z]\.(\d{4})\.(\d{3})")


def day_without_events(path: Path, origins_s: Sequence[float]) -> bool:
    """By an SDS file's name alone, so that years of an archive are not opened. `origins_s` is sorted."""
    found = _SDS_NAME.fullmatch(path.name)
    if not found or not origins_s:
        return False
    year = int(found[1])
    day = int(found[2])
    if year == 0:
        return False
    midnight_s = datetime(year, 1, 1, tzinfo=UTC).timestamp() + _DAY_S * (day - 1)
    return not _indices_between(origins_s, midnight_s - _AFTER_S, midnight_s + _DAY_S + 2 * _BEFORE_S)


def _indices_between(origins_s: Sequence[float], from_s: float, to_s: float) -> range:
    return range(bisect_left(origins_s, from_s), bisect_left(origins_s, to_s))


def cut_channels(pieces: Sequence[Channel], events: Sequence[Event]) -> Iterator[Channel]:
    """A channel for each event that each stream recorded, and a problem for each file that has none."""
    timed = in_time_order(events)
    origins_s = [event.origin_s for event in timed]
    unused = dict.fromkeys(piece.file for piece in pieces)
    for stream in grouped(pieces, _stream_of):
        pieces_by_event: dict[int, list[Channel]] = {}
        for piece in stream:
            for index in _indices_between(origins_s, piece.start_s - _AFTER_S, piece.end_s + _BEFORE_S):
                pieces_by_event.setdefault(index, []).append(piece)
        for index, near in pieces_by_event.items():
            origin_s = origins_s[index]
            heard = [piece for piece in near if piece.start_s <= origin_s + LONGEST_DELAY_S and piece.end_s > origin_s]
            if not heard:
                continue
            for piece in heard:
                unused.pop(piece.file, None)
            yield _channel(timed[index], heard, near)
    for name in unused:
        yield Channel(name, "no event in its time span" if timed else NO_EVENT_POSITION)


def further_events(channels: Sequence[Channel], events: Sequence[Event]) -> list[Channel]:
    """The catalogue's other events in long traces that have one in their header, if no file was cut for them."""
    long = [one for one in channels if one.end_s - one.start_s > _LONGEST_OF_ONE_EVENT_S and not one.shot]
    served = {(channel.event, _stream_of(channel)) for channel in channels} if long else set()
    cut = cut_channels([channel.without_event() for channel in long], events)
    return [one for one in cut if not one.problem and (one.event, _stream_of(one)) not in served]


def _stream_of(piece: Channel) -> Hashable:
    """Rates that differ only by a clock's drift are one. A trace without a station's name is joined to no other."""
    codes = piece.network, piece.station or piece.file, piece.location, piece.code or repr(piece.azimuth_degrees)
    return codes, piece.instrument, piece.site, repr(piece.dip_degrees), round(math.log(piece.rate_hz), 3)


def _channel(event: Event, heard: list[Channel], near: list[Channel]) -> Channel:
    from_s, to_s = (event.origin_s + lapse_s for lapse_s in _USUAL_SPAN_S)
    lead = max(heard, key=lambda piece: min(piece.end_s, to_s) - max(piece.start_s, from_s))
    ordered = [*(piece for piece in near if piece is not lead), lead]
    channel = replace(
        lead,
        start_s=max(min(piece.start_s for piece in near), event.origin_s - _BEFORE_S),
        end_s=min(max(piece.end_s for piece in near), event.origin_s + _AFTER_S),
        read=Joined(tuple(Part(one.start_s, one.end_s, one.read) for one in ordered if one.read), lead.rate_hz),
        file_states=tuple(sorted({state for piece in near for state in piece.file_states})),
        uncut=False,
    )
    give_event(event, channel)
    return channel
