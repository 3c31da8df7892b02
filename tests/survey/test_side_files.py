"""Positions that come from tables and inventories."""

import pytest

from gpu_coda.formats.data_settings import DataSettings
from gpu_coda.store.measurements import read_measurements
from gpu_coda.survey.metadata import Metadata
from gpu_coda.survey.reading import read_channels
from tests.survey_files import write_hammer_survey, write_miniseed
from tests.surveys import measured

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:obspy")


def test_a_gather_without_geometry_takes_it_from_tables(tmp_path):
    write_hammer_survey(tmp_path / "shots")
    path = tmp_path / "shots" / "line 1.SGY"
    content = bytearray(path.read_bytes())
    for start in range(3600, len(content), 240 + 16000):
        content[start + 72 : start + 88] = bytes(16)
    path.write_bytes(content)
    (tmp_path / "e.csv").write_text(
        "event,x_m,y_m,depth_m\n" + "".join(f"line 1:{101 + shot},{9 * shot},6,0\n" for shot in range(8))
    )
    (tmp_path / "s.csv").write_text(
        "station,x_m,y_m,elevation_m\n" + "".join(f"{number + 1},{4 * number},0,0\n" for number in range(12))
    )
    settings = DataSettings(waveforms=".", events="e.csv", stations="s.csv")
    channels = read_channels([path], settings, Metadata.read(settings, tmp_path))
    assert len({(channel.source, channel.site) for channel in channels if not channel.problem}) == 96


@pytest.mark.parametrize("events", ["data/events.xml", "untimed.csv"])
def test_residuals_measured_elsewhere_take_stations_from_their_epoch(tmp_path, events):
    study = write_miniseed(tmp_path, "events")
    (tmp_path / "untimed.csv").write_text("event,latitude,longitude,depth_km\nE1,46.2,7.5,4\n")
    (tmp_path / "r.csv").write_text(
        "event,station,low_hz,high_hz,lapse_s,residual\nE1,AAA,4,8,5,1.1\nE1,AAA,4,8,5.5,0.9\n"
    )
    measured(study, data={"residuals": "r.csv", "events": events, "stations": "data/stations.xml"})
    assert read_measurements(tmp_path / "out" / "measurements.h5").records["station_position"].tolist() == [
        [46.25, 7.55, -0.9]
    ]
