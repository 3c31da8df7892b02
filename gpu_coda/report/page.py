"""report.html, which holds all that it shows, and the same figures in figures/."""

import json
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jinja2
from plotly.offline import get_plotlyjs

from gpu_coda.common.background import in_background
from gpu_coda.common.files import replacing
from gpu_coda.common.progress import track
from gpu_coda.measure.measured import OTHER_EVENTS
from gpu_coda.methods.table import image_kind
from gpu_coda.report.change_words import change_sentences
from gpu_coda.report.contents import Contents
from gpu_coda.report.figures import CHANGES, DATA, LEAD, PAIRS, TRUTH, Plate, plates
from gpu_coda.report.findings import findings, headline
from gpu_coda.report.lead import best_supported, in_words
from gpu_coda.report.pictures import picture_works
from gpu_coda.report.viewer import viewer_data
from gpu_coda.store.images import bands_of

_LIBRARIES = ("numpy", "scipy", "numba", "obspy")


class _Picture(NamedTuple):
    plate: Plate
    data: str
    """WebP in base 64."""


class _Facts(NamedTuple):
    """A method's own small table."""

    headings: list[str]
    rows: dict[str, Mapping[str, str]]
    """By band."""


class _Method(NamedTuple):
    """The folded part of the page about one image."""

    title: str
    summary: str
    note: str
    warnings: list[str]
    facts: _Facts
    pictures: list[_Picture]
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
    drawn = _draw(every_plate, contents, folder / "figures")
    sections: dict[str, list[_Picture]] = {}
    for plate in every_plate:
        sections.setdefault(plate.section, []).append(_Picture(plate, drawn[plate.name]))
    loader = jinja2.PackageLoader("gpu_coda.report", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"allow_nan": False}
    rows = findings(contents)
    leading = best_supported(contents.shown)
    methods = {name: _method(contents, name, sections) for name in contents.images}
    settings = [f"{table} = {json.dumps(values, ensure_ascii=False)}" for table, values in contents.tables.items()]
    page = environment.get_template("page.html").render(
        contents=contents,
        findings=rows,
        headline=headline(rows),
        leading=leading,
        sentences=[in_words(contents, shown) for shown in leading],
        methods=methods,
        lead_pictures=sections.get(LEAD, []),
        pair_pictures=sections.get(PAIRS, []),
        truth_pictures=sections.get(TRUTH, []),
        change_pictures=sections.get(CHANGES, []),
        change_lines=[
            line
            for name, own in contents.changes.items()
            for line in change_sentences(own, image_kind(name).quantities)
        ],
        data_pictures=sections[DATA],
        counts=_counts(contents),
        viewer=viewer_data(contents),
        scripts=[get_plotlyjs(), Path(__file__).with_name("viewer.js").read_text("utf-8")],
        settings="\n".join(settings),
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


def _method(contents: Contents, name: str, sections: Mapping[str, list[_Picture]]) -> _Method:
    kind, image = image_kind(name), contents.images[name]
    rows = {label: kind.facts(band) for label, band in bands_of(image).items()}
    headings = list(dict.fromkeys(heading for row in rows.values() for heading in row))
    verdicts = {shown.band: shown.support for shown in contents.shown if shown.kind is kind and shown.support}
    holding = [band for band, support in verdicts.items() if support.holds]
    return _Method(
        title=kind.title,
        summary=f"supported at {', '.join(holding)}" if holding else "not supported" if verdicts else "",
        note=kind.note,
        warnings=json.loads(image.attrs["warnings"]),
        facts=_Facts(headings, rows),
        pictures=sections.get(kind.title, []),
        paired=len(kind.quantities) > 1,
    )


def _draw(every_plate: list[Plate], contents: Contents, folder: Path) -> dict[str, str]:
    """Save the figures, and return their copies for the page by name."""
    works = picture_works(every_plate, contents.settings)
    drawn = {}
    with in_background() as background:
        for name, picture in track(background.finish(works), "Drawing", len(works)):
            for kind, content in picture.files.items():
                with replacing(folder / f"{name}.{kind}") as scratch:
                    scratch.write_bytes(content)
            drawn[name] = picture.for_page
    return drawn
