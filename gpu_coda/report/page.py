"""report.html, which holds all that it shows, and the same figures in figures/."""

import json
import platform
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jinja2
from plotly.offline import get_plotlyjs

from gpu_coda.common.background import in_background
from gpu_coda.common.files import replacing
from gpu_coda.common.progress import track
from gpu_coda.methods.table import image_kind
from gpu_coda.report.contents import Contents
from gpu_coda.report.figures import Plate, plates
from gpu_coda.report.findings import findings, headline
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

    title: str
    headings: list[str]
    rows: dict[str, Mapping[str, str]]
    """By band."""


class _Counts(NamedTuple):
    records: int
    used: int
    events: int
    stations: int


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
    kinds = [image_kind(name) for name in contents.images]
    settings = [f"{table} = {json.dumps(values, ensure_ascii=False)}" for table, values in contents.tables.items()]
    page = environment.get_template("page.html").render(
        contents=contents,
        findings=rows,
        headline=headline(rows),
        notes=[kind.note for kind in kinds if kind.note],
        cautions={kind.title: json.loads(contents.images[kind.name].attrs["warnings"]) for kind in kinds},
        facts=list(_facts(contents)),
        sections=sections,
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
        len(records["file"]), len(used), len(set(records["event"][used])), len(set(records["station"][used]))
    )


def _facts(contents: Contents) -> Iterator[_Facts]:
    for name, image in contents.images.items():
        kind = image_kind(name)
        rows = {label: kind.facts(band) for label, band in bands_of(image).items()}
        headings = dict.fromkeys(heading for row in rows.values() for heading in row)
        if headings:
            yield _Facts(kind.title, list(headings), rows)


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
