"""The report and export stages, which gather what a study has stored."""

import json
import logging
from collections.abc import Mapping, Sequence
from functools import partial
from importlib import import_module
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr

from gpu_coda.common.arrays import Array, digest
from gpu_coda.common.background import Background, in_background
from gpu_coda.common.errors import InputError
from gpu_coda.common.progress import track
from gpu_coda.earth.frame import Frame
from gpu_coda.earth.topography import Topography
from gpu_coda.measure.measure_settings import band_slug
from gpu_coda.measure.measured import FINDINGS, Measurements
from gpu_coda.methods.table import METHODS, derived_images
from gpu_coda.report.change_words import later_periods, period_view
from gpu_coda.report.contents import Contents
from gpu_coda.report.overlays import overlays_of
from gpu_coda.report.shown import shown_in
from gpu_coda.report.view import map_limits_km
from gpu_coda.store.exports import EXPORTS
from gpu_coda.store.images import bands_of, read_image
from gpu_coda.store.measurements import read_measurements
from gpu_coda.store.written import made_otherwise, renewing
from gpu_coda.study.inverting import image_key
from gpu_coda.study.map_files import map_shapes
from gpu_coda.study.monitoring import change_key, stored_change
from gpu_coda.study.network_findings import station_warnings
from gpu_coda.study.provenance import tables_that_made
from gpu_coda.study.remedies import explain_causes
from gpu_coda.study.schema import Study, writes_output
from gpu_coda.study.staleness import warn_if_stale
from gpu_coda.survey.timing import in_km

_log = logging.getLogger(__name__)


def stored_images(
    study: Study, measurements: Measurements, at_hand: Mapping[str, xr.Dataset] | None = None
) -> tuple[dict[str, xr.Dataset], list[str]]:
    """The images of the study's methods, and a warning for whatever is missing or out of date.

    Those `at_hand` have just been stored, and are not read again.
    """
    images: dict[str, xr.Dataset] = {}
    warnings = []
    for method in study.settings.methods:
        if not study.image_path(method).exists():
            warnings.append(f"There is no {method} image yet; 'gpu-coda invert' makes it.")
            continue
        images[method] = at_hand[method] if at_hand else read_image(study.image_path(method))
        if not _is_current(study, measurements, method, images[method]):
            warnings.append(f"The {method} image is from other settings or measurements; 'gpu-coda invert' renews it.")
    if not images:
        raise InputError(f"{study.output / 'images'} has no image of this study's methods; run 'gpu-coda invert' first")
    if not warnings:
        images |= derived_images(images)
    for method, image in images.items():
        if _tested_otherwise(study, image):
            warnings.append(
                f"The tests of the {method} image are from other settings; 'gpu-coda resolution' renews them."
            )
    for warning in warnings:
        _log.warning("%s", warning)
    return images, warn_if_stale(study, measurements) + warnings


def _is_current(study: Study, measurements: Measurements, method: str, image: xr.Dataset) -> bool:
    return image.attrs["key"] == image_key(study, measurements, method)


def _tested_otherwise(study: Study, image: xr.Dataset) -> bool:
    if "resolution_key" not in image.attrs:
        return False
    now = study.tables("resolution")["resolution"]
    return now | json.loads(image.attrs["settings"])["resolution"] != now


def gather(study: Study, at_hand: Mapping[str, xr.Dataset] | None = None) -> Contents:
    """All that the report shows, from the study's output folder."""
    measurements = read_measurements(study.measurements_path)
    images, warnings = stored_images(study, measurements, at_hand)
    changes = _stored_changes(study, images, warnings)
    contents = _contents(study, measurements, images, changes, warnings)
    for warning in contents.warnings[len(warnings) :]:
        _log.warning("%s", warning)
    return contents


def _stored_changes(study: Study, images: Mapping[str, xr.Dataset], warnings: list[str]) -> dict[str, xr.Dataset]:
    """One of an earlier image is left out, since its grid may be another. It adds to the warnings."""
    changes = {}
    for name, image in images.items():
        if (change := stored_change(study, name)) is None:
            continue
        if change.attrs["image_key"] == image.attrs["key"]:
            changes[name] = change
        if change.attrs["key"] != change_key(study, image):
            warnings.append(
                "The change with time is from another image or other periods; 'gpu-coda monitor' renews it."
            )
            _log.warning("%s", warnings[-1])
    return changes


def _contents(
    study: Study,
    measurements: Measurements,
    images: Mapping[str, xr.Dataset],
    changes: Mapping[str, xr.Dataset],
    warnings: Sequence[str],
) -> Contents:
    records = measurements.records
    used = measurements.used()
    first = next(iter(images.values()))
    frame = Frame.of_netcdf(first)
    overlays, off_the_map = overlays_of(map_shapes(study, frame is None), frame, map_limits_km(first))
    tables, other_tables = tables_that_made(study, measurements, images, monitored=bool(changes))
    causes = {}
    for band in measurements.bands:
        for name, statuses in band.statuses.items():
            causes[band.label, name] = explain_causes(statuses, records["file"])
    return Contents(
        title=study.path.resolve().parent.name if study.path.stem == "study" else study.path.stem,
        measurements=measurements,
        images=images,
        stale=[name for name in images.keys() & METHODS if not _is_current(study, measurements, name, images[name])],
        changes=changes,
        sources_km=in_km(records["source_position"][used], frame),
        stations_km=in_km(records["station_position"][used], frame),
        station_names=records["station"][used],
        ground=_ground(study, frame),
        overlays=overlays,
        causes=causes,
        settings=study.settings.report,
        tables=tables,
        other_tables=other_tables,
        files=_stored_files(study, images),
        sections=study.settings.sections,
        warnings=[*warnings, *off_the_map],
        station_notes=station_warnings(measurements.findings, measurements.clipped_stations),
        profiles_km=_profiles_km(study, frame),
        bodies=study.settings.synth.bodies if study.settings.synth else None,
    )


def _stored_files(study: Study, images: Mapping[str, xr.Dataset]) -> list[str]:
    paths = [study.output / f"{name}.csv" for name in ("records", *FINDINGS)] + [study.output / "measurements.h5"]
    for path in map(study.image_path, images):
        paths += [path, *sorted(path.parent.glob(f"{path.stem}_*"))]
    return [path.relative_to(study.output).as_posix() for path in paths if path.is_file()]


def _ground(study: Study, frame: Frame | None) -> Topography | None:
    """The study's elevation model. It only adorns the maps, so stored images can be drawn without it."""
    surface = study.settings.grid.surface
    if isinstance(surface, str) and surface not in ("top", "stations") and (study.folder / surface).is_file():
        return Topography.read(study.folder / surface, frame)
    return None


def _profiles_km(study: Study, frame: Frame | None) -> list[Array]:
    settings = study.settings.report
    if settings.profiles and (frame is None or np.abs(np.array(settings.profiles)[..., 0]).max() > 90):
        raise InputError("report.profiles takes two ends, each [latitude, longitude]; for km, use report.profiles_km")
    geographic = [np.transpose(frame.to_km(*np.transpose(ends))) for ends in settings.profiles if frame]
    return geographic + [np.array(ends_km) for ends_km in settings.profiles_km]


@writes_output
def export(study: Study, formats: Sequence[str], folder: Path | None) -> None:
    """Every image of the study's methods, in each of the formats."""
    if unknown := set(formats) - set(EXPORTS):
        raise InputError(f"--format {unknown.pop()} is unknown; choose from {', '.join(EXPORTS)}")
    images, _ = stored_images(study, read_measurements(study.measurements_path))
    folder = folder or study.output / "export"
    everything = {shown.stem: shown.image for name, image in images.items() for shown in shown_in(name, image)}
    changes = _stored_changes(study, images, [])
    for name, change in changes.items():
        for (label, band), quantity in product(bands_of(change).items(), METHODS[name].quantities):
            for period in later_periods(band):
                stem = f"{name}_change_{quantity.name}_{band_slug(label)}_{int(period['period'])}"
                everything[stem] = period_view(period, quantity)
    keys = {name: [image.attrs.get("key"), image.attrs.get("resolution_key")] for name, image in images.items()}
    key = digest(keys, *(change.attrs["key"] for change in changes.values()))
    for kind in formats or EXPORTS:
        written: list[Path] = []
        with renewing(study.output, folder / kind, key):
            for stem in track(list(everything), f"Exporting {kind}"):
                written += EXPORTS[kind](everything[stem], folder / kind / stem)
        _log.info("Wrote %d files to %s.", len(written), folder / kind)
    for kind in EXPORTS:
        if made_otherwise(study.output, folder / kind, key):
            _log.warning("%s is from earlier images; 'gpu-coda export --format %s' renews it.", folder / kind, kind)


def prepare_to_draw(background: Background) -> None:
    """Have the spare processes load their libraries, so that none takes a figure before it is ready."""
    for process in range(background.processes):
        background.start(("libraries", process), partial(_load, "gpu_coda.report.pictures"))


def _load(module: str) -> None:
    import_module(module)


def draw_ahead(background: Background, study: Study, measurements: Measurements, name: str, image: xr.Dataset) -> None:
    """Start on the figures of an image that will not change before `report`. Give the images in the study's order."""
    if not background.processes:
        return
    from gpu_coda.report.figures import data_plates, plates_of_image
    from gpu_coda.report.pictures import picture_works

    contents = _contents(study, measurements, {name: image}, {}, [])
    if contents.shown:
        plates = [*plates_of_image(contents, name), *data_plates(contents)]
        for key, work in picture_works(plates, contents.settings).items():
            background.start(key, work)


@writes_output
def report(study: Study, at_hand: Mapping[str, xr.Dataset] | None = None) -> Path:
    """Draw the figures and write the page, whose path is returned. `at_hand` has all of the stored images, if any."""
    with in_background() as background:
        prepare_to_draw(background)
        from gpu_coda.report.page import write_report

        contents = gather(study, at_hand)
        if not contents.shown:
            raise InputError(
                f"{study.path}: the data constrain no block of any image; use more records, or larger blocks"
            )
        with renewing(study.output, study.output / "figures"):
            path = write_report(contents, study.output)
    _log.info("The report is %s.", path)
    return path
