"""What was done, in paragraphs for a paper's methods and with this run's numbers."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gpu_coda.common.groups import grouped
from gpu_coda.inference.verdict import SIGNIFICANCE
from gpu_coda.methods.canvas import length_unit
from gpu_coda.methods.table import image_kind
from gpu_coda.methods.wording import counted, figures, listed, span
from gpu_coda.report.change_words import period_label
from gpu_coda.report.contents import Contents
from gpu_coda.report.figures import canvas_of
from gpu_coda.report.findings import Finding

_COMPONENTS = {"Z": "vertical", "N": "north", "E": "east"}


def methods_paragraphs(contents: Contents, rows: list[Finding]) -> list[str]:
    """The data and the grid, each method, and the tests."""
    paragraphs = [[*_data(contents), *_ground(contents)]]
    for name in filter(contents.shown_of, contents.images):
        if name in contents.stale:
            paragraphs.append([f"[The {name} image is out of date, and so is not described.]"])
            continue
        said = {sentence for paragraph in paragraphs for sentence in paragraph}
        paragraphs.append([one for one in image_kind(name).description(canvas_of(contents, name)) if one not in said])
    paragraphs.append(list(_tests(contents, rows)))
    return [" ".join(paragraph) for paragraph in paragraphs if paragraph]


def _data(contents: Contents) -> Iterator[str]:
    measurements = contents.measurements
    records = {name: column[measurements.used()] for name, column in measurements.records.items()}
    distances_km = np.linalg.norm(contents.sources_km - contents.stations_km, axis=1)
    unit, per_km = length_unit(float(distances_km.max()))
    origins_s = records["origin_s"][np.isfinite(records["origin_s"]) & ~records["shot"]]
    days = [str(np.datetime64(int(end(origins_s)), "s"))[:10] for end in (np.min, np.max) if len(origins_s)]
    dates = f" ({' to '.join(dict.fromkeys(days))})" if days and not contents.synthetic else ""
    versions = listed(dict.fromkeys(image.attrs["package_version"] for image in contents.images.values()))
    yield (
        f"We used gpu-coda {versions} on {len(records['file']):,} of {len(measurements.records['file']):,} "
        f"{'synthetic ' * contents.synthetic}records, from {counted(len(set(records['event'])), 'event')}{dates} at "
        f"{counted(len(set(records['station'])), 'station')}. Hypocentral distances were "
        f"{span(distances_km * per_km)} {unit}, "
        f"and source depths {span(contents.sources_km[:, 2] * per_km)} {unit}."
    )
    if not contents.tables["data"].get("residuals"):
        names = [_COMPONENTS[letter] for letter in measurements.components or "Z"]
        energy = f"the {listed(names)} component{'s were' if len(names) > 1 else ' was'} squared"
        yield (
            f"Waveforms{' of ground velocity' * measurements.in_metres_per_second} were filtered to "
            f"{listed(band.label for band in measurements.bands)} (Butterworth, order 4, forward and back), and "
            f"{energy}{' and summed' * (len(names) > 1)}."
        )


def _speeds(velocity: Mapping[str, Any]) -> str:
    if velocity.get("file"):
        return f"the velocity model in {velocity['file']}"
    speeds = {name: velocity.get(f"{name.lower()}_km_s") for name in ("Vp", "Vs")}
    given = [f"{name} = {span(speed, 3)} km/s" for name, speed in speeds.items() if speed is not None]
    if len(given) == 1:
        given.append(f"Vp/Vs = {velocity['vp_vs_ratio']:.2f}")
    layered = any(isinstance(speed, list) for speed in speeds.values())
    return f"a {'1-D' if layered else 'uniform'} velocity model with {listed(given)}"


def _ground(contents: Contents) -> Iterator[str]:
    view = contents.view_of(contents.shown[0])
    unit, per_km = view.unit
    counts = " × ".join(str(len(axis)) for axis in view.centres_km)
    sides = " × ".join(figures(side) for side in view.block_km * per_km)
    yield (
        f"Travel times are from {_speeds(contents.tables['velocity'])}. Images have {counts} blocks of {sides} {unit} "
        f"(east, north, down), at depths of {span(view.limits_km[2] * per_km, 3)} {unit}."
    )


def _tests(contents: Contents, rows: list[Finding]) -> Iterator[str]:
    if judged := [row for row in rows if row.shown[0].support]:
        yield (
            "Each image was tested by cross-validation over clusters of events, and counts as supported if it predicts "
            "held-out clusters better than a model with station terms and no lateral structure (one-sided paired t "
            f"test, p ≤ {SIGNIFICANCE})."
        )
    if len(judged) > 1:
        yield f"The p-values are not corrected for the number of tests, which was {len(judged)}."
    for own in grouped(judged, lambda row: row.title):
        verdicts = (f"{row.shown[0].band} {row.verdict.text[0].lower()}{row.verdict.text[1:]}" for row in own)
        yield f"{own[0].title}: {'; '.join(verdicts)}."
    if cells_km := [
        float(one.image["checkerboard_cell_km"]) for one in contents.shown if "checkerboard_cell_km" in one.image
    ]:
        yield f"Resolution was tested with checkerboards of {span(cells_km)} km."
    for change in contents.changes.values():
        periods = [period_label(change.isel(band=0, period=number)) for number in range(change.sizes["period"])]
        yield f"Change with time was fitted over {len(periods)} periods ({'; '.join(periods)}), each against the first."
