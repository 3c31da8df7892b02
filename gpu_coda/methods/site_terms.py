"""What each station and event does to its records, as it is stored with an image and drawn."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpu_coda.common.arrays import Array, sums_by
from gpu_coda.common.variables import curve, find_record, labels, number, read_record
from gpu_coda.linear.problem import Problem
from gpu_coda.methods.canvas import LINE, Canvas, Check, Figure, Passage, Topic
from gpu_coda.methods.inputs import Inputs
from gpu_coda.methods.wording import listed

_NAMED_CURVES = 6
_NAMED_BARS = 30


@dataclass(frozen=True)
class SiteTerms:
    """Terms are means over their records. They are in ln e for a coda, and otherwise in the image's own units."""

    station: Array = labels("name of the station")
    event: Array = labels("name of the event")
    station_term: Array = curve(("station", "term_window"), "what the station adds to each datum of its records")
    event_term: Array = curve(("event", "term_window"), "what the event adds to each datum of its records")
    station_share: float = number("share of the variance of the data that is in the stations' terms")
    event_share: float = number("share of the variance of the data that is in the events' terms")


def site_terms(problem: Problem, model: Array, inputs: Inputs, records: Array) -> SiteTerms:
    """Fit the terms to what an image leaves of the data. `records` are the problem's, in the measurements."""
    terms = problem.host_terms(robust=True)
    coordinates = terms.coordinates
    observed = problem.filled(problem.logarithmic)
    predicted = problem.predict_as_fitted(model)
    shares = terms.shares(coordinates.of(observed - predicted))
    weights = coordinates.root_weights**2
    variance = max(float((weights * problem.detrended(observed) ** 2).sum()), 1e-300)

    def means(share: Array, numbers: Array) -> Array:
        sums, totals = sums_by(numbers, weights * coordinates.curves(share)), sums_by(numbers, weights)
        found = np.divide(sums, totals, out=np.full(sums.shape, np.nan), where=totals > 0)
        return (problem.scalings[0].scale * found).astype(np.float32)

    station_names, stations = inputs.stations(records)
    event_names, events = np.unique(inputs.measurements.records["event"][records].astype(str), return_inverse=True)
    return SiteTerms(
        station=station_names,
        event=event_names,
        station_term=means(shares.station, stations),
        event_term=means(shares.event, events),
        station_share=float((shares.station**2).sum()) / variance,
        event_share=float((shares.event**2).sum()) / variance,
    )


def terms_checks(method: str, canvas: Canvas) -> Iterator[Check]:
    """A figure of the terms, if the image has any."""
    found = [find_record(SiteTerms, image) for image in canvas.bands.values()]
    if any(terms and terms.station_share + terms.event_share for terms in found):
        caption = (
            "What stations and events do to all their records. It is kept out of the image; the largest are named."
        )
        yield Check(f"{method}_terms", caption, partial(_draw_terms, canvas), Topic.SITES, folded=True)


def terms_passages(canvas: Canvas) -> Iterator[Passage]:
    found = {label: find_record(SiteTerms, image) for label, image in canvas.bands.items()}
    if shares := [f"{terms.station_share:.0%} at {label}" for label, terms in found.items() if terms]:
        text = f"Of the variance of the data, the stations' own terms hold {listed(shares)}."
        yield Passage(Topic.SITES, text)


def _draw_terms(canvas: Canvas) -> Figure:
    figure = canvas.figure(12, 0.5 + 3.3 * len(canvas.bands), "Station and event terms")
    rows = figure.subplots(len(canvas.bands), 2, squeeze=False, sharey="row")
    steps_s = {band.label: band.step_s for band in canvas.measurements.bands}
    for (of_stations, of_events), (label, image) in zip(rows, canvas.bands.items(), strict=True):
        terms = read_record(SiteTerms, image)
        panels = [
            (of_stations, "Stations", terms.station, terms.station_term, terms.station_share),
            (of_events, "Events", terms.event, terms.event_term, terms.event_share),
        ]
        for axes, title, names, values, share in panels:
            sizes = np.nansum(values**2, axis=1)
            largest_first = np.argsort(-sizes)[: np.count_nonzero(sizes)]
            plain_names = [str(name).replace("$", r"\$") for name in names[largest_first]]
            if values.shape[1] > 1:
                _draw_curves(axes, plain_names, values[largest_first], steps_s[label])
            else:
                _draw_bars(axes, plain_names[:_NAMED_BARS], values[largest_first[:_NAMED_BARS], 0])
            axes.set_title(f"{title}, {label}: {share:.0%} of the variance", fontsize=10)
        curved = terms.station_term.shape[1] > 1
        of_stations.set_ylabel("ln e" if curved else image[image.attrs["quantity"]].name)
    return figure


def _draw_curves(axes: Figure, names: list[str], curves: Array, step_s: float) -> None:
    times_s = step_s * (np.arange(curves.shape[1]) + 0.5)
    axes.plot(times_s, curves[_NAMED_CURVES:].T, color="grey", linewidth=0.5, alpha=0.5)
    if lines := axes.plot(times_s, curves[:_NAMED_CURVES].T, linewidth=1.4):
        axes.legend(lines, names[:_NAMED_CURVES], fontsize=7, ncols=2)
    axes.set_xlabel("Time from the start of the coda (s)")


def _draw_bars(axes: Figure, names: list[str], values: Array) -> None:
    order = np.argsort(values)
    axes.bar(np.arange(len(order)), values[order], color=LINE)
    axes.set_xticks(np.arange(len(order)), [names[index] for index in order], rotation=90, fontsize=7)
