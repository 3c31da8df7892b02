import numpy as np
import obspy
import pytest

from gpu_coda.formats.channel import Segment
from gpu_coda.physics.coda_models import log_paasschens
from gpu_coda.synthetic.effects import Effects
from gpu_coda.synthetic.synth_settings import SynthSettings
from scripts import transport_checks as checks

STUDY = """\
[data]
waveforms = "shots"
[velocity]
vs_km_s = 3.0
[synth]
events = "events.csv"
stations = "stations.csv"
model = "multiple"
scattering_per_km = 0.1
absorption_per_s = 0.05
particles = 30000
coda_s = 16
"""


def test_synth_writes_waveforms_with_the_envelope_of_a_half_space(command, tmp_path):
    (tmp_path / "events.csv").write_text("event,x_km,y_km,depth_km\nE,0,0,6\n")
    rows = [f"S{number},{x_km},{y_km},0\n" for number, (x_km, y_km, _) in enumerate(checks.ring_km(8, 0))]
    (tmp_path / "stations.csv").write_text("station,x_km,y_km,depth_km\n" + "".join(rows))
    (tmp_path / "study.toml").write_text(STUDY)
    status, _, messages = command("synth", tmp_path / "study.toml")
    assert status == 0, messages

    energy = np.mean([trace.data**2 for trace in obspy.read(tmp_path / "shots" / "*.sgy")], axis=0)
    delays_s = np.array([0, 2, 6, 16])
    edges = ((8 + 10 / 3 + delays_s) * 50).astype(int)
    found = np.add.reduceat(energy, edges)[:-1] / np.diff(edges)
    assert found == pytest.approx(2 * checks.window_means(log_paasschens, 10, 0.1, delays_s), rel=0.1)


def effects(events, stations, **settings):
    return Effects(events, stations, SynthSettings(events="", stations="", **settings))


def test_a_double_couple_moves_energy_between_directions():
    patterns = effects(np.zeros(4000, int), np.zeros(4000, int), radiation=1.0).radiation(checks.sphere_km(5, 4000))
    assert (patterns.mean(), patterns.min(), patterns.max()) == pytest.approx((1, 0, 2.5), abs=0.04)


def test_a_record_gets_its_events_size_and_its_stations_gain_and_ringing():
    events, stations = np.divmod(np.arange(900), 30)
    chosen = effects(events, stations, size_spread=1.0, gain_spread=0.5, reverberation_s=0.2)
    spike = Segment(0.0, 50.0, np.eye(1000)[0])
    energies = np.array([chosen.apply(record, spike).samples ** 2 for record in range(900)]).reshape(30, 30, -1)
    levels = np.log(energies.sum(axis=-1))
    sizes, gains = levels.mean(axis=1), levels.mean(axis=0)
    np.testing.assert_allclose(levels, sizes[:, None] + gains - levels.mean(), atol=1e-6)
    assert (sizes.std(), gains.std()) == pytest.approx((1, 0.5), rel=0.3)
    echoes = energies[0, :, 1:]
    assert np.median(echoes @ np.arange(999) / echoes.sum(axis=1)) / 50 == pytest.approx(0.2, rel=0.35)
