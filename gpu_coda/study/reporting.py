"""The report and export stages, which gather what a study has stored."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import InputError
from gpu_coda.common.progress import track
from gpu_coda.earth.bodies import relative_value
from gpu_coda.earth.frame import Frame
from gpu_coda.methods.classes import with_classes
from gpu_coda.report.contents import Contents
from gpu_coda.store.exports import EXPORTS
from gpu_coda.store.images import bands_of, frame_of, read_image
from gpu_coda.store.measurements import Measurements, read_measurements
from gpu_coda.study.inverting import image_key
from gpu_coda.study.remedies import explain_causes
from gpu_coda.study.schema import Study, writes_output
from gpu_coda.survey.timing import in_km

_log = logging.getLogger(__name__)


def stored_images(study: Study, measurements: Measurements) -> tuple[dict[str, xr.Dataset], list[str]]:
    """The images of the study's methods, and a warning for each that is missing or out of date."""
    images: dict[str, xr.Dataset] = {}
    warnings = []
    for method in study.settings.methods:
        if not study.image_path(method).exists():
            warnings.append(f"There is no {method} image yet; 'gpu-coda invert' makes it.")
            continue
        images[method] = read_image(study.image_path(method))
        if images[method].attrs["key"] != image_key(study, measurements, method):
            warnings.append(f"The {method} image is from other settings or measurements; 'gpu-coda invert' renews it.")
    if not images:
        raise InputError(f"{study.output / 'images'} has no image of this study's methods; run 'gpu-coda invert' first")
    images = images if warnings else with_classes(images)
    for warning in warnings:
        _log.warning("%s", warning)
    return images, warnings


def gather(study: Study) -> Contents:
    measurements = read_measurements(study.measurements_path)
    images, warnings = stored_images(study, measurements)
    records, used = measurements.records, measurements.used()
    frame = frame_of(next(iter(images.values())))
    return Contents(
        title=study.path.resolve().parent.name if study.path.stem == "study" else study.path.stem,
        measurements=measurements,
        images=images,
        sources_km=in_km(records["source_position"][used], frame),
        stations_km=in_km(records["station_position"][used], frame),
        causes={
            (band.label, name.removesuffix("_status")): explain_causes(status, records["file"])
            for band in measurements.bands
            for name, status in band.columns.items()
            if name.endswith("_status")
        },
        settings=study.tables(),
        warnings=warnings,
        profiles_km=_profiles_km(study, frame),
        truth=_truth(study),
    )


def _profiles_km(study: Study, frame: Frame | None) -> list[Array]:
    settings = study.settings.report
    if settings.profiles and (frame is None or np.abs(np.array(settings.profiles)[..., 0]).max() > 90):
        raise InputError("report.profiles takes two ends, each [latitude, longitude]; for km, use report.profiles_km")
    geographic = [np.transpose(frame.to_km(*np.transpose(ends))) for ends in settings.profiles if frame]
    return [*geographic, *map(np.array, settings.profiles_km)]


def _truth(study: Study) -> dict[str, Callable[[Array], Array]]:
    if study.settings.synth is None:
        return {}
    bodies = study.settings.synth.bodies
    absorbing = ("qc_inv", "q_inv") if any(body.absorption != 1 for body in bodies) else ()
    return {
        "alpha": partial(relative_value, bodies),
        **dict.fromkeys(absorbing, partial(relative_value, bodies, name="absorption")),
    }


@writes_output
def export(study: Study, formats: Sequence[str], folder: Path | None) -> None:
    """Every image of the study's methods, in each of the formats."""
    if unknown := set(formats) - set(EXPORTS):
        raise InputError(f"--format {unknown.pop()} is unknown; choose from {', '.join(EXPORTS)}")
    images, folder = (
        stored_images(study, read_measurements(study.measurements_path))[0],
        folder or study.output / "export",
    )
    for kind in formats or EXPORTS:
        stems = {
            folder / kind / f"{method}_{label.replace(' ', '')}": one
            for method in images
            for label, one in bands_of(images[method]).items()
        }
        written = [
            path for stem, image in track(stems.items(), f"Exporting {kind}") for path in EXPORTS[kind](image, stem)
        ]
        _log.info("Wrote %d files to %s.", len(written), folder / kind)


@writes_output
def report(study: Study) -> Path:
    from gpu_coda.report.page import write_report

    path = write_report(gather(study), study.output)
    _log.info("The report is %s.", path)
    return path
