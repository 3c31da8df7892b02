"""The same survey in each format gives the same residuals."""

from pathlib import Path

import numpy as np
import obspy
import pytest
from obspy.core import event as quakes

import gpu_coda as gc
from gpu_coda.formats.data_settings import DataSettings
from gpu_coda.formats.sac import read_channel
from gpu_coda.formats.staged_responses import response_of
from gpu_coda.measure.fine_envelopes import band_pass
from gpu_coda.store.measurements import read_measurements
from gpu_coda.survey.metadata import Metadata
from gpu_coda.survey.reading import read_channels
from tests import surveys
from tests.survey_files import catalogue, write_miniseed
from tests.surveys import EVENTS, ORIGIN, STATIONS, STUDY, measured, records_csv, write_study

OBSPY = Path(obspy.__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:obspy")


def residuals_by_path(study):
    measurements = read_measurements(study.parent / "out" / "measurements.h5")
    band, records = measurements.bands[0], measurements.records
    order = np.lexsort((records["station"][band.usable()], records["origin_s"][band.usable()].round()))
    return band.residuals()[order]


@pytest.fixture(scope="module")
def from_sac(tmp_path_factory):
    study = write_study(tmp_path_factory.mktemp("sac"))
    measured(study)
    return study


@pytest.mark.parametrize("layout", ["events", "sds"])
def test_miniseed_gives_the_residuals_of_sac(tmp_path, from_sac, layout):
    study = write_miniseed(tmp_path, layout)
    measured(study)
    assert [row["coda_status"] for row in records_csv(study)] == ["ok"] * 9
    assert residuals_by_path(study) == pytest.approx(residuals_by_path(from_sac), abs=2e-4)


def test_nordic_events(tmp_path, from_sac):
    study = write_miniseed(tmp_path, "events")
    (tmp_path / "REA").mkdir()
    for number, event in enumerate(catalogue()):
        quakes.Catalog([event]).write(tmp_path / "REA" / f"14-0{number + 1}02-03L.S202103", "NORDIC", userid="test")
    measured(study, data__events="REA")
    assert residuals_by_path(study) == pytest.approx(residuals_by_path(from_sac), abs=0.03)  # picks are rounded


def test_obspys_own_nordic_sample():
    settings = DataSettings(waveforms=".", events="io/nordic/tests/data/01-0411-15L.S201309")
    metadata = Metadata.read(settings, OBSPY)
    (event,) = metadata.events.values()
    assert event.position[:3] == pytest.approx((-43.34, 170.376, 8.5))
    (pick,) = (pick for pick in metadata.picks if (pick.station, pick.phase) == ("GCSZ", "S"))
    assert pick.time_s - event.origin_s == pytest.approx(2.52, abs=0.01)


def test_the_response_is_removed_on_request(tmp_path):
    study, levels = write_miniseed(tmp_path, "events"), []
    for remove in (False, True):
        measured(study, data__remove_response=remove)
        levels.append(np.nanmedian(read_measurements(tmp_path / "out" / "measurements.h5").example["decay"]))
    assert np.log10(levels[0] / levels[1]) == pytest.approx(12, abs=0.5)


def test_a_sampled_response_gives_what_obspy_does():
    """On its real example, a broadband sensor with a chain of filters."""
    trace = obspy.read()[0].detrend().taper(0.1)
    response = obspy.read_inventory().get_response(trace.id, trace.stats.starttime)
    ours = response_of(response).deconvolution(trace.stats.sampling_rate)(trace.data)
    trace.stats.response = response
    theirs = trace.remove_response(output="VEL", taper=False).data
    for band_hz in ((0.5, 1), (4, 8), (16, 32)):
        found, expected = (band_pass(one, 100.0, band_hz)[500:-500] for one in (ours, theirs))
        assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)


def test_gaps_cut_files_and_files_of_no_event_in_miniseed(tmp_path):
    study, path = write_miniseed(tmp_path, "events"), tmp_path / "data" / "event0.mseed"
    stream = obspy.read(path)
    stream.cutout(ORIGIN + 12, ORIGIN + 14).write(path, "MSEED")
    for trace in stream:
        trace.stats.starttime += 86400
    stream.write(tmp_path / "data" / "later.mseed", "MSEED")
    (tmp_path / "data" / "cut.mseed").write_bytes(path.read_bytes()[:300])
    rows = measured(study)
    assert rows["later.mseed"]["coda_status"] == "no event in its time span"
    assert rows["cut.mseed"]["coda_status"] in ("file is cut short", "file cannot be read")
    assert np.isnan(residuals_by_path(study)[:3]).sum(axis=1) == pytest.approx(12, abs=2)


def test_obspys_own_gathers():
    settings = DataSettings(waveforms=".")
    (channel,) = read_channels([OBSPY / "io/seg2/tests/data/20180307_031245000.0.seg2"], settings, Metadata())
    assert (channel.source[:3], channel.site[:3]) == ((1.0, 0, 0), pytest.approx((1.004, 0, 0)))
    assert (channel.start_s, channel.origin_s, channel.rate_hz, len(channel.read(-1, 1).samples)) == (
        -0.01,
        0,
        8000,
        2048,
    )
    three = read_channels([OBSPY / "io/seg2/tests/data/20130107_103041000.CET.3c.cont.0.seg2.gz"], settings, Metadata())
    assert sorted(one.component for one in three) == ["E", "N", "Z"]
    path = OBSPY / "io/segy/tests/data/ld0042_file_00018.sgy_first_trace"
    (channel,) = read_channels([path], settings, Metadata())
    assert np.array_equal(channel.read(-9, 99).samples, np.load(f"{path}.npy").ravel())


def test_residuals_measured_elsewhere_give_the_same_image(tmp_path, from_sac):
    measurements = read_measurements(from_sac.parent / "out" / "measurements.h5")
    band, lines = measurements.bands[0], ["event,station,low_hz,high_hz,lapse_s,residual"]
    for record, values in enumerate(band.residuals()):
        names = f"{measurements.records['event'][record]},{measurements.records['station'][record]}"
        lines += [
            f"{names},4,8,{band.columns['coda_start_s'][record] + 0.25 * (index + 0.5):.5f},{value:.6f}"
            for index, value in enumerate(values)
        ][::-1]
    (tmp_path / "residuals.csv").write_text("\n".join([*lines, "E1,NEW,4,8,5,1", "E1,NEW,4,8,5.25,1"]))
    for name, header, places in (
        ("events", "event,latitude,longitude,depth_km", EVENTS),
        ("stations", "station,lat,lon,elevation_m", STATIONS),
    ):
        (tmp_path / f"{name}.csv").write_text(
            "\n".join([header, *(f"{key},{a},{b},{c}" for key, (a, b, c) in places.items())])
        )
    study = tmp_path / "study.toml"
    study.write_text(
        STUDY.replace(
            'waveforms = "data"', 'residuals = "residuals.csv"\nevents = "events.csv"\nstations = "stations.csv"'
        )
    )
    expected = gc.run(from_sac)["backprojection"].alpha
    np.testing.assert_allclose(gc.run(study)["backprojection"].alpha, expected, atol=1e-4)
    assert records_csv(study)[-1]["coda_status"] == "no station position"
    distances_km = [float(row["distance_km"]) for row in records_csv(study)[:-1]]
    assert distances_km == pytest.approx(measurements.records["distance_km"], abs=0.01)
    assert (tmp_path / "out" / "report.html").read_text().partition("Hypocentral distances were ")[2][0].isdigit()
    (tmp_path / "residuals.csv").write_text("\n".join([*lines, lines[5]]))
    with pytest.raises(gc.InputError, match=r"residuals.csv, line \d+: lapse_s repeats"):
        gc.run(study)


@pytest.mark.parametrize("rate_hz", [10, 128, 100.0011, 48_000])
def test_sampling_rates_are_not_rounded(tmp_path, rate_hz):
    surveys.sac_trace(rate_hz=rate_hz, from_s=0, to_s=2).write(str(tmp_path / "one.sac"))
    assert read_channel(tmp_path / "one.sac", "", DataSettings(waveforms=".")).rate_hz == pytest.approx(
        rate_hz, rel=1e-7
    )
