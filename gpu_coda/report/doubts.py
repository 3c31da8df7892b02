"""Why the best image of a report may be wrong, with the weightiest reason first."""

import json
from collections.abc import Iterator

import numpy as np

from gpu_coda.earth.clusters import ENVELOPE_REACH, LINEAR_REACH, clusters_of
from gpu_coda.inference.verdict import SIGNIFICANCE
from gpu_coda.measure.envelope_windows import ENVELOPE_WINDOWS
from gpu_coda.methods.table import METHODS
from gpu_coda.methods.wording import counted, figures, listed
from gpu_coda.report.contents import Contents
from gpu_coda.report.findings import Finding
from gpu_coda.report.lead import strongest_anomaly, surest
from gpu_coda.report.shown import Shown

_FEW_CLUSTERS = 20
_LARGE_FACTOR = 2.0  # of one standard deviation


def doubts(contents: Contents, rows: list[Finding]) -> list[str]:
    """At least one sentence."""
    best = surest(contents.shown)
    if best[0].holds:
        return list(_of_supported(contents, rows, best))
    if best[0].support is None:
        found = ["These images were stored without a verdict; 'gpu-coda run' renews them and gives one."]
    else:
        if best[0].image.get("speed_p_value", 0) > SIGNIFICANCE:
            failure = "is clearly more probable than changes of speed alone"
        else:
            failure = "predicts held-out events clearly better than a medium with no lateral structure"
        found = [
            f"No image {failure}. The nearest is "
            f"{best[0].kind.title} at {best[0].band}, with p = {best[0].support.structure_p_value:.2g}."
        ]
    found[0] = " ".join([found[0], *_few_clusters(contents, best[0])])  # the cause belongs on the first screen
    for own in filter(None, map(contents.shown_of, contents.images)):
        found += _broken_assumptions(contents, surest(own)[0])
    return list(dict.fromkeys(found))


def _few_clusters(contents: Contents, shown: Shown) -> Iterator[str]:
    measurements = contents.measurements
    band = next((band for band in measurements.bands if band.label == shown.band), None)
    imaged = METHODS[shown.kind.name].measurements[0].name if shown.kind.name in METHODS else None
    if band is None or imaged not in measurements.made or not len(usable := band.usable(imaged)):
        return
    own = np.isin(measurements.used(), usable)
    names, events = np.unique(measurements.records["event"][usable].astype(str), return_inverse=True)
    reach = ENVELOPE_REACH if imaged == ENVELOPE_WINDOWS.name else LINEAR_REACH
    clusters = clusters_of(contents.sources_km[own], contents.stations_km[own], events, reach).max() + 1
    if clusters < _FEW_CLUSTERS:
        yield (
            f"There are few independent paths: {counted(len(names), 'event')} in {counted(clusters, 'cluster')}. "
            "With so few, structure can hardly be told from the stations' own effects."
        )


def _broken_assumptions(contents: Contents, shown: Shown) -> Iterator[str]:
    for warning in json.loads(contents.images[shown.kind.name].attrs["warnings"]):
        if warning.startswith(f"{shown.band}: "):
            yield f"At {warning.replace(':', ',', 1)}"


def _of_supported(contents: Contents, rows: list[Finding], best: list[Shown]) -> Iterator[str]:
    first = best[0]
    assert first.support
    if (chance := len(rows) * first.support.structure_p_value) > SIGNIFICANCE:  # Bonferroni's bound
        yield (
            f"It may be chance. This is the best of {len(rows)} tests, and with no structure at all the best would do "
            f"as well in up to {min(chance, 1):.0%} of studies."
        )
    yield from _broken_assumptions(contents, first)
    yield from _few_clusters(contents, first)
    anomalies = {shown: strongest_anomaly(shown) for shown in best}
    if at_edge := [shown.subject for shown, anomaly in anomalies.items() if anomaly.at_the_edge]:
        yield f"The strongest anomaly of {listed(at_edge)} is at the grid's edge, which also draws what is outside."
    factors = {
        shown: float(np.exp(shown.log_uncertainty[anomaly.block[::-1]]))
        for shown, anomaly in anomalies.items()
        if shown.log_uncertainty is not None
    }
    texts = [f"{figures(factor)} in {shown.subject}" for shown, factor in factors.items()]
    uncertain = f"The strongest values are uncertain by a factor of {listed(texts or [''])} (one standard deviation)."
    if large := max(factors.values(), default=0) >= _LARGE_FACTOR:
        yield uncertain
    if failed := [row.shown[0].band for row in rows if row.shown[0].kind is first.kind and row.verdict.tone == "bad"]:
        yield f"The same method finds no support at {listed(dict.fromkeys(failed))}."
    if "resolved" not in first.image:
        yield (
            "An image can pass and yet have features that are wrong. "
            "'gpu-coda resolution' shows what detail is resolved."
        )
    elif blurred := [
        one.subject for one, anomaly in anomalies.items() if not one.image["resolved"][anomaly.block[::-1]]
    ]:
        yield f"A checkerboard does not come back at the strongest anomaly of {listed(blurred)}, so its shape is rough."
    if factors and not large:
        yield uncertain
    yield (
        "A wrong velocity model, or structure outside the grid, repeats from event to event and can also pass. "
        "Ground that is faster than the model sheds energy, and so seems to absorb it."
        + " The verdict and this image allow for small changes of speed, but not for large ones."
        * ("speed_rms" in first.image)
    )
