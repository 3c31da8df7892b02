"""Writing files so that a failure loses nothing, and finding the files shipped with the package."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from gpu_coda.common.errors import InputError

_SCRATCH_NAME = re.compile(r"\..+\.[0-9a-f]{8}\.partial")
_LOCKS: dict[Path, Any] = {}  # one for each folder, so that a stage can run inside another
_written: ContextVar[list[Path] | None] = ContextVar("written", default=None)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` only if the block ends well."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
        if (noted := _written.get()) is not None:
            noted.append(path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(f"{path} cannot be written: {cause}. Earlier results are unchanged.") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def noting_writes() -> Iterator[list[Path]]:
    """A list that gains each path that `replacing` writes in the block."""
    paths: list[Path] = []
    token = _written.set(paths)
    try:
        yield paths
    finally:
        _written.reset(token)


def shipped(folder: str) -> Path:
    """`kernels` or `data_samples`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder


def file_state(path: Path) -> tuple[str, int, int]:
    """Changes when the file does, without reading it, and not when its folder moves."""
    try:
        status = path.stat()
    except OSError:
        return path.name, -1, -1
    return path.name, status.st_size, status.st_mtime_ns


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps a second command from writing the same output folder. A killed command's lock dies with it."""
    from filelock import FileLock, Timeout

    lock = _LOCKS.setdefault(folder.resolve(), FileLock(folder.resolve() / ".lock"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"another gpu-coda command is writing {folder}; wait for it, or set another output") from None
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}; set another output") from None
    try:
        if lock.lock_counter == 1:  # what a killed command left half written
            for leftover in (*folder.glob(".*.partial"), *folder.glob("*/.*.partial")):
                if _SCRATCH_NAME.fullmatch(leftover.name):
                    leftover.unlink(missing_ok=True)
        yield
    finally:
        lock.release()
