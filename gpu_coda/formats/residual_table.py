"""Residuals that were measured elsewhere, as CSV: a row for each time window."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import InputError
from gpu_coda.common.groups import grouped
from gpu_coda.common.limits import MOST_WINDOWS
from gpu_coda.common.tables import Table, read_table

_COLUMNS = ("event", "station", "low_hz", "high_hz", "lapse_s", "residual")


class RecordName(NamedTuple):
    event: str
    station: str


class Series(NamedTuple):
    """One record's residuals, with NaN in windows that the table leaves out."""

    start_s: float
    """The lapse time at which the first window opens."""
    residuals: Array


@dataclass(frozen=True)
class ImportedBand:
    band_hz: tuple[float, float]
    step_s: float
    series: dict[int, Series]
    """By the record's number."""


class ResidualTable(NamedTuple):
    records: list[RecordName]
    bands: list[ImportedBand]


def read_residuals(path: Path) -> ResidualTable:
    """Read a table of residuals, in any order of rows.

    Parameters
    ----------
    path
        CSV with event, station, low_hz, high_hz, lapse_s (the window's centre) and residual.

    Returns
    -------
    Records and bands, each in order of first appearance.
    """
    table = read_table(path, _COLUMNS)
    names = list(map(RecordName, table.text("event"), table.text("station")))
    low_hz = table.numbers("low_hz", (0, 1e7)).tolist()
    high_hz = table.numbers("high_hz", (0, 1e7)).tolist()
    lapse_s = table.numbers("lapse_s", (0, 1e5))
    values = table.numbers("residual", blanks=True)
    if (values < 0).any() or not 0.3 < np.nanmedian(np.append(values, 1)) < 3:
        raise InputError(f"{path}: residual must be energy over its fitted decay, about 1, and not its logarithm")
    table.say_unread()
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}

    bands = []
    for band_rows in grouped(range(len(table)), lambda row: (low_hz[row], high_hz[row])):
        first = band_rows[0]
        if low_hz[first] >= high_hz[first]:
            raise table.error(first, "low_hz must be below high_hz")
        rows_by_record = [sorted(rows, key=lapse_s.__getitem__) for rows in grouped(band_rows, names.__getitem__)]
        step_s = _step_s(table, [lapse_s[rows] for rows in rows_by_record], first)
        series = {}
        for rows in rows_by_record:
            number = numbers[names[rows[0]]]
            series[number] = _evenly(table, rows, lapse_s[rows], values[rows], step_s)
        bands.append(ImportedBand((low_hz[first], high_hz[first]), step_s, series))
    return ResidualTable(list(numbers), bands)


def _step_s(table: Table, times_s: list[Array], row: int) -> float:
    steps_s = np.concatenate([np.diff(one) for one in times_s])
    positive_s = steps_s[steps_s > 0]
    if not len(positive_s):
        raise table.error(row, "no record of this band has two windows, so their length is unknown")
    usual = np.abs(steps_s / np.median(positive_s) - 1) < 0.3
    return float(steps_s[usual].mean() if usual.any() else positive_s.min())


def _evenly(table: Table, rows: list[int], lapse_s: Array, values: Array, step_s: float) -> Series:
    positions = (lapse_s - lapse_s[0]) / step_s
    windows = np.rint(positions).astype(int)
    out_of_step = np.abs(positions - windows) > 0.15
    repeated = np.diff(windows, prepend=-1) == 0
    wrong = out_of_step | repeated | (windows >= MOST_WINDOWS)
    if wrong.any():
        problem = f"lapse_s repeats, or is out of step with the band's windows of {step_s:.4g} s"
        raise table.error(rows[wrong.argmax()], problem)
    filled = np.full(windows[-1] + 1, np.nan)
    filled[windows] = values
    return Series(float(lapse_s[0] - step_s / 2), filled)
