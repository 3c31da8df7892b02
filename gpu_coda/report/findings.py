"""What each image shows, and how far to trust it, in a row of words and numbers."""

from collections import Counter
from typing import Literal, NamedTuple

import numpy as np

from gpu_coda.appraisal.resolution import LEVEL, correlation
from gpu_coda.appraisal.results import CrossValidation, Halves, Resolution, Significance
from gpu_coda.appraisal.scaling import Scaling
from gpu_coda.common.variables import find_record
from gpu_coda.inference.verdict import Support
from gpu_coda.linear.solution import Prediction
from gpu_coda.methods.table import METHODS
from gpu_coda.report.contents import Contents
from gpu_coda.report.lead import against_its_reference, strongest_anomaly
from gpu_coda.report.shown import Shown


class Verdict(NamedTuple):
    text: str
    tone: Literal["good", "bad", "unknown"]


class Finding(NamedTuple):
    method: str
    band: str
    verdict: Verdict
    supported: str
    strongest: str
    held_out: str
    halves: str
    resolved: str
    against_noise: str
    truth: str


def findings(contents: Contents) -> list[Finding]:
    """A row for each quantity of each method, in each band. Derived images have none."""
    return [_finding(contents, shown) for shown in contents.shown if shown.kind.name in METHODS]


def _finding(contents: Contents, shown: Shown) -> Finding:
    sampled = np.isfinite(shown.values)
    score = _held_out_score(shown)
    resolution = find_record(Resolution, shown.image)
    support = shown.support
    significance = resolution.significance if resolution else None
    against_noise = _against_noise(significance, score)
    return Finding(
        method=shown.title,
        band=shown.band,
        verdict=_verdict(support) if support else against_noise,
        supported="" if shown.supported is None else f"{shown.supported[sampled].mean():.0%}",
        strongest=_strongest(contents, shown),
        held_out="" if score is None else f"{score:.1%}",
        halves=_agreement(resolution.halves) if resolution and resolution.halves else "",
        resolved=f"{resolution.resolved[sampled].mean():.0%}" if resolution else "",
        against_noise=against_noise.text if support and significance else "",
        truth=_likeness_to_truth(contents, shown),
    )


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
    text = f"{against_its_reference(anomaly)}, at {contents.view_of(shown).place_text(anomaly.block)}"
    return f"{text} (at the edge)" if anomaly.at_the_edge else text


def headline(rows: list[Finding]) -> str:
    """One or two sentences that sum up the verdicts."""
    tones = Counter(row.verdict.tone for row in rows)
    if tones["unknown"] and not tones["good"]:
        return "Some images are untested, and noise alone makes an image too. 'gpu-coda resolution' tests them."
    if not tones["good"]:
        return "The data support no image. Do not interpret them."
    advice = "Interpret only what is not faded."
    if all(row.resolved == "0%" for row in rows):
        advice += " None resolves a checkerboard, so shapes are rough."
    return f"The data support {tones['good']} of {len(rows)} images. {advice}"


def _verdict(support: Support) -> Verdict:
    return Verdict(support.in_words.capitalize(), "good" if support.holds else "bad")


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
