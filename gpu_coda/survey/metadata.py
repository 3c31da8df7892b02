"""Events, stations and picks from outside the waveform files. They override what the headers say."""

import logging
import math
from collections.abc import Collection, Sequence, Set
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from gpu_coda.common.dates import iso_time
from gpu_coda.common.errors import InputError
from gpu_coda.formats.bulletins import BulletinEvent, read_bulletin
from gpu_coda.formats.catalogue import Event, Pick, read_event_table, read_pick_table, read_station_table
from gpu_coda.formats.channel import Position
from gpu_coda.formats.data_settings import DataSettings
from gpu_coda.formats.finding import side_files
from gpu_coda.formats.inventories import Station, read_inventory

_log = logging.getLogger(__name__)


class PickKey(NamedTuple):
    event: str
    station: str
    phase: str


@dataclass
class Metadata:
    """The study's files of events, stations and picks, merged."""

    events: dict[str, Event] = field(default_factory=dict)
    picks: dict[PickKey, Pick] = field(default_factory=dict)
    stations: dict[str, Position] = field(default_factory=dict)
    """From tables."""
    epochs: dict[tuple[str, str], list[Station]] = field(default_factory=dict)
    """From inventories, by network and name. The last that was read is first."""
    remove_response: bool = False

    @classmethod
    def read(cls, settings: DataSettings, base: Path) -> "Metadata":
        """Read every file of events, picks and stations.

        Parameters
        ----------
        settings
            The study's [data] table.
        base
            The folder from which its paths count.

        Returns
        -------
        All that the files say. Where they disagree, the later one holds.
        """
        metadata = cls(remove_response=settings.remove_response)
        for path in side_files(settings.events, base, "data.events"):
            metadata._add_events(path)
        for path in side_files(settings.picks, base, "data.picks"):
            for pick in read_pick_table(path):
                metadata._add_pick(pick)
        for path in side_files(settings.stations, base, "data.stations"):
            metadata._add_stations(path)
        if settings.remove_response and not metadata.epochs:
            raise InputError("data.remove_response needs StationXML in data.stations")
        return metadata

    def _add_events(self, path: Path) -> None:
        bulletin = read_bulletin(path)
        if bulletin is None:
            for event in read_event_table(path):
                self._add_table_event(event)
        else:
            for entry in bulletin:
                self._add_bulletin_event(entry)

    def _add_table_event(self, event: Event) -> None:
        """A table of relocations need not repeat the origin times."""
        if math.isnan(event.origin_s) and event.name in self.events:
            event = replace(event, origin_s=self.events[event.name].origin_s)
        self.events[event.name] = event

    def _add_bulletin_event(self, entry: BulletinEvent) -> None:
        """An event is named by its time if it has no name, or that of another event."""
        name = entry.name
        if name is None or (name in self.events and self.events[name].origin_s != entry.origin_s):
            name = iso_time(entry.origin_s)
        self.events[name] = Event(name, entry.position, entry.origin_s)
        for arrival in entry.arrivals:
            self._add_pick(Pick(name, arrival.station, arrival.phase, arrival.time_s, absolute=True))

    def _add_pick(self, pick: Pick) -> None:
        self.picks[PickKey(pick.event, pick.station, pick.phase)] = pick

    def _add_stations(self, path: Path) -> None:
        inventory = read_inventory(path)
        if inventory is None:
            self.stations |= read_station_table(path)
        else:
            for station in inventory:
                self.epochs.setdefault((station.network, station.name), []).insert(0, station)


def warn_if_none_match(source: str, offered: Collection[str], used: Set[str], wanted: Sequence[str]) -> None:
    """Show one name from each side, where none of those that `source` offers was used."""
    if offered and wanted and not used:
        _log.warning(
            "Nothing in %s matches a waveform: it has names like %r, and the waveforms %r.",
            source,
            min(offered),
            wanted[0],
        )
