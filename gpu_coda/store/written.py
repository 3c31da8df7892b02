"""Removing the figures and exports that a stage no longer writes, and never a file that is the user's."""

import hashlib
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gpu_coda.common.files import file_state, noting_writes, replacing

_LEDGER = ".written.json"

_log = logging.getLogger(__name__)


@contextmanager
def renewing(output: Path, folder: Path, key: str = "", part: str = "") -> Iterator[None]:
    """When the block ends well, remove what an earlier one wrote in the folder and this one did not.

    Parameters
    ----------
    output
        The study's output folder. It keeps the ledger, so two studies may export to one place.
    folder
        Where the block writes.
    key
        Stands for what the files are made from; see `made_otherwise`.
    part
        Names the writer, if the folder has several.
    """
    name = _ledger_name(output, folder) + (part and f" ({part})")
    ledger = _read_ledger(output)
    earlier = ledger.get(name, {}).get("files", {})
    states = {file: file_state(folder / file) for file in earlier}
    with noting_writes() as paths:
        yield
    written = {path.relative_to(folder).as_posix(): _checksum(path) for path in paths if path.is_relative_to(folder)}
    dropped = []
    for file in earlier.keys() - written.keys():
        path = folder / file
        # A file that has been edited since is the user's now.
        if file_state(path) == states[file] and _lies_in(path, folder) and _checksum(path) == earlier[file]:
            dropped.append(path)
    for path in dropped:
        with suppress(OSError):
            path.unlink()
            if path.parent != folder:
                path.parent.rmdir()  # which fails unless it is empty
    if dropped:
        _log.info("Removed %d files of earlier settings from %s.", len(dropped), folder)
    ledger[name] = {"key": key, "files": written}
    with replacing(output / _LEDGER) as scratch:
        scratch.write_text(json.dumps(ledger), "utf-8")


def made_otherwise(output: Path, folder: Path, key: str) -> bool:
    """Whether the folder still holds files that `renewing` saw written under another key."""
    entry = _read_ledger(output).get(_ledger_name(output, folder))
    return entry is not None and entry["key"] != key and any((folder / file).exists() for file in entry["files"])


def _ledger_name(output: Path, folder: Path) -> str:
    """Relative where it can be, so that the output folder may move."""
    real = folder.resolve()
    return (real.relative_to(output.resolve()) if _lies_in(folder, output) else real).as_posix()


def _lies_in(path: Path, folder: Path) -> bool:
    return path.resolve().is_relative_to(folder.resolve())


def _read_ledger(output: Path) -> dict[str, Any]:
    """Empty if it is missing or damaged, and then nothing is removed."""
    try:
        content = json.loads((output / _LEDGER).read_text("utf-8"))
        return {name: {"key": entry["key"], "files": dict(entry["files"])} for name, entry in content.items()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}


def _checksum(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None
