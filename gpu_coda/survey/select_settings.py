"""The study file's [select] table."""

from datetime import UTC, date, datetime, time, timedelta
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from gpu_coda.common.settings import Limits, Section


def _as_names(given: Any) -> Any:
    """One name needs no list, and an event's number needs no quotes."""
    names = given if isinstance(given, list | tuple) else [given]
    return [str(name) if type(name) is int else name for name in names]


def as_texts(given: Any) -> Any:
    """TOML has dates of its own, and a bare year is a number."""
    if not isinstance(given, list | tuple):
        return given
    return [one.isoformat() if isinstance(one, date) else str(one) if type(one) is int else one for one in given]


def span_s(dates: tuple[str, str]) -> tuple[float, float]:
    """In POSIX seconds. A last day or year that has no time of day counts whole."""
    return moment_s(dates[0], last=False), moment_s(dates[1], last=True)


def moment_s(text: str, last: bool = False) -> float:
    text = text.strip()
    try:
        if len(text) == 4:
            moment = datetime(int(text) + last, 1, 1)
        elif len(text) <= 10:
            moment = datetime.combine(date.fromisoformat(text), time()) + timedelta(days=last)
        else:
            moment = datetime.fromisoformat(text)
    except (ValueError, OverflowError):
        raise ValueError(f"write {text} as 2019, 2019-07-06 or 2019-07-06T03:19:53") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _in_order(dates: tuple[str, str]) -> tuple[str, str]:
    from_s, to_s = span_s(dates)
    if from_s >= to_s:
        raise ValueError("the first date must come before the second")
    return dates


Names = Annotated[list[Annotated[str, Field(min_length=1)]], BeforeValidator(_as_names)]
Dates = Annotated[tuple[str, str], BeforeValidator(as_texts), AfterValidator(_in_order)]


class SelectSettings(Section):
    stations: Annotated[Names, Field(min_length=1)] | None = None
    exclude_stations: Names = []
    events: Annotated[Names, Field(min_length=1)] | None = None
    exclude_events: Names = []
    dates: Dates | None = None
    magnitudes: Limits | None = None
    depths_km: Limits | None = None
    distances_km: Limits | None = None
