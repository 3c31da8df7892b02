"""report.html, which holds all that it shows, and the same figures in figures/."""

import json
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jinja2

from gpu_coda.common.background import in_background
from gpu_coda.common.files import replacing
from gpu_coda.common.progress import track
from gpu_coda.measure.measured import OTHER_EVENTS
from gpu_coda.methods.references import cited_in
from gpu_coda.methods.table import image_kind
from gpu_coda.report.change_words import change_sentences
from gpu_coda.report.contents import Contents
from gpu_coda.report.doubts import doubts
from gpu_coda.report.figures import CHANGES, DATA, LEAD, PAIRS, TRUTH, UNCERTAINTY, Plate, plates
from gpu_coda.report.findings import COLUMNS, findings, headline
from gpu_coda.report.layer import Layer
from gpu_coda.report.lead import best_supported, in_words
from gpu_coda.report.methods_text import methods_paragraphs
from gpu_coda.report.pictures import Picture, picture_works
from gpu_coda.report.settings_text import settings_toml
from gpu_coda.report.style import UNSAMPLED
from gpu_coda.report.topics import beside_the_image, topics, why_no_change
from gpu_coda.report.viewer import palettes, viewer_data
from gpu_coda.store.images import bands_of

_LIBRARIES = ("numpy", "scipy", "numba", "obspy")
_WEB = Path(__file__).with_name("web")
_SCRIPTS = ("page", "blocks", "drawing", "planes", "space", "viewer")


class _Facts(NamedTuple):
    """A method's own small table."""

    headings: list[str]
    rows: list[list[str]]
    """Each is a fact's name, and its text in each band."""


class _Method(NamedTuple):
    """The folded part of the page about one image."""

    title: str
    summary: str
    note: str
    warnings: list[str]
    facts: _Facts
    plates: list[Plate]
    paired: bool
    """It has several quantities, which also stand side by side."""


class _Counts(NamedTuple):
    records: int
    used: int
    events: int
    stations: int
    other_events: int


def write_report(contents: Contents, folder: Path) -> Path:
    """Write report.html and figures/ in a folder, and return the page's path."""
    every_plate = list(plates(contents))
    pictures = _draw(every_plate, contents, folder / "figures")
    sections: dict[str, list[Plate]] = {}
    for plate in every_plate:
        if plate.topic is None:
            sections.setdefault(plate.section, []).append(plate)
    loader = jinja2.FileSystemLoader(_WEB)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"allow_nan": False, "separators": (",", ":")}
    rows = findings(contents)
    leading = best_supported(contents.shown)
    paragraphs = methods_paragraphs(contents, rows)
    topic_sections = topics(contents, every_plate)
    page = environment.get_template("page.html").render(
        contents=contents,
        pictures=pictures,
        findings=rows,
        columns={key: heading for key, heading in COLUMNS.items() if any(row.cells[key] for row in rows)},
        headline=headline(rows),
        doubts=doubts(contents, rows),
        key=palettes(Layer.of((leading or contents.shown)[0]).scale, 5) | {"unsampled": [UNSAMPLED]},
        leading=leading,
        sentences=[in_words(contents, shown) for shown in leading],
        methods={name: _method(contents, name, sections) for name in contents.images},
        lead_plates=sections.get(LEAD, []),
        pair_plates=sections.get(PAIRS, []),
        truth_plates=sections.get(TRUTH, []),
        uncertainty_plates=sections.get(UNCERTAINTY, []),
        topics=topic_sections,
        untested=beside_the_image(topic_sections),
        change_plates=sections.get(CHANGES, []),
        change_lines=[
            line
            for name, own in contents.changes.items()
            for line in change_sentences(own, image_kind(name).quantities)
        ],
        why_no_change=why_no_change(contents),
        data_plates=sections[DATA],
        counts=_counts(contents),
        viewer=viewer_data(contents),
        style=(_WEB / "page.css").read_text("utf-8"),
        scripts=[(_WEB / f"{name}.js").read_text("utf-8") for name in _SCRIPTS],
        paragraphs=paragraphs,
        references=cited_in(" ".join(paragraphs)),
        settings=settings_toml(contents.tables, contents.other_tables),
        versions={"Python": platform.python_version()} | {name: metadata.version(name) for name in _LIBRARIES},
    )
    with replacing(folder / "report.html") as scratch:
        scratch.write_text(page, "utf-8", errors="replace")
    return folder / "report.html"


def _counts(contents: Contents) -> _Counts:
    records = contents.measurements.records
    used = contents.measurements.used()
    return _Counts(
        records=len(records["file"]),
        used=len(used),
        events=len(set(records["event"][used])),
        stations=len(set(records["station"][used])),
        other_events=len(contents.measurements.findings[OTHER_EVENTS].get("time", [])),
    )


def _method(contents: Contents, name: str, sections: Mapping[str, list[Plate]]) -> _Method:
    kind, image = image_kind(name), contents.images[name]
    facts = {label: kind.facts(band) for label, band in bands_of(image).items()}
    names = dict.fromkeys(fact for own in facts.values() for fact in own)
    verdicts = {shown.band: shown.support for shown in contents.shown if shown.kind is kind and shown.support}
    holding = [band for band, support in verdicts.items() if support.holds]
    return _Method(
        title=kind.title,
        summary=f"supported at {', '.join(holding)}" if holding else "not supported" if verdicts else "",
        note=kind.note,
        warnings=json.loads(image.attrs["warnings"]),
        facts=_Facts(["", *facts], [[fact, *(own.get(fact, "") for own in facts.values())] for fact in names]),
        plates=sections.get(kind.title, []),
        paired=len(kind.quantities) > 1,
    )


def _draw(every_plate: list[Plate], contents: Contents, folder: Path) -> dict[str, Picture]:
    """Save the figures, and return them by name."""
    works = picture_works(every_plate, contents.settings)
    drawn = {}
    with in_background() as background:
        for name, picture in track(background.finish(works), "Drawing", len(works)):
            for kind, content in picture.files.items():
                with replacing(folder / f"{name}.{kind}") as scratch:
                    scratch.write_bytes(content)
            drawn[name] = picture._replace(files={})
    return drawn
