"""Residuals that were measured elsewhere, as CSV: a row for each time window."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import InputError
from gpu_coda.common.groups import grouped
from gpu_coda.common.limits import MOST_WINDOWS
from gpu_coda.common.tables import Table, read_table
from gpu_coda.formats.channel import Channel
from gpu_coda.survey.metadata import Metadata
from gpu_coda.survey.record import Record

_COLUMNS = ("event", "station", "low_hz", "high_hz", "lapse_s", "residual")


@dataclass(frozen=True)
class ImportedBand:
    band_hz: tuple[float, float]
    step_s: float
    series: dict[int, tuple[float, Array]]
    """By the record's number: the start of its first window, and its residuals."""


def read_residual_table(path: Path, metadata: Metadata) -> tuple[list[Record], list[ImportedBand]]:
    table = read_table(path, _COLUMNS)
    pairs = list(zip(table.text("event"), table.text("station"), strict=True))
    bands_hz = list(
        zip(table.numbers("low_hz", (0, 1e7)).tolist(), table.numbers("high_hz", (0, 1e7)).tolist(), strict=True)
    )
    lapse_s, values = table.numbers("lapse_s", (0, 1e5)), table.numbers("residual", blanks=True)
    if (values < 0).any() or not 0.3 < np.nanmedian(np.r_[values, 1]) < 3:
        raise InputError(f"{path}: residual must be energy over its fitted decay, about 1, and not its logarithm")
    numbers = {pair: number for number, pair in enumerate(dict.fromkeys(pairs))}
    channels = [Channel(path.name, event=event, station=station) for event, station in numbers]
    for channel in channels:
        if event := metadata.events.get(channel.event):
            channel.source, channel.origin_s = event.position, event.origin_s
    metadata.place_stations(channels)
    for channel in channels:
        channel.problem = "no event position" if not channel.source else "" if channel.site else "no station position"

    bands = []
    for rows in grouped(range(len(table)), bands_hz.__getitem__):
        if bands_hz[rows[0]][0] >= bands_hz[rows[0]][1]:
            raise table.error(rows[0], "low_hz must be below high_hz")
        series = [sorted(one, key=lapse_s.__getitem__) for one in grouped(rows, pairs.__getitem__)]
        step_s = _step_s(table, [lapse_s[one] for one in series], rows[0])
        found = {numbers[pairs[one[0]]]: _evenly(table, one, lapse_s[one], values[one], step_s) for one in series}
        bands.append(ImportedBand(bands_hz[rows[0]], step_s, found))
    return [Record([channel], channel.event, channel.problem) for channel in channels], bands


def _step_s(table: Table, times_s: list[Array], row: int) -> float:
    steps_s = np.concatenate([np.diff(one) for one in times_s])
    if not (steps_s > 0).any():
        raise table.error(row, "no record of this band has two windows, so their length is unknown")
    positive_s = steps_s[steps_s > 0]
    usual = np.abs(steps_s / np.median(positive_s) - 1) < 0.3
    return float(steps_s[usual].mean() if usual.any() else positive_s.min())


def _evenly(table: Table, rows: list[int], lapse_s: Array, values: Array, step_s: float) -> tuple[float, Array]:
    positions = (lapse_s - lapse_s[0]) / step_s
    windows = np.rint(positions).astype(int)
    wrong = (np.abs(positions - windows) > 0.15) | (np.diff(windows, prepend=-1) == 0) | (windows >= MOST_WINDOWS)
    if wrong.any():
        raise table.error(
            rows[wrong.argmax()], f"lapse_s repeats, or is out of step with the band's windows of {step_s:.4g} s"
        )
    filled = np.full(windows[-1] + 1, np.nan)
    filled[windows] = values
    return float(lapse_s[0] - step_s / 2), filled
