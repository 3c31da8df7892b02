"""Which figures a study gets."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from gpu_coda.appraisal.results import Diagonal, Resolution, leak_key
from gpu_coda.common.arrays import Array
from gpu_coda.common.groups import grouped
from gpu_coda.common.variables import find_record
from gpu_coda.linear.solution import Convergence
from gpu_coda.linear.spectrum import Spectrum
from gpu_coda.measure.measure_settings import band_slug
from gpu_coda.methods.canvas import Topic
from gpu_coda.report import curves
from gpu_coda.report.changes import change_figures
from gpu_coda.report.checks import ReportCanvas
from gpu_coda.report.contents import Contents
from gpu_coda.report.layer import Layer, on_one_scale
from gpu_coda.report.lead import best_supported, focus, surest
from gpu_coda.report.shown import Shown
from gpu_coda.report.slices import along_profile, overview, side_by_side, survey_map
from gpu_coda.report.style import Scale
from gpu_coda.report.trends import trends
from gpu_coda.report.view import Block, View
from gpu_coda.store.images import bands_of

LEAD, PAIRS, TRUTH, DATA = "Lead", "Scattering and absorption", "Truth and images", "Data"
"""The sections of the page besides those of the images, which have their titles."""
CHANGES, UNCERTAINTY = "Change with time", "Uncertainty"

_KEY = "Triangles are stations and dots are nearby events. Grey ground is air or is not sampled."
_RESOLVED = "A block counts as resolved where noisy checkerboards come back with a local correlation of 0.5 or more."
_MOST_COLUMNS = 5
_TRUTH_LABELS = {"alpha": "Scattering over the background's", "absorption": "Absorption over the background's"}


class Plate(NamedTuple):
    section: str
    name: str
    caption: str
    draw: Callable[[], Figure]
    check: bool = True
    """It supports an image, so the page folds it away."""
    topic: Topic | None = None
    """If it has one, it stands there and not with its image."""


def plates(contents: Contents) -> Iterator[Plate]:
    """Every figure of the report, in order. None is drawn yet."""
    leading = [_lead_plate(contents, shown) for shown in best_supported(contents.shown)]
    yield from leading
    yield from _truth_plates(contents)
    for name in contents.images:
        yield from (
            plate for plate in plates_of_image(contents, name) if plate.name not in {one.name for one in leading}
        )
    yield from _change_plates(contents)
    yield from data_plates(contents)


def plates_of_image(contents: Contents, name: str) -> Iterator[Plate]:
    """They do not depend on the other images."""
    own = contents.shown_of(name)
    yield from _pair_plates(contents, [shown for shown in own if not shown.alone])
    for shown in own:
        yield from _image_plates(contents, shown, [other for other in own if other.band == shown.band])
    if own:
        yield from _uncertainty_plates(contents, own)
        yield from _check_plates(contents, own[0])


def _through(contents: Contents, view: View, usual: Block) -> Block:
    chosen_km = contents.settings.through_km
    return view.block_at(np.array(chosen_km)) if chosen_km else usual


def _surest_band(contents: Contents, shown: Shown) -> Shown:
    """Of its quantity. Where bands are compared, all are cut where this one is."""
    return surest([one for one in contents.shown if one.name == shown.name])[0]


def _portrait(contents: Contents, shown: Shown) -> Plate:
    """One map and one section, which fit a phone."""
    view, best = contents.view_of(shown), _surest_band(contents, shown)
    through = _through(contents, view, focus(view, best))
    marked = shown is best and shown.holds and not contents.settings.through_km
    layer = Layer.of(shown, among=contents.shown)
    draw = partial(side_by_side, [view], [layer], [through], shown.judged_title("\n"), marked)
    return Plate(PAIRS, f"{shown.stem}_map", _caption(shown), draw, check=bool(shown.support and not shown.holds))


def _lead_plate(contents: Contents, shown: Shown) -> Plate:
    """It passes through the block that the page names, wherever the study has the others cut."""
    unmoved = replace(contents, settings=contents.settings.model_copy(update={"through_km": None}))
    plate = _portrait(unmoved, next(one for one in unmoved.shown if one.stem == shown.stem))
    name = f"{shown.stem}_strongest" if contents.settings.through_km else plate.name
    return plate._replace(section=LEAD, name=name, caption=f"The ring is the block named above. {plate.caption}")


def uncertainty_figure(view: View, bands: list[Shown], among: list[Shown], through: Block) -> Figure:
    """Some bands of one quantity side by side, or the levels of one."""
    layers = [layer for shown in bands if (layer := Layer.of_uncertainty(shown, shown.band, among))]
    title = f"Uncertainty: {bands[0].title}"
    if len(layers) == 1:
        return overview(view, layers[0]._replace(title=""), through, f"{title}, {bands[0].band}")
    return side_by_side([view] * len(layers), layers, [through] * len(layers), title)


def _uncertainty_plates(contents: Contents, own: list[Shown]) -> Iterator[Plate]:
    caption = (
        "The factor by which a block's value may be too high or too low, at one standard deviation. Much of it is "
        "shared by all blocks, so contrasts are surer than this. Grey ground has no value."
    )
    for bands in grouped([shown for shown in own if shown.log_uncertainty is not None], lambda shown: shown.name):
        view = contents.view_of(bands[0])
        through = _through(contents, view, focus(view, _surest_band(contents, bands[0])))
        for number, part in enumerate(np.array_split(np.arange(len(bands)), -(-len(bands) // _MOST_COLUMNS)), 1):
            name = f"{bands[0].name}_uncertainty" + f"_{number}" * (number > 1)
            draw = partial(uncertainty_figure, view, [bands[index] for index in part], bands, through)
            yield Plate(UNCERTAINTY, name, caption, draw, check=False)


def _pair_plates(contents: Contents, paired: list[Shown]) -> Iterator[Plate]:
    """Of an image with several quantities."""
    caption = (
        "The median of the blocks, and their range from 5 to 95%. Dots mark the depths that have supported blocks. "
        "Bands are compared over the blocks that all of them support, or if there are none, that all have values in."
    )
    for bands in grouped([shown for shown in paired if shown.quantity.logarithmic], lambda shown: shown.name):
        draw = partial(trends, contents.view_of(bands[0]), bands)
        yield Plate(PAIRS, f"{bands[0].name}_trends", caption, draw, check=False)
    for shown in paired:
        yield _portrait(contents, shown)


def _truth_plates(contents: Contents) -> Iterator[Plate]:
    known = [shown for shown in contents.shown if contents.truth_of(shown) is not None]
    caption = f"The medium that made the synthetic waveforms, beside each image, on one scale. {_KEY}"
    for group in grouped(known, lambda shown: (shown.band, shown.quantity.name)):
        first = group[0]
        quantity = first.quantity
        truth = np.asarray(contents.truth_of(first))
        label = _TRUTH_LABELS[str(quantity.body_attribute)]
        layers = [Layer("Truth", truth, Scale.of_ratios(label, truth))]
        layers = on_one_scale(layers + [_as_ratios(Layer.of(shown, shown.kind.title), shown) for shown in group])
        views = [contents.view_of(shown) for shown in [first, *group]]
        views = [replace(view, cropped_km=None) for view in views]
        point_km = views[0].centre_km(_through(contents, views[0], views[0].through(layers[0])))
        throughs = [view.block_at(point_km) for view in views]
        draw = partial(side_by_side, views, layers, throughs, f"Synthetic waveforms, {first.band}")
        prefix = "truth" if quantity.name == quantity.body_attribute else f"truth_{quantity.name}"
        yield Plate(TRUTH, f"{prefix}_{band_slug(first.band)}", caption, draw, check=False)


def _as_ratios(layer: Layer, shown: Shown) -> Layer:
    """Over the reference, whose change with depth would hide a pattern."""
    ratios = layer.values / np.reshape(shown.reference, (-1, 1, 1))
    label = f"{(shown.quantity.title or shown.quantity.name).capitalize()} over its reference"
    return layer._replace(values=ratios, scale=Scale.of_ratios(label, ratios))


def _caption(shown: Shown) -> str:
    sentences = [_KEY, shown.kind.caption]
    if shown.trusted is not None:
        doubt = "neither resolved nor significant" if shown.supported is None else "not supported"
        sentences.append(f"Pale blocks are {doubt}.")
    if shown.significant is not None:
        sentences.append("A black line rings significant blocks.")
    return " ".join(filter(None, sentences))


def _image_plates(contents: Contents, shown: Shown, same_band: list[Shown]) -> Iterator[Plate]:
    section = shown.kind.title
    title = f"{shown.title}, {shown.band}"
    view = contents.view_of(shown)
    layer = Layer.of(shown, among=contents.shown)
    through = _through(contents, view, focus(view, shown))
    caption = _caption(shown)
    judged = shown.judged_title()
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
    scale = Scale.of(shown.quantity, values, shown.reference)
    layer = Layer(title, values, scale, departures=shown.departures(values))
    return _as_ratios(layer, shown) if shown.quantity.logarithmic else layer


def _recovery_plates(
    view: View, shown: Shown, resolution: Resolution, others: list[Shown], title: str
) -> Iterator[Plate]:
    """Each test is its pattern, what comes back, and what leaks into each of the other quantities."""
    caption = "Known patterns, sent through the same records, solver and settings."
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
            columns = on_one_scale(columns)
            for other, found in elsewhere:
                if found:
                    leak = found.leaks[leak_key(test, shown.quantity.name)]
                    layer = _pattern_layer(f"Leak ({leak.leak_amplitude:.0%})", other, leak.leak)
                    columns.append(layer._replace(scale=layer.scale.as_wide_as([columns[0].scale])))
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


def _check_plates(contents: Contents, any_shown: Shown) -> Iterator[Plate]:
    kind = any_shown.kind
    name = kind.name
    bands = bands_of(contents.images[name])
    first = next(iter(bands.values()))
    if find_record(Convergence, first):
        caption = "A misfit of 1 is that without an image. A falling misfit does not show that the image is real."
        yield Plate(kind.title, f"{name}_convergence", caption, partial(curves.convergence, bands, kind.title))
    if find_record(Spectrum, first):
        caption = "Where the coefficients stop falling, the rest is noise."
        yield Plate(kind.title, f"{name}_picard", caption, partial(curves.picard, bands, kind.title))
    open_band = surest(contents.shown_of(name))[0].band
    for check in kind.checks(canvas_of(contents, name)):
        folded = check.topic is None or check.folded or check.band not in ("", open_band)
        yield Plate(kind.title, check.name, check.caption, check.draw, folded, check.topic)


def canvas_of(contents: Contents, name: str) -> ReportCanvas:
    """Of an image that has something to show."""
    view = contents.view_of(contents.shown_of(name)[0])
    return ReportCanvas(contents.measurements, bands_of(contents.images[name]), view, contents.sections)


def _change_plates(contents: Contents) -> Iterator[Plate]:
    for name, change in contents.changes.items():
        if shown := next((one for one in contents.shown if one.kind.name == name), None):
            for own, caption, draw in change_figures(change, shown.kind.quantities, contents.view_of(shown)):
                yield Plate(CHANGES, f"{name}_change_{own}", caption, draw, check=own.endswith("smallest"))


def _hits(shown: Shown, title: str = "") -> Layer:
    hits = shown.image["hits"].values
    return _rising(title, "Records that sample the block", np.where(hits > 0, hits, np.nan))


def data_plates(contents: Contents) -> Iterator[Plate]:
    """Of the images, they depend only on the first that has anything to show."""
    view = replace(contents.view_of(contents.shown[0]), cropped_km=None)
    caption = "The grid's whole area. Triangles are stations and dots are events."
    yield Plate(DATA, "survey", caption, partial(survey_map, view, "Stations and events"), check=False)
    caption = "Many hits do not make a block resolved: its records must also cross at different angles."
    of_first_image = [shown for shown in contents.shown if shown.kind is contents.shown[0].kind]
    for shown in {shown.band: shown for shown in of_first_image}.values():
        layer = _hits(shown)
        view = view.cropped_to([layer.values])
        draw = partial(overview, view, layer, view.strongest(0 * layer.values), f"Hit counts, {shown.band}")
        yield Plate(DATA, f"hits_{band_slug(shown.band)}", caption, draw)
    if example := contents.measurements.example:
        title = contents.measurements.records["file"][example["record"][0]]
        caption = "A record with a median fit, from waveform to residuals."
        yield Plate(DATA, "record", caption, partial(curves.record_steps, example, title), check=False)
