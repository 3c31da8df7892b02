"""Waveforms that know nothing of events, such as miniSEED: cut at the times of a catalogue."""

import math
import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from gpu_coda.common.groups import grouped
from gpu_coda.formats.catalogue import Event, in_time_order
from gpu_coda.formats.channel import Channel, component_of
from gpu_coda.formats.streams import Pieces

_BEFORE_S, _AFTER_S = 300.0, 1800.0  # the most of a continuous trace that one event's record may use
_LATEST_START_S = 120.0  # of an event's trace, after its origin
_SDS_NAME = re.compile(r"[^.]*\.[^.]+\.[^.]*\.[^.]+\.[A-Z]\.(\d{4})\.(\d{3})")


class Piece(NamedTuple):
    """A stretch of one channel without a gap."""

    identifier: str
    rate_hz: float
    start_s: float
    end_s: float
    path: Path
    name: str


def day_without_events(path: Path, origins_s: Sequence[float]) -> bool:
    """By an SDS file's name alone, so that years of an archive are not opened. `origins_s` is sorted."""
    found = _SDS_NAME.fullmatch(path.name)
    if not found or not origins_s or int(found[1]) == 0:
        return False
    day_s = datetime(int(found[1]), 1, 1, tzinfo=UTC).timestamp() + 86400 * (int(found[2]) - 1)
    return bisect_left(origins_s, day_s - _AFTER_S) == bisect_left(origins_s, day_s + 86400 + 2 * _BEFORE_S)


def cut_channels(pieces: Sequence[Piece], events: Sequence[Event]) -> Iterator[Channel]:
    """A channel for each event that each stream recorded, and a problem for each file that has none."""
    timed = in_time_order(events)
    origins_s, unused = [event.origin_s for event in timed], dict.fromkeys(piece.name for piece in pieces)
    for stream in grouped(pieces, lambda piece: (piece.identifier, round(math.log(piece.rate_hz), 3))):
        near: dict[int, list[Piece]] = {}
        for piece in stream:
            for index in range(
                bisect_left(origins_s, piece.start_s - _AFTER_S), bisect_left(origins_s, piece.end_s + _BEFORE_S)
            ):
                near.setdefault(index, []).append(piece)
        for index, found in near.items():
            event = timed[index]
            heard = [
                one for one in found if one.start_s <= event.origin_s + _LATEST_START_S and one.end_s > event.origin_s
            ]
            if heard:
                for piece in heard:
                    unused.pop(piece.name, None)
                yield _channel(event, min(heard, key=lambda one: abs(max(one.start_s - event.origin_s, 0))), found)
    for name in unused:
        yield Channel(name, "no event in its time span" if timed else "no event position")


def _channel(event: Event, lead: Piece, pieces: list[Piece]) -> Channel:
    network, station, location, code = lead.identifier.split(".", 3)
    return Channel(
        lead.name,
        network=network,
        station=station,
        location=location,
        code=code,
        component=component_of(code) if code else "Z",
        start_s=max(min(piece.start_s for piece in pieces), event.origin_s - _BEFORE_S),
        end_s=min(max(piece.end_s for piece in pieces), event.origin_s + _AFTER_S),
        rate_hz=lead.rate_hz,
        read=Pieces(tuple(dict.fromkeys(piece.path for piece in pieces)), lead.identifier, lead.rate_hz),
        event=event.name,
        event_known=True,
        source=event.position,
        origin_s=event.origin_s,
    )
