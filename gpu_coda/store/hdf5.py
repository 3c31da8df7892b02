"""Writing HDF5 so that a full disk is an ordinary error."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import h5py


class _Shielded:
    """A file that moves into memory when a write fails. HDF5 crashes the process if it sees the failure."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def write(self, content: Any) -> int:
        position = self._file.tell()
        remaining = memoryview(content).cast("B")
        try:
            while remaining:
                remaining = remaining[self._file.write(remaining) :]
        except OSError as error:
            self._give_up(error, position)
            self._file.write(content)
        return len(content)

    def truncate(self, size: int) -> None:
        try:
            self._file.truncate(size)
        except OSError as error:
            self._give_up(error, self._file.tell())

    def _give_up(self, error: OSError, position: int) -> None:
        self._file.seek(0)
        self._file = io.BytesIO(self._file.read())
        self._failure = error
        self._file.seek(position)

    def check(self) -> None:
        if self._failure:
            raise self._failure


@contextmanager
def writing(path: Path, mode: str) -> Iterator[tuple[Any, Callable[[], None]]]:
    """An h5py file, and a function that raises if the disk has filled up. `mode` is "w" or "r+"."""
    with path.open("w+b" if mode == "w" else "r+b", buffering=0) as raw:
        shielded = _Shielded(raw)
        # HDF5 1.10's layout has checksums on all of its metadata.
        with h5py.File(shielded, mode, libver="v110") as file:
            yield file, shielded.check
        shielded.check()
