"""What each image shows, and how far to trust it, in a row of words and numbers."""

from collections import Counter
from typing import Literal, NamedTuple

import numpy as np

from gpu_coda.appraisal.resolution import LEVEL, correlation
from gpu_coda.appraisal.results import CrossValidation, Halves, Resolution, Significance
from gpu_coda.appraisal.scaling import Scaling
from gpu_coda.common.groups import grouped
from gpu_coda.common.variables import find_record
from gpu_coda.linear.solution import Prediction
from gpu_coda.methods.table import METHODS
from gpu_coda.methods.wording import listed
from gpu_coda.report.contents import Contents
from gpu_coda.report.lead import against_its_reference, strongest_anomaly
from gpu_coda.report.shown import Shown


class Verdict(NamedTuple):
    text: str
    tone: Literal["good", "bad", "unknown"]


COLUMNS = {
    "supported": "Supported blocks",
    "strongest": "Strongest anomaly",
    "held_out": "Held-out variance predicted",
    "resolved": "Resolved blocks",
    "halves": "Halves of the events agree at",
    "against_noise": "Against scrambled data",
    "truth": "Correlation with truth",
}


class Finding(NamedTuple):
    """One test, however many quantities it covers."""

    shown: list[Shown]
    verdict: Verdict
    cells: dict[str, list[str]]
    """By the keys of `COLUMNS`: a line for each quantity, or one for all."""

    @property
    def title(self) -> str:
        first = self.shown[0]
        return (
            first.title if len(self.shown) == 1 else f"{first.kind.title}, {listed(one.subject for one in self.shown)}"
        )


def findings(contents: Contents) -> list[Finding]:
    """For each method and band. Derived images have none, and quantities that were tested apart have one each."""
    tested = [shown for shown in contents.shown if shown.kind.name in METHODS]
    rows = []
    for group in grouped(tested, lambda shown: (shown.kind.name, shown.band, shown.support or shown.name)):
        each = [_cells(contents, shown) for shown in group]
        cells = {key: _lines(group, [own[key] for own in each]) for key in COLUMNS}
        rows.append(Finding(group, verdict_of(group[0]), cells))
    return rows


def _lines(group: list[Shown], texts: list[str]) -> list[str]:
    if len(set(texts)) == 1:
        return texts[:1] if texts[0] else []
    return [f"{shown.subject} {text}" for shown, text in zip(group, texts, strict=True) if text]


def verdict_of(shown: Shown) -> Verdict:
    if shown.support:
        return Verdict(shown.support.in_words.capitalize(), "good" if shown.holds else "bad")
    if shown.kind.name not in METHODS:
        return Verdict("Made from other images, and no surer than they are", "unknown")
    return _against_noise(find_record(Significance, shown.image), _held_out_score(shown))


def _cells(contents: Contents, shown: Shown) -> dict[str, str]:
    sampled = np.isfinite(shown.values)
    score = _held_out_score(shown)
    resolution = find_record(Resolution, shown.image)
    significance = resolution.significance if resolution else None
    return {
        "supported": "" if shown.supported is None else f"{shown.supported[sampled].mean():.0%}",
        "strongest": "" if verdict_of(shown).tone == "bad" else _strongest(contents, shown),
        "held_out": "" if score is None else f"{score:.1%}",
        "resolved": f"{resolution.resolved[sampled].mean():.0%}" if resolution else "",
        "halves": _agreement(resolution.halves) if resolution and resolution.halves else "",
        "against_noise": _against_noise(significance, score).text if shown.support and significance else "",
        "truth": _likeness_to_truth(contents, shown),
    }


def _held_out_score(shown: Shown) -> float | None:
    """The share of the variance that is predicted: in the folds of `resolution`, or else in the solver's own.

    A verdict's gain replaces the latter, which for some methods credits the image with the stations' terms.
    """
    if validation := find_record(CrossValidation, shown.image):
        return validation.cross_validated_variance_reduction
    prediction = find_record(Prediction, shown.image)
    return prediction.held_out_variance_reduction if prediction and not shown.support else None


def _agreement(halves: Halves) -> str:
    agreement = f"{halves.split_half_correlation:.2f}"
    if halves.split_half_null is None:
        return agreement
    return f"{agreement} (noise: {halves.split_half_null.mean():.2f} ± {halves.split_half_null.std():.2f})"


def _likeness_to_truth(contents: Contents, shown: Shown) -> str:
    truth = contents.truth_of(shown)
    if truth is None:
        return ""
    true_departures = Scaling(logarithmic=shown.quantity.logarithmic).model_of_ratio(truth)
    return f"{correlation(true_departures, shown.departures(), np.isfinite(shown.values)):.2f}"


def _strongest(contents: Contents, shown: Shown) -> str:
    anomaly = strongest_anomaly(shown)
    values = f"{against_its_reference(anomaly)} {shown.quantity.units_in_words}".rstrip()
    text = f"{values}, at {contents.view_of(shown).place_text(anomaly.block)}"
    return f"{text} (at the edge)" if anomaly.at_the_edge else text


def headline(rows: list[Finding]) -> str:
    """One or two sentences that sum up the verdicts."""
    tones = Counter(row.verdict.tone for row in rows)
    if tones["unknown"] and not tones["good"]:
        return "Some images are untested, and noise alone makes an image too. 'gpu-coda resolution' tests them."
    if not tones["good"]:
        return "The data support no image. Do not interpret the maps and sections."
    advice = "Interpret only what is not faded."
    if all(row.cells["resolved"] == ["0%"] for row in rows):
        advice += " None resolves a checkerboard, so shapes are rough."
    if len(rows) == 1:
        return f"The data pass the one test that was made. {advice}"
    return f"The data pass {tones['good']} of {len(rows)} tests, one for each method and band. {advice}"


def _against_noise(significance: Significance | None, held_out_score: float | None) -> Verdict:
    """It stands in for the verdict of an image that was stored without one."""
    if significance is None:
        if held_out_score is not None and held_out_score <= 0:
            return Verdict("Predicts other events no better than a uniform medium: do not interpret it", "bad")
        return Verdict("Not yet tested against noise", "unknown")
    p_value = significance.image_p_value
    draws = len(significance.null_power)
    if 1 / (draws + 1) > LEVEL:
        return Verdict(f"Too few null draws ({draws}) to test it", "unknown")
    if p_value > LEVEL:
        return Verdict(f"Cannot be told from noise (p = {p_value:.2g})", "bad")
    bound = "≤" if p_value < 1.5 / (draws + 1) else "="
    blocks = int(significance.significant.sum())
    return Verdict(f"Stronger than noise (p {bound} {p_value:.2g}); significant blocks: {blocks}", "good")
