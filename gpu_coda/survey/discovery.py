"""Finding catalogues, station files and picks among a folder of waveforms."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

from gpu_coda.common.errors import InputError
from gpu_coda.common.tables import read_table
from gpu_coda.formats.catalogue import POSITION_COLUMNS
from gpu_coda.formats.finding import walk
from gpu_coda.survey.metadata import side_format

_TABLES = (".csv", ".tsv", ".txt")
_OTHERS = re.compile(r"\.(xml|qml|quakeml|out|nordic|nor|sfile|hyp|pha|dataless|s\d{6})", re.IGNORECASE)


def discover_side_files(places: Sequence[Path], skip: Collection[Path]) -> dict[str, list[Path]]:
    """In the folders named, or else right beside them. Tables come last, so that they override."""
    found: dict[str, list[Path]] = {"events": [], "stations": [], "picks": []}
    inside = [path for place in places if place.is_dir() for path in walk(place, {one.resolve() for one in skip})]
    beside = [
        path
        for parent in {place.resolve().parent for place in places if place.exists()}
        for path in sorted(parent.glob("*"))
        if path.is_file()
    ]
    for paths, close in ((inside, True), (beside, False)):
        kinds = [(path, _kind(path)) for path in sorted(paths, key=lambda path: path.suffix.lower() in _TABLES)]
        for key in found:
            if close or not (found[key] or _self_contained(inside or list(places))):
                found[key] += [path for path, kind in kinds if kind == key]
    return found


def _self_contained(paths: Sequence[Path]) -> bool:
    """SAC and shot gathers carry their own positions, which a stray table next door must not override."""
    from gpu_coda.formats.sac import headers_if_sac

    return any(
        path.suffix.lower() in (".sgy", ".segy", ".su", ".seg2", ".sg2") or "evla" in headers_if_sac(path)
        for path in paths[:20]
    )


def _kind(path: Path) -> str | None:
    if _OTHERS.fullmatch(path.suffix):
        return "events" if side_format(path, "event") else "stations" if side_format(path, "inventory") else None
    if path.suffix.lower() not in _TABLES or path.stat().st_size > 200e6:
        return None
    try:
        table = read_table(path, ("event", "station", "phase", "time", *POSITION_COLUMNS), header_only=True)
    except InputError:
        return None
    placed = any(name in table for name in ("latitude", "x_km", "x_m"))
    if "event" in table and "station" in table:
        return "picks" if "phase" in table else None
    return None if not placed else "events" if "event" in table else "stations" if "station" in table else None
