"""Small surveys with a known coda Q, written by ObsPy and independent of the package's simulator."""

import csv
from pathlib import Path

import numpy as np
from obspy import UTCDateTime
from obspy.geodetics import gps2dist_azimuth
from obspy.io.sac import SACTrace

VP_KM_S, VS_KM_S = 5.2, 3.0
ORIGIN = UTCDateTime(2021, 3, 14, 1, 2, 3)
DECAY_PER_S = 0.2
QC_INV = DECAY_PER_S / (2 * np.pi * 6)  # in the 4-8 Hz band
EVENTS = {"E1": (46.2, 7.5, 4.0), "E2": (46.23, 7.46, 6.5), "E3": (46.17, 7.53, 3.0)}
STATIONS = {"AAA": (46.25, 7.55, 900.0), "BBB": (46.15, 7.45, 1200.0), "CCC": (46.22, 7.42, 700.0)}
STUDY = """\
methods = ["backprojection"]
[data]
waveforms = "data"
[velocity]
vp_km_s = 5.2
vs_km_s = 3.0
[measure]
bands_hz = [[4, 8]]
[grid]
blocks = [8, 8, 6]
"""


def distance_km(event, station):
    across_km = gps2dist_azimuth(*event[:2], *station[:2])[0] / 1000
    return np.hypot(across_km, event[2] + station[2] / 1000)


def seismogram(distance_km, rate_hz=50.0, from_s=-15.0, to_s=45.0, seed=0, noise=0.02, scale=1.0, p_coda=0.1):
    """Noise under the envelope of single scattering, with direct pulses. `scale` shrinks time."""
    random = np.random.default_rng(seed)
    lapse_s = (from_s + np.arange(round((to_s - from_s) * rate_hz)) / rate_hz) / scale
    p_s, s_s = distance_km / VP_KM_S, distance_km / VS_KM_S
    ratio = np.maximum(lapse_s / s_s, 1.02)
    energy = np.log((ratio + 1) / (ratio - 1)) / ratio / s_s**2 * np.exp(-DECAY_PER_S * np.maximum(lapse_s, s_s))
    energy *= np.select([lapse_s < p_s, lapse_s < s_s, lapse_s < s_s + 0.3], [0, p_coda, 8], 1)
    return (1e4 * np.sqrt(energy) * random.normal(size=len(lapse_s)) + noise * random.normal(size=len(lapse_s))).astype(
        "f4"
    )


def sac_trace(event="E1", station="AAA", rate_hz=50.0, from_s=-15.0, to_s=45.0, seed=0, hours=0.0, **headers):
    """With an origin and both picks, unless `headers` set them to None."""
    source, site = EVENTS.get(event, event), STATIONS.get(station, station)
    length_km = distance_km(source, site)
    trace = SACTrace(data=seismogram(length_km, rate_hz, from_s, to_s, seed), delta=1 / rate_hz, lcalda=False)
    trace._flush_headers()
    trace.reftime = ORIGIN + 3600 * hours
    defaults = {
        "b": from_s,
        "o": 0.0,
        "a": length_km / VP_KM_S,
        "t0": length_km / VS_KM_S,
        "kcmpnm": "HHZ",
        "knetwk": "XX",
    }
    defaults |= dict(zip(("evla", "evlo", "evdp", "stla", "stlo", "stel"), (*source, *site), strict=True))
    defaults |= {"kstnm": station if station in STATIONS else "STA", "kevnm": event if event in EVENTS else None}
    for name, value in (defaults | headers).items():
        setattr(trace, name, value)
    return trace


def survey_traces(**headers):
    return {
        f"{event}.{station}.sac": sac_trace(event, station, seed=10 * row + column, hours=row, **headers)
        for row, event in enumerate(EVENTS)
        for column, station in enumerate(STATIONS)
    }


def write_study(folder, traces=None, text=STUDY):
    for name, trace in (survey_traces() if traces is None else traces).items():
        path = Path(folder, "data", name)
        path.parent.mkdir(parents=True, exist_ok=True)
        trace.write(str(path))
    Path(folder, "study.toml").write_text(text)
    return Path(folder, "study.toml")


def records_csv(study, output="out"):
    with (study.parent / output / "records.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def measured(study, **changes):
    """The rows of records.csv by file. In `changes`, data__components stands for data.components."""
    from gpu_coda.study.measuring import measure
    from gpu_coda.study.schema import load_study

    measure(load_study(study, {key.replace("__", "."): value for key, value in changes.items()}))
    return {row["file"]: row for row in records_csv(study)}


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file() and path.name != ".lock"}


def records_of(folder, files=None, **data):
    """The records of the waveforms in `folder`/data, unmeasured. `files` are texts to write first, by name."""
    from gpu_coda.formats.data_settings import DataSettings
    from gpu_coda.formats.finding import find_waveforms
    from gpu_coda.survey.grouping import group_records
    from gpu_coda.survey.metadata import Metadata
    from gpu_coda.survey.reading import read_channels

    for name, text in (files or {}).items():
        Path(folder, name).write_text(text)
    settings = DataSettings(waveforms="data", **data)
    channels = read_channels(find_waveforms(settings, folder), settings, Metadata.read(settings, folder))
    return group_records(channels, settings.components)
