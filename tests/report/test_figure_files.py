"""The files in figures/."""

import xml.etree.ElementTree as ET

import matplotlib

from gpu_coda.common.background import Background
from tests.surveys import STUDY, snapshot, write_study


def test_figures_as_pdf_and_svg_and_along_a_profile(tmp_path, command):
    study = write_study(
        tmp_path, text=STUDY + '[report]\nformats = ["pdf", "svg"]\nprofiles = [[[46.15, 7.42], [46.25, 7.55]]]\n'
    )
    assert command("run", study)[0] == 0
    stem = tmp_path / "out" / "figures" / "backprojection_4-8Hz_profile_1"
    assert b"/Type3" not in stem.with_suffix(".pdf").read_bytes()
    assert ET.parse(stem.with_suffix(".svg")).getroot().tag.endswith("svg")
    assert not stem.with_suffix(".png").exists()
    assert f'href="figures/{stem.name}.svg"' in (tmp_path / "out" / "report.html").read_text("utf-8")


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
