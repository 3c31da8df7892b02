"""The other events whose waves reach a record, as in a swarm."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpu_coda.common.dates import iso_time
from gpu_coda.common.groups import grouped
from gpu_coda.formats.channel import Position, first_known
from gpu_coda.survey.event_matching import LONGEST_DELAY_S
from gpu_coda.survey.metadata import Metadata
from gpu_coda.survey.record import Neighbour, Record

_LONGEST_CODA_S = 300.0
_SAME_EVENT_S = 3.0  # headers that differ by less may be of one event, with its hypocentre rounded
_PLACEHOLDER_S = 1e-3  # simulations give every event one origin time


class _Source(NamedTuple):
    origin_s: float
    name: str
    position: Position | None
    magnitude: float
    rough: bool = False
    """From a header, or without a location."""


def set_neighbours(
    records: list[Record], spans_s: list[tuple[float, float]], survey: list[Record], metadata: Metadata
) -> None:
    """Give each timed record the events of the catalogue, and of other headers, that come just before or during it.

    `spans_s` has the lapse times between which each may be measured. `survey` has every record, selected or not.
    """
    usable = [record for record in survey if not record.problem and not record.lead.shot]
    if not usable:
        return
    sources = sorted(_sources(usable, metadata), key=lambda source: source.origin_s)
    origins_s = np.array([source.origin_s for source in sources])
    slowness_s_km = float(np.median([record.s_travel_s / max(record.distance_km, 1e-9) for record in usable]))
    for record, (from_s, to_s) in zip(records, spans_s, strict=True):
        if record.lead.shot:
            continue
        if record.lead.start_s > record.origin_s + from_s:  # too short to show the codas of earlier events as noise
            from_s -= _LONGEST_CODA_S
        first, end = np.searchsorted(origins_s, record.origin_s + np.array([from_s - LONGEST_DELAY_S, to_s]))
        others = (source for source in sources[first:end] if _is_another(source, record))
        neighbours = (_neighbour(source, record, slowness_s_km) for source in others)
        record.neighbours = [one for one in neighbours if from_s < one.s_s < one.origin_s + LONGEST_DELAY_S]


def _sources(records: list[Record], metadata: Metadata) -> Iterable[_Source]:
    timed = {name: event for name, event in metadata.events.items() if not math.isnan(event.origin_s)}
    for event in timed.values():
        yield _Source(event.origin_s, event.name, event.position, event.magnitude)
    for entry in metadata.unlocated:
        yield _Source(entry.origin_s, entry.name, None, entry.magnitude, rough=True)
    for heard in grouped(records, lambda record: record.event):
        if heard[0].event not in timed:
            origin_s = float(np.median([record.origin_s for record in heard]))
            magnitude = first_known(record.lead.magnitude for record in heard)
            yield _Source(origin_s, heard[0].event, heard[0].lead.source, magnitude, rough=True)


def _is_another(source: _Source, record: Record) -> bool:
    surely_distinct = record.lead.event_known and not source.rough
    least_s = _PLACEHOLDER_S if surely_distinct else _SAME_EVENT_S
    return source.name != record.event and abs(source.origin_s - record.origin_s) > least_s


def _neighbour(source: _Source, record: Record, slowness_s_km: float) -> Neighbour:
    """Its travel times are the record's own, moved by the difference in distance, so that no ray is traced."""
    s_travel_s = record.s_travel_s
    site = record.lead.site
    if source.position and site and source.position.local == site.local:
        farther_km = source.position.distance_km(site) - record.distance_km
        own_s_km = s_travel_s / max(record.distance_km, 1e-9)
        s_travel_s += farther_km * (slowness_s_km if farther_km > 0 else own_s_km)
    s_travel_s = max(s_travel_s, 1e-6)
    p_travel_s = s_travel_s * record.p_travel_s / max(record.s_travel_s, 1e-9)
    origin_s = source.origin_s - record.origin_s
    excess = source.magnitude - record.lead.magnitude
    name = source.name or iso_time(source.origin_s)
    return Neighbour(name, origin_s, origin_s + p_travel_s, origin_s + s_travel_s, excess)
