"""Events with their picks, from QuakeML, Nordic and other bulletins."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import obspy

from gpu_coda.formats.channel import Position, phase_of
from gpu_coda.formats.obspy_access import read_side_file, side_format

_FORMATS = (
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

_log = logging.getLogger(__name__)


class Arrival(NamedTuple):
    station: str
    phase: str
    time_s: float


class BulletinEvent(NamedTuple):
    name: str | None
    """None where the file has none."""
    position: Position
    origin_s: float
    arrivals: list[Arrival]
    """Of P and S. The latest is first, so that of two picks the earlier holds."""


def bulletin_format(path: Path) -> str | None:
    """ObsPy's name for the file's format, if it is a bulletin."""
    name = side_format(path, "event")
    return name if name in _FORMATS else None


def read_bulletin(path: Path) -> list[BulletinEvent] | None:
    """Read the events that have a full origin, and warn of the others.

    Parameters
    ----------
    path
        A file named in data.events.

    Returns
    -------
    The events, with times in POSIX seconds. None if the file is no bulletin, and may be a table.
    """
    catalogue = read_side_file(path, bulletin_format(path), obspy.read_events, "QuakeML or Nordic events")
    if catalogue is None:
        return None
    events = []
    for number, entry in enumerate(catalogue, 1):
        origin = entry.preferred_origin() or next(iter(entry.origins), None)
        if origin is None or any(origin[key] is None for key in ("time", "latitude", "longitude", "depth")):
            _log.warning("%s: event %d has no full origin, and is skipped.", path, number)
            continue
        position = Position(float(origin.latitude), float(origin.longitude), origin.depth / 1000)
        events.append(BulletinEvent(_name(entry), position, origin.time.timestamp, _arrivals(entry, origin)))
    return events


def _name(entry: Any) -> str | None:
    identifier = str(entry.resource_id)
    if identifier.startswith("smi:local"):  # ObsPy made it up at random
        return None
    last_part = identifier.rpartition("/")[2]
    return last_part.rpartition("=")[2]


def _arrivals(entry: Any, origin: Any) -> list[Arrival]:
    labels = {str(arrival.pick_id): arrival.phase for arrival in origin.arrivals}
    arrivals = []
    for pick in entry.picks:
        phase = phase_of(labels.get(str(pick.resource_id)) or pick.phase_hint or "")
        if phase and pick.time and pick.waveform_id and pick.evaluation_status != "rejected":
            arrivals.append(Arrival(pick.waveform_id.station_code, phase, pick.time.timestamp))
    return sorted(arrivals, key=lambda arrival: -arrival.time_s)
