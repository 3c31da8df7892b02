"""Which figures a study gets."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from gpu_coda.appraisal.results import Diagonal, Resolution, leak_key
from gpu_coda.appraisal.spectrum import Spectrum
from gpu_coda.appraisal.verdict import Support
from gpu_coda.common.arrays import Array
from gpu_coda.common.groups import grouped
from gpu_coda.common.variables import find_record
from gpu_coda.measure.measure_settings import band_slug
from gpu_coda.methods.table import image_kind
from gpu_coda.report import curves
from gpu_coda.report.checks import ReportCanvas
from gpu_coda.report.contents import Contents
from gpu_coda.report.shown import Shown
from gpu_coda.report.slices import Block, Layer, View, along_profile, overview, side_by_side
from gpu_coda.report.style import Scale
from gpu_coda.solvers.solution import Convergence
from gpu_coda.store.images import bands_of

_KEY = "Triangles are stations and dots are nearby events. Grey blocks are air or not sampled."
_RESOLVED = "A block counts as resolved where noisy checkerboards come back with a local correlation of 0.5 or more."
_TRUTH_LABELS = {"alpha": "Scattering over the background's", "absorption": "Absorption over the background's"}


class Plate(NamedTuple):
    section: str
    name: str
    caption: str
    draw: Callable[[], Figure]
    check: bool = True
    """It supports an image, so the page folds it away."""


def plates(contents: Contents) -> Iterator[Plate]:
    """Every figure of the report, in order. None is drawn yet."""
    yield from _truth_plates(contents)
    for name in contents.images:
        yield from plates_of_image(contents, name)
    yield from data_plates(contents)


def plates_of_image(contents: Contents, name: str) -> Iterator[Plate]:
    """They do not depend on the other images."""
    own = [shown for shown in contents.shown if shown.kind.name == name]
    for shown in own:
        yield from _image_plates(contents, shown, [other for other in own if other.band == shown.band])
    yield from _check_plates(contents, name)


def _view(contents: Contents, shown: Shown) -> View:
    return View.of(shown.image, contents.sources_km, contents.stations_km)


def _through(contents: Contents, view: View, layer: Layer) -> Block:
    chosen_km = contents.settings.through_km
    return view.block_at(np.array(chosen_km)) if chosen_km else view.through(layer)


def _truth_plates(contents: Contents) -> Iterator[Plate]:
    known = [shown for shown in contents.shown if contents.truth_of(shown) is not None]
    caption = f"The medium that made the synthetic waveforms, beside each image. Note the colour scales. {_KEY}"
    for group in grouped(known, lambda shown: (shown.band, shown.quantity.name)):
        first = group[0]
        quantity = first.quantity
        truth = np.asarray(contents.truth_of(first))
        is_the_ratio = quantity.name == quantity.body_attribute
        label = quantity.label if is_the_ratio else _TRUTH_LABELS[str(quantity.body_attribute)]
        scale = Scale.round_centre(label, truth, 1.0, positive=True, logarithmic=quantity.logarithmic)
        layers = [Layer("Truth", truth, scale)] + [Layer.of(shown, shown.kind.title) for shown in group]
        views = [_view(contents, shown) for shown in [first, *group]]
        point_km = views[0].centre_km(_through(contents, views[0], layers[0]))
        throughs = [view.block_at(point_km) for view in views]
        draw = partial(side_by_side, views, layers, throughs, f"Synthetic waveforms, {first.band}")
        prefix = "truth" if is_the_ratio else f"truth_{quantity.name}"
        yield Plate("Truth and images", f"{prefix}_{band_slug(first.band)}", caption, draw, check=False)


def _caption(shown: Shown) -> str:
    sentences = [_KEY]
    if shown.trusted is not None:
        doubt = "neither resolved nor significant" if shown.supported is None else "not supported"
        sentences.append(f"Pale blocks are {doubt}.")
    if shown.significant is not None:
        sentences.append("A black line rings significant blocks.")
    return " ".join(sentences)


def _image_plates(contents: Contents, shown: Shown, same_band: list[Shown]) -> Iterator[Plate]:
    section = shown.kind.title
    title = f"{shown.title}, {shown.band}"
    view = _view(contents, shown)
    layer = Layer.of(shown)
    through = _through(contents, view, layer)
    caption = _caption(shown)
    support = find_record(Support, shown.image)
    judged = f"{title}: {support.in_words}" if support else title  # a figure may travel without its page
    yield Plate(section, shown.stem, caption, partial(overview, view, layer, through, judged), check=False)
    for number, ends_km in enumerate(contents.profiles_km, 1):
        draw = partial(along_profile, view, layer, ends_km, through, judged)
        yield Plate(section, f"{shown.stem}_profile_{number}", caption, draw, check=False)

    resolution = find_record(Resolution, shown.image)
    if resolution:
        others = [other for other in same_band if other is not shown]
        yield from _recovery_plates(view, shown, resolution, others, title)
    if maps := _resolution_maps(shown, resolution):
        caption = _RESOLVED if resolution else "What each block's value rests on."
        draw = partial(side_by_side, [view] * len(maps), maps, [through] * len(maps), title)
        yield Plate(section, f"{shown.stem}_resolution", caption, draw)
    if resolution and resolution.significance:
        caption = "Scrambling keeps the noise and destroys the structure. Real structure lies to the right of the grey."
        draw = partial(curves.null_tests, resolution.significance, resolution.halves, title)
        yield Plate(section, f"{shown.stem}_null", caption, draw)


def _pattern_layer(title: str, shown: Shown, values: Array) -> Layer:
    """A logarithmic quantity is drawn over its reference, whose change with depth would hide the pattern."""
    departures = shown.departures(values)
    if not shown.quantity.logarithmic:
        return Layer(title, values, Scale.of(shown.quantity, values, shown.reference), departures=departures)
    ratios = np.exp(departures)
    label = f"{(shown.quantity.title or shown.quantity.name).capitalize()} over its reference"
    return Layer(title, ratios, Scale.round_centre(label, ratios, 1.0, logarithmic=True))


def _recovery_plates(
    view: View, shown: Shown, resolution: Resolution, others: list[Shown], title: str
) -> Iterator[Plate]:
    """Each test is its pattern, what comes back, and what leaks into each of the other quantities."""
    caption = "Known patterns, sent through the same records, solver and settings. Note the colour scales."
    if others:
        caption += " A leak is what comes back in another quantity, with its share of the pattern's amplitude."
    elsewhere = [(other, find_record(Resolution, other.image)) for other in others]
    tests = list(resolution.recoveries)
    tests_per_plate = 1 if others else 2
    for number, first in enumerate(range(0, len(tests), tests_per_plate), 1):
        layers: list[Layer] = []
        throughs: list[Block] = []
        for test in tests[first : first + tests_per_plate]:
            recovery = resolution.recoveries[test]
            columns = [
                _pattern_layer(test.replace("_", " ").capitalize(), shown, recovery.true),
                _pattern_layer(f"Recovered (r = {recovery.correlation:.2f})", shown, recovery.recovered),
            ]
            for other, found in elsewhere:
                if found:
                    leak = found.leaks[leak_key(test, shown.quantity.name)]
                    columns.append(_pattern_layer(f"Leak ({leak.leak_amplitude:.0%})", other, leak.leak))
            layers += columns
            throughs += [view.through(columns[0])] * len(columns)
        draw = partial(side_by_side, [view] * len(layers), layers, throughs, title)
        yield Plate(shown.kind.title, f"{shown.stem}_recovery_{number}", caption, draw)


def _rising(title: str, label: str, values: Array) -> Layer:
    return Layer(title, values, Scale.rising(label, values))


def _resolution_maps(shown: Shown, resolution: Resolution | None) -> list[Layer]:
    layers = []
    if resolution:
        local_correlation = resolution.checkerboard_local_correlation
        layers.append(_rising("Checkerboards", "Local correlation with the truth", local_correlation))
    if diagonal := find_record(Diagonal, shown.image):
        layers.append(_rising("Resolution", "Diagonal of the resolution matrix", diagonal.resolution_diagonal))
    if resolution and resolution.bootstrap_spread is not None:
        layers.append(_rising("Bootstrap", "Spread over resampled events", resolution.bootstrap_spread))
    return [*layers, _hits(shown, "Hits")] if layers else []


def _check_plates(contents: Contents, name: str) -> Iterator[Plate]:
    kind = image_kind(name)
    bands = bands_of(contents.images[name])
    first = next(iter(bands.values()))
    if find_record(Convergence, first):
        caption = "A misfit of 1 is that without an image. A weak verdict or a near tie chooses a fainter image."
        yield Plate(kind.title, f"{name}_convergence", caption, partial(curves.convergence, bands, kind.title))
    if find_record(Spectrum, first):
        caption = "Where the coefficients stop falling, the rest is noise."
        yield Plate(kind.title, f"{name}_picard", caption, partial(curves.picard, bands, kind.title))
    view = View.of(first, contents.sources_km, contents.stations_km)
    for check in kind.checks(ReportCanvas(contents.measurements, bands, view)):
        yield Plate(kind.title, check.name, check.caption, check.draw)


def _hits(shown: Shown, title: str = "") -> Layer:
    hits = shown.image["hits"].values
    return _rising(title, "Records that sample the block", np.where(hits > 0, hits, np.nan))


def data_plates(contents: Contents) -> Iterator[Plate]:
    """Of the images, they depend only on the first that has anything to show."""
    caption = "Many hits do not make a block resolved: its records must also cross at different angles."
    of_first_image = [shown for shown in contents.shown if shown.kind is contents.shown[0].kind]
    for shown in {shown.band: shown for shown in of_first_image}.values():
        view = _view(contents, shown)
        layer = _hits(shown)
        draw = partial(overview, view, layer, view.strongest(0 * layer.values), f"Hit counts, {shown.band}")
        yield Plate("Data", f"hits_{band_slug(shown.band)}", caption, draw)
    if example := contents.measurements.example:
        title = contents.measurements.records["file"][example["record"][0]]
        caption = "A record with a median fit, from waveform to residuals."
        yield Plate("Data", "record", caption, partial(curves.record_steps, example, title), check=False)
