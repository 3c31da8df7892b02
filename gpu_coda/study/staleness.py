"""Telling what stored measurements were made from, and whether the study has moved on since."""

import json
import logging
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from gpu_coda import __version__
from gpu_coda.common.arrays import digest
from gpu_coda.common.errors import InputError
from gpu_coda.common.files import file_state
from gpu_coda.common.omissions import noting_omissions
from gpu_coda.formats.finding import SIDE_KEYS, find_waveforms, side_files
from gpu_coda.measure.measured import Measurements
from gpu_coda.measure.measurement import Measurement
from gpu_coda.methods.table import known_measurements
from gpu_coda.study.schema import Study

# The keys of [data] that change what is measured, and not only where the files are.
_READING_KEYS = {"components", "p_header", "s_header", "depth_unit", "remove_response", "decluster_km"}
_FILE_KEYS = ("data.waveforms", *(f"data.{key}" for key in SIDE_KEYS), "velocity.file")

_log = logging.getLogger(__name__)

InputStates = dict[str, list[Any]]
"""The state of each file, by the study key that names it."""


def waveform_files(study: Study) -> list[Path]:
    return find_waveforms(study.settings.data, study.folder, skip=[study.output, study.path])


def input_states(study: Study, waveforms: list[Path]) -> InputStates:
    """Of every file that measuring reads. `waveforms` are from `waveform_files`."""
    return {key: _states(waveforms if key == "data.waveforms" else _files(study, key)) for key in _FILE_KEYS}


def _states(paths: Iterable[Path]) -> list[Any]:
    return [file_state(path) for path in paths]


def _files(study: Study, key: str) -> list[Path]:
    if key == "data.waveforms":
        return waveform_files(study)
    if key == "velocity.file":
        name = study.settings.velocity.file
        return [study.folder / name] if name else []
    return side_files(getattr(study.settings.data, key.removeprefix("data.")), study.folder, key)


def measuring_key(study: Study, states: InputStates, measurements: Iterable[Measurement]) -> str:
    """Changes with anything that these measurements depend on."""
    every_state = [state for key in _FILE_KEYS for state in states[key]]
    return digest(__version__, study.tables("data", "velocity"), study.settings.measuring(measurements), every_state)


def input_digests(states: InputStates) -> str:
    """For the attribute `inputs`, by which a later command tells which files have changed."""
    return json.dumps({key: digest(found) for key, found in states.items()})


def has_same_key(study: Study, states: InputStates, earlier: Measurements) -> bool:
    """Whether the files and settings are those that the stored measurements were made from."""
    # The first release put every table that it knew into the key, whether it measured by it or not.
    tables_then = earlier.settings.keys()
    known_then = [measurement for measurement in known_measurements() if tables_then >= measurement.keys.keys()]
    keys = [measuring_key(study, states, keyed) for keyed in (known_measurements(earlier.made), known_then)]
    return earlier.attributes["key"] in keys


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
    states = _states_at_hand(study)
    if "inputs" in measurements.attributes:
        then = json.loads(measurements.attributes["inputs"])
        if keys := [key for key, found in states.items() if digest(found) != then.get(key)]:
            causes.append(f"is older than a change to the files of {', '.join(keys)}")
    elif not causes and len(states) == len(_FILE_KEYS) and not has_same_key(study, states, measurements):
        causes.append("is older than a change to the study's input files")
    warnings = [f"{study.measurements_path.name} {cause}; 'gpu-coda measure' renews it." for cause in causes]
    for warning in warnings:
        _log.warning("%s", warning)
    return warnings


def _states_at_hand(study: Study) -> InputStates:
    states = {}
    for key in _FILE_KEYS:
        with suppress(InputError), noting_omissions(say=False):
            states[key] = _states(_files(study, key))
    return states


def _changed_settings(study: Study, measurements: Measurements) -> list[str]:
    made = known_measurements(measurements.made)
    now = study.settings.measuring(made)
    then = study.settings.as_measured(measurements.settings).measuring(made)
    now["data"] = study.settings.data.model_dump(include=_READING_KEYS)
    now["velocity"] = study.settings.velocity.model_dump(mode="json", exclude={"file"})
    for table in ("data", "velocity"):
        then[table] = now[table] | measurements.settings[table]
    changed = []
    for table, values in now.items():
        changed += [f"{table}.{key}" for key, value in values.items() if then[table][key] != value]
    return changed
