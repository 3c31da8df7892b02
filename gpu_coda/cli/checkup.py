"""Printing the result of `check`."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from gpu_coda.cli.console import duration, printable
from gpu_coda.report.causes import Cause
from gpu_coda.study.checking import Checkup


def print_checkup(checkup: Checkup, backend: str) -> None:
    lines = []
    for measurement, causes in checkup.causes.items():
        lines += [*cause_table(measurement, causes, checkup.records), ""]
    grid = checkup.site.grid
    sides = " × ".join(f"{side_km:.3g}" for side_km in grid.block_km)
    lines += [
        f"Grid: {' × '.join(map(str, grid.blocks))} blocks of {sides} km",
        f"Rough cost on {backend}, travel-time tables aside:",
    ]
    for stage, (time_s, size_bytes) in checkup.costs.items():
        lines.append(f"  {stage:<16}{duration(time_s):>8}" + (f"{size_bytes / 1e6:>10,.0f} MB" if size_bytes else ""))
    lines += ["\nWrote:", *(f"  {path}" for path in checkup.written)]
    print(printable("\n".join(lines)))


def cause_table(measurement: str, causes: Mapping[str, list[Cause]], records: int) -> Iterator[str]:
    """A column for each band, and a row for each cause, the commonest first."""
    counts = [Counter({cause.status: cause.count for cause in own}) for own in causes.values()]
    usable = [records - own.total() for own in counts]
    first = {cause.status: cause for own in reversed(list(causes.values())) for cause in own}

    def row(cells: Iterable[object], words: str) -> str:
        return "".join(f"{cell:>{len(band) + 2}}" for cell, band in zip(cells, causes, strict=True)) + f"  {words}"

    span = " to ".join(map(str, sorted({min(usable), max(usable)})))
    yield f"{measurement}: {span} of {records} records are usable"
    yield row(causes, "").rstrip()
    yield row(usable, "usable")
    for status, _ in sum(counts, Counter[str]()).most_common():
        yield row((own[status] for own in counts), f"{status}, such as {first[status].example}")
        if remedy := first[status].remedy:
            yield row([""] * len(causes), f"  {remedy}")
