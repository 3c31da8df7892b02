"""Finding catalogues, station files and picks among a folder of waveforms."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Literal, get_args

from gpu_coda.common.omissions import noting_omissions
from gpu_coda.common.text import text_head
from gpu_coda.formats.finding import walk
from gpu_coda.formats.metadata_files import kind_of
from gpu_coda.formats.waveform_files import carries_positions

DataKey = Literal["events", "stations", "picks"]

_LARGEST_BYTES = 2e9
_TABLES = (".csv", ".tsv", ".txt")
_OTHERS = re.compile(
    r"\.(xml|qml|quakeml|out|nordic|nor|sfile|s\d{6}|hyp|obs|pha|phs|sum|dat|sel|loc|reloc|sta|event|picks|dataless|resp)",
    re.IGNORECASE,
)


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
    The files for each key of [data]. Tables and then relocations come last, so that they override.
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
    for path in sorted(paths, key=lambda path: (path.suffix.lower() == ".reloc", _is_table(path))):
        if key := _key_of(path):
            found[key].append(path)
    return found


def _is_table(path: Path) -> bool:
    return path.suffix.lower() in _TABLES


def _key_of(path: Path) -> str | None:
    may_be = _is_table(path) or _OTHERS.fullmatch(path.suffix) or path.name.upper().startswith(("RESP.", "DATALESS"))
    if not may_be or not path.is_file() or path.stat().st_size > _LARGEST_BYTES:
        return None
    if not (text_head(path) or "dataless" in path.name.lower()):  # recorders call their gathers .dat too
        return None
    with noting_omissions(say=False):
        return kind_of(path)
