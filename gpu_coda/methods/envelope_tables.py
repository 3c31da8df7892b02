"""The files that are written beside an envelope image. See docs/formats.md."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.power_laws import PowerLaw
from gpu_coda.envelopes.spectra_settings import SpectraSettings
from gpu_coda.formats.quakeml_writing import Sized, quakeml_of
from gpu_coda.measure.measured import Measurements
from gpu_coda.methods.contract import CsvTable, Product
from gpu_coda.methods.envelope_quality import KINDS, quality_maps, quality_of
from gpu_coda.methods.envelope_sites import Amplification, by_band
from gpu_coda.methods.envelope_sources import Magnitudes, has_magnitudes

if TYPE_CHECKING:
    from xarray import Dataset

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def products_of(
    bands: Sequence["Dataset"], measurements: Measurements, settings: SpectraSettings
) -> dict[str, Product]:
    sites = Amplification.of(bands, settings.reference_stations)
    gains = {"gain": by_band(bands, "station_gain"), "records": by_band(bands, "station_records")}
    gains |= {"amplification": sites.factors, "amplification_log_error": sites.log_errors}
    gains["reference_weight"] = sites.reference.weights[:, None] * np.ones(len(bands))
    sizes = {"size": by_band(bands, "event_size"), "records": by_band(bands, "event_records")}
    sizes["size_log_error"] = by_band(bands, "event_size_log_uncertainty")
    products: dict[str, Product] = {
        "sites.csv": _by_band_table(bands, "station", gains),
        "events.csv": _by_band_table(bands, "event", sizes),
        "q.csv": CsvTable(_QUALITY_COLUMNS, list(_quality_rows(bands))),
        "q.nc": quality_maps(bands),
    }
    if has_magnitudes(measurements, settings):
        products |= source_products(Magnitudes(bands, measurements, settings), {})
    return products


def source_products(magnitudes: Magnitudes, misfits: Mapping[str, float]) -> dict[str, Product]:
    """`misfits` are those of the events that came after the image."""
    columns = _source_columns(magnitudes) | {"update_misfit": [misfits.get(name, np.nan) for name in magnitudes.events]}
    table = CsvTable(list(columns), list(zip(*columns.values(), strict=True)))
    return {"sources.csv": table, "sources.xml": quakeml_of(_sized(magnitudes))}


def _by_band_table(bands: Sequence["Dataset"], owner: str, columns: Mapping[str, Array]) -> CsvTable:
    """Each column is (owners, bands). A row needs the first."""
    rows = [
        [
            str(name),
            float(band["low_hz"]),
            float(band["high_hz"]),
            *(float(own[row, column]) for own in columns.values()),
        ]
        for column, band in enumerate(bands)
        for row, name in enumerate(band[owner].values)
        if np.isfinite(next(iter(columns.values()))[row, column])
    ]
    return CsvTable([owner, "low_hz", "high_hz", *columns], rows)


_QUALITY_COLUMNS = ["medium", "depth_km", "low_hz", "high_hz"] + [
    f"{kind}{ending}" for kind in KINDS for ending in ("", "_log_error", *(f"_{name}" for name in PowerLaw._fields))
]


def _quality_rows(bands: Sequence["Dataset"]) -> Iterator[list[Any]]:
    for scale, depths_km in (("uniform", [np.nan]), ("layer", bands[0]["depth"].values)):
        qualities = [quality_of(bands, kind, scale) for kind in KINDS]
        for (level, depth_km), (column, band) in product(enumerate(depths_km), enumerate(bands)):
            place = () if scale == "uniform" else (level,)
            cells = [depth_km, band["low_hz"], band["high_hz"]]
            for values, log_errors, law in qualities:
                cells += [values[place][column], log_errors[place][column], *(part[place] for part in law)]
            if np.isfinite(cells[3:]).any():
                yield [scale, *map(float, cells)]


def _source_columns(magnitudes: Magnitudes) -> dict[str, Any]:
    names = ("x_km", "y_km") if magnitudes.measurements.local else ("latitude", "longitude")
    origins_s, positions, catalogue_magnitudes = zip(*magnitudes.listed, strict=True)
    times = [
        (_EPOCH + timedelta(seconds=time_s)).strftime("%Y-%m-%dT%H:%M:%S.%fZ") if np.isfinite(time_s) else ""
        for time_s in origins_s
    ]
    columns = {"event": magnitudes.events, "time": times}
    columns |= zip((*names, "depth_km"), np.transpose(positions), strict=True)
    columns |= {
        "mw": magnitudes.mw,
        "mw_error": magnitudes.mw_errors,
        "mw_relative_error": magnitudes.mw_relative_errors,
        "moment_n_m": np.exp(magnitudes.sources.means[:, 0]),
        "moment_log_error": magnitudes.log_errors[:, 0],
    }
    bounded = ("corner", "hz", magnitudes.corners_hz), ("stress_drop", "mpa", magnitudes.stress_drops_mpa)
    for (name, unit, values), log_errors in zip(bounded, magnitudes.log_errors.T[1:], strict=True):
        columns[f"{name}_{unit}"], columns[f"{name}_log_error"] = values[:, 0], log_errors + 0 * values[:, 0]
        columns[f"{name}_above_{unit}"], columns[f"{name}_below_{unit}"] = values[:, 1:].T
    return columns | {
        "sharpness": np.full(len(times), magnitudes.sources.population.sharpness),
        "catalogue_magnitude": catalogue_magnitudes,
        "bands": np.isfinite(magnitudes.log_rates).sum(axis=1).tolist(),
    }


def _sized(magnitudes: Magnitudes) -> Iterator[Sized]:
    local = magnitudes.measurements.local
    for name, event, *size in zip(
        magnitudes.events, magnitudes.listed, magnitudes.mw, magnitudes.mw_errors, strict=True
    ):
        yield Sized(name, event.origin_s, None if local else event.position, *size)
