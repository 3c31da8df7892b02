"""How many of the coda windows that are kept in a swarm hold mostly another event's energy.

Events of a Gutenberg-Richter law come at random times and places. Each is noise under Paasschens's envelope,
so the share of every window that is its own is known. The catalogue has their magnitudes, or has not.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from obspy import Stream, Trace, UTCDateTime

from gpu_coda.physics.coda_models import log_paasschens
from gpu_coda.study.measuring import measure
from gpu_coda.study.schema import load_study
from scripts.tables import header, row

RATE_HZ = 50
VP_KM_S = 5.2
VS_KM_S = 3.0
START = UTCDateTime(2020, 1, 1)
STATIONS_KM = np.array([[3.0, 1, 0], [-8, 6, 0], [12, -14, 0], [-25, -20, 0]])
STUDY = f"""methods = ["backprojection"]
data = {{ waveforms = "swarm.mseed", events = "events.csv", stations = "stations.csv" }}
velocity = {{ vp_km_s = {VP_KM_S}, vs_km_s = {VS_KM_S} }}
measure.bands_hz = [[4, 8]]
"""


def envelope(distance_km, lapse_s):
    """With a direct S pulse, and a P coda a tenth as strong as the S coda's start."""
    s_travel_s = distance_km / VS_KM_S
    coda_s = np.maximum(lapse_s, 1.05 * s_travel_s)
    energy = np.exp(log_paasschens(distance_km, coda_s, VS_KM_S, 0.05) - 0.15 * coda_s)
    stages = [lapse_s < distance_km / VP_KM_S, lapse_s < s_travel_s, lapse_s < s_travel_s + 0.4]
    return energy * np.select(stages, [0, 0.1, 6], 1)


def trial(folder, events, apart_s, with_magnitudes):
    """Records kept, and for each window that is kept, the share of its energy that is its own event's."""
    random = np.random.default_rng(1)
    origins_s = 30 + np.cumsum(random.exponential(apart_s, events))
    magnitudes = 0.3 + random.exponential(1 / np.log(10), events)
    sources_km = random.uniform([-5, -5, 2], [5, 5, 8], (events, 3))
    times_s = np.arange(0, origins_s[-1] + 80, 1 / RATE_HZ)

    def energy(event, station, at_s):
        distance_km = np.linalg.norm(sources_km[event] - STATIONS_KM[station])
        return 10 ** (2 * magnitudes[event]) * envelope(distance_km, at_s - origins_s[event])

    stream = Stream()
    totals = [sum(energy(event, station, times_s) for event in range(events)) for station in range(len(STATIONS_KM))]
    for station, total in enumerate(totals):
        samples = np.sqrt(total + 1e-7) * random.normal(size=len(times_s))
        stream += Trace(samples, {"station": f"S{station}", "channel": "HHZ", "starttime": START, "delta": 1 / RATE_HZ})
    stream.write(folder / "swarm.mseed", "MSEED")
    listed = (magnitudes + random.normal(0, 0.2, events)).round(2) if with_magnitudes else [""] * events
    lines = [f"{n},{START + origins_s[n]},{','.join(map(str, sources_km[n]))},{listed[n]}" for n in range(events)]
    (folder / "events.csv").write_text("\n".join(["event,time,x_km,y_km,depth_km,magnitude", *lines]))
    lines = [f"S{station},{x_km},{y_km},0" for station, (x_km, y_km, _) in enumerate(STATIONS_KM)]
    (folder / "stations.csv").write_text("\n".join(["station,x_km,y_km,depth_km", *lines]))
    (folder / "study.toml").write_text(STUDY)

    measurements = measure(load_study(folder / "study.toml"))
    band = measurements.bands[0]
    shares = []
    for record, residuals in zip(band.usable(), band.residuals(), strict=True):
        event = int(measurements.records["event"][record])
        station = int(measurements.records["station"][record][1:])
        lapse_s = band.columns["coda_start_s"][record] + band.step_s * (np.flatnonzero(np.isfinite(residuals)) + 0.5)
        at_s = origins_s[event] + lapse_s
        shares.append(energy(event, station, at_s) / np.interp(at_s, times_s, totals[station]))
    return len(shares), np.concatenate(shares)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=150)
    events = parser.parse_args().events
    header("Mean time between events", "Magnitudes", "Records kept", "Windows kept", "Mostly another event's")
    for apart_s in (15, 60):
        for with_magnitudes in (True, False):
            with tempfile.TemporaryDirectory() as folder:
                kept, shares = trial(Path(folder), events, apart_s, with_magnitudes)
            records = f"{kept} of {events * len(STATIONS_KM)}"
            known = "±0.2" if with_magnitudes else "none"
            row(f"{apart_s} s", known, records, f"{len(shares):,}", f"{np.mean(shares < 0.5):.1%}")


if __name__ == "__main__":
    main()
