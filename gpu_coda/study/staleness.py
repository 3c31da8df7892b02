"""Telling what stored measurements were made from, and whether the study has moved on since."""

import json
import logging
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from gpu_coda import __version__
from gpu_coda.common.arrays import digest
from gpu_coda.common.errors import InputError
from gpu_coda.common.files import file_state
from gpu_coda.common.omissions import noting_omissions
from gpu_coda.formats.finding import SIDE_KEYS, find_waveforms, side_files
from gpu_coda.measure.measured import Measurements
from gpu_coda.methods.table import known_measurements
from gpu_coda.study.schema import Study

# The keys of [data] that change what is measured, and not only where the files are.
_READING_KEYS = {"components", "p_header", "s_header", "depth_unit", "remove_response", "units", "decluster_km"}
_UNSET_DATA = {"units": None}  # plain data leave it out
_SETTLING_S = 1.0
_FILE_KEYS = ("data.waveforms", *(f"data.{key}" for key in SIDE_KEYS), "velocity.file")

_log = logging.getLogger(__name__)


def waveform_files(study: Study) -> list[Path]:
    files = find_waveforms(study.settings.data, study.folder, skip=[study.whole_output or study.output, study.path])
    return _settled(files) if study.whole_output else files


def _settled(files: list[Path]) -> list[Path]:
    """Without those that are still growing. One that was changed just now is watched for a moment."""
    states = {path: file_state(path) for path in files}
    recent = [path for path, (_, _, changed_ns) in states.items() if abs(time.time() - changed_ns / 1e9) < _SETTLING_S]
    time.sleep(_SETTLING_S if recent else 0)
    if growing := {path for path in recent if file_state(path) != states[path]}:
        _log.info("%d files are still being written, and wait for the next run.", len(growing))
    return [path for path in files if path not in growing]


def has_waveforms(study: Study) -> bool:
    """Whatever has become of the other files."""
    alone = study.settings.data.model_copy(update=dict.fromkeys(SIDE_KEYS))
    with suppress(InputError), noting_omissions(say=False):
        return bool(find_waveforms(alone, study.folder, skip=[study.output, study.path]))
    return False


def input_digests(study: Study, waveforms: list[Path]) -> dict[str, str]:
    """Of the files that measuring reads, by the study key that names them. `waveforms` are from `waveform_files`."""
    return {key: _digest(waveforms if key == "data.waveforms" else _files(study, key)) for key in _FILE_KEYS}


def _digest(paths: Iterable[Path]) -> str:
    return digest([file_state(path) for path in paths])


def _files(study: Study, key: str) -> list[Path]:
    if key == "data.waveforms":
        return waveform_files(study)
    if key == "velocity.file":
        name = study.settings.velocity.file
        return [study.folder / name] if name else []
    return side_files(getattr(study.settings.data, key.removeprefix("data.")), study.folder, key)


def measuring_key(study: Study, inputs: Mapping[str, str], measurements: Iterable[str]) -> str:
    """Changes with anything that the measurements of these names depend on. `inputs` are from `input_digests`."""
    settings = study.settings.measuring(known_measurements(measurements))
    return digest(__version__, study.tables("data", "velocity"), settings, inputs)


def needing_waveforms(study: Study, measurements: Measurements) -> list[str]:
    """The keys whose values or files have changed in a way that the stored envelopes cannot follow."""
    tables = study.tables("data", "velocity", "measure")
    del tables["data"]["decluster_km"], tables["measure"]["noise_s"]
    tables["data"] = _UNSET_DATA | tables["data"]
    then = measurements.settings
    keys = [f"{name}.{key}" for name in tables for key, value in tables[name].items() if then[name].get(key) != value]
    return list(dict.fromkeys(keys + _changed_files(study, measurements)))


def warn_if_stale(study: Study, measurements: Measurements) -> list[str]:
    """Say what has changed since measuring. Files that are not at hand are taken to be as they were.

    Parameters
    ----------
    study
        As it is now.
    measurements
        As they are stored.

    Returns
    -------
    The warnings that were logged.
    """
    causes = []
    if settings := _changed_settings(study, measurements):
        causes.append(f"was measured with other {', '.join(settings)}")
    if keys := _changed_files(study, measurements):
        causes.append(f"is older than a change to the files of {', '.join(keys)}")
    warnings = [f"{study.measurements_path.name} {cause}; 'gpu-coda measure' renews it." for cause in causes]
    for warning in warnings:
        _log.warning("%s", warning)
    return warnings


def _changed_files(study: Study, measurements: Measurements) -> list[str]:
    """Their keys. The first release did not store what would tell."""
    changed = []
    for key, then in json.loads(measurements.attributes.get("inputs", "{}")).items():
        with suppress(InputError), noting_omissions(say=False):
            if key in _FILE_KEYS and _digest(_files(study, key)) != then:
                changed.append(key)
    return changed


def _changed_settings(study: Study, measurements: Measurements) -> list[str]:
    made = known_measurements(measurements.made)
    now = study.settings.measuring(made)
    then = study.settings.as_measured(measurements.settings).measuring(made)
    now["data"] = _UNSET_DATA | study.settings.data.model_dump(include=_READING_KEYS)
    now["velocity"] = study.settings.velocity.model_dump(mode="json", exclude={"file"})
    for table in ("data", "velocity"):
        then[table] = now[table] | (_UNSET_DATA if table == "data" else {}) | measurements.settings[table]
    changed = []
    for table, values in now.items():
        changed += [f"{table}.{key}" for key, value in values.items() if then[table][key] != value]
    return changed
