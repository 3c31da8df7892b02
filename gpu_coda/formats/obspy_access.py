"""Calling ObsPy safely: one thread at a time, and never on a pickle."""

import glob
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from obspy.core.util.base import ENTRY_POINTS
from obspy.core.util.misc import buffered_load_entry_point

from gpu_coda.common.errors import InputError

FileKind = Literal["waveform", "event", "inventory"]

LOCK = threading.RLock()


@contextmanager
def in_obspy() -> Iterator[None]:
    """Its C libraries keep global state. Its warnings are not shown."""
    with LOCK, warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        yield


def detect(path: str, kind: FileKind) -> str | None:
    """ObsPy's name for a file's format. Pickles are never opened: they can run code."""
    for name, entry in ENTRY_POINTS[kind].items():
        if name == "PICKLE":
            continue
        try:
            is_format = buffered_load_entry_point(entry.dist.name, f"obspy.plugin.{kind}.{name}", "isFormat")
            if is_format(path):
                return name
        except Exception:  # a test for one format, tripped by another
            continue
    return None


def side_format(path: Path, kind: FileKind) -> str | None:
    """The format of a file of events or stations. ObsPy's own CSV forms are not ours."""
    if path.suffix.lower() in (".csv", ".tsv"):
        return None
    with in_obspy():
        return detect(str(path), kind)


def read_side_file(path: Path, format_name: str | None, read: Callable[[str, str], Any], wanted: str) -> Any:
    """What ObsPy's `read` makes of a file, or None if it may be a table. `wanted` words the error."""
    if format_name is None:
        if path.suffix.lower() in (".xml", ".qml", ".quakeml"):
            raise InputError(f"{path} cannot be read as {wanted}: its format is not known")
        return None
    try:
        with in_obspy():
            return read(glob.escape(str(path)), format_name)
    except Exception as error:
        raise InputError(f"{path} cannot be read as {wanted}: {error}") from None
