"""After a change, each command renews its results or says what is old."""

import os
import shutil

import pytest
from matplotlib.figure import Figure

import gpu_coda as gc
from gpu_coda.backends.choice import choose_backend
from gpu_coda.study.measuring import measure
from gpu_coda.study.reporting import gather
from gpu_coda.study.schema import load_study
from gpu_coda.study.stages import invert
from tests.surveys import STUDY, write_study

TEXT = STUDY.replace("[velocity]\nvp_km_s = 5.2\nvs_km_s = 3.0", 'picks = "picks.csv"\n[velocity]\nfile = "model.csv"')


@pytest.fixture(scope="module")
def inverted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inverted")
    (folder / "picks.csv").write_text("event,station,phase,travel_time_s\nE1,AAA,P,1.6\n")
    (folder / "model.csv").write_text("top_km,vp_km_s,vs_km_s\n0,5.2,3\n")
    study = load_study(write_study(folder, text=TEXT.replace("[8, 8, 6]", "[4, 4, 3]")))
    measure(study)
    invert(study, choose_backend("numpy"))
    return folder


@pytest.fixture
def study(inverted, tmp_path):
    return shutil.copytree(inverted, tmp_path / "study") / "study.toml"


@pytest.mark.parametrize(
    ("file", "key"),
    [("picks.csv", "data.picks"), ("model.csv", "velocity.file"), ("data/E2.BBB.sac", "data.waveforms")],
)
def test_a_changed_input_is_named_until_it_is_measured(study, command, file, key):
    assert not gather(load_study(study)).warnings
    os.utime(study.parent / file, (1e9, 1e9))
    for arguments in (["invert", "--backend=numpy"], ["export", "--format=vtk"]):
        assert f"a change to the files of {key};" in command(*arguments, study)[2]
    assert key in gather(load_study(study)).warnings[0]
    command("measure", study)
    assert "Warning: measurements" not in command("invert", "--backend=numpy", study)[2]


def test_inputs_that_are_not_at_hand_are_no_change(study):
    shutil.rmtree(study.parent / "data")
    (study.parent / "picks.csv").unlink()
    assert not gather(load_study(study)).warnings


def test_a_report_shows_the_settings_that_made_its_images(study):
    contents = gather(load_study(study, {"measure.bands_hz": [[10, 14]], "grid.blocks": [5, 5, 5]}))
    assert (contents.tables["measure"]["bands_hz"], contents.tables["grid"]["blocks"]) == ([[4, 8]], [4, 4, 3])
    assert "measure.bands_hz" in contents.warnings[0]
    assert "image is from other settings" in contents.warnings[1]


def test_exports_of_dropped_depths_go_and_the_users_files_stay(study, command):
    command("export", study, "--format=grids", "--format=vtk")
    grids = study.parent / "out" / "export" / "grids" / "backprojection_4-8Hz"
    edited, *dropped = sorted(grids.iterdir())
    edited.write_text("edited")
    (grids / "009_depth_9km.nc").write_text("mine")
    fewer = ["--set", "grid.blocks=[4,4,2]"]
    command("invert", study, *fewer)
    said = command("export", study, "--format=grids", *fewer)[2]
    assert (len(list(grids.iterdir())), edited.read_text()) == (4, "edited")
    assert not any(path.exists() for path in dropped)
    assert "export --format vtk' renews it" in said


def test_figures_of_a_dropped_band_go(study, monkeypatch):
    monkeypatch.setattr(Figure, "draw", lambda figure, renderer: None)
    figures = study.parent / "out" / "figures"
    gc.run(study, "numpy")
    (figures / "mine_4-8Hz.png").write_text("mine")
    gc.run(study, "numpy", changes={"measure.bands_hz": [[5, 10]]})
    assert [path.name for path in figures.glob("*4-8Hz*")] == ["mine_4-8Hz.png"]
    assert (figures / "backprojection_5-10Hz.png").exists()
