"""Every released study key can be set, and keeps its default and its choices."""

import pytest

from gpu_coda.study.schema import load_study
from tests.compatibility.released import STUDY_KEYS

BODY = {"centre_km": [0, 0, 5], "radii_km": [1, 2, 3]}
SYNTH = {"events": "events.csv", "stations": "stations.csv"}
WAVEFORMS = {"waveforms": "sac"}
SPEED = {"vs_km_s": 3.0}
PROFILE = [[46.1, 7.4], [46.3, 7.6]]

# Values for the keys that have no default, and other forms of those that do. Keys that need each other are together.
EXAMPLES = [
    {"data.waveforms": ["a", "b/*.sac"], "data.picks": "picks.csv", "data.decluster_km": 0.5, "data.components": "ZNE"},
    {"data": {}, "data.residuals": "r.csv", "data.events": ["a.xml", "b.csv"], "data.stations": "s.csv"},
    {"velocity.top_km": [0, 2], "velocity.vs_km_s": [2, 3], "velocity.vp_km_s": [4, 5]},
    {"velocity.depth_km": [0, 2], "velocity.vs_km_s": [2, 3]},
    {"velocity": {}, "velocity.file": "model.csv"},
    {"grid.latitude": [46, 47], "grid.longitude": [7, 8], "grid.depth_km": [-1, 9], "grid.blocks": [4, 5, 6]},
    {"grid.x_km": [-5, 5], "grid.y_km": [-6, 6], "grid.origin": [46, 7], "grid.surface": -1.5},
    {"coda.min_length_s": 4, "coda.smooth_s": 1, "coda.scattering_per_km": 0.1},
    {"qc.start_s": 15, "qc.length_s": 10, "qc.min_length_s": 5, "qc.smooth_s": 1},
    {"qc.start_factor": 2},
    {"qc_kernel.albedo": 0.5, "qc_kernel.inverse_extinction_per_km": 0.02, "qc_kernel.mltwa_window_s": 5},
    {"peak_delay.limits_s": [0.1, 10], "peak_delay.smooth_s": 1},
    {"direct_q.phase": "P", "direct_q.window_s": 1, "direct_q.spreading": 1},
    {"envelope.length_s": 20},
    {"sirt.iterations": 3, "sirt.subsets": 2},
    {"least_squares.damping": 0.5, "least_squares.smoothing_km": 2},
    {"least_squares.smoothing_km": [1, 2]},
    {"resolution.cell_km": 3},
    {"report.through_km": [0, 0, 5], "report.profiles": [PROFILE], "report.profiles_km": [PROFILE]},
    {"synth.events": "e.csv", "synth.stations": "s.csv", "synth.records": 10},
    {"synth.bodies.0.centre_km": [1, 2, 3], "synth.bodies.0.radii_km": [4, 5, 6]},
    {"resolution.bodies.mine.0.centre_km": [1, 2, 3], "resolution.bodies.mine.0.radii_km": [4, 5, 6]},
    {"sweep": {"grid.blocks": [[4, 4, 4], [8, 8, 8]]}},
]


def least_study(key):
    """The fewest settings among which the key has a place."""
    tables = {"data": dict(WAVEFORMS), "velocity": dict(SPEED)}
    if key.startswith("synth."):
        tables["synth"] = dict(SYNTH)
    if key.startswith("synth.bodies."):
        tables["synth"]["bodies"] = [dict(BODY)]
    if key.startswith("resolution.bodies."):
        tables["resolution"] = {"bodies": {"mine": [dict(BODY)]}}
    return tables


def owner_of(key, tables):
    """The table that holds a dotted key, and the key's name in it."""
    *steps, name = key.split(".")
    for step in steps:
        tables = tables[int(step)] if isinstance(tables, list) else tables.setdefault(step, {})
    return tables, name


@pytest.fixture
def loaded(tmp_path):
    """The value of `key` in the least study, with `changes`."""
    path = tmp_path / "study.toml"
    path.write_text("")

    def load(key, changes):
        tables = least_study(key)
        for changed, value in changes.items():
            table, name = owner_of(changed, tables)
            table[name] = dict(value) if isinstance(value, dict) else value
        table, name = owner_of(key, load_study(path, tables).tables())
        return table[name]

    return load


def test_defaults_stay(loaded):
    given = {"data.waveforms": WAVEFORMS["waveforms"], "velocity.vs_km_s": SPEED["vs_km_s"]}
    defaults = {key: promise["default"] for key, promise in STUDY_KEYS.items() if "default" in promise}
    assert {key: loaded(key, {}) for key in defaults} == defaults | given


def test_each_default_and_choice_can_be_written_out(loaded):
    for key, promise in STUDY_KEYS.items():
        needed = {"coda.scattering_per_km": 0.1} if key == "coda.decay" else {}
        for value in [promise.get("default"), *promise.get("choices", [])]:
            if value is not None:
                assert loaded(key, needed | {key: value}) == value, key


def test_keys_without_a_default_can_be_set(loaded):
    shown = set()
    for example in EXAMPLES:
        for key in example.keys() & STUDY_KEYS.keys():
            assert loaded(key, example) == example[key], key
            shown.add(key)
    tables = {"synth", "resolution.bodies"}  # their own keys are set
    assert {key for key, promise in STUDY_KEYS.items() if promise.get("default") is None} <= shown | tables
