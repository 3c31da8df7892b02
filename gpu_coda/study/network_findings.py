"""Tables and messages of what comparing the records has found."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby, pairwise
from typing import Any, TypeAlias

import numpy as np

from gpu_coda.common.dates import iso_time
from gpu_coda.common.omissions import first_names
from gpu_coda.measure.measured import GAIN_PERIODS, OTHER_EVENTS
from gpu_coda.study.hearing import Heard

Findings: TypeAlias = Mapping[str, Mapping[str, Any]]

_MOST_STATIONS = 8

_log = logging.getLogger(__name__)


def findings_of(heard: Heard) -> dict[str, dict[str, Any]]:
    """The columns of each table; see docs/formats.md."""
    others = [
        (record.event, iso_time(record.origin_s + one.delay_s), one.delay_s, one.energy_ratio, one.score)
        for record, one in heard.network.other_events
    ]
    periods = []
    for station in heard.network.periods:
        for period in station:
            first, last = (heard.records[row] for row in period.records[[0, -1]])
            dates = iso_time(first.origin_s), iso_time(last.origin_s)
            state = "dead" if math.isnan(period.gain) else "live"
            periods.append((first.lead.network, first.lead.station, *dates, len(period.records), state, period.gain))
    return {
        OTHER_EVENTS: _columns(("in_coda_of", "time", "delay_s", "energy_ratio", "score"), others),
        GAIN_PERIODS: _columns(("network", "station", "first", "last", "records", "state", "gain"), periods),
    }


def _columns(names: tuple[str, ...], rows: list[Any]) -> dict[str, Any]:
    return {name: [row[index] for row in rows] for index, name in enumerate(names)}


def gain_starts(heard: Heard) -> list[str]:
    """For each record, the date from which its station has had that gain. Empty for the first."""
    starts = [""] * len(heard.records)
    for station in heard.network.periods:
        live = (period for period in station if not math.isnan(period.gain))
        gains = [np.concatenate([one.records for one in run]) for _, run in groupby(live, lambda period: period.gain)]
        for rows in gains[1:]:
            start = iso_time(heard.records[rows[0]].origin_s)[:19]
            for row in rows:
                starts[row] = start
    return starts


def clipped_stations(heard: Heard) -> list[str]:
    """That of each record that is clipped or saturated."""
    return [
        record.lead.station for record, one in zip(heard.records, heard.network.envelopes, strict=True) if one.clipped
    ]


def say_findings(findings: Findings, clipped: Iterable[str]) -> None:
    hosts = findings[OTHER_EVENTS].get("in_coda_of", [])
    if len(hosts):
        _log.info(
            "Unlisted events: %d, in the codas of %d of the listed ones. Those codas are cut short.",
            len(hosts),
            len(set(hosts)),
        )
    for warning in station_warnings(findings, clipped):
        _log.warning("%s", warning)


def station_warnings(findings: Findings, clipped: Iterable[str]) -> list[str]:
    """For the console and the report. `clipped` is as from `clipped_stations`."""
    warnings = []
    if counts := Counter(clipped):
        names = first_names([f"{count} at {name}" for name, count in counts.most_common()], _MOST_STATIONS)
        warnings.append(f"Records are clipped or saturated: {names}. Those parts are left out.")
    changes = list(_changes(findings[GAIN_PERIODS]))
    warnings += changes[:_MOST_STATIONS]
    if len(changes) > _MOST_STATIONS:
        warnings.append(f"{len(changes) - _MOST_STATIONS} more stations change; see gain_periods.csv.")
    return warnings


def _changes(table: Mapping[str, Any]) -> Iterator[str]:
    rows = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
    for (_, station), run in groupby(rows, lambda row: (row["network"], row["station"])):
        periods = list(run)
        clauses = []
        for before, after in pairwise(row for row in periods if row["state"] == "live"):
            if (step := after["gain"] / before["gain"]) != 1:
                size = f"{float(f'{max(step, 1 / step):.2g}'):,g}-fold in energy"
                dates = f"between {before['last'][:16]} and {after['first'][:16]}"
                clauses.append(f"its gain {'rises' if step > 1 else 'falls'} {size} {dates}")
        remedy = " Each period gets its own gain." if clauses else ""
        for row in periods:
            if row["state"] == "dead":
                first, last = row["first"][:16], row["last"][:16]
                clauses.append(f"it is dead from {first} to {last}" if first != last else f"it is dead at {first}")
        more = f"; and {len(clauses) - 4} more in gain_periods.csv" if len(clauses) > 4 else ""
        yield f"Station {station}: {'; '.join(clauses[:4])}{more}.{remedy}"
