"""The invert and resolution stages: from measurements.h5 to images/METHOD.nc."""

import json
import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpu_coda import __version__
from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import digest
from gpu_coda.common.errors import InputError
from gpu_coda.common.files import file_state, replacing
from gpu_coda.common.progress import waiting
from gpu_coda.common.variables import find_record
from gpu_coda.inference.verdict import Support
from gpu_coda.measure.coda import CODA
from gpu_coda.measure.measured import Band, Measurements
from gpu_coda.methods.contract import Method, Product
from gpu_coda.methods.image import Effort, Result, to_dataset
from gpu_coda.methods.inputs import Inputs
from gpu_coda.methods.table import METHODS, derived_images, known_measurements
from gpu_coda.store.checkpoints import BandCheckpoints
from gpu_coda.store.csv_files import write_csv
from gpu_coda.store.images import bands_of, join_bands, read_image, write_image
from gpu_coda.store.stamp import DamagedError, stamp
from gpu_coda.store.written import renewing
from gpu_coda.study.needs import require_room_for
from gpu_coda.study.remedies import explain_causes
from gpu_coda.study.resolving import with_tests
from gpu_coda.study.schema import Study
from gpu_coda.study.site import Site

_log = logging.getLogger(__name__)


class _Solved(NamedTuple):
    """One band. It has no image if it has too few data."""

    image: xr.Dataset | None = None
    warnings: Sequence[str] = ()


def image_key(study: Study, measurements: Measurements, name: str) -> str:
    """Changes with anything that a method's image depends on, its backend aside."""
    settings = study.settings
    file_names = [file for file in (settings.velocity.file, settings.grid.surface) if isinstance(file, str)]
    file_names += METHODS[name].files(settings.sections).values()
    files = [file_state(study.folder / file) for file in file_names]
    tables = study.tables("velocity", "grid", *METHODS[name].image_tables(settings.sections))
    return digest(__version__, measurements.attributes["key"], measurements.used(), name, tables, files)


def methods_files(study: Study, site: Site | None = None) -> dict[str, Any]:
    """See `Inputs.files`."""
    contents = {}
    for name in study.settings.methods:
        for key, file_name in METHODS[name].files(study.settings.sections).items():
            path = study.folder / file_name
            try:
                if path.resolve() == study.image_path(name).resolve():
                    raise InputError(f"{path} is the image that this study would replace; name a copy of it")
                contents[key] = METHODS[name].read(path, site.grid if site else None, site.frame if site else None)
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
    return contents


class Inversion:
    """One study's images, on one backend."""

    def __init__(self, study: Study, measurements: Measurements, backend: Backend) -> None:
        self.study = study
        self.measurements = measurements
        self.backend = backend
        self.site = Site.measured(study, measurements)
        self.inputs = Inputs(
            tables=study.settings.sections,
            measured_tables=study.settings.as_measured(measurements.settings).sections,
            measurements=measurements,
            grid=self.site.grid,
            velocity=self.site.velocity,
            sources_km=self.site.sources_km,
            stations_km=self.site.stations_km,
            backend=backend,
            frame=self.site.frame,
            files=methods_files(study, self.site),
        )
        for name in study.settings.methods:
            self._require(METHODS[name])

    def _require(self, method: Method[Any]) -> None:
        """Raise at once if the method was not measured for, or cannot fit in memory."""
        inputs = self.inputs
        for needed in method.needs(inputs.tables):
            if needed.name not in self.measurements.made:
                raise InputError(
                    f"{method.name} needs the {needed.name} measurement, which was not made; run 'gpu-coda measure'"
                )
        require_room_for(method, inputs)

    def long_windows(self) -> str:
        """A warning if the time windows cannot tell the blocks apart (thesis 3.3), else ""."""
        site = self.site
        step_s = self.measurements.bands[0].step_s
        speeds_km_s = site.velocity.s_wave.speed_km_s(site.sources_km[self.measurements.used()])
        crossing_s = 2 * site.grid.side_km / float(np.median(speeds_km_s))
        if step_s <= crossing_s or CODA not in self.study.settings.imaged_measurements():
            return ""
        return (
            f"Windows of {step_s:g} s are too long for blocks of {site.grid.side_km:.3g} km, which a wave crosses "
            f"and recrosses in {crossing_s:.2g} s. The finer blocks add no detail: "
            "lower coda.step_s, or use fewer grid.blocks."
        )

    def invert_all(self, on_image: Callable[[str, xr.Dataset], None] | None = None) -> dict[str, xr.Dataset]:
        """The images of the study's methods, and those derived from them. `on_image` gets each method's when made."""
        if warning := self.long_windows():
            _log.warning("%s", warning)
        images = {}
        for name in self.study.settings.methods:
            images[name] = self.invert(name)
            if on_image:
                on_image(name, images[name])
        derived = derived_images(images)
        for name, image in derived.items():
            write_image(self.study.image_path(name), image)
        return images | derived

    def invert(self, name: str) -> xr.Dataset:
        """Make and store a method's image, unless the stored one is from the same inputs."""
        method = METHODS[name]
        key = image_key(self.study, self.measurements, name)
        image = self._stored(name, key)
        if image is None:
            checkpoints = self._checkpoints(method, "invert", key)
            numbers = range(len(self.measurements.bands))
            groups = [numbers] if method.joins_bands(self.inputs.tables) else [[index] for index in numbers]
            solved = [band for group in groups for band in self._solve(method, group, checkpoints)]
            warnings = list(chain.from_iterable(band.warnings for band in solved))
            image = self._store(method, key, [band.image for band in solved], {"warnings": json.dumps(warnings)})
            checkpoints.discard()
        self._write_tables(method, image)
        return image

    def resolve(self, name: str, image: xr.Dataset | None = None) -> xr.Dataset:
        """Add the resolution tests to the image that `invert` gives, unless it has them with the same settings."""
        method = METHODS[name]
        image = self.invert(name) if image is None else image
        resolution_key = digest(self.study.tables("resolution"))
        if image.attrs.get("resolution_key") == resolution_key:
            return image
        key = image.attrs["key"]
        checkpoints = self._checkpoints(method, "resolution", digest(key, resolution_key))
        tested = [self._test(method, index, image, checkpoints) for index in range(len(self.measurements.bands))]
        attributes = {"resolution_key": resolution_key, "warnings": image.attrs["warnings"]}
        image = self._store(method, key, tested, attributes)
        checkpoints.discard()
        return image

    def _stored(self, name: str, key: str) -> xr.Dataset | None:
        path = self.study.image_path(name)
        with suppress(DamagedError):
            earlier = read_image(path)
            if earlier.attrs["key"] == key and earlier.attrs["backend"] == METHODS[name].made_on(self.backend):
                _log.info("%s is up to date.", path)
                for label, band in bands_of(earlier).items():
                    if verdict := _verdict(band):
                        _log.info("%s, %s: %s.", name, label, verdict)
                return earlier
        return None

    def _checkpoints(self, method: Method[Any], stage: str, key: str) -> BandCheckpoints:
        stem, backend = self.study.output / "cache" / f"{method.name}-{stage}", method.backend_for(self.backend)
        return BandCheckpoints(
            stem, digest(key, backend.name, backend.namespace is np), backend, self.study.settings.checkpoint_s
        )

    def _solve(self, method: Method[Any], numbers: Sequence[int], checkpoints: BandCheckpoints) -> list[_Solved]:
        """Some bands together. Their problems live only in here, so that few stored matrices are held at a time."""
        bands = [self.measurements.bands[index] for index in numbers]
        # CuPy compiles each operation when it is first used.
        with waiting(", ".join([method.name, *(band.label for band in bands)])):
            problems = [method.pose(self.inputs, band) for band in bands]
            if not (posed := [one for one in problems if one is not None]):
                return [_Solved()] * len(bands)
            with checkpoints.of_band(numbers[0]) as checkpoint:
                started_s = time.perf_counter()
                if len(posed) > 1:
                    results = iter(method.solve_together(posed, self.inputs, checkpoint))
                else:
                    results = iter([method.solve(posed[0], self.inputs, checkpoint)])
                effort = Effort((time.perf_counter() - started_s) / len(posed))
        return [
            _Solved() if one is None else self._described(method, band, one, next(results), effort)
            for band, one in zip(bands, problems, strict=True)
        ]

    def _described(self, method: Method[Any], band: Band, posed: Any, result: Result, effort: Effort) -> _Solved:
        timed = replace(result, records=[*result.records, effort])
        image = to_dataset(timed, method.quantities, self.site.grid, method.made_on(self.backend))
        clauses = [_verdict(image), method.summary(image), f"{effort.time_s:.1f} s"]
        _log.info("%s, %s: %s.", method.name, band.label, "; ".join(filter(None, clauses)))
        warnings = [f"{band.label}: {warning}" for warning in method.broken_assumptions(posed, self.inputs, result)]
        for warning in warnings:
            _log.warning("%s", warning)
        return _Solved(image, warnings)

    def _test(
        self, method: Method[Any], index: int, image: xr.Dataset, checkpoints: BandCheckpoints
    ) -> xr.Dataset | None:
        band = self.measurements.bands[index]
        with waiting(f"Testing {method.name}, {band.label}"):
            posed = method.pose(self.inputs, band)
            if posed is None:
                return None
            with checkpoints.of_band(index) as checkpoint:
                return with_tests(method, posed, self.inputs, band, image.isel(band=index), checkpoint)

    def _store(
        self, method: Method[Any], key: str, bands: Sequence[xr.Dataset | None], attributes: Mapping[str, Any]
    ) -> xr.Dataset:
        made = [band for band in bands if band is not None]
        if not made:
            raise self._no_data(method)
        if not any(band["hits"].any() for band in made):
            raise InputError(
                f"grid: no record samples any block for {method.name}; check its limits, "
                "and that depths are in km below sea level"
            )
        tables = self.study.tables() | tables_of_measuring(self.measurements)
        stamped = {**stamp("image", tables, method.made_on(self.backend), key), "method": method.name, **attributes}
        bands_hz = [band.band_hz for band in self.measurements.bands]
        image = join_bands(bands, bands_hz, self.site.frame, stamped)
        write_image(self.study.image_path(method.name), image)
        return image

    def _write_tables(self, method: Method[Any], image: xr.Dataset) -> None:
        if products := method.products(bands_of(image), self.inputs):
            with renewing(self.study.output, self.study.image_path(method.name).parent, part=method.name):
                write_products(self.study, method, products)
            names = ", ".join(f"{method.name}_{name}" for name in products)
            _log.info("Beside %s are %s.", self.study.image_path(method.name), names)

    def _no_data(self, method: Method[Any]) -> InputError:
        band = self.measurements.bands[0]
        lines = [f"{self.study.path}: too few usable records for {method.name}. At {band.label}:"]
        for name in sorted(needed.name for needed in method.needs(self.inputs.tables)):
            causes = explain_causes(band.statuses[name], self.measurements.records["file"])
            lines += [f"  {name}: {cause.count} × {cause.status}. {cause.remedy}" for cause in causes[:3]]
        return InputError("\n".join(lines))


def write_products(study: Study, method: Method[Any], products: Mapping[str, Product]) -> None:
    for name, product in products.items():
        path = study.image_path(method.name).with_name(f"{method.name}_{name}")
        if isinstance(product, xr.Dataset):
            write_image(path, product)
            continue
        with replacing(path) as scratch:
            if isinstance(product, bytes):
                scratch.write_bytes(product)
            else:
                write_csv(scratch, product.columns, product.rows)


def _verdict(band: xr.Dataset) -> str:
    support = find_record(Support, band)
    return support.in_words if support else ""


def tables_of_measuring(measurements: Measurements) -> dict[str, Any]:
    """Those that shape nothing but the measurements, as they were then."""
    own = [one.name for one in known_measurements() if one.settings and one.name not in METHODS]
    stored = measurements.settings
    return {name: stored[name] for name in ("data", "select", "measure", "coda", *own) if name in stored}
