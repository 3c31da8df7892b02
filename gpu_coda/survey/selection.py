"""The records that a study's [select] table asks for."""

import difflib
import fnmatch
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.dates import iso_time
from gpu_coda.common.errors import InputError
from gpu_coda.common.omissions import first_names
from gpu_coda.formats.channel import first_known
from gpu_coda.survey.record import Record
from gpu_coda.survey.select_settings import SelectSettings, span_s
from gpu_coda.survey.station_names import folded

_MOST_NAMES = 8

_log = logging.getLogger(__name__)


def selected(records: Sequence[Record], settings: SelectSettings) -> Array:
    """Their numbers. A record with a problem stays listed, unless what is known of it rules it out.

    Raises
    ------
    InputError
        If no usable record is left.
    """
    usable = np.array([not record.problem for record in records], bool)
    kept = np.ones(len(records), bool)
    left_out = []
    for key, passes, survey_has in _criteria(records, settings):
        if usable.any() and not (passes & usable).any():
            raise InputError(f"select.{key} leaves no record; {survey_has}")
        left_out.append(f"{np.count_nonzero(kept & ~passes)} by {key}")
        kept &= passes
    if usable.any() and not (kept & usable).any():
        raise InputError(f"[select] leaves no record: it leaves out {', '.join(left_out)}")
    if left_out:
        _log.info("Selected %d of %d records. Left out: %s.", kept.sum(), len(records), ", ".join(left_out))
    return np.flatnonzero(kept)


def _criteria(records: Sequence[Record], settings: SelectSettings) -> Iterator[tuple[str, Array, str]]:
    """For each key that is set: which records pass, and a clause on what the survey has."""
    faulty = np.array([bool(record.problem) for record in records], bool)
    for kind, names_of in (("stations", _station_names), ("events", _event_names)):
        names = [names_of(record) for record in records]
        unnamed = np.array([not one for one in names], bool)
        example = f"the survey has names like {next((one[0] for one in names if one), '')!r}"
        if patterns := getattr(settings, kind):
            yield kind, _named(f"select.{kind}", patterns, names) | (unnamed & faulty), example
        if patterns := getattr(settings, f"exclude_{kind}"):
            yield f"exclude_{kind}", ~_named(f"select.exclude_{kind}", patterns, names), example

    ranges: dict[str, tuple[tuple[float, float] | None, Callable[[Record], float]]] = {
        "dates": (settings.dates and span_s(settings.dates), _time_s),
        "magnitudes": (settings.magnitudes, lambda record: record.lead.magnitude),
        "depths_km": (settings.depths_km, lambda record: getattr(record.lead.source, "depth_km", math.nan)),
        "distances_km": (settings.distances_km, _distance_km),
    }
    for key, (limits, value_of) in ranges.items():
        if limits is None:
            continue
        values = np.array([value_of(record) for record in records], float)
        unknown = np.isnan(values)
        if count := np.count_nonzero(unknown & ~faulty):
            _log.warning("select.%s leaves out %d records for which none is known.", key, count)
        slack = 0 if key == "dates" else 1e-6 * max(map(abs, limits))  # SAC's headers have seven digits
        passes = (values >= limits[0] - slack) & (values < limits[1] + slack)
        yield (
            key,
            passes | (unknown & faulty),
            _extent(values[~unknown], iso_time if key == "dates" else "{:.4g}".format),
        )


def _extent(values: Array, in_words: Callable[[float], str]) -> str:
    if not len(values):
        return "the survey has none"
    return f"the survey's run from {in_words(values.min())} to {in_words(values.max())}"


def _station_names(record: Record) -> tuple[str, ...]:
    lead = record.lead
    return (lead.station, *[f"{lead.network}.{lead.station}"] * bool(lead.network)) if lead.station else ()


def _event_names(record: Record) -> tuple[str, ...]:
    return (record.event,) if record.event else ()


def _time_s(record: Record) -> float:
    return math.nan if record.lead.shot else first_known([record.origin_s, record.lead.moment_s])


def _distance_km(record: Record) -> float:
    source, site = record.lead.source, record.lead.site
    rough_km = source.distance_km(site) if source and site and source.local == site.local else math.nan
    return first_known([record.distance_km, rough_km])


def _named(key: str, patterns: Iterable[str], names: Sequence[tuple[str, ...]]) -> Array:
    """Which records have a name that any of the patterns matches. One that matches nothing is probably a slip."""
    known: dict[str, set[str]] = defaultdict(set)
    for name in {name for one in names for name in one}:
        known[folded(name)].add(name)
    matched: set[str] = set()
    unmatched = []
    for pattern in patterns:
        wanted = folded(pattern.strip())
        found = [wanted] if wanted in known else fnmatch.filter(known, wanted) if set(wanted) & set("*?[") else []
        matched.update(*(known[plain] for plain in found))
        if not found:
            unmatched.append(pattern)
    if unmatched:
        close = difflib.get_close_matches(folded(unmatched[0]), known, 1)
        advice = f" Did you mean {min(known[close[0]])!r}?" if close else ""
        _log.warning("%s: no record matches %s.%s", key, first_names(list(map(repr, unmatched)), _MOST_NAMES), advice)
    return np.array([not matched.isdisjoint(one) for one in names], bool)
