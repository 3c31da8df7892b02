"""Checkpoints on disk. They are scratch: one from other inputs or another release is ignored."""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.common.files import replacing

_log = logging.getLogger(__name__)


class FileCheckpoint(Checkpoint):
    """Saves at most every `interval_s`. Arrays come back where they were: on the host or the device."""

    def __init__(self, path: Path, key: str, backend: Backend, interval_s: float) -> None:
        super().__init__()
        self._path = path
        self._key = key
        self._backend = backend
        self._interval_s = interval_s
        self._saved_s = time.monotonic()
        if path.exists():
            self._load()

    def _load(self) -> None:
        try:
            with np.load(self._path) as stored:

                def decode(entry: dict[str, Any]) -> Any:
                    if "__array__" not in entry:
                        return entry
                    array = stored[entry["__array__"]]
                    return array if entry["host"] else self._backend.namespace.asarray(array)

                if stored["key"] == self._key:
                    self.state = json.loads(str(stored["state"]), object_hook=decode)
                    _log.info("Resuming from %s.", self._path)
        except Exception:  # whatever is wrong with it, starting again gives the same result
            _log.warning("%s is damaged, so the work starts again.", self._path)

    @property
    def due(self) -> bool:
        return time.monotonic() - self._saved_s >= self._interval_s

    def offer(self) -> None:
        if self.due:
            self._save()

    def close(self) -> None:
        """Free the state. If it was worth saving once, save its end, in case later work is killed."""
        if self._path.exists():
            self._save()
        self.state = {}

    def _save(self) -> None:
        arrays: dict[str, Any] = {}

        def encode(array: Any) -> dict[str, Any]:
            name = f"array{len(arrays)}"
            host = isinstance(array, np.ndarray)
            arrays[name] = array if host else self._backend.to_host(array)
            return {"__array__": name, "host": host}

        parts = {name: part if isinstance(part, dict) else vars(part) for name, part in self.state.items()}
        state = json.dumps(parts, default=encode)
        with replacing(self._path) as scratch, scratch.open("wb") as file:
            np.savez(file, key=self._key, state=state, **arrays)
        self._saved_s = time.monotonic()

    def discard(self) -> None:
        self._path.unlink(missing_ok=True)


@dataclass(frozen=True)
class BandCheckpoints:
    """Those of one stage of one method, as STEM-BAND.npz. All are kept until the image is stored."""

    stem: Path
    key: str
    backend: Backend
    interval_s: float
    _opened: list[FileCheckpoint] = field(init=False, default_factory=list)

    @contextmanager
    def of_band(self, index: int) -> Iterator[Checkpoint]:
        path = self.stem.with_name(f"{self.stem.name}-{index}.npz")
        checkpoint = FileCheckpoint(path, self.key, self.backend, self.interval_s)
        self._opened.append(checkpoint)
        yield checkpoint
        checkpoint.close()  # not after an error, when the state may be half changed

    def discard(self) -> None:
        for checkpoint in self._opened:
            checkpoint.discard()
