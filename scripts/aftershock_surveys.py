"""Surveys with unlisted aftershocks, reflections and changing stations, whose every energy is known.

Each trace is white noise under an analytic envelope, so nothing here comes from the package's own simulators.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from obspy import Stream, Trace, UTCDateTime
from scipy.signal import butter, sosfiltfilt

from gpu_coda.measure.envelope_windows import window_edges_s
from gpu_coda.physics.coda_models import log_diffusion, log_paasschens
from gpu_coda.study.measuring import measure
from gpu_coda.study.schema import load_study

RATE_HZ = 50
VP_KM_S = 5.2
VS_KM_S = 3.0
START = UTCDateTime(2020, 1, 1)
DAY_S = 86400
LAPSE_S = np.arange(-16, 60, 1 / RATE_HZ)
REFLECTOR_KM = 28.0
STUDY = f"""methods = ["envelope"]
data = {{ waveforms = "waveforms", events = "events.csv", stations = "stations.csv" }}
velocity = {{ vp_km_s = {VP_KM_S}, vs_km_s = {VS_KM_S} }}
measure.bands_hz = [[4, 8]]
"""


def envelope(distance_km, lapse_s, volcano=False, direct=1.0):
    """A direct S pulse and a coda, or a volcano's slow rise; before either, a P coda a tenth as strong."""
    s_travel_s = distance_km / VS_KM_S
    coda_s = np.maximum(lapse_s, 1.05 * s_travel_s)
    if volcano:
        energy = np.exp(log_diffusion(distance_km, coda_s, VS_KM_S, 0.5) - 0.15 * coda_s)
    else:
        energy = np.exp(log_paasschens(distance_km, coda_s, VS_KM_S, 0.05) - 0.12 * coda_s)
    stages = [lapse_s < distance_km / VP_KM_S, lapse_s < s_travel_s, lapse_s < s_travel_s + 0.5]
    return energy * np.select(stages, [0, 0.1, 1 if volcano else 1 + 5 * direct], 1)


@dataclass
class Survey:
    """An event a day. Sizes, gains, direct waves and the stations' decays all scatter."""

    events: int = 40
    stations: int = 16
    seed: int = 0
    volcano: bool = False
    reflection: float = 0.0
    """The energy of a deep reflection for a second, over the coda's."""
    aftershocks: float = 0.0
    """The share of events that have one, 9 to 27 s after S."""
    added: tuple[float, float] = (0.3, 10)
    """The range of what it adds, over the energy of the next 5 s."""
    apart_km: float = 1.0
    """How far it is from its event, as a standard deviation along each axis."""
    noise: float = 0.02
    """Over the energy 30 s after S, for a typical record."""
    earlier: float = 0.0
    """Likewise at P, the coda of an event that came 40 s before each."""
    gain: Callable = lambda event, station: 1.0
    """On the event's energy."""
    recorder: Callable = lambda samples, event, station: samples

    def __post_init__(self):
        random = np.random.default_rng(self.seed)
        self.sources_km = random.uniform([-10, -10, 2], [10, 10, 12], (self.events, 3))
        self.stations_km = random.uniform([-16, -16, 0], [16, 16, 0], (self.stations, 3))
        levels = random.normal(0, 0.7, (self.events, 1)) + random.normal(0, 0.5, self.stations)
        self._levels = np.exp(levels + random.normal(0, 0.25, self.distances_km.shape))
        self._decays_per_s = random.normal(0, 0.01, self.stations) + random.normal(0, 0.004, self.distances_km.shape)
        self._directs = random.lognormal(0, 0.6, (2, *self.distances_km.shape))
        self.delays_s = np.where(
            random.random(self.events) < self.aftershocks, random.uniform(9, 27, self.events), np.nan
        )
        self._others_km = self.sources_km + random.normal(0, self.apart_km, self.sources_km.shape)
        self._others_km[:, 2] = np.abs(self._others_km[:, 2])
        self.rises = np.exp(random.uniform(*np.log(self.added), self.events))

    @property
    def distances_km(self):
        return np.linalg.norm(self.sources_km[:, None] - self.stations_km, axis=-1)

    def own(self, event, station):
        distance_km = self.distances_km[event, station]
        energy = envelope(distance_km, LAPSE_S, self.volcano, self._directs[0, event, station])
        mirrored_km = self.sources_km[event] * [1, 1, -1] + [0, 0, 2 * REFLECTOR_KM]
        after_s = LAPSE_S - np.linalg.norm(mirrored_km - self.stations_km[station]) / VS_KM_S
        energy *= 1 + self.reflection * (after_s > 0) * np.exp(-np.abs(after_s))
        return self._heard(energy, LAPSE_S, event, station)

    def other(self, event, station):
        delay_s = self.delays_s[event]
        if np.isnan(delay_s):
            return np.zeros(len(LAPSE_S))
        typical_km = np.median(self.distances_km[event])
        next_s = typical_km / VS_KM_S + np.linspace(0, 5, 100)
        own, theirs = (envelope(typical_km, next_s + shift_s, self.volcano).sum() for shift_s in (delay_s, 0))
        distance_km = np.linalg.norm(self._others_km[event] - self.stations_km[station])
        energy = envelope(distance_km, LAPSE_S - delay_s, self.volcano, self._directs[1, event, station])
        return self._heard(self.rises[event] * own / theirs * energy, LAPSE_S - delay_s, event, station)

    def _earlier_coda(self, event, station):
        distance_km = self.distances_km[event, station]
        at_p = envelope(distance_km, np.array(distance_km / VP_KM_S + 40), self.volcano)
        return self._heard(envelope(distance_km, LAPSE_S + 40, self.volcano) / at_p, LAPSE_S, event, station)

    def _heard(self, energy, lapse_s, event, station):
        site = self._levels[event, station] * np.exp(-self._decays_per_s[event, station] * lapse_s)
        return self.gain(event, station) * site * energy

    def write(self, folder):
        """Returns the study's path."""
        random = np.random.default_rng([self.seed, 1])
        typical_km = np.median(self.distances_km)
        late = envelope(typical_km, np.array(typical_km / VS_KM_S + 30), self.volcano)
        noise = self.noise * late
        (folder / "waveforms").mkdir(parents=True, exist_ok=True)
        for event in range(self.events):
            stream = Stream()
            for station in range(self.stations):
                energy = self.own(event, station) + self.other(event, station) + noise
                energy += self.earlier * late * self._earlier_coda(event, station)
                samples = self.recorder(np.sqrt(energy) * random.normal(size=len(LAPSE_S)), event, station)
                codes = {"network": "XX", "station": f"S{station}", "channel": "HHZ", "delta": 1 / RATE_HZ}
                stream += Trace(samples.astype("f4"), codes | {"starttime": START + DAY_S * event + LAPSE_S[0]})
            stream.write(folder / "waveforms" / f"{event:04}.mseed", "MSEED")
        rows = [f"{n},{START + DAY_S * n},{x},{y},{z},{1 + n % 3}" for n, (x, y, z) in enumerate(self.sources_km)]
        (folder / "events.csv").write_text("\n".join(["event,time,x_km,y_km,depth_km,magnitude", *rows]))
        rows = [f"S{n},{x},{y},0" for n, (x, y, _) in enumerate(self.stations_km)]
        (folder / "stations.csv").write_text("\n".join(["station,x_km,y_km,depth_km", *rows]))
        (folder / "study.toml").write_text(STUDY)
        return folder / "study.toml"

    def windows(self, folder, **changes):
        """(records, windows) twice: the energies measured in the first band, and ln of all energy over the own."""
        study = load_study(self.write(folder), {key.replace("__", "."): value for key, value in changes.items()})
        self.measurements = measure(study)
        records = self.measurements.records
        edges_s = window_edges_s(study.settings.sections)
        columns = self.measurements.bands[0].columns
        energies = np.transpose([columns[f"envelope_energy_{window}"] for window in range(1, len(edges_s))])
        excess = []
        for event, station, s_travel_s in zip(records["event"], records["station"], records["s_travel_s"], strict=True):
            firsts = np.searchsorted(LAPSE_S, s_travel_s + edges_s)
            own, other = (
                np.add.reduceat(energy(int(event), int(station[1:])), firsts)[:-1] for energy in (self.own, self.other)
            )
            excess.append(np.log1p(other / (own + 1e-300)))
        return energies, np.array(excess)

    def window_losses(self, samples, recorded, event, station):
        """ln of the energy that a recorder takes from each default window, at 4-8 Hz."""
        along = np.linspace(0, 1, 8)
        firsts = np.searchsorted(LAPSE_S, self.distances_km[event, station] / VS_KM_S + 12.6 * along + 17.4 * along**2)
        filtered = sosfiltfilt(butter(4, (4, 8), "bandpass", fs=RATE_HZ, output="sos"), [samples, recorded])
        return -np.diff(np.log(np.add.reduceat(filtered**2, firsts, axis=1)[:, :-1]), axis=0)[0]

    def gain_steps(self):
        """After `windows`: for each station that was given steps, the first event of each new gain."""
        records = self.measurements.records
        steps = {}
        for station, start in sorted({*zip(records["station"], records["gain_from"], strict=True)}):
            if start:
                steps.setdefault(int(station[1:]), []).append(round((UTCDateTime(start) - START) / DAY_S))
        return steps
