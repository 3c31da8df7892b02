"""The sections that every report has, on the fit, Q, the sites and the sources, from what the methods give."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpu_coda.measure.coda import CODA
from gpu_coda.measure.measured import Measurements
from gpu_coda.methods.canvas import Passage, Topic
from gpu_coda.methods.table import METHODS, image_kind
from gpu_coda.methods.wording import figures
from gpu_coda.report.contents import Contents
from gpu_coda.report.figures import Plate, canvas_of


class Part(NamedTuple):
    """What one method has on a topic."""

    title: str
    passages: list[Passage]
    plates: list[Plate]
    files: list[str]


class Section(NamedTuple):
    anchor: str
    heading: str
    parts: list[Part]
    advice: str
    """On the methods for it, if the study has none of them."""


def topics(contents: Contents, plates: Sequence[Plate]) -> list[Section]:
    kinds = [image_kind(name) for name in contents.images if contents.shown_of(name)]
    passages = {kind: list(kind.passages(canvas_of(contents, kind.name))) for kind in kinds}
    sections = []
    for topic in Topic:
        parts = []
        for kind in kinds:
            said = [passage for passage in passages[kind] if passage.topic is topic]
            drawn = [plate for plate in plates if plate.topic is topic and plate.section == kind.title]
            files = [f"images/{kind.name}_{key}" for passage in said for key in passage.files]
            if said or drawn:
                parts.append(Part(kind.title, said, drawn, [file for file in files if file in contents.files]))
        if topic is Topic.QUALITY:
            parts += _coda_q(contents.measurements)
        able = [name for name, method in METHODS.items() if topic in method.topics]
        advice = "" if contents.images.keys() & able else _add_one_of(able, more=bool(parts))
        sections.append(Section(topic.name.lower(), topic.value, parts, advice))
    return sections


def beside_the_image(sections: Sequence[Section]) -> list[Section]:
    """Those with a table of results, which an image's failure does not touch."""
    return [
        section
        for section in sections
        if section.heading != Topic.FIT and any(passage.rows for part in section.parts for passage in part.passages)
    ]


def _add_one_of(names: Sequence[str], more: bool = False) -> str:
    quoted = " or ".join(f'"{name}"' for name in names)
    return f"For {'more' if more else 'this'}, add {quoted} to the study's methods."


def _coda_q(measurements: Measurements) -> Iterator[Part]:
    """Every study of waveforms has it, from the decays that give the coda's residuals."""
    rows = []
    for band in measurements.bands:
        qc_inv = band.columns["coda_qc_inv"][band.usable(CODA.name)]
        if len(qc_inv := qc_inv[qc_inv > 0]):
            low, median, high = (figures(one) for one in np.percentile(1 / qc_inv, [25, 50, 75]))
            rows.append([band.label, median, f"{low} to {high}", f"{len(qc_inv):,}"])
    if rows:
        text = "Coda Q is from the decay of each record. It holds both scattering and absorption."
        passage = Passage(Topic.QUALITY, text, ("Band", "Median Qc", "Quartiles", "Records"), rows)
        yield Part("The coda's decay", [passage], [], ["records.csv"])


def why_no_change(contents: Contents) -> str:
    """For a report without a change with time."""
    able = [name for name, method in METHODS.items() if method.monitoring]
    how = "'gpu-coda monitor' compares periods, and adds them here."
    advice = how if contents.images.keys() & able else f"{_add_one_of(able)} Then {how}"
    return f"None is stored for these images. {advice}"
