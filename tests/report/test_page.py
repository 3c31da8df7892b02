"""report.html in Chromium and in Firefox, with markup and formulas in the users' names."""

import io
import json
import re
import subprocess
import xml.etree.ElementTree as ET
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from cmcrameri import cm
from PIL import Image

from gpu_coda.backends.choice import choose_backend
from gpu_coda.report.doubts import doubts
from gpu_coda.report.figures import LEAD, plates
from gpu_coda.report.findings import findings
from gpu_coda.report.lead import best_supported, in_words
from gpu_coda.store.images import write_image
from gpu_coda.store.measurements import read_measurements
from gpu_coda.study import measuring
from gpu_coda.study.inverting import Inversion, image_key
from gpu_coda.study.reporting import gather, report
from gpu_coda.study.schema import load_study
from tests.report.browsers import Chromium, Firefox, program, until
from tests.surveys import records_csv, sac_trace, survey_traces, write_study

MARKUP = "<img src=x onerror=alert(1)>$_$.sac"
BODY = {(5, 2, 2): 2.0, (6, 2, 2): 1.5, (5, 2, 3): -1.2, (4, 6, 1): 0.4}
"""What some blocks, east, north and down, add to the reference of the one supported image."""
PANES = ("map", "space", "east-section", "north-section")


def planted(image):
    """Nine records support nothing. The reference rises with depth, so the colours' middle is not the background."""
    reference = 1.5 + 0.5 * np.arange(6)
    image["uniform_value"] = ("band", "depth"), [reference] * 2
    image["alpha"][:] = reference[:, None, None]
    for (east, north, down), excess in BODY.items():
        image["alpha"][1, down, north, east] += excess
    image["alpha"][:, 5, 7, 7] = np.nan
    image["log_uncertainty"] = 0 * image["alpha"] + np.log(1.1 + 0.1 * xr.DataArray(np.arange(8), dims="x"))
    image["supported"][1, ..., 2:] = 1
    image["structure_p_value"][1], image["held_out_gain"][1] = 0.02, 0.03


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    traces = {f"={name}": trace for name, trace in survey_traces().items()} | {MARKUP: sac_trace(hours=9, evla=None)}
    for trace in traces.values():
        trace.kstnm = {"AAA": "<b>A</b>", "BBB": "=1+1"}.get(trace.kstnm, trace.kstnm)
        trace.kevnm = trace.kevnm.replace("E1", "</script><i>")
    folder = tmp_path_factory.mktemp("page")
    fault = {"type": "LineString", "coordinates": [[7.45, 46.15], [7.55, 46.25]]}  # from one station to another
    (folder / "<i>faults.geojson").write_text(json.dumps(fault))
    changes = {"methods": ["backprojection", "sirt"], "measure.bands_hz": [[4, 8], [8, 12]], "sirt.iterations": 2}
    changes["report"] = {"geojson": "<i>faults.geojson", "dots_per_inch": 50}
    changes["resolution"] = {"null_draws": 0, "probes": 0, "bootstrap_draws": 3, "folds": 0}
    changes["resolution"] |= {"noise": False, "bodies": {}}
    opened = load_study(write_study(folder, traces), changes)
    measuring.measure(opened)
    inversion = Inversion(opened, read_measurements(opened.measurements_path), choose_backend("numba"))
    inversion.resolve("backprojection")
    planted(image := inversion.invert("sirt"))
    write_image(opened.image_path("sirt"), image)
    report(opened)
    return opened


def stored(study, method, band):
    return xr.load_dataset(study.image_path(method)).isel(band=band)


class Page:
    """What a reader does and sees, in any browser."""

    def __init__(self, browser, address):
        self.browser, self.address, self.evaluate = browser, address, browser.evaluate

    def wait(self, condition):
        until(lambda: self.evaluate(condition))

    def ready(self):
        self.wait("document.readyState === 'complete' && !!document.querySelector('#viewer[data-ready]')")

    def each(self, selector, expression="node.textContent.trim()"):
        return self.evaluate(f"[...document.querySelectorAll({json.dumps(selector)})].map((node) => {expression})")

    def text(self, selector):
        return " ".join(" ".join(self.each(selector)).split())

    def boxes(self, selector):
        """Rows of left, top, right and bottom."""
        sides = "['left', 'top', 'right', 'bottom'].map((side) => node.getBoundingClientRect()[side])"
        return np.array(self.each(selector, sides))

    def point(self, selector, across=0.5, down=0.5):
        """Of the first such element, once it is in view."""
        self.evaluate(f"document.querySelector({json.dumps(selector)}).scrollIntoView({{block: 'center'}})")
        left, top, right, bottom = self.boxes(selector)[0].tolist()
        return left + across * (right - left), top + down * (bottom - top)

    def press(self, selector, *keys):
        self.each(selector, "node.focus()")
        for key in keys:
            self.browser.press(key)

    def readout(self):
        """Degrees north and east, depth, and the other lines."""
        position, *others = self.each("#readout dd")
        return [float(number) for number in re.findall(r"[\d.]+", position)], *others

    def block(self):
        return tuple(int(self.each(f"#{name}", "node.value")[0]) for name in ("east", "north", "depth"))

    def colour_at(self, x, y):
        fill = (
            f"document.elementsFromPoint({x}, {y}).find((node) => node.matches('.blocks path'))?.getAttribute('fill')"
        )
        return np.array(list(bytes.fromhex(self.evaluate(fill)[1:]))) / 255


@pytest.fixture(scope="module", params=[Chromium, Firefox], ids=lambda kind: kind.__name__)
def opened(request, study, tmp_path_factory):
    with request.param.started(tmp_path_factory.mktemp("browser")) as browser:
        page = Page(browser, (study.output / "report.html").as_uri())
        browser.resize(1300, 900)
        browser.go(page.address)
        page.ready()
        page.evaluate("window.name = JSON.stringify(state)")
        yield page


@pytest.fixture
def page(opened):
    """As it was when it opened."""
    opened.evaluate("(change(JSON.parse(window.name)), scrollTo(0, 0))")
    yield opened
    assert not opened.browser.troubles


def assert_readout_is_of(page, image, block):
    east, north, down = block
    there = image.isel(x=east, y=north, depth=down)
    place, value, *others = page.readout()
    assert place[:2] == pytest.approx([float(there.latitude), float(there.longitude)], abs=0.0007)
    assert place[2] == pytest.approx(abs(float(there.depth)), abs=0.051)
    assert float(re.search(r": ([\d.]+)", value)[1]) == pytest.approx(float(there.alpha), rel=0.006)
    return there, *others


def test_the_readout_follows_the_keyboard(page, study):
    image = stored(study, "sirt", 1)
    assert page.block() == (5, 2, 2)
    assert page.readout()[1:] == (
        "α, scattering over its mean: 4.5, 1.80 times the usual value at that depth",
        "a factor of 1.6 (2.8 to 7.2), at one standard deviation",
        "supported",
    )
    page.press("#share", "Tab", "ArrowLeft", "ArrowUp", "ArrowUp", "PageDown")  # the map is next
    assert_readout_is_of(page, image, (4, 4, 3))
    page.press("#east-section", "ArrowUp", "ArrowLeft", "ArrowLeft", "ArrowLeft")
    _, uncertainty, support = assert_readout_is_of(page, image, (1, 4, 2))
    assert "factor of 1.2 " in uncertainty
    assert support == "not supported: the data hardly constrain this block"

    page.press("#method", "ArrowUp")
    there, uncertainty, support = assert_readout_is_of(page, stored(study, "backprojection", 1), (1, 4, 2))
    assert float(uncertainty.split()[1].rstrip(",")) == pytest.approx(float(there.bootstrap_spread), rel=0.06)
    assert support == "not supported: the whole image fails its test"


def test_the_pointer_gets_the_block_even_at_a_station(page, study):
    image = stored(study, "sirt", 1)
    page.point("#map .frame")
    (left, top, right, bottom), station = page.boxes("#map .frame")[0], page.boxes("#map .station")[0]
    x, y = (station[:2] + station[2:]).tolist()
    block = int(8 * (x / 2 - left) / (right - left)), int(8 * (bottom - y / 2) / (bottom - top)), 2
    page.browser.move(x / 2, y / 2)
    page.wait("!document.getElementById('hover').hidden")
    value, _, name = page.each("#hover")[0].splitlines()
    assert (float(value.split()[0]), name) == (2.5, "station CCC")
    page.browser.click(x / 2, y / 2)
    assert_readout_is_of(page, image, block)

    page.browser.click(*page.point("#north-section .frame", 7.5 / 8, 5.5 / 6))
    page.browser.click(*page.point("#east-section .frame", 7.5 / 8, 5.5 / 6))
    assert (page.block(), page.readout()[1:]) == ((7, 7, 5), ("none", "none", "grey: air, or not measured"))
    assert len(page.each("#east-section .station")) < 3


def test_blocks_have_the_colours_of_their_bar_and_fade_unless_told_not_to(page):
    """The fifth level holds 3.5, whose place on the bar follows from the ticks."""
    page.point("#east-section .frame")
    bar = page.boxes("#east-section .colour-bar rect")[0]
    places = page.boxes("#east-section .colour-bar text")[:-1, [0, 2]].mean(axis=1)
    values = np.array(page.each("#east-section .colour-bar text")[:-1], float)
    share = (np.polyval(np.polyfit(np.log(values), places, 1), np.log(3.5)) - bar[0]) / (bar[2] - bar[0])
    supported, doubtful = (page.point("#east-section .frame", across / 8, 4.5 / 6) for across in (3.5, 0.5))
    assert page.colour_at(*supported) == pytest.approx(cm.vik(share)[:3], abs=0.04)
    assert page.colour_at(*doubtful).min() > 0.6 > page.colour_at(*supported).min()
    page.browser.click(*page.point("#mask"))
    assert page.colour_at(*page.point("#east-section .frame", 0.5 / 8, 4.5 / 6)) == pytest.approx(
        cm.vik(share)[:3], abs=0.04
    )

    page.press("#colours", "ArrowDown")
    assert all("standard deviation" in page.text(f"#{pane} .colour-bar") for pane in PANES)
    sure, unsure = (page.colour_at(*page.point("#map .frame", across, 0.55)).sum() for across in (0.05, 0.95))
    assert sure > unsure + 0.5


def test_zoom_outlasts_a_change_of_band_and_depth_and_all_of_it_outlasts_back(page, study):
    whole = page.each("#map .tick")
    page.press("#map", "+")
    near = page.each("#map .tick")
    page.browser.drag(page.point("#map .frame"), page.point("#map .frame", 0.8, 0.2))
    moved = page.each("#map .tick")
    assert whole != near != moved != whole
    assert page.block() == (5, 2, 2)
    page.press("#band", "ArrowUp")
    page.press("#depth", "ArrowRight")
    page.browser.click(*page.point("#mask"))
    assert page.each("#map .tick") == moved

    def seen():
        return page.each("#viewer select, #viewer input", "[node.value, node.checked]"), page.each(
            "#chosen, .pane", "node.innerHTML"
        )

    before = seen()
    page.browser.go(page.each("#lead figcaption a", "node.href")[0])
    page.browser.back()
    page.ready()
    assert seen() == before
    assert page.text("#verdict").startswith("SIRT, 4-8 Hz. Not supported")
    assert all("Not supported (p = " in page.text(f"#{pane} text") for pane in PANES)


def test_the_3d_pane_has_the_anomalies_and_no_background(page):
    def blocks():
        return {tuple(map(int, text.split(","))) for text in page.each("#space [data-block]", "node.dataset.block")}

    assert blocks() == {block for block, excess in BODY.items() if abs(excess) >= 1}
    page.press("#share", *["ArrowLeft"] * 4)
    assert blocks() == set(BODY)
    page.browser.click(*page.point("#space [data-block='4,6,1']"))
    assert page.block() == (4, 6, 1)
    assert len(page.each("#space .station")) == 3

    def east_of_north():
        letters = dict(zip(page.each("#space text"), page.boxes("#space text")[:, 0], strict=True))
        return letters["E"] > letters["N"]

    assert east_of_north()
    page.browser.drag(page.point("#space", 0.2), page.point("#space", 0.85))
    assert not east_of_north()


def test_a_saved_picture_says_what_it_is(page):
    page.press("#band", "ArrowUp")
    path = page.browser.download(*page.point("[data-pane=east-section][value=svg]"))
    words = " ".join(" ".join(ET.parse(path).getroot().itertext()).split())
    latitude = page.text("#north-value")
    assert path.name == f"sirt_4-8Hz_east-section_{latitude.replace('°', '')}.svg"
    assert all(text in words for text in ("SIRT, 4-8 Hz", "Not supported (p = ", latitude, "α, scattering", "Pale"))
    with Image.open(page.browser.download(*page.point("[data-pane=map][value=png]"))) as picture:
        pixels = np.asarray(picture.convert("RGB"))
    verdict_rows = np.flatnonzero((pixels == [0xA3, 0x22, 0x0F]).all(axis=-1).any(axis=1))
    assert pixels.shape[1] > 1500
    assert verdict_rows[0] < 150


def test_the_users_fault_runs_between_its_stations(page):
    (fault,), stations = page.boxes("#map [data-name='<i>faults']"), page.boxes("#map .station")
    middles = (stations[:, :2] + stations[:, 2:]) / 2
    for end in (fault[[0, 3]], fault[[2, 1]]):
        assert np.linalg.norm(middles - end, axis=1).min() < 7  # Firefox's boxes hold the mitres
    assert "<i>faults" in page.text("#map text")


def test_the_lead_owns_up_to_stronger_faded_blocks_and_to_few_clusters(study):
    contents = gather(study)
    assert any("few independent paths" in doubt for doubt in doubts(contents, findings(contents)))
    for faded_value, outdone in ((1.0, False), (9.0, True)):
        image = contents.images["sirt"].copy(deep=True)
        image["alpha"][1, 0, 0, 0] = faded_value
        changed = replace(contents, images={"sirt": image})
        sentences = in_words(changed, *best_supported(changed.shown))
        assert ("1.8 times" in sentences, "less sure go further" in sentences) == (True, outdone)


def test_the_first_screen_of_a_phone_has_the_doubt_and_the_key_and_nothing_is_cut_off(page):
    page.browser.resize(390, 700)
    try:
        page.wait("document.querySelector('#map svg').viewBox.baseVal.width < 390")
        page.evaluate("scrollTo(0, 0)")
        assert page.boxes("#doubt, #key")[:, 3].max() < 700
        assert "best of 4 tests" in page.text("#doubt")
        assert "up to 8% of" in page.text("#doubt")
        assert re.search("Pale: not supported.*Grey: air", page.text("#key"))
        page.each("details", "node.open = true")
        assert page.boxes("img, td, th, .pane > svg, pre, select, input, a")[:, 2].max() <= 390
        assert not any(page.each("html, .wide", "node.scrollWidth > node.clientWidth"))
        for pane in PANES:
            texts = page.boxes(f"#{pane} text") + np.array([1, 2, -1, -2])
            assert ((texts[:, None, :2] < texts[:, 2:]) & (texts[:, None, 2:] > texts[:, :2])).all(
                axis=-1
            ).sum() == len(texts)

        page.browser.tap(*page.point("#map .frame", 2.5 / 8, 4.5 / 8))
        page.wait("document.getElementById('east').value === '2'")
        assert page.block() == (2, 3, 2)
        for pane in ("map", "space") if isinstance(page.browser, Chromium) else ():  # WebDriver's touches do not scroll
            point, picture = page.point(f"#{pane}"), page.each(f"#{pane}", "node.innerHTML")
            top = page.evaluate("scrollY")
            page.browser.swipe(*point, upward=120)
            page.wait(f"scrollY > {top} + 50")
            assert page.each(f"#{pane}", "node.innerHTML") == picture
        # Whether the page sees the start of a swipe is a race, so here it is made to.
        picture, (x, y) = page.each("#space", "node.innerHTML"), page.point("#space")
        page.each("#space", "void (node.setPointerCapture = () => {})")
        for kind, top in (("pointerdown", y), ("pointermove", y - 40), ("pointercancel", y - 40)):
            touch = json.dumps({"pointerType": "touch", "clientX": x, "clientY": top})
            page.each("#space", f"node.dispatchEvent(new PointerEvent('{kind}', {touch}))")
        page.each("#space", "delete node.setPointerCapture")
        assert page.each("#space", "node.innerHTML") == picture
    finally:
        page.each("details", "node.open = false")
        page.browser.resize(1300, 900)
        page.wait("document.querySelector('#map svg').viewBox.baseVal.width > 390")


def test_print_has_the_folded_sections_and_the_3d_pane(page, tmp_path):
    (path := tmp_path / "page.pdf").write_bytes(page.browser.pdf())
    printed = subprocess.run([program("pdftotext"), path, "-"], capture_output=True, text=True, check=True).stdout
    sheets = [" ".join(sheet.split()) for sheet in printed.split("\f")]
    assert all(text in " ".join(sheets) for text in ("is about the survey", "no event position", "[velocity]"))
    listed = subprocess.run(["pdfimages", "-list", path], capture_output=True, text=True, check=True).stdout
    assert len(re.findall(r" image ", listed)) >= len(page.each("figure img"))
    number = str(1 + next(index for index, sheet in enumerate(sheets) if "Position" in sheet))
    drawn = subprocess.run(["pdftoppm", "-r", "50", "-f", number, "-l", number, path], capture_output=True, check=True)
    of_the_floor = (np.asarray(Image.open(io.BytesIO(drawn.stdout))) == 0xF1).all(axis=-1)
    assert of_the_floor.sum() > 1000
    assert not page.each("details[open]")


def test_names_stay_text_and_every_link_leads_somewhere(page, study):
    assert MARKUP in page.text("td.name")
    assert not page.each("img[src=x], i")
    assert "<b>A</b>" in page.each("#map .site-name")
    rows = records_csv(study.path)
    assert {"'=1+1", "<b>A</b>"} <= {row["station"] for row in rows}
    assert not [cell for row in rows for cell in row.values() if cell.startswith(("=", "+", "@"))]

    assert all(page.each("a[href^='#']", "!!document.querySelector(node.hash)"))
    linked = set(page.each("a:not([href^='#'])", "node.href"))
    results = [study.output / "records.csv", *study.output.glob("figures/*"), *study.output.glob("images/*")]
    assert {path.as_uri() for path in results} <= linked <= {path.as_uri() for path in study.output.rglob("*")}
    assert all(page.each("figure img", "node.naturalWidth > 200"))
    assert all(word in page.text("h2") for word in ("Sites", "Sources", "Q(f)", "Change with time"))


def test_the_pasted_settings_make_the_same_images_and_the_methods_have_this_runs_numbers(page, study):
    text = page.each("#settings")[0]
    (path := study.path.with_name("pasted.toml")).write_text(text, "utf-8")
    pasted, measurements = load_study(path), read_measurements(study.measurements_path)
    for method in ("backprojection", "sirt"):
        assert image_key(pasted, measurements, method) == stored(study, method, 0).attrs["key"]
    assert pasted.settings == study.settings
    assert not re.search(r"\[(envelope|least_squares|art|qc|spectra|monitor)", text)

    methods = page.text("#methods-text p")
    said = (
        "9 of 10 records, from 3 events (2021-03-14) at 3 stations",
        "Vs = 3 km/s",
        "8 × 8 × 6",
        "stopped at pass 2",
    )
    assert all(words in methods for words in said)
    assert methods.count("Coda residuals of") == 1
    cited = set(re.findall(r"(\w+)(?: et al\.)?, \d{4}\)", methods))
    assert (
        cited == {entry.partition(",")[0] for entry in page.each("#references li")} == {"Carcolé", "Nishigami", "Sato"}
    )


@pytest.mark.parametrize("through_km", [None, [0, 0, 0]])
def test_the_first_figure_passes_through_the_block_that_the_page_names(study, through_km):
    moved = load_study(study.path, {**study.changes, "report.through_km": through_km})
    (lead,) = (plate for plate in plates(gather(moved)) if plate.section == LEAD)
    plan, section, _ = lead.draw().axes
    named = re.search(r"is highest [^(]*\((.*?), .*?, (.*?)\)", (study.output / "report.html").read_text("utf-8"))
    assert (section.get_title().partition(",")[0], plan.get_title()) == named.groups()
    there = stored(study, "sirt", 1).isel(x=5, y=2, depth=2)
    assert plan.lines[-1].get_xydata()[0] == pytest.approx([float(there.x), float(there.y)])
