"""Choosing the reader of a file of events, picks or stations, by what it holds and whatever its name."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from gpu_coda.common.errors import InputError
from gpu_coda.common.text import text_head
from gpu_coda.formats import catalogue, hypo71, nonlinloc
from gpu_coda.formats.bulletins import bulletin_format, read_bulletin
from gpu_coda.formats.hypodd import hypodd_event
from gpu_coda.formats.inventories import inventory_format, read_inventory
from gpu_coda.formats.line_formats import has_line, read_lines
from gpu_coda.formats.listings import Entry, Pick, Station
from gpu_coda.formats.pole_zero_files import is_pole_zero, read_pole_zeros
from gpu_coda.formats.quakeml import is_quakeml, read_quakeml
from gpu_coda.formats.station_lists import listed_station, read_station_list

_XML_ENDINGS = (".xml", ".qml", ".quakeml")


def kind_of(path: Path) -> str | None:
    """The key of [data] that a file belongs under: events, stations or picks. None if it is none of them."""
    head = text_head(path)
    if _event_reader(path, head):
        return "events"
    if inventory_format(path):
        return "stations"
    if kind := catalogue.table_kind(path) if head else None:
        return kind
    if _pick_reader(head):
        return "picks"
    return "stations" if _is_station_list(head) and "sta" in path.name.lower() else None


def read_events(path: Path) -> list[Entry]:
    """Read a file that data.events names.

    Parameters
    ----------
    path
        A bulletin, a locator's list or a table.

    Returns
    -------
    The events in the file's order, located or not.
    """
    if read := _event_reader(path, text_head(path)):
        return read(path)
    _refuse_xml(path, "QuakeML")
    return catalogue.read_event_entries(path)


def read_picks(path: Path) -> list[Pick]:
    """Read a file that data.picks names.

    Parameters
    ----------
    path
        A table, a locator's phases, or a bulletin whose locations are not wanted.

    Returns
    -------
    Picks of P and S. Of two for one phase, event and station, the later in the list holds.
    """
    head = text_head(path)
    if read_bulletin_events := _event_reader(path, head):
        return [pick._replace(event=entry.name) for entry in read_bulletin_events(path) for pick in entry.picks]
    return (_pick_reader(head) or catalogue.read_pick_table)(path)


def read_stations(path: Path) -> list[Station]:
    """Read a file that data.stations names.

    Parameters
    ----------
    path
        An inventory, a SAC pole-zero file, a list or a table.

    Returns
    -------
    Every epoch of every station, in the file's order.
    """
    head = text_head(path)
    if is_pole_zero(head):
        return read_pole_zeros(path)
    if format_name := inventory_format(path):
        return read_inventory(path, format_name)
    _refuse_xml(path, "StationXML")
    if _is_station_list(head):
        return read_station_list(path)
    return [Station(name, position) for name, position in catalogue.read_station_table(path).items()]


def _event_reader(path: Path, head: str) -> Callable[[Path], list[Entry]] | None:
    """None if the file may be a table."""
    if is_quakeml(path):
        return read_quakeml
    if format_name := bulletin_format(path, head):
        return partial(read_bulletin, format_name=format_name)
    if has_line(head, hypo71.located_event):
        return hypo71.read_summary
    if has_line(head, hypodd_event) and not _has_heading(head, "depth_km", "depth_m", "elevation_m"):
        return partial(read_lines, parse=hypodd_event)
    return None


def _pick_reader(head: str) -> Callable[[Path], list[Pick]] | None:
    if has_line(head, nonlinloc.observation):
        return nonlinloc.read_observations
    return hypo71.read_phase_cards if has_line(head, hypo71.phase_card) else None


def _is_station_list(head: str) -> bool:
    """Under a header, the columns are in the header's order."""
    uncommented = "\n".join(line for line in head.split("\n") if not _is_usual_comment(line))
    return has_line(head, listed_station) and not _has_heading(uncommented, "lat", "x_", "y_")


def _is_usual_comment(line: str) -> bool:
    """It names latitude before longitude, as the lists have them, and no unit but metres."""
    line = line.lower()
    return line.lstrip().startswith(("#", "*")) and 0 < line.find("lat") < line.find("lon") and "km" not in line


def _has_heading(head: str, *beginnings: str) -> bool:
    """Whether a line without a decimal number has a word that begins so."""
    for line in head.lower().split("\n"):
        words = line.lstrip("#% ").split()
        if "." not in line and any(word.startswith(beginnings) for word in words):
            return True
    return False


def _refuse_xml(path: Path, wanted: str) -> None:
    if path.suffix.lower() in _XML_ENDINGS:
        raise InputError(f"{path} cannot be read as {wanted}: its format is not known")
