"""The invert and resolution stages: from measurements.h5 to images/METHOD.nc."""

import json
import logging
import operator
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from gpu_coda import __version__
from gpu_coda.appraisal.resolution import Spread, Trials, assess, held_out_variance_reduction
from gpu_coda.appraisal.spectrum import spectrum
from gpu_coda.backends.protocol import Backend
from gpu_coda.backends.split import SplitBackend, backend_on_worker
from gpu_coda.common.arrays import digest
from gpu_coda.common.errors import InputError
from gpu_coda.common.files import file_state
from gpu_coda.methods.classes import with_classes
from gpu_coda.methods.image import as_variable, chosen_settings, to_dataset
from gpu_coda.methods.table import SOLVERS, Repeat
from gpu_coda.store.checkpoints import FileCheckpoint
from gpu_coda.store.images import join_bands, read_image, write_image
from gpu_coda.store.measurements import Band, Measurements
from gpu_coda.store.stamp import DamagedError, stamp
from gpu_coda.study.assumptions import broken_assumptions
from gpu_coda.study.posing import Posed, Problems, solving
from gpu_coda.study.remedies import explain_causes
from gpu_coda.study.schema import MEASUREMENT_OF, Settings, Study
from gpu_coda.study.site import Site

_log = logging.getLogger(__name__)


def image_key(study: Study, measurements: Measurements, method: str) -> str:
    """Changes with anything that a method's image depends on, its backend aside."""
    settings = study.settings
    files = [
        file_state(study.folder / name)
        for name in (settings.velocity.file, settings.grid.surface)
        if isinstance(name, str)
    ]
    tables = study.tables("velocity", "grid", method, solving(settings, method).solver)
    return digest(__version__, measurements.attributes["key"], measurements.used(), method, tables, files)


class Inversion:
    """One study's images, on one backend."""

    def __init__(self, study: Study, measurements: Measurements, backend: Backend) -> None:
        self.study, self.measurements, self.backend = study, measurements, backend
        now, then = study.settings.measuring(), study.settings.as_measured(measurements.settings).measuring()
        ways = {"components", "p_header", "s_header", "depth_unit", "remove_response", "decluster_km"}
        now["data"] = study.settings.data.model_dump(include=ways)
        then["data"] = now["data"] | measurements.settings["data"]
        if changed := [f"{table}.{key}" for table in now for key in now[table] if then[table][key] != now[table][key]]:
            _log.warning(
                "%s was measured with other %s; 'gpu-coda measure' renews it.",
                study.measurements_path,
                ", ".join(changed),
            )
        self.site = Site.measured(study, measurements)
        self.problems = Problems(study.settings, measurements, self.site, backend)
        for method in study.settings.methods:
            self.problems.require(method)

    def long_windows(self) -> str:
        """A warning if the time windows cannot tell the blocks apart (thesis 3.3), else ""."""
        site, step_s = self.site, self.measurements.bands[0].step_s
        crossing_s = (
            2
            * site.grid.side_km
            / float(np.median(site.velocity.s_wave.speed_km_s(site.sources_km[self.measurements.used()])))
        )
        if step_s <= crossing_s or all(MEASUREMENT_OF[method] != "coda" for method in self.study.settings.methods):
            return ""
        return (
            f"Windows of {step_s:g} s are too long for blocks of {site.grid.side_km:.3g} km, which a wave crosses "
            f"and recrosses in {crossing_s:.2g} s. The finer blocks add no detail: "
            "lower coda.step_s, or use fewer grid.blocks."
        )

    def invert_all(self) -> dict[str, xr.Dataset]:
        if warning := self.long_windows():
            _log.warning("%s", warning)
        images = with_classes({method: self.invert(method) for method in self.study.settings.methods})
        if "classes" in images:
            write_image(self.study.image_path("classes"), images["classes"])
        return images

    def invert(self, method: str) -> xr.Dataset:
        """Make and store a method's image, unless the stored one is from the same inputs."""
        key, path = image_key(self.study, self.measurements, method), self.study.image_path(method)
        with suppress(DamagedError):
            earlier = read_image(path)
            if (earlier.attrs["key"], earlier.attrs["backend"]) == (key, self.backend.name):
                _log.info("%s is up to date.", path)
                return earlier
        solver, settings = solving(self.study.settings, method)
        warnings: list[str] = []

        def solve(posed: Posed, band: Band, checkpoint: FileCheckpoint) -> xr.Dataset:
            (problem, facts), started_s = posed, time.perf_counter()
            solution = SOLVERS[solver].solve(problem, settings, checkpoint)
            facts = facts | {"uniform_value": problem.quantity.offset}
            if solver == "least_squares" and MEASUREMENT_OF[method] != "coda":
                facts |= spectrum(problem, solution.settings)
            facts["time_s"] = time.perf_counter() - started_s
            image = to_dataset(problem, solution._replace(details=solution.details | facts))
            score = solution.details.get("held_out_variance_reduction")
            predicts = "" if score is None else f"; it predicts {score:.1%} of the variance of held-out events"
            _log.info("%s, %s: %.1f s%s.", method, band.label, facts["time_s"], predicts)
            for warning in broken_assumptions(method, self.measurements, band, facts, solution.model):
                warnings.append(f"{band.label}: {warning}")
                _log.warning("%s", warnings[-1])
            return image

        return self._store(method, key, "invert", solve, lambda: {"warnings": json.dumps(warnings)})

    def resolve(self, method: str) -> xr.Dataset:
        """Add the resolution tests to a method's image."""
        image, settings = self.invert(method), self.study.settings.resolution
        tested = digest(self.study.tables("resolution"))
        if image.attrs.get("resolution_key") == tested:
            return image
        bands = {band.label: image.isel(band=index) for index, band in enumerate(self.measurements.bands)}
        solver, given = solving(self.study.settings, method)

        def test(posed: Posed, band: Band, checkpoint: FileCheckpoint) -> xr.Dataset:
            problem, one = posed[0], bands[band.label]
            one = one.drop_vars([name for name in one.data_vars if one[name].attrs.get("source") == "resolution"])
            one = one.drop_dims(["null_draw", "half_draw"], errors="ignore").reset_coords(drop=True)
            solve, sampled = Repeat(solver, chosen_settings(given, one)), np.isfinite(one[problem.quantity.name].values)
            wanted = settings.model_copy(update={"probes": 0}) if "resolution_diagonal" in one else settings
            options = solve, wanted, sampled, "held_out_variance_reduction" in one or "trial" in one.dims
            results = (
                assess(Trials(problem, *options), checkpoint, self._spread(method, band, options))
                if sampled.any()
                else {}
            )
            if len(problem) > 1 and settings.folds:
                names = "cross_validated_variance_reduction", "rescaled_variance_reduction"
                results |= zip(
                    names, held_out_variance_reduction(problem, solve, settings.folds, settings.seed + 1), strict=True
                )
            for name, value in results.items():
                one[name] = as_variable(name, value, sampled)
                one[name].attrs["source"] = "resolution"
            if "image_p_value" in results:
                share = results["resolved"][sampled].mean()
                _log.info(
                    "%s, %s: p = %.3g against noise; %.0f%% of the sampled blocks are resolved.",
                    method,
                    band.label,
                    results["image_p_value"],
                    100 * share,
                )
            return one

        return self._store(
            method,
            image.attrs["key"],
            f"resolution-{tested}",
            test,
            lambda: {"resolution_key": tested, "warnings": image.attrs["warnings"]},
        )

    def _spread(self, method: str, band: Band, options: tuple[Any, ...]) -> Spread:
        """On a cluster, each worker makes whole draws from its own copy of the problem."""
        if not isinstance(self.backend, SplitBackend):
            return map
        cluster, inputs = self.backend.cluster, (self.study.settings, self.measurements, self.site)
        trials = cluster.hold(_trials_on_worker, inputs, self.backend.worker_backend, method, band, options)
        return lambda _, draws: cluster.map(operator.call, draws, trials)

    def _store(
        self,
        method: str,
        key: str,
        stage: str,
        work: Callable[[Posed, Band, FileCheckpoint], xr.Dataset],
        attributes: Callable[[], Mapping[str, Any]],
    ) -> xr.Dataset:
        study, bands = self.study, self.measurements.bands
        images: list[xr.Dataset | None] = [None] * len(bands)
        checkpoints = []
        for index, band in enumerate(bands):
            if posed := self.problems.pose(method, band):
                path = study.output / "cache" / f"{method}-{stage.partition('-')[0]}-{index}.npz"
                checkpoints.append(
                    FileCheckpoint(
                        path, digest(key, stage, self.backend.name), posed[0].backend, study.settings.checkpoint_s
                    )
                )
                images[index] = work(posed, band, checkpoints[-1])
                checkpoints[-1].close()
            del posed  # one band's stored matrix at a time
        if not checkpoints:
            raise self._no_data(method)
        if not any(image is not None and image["hits"].any() for image in images):
            raise InputError(
                f"grid: no record samples any block for {method}; check its limits, "
                "and that depths are in km below sea level"
            )
        as_measured = {name: self.measurements.settings[name] for name in ("data", "measure", "coda", "qc")}
        stamped = stamp("image", study.tables() | as_measured, self.backend.name, key) | {
            "method": method,
            **attributes(),
        }
        image = join_bands(images, [band.band_hz for band in bands], self.site.frame, stamped)
        write_image(study.image_path(method), image)
        for checkpoint in checkpoints:
            checkpoint.discard()
        return image

    def _no_data(self, method: str) -> InputError:
        band, lines = self.measurements.bands[0], []
        for measurement in sorted({MEASUREMENT_OF[method]} | self.study.settings.measurements(method) - {"coda"}):
            causes = explain_causes(band.columns[f"{measurement}_status"], self.measurements.records["file"])
            lines += [f"\n  {measurement}: {cause.count} × {cause.status}. {cause.remedy}" for cause in causes[:3]]
        return InputError(f"{self.study.path}: too few usable records for {method}. At {band.label}:{''.join(lines)}")


def _trials_on_worker(
    inputs: tuple[Settings, Measurements, Site], backend: str, method: str, band: Band, options: tuple[Any, ...]
) -> Trials:
    posed = Problems(*inputs, backend_on_worker(backend)).pose(method, band)
    assert posed
    return Trials(posed[0], *options)
