"""One list of events from several files. An event with one ID is one event, and the later file wins."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from gpu_coda.common.dates import iso_time
from gpu_coda.common.omissions import leave_out
from gpu_coda.formats.channel import first_known
from gpu_coda.formats.listings import UNLOCATED, Entry, Pick
from gpu_coda.survey.station_names import folded

_SAME_NAME_S = 30.0  # a relocation moves an origin by less
# Within these, events of two files are one, whatever their IDs.
_SAME_ORIGIN_S = 2.0
_SAME_PLACE_KM = 30.0


@dataclass(eq=False)
class Merged:
    """All that the files have said of one event."""

    entry: Entry
    file: str
    names: list[str] = field(default_factory=list)
    """Every ID under which a file has it."""
    picks: list[Pick] = field(default_factory=list)


class EventMerger:
    """Takes the files in order. `events` are in order of first appearance, and may have a `problem`."""

    def __init__(self) -> None:
        self.events: list[Merged] = []
        self._by_name: dict[str, list[Merged]] = defaultdict(list)
        self._by_second: dict[int, list[Merged]] = defaultdict(list)

    def add(self, entries: Sequence[Entry], file: str) -> None:
        """IDs are matched first, so that in a swarm no event takes the place of its neighbour."""
        strangers = []
        for entry in entries:
            if known := self._namesake(entry, file):
                self._update(known, entry, file)
            else:
                strangers.append(entry)
        for entry in strangers:
            known = self._namesake(entry, file) or self._twin(entry, file)
            if known is None:
                known = Merged(entry, file)
                self.events.append(known)
            self._update(known, entry, file)

    def _namesake(self, entry: Entry, file: str) -> Merged | None:
        for name in _names(entry):
            for known in reversed(self._by_name.get(folded(name), [])):
                if _is_same(known, entry, file):
                    return known
        return None

    def _twin(self, entry: Entry, file: str) -> Merged | None:
        """The same earthquake in an earlier file, which has no ID for it or another agency's."""
        if entry.problem or math.isnan(entry.origin_s):
            return None
        twins = [known for known in self._near(entry.origin_s) if known.file != file and _coincide(known.entry, entry)]
        twin = min(twins, key=lambda known: abs(known.entry.origin_s - entry.origin_s), default=None)
        if twin:
            name = twin.entry.name or iso_time(twin.entry.origin_s)
            leave_out(twin.file, "event that a later file has at the same time and place", [name], expected=True)
        return twin

    def _near(self, origin_s: float) -> Iterator[Merged]:
        for second in range(math.floor(origin_s - _SAME_ORIGIN_S), math.floor(origin_s + _SAME_ORIGIN_S) + 1):
            yield from self._by_second.get(second, [])

    def _update(self, known: Merged, entry: Entry, file: str) -> None:
        earlier = known.entry
        for name in _names(entry):
            if name not in known.names:
                known.names.append(name)
                self._by_name[folded(name)].append(known)
        if entry.problem == UNLOCATED and earlier is not entry:  # a relocation that failed
            leave_out(file, UNLOCATED, [entry.name])
            return
        if known.file == file and earlier is not entry:
            leave_out(file, "event that is listed again further on", [earlier.name], expected=True)
        if abs(entry.origin_s - earlier.origin_s) > _SAME_NAME_S:
            leave_out(known.file, "event whose ID a later file gives to quite another time", [earlier.name])
            known.picks = []
        # A table of relocations need not repeat the rest.
        entry.name = entry.name or earlier.name
        entry.origin_s = first_known([entry.origin_s, earlier.origin_s])
        entry.magnitude = first_known([entry.magnitude, earlier.magnitude])
        known.entry = entry
        known.file = file
        known.picks = [pick._replace(file=file) for pick in entry.picks] or known.picks
        if not math.isnan(entry.origin_s):
            self._by_second[math.floor(entry.origin_s)].append(known)


def _names(entry: Entry) -> list[str]:
    return [name for name in (entry.identifier, entry.name) if name]


def _is_same(known: Merged, entry: Entry, file: str) -> bool:
    """Whether two events that share a name are one. Agencies and runs of a program reuse each other's numbers."""
    if entry.identifier and entry.identifier in known.names:
        return True
    two_identifiers = bool(entry.identifier and known.entry.identifier)
    gap_s = abs(entry.origin_s - known.entry.origin_s)
    if known.file == file:
        return not two_identifiers and not gap_s > _SAME_ORIGIN_S
    return not (gap_s > _SAME_NAME_S and (two_identifiers or entry.counted or known.entry.counted))


def _coincide(one: Entry, other: Entry) -> bool:
    if one.problem or not (one.position and other.position) or one.position.local or other.position.local:
        return False
    near = one.position.distance_km(other.position) < _SAME_PLACE_KM
    return near and abs(one.origin_s - other.origin_s) <= _SAME_ORIGIN_S
