"""Any waveform format that ObsPy reads, safely and from several threads."""

import glob
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import obspy
from obspy.core.util.base import ENTRY_POINTS
from obspy.core.util.decorator import uncompress_file
from obspy.core.util.misc import buffered_load_entry_point

from gpu_coda.common.errors import RecordError
from gpu_coda.common.files import file_state
from gpu_coda.formats.channel import Segment

_BY_ENDING = {".sgy": "SEGY", ".segy": "SEGY"}  # ObsPy's test refuses many files that it can read
_LOCK = threading.RLock()


@contextmanager
def in_obspy() -> Iterator[list[warnings.WarningMessage]]:
    """Its C libraries keep global state. Its warnings are gathered, not shown."""
    with _LOCK, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def detect(path: str, kind: str) -> str | None:
    """The format of a waveform, event or inventory file. Pickles are never opened: they can run code."""
    for name, entry in ENTRY_POINTS[kind].items():
        try:
            if name != "PICKLE" and buffered_load_entry_point(
                entry.dist.name, f"obspy.plugin.{kind}.{name}", "isFormat"
            )(path):
                return name
        except Exception:  # a test for one format, tripped by another
            continue
    return None


@uncompress_file
def _read(path: str, fallback: str | None, **options: Any) -> Any:
    name = detect(path, "waveform") or fallback
    if name is None:
        raise RecordError("not a waveform file")
    if name in ("SAC", "SACXY"):
        options["round_sampling_interval"] = False
    return obspy.read(glob.escape(path), name, check_compression=False, **options)


def read_stream(path: Path, **options: Any) -> Any:
    with in_obspy():
        return _read(str(path), _BY_ENDING.get(path.suffix.lower()), **options)


@lru_cache(maxsize=3)
def _whole(path: Path, state: object) -> Any:
    return read_stream(path)


def whole_stream(path: Path) -> Any:
    """Records are measured in the order of their files, so a gather is read once."""
    with _LOCK:
        return _whole(path, file_state(path))


@dataclass(frozen=True, slots=True)
class NumberedTrace:
    """Reads the trace at one place in a file, whose first sample is at `start_s`."""

    path: Path
    number: int
    start_s: float
    rate_hz: float

    def __call__(self, from_s: float, to_s: float) -> Segment:
        return _merged([(self.start_s, whole_stream(self.path)[self.number].data)], self.rate_hz, from_s, to_s)


@dataclass(frozen=True, slots=True)
class Pieces:
    """Reads one channel across gaps and files."""

    paths: tuple[Path, ...]
    identifier: str
    rate_hz: float

    def __call__(self, from_s: float, to_s: float) -> Segment:
        parts = []
        for path in self.paths:
            if path.stat().st_size < 20e6:
                stream = whole_stream(path)
            else:
                stream = read_stream(path, starttime=obspy.UTCDateTime(from_s - 1), endtime=obspy.UTCDateTime(to_s + 1))
            for trace in stream:
                if trace.id == self.identifier and abs(trace.stats.sampling_rate / self.rate_hz - 1) < 1e-4:
                    parts.append((trace.stats.starttime.timestamp, trace.data))
        return _merged(parts, self.rate_hz, from_s, to_s)


def _merged(parts: Sequence[tuple[float, Any]], rate_hz: float, from_s: float, to_s: float) -> Segment:
    parts = [(start_s, data) for start_s, data in parts if start_s < to_s and start_s + len(data) / rate_hz > from_s]
    if not parts:
        return Segment(from_s, rate_hz, np.empty(0))
    zero_s = min(start_s for start_s, _ in parts)
    offsets = [round((start_s - zero_s) * rate_hz) for start_s, _ in parts]
    first = max(int(np.floor((from_s - zero_s) * rate_hz)), 0)
    end = min(
        int(np.ceil((to_s - zero_s) * rate_hz)),
        max(offset + len(part[1]) for offset, part in zip(offsets, parts, strict=True)),
    )
    samples = np.full(max(end - first, 0), np.nan)
    for offset, (_, data) in zip(offsets, parts, strict=True):
        low, high = max(offset, first), min(offset + len(data), end)
        if low < high:
            samples[low - first : high - first] = np.ma.filled(data[low - offset : high - offset].astype(float), np.nan)
    return Segment(zero_s + first / rate_hz, rate_hz, samples)
