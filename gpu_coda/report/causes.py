"""Why records were dropped. Measuring lists these too, and need not wait for Matplotlib to load."""

from typing import NamedTuple


class Cause(NamedTuple):
    """One reason for which records were dropped."""

    status: str
    count: int  # type: ignore[assignment]
    example: str
    remedy: str
