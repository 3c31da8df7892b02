"""Finding catalogues, station files and picks among a folder of waveforms."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Literal, get_args

from gpu_coda.common.errors import InputError
from gpu_coda.common.tables import read_table
from gpu_coda.formats.bulletins import bulletin_format
from gpu_coda.formats.catalogue import POSITION_COLUMNS
from gpu_coda.formats.finding import walk
from gpu_coda.formats.inventories import inventory_format
from gpu_coda.formats.waveform_files import carries_positions

DataKey = Literal["events", "stations", "picks"]

_LARGEST_TABLE_BYTES = 200e6
_TABLES = (".csv", ".tsv", ".txt")
_OTHERS = re.compile(r"\.(xml|qml|quakeml|out|nordic|nor|sfile|hyp|pha|dataless|s\d{6})", re.IGNORECASE)


def discover_side_files(places: Sequence[Path], skip: Collection[Path]) -> dict[str, list[Path]]:
    """Look for files of events, stations and picks in the folders named, or else right beside them.

    Parameters
    ----------
    places
        The folders and files of waveforms.
    skip
        Folders that are not entered.

    Returns
    -------
    The files for each key of [data]. Tables come last, so that they override.
    """
    skipped = {folder.resolve() for folder in skip}
    inside: list[Path] = []
    for place in places:
        if place.is_dir():
            inside += walk(place, skipped)
    beside = []
    for parent in {place.resolve().parent for place in places if place.exists()}:
        beside += [path for path in sorted(parent.glob("*")) if path.is_file()]

    found = _by_key(inside)
    # SAC and shot gathers carry their own positions, which a stray table next door must not override.
    sample = (inside or places)[:20]
    if any(map(carries_positions, sample)):
        return found
    next_door = _by_key(beside)
    return {key: paths or next_door[key] for key, paths in found.items()}


def _by_key(paths: Sequence[Path]) -> dict[str, list[Path]]:
    found: dict[str, list[Path]] = {key: [] for key in get_args(DataKey)}
    for path in sorted(paths, key=_is_table):
        if key := _key_of(path):
            found[key].append(path)
    return found


def _is_table(path: Path) -> bool:
    return path.suffix.lower() in _TABLES


def _key_of(path: Path) -> DataKey | None:
    if _OTHERS.fullmatch(path.suffix):
        if bulletin_format(path):
            return "events"
        return "stations" if inventory_format(path) else None
    if _is_table(path) and path.stat().st_size <= _LARGEST_TABLE_BYTES:
        return _key_of_table(path)
    return None


def _key_of_table(path: Path) -> DataKey | None:
    try:
        table = read_table(path, ("event", "station", "phase", "time", *POSITION_COLUMNS), header_only=True)
    except InputError:
        return None
    if "event" in table and "station" in table:
        return "picks" if "phase" in table else None
    if not any(name in table for name in ("latitude", "x_km", "x_m")):
        return None
    if "event" in table:
        return "events"
    return "stations" if "station" in table else None
