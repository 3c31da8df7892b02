"""The init stage: a commented study file, inferred from a folder of data."""

import glob
import itertools
import json
import logging
import math
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import InputError
from gpu_coda.common.files import replacing
from gpu_coda.common.threads import one_blas_thread
from gpu_coda.earth.frame import Frame
from gpu_coda.earth.region import relief_matters, suggested_box
from gpu_coda.formats import sac
from gpu_coda.formats.channel import Channel
from gpu_coda.formats.channel_problems import COMPONENT_NOT_CHOSEN
from gpu_coda.formats.data_settings import DataSettings
from gpu_coda.formats.finding import find_waveforms
from gpu_coda.formats.pole_zero_files import NAME_PREFIX
from gpu_coda.methods.table import METHODS
from gpu_coda.study.guessing import OCTAVES_HZ, Guess, guess_components, guess_correction, guess_windows, sample
from gpu_coda.study.guessing_speeds import guess_speeds
from gpu_coda.study.plausibility import described, geometry_of, survey_oddities
from gpu_coda.study.remedies import nothing_usable
from gpu_coda.survey.discovery import discover_side_files
from gpu_coda.survey.grouping import group_records
from gpu_coda.survey.metadata import Metadata
from gpu_coda.survey.reading import DepthUnitError, read_channels
from gpu_coda.survey.record import Record
from gpu_coda.survey.sensor_choice import station_sensors
from gpu_coda.survey.timing import frame_around, picked_times_s, set_times

_OPENING = """\
# A gpu-coda study, inferred from the data. Read the guesses, then:
#   gpu-coda check {name}        look at the records
#   gpu-coda run {name}          measure, invert and report
#   gpu-coda resolution {name}   test the images against noise
# Paths count from this file. docs/study-file.md, in gpu-coda's repository, lists every key.

output = "out"
methods = {methods}
"""
_MOST_LISTED = 5  # files with one ending
_TABLE_NOTES = {
    "velocity": 'For a 1-D or 3-D model of your own, put file = "model.csv" in place of these keys.',
    "grid": "Depth counts down from sea level. Keep a margin: structure outside piles up at the edges.",
}

_log = logging.getLogger(__name__)


@one_blas_thread()
def initialise(waveforms: list[str], path: Path, side: Mapping[str, list[Path]]) -> None:
    """`side` holds the files that the user named for events, stations or picks."""
    if path.exists():
        raise InputError(f"{path} exists; remove it, or name another file with -o")
    base = path.parent.resolve()
    if missing := [name for name in waveforms if not Path(name).expanduser().exists() and not set(name) & set("*?[")]:
        raise InputError(f"{missing[0]} does not exist; give a folder of waveforms, a file or a quoted glob")
    found = discover_side_files([Path(name).expanduser() for name in waveforms], skip=[base / "out"])
    guesses = {"data.waveforms": Guess(_one_or_list([_relative(name, base) for name in waveforms]), "")}
    for key in ("events", "stations", "picks"):
        if files := side.get(key) or found[key]:
            names = _one_or_list([_relative(file, base) for file in _as_globs(files)])
            guesses[f"data.{key}"] = Guess(names, "" if side.get(key) else "found with the waveforms")
    # Paths are read from here, since the study's folder may not exist yet.
    here = {}
    for key, guess in guesses.items():
        here[key.removeprefix("data.")] = [os.path.normpath(base / name) for name in np.atleast_1d(guess.value)]
    settings = DataSettings(**here)  # type: ignore[arg-type]
    files = find_waveforms(settings, Path(), skip=[base / "out"])
    channels, reading = _read(files, settings)
    guesses |= reading | {"data.components": guess_components(channels)}
    records = group_records(channels, guesses["data.components"].value, OCTAVES_HZ)
    usable = _usable(path, records)
    guesses |= guess_correction(usable)
    for channel in channels:  # the guesses that follow need no units, and every record
        channel.correct = None
    frame = frame_around(usable)
    geometry = geometry_of(usable, frame)

    speeds = guess_speeds(usable, geometry.sources_km, geometry.stations_km)
    guesses |= speeds.guesses
    set_times(usable, frame, speeds.velocity)
    for oddity in survey_oddities(usable, geometry, speeds.velocity):  # there is no study yet to own to it
        _log.warning("%s", described("data", oddity))
    timed = [not record.problem for record in usable]
    windows = guess_windows(_usable(path, records))
    finest_km = speeds.mean_vs_km_s * windows["coda.step_s"].value / 2
    guesses |= _guess_grid(frame, geometry.sources_km[timed], geometry.ground_km[timed], finest_km)
    guesses |= windows

    methods = [name for name, method in METHODS.items() if method.in_new_study]
    opening = _OPENING.format(name=json.dumps(path.name).strip('"'), methods=_toml(methods))
    with replacing(path) as scratch:
        scratch.write_text(opening + "".join(_lines(guesses)), "utf-8")
    problems = Counter(record.problem for record in records if record.problem not in ("", COMPONENT_NOT_CHOSEN))
    dropped = "".join(f" {count} × {problem}." for problem, count in problems.most_common())
    _log.info(
        "Found %d usable records of %d events in %d files.%s",
        len(station_sensors([record for record in usable if not record.problem])),
        len({record.event for record in usable}),
        len(files),
        dropped,
    )
    for key, guess in guesses.items():
        if guess.reason:
            _log.info("  %s%s = %s: %s", "# " * guess.hint, key, _toml(guess.value), guess.reason)
    _log.info("Wrote %s. Next: gpu-coda check %s", path, path)


def _usable(path: Path, records: list[Record]) -> list[Record]:
    usable = [record for record in records if not record.problem]
    if not usable:
        advice = "Name files of events, stations or picks with --events, --stations and --picks."
        causes = nothing_usable(path, [record.problem for record in records], [record.file for record in records])
        raise InputError(f"{causes}\n{advice}")
    return usable


def _read(files: list[Path], settings: DataSettings) -> tuple[list[Channel], dict[str, Guess]]:
    guesses = _guess_pick_headers(files)
    settings = settings.model_copy(update={key.removeprefix("data."): guess.value for key, guess in guesses.items()})
    metadata = Metadata.read(settings, Path())
    metadata.remove_response = True
    try:
        return read_channels(files, settings, metadata), guesses
    except DepthUnitError:
        channels = read_channels(files, settings.model_copy(update={"depth_unit": "km"}), metadata)
    # If depths of hundreds were in km, the waves would take half a minute or more to come up.
    lags_s = []
    for channel in channels:
        times_s = picked_times_s(Record([channel]))
        if np.isfinite(times_s).sum() > 1:
            lags_s.append(np.nanmax(times_s) - np.nanmin(times_s))
    unit = "km" if lags_s and np.median(lags_s) > 10 else "m"
    guesses["data.depth_unit"] = Guess(
        unit, "evdp could be either; the travel times suit this" if lags_s else "CHECK THIS: evdp could be either"
    )
    return read_channels(files, settings.model_copy(update={"depth_unit": unit}), metadata), guesses


def _guess_pick_headers(files: list[Path]) -> dict[str, Guess]:
    """Which SAC headers hold the picks. Unlabelled ones are taken in the order of their times."""
    headers = [found for found in map(sac.headers_if_sac, sample(files)) if found]
    guesses = {}
    taken = set()
    for phase in "PS":
        labelled = {sac.pick_header(one, phase, "auto", "auto") for one in headers}
        if names := sorted(name for name in labelled if name):
            guesses[f"data.{phase.lower()}_header"] = Guess("auto", f"{phase} picks are in {', '.join(names)}")
        taken |= labelled
    spare: Counter[str] = Counter()
    for one in headers:
        spare.update(name for name in sac.PICK_HEADERS if name in one and f"k{name}" not in one and name not in taken)
    names_left = [name for name, count in spare.most_common(2) if count >= len(headers) / 2]
    names_left.sort(key=lambda name: float(np.median([one[name] for one in headers if name in one])))
    keys_left = [key for key in ("data.p_header", "data.s_header") if key not in guesses]
    for key, name in zip(keys_left, names_left, strict=False):
        before_s = all(one[name] < one.get("t0", math.inf) for one in headers if name in one)
        if key == "data.s_header" or "data.s_header" not in guesses or before_s:
            guesses[key] = Guess(name, "CHECK THIS: the header has no label")
    return guesses


def _guess_grid(frame: Frame | None, sources_km: Array, ground_km: Array, finest_km: float) -> dict[str, Guess]:
    limits_km, blocks = suggested_box(sources_km, ground_km, finest_km)
    wide_km, _, high_km = np.ptp(limits_km, axis=1) / blocks

    def outward(limits: Array, spare: float) -> list[float]:
        digits = max(1 - math.floor(math.log10(spare)), 0)
        return [math.floor(limits[0] * 10**digits) / 10**digits, math.ceil(limits[1] * 10**digits) / 10**digits]

    width_km = float(np.diff(limits_km).min())
    why = "round the stations and events"
    if frame is None:
        guesses = {
            "grid.x_km": Guess(outward(limits_km[0], width_km / 10), why),
            "grid.y_km": Guess(outward(limits_km[1], width_km / 10), ""),
        }
    else:
        latitudes = frame.to_degrees([limits_km[0].mean()] * 2, limits_km[1])[0]
        longitudes = frame.to_degrees(limits_km[0], [limits_km[1].mean()] * 2)[1]
        guesses = {
            "grid.latitude": Guess(outward(latitudes, width_km / 500), why),
            "grid.longitude": Guess(outward(longitudes, width_km / 500), ""),
        }
    depth_km = outward(limits_km[2], width_km / 10)
    follows = relief_matters(depth_km[0], sources_km, ground_km)
    guesses["grid.depth_km"] = Guess(depth_km, "" if follows else "the top is the free surface")
    if follows:
        highest_m, lowest_m = -1000 * np.percentile(ground_km[:, 2], [0, 100]) + 0
        why = f"they stand at {lowest_m:.4g} to {highest_m:.4g} m; name an elevation file if you have one"
        guesses["grid.surface"] = Guess("stations", why)
    sides = f"about {wide_km:.2g} km wide and {high_km:.2g} km high"
    return guesses | {"grid.blocks": Guess(list(blocks), f"east, north, down; {sides}")}


def _relative(name: str | Path, base: Path) -> str:
    """From the study's folder where the two are near, so that they can move together."""
    full = Path(name).expanduser().resolve()
    try:
        relative = Path(os.path.relpath(full, base))
    except ValueError:  # on another drive
        return full.as_posix()
    return (relative if relative.parts.count("..") <= 1 else full).as_posix()


def _as_globs(files: list[Path]) -> Iterator[Path]:
    """A file for each event would fill the study, so a pattern stands for many, if it matches no others."""
    for name, run in itertools.groupby(files, _name_pattern):
        alike = list(run)
        folder = Path(os.path.commonpath([file.absolute().parent for file in alike]))
        pattern = f"**/{name}"
        many = len(alike) > _MOST_LISTED and name != "*" and not glob.has_magic(str(folder))
        if many and sorted(folder.glob(pattern)) == [file.absolute() for file in alike]:
            yield folder / pattern
        else:
            yield from alike


def _name_pattern(file: Path) -> str:
    """Pole-zero files may share how their names begin, and end in a channel or a date."""
    prefix = NAME_PREFIX.match(file.name)
    return f"{prefix[0]}*" if prefix else f"*{file.suffix}"


def _one_or_list(names: list[str]) -> str | list[str]:
    return names[0] if len(names) == 1 else names


def _toml(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else f"{value + 0:.10g}"


def _lines(guesses: Mapping[str, Guess]) -> Iterator[str]:
    for table in dict.fromkeys(key.partition(".")[0] for key in guesses):
        yield f"\n[{table}]\n" + (f"# {_TABLE_NOTES[table]}\n" if table in _TABLE_NOTES else "")
        for key, guess in guesses.items():
            if key.startswith(f"{table}."):
                line = "# " * guess.hint + f"{key.partition('.')[2]} = {_toml(guess.value)}"
                yield f"{line:<32} # {guess.reason}\n" if guess.reason else f"{line}\n"
