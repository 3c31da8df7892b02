"""Waveforms that know nothing of events, such as miniSEED: cut at the times of a catalogue."""

import math
import re
from bisect import bisect_left
from collections.abc import Hashable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path

from gpu_coda.common.groups import grouped
from gpu_coda.formats.catalogue import Event, in_time_order
from gpu_coda.formats.channel import Channel, component_of
from gpu_coda.formats.channel_problems import NO_EVENT_POSITION
from gpu_coda.formats.streams import Pieces
from gpu_coda.formats.waveform_files import Piece
from gpu_coda.survey.event_matching import LONGEST_DELAY_S

# The most of a continuous trace that one event's record may use, round its origin.
_BEFORE_S = 300.0
_AFTER_S = 1800.0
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


def cut_channels(pieces: Sequence[Piece], events: Sequence[Event]) -> Iterator[Channel]:
    """A channel for each event that each stream recorded, and a problem for each file that has none."""
    timed = in_time_order(events)
    origins_s = [event.origin_s for event in timed]
    unused = dict.fromkeys(piece.name for piece in pieces)
    for stream in grouped(pieces, _stream_of):
        pieces_by_event: dict[int, list[Piece]] = {}
        for piece in stream:
            for index in _indices_between(origins_s, piece.start_s - _AFTER_S, piece.end_s + _BEFORE_S):
                pieces_by_event.setdefault(index, []).append(piece)
        for index, near in pieces_by_event.items():
            origin_s = origins_s[index]
            heard = [piece for piece in near if piece.start_s <= origin_s + LONGEST_DELAY_S and piece.end_s > origin_s]
            if not heard:
                continue
            for piece in heard:
                unused.pop(piece.name, None)
            delays_s = [max(piece.start_s - origin_s, 0) for piece in heard]
            lead = heard[delays_s.index(min(delays_s))]
            yield _channel(timed[index], lead, near)
    for name in unused:
        yield Channel(name, "no event in its time span" if timed else NO_EVENT_POSITION)


def _stream_of(piece: Piece) -> Hashable:
    """Rates that differ only by a clock's drift are one."""
    return piece.identifier, round(math.log(piece.rate_hz), 3)


def _channel(event: Event, lead: Piece, pieces: list[Piece]) -> Channel:
    network, station, location, code = lead.identifier.split(".", 3)
    first_s = min(piece.start_s for piece in pieces)
    last_s = max(piece.end_s for piece in pieces)
    paths = tuple(dict.fromkeys(piece.path for piece in pieces))
    return Channel(
        lead.name,
        network=network,
        station=station,
        location=location,
        code=code,
        component=component_of(code) if code else "Z",
        start_s=max(first_s, event.origin_s - _BEFORE_S),
        end_s=min(last_s, event.origin_s + _AFTER_S),
        rate_hz=lead.rate_hz,
        read=Pieces(paths, lead.identifier, lead.rate_hz),
        event=event.name,
        event_known=True,
        source=event.position,
        origin_s=event.origin_s,
    )
