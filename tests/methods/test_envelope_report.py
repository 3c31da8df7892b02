"""What envelope tomography gives the report, against its stored files."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from gpu_coda.methods.canvas import Topic
from gpu_coda.methods.envelope import Envelope
from gpu_coda.methods.references import cited_in
from gpu_coda.report.doubts import doubts
from gpu_coda.report.figures import plates_of_image
from gpu_coda.report.findings import findings
from gpu_coda.report.methods_text import methods_paragraphs
from gpu_coda.report.topics import beside_the_image, topics
from gpu_coda.study import reporting, stages
from gpu_coda.study.schema import load_study
from scripts.validate_magnitudes import columns_of, numbers
from tests.caldera import CHANGES


@pytest.fixture(scope="module")
def contents(caldera):
    return reporting.gather(load_study(caldera[0], CHANGES))


@pytest.fixture(scope="module")
def plates(contents):
    return {plate.name: plate for plate in plates_of_image(contents, "envelope")}


def test_the_recorded_envelope_starts_before_p_and_runs_through_its_windows(plates):
    axes = plates["envelope_fits_4-8Hz"].draw().axes[0]
    drawn = {artist.get_label(): artist for artist in (*axes.lines, *axes.collections)}
    times_s, energy = drawn["recorded"].get_data()
    p_s = next(text.get_position()[0] for text in axes.texts if text.get_text() == "P ")
    assert times_s[0] < p_s < 0
    for (from_s, mean), (to_s, _) in filter(len, drawn["windows"].get_segments()[2:5]):
        assert energy[(times_s > from_s) & (times_s < to_s)].mean() == pytest.approx(mean, rel=0.25)


def test_residuals_are_drawn_against_each_thing_that_they_should_not_depend_on(contents, plates):
    panels = {axes.get_xlabel().split()[0]: axes for axes in plates["envelope_residuals_4-8Hz"].draw().axes}
    assert panels.keys() == {"Window:", "Hypocentral", "Source", "Date", "Station"}
    image = contents.images["envelope"].isel(band=1)
    at_station = contents.measurements.records["station"][image.record_number.dropna("record").astype(int)] == "S2"
    direct = (image.observed_log_energy - image.fitted_log_energy).values[: len(at_station), 0]
    medians = next(line.get_ydata() for line in panels["Station"].lines if line.get_label() == "direct wave")
    place = [tick.get_text() for tick in panels["Station"].get_xticklabels()].index("S2")
    assert medians[place] == pytest.approx(np.nanmedian(direct[at_station]))


def test_uncertainty_is_mapped_in_every_band_on_one_scale(plates):
    *panels, _ = plates["envelope_absorption_per_s_uncertainty"].draw().axes
    assert [axes.get_title().splitlines()[0] for axes in panels[:3]] == ["2-4 Hz", "4-8 Hz", "8-16 Hz"]
    assert len(panels) == 6


def test_reverberation_is_on_one_scale_in_every_band(contents, plates):
    panels = plates["envelope_reverberation"].draw().axes[:3]
    (limits,) = {axes.collections[0].get_clim() for axes in panels}
    assert limits[1] >= max(axes.collections[0].get_array().max() for axes in panels)


def test_the_tables_of_sites_sources_and_q_are_those_of_the_files(caldera, contents, plates):
    sections = dict(zip(Topic, topics(contents, list(plates.values())), strict=True))
    assert [one.anchor for one in beside_the_image(list(sections.values()))] == ["quality", "sites", "sources"]
    assert all(section.parts[0].plates and not section.advice for section in sections.values())

    def both(topic, column):
        part = sections[topic].parts[0]
        shown = {row[0]: float(row[column].split()[0]) for row in part.passages[0].rows}
        return shown, columns_of(caldera[0].parent / "out" / part.files[0])

    shown, table = both(Topic.SOURCES, 2)
    assert shown == pytest.approx(dict(zip(table["event"], numbers(table["mw"]), strict=True)), abs=0.006)
    shown, table = both(Topic.SITES, 2)
    own = numbers(table["low_hz"]) == 4
    assert shown == pytest.approx(
        dict(zip(table["station"][own], numbers(table["amplification"])[own], strict=True)), rel=0.05
    )
    shown, table = both(Topic.QUALITY, 2)
    assert list(shown.values()) == pytest.approx(numbers(table["qi"])[table["medium"] == "uniform"], rel=0.05)


def test_an_image_of_other_measurements_is_neither_drawn_over_them_nor_described(caldera, tmp_path):
    path = shutil.copytree(caldera[0].parent, tmp_path / "study") / "study.toml"
    stages.measure(study := load_study(path, CHANGES | {"select.exclude_stations": ["S0"]}))
    contents = reporting.gather(study)
    figure = next(plate for plate in plates_of_image(contents, "envelope") if "fits" in plate.name).draw()
    assert {"windows", "recorded"} & {text.get_text() for text in figure.legends[0].texts} == {"windows"}
    assert "is out of date" in methods_paragraphs(contents, findings(contents))[1]


def test_a_medium_that_predicts_worse_than_the_uniform_one_is_said_to(contents):
    image = contents.images["envelope"].isel(band=0)
    image = image.assign(layered_variance_reduction=-0.85, held_out_variance_reduction=0.1)
    assert "terms has 85% more misfit than that, and the 3-D one 10% less" in Envelope().summary(image)
    assert "85% more, 10% less" in Envelope().facts(image).values()


def test_an_image_that_changes_of_speed_explain_is_doubted_for_that(contents):
    image = contents.images["envelope"].assign(structure_p_value=lambda own: 0 * own.structure_p_value + 0.12)
    for speed_p_value, reason in ((0.12, "than changes of speed alone"), (np.nan, "predicts held-out events")):
        own = replace(contents, images={"envelope": image.assign(speed_p_value=speed_p_value)})
        assert reason in doubts(own, findings(own))[0]


def test_each_band_is_one_test_and_the_methods_cite_what_they_use(contents):
    rows = findings(contents)
    assert [row.title for row in rows] == ["Envelopes, scattering and absorption"] * 3
    text = " ".join(methods_paragraphs(contents, rows))
    assert all(words in text for words in ("12 events", "5 stations", "in 7 windows", "bands fitted together"))
    assert all(term in text for term in ("reverberation", "angle of incidence"))
    assert len(cited_in(text)) == len(set(re.findall(r"[A-Z][\w. ]+, \d{4}[;)]", text))) == 6
    assert any("12 events in" in doubt for doubt in doubts(contents, rows))
