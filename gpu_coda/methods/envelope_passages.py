"""What envelope tomography says in the report on Q, the sites and the sources, with their tables."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.methods.canvas import Canvas, Passage, Topic
from gpu_coda.methods.envelope_quality import KINDS, quality_of
from gpu_coda.methods.envelope_sites import Amplification, has_spectra
from gpu_coda.methods.envelope_sources import NO_MAGNITUDES, Magnitudes, has_magnitudes
from gpu_coda.methods.wording import counted, figures, listed, span, with_factor

if TYPE_CHECKING:
    from xarray import Dataset

_FACTOR = "The factor after each value is one standard deviation."


def spectra_passages(canvas: Canvas) -> Iterator[Passage]:
    bands, settings = list(canvas.bands.values()), canvas.settings["spectra"]
    if not has_spectra(bands):
        text = "The stored image is of an earlier version, which did not give this; 'gpu-coda run' renews it."
        yield from (Passage(topic, text) for topic in (Topic.QUALITY, Topic.SITES, Topic.SOURCES))
        return
    yield _quality(list(canvas.bands), bands)
    yield _sites(list(canvas.bands), Amplification.of(bands, settings.reference_stations), settings.reference_stations)
    if has_magnitudes(canvas.measurements, settings):
        yield _sources(Magnitudes(bands, canvas.measurements, settings))
    else:
        text = f"{NO_MAGNITUDES[0].upper()}{NO_MAGNITUDES[1:]}. The events' relative sizes are stored."
        yield Passage(Topic.SOURCES, text, files=["events.csv"])


def _quality(labels: Sequence[str], bands: Sequence["Dataset"]) -> Passage:
    qualities = {kind.capitalize(): quality_of(bands, kind, "uniform") for kind in KINDS}
    laws = [
        f"{name} = {figures(law.q0, 3)} f^({law.exponent:.2f} ± {law.exponent_error:.2f})"
        for name, (_, _, law) in qualities.items()
        if np.isfinite(law.q0)
    ]
    found = f"The best uniform medium has {listed(laws)}, with f in Hz." if laws else "One band gives no power law."
    text = (
        f"Qs is of scattering, and Qi of intrinsic absorption. {found} The table is of the uniform medium. {_FACTOR} "
        "It is that of sampling alone, and what so simple a medium lacks is often far more."
    )
    rows = [
        [label, *(with_factor(one.values[band], one.log_errors[band]) for one in qualities.values())]
        for band, label in enumerate(labels)
    ]
    return Passage(Topic.QUALITY, text, ["Band", *qualities], rows, ["q.csv", "q.nc"])


def _sites(labels: Sequence[str], sites: Amplification, reference_stations: Sequence[str]) -> Passage:
    def extreme(index: np.intp) -> str:
        station, band = divmod(int(index), len(labels))
        return f"{figures(sites.factors[station, band])} ({sites.stations[station]}, {labels[band]})"

    reference = listed(reference_stations) if reference_stations else "all stations"
    text = (
        f"Site amplification is a factor on amplitude, over a robust mean of {reference}. It runs from "
        f"{extreme(np.nanargmin(sites.factors))} to {extreme(np.nanargmax(sites.factors))}. {_FACTOR}"
    )
    rows = [
        [str(name), *map(with_factor, factors, log_errors)]
        for name, factors, log_errors in zip(sites.stations, sites.factors, sites.log_errors, strict=True)
    ]
    return Passage(Topic.SITES, text, ["Station", *labels], rows, ["sites.csv"])


def _bounded(values: Array) -> str:
    """See `Magnitudes.corners_hz`."""
    texts = (f"{word}{figures(one)}" for word, one in zip(("", "over ", "under "), values, strict=True) if one > 0)
    return next(texts, "")


def _sources(magnitudes: Magnitudes) -> Passage:
    mw, errors, corners_hz, drops_mpa = (
        magnitudes.mw,
        magnitudes.mw_errors,
        magnitudes.corners_hz,
        magnitudes.stress_drops_mpa,
    )
    text = (
        f"The moment magnitudes of {counted(len(mw), 'event')} run from {mw.min():.2f} to {mw.max():.2f}. "
        "Errors are one standard deviation, and most of each is shared by all the events. "
    )
    if (cornered := np.isfinite(corners_hz[:, 0])).any():
        text += (
            f"{cornered.sum()} have a corner frequency within their bands, at {span(corners_hz[cornered, 0])} Hz, "
            f"and a median stress drop of {figures(np.median(drops_mpa[cornered, 0]))} MPa. "
            "Compare these within a study, and not with another program's."
        )
    else:
        text += "None has a corner frequency within its bands."
    rows = []
    for event in np.argsort(-mw):
        origin_s, _, catalogued = magnitudes.listed[event]
        time = str(np.datetime64(int(origin_s), "s")).replace("T", " ") if np.isfinite(origin_s) else ""
        sizes = f"{mw[event]:.2f} ± {errors[event]:.2f}", f"{catalogued:.2f}" if np.isfinite(catalogued) else ""
        rows.append(
            [str(magnitudes.events[event]), time, *sizes, *map(_bounded, (corners_hz[event], drops_mpa[event]))]
        )
    headings = "Event", "Time (UTC)", "Mw", "Catalogue's magnitude", "Corner (Hz)", "Stress drop (MPa)"
    return Passage(Topic.SOURCES, text, headings, rows, ["sources.csv", "sources.xml", "events.csv"])
