"""The sweep stage: one study under many settings, in out/sweep."""

import itertools
import json
import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpu_coda.appraisal.resolution import correlation
from gpu_coda.backends.protocol import Backend
from gpu_coda.backends.split import SplitBackend
from gpu_coda.common.arrays import digest
from gpu_coda.common.cluster import Cluster
from gpu_coda.common.errors import InputError
from gpu_coda.common.files import replacing
from gpu_coda.common.groups import grouped
from gpu_coda.common.progress import track
from gpu_coda.report.contents import values_of
from gpu_coda.store.csv_files import write_csv
from gpu_coda.store.images import frame_of, read_image
from gpu_coda.store.measurements import read_measurements
from gpu_coda.study.cases import Row, run_case, run_on_worker
from gpu_coda.study.measuring import measure
from gpu_coda.study.schema import Study, load_study, writes_output
from gpu_coda.survey.timing import in_km

_COLUMNS = (
    *("method", "low_hz", "high_hz", "status", "blocks", "time_s", "peak_memory_mb", "misfit", "held_out_misfit"),
    *("resolved_volume_km3", "likeness", "warning", "folder"),
)
_MOST_CASES = 10_000

_log = logging.getLogger(__name__)


@dataclass
class Case:
    number: int
    changes: dict[str, Any]
    study: Study | None = None
    status: str = "waiting"
    rows: list[Row] = field(default_factory=list)

    @property
    def label(self) -> str:
        return ", ".join(f"{key}={_shown(value)}" for key, value in self.changes.items())


def _shown(value: Any) -> Any:
    return json.dumps(value, default=str) if isinstance(value, list | dict | bool) else value


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        yield from _flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


@writes_output
def sweep(study: Study, varied: Mapping[str, Any], backend: Backend) -> int:
    """Every combination of the varied values. Returns the number of cases that failed."""
    varied = dict(varied or _flattened(study.settings.sweep))
    cases, folder = _plan(study, varied), study.output / "sweep"
    cluster = backend.cluster if isinstance(backend, SplitBackend) else None
    _share_measurements(study, cases, cluster)

    def write_table() -> None:
        rows = [
            [
                case.number,
                *map(_shown, case.changes.values()),
                *((row | {"status": case.status}).get(name, "") for name in _COLUMNS),
            ]
            for case in cases
            for row in case.rows or [{}]
        ]
        with replacing(folder / "sweep.csv") as scratch:
            write_csv(scratch, ["case", *varied, *_COLUMNS], rows)

    ready = [case for case in cases if case.status == "waiting"]
    for case, result in track(_run(ready, backend), "Sweeping", len(ready)):
        if _attempt(case, lambda case=case, result=result: case.rows.extend(result())):  # type: ignore[misc]
            assert case.study
            case.status = "ok"
            for row in case.rows:
                row["folder"] = f"cases/{case.study.output.name}"
            _log.info("Case %d of %d, %s: done.", case.number, len(cases), case.label)
            if case.rows[0]["warning"]:
                _log.warning("Case %d: %s", case.number, case.rows[0]["warning"])
        write_table()
    _compare(cases, folder)
    write_table()
    failed = sum(case.status != "ok" for case in cases)
    _log.info("%d of %d cases are done. The table is %s.", len(cases) - failed, len(cases), folder / "sweep.csv")
    return failed


def _plan(study: Study, varied: Mapping[str, Any]) -> list[Case]:
    if not varied:
        raise InputError("nothing to vary; give --vary 'grid.blocks=[[20,20,10],[40,40,20]]', or a [sweep] table")
    for key, values in varied.items():
        if not isinstance(values, list) or not values or key.partition(".")[0] in ("output", "sweep"):
            raise InputError(
                f"{key} cannot be varied so; give a study key and a list of its values, such as sirt.iterations=[5,10]"
            )
    if np.prod([len(values) for values in varied.values()], dtype=float) > _MOST_CASES:
        raise InputError(f"the sweep has over {_MOST_CASES:,} cases; vary fewer values")
    combinations = {json.dumps(values, default=str): values for values in itertools.product(*varied.values())}
    cases = [
        Case(number, dict(zip(varied, values, strict=True))) for number, values in enumerate(combinations.values(), 1)
    ]
    errors = []
    for case in cases:
        # Named by their settings, so that a longer sweep reuses the cases of a shorter one.
        folder = study.output.absolute() / "sweep" / "cases" / digest(sorted(case.changes.items()))[:10]
        try:
            case.study = load_study(study.path.absolute(), {**study.changes, **case.changes, "output": str(folder)})
        except InputError as error:
            errors.append((case, error))
    if len(errors) == len(cases):
        raise errors[0][1]
    for case, problem in errors:
        _fail(case, problem)
    return cases


def _fail(case: Case, error: BaseException) -> None:
    case.status = f"failed: {error if isinstance(error, InputError) else repr(error)}"
    _log.warning("Case %d, %s, %s", case.number, case.label, case.status)


def _attempt(case: Case, work: Callable[[], Any]) -> bool:
    try:
        work()
    except Exception as error:  # whatever stops one case, the rest go on
        _fail(case, error)
        return False
    return True


def _share_measurements(study: Study, cases: list[Case], cluster: Cluster | None) -> None:
    """Cases that measure alike share one file: the study's own, if they measure as it does."""

    def way(one: Study) -> str:
        return digest(one.tables("data", "velocity"), one.settings.measuring(), sorted(one.settings.measurements()))[
            :10
        ]

    paths: dict[str, Path] = {}

    def share(case: Case) -> None:
        assert case.study
        key, cache = way(case.study), study.cache.absolute()
        if key not in paths:
            output = study.output.absolute() / "sweep" / "measurements" / key
            measured = (
                study
                if key == way(study)
                else replace(
                    case.study,
                    settings=case.study.settings.model_copy(update={"output": str(output)}),
                    shared_cache=cache,
                )
            )
            try:
                measure(measured, cluster)
            except InputError as error:
                if not (str(error).startswith("data.waveforms") and measured.measurements_path.exists()):
                    raise
                _log.info("The waveforms are not here, so %s is used as it is.", measured.measurements_path)
            paths[key] = measured.measurements_path.absolute()
        case.study = replace(case.study, shared_measurements=paths[key], shared_cache=cache)

    for case in cases:
        if case.study:
            _attempt(case, partial(share, case))


def _run(cases: list[Case], backend: Backend) -> Iterator[tuple[Case, Callable[[], list[Row]]]]:
    """Each case with a function that gives its rows or raises its error, as they finish."""
    if not isinstance(backend, SplitBackend):
        yield from ((case, partial(run_case, case.study, backend)) for case in cases if case.study)
        return
    futures = {backend.cluster.start(run_on_worker, case.study, backend.worker_backend): case for case in cases}
    for future in backend.cluster.as_completed(futures):
        yield futures[future], future.result


def _compare(cases: list[Case], folder: Path) -> None:
    """Fill in each image's likeness to the finest of its method and band, and draw them."""
    from gpu_coda.report.sweep_figures import Entry, draw_sweep

    groups: dict[tuple[str, int], list[Entry]] = {}
    for case in cases:
        for method, rows in itertools.groupby(case.rows, lambda row: row["method"]):
            assert case.study
            images = read_image(case.study.image_path(method))
            for index, row in enumerate(rows):
                if images["hits"][index].any():
                    image = images[[images.attrs["quantity"], "hits", "uniform_value"]].isel(band=index)
                    groups.setdefault((method, index), []).append(Entry(case.changes, row, image))
    everything = [entry for entries in groups.values() for entry in entries]
    for entries in grouped(everything, lambda entry: (entry.row["method"], entry.row["low_hz"], entry.row["high_hz"])):
        finest = min(
            entries, key=lambda entry: np.prod([entry.image[axis].attrs["block_km"] for axis in ("x", "y", "depth")])
        )
        for entry in entries:
            entry.row["likeness"] = _likeness(entry.image, finest.image)
    if groups:
        done = next(case.study for case in cases if case.study and case.rows)
        measurements, frame = read_measurements(done.measurements_path), frame_of(next(iter(groups.values()))[0].image)
        sites_km = [
            in_km(measurements.records[name][measurements.used()], frame)
            for name in ("source_position", "station_position")
        ]
        draw_sweep(groups, sites_km[0], sites_km[1], folder)


def _likeness(image: xr.Dataset, finest: xr.Dataset) -> float:
    """Their correlation over the finest image's blocks, where both are sampled."""
    indices, inside = [], np.isfinite(values_of(finest))
    x_km, y_km = np.meshgrid(finest["x"], finest["y"])
    if (own := frame_of(image)) and (other := frame_of(finest)) and own != other:
        x_km, y_km = own.to_km(*other.to_degrees(x_km, y_km))
    for axis, wanted_km in (("depth", finest["depth"].values[:, None, None]), ("y", y_km), ("x", x_km)):
        index = np.rint((wanted_km - image[axis].values[0]) / image[axis].attrs["block_km"]).astype(int)
        inside = inside & (index >= 0) & (index < image.sizes[axis])
        indices.append(np.clip(index, 0, image.sizes[axis] - 1))
    resampled = values_of(image)[tuple(indices)]
    inside &= np.isfinite(resampled)
    return correlation(resampled, values_of(finest), inside) if inside.any() else np.nan
