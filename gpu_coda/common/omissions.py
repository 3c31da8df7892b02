"""Counting and naming the rows, columns and files of the input that are not used."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from gpu_coda.common.groups import grouped

_MOST_NAMES = 12
_MOST_FILES = 4

_log = logging.getLogger(__name__)


class Omission(NamedTuple):
    file: str
    what: str
    name: str
    expected: bool
    """Ordinary input has such things, so it is no warning."""


_noted: ContextVar[Counter[Omission] | None] = ContextVar("noted", default=None)


def leave_out(file: Path | str, what: str, names: Iterable[str], *, expected: bool = False) -> None:
    """Say that some things are not used: at once, or when `noting_omissions` ends.

    Parameters
    ----------
    file
        The file that holds them, or the study key.
    what
        One of them, such as "event without a location".
    names
        One for each. They may repeat, or be none.
    expected
        Whether ordinary input has such things. If not, it is a warning.
    """
    with noting_omissions() as noted:
        noted.update(Omission(str(file), what, name, expected) for name in names)


@contextmanager
def noting_omissions(*, say: bool = True) -> Iterator[Counter[Omission]]:
    """Count what the block leaves out, and sum it up at the end of the outermost block, even after an error."""
    noted = _noted.get()
    if noted is not None:
        yield noted
        return
    noted = Counter()
    token = _noted.set(noted)
    try:
        yield noted
    finally:
        _noted.reset(token)
        if say:
            _say(noted)


def first_names(names: list[str], most: int) -> str:
    """For a message: up to `most` of them, and a count of the rest."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _say(noted: Counter[Omission]) -> None:
    for alike in grouped(noted, lambda omission: (omission.what, omission.expected)):
        by_file = grouped(alike, lambda omission: omission.file)
        if len(by_file) > _MOST_FILES:  # a file for each event
            _say_one(f"{alike[0].file} and {len(by_file) - 1} other files", alike, noted)
        else:
            for omissions in by_file:
                _say_one(omissions[0].file, omissions, noted)


def _say_one(source: str, omissions: list[Omission], noted: Counter[Omission]) -> None:
    listed = first_names(list(dict.fromkeys(omission.name for omission in omissions)), _MOST_NAMES)
    count = sum(noted[omission] for omission in omissions)
    level = logging.INFO if omissions[0].expected else logging.WARNING
    _log.log(level, "%s: not used: %d × %s (%s).", source, count, omissions[0].what, listed)
