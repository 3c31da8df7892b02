"""report.html in headless Chromium, with markup and formulas in the users' names."""

import os
import shutil
import xml.etree.ElementTree as ET

import matplotlib
import numpy as np
import pytest
import xarray as xr

from gpu_coda.backends.choice import choose_backend
from gpu_coda.common.background import Background
from gpu_coda.store.images import write_image
from gpu_coda.store.measurements import read_measurements
from gpu_coda.study import measuring
from gpu_coda.study.inverting import Inversion
from gpu_coda.study.reporting import report
from gpu_coda.study.schema import load_study
from tests.surveys import STUDY, records_csv, sac_trace, snapshot, survey_traces, write_study

MARKUP = "<img src=x onerror=alert(1)>$_$.sac"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    traces = {f"={name}": trace for name, trace in survey_traces().items()} | {MARKUP: sac_trace(hours=9, evla=None)}
    for trace in traces.values():
        trace.kstnm = {"AAA": "<b>A</b>", "BBB": "=1+1"}.get(trace.kstnm, trace.kstnm)
        trace.kevnm = trace.kevnm.replace("E1", "</script><i>")
    changes = {"methods": ["backprojection", "sirt"], "measure.bands_hz": [[4, 8], [8, 12]], "sirt.iterations": 2}
    changes["resolution"] = {
        "null_draws": 2,
        "probes": 0,
        "bootstrap_draws": 0,
        "folds": 0,
        "noise": False,
        "bodies": {},
    }
    opened = load_study(write_study(tmp_path_factory.mktemp("page"), traces), changes)
    measuring.measure(opened)
    inversion = Inversion(opened, read_measurements(opened.measurements_path), choose_backend("numba"))
    for method in opened.settings.methods:
        image = inversion.resolve(method)
        image["supported"][..., :3] = 1  # nine records support nothing, and the mask needs both kinds
        write_image(opened.image_path(method), image)
    report(opened)
    return opened


@pytest.fixture(scope="module")
def page(study):
    from playwright.sync_api import sync_playwright

    browser_path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not browser_path:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=browser_path, args=["--disable-quic", "--enable-unsafe-swiftshader"]
        )
        opened = browser.new_page(offline=True, viewport={"width": 1300, "height": 1000})
        troubles = []
        opened.on("pageerror", lambda error: troubles.append(error))
        opened.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
        opened.on(
            "request",
            lambda request: request.url.startswith(("file:", "data:", "blob:")) or troubles.append(request.url),
        )
        opened.set_default_timeout(120_000)
        opened.goto((study.output / "report.html").as_uri())
        opened.wait_for_selector("#viewer[data-ready]")
        yield opened
        browser.close()
    assert not troubles


def shown(page, plane, layer=0):
    """The values that hovering gives, where a block is coloured by its logarithm."""
    trace = f"document.getElementById('{plane}').data[{layer}]"
    coloured, values = (np.array(page.evaluate(f"{trace}.{part}"), float) for part in ("z", "customdata"))
    values = np.where(np.isfinite(coloured), values, np.nan)
    np.testing.assert_allclose(10 ** coloured[values > 0], values[values > 0], rtol=1e-3)
    return values


def test_the_viewer_shows_the_stored_values_of_each_method_and_band(page, study):
    page.uncheck("#mask")
    page.select_option("#method", "SIRT")
    page.select_option("#band", "8-12 Hz")
    for slider, index in (("depth", 2), ("north", 5), ("east", 1)):
        page.fill(f"#{slider}", str(index))
    image = xr.load_dataset(study.image_path("sirt")).isel(band=1)
    for plane, expected in (
        ("map", image.alpha[2]),
        ("east-section", image.alpha[:, 5]),
        ("north-section", image.alpha[:, :, 1]),
    ):
        np.testing.assert_allclose(shown(page, plane), expected, atol=1e-4)

    page.check("#mask")
    trusted = image.supported.values[2] > 0
    assert 0 < trusted.mean() < 1
    assert np.array_equal(np.isfinite(shown(page, "map")), trusted)
    assert np.array_equal(np.isfinite(shown(page, "map", 1)), ~trusted & np.isfinite(image.alpha[2]))


def test_the_viewers_map_has_degrees_and_names(page):
    assert "7.5°E" in page.locator("#map .xtick").all_text_contents()
    assert "<b>A</b>" in page.locator("#map .textpoint").all_text_contents()


def test_the_colour_bar_stays_when_a_slice_is_empty(page):
    page.evaluate("currentVolume().blocks.fill(0); drawSlices()")
    assert page.locator("#map .colorbar").count() == 1
    page.evaluate("delete currentVolume().blocks; drawSlices()")


def test_hover_gives_the_value_and_a_click_moves_the_other_slices(page, study):
    page.select_option("#method", "Backprojection")
    page.select_option("#band", "4-8 Hz")
    page.fill("#depth", "3")
    area = page.locator("#map .nsewdrag")
    area.scroll_into_view_if_needed()
    box = area.bounding_box()
    point = box["x"] + box["width"] * 6.5 / 8, box["y"] + box["height"] * 7.5 / 8
    label = page.locator("#map .hovertext")
    for attempt in range(200):  # Plotly forgets a hover that comes while it redraws
        page.mouse.move(point[0] + attempt % 2, point[1])
        page.wait_for_timeout(100)
        if label.count():
            break
    value = float(label.first.text_content().partition("km: ")[2].split()[0])
    assert value == pytest.approx(
        xr.load_dataset(study.image_path("backprojection")).alpha[0, 3, 0, 6].item(), abs=1e-3
    )
    page.mouse.click(*point)
    page.wait_for_function(
        "document.getElementById('east').value === '6' && document.getElementById('north').value === '0'"
    )


def test_the_3d_view_has_the_stations_and_events(page):
    traces = page.evaluate("document.getElementById('space').data.map((trace) => [trace.name, trace.x.length])")
    assert traces[1:] == [["stations", 3], ["events", 3]]
    assert page.locator("#space canvas").count()


def test_names_stay_text(page, study):
    assert MARKUP in page.locator("td.name").first.text_content()
    assert page.locator("img[src=x]").count() == page.locator("body > i").count() == 0
    names = page.evaluate("document.getElementById('map').data[2].text")
    hover = f"Plotly.Fx.hover('map', [{{curveNumber: 2, pointNumber: {names.index('&lt;b&gt;A&lt;/b&gt;')}}}])"
    shown = "document.querySelector('#map .hovertext')?.textContent === '<b>A</b>'"
    page.wait_for_function(f"{shown} || ({hover}, false)", polling=200)
    rows = records_csv(study.path)
    assert {"'=1+1", "<b>A</b>"} <= {row["station"] for row in rows}
    assert not [cell for row in rows for cell in row.values() if cell.startswith(("=", "+", "@"))]


def test_the_page_fits_a_phone(page):
    page.set_viewport_size({"width": 390, "height": 800})
    page.wait_for_function("document.documentElement.scrollWidth <= 390", timeout=20_000)
    assert page.locator("#findings").bounding_box()["width"] < 390
    page.set_viewport_size({"width": 1300, "height": 1000})


def test_a_page_with_no_supported_image_opens_with_the_verdicts(page):
    assert page.locator("h2").first.text_content() == "Verdicts"
    assert (
        page.locator("figure img").first.evaluate(
            "(image) => (image.loading = 'eager', image.decode().then(() => image.naturalWidth))"
        )
        > 500
    )


def test_figures_as_pdf_and_svg_and_along_a_profile(tmp_path, command):
    study = write_study(
        tmp_path, text=STUDY + '[report]\nformats = ["pdf", "svg"]\nprofiles = [[[46.15, 7.42], [46.25, 7.55]]]\n'
    )
    assert command("run", study)[0] == 0
    stem = tmp_path / "out" / "figures" / "backprojection_4-8Hz_profile_1"
    assert b"/Type3" not in stem.with_suffix(".pdf").read_bytes()
    assert ET.parse(stem.with_suffix(".svg")).getroot().tag.endswith("svg")
    assert not stem.with_suffix(".png").exists()


def test_figures_drawn_during_a_run_are_those_of_the_stored_images(tmp_path, command, monkeypatch):
    study, finish = write_study(tmp_path, text=STUDY + "[report]\ndots_per_inch = 50\n"), Background.finish
    ahead = []

    def after_the_spare_process(self, works):
        ahead.extend(key for key in works if key in self._started and not self._started[key].exception())
        return finish(self, works)

    monkeypatch.setattr(Background, "finish", after_the_spare_process)
    figures = []
    with matplotlib.rc_context({"font.size": 14}):  # as a user's script may set
        for threads, stage in (("2", "run"), ("1", "report")):
            monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
            assert command(stage, study)[0] == 0
            figures.append(snapshot(tmp_path / "out" / "figures"))
    assert len(ahead) == len(figures[0]) > 2
    assert figures[0] == figures[1]
