"""What the formats with a record on each line, and no header, have in common."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from gpu_coda.common.omissions import leave_out
from gpu_coda.common.text import read_text

Item = TypeVar("Item")

# What a line of another form does to the function that parses it.
_MISFITS = (ValueError, IndexError, OverflowError)


def _is_data(line: str) -> bool:
    return bool(line.strip()) and not line.lstrip().startswith(("#", "*", "%"))


def has_line(head: str, parse: Callable[[str], object]) -> bool:
    """Whether `parse` makes something of a whole line at the start of a file."""
    for line in filter(_is_data, head.split("\n")):
        try:
            if parse(line):
                return True
        except _MISFITS:
            continue
    return False


def read_lines(path: Path, parse: Callable[[str], Item | None]) -> list[Item]:
    """Parse each line, and name those that do not fit.

    Parameters
    ----------
    path
        A text file.
    parse
        Returns None for a line that holds no data, and raises a ValueError for one that is wrong.
    """
    items = []
    for number, line in enumerate(read_text(path).replace("\u2212", "-").split("\n"), 1):
        try:
            item = parse(line) if _is_data(line) else None
        except _MISFITS:
            leave_out(path, "line that cannot be read", [f"line {number}"])
            continue
        if item is not None:
            items.append(item)
    return items
