"""A survey has the same energies in (m/s)², however its waveforms come to be corrected."""

import shutil
import tomllib

import pytest
from obspy.core import inventory as networks

import gpu_coda as gc
from gpu_coda.study.measuring import measure
from gpu_coda.study.schema import load_study
from gpu_coda.study.staleness import needing_waveforms, warn_if_stale
from tests.instruments import Instrument, seismometer, write_station_xml
from tests.surveys import STATIONS, STUDY, measured, sac_trace, write_study

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:obspy")

GEOPHONE = seismometer(4.5)


def write_survey(folder, instrument=None, **headers):
    """One event. With no instrument, the samples are the ground's velocity in m/s."""
    traces = {f"{name}.sac": sac_trace(station=name, seed=seed, **headers) for seed, name in enumerate(STATIONS)}
    for trace in traces.values():
        velocity_m_s = 1e-9 * trace.data.astype(float)
        trace.data = (instrument.record(velocity_m_s, 50) if instrument else velocity_m_s).astype("f4")
    return write_study(folder, traces, STUDY.replace("backprojection", "envelope"))


def energies(rows):
    return [float(row[f"envelope_energy_{window}"]) for row in rows.values() for window in (1, 4)]


@pytest.fixture(scope="module")
def true_energies(tmp_path_factory):
    return energies(measured(write_survey(tmp_path_factory.mktemp("velocity"))))


@pytest.mark.parametrize(
    ("units", "derivative", "length_m"), [("m", 0, 1), ("m/s", 1, 1), ("nm/s", 1, 1e-9), ("nm/s**2", 2, 1e-9)]
)
def test_declared_units_give_the_energy_of_velocity(tmp_path, true_energies, units, derivative, length_m):
    study = write_survey(tmp_path, Instrument(units, derivative, length_m, gain=1))
    assert energies(measured(study, data__units=units)) == pytest.approx(true_energies, rel=3e-3, abs=0)


def test_units_and_a_response_exclude_each_other(tmp_path):
    with pytest.raises(gc.InputError, match=r"data: units says .* remove_response"):
        load_study(write_survey(tmp_path), {"data.units": "m", "data.remove_response": True})


@pytest.mark.parametrize(("then", "now"), [(None, "nm/s"), ("nm/s", None)])
def test_a_change_of_units_makes_measurements_stale(tmp_path, then, now):
    path = write_survey(tmp_path)
    earlier, later = (load_study(path, {"data.units": units}) for units in (then, now))
    measurements = measure(earlier)
    assert ("units" in earlier.tables("data")["data"]) == bool(then)
    assert not warn_if_stale(earlier, measurements)
    assert "data.units" in warn_if_stale(later, measurements)[0]
    assert needing_waveforms(later, measurements) == ["data.units"]
    ratio = measure(later).bands[0].columns["envelope_energy_1"] / measurements.bands[0].columns["envelope_energy_1"]
    assert ratio == pytest.approx(1e-18 if now else 1e18, rel=1e-3, abs=0)


def test_faulty_stations_are_named_and_the_rest_measured(tmp_path, true_energies, caplog):
    study = write_survey(tmp_path, GEOPHONE)
    responses = {name: GEOPHONE.stages() for name in STATIONS}
    responses["BBB"].instrument_sensitivity.value *= 2
    responses["CCC"].response_stages[0] = networks.PolynomialResponseStage(
        1, 1, 1, "M/S", "V", 0, 9, 0, 1, 0, [0, 1, 2]
    )
    write_station_xml(tmp_path / "stations.xml", responses, STATIONS)
    rows = measured(study, data__stations="stations.xml", data__remove_response=True)
    assert energies({"AAA": rows["AAA.sac"]}) == pytest.approx(true_energies[:2], rel=3e-3, abs=0)
    for name, fault in (("BBB", "contradicts its sensitivity"), ("CCC", "cannot be evaluated")):
        assert rows[f"{name}.sac"]["envelope_status"] == f"instrument response {fault}"
        assert f"{fault} (XX.{name}..HHZ)" in caplog.text


def test_init_finds_pole_zero_files_next_door(tmp_path, command, true_energies):
    study = write_survey(tmp_path, GEOPHONE, khole="00")
    (tmp_path / "pz").mkdir()
    for name in STATIONS:
        (tmp_path / "pz" / f"SAC_PZs_XX_{name}_HHZ_00").write_text(GEOPHONE.pole_zeros())
        (tmp_path / "pz" / f"SAC_PZs_XX_{name}_HHZ_10").write_text(Instrument().pole_zeros())
    assert command("init", tmp_path / "data", "-o", tmp_path / "new.toml")[0] == 0
    guessed = tomllib.loads((tmp_path / "new.toml").read_text())["data"]
    assert (guessed["stations"], guessed["remove_response"]) == ("pz/**/SAC_PZs_*", True)
    rows = measured(study, data__stations=guessed["stations"], data__remove_response=True)
    assert energies(rows) == pytest.approx(true_energies, rel=3e-3, abs=0)

    # Waveforms that may have been corrected are not corrected again.
    shutil.rmtree(tmp_path / "data")
    write_survey(tmp_path, khole="00", idep="ivel")
    assert command("init", tmp_path / "data", "-o", tmp_path / "hinted.toml")[0] == 0
    text = (tmp_path / "hinted.toml").read_text()
    assert '\n# units = "nm/s"' in text
    assert tomllib.loads(text)["data"]["remove_response"] is False
