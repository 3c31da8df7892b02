"""What each image shows, and how far to trust it, in a row of words and numbers."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import xarray as xr

from gpu_coda.appraisal.resolution import LEVEL, correlation
from gpu_coda.report.contents import METHOD_TITLES, Contents, values_of
from gpu_coda.report.slices import View


class Finding(NamedTuple):
    method: str
    band: str
    strongest: str
    held_out: str
    halves: str
    resolved: str
    truth: str
    verdict: str
    tone: str
    """good, bad or unknown."""


def findings(contents: Contents) -> list[Finding]:
    return [
        _finding(contents, method, *band)
        for method in contents.images
        if method != "classes"
        for band in contents.bands_of(method).items()
    ]


def _finding(contents: Contents, method: str, label: str, image: xr.Dataset) -> Finding:
    values = values_of(image)
    sampled, truth = np.isfinite(values), contents.truth_on(image)
    scores = [
        float(image[name])
        for name in ("cross_validated_variance_reduction", "held_out_variance_reduction")
        if name in image
    ]
    halves = f"{float(image['split_half_correlation']):.2f}" if "split_half_correlation" in image else ""
    if "split_half_null" in image:
        halves += (
            f" (noise: {float(image['split_half_null'].mean()):.2f} ± {float(image['split_half_null'].std()):.2f})"
        )
    return Finding(
        METHOD_TITLES[method],
        label,
        _strongest(contents, image),
        f"{scores[0]:.1%}" if scores else "",
        halves,
        f"{image['resolved'].values[sampled].mean():.0%}" if "resolved" in image else "",
        "" if truth is None else f"{correlation(truth, values, sampled):.2f}",
        *_verdict(image, scores),
    )


def _strongest(contents: Contents, image: xr.Dataset) -> str:
    """The largest departure from a uniform medium, among the significant blocks if there are any."""
    values, (unit, per_km) = values_of(image), View.of(image, contents.sources_km, contents.stations_km).unit
    sizes = np.abs(values - float(image["uniform_value"]))
    if "significant" in image and image["significant"].any():
        sizes = sizes * image["significant"].values
    index = np.unravel_index(np.nanargmax(sizes), sizes.shape)
    block = image.isel(dict(zip(("depth", "y", "x"), index, strict=True)))
    if "latitude" in block.coords:
        place = f"{float(block.latitude):.3f}°, {float(block.longitude):.3f}°"
    else:
        place = f"x {float(block.x) * per_km:.1f}, y {float(block.y) * per_km:.1f}"
    edge = index[0] == len(values) - 1 > 0 or any(
        at in (0, count - 1) for at, count in zip(index[1:], values.shape[1:], strict=True)
    )
    against = f"{values[index]:.3g} against {float(image['uniform_value']):.3g}"
    return f"{against}, at {place}, {float(block.depth) * per_km:.3g} {unit} deep" + " (at the edge)" * bool(edge)


def headline(rows: list[Finding]) -> str:
    tones = Counter(row.tone for row in rows)
    if tones["unknown"] and not tones["good"]:
        return "These images are untested, and noise alone makes an image too. Run 'gpu-coda resolution' first."
    if not tones["good"]:
        return "No image can be told from noise. Do not interpret them."
    best = ", ".join(dict.fromkeys(row.method for row in rows if row.tone == "good"))
    advice = "Interpret only what is not faded."
    if all(row.resolved == "0%" for row in rows):
        advice = "None resolves a checkerboard, so only significant blocks count, and their shapes are rough."
    return f"{tones['good']} of {len(rows)} images are stronger than noise ({best}). {advice}"


def _verdict(image: xr.Dataset, scores: list[float]) -> tuple[str, str]:
    if "image_p_value" not in image:
        if scores and scores[0] <= 0:
            return "Predicts other events no better than a uniform medium: do not interpret it", "bad"
        return "Not yet tested against noise", "unknown"
    p_value, draws = float(image["image_p_value"]), image.sizes["null_draw"]
    if 1 / (draws + 1) > LEVEL:
        return f"Too few null draws ({draws}) to test it", "unknown"
    if p_value > LEVEL:
        return f"Cannot be told from noise (p = {p_value:.2g})", "bad"
    bound = "≤" if p_value < 1.5 / (draws + 1) else "="
    return (
        f"Stronger than noise (p {bound} {p_value:.2g}); significant blocks: {int(image['significant'].sum())}",
        "good",
    )
