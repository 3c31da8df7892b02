"""A known ground motion, through a known response, comes back in m/s; or the response is refused."""

import math
from pathlib import Path

import numpy as np
import obspy
import pytest
from obspy.core import inventory as networks
from scipy.signal.windows import hann

from gpu_coda.common.errors import RecordError
from gpu_coda.formats import channel_problems as problems
from gpu_coda.formats.metadata_files import read_stations
from gpu_coda.formats.motion_units import motion_of
from gpu_coda.formats.staged_responses import response_of
from tests.instruments import DIGITISER, Instrument, seismometer, write_station_xml

OBSPY = Path(obspy.__file__).parent
HEADER = """\
* **********************************
* NETWORK   (KNETWK): XX
* STATION    (KSTNM): AAA
* LOCATION   (KHOLE): 00
* CHANNEL   (KCMPNM): HHZ
* START             : 2020-01-01T00:00:00
* END               :
* LATITUDE          : 46.25
* LONGITUDE         : 7.55
* ELEVATION         : 800.0
* DEPTH             : 100.0
* DIP               : 0.0
* INPUT UNIT        : M
* SENSITIVITY       : 8.000000e+08 (M/S)
* **********************************
"""
INSTRUMENTS = {
    "broadband": seismometer(1 / 120),
    "geophone": seismometer(28),
    "in nm": seismometer(1, units="nm/sec", length_m=1e-9, gain=0.8),
    "in μm": seismometer(1, units="um/s", length_m=1e-6, gain=800),
    "accelerometer": Instrument("m/s2", 2, gain=4e5),
    "in gal": Instrument("GAL", 2, 0.01, gain=4e3),
    "displacement": Instrument("NM", 0, 1e-9, gain=5),
}


def assert_restores_velocity(response, instrument, frequency_hz=0.3, rate_hz=1000):
    """For the geophone, the accelerometer and the displacement, this band is over 60 dB below the greatest gain."""
    times_s = np.arange(60 * rate_hz) / rate_hz
    velocity_m_s = 1e-6 * hann(len(times_s)) ** 2 * np.sin(2 * np.pi * frequency_hz * times_s)
    found = response.deconvolution(rate_hz)(instrument.record(velocity_m_s, rate_hz), [(0.2, 0.4)])
    assert np.abs(found - velocity_m_s).max() < 3e-9


def only_sensor(path, text):
    path.write_text(text)
    (station,) = read_stations(path)
    return station.name, station.sensors[0]


@pytest.mark.parametrize(
    ("spellings", "length_m", "derivative"),
    [
        ("M|m|metres|M - Displacement in Meters", 1, 0),
        ("M/S|m/sec|m s-1|m.s^-1|m*s**-1|ms⁻¹|meters per second|mps|M/S - Velocity in Meters Per Second", 1, 1),
        ("M/S**2|m/s2|m/s^2|m/s²|M/S/S|M/(SEC**2)|m/(s*s)|m s-2|meters per second squared", 1, 2),
        ("um/s|UM/S|µm/s|μm/s|microns/sec|micrometer/second", 1e-6, 1),
        ("NM/SEC**2|nm/s/s", 1e-9, 2),
        ("MM/S|mm s-1", 1e-3, 1),
        ("CM/S**2|cm/s2|Gal", 1e-2, 2),
        ("g", 9.80665, 2),
        ("in/s", 0.0254, 1),
    ],
)
def test_spellings_of_units(spellings, length_m, derivative):
    assert {motion_of(units) for units in spellings.split("|")} == {(length_m, derivative)}


def test_other_quantities_are_no_motion():
    others = "PA hPa MBAR V COUNTS M/M nm/m M**3/M**3 strain RAD/S nT degC ms m/s**3 m**2 s /s".split()  # noqa: SIM905
    assert not [units for units in [*others, ""] if motion_of(units)]


@pytest.mark.parametrize("instrument", INSTRUMENTS.values(), ids=INSTRUMENTS)
def test_each_form_of_a_response_restores_velocity(tmp_path, instrument):
    assert_restores_velocity(response_of(instrument.stages()), instrument)
    assert_restores_velocity(only_sensor(tmp_path / "XX.AAA..HHZ.pz", instrument.pole_zeros())[1].response, instrument)
    if not instrument.poles:
        assert_restores_velocity(response_of(instrument.sensitivity()), instrument)


@pytest.mark.parametrize(
    ("instrument", "overall"),
    [
        (seismometer(1), {"input_units": "nm/s", "value": 0.8}),
        (seismometer(1), {"input_units": "m", "value": 8e8 * 2 * np.pi * 10}),
        (seismometer(1), {"input_units": None}),
        (seismometer(1), {"frequency": 0}),
        (seismometer(1), {"value": None}),
        (INSTRUMENTS["accelerometer"], {"frequency": 0}),
    ],
)
def test_a_sensitivity_may_be_stated_in_its_own_way(instrument, overall):
    listed = instrument.stages()
    vars(listed.instrument_sensitivity).update(overall)
    assert_restores_velocity(response_of(listed), instrument)


@pytest.mark.parametrize(
    ("sensor", "overall", "problem"),
    [
        ({"stage_gain": 1000}, {}, problems.RESPONSE_CONTRADICTED),
        ({"normalization_factor": 2e12}, {}, problems.RESPONSE_CONTRADICTED),
        ({"normalization_factor": 2e12}, {"value": None}, problems.RESPONSE_CONTRADICTED),
        ({}, {"input_units": "M/S**2"}, problems.RESPONSE_CONTRADICTED),
        ({}, {"input_units": "NM/S"}, problems.RESPONSE_CONTRADICTED),
        ({"poles": []}, {}, problems.RESPONSE_LACKS_POLES),
        # At another frequency than the stage's, evalresp would hide the loss.
        ({"poles": [-4.4]}, {"frequency": 9}, problems.RESPONSE_CONTRADICTED),
        ({"input_units": "PA"}, {"input_units": "PA"}, problems.RESPONSE_NOT_TO_MOTION),
        ({"input_units": "M/M"}, {}, problems.RESPONSE_NOT_TO_MOTION),
        ({}, {"input_units": "V"}, problems.RESPONSE_NOT_TO_MOTION),
        ({"input_units": None}, {"input_units": None}, problems.RESPONSE_NOT_TO_MOTION),
        ({"stage_sequence_number": 2}, {}, problems.UNUSABLE_RESPONSE),
    ],
)
def test_faulty_stages_are_refused(sensor, overall, problem):
    listed = seismometer(1).stages()
    for name, value in sensor.items():
        setattr(listed.response_stages[0], name, value)
    vars(listed.instrument_sensitivity).update(overall)
    assert response_of(listed).deconvolution(100).problem == problem


def test_a_linear_polynomial_is_a_gain():
    listed, bounds = Instrument().stages(), (0, 20, 0, 1, 0)
    listed.response_stages[0] = networks.PolynomialResponseStage(1, None, None, "M/S", "V", *bounds, [0, 1 / 2000])
    listed.instrument_sensitivity = None
    assert response_of(listed).deconvolution(100).problem == problems.UNUSABLE_RESPONSE
    listed.instrument_polynomial = networks.response.InstrumentPolynomial("M/S", "COUNTS", *bounds, [0, 1 / 8e8])
    assert_restores_velocity(response_of(listed), Instrument())


def test_a_stage_that_obspy_cannot_read_spares_the_other_stations(tmp_path, caplog):
    path = tmp_path / "stations.xml"
    write_station_xml(path, dict.fromkeys("AB", seismometer(1).stages()), dict.fromkeys("AB", (46, 7, 0)))
    path.write_text(path.read_text().replace("LAPLACE", "FOURIER", 1))
    faulty, sound = (station.sensors[0].response for station in read_stations(path))
    assert faulty is None
    assert "response that cannot be read (XX.A..HHZ)" in caplog.text
    assert_restores_velocity(sound, seismometer(1))


def test_a_sensor_without_its_digitiser_corrects_only_volts():
    listed = seismometer(1).stages()
    del listed.response_stages[1]
    listed.instrument_sensitivity = networks.InstrumentSensitivity(8e8 / DIGITISER, 10, "M/S", "V")
    assert_restores_velocity(response_of(listed), seismometer(1, gain=8e8 / DIGITISER))
    with pytest.raises(RecordError, match=problems.RESPONSE_IN_VOLTS):
        assert_restores_velocity(response_of(listed), seismometer(1, gain=1e10))


@pytest.mark.parametrize(
    ("name", "station", "location"),
    [
        ("SAC_PZs_XX_AAA_HHZ_00", "XX.AAA.00", "00"),
        ("SAC_PZs_XX_AAA_HHZ__", "XX.AAA.", ""),
        ("SAC_PZs_XX_AAA_HHZ___2020.001.00.00.00.0000_2599.365.24.60.60.99999", "XX.AAA.", ""),
        ("SAC_PZs_AAA_HHZ", ".AAA.", ""),
        ("SACPZ.XX.AAA.--.HHZ", "XX.AAA.--", "--"),
        ("XX.AAA.10.HHZ.pz", "XX.AAA.10", "10"),
        ("XX_AAA_10_HHZ.SACPZ", "XX.AAA.10", "10"),
        ("PZ.AAA..HHZ.pz", "PZ.AAA.", ""),
    ],
)
def test_a_bare_file_is_known_by_its_name(tmp_path, name, station, location):
    found, sensor = only_sensor(tmp_path / name, seismometer(1).pole_zeros())
    assert (found, sensor.location, sensor.code, sensor.position) == (station, location, "HHZ", None)
    assert sensor.epoch.holds(0) == ("2020" not in name)


def test_a_header_gives_codes_epoch_position_and_units(tmp_path):
    name, sensor = only_sensor(tmp_path / "YY.BBB..BHZ.pz", seismometer(1).pole_zeros(HEADER))
    assert (name, sensor.code, sensor.epoch) == ("XX.AAA.00", "HHZ", (1577836800, math.inf))
    assert sensor.position == (46.25, 7.55, -0.8, False, 0.1)
    in_nm_s = seismometer(1, derivative=0, gain=0.8).pole_zeros(HEADER.replace(": M\n", ": NM/S\n"))
    assert_restores_velocity(only_sensor(tmp_path / "one", in_nm_s)[1].response, seismometer(1))


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("(M/S)", "counts/(m/s) at 10 Hz", ""),
        ("ZEROS 3", "ZEROS 2", problems.RESPONSE_CONTRADICTED),
        ("8.000000e+08", "4e8", problems.RESPONSE_CONTRADICTED),
        ("POLES 2", "POLES 4", problems.RESPONSE_LACKS_POLES),
        ("(M/S)", "(PA)", problems.RESPONSE_NOT_TO_MOTION),
        ("POLES 2", "POLES 1", problems.UNUSABLE_RESPONSE),
        ("CONSTANT", "* CONSTANT", problems.UNUSABLE_RESPONSE),
    ],
)
def test_a_faulty_response_spares_the_others_of_its_file(tmp_path, old, new, problem):
    text = seismometer(1).pole_zeros(HEADER)
    (tmp_path / "all.pz").write_text(text.replace(old, new) + text.replace("AAA", "BBB"))
    found = [station.sensors[0].response.deconvolution(100).problem for station in read_stations(tmp_path / "all.pz")]
    assert found == [problem, ""]


def test_a_response_of_no_known_channel_is_named(tmp_path, caplog):
    (tmp_path / "sensor.pz").write_text(seismometer(1).pole_zeros())
    assert not read_stations(tmp_path / "sensor.pz")
    assert "sensor.pz: not used: 1 × pole-zero response with no codes" in caplog.text


@pytest.mark.parametrize(
    ("file", "gain"),
    [
        ("io/sac/tests/data/NZCRLZ_HHZ10.pz", 8.389e8),
        ("io/sac/tests/data/SAC_PZs_NZ_CRLZ_HHZ", 8.389e8),
        ("io/sac/tests/data/IU_ANMO_BH.sacpz", 2.002e9),
        ("clients/iris/tests/data/IU.ANMO.00.BHZ.sacpz", 9.393e8),
    ],
)
def test_obspys_own_pole_zero_files(file, gain):
    responses = [station.sensors[0].response for station in read_stations(OBSPY / file)]
    assert not any(response.deconvolution(20).problem for response in responses)
    assert abs(responses[-1].values(np.ones(1))) == pytest.approx(gain, rel=1e-3)
