"""Waveforms of known media for validating inversions, from analogue_envelopes.c and not from the package."""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from obspy import UTCDateTime
from obspy.io.sac import SACTrace

from gpu_coda.earth.frame import Frame
from scripts import two_bodies
from scripts.plain_transport import compiled

FRAME = Frame(10.0, 20.0, given=True)
QUANTITIES = "scattering_per_km", "absorption_per_s"
RATE_HZ, BEFORE_S, AFTER_S = 50.0, 15.0, 34.0
BIN_S, STEP_S = 0.5, 0.25
STUDY = """\
methods = {methods}
[data]
waveforms = "sac"
[velocity]
{velocity}
[grid]
origin = [10.0, 20.0]
x_km = [-30, 30]
y_km = [-30, 30]
depth_km = [0, 30]
blocks = [24, 24, 12]
[measure]
bands_hz = [[4, 8]]
"""


@dataclass(frozen=True)
class Case:
    medium: Callable = two_bodies.two_bodies
    seed: int = 0
    surface_km_s: float = two_bodies.SPEED_KM_S
    gradient_per_s: float = 0.0
    mean_cosine: float = 0.0
    """The medium's scattering is raised so that g (1 - mean cosine) is as given."""
    stations: int = 30
    events: int = 100
    records: int = 1500
    particles: int = 80_000
    gradient_known: bool = True
    """If not, the study has the speed at 5 km throughout."""

    def direct_s(self, survey):
        squared_km2 = ((survey.sources_km - survey.stations_km) ** 2).sum(axis=1)
        if not self.gradient_per_s:
            return np.sqrt(squared_km2) / self.surface_km_s
        speeds = self.surface_km_s * (self.surface_km_s + self.gradient_per_s * survey.sources_km[:, 2])
        return np.arccosh(1 + self.gradient_per_s**2 * squared_km2 / (2 * speeds)) / self.gradient_per_s

    @property
    def velocity_table(self):
        if not self.gradient_known:
            return f"vs_km_s = {self.surface_km_s + 5 * self.gradient_per_s}"
        speeds_km_s = [self.surface_km_s, self.surface_km_s + 80 * self.gradient_per_s]
        return f"depth_km = [0, 80]\nvs_km_s = {speeds_km_s}"


def uniform(points_km):
    return np.full(points_km.shape[:-1], 0.05), np.full(points_km.shape[:-1], 0.1)


def moved_bodies(points_km):
    scattering_per_km = 0.025 * (1 + 4 * two_bodies.gaussian(points_km, (6, 8, 6), 4))
    absorption_per_s = 0.07 * (1 + 2 * two_bodies.gaussian(points_km, (-6, -7, 5), 4))
    return scattering_per_km, absorption_per_s


def clear_body(points_km):
    scattering_per_km = 0.1 * 0.2 ** two_bodies.gaussian(points_km, (-7, 6, 4), 5)
    return scattering_per_km, two_bodies.two_bodies(points_km)[1]


def opaque_edifice(points_km):
    """A volcano whose mean free path falls to 500 m at the surface."""
    flattened_km = points_km * [1, 1, 2.2]
    scattering_per_km = 0.02 * 100 ** two_bodies.gaussian(flattened_km, (-5, 4, 0), 7)
    return scattering_per_km, two_bodies.two_bodies(points_km)[1]


def checkerboard(points_km):
    east, north, down = np.moveaxis(points_km, -1, 0)
    fading = np.exp(-((down / 14) ** 2))
    scattering_per_km = 0.05 * 2.5 ** (np.sin(np.pi * east / 12) * np.sin(np.pi * north / 12) * fading)
    absorption_per_s = 0.1 * 2 ** (np.cos(np.pi * east / 16) * np.cos(np.pi * north / 16) * fading)
    return scattering_per_km, absorption_per_s


CASES = {
    "two bodies": Case(),
    "another seed": Case(seed=1),
    "moved and weaker": Case(moved_bodies, seed=2),
    "low-scattering body": Case(clear_body, seed=3),
    "opaque edifice": Case(opaque_edifice, seed=7),
    "checkerboard": Case(checkerboard, seed=4),
    "velocity gradient": Case(seed=5, surface_km_s=2.6, gradient_per_s=0.05),
    "forward scattering": Case(seed=6, mean_cosine=0.5),
}
UNMODELLED = {
    f"{name} {seed}": Case(uniform, seed, stations=20, events=60, records=800, particles=40_000, **physics)
    for name, physics in (
        ("forward scattering", {"mean_cosine": 0.7}),
        ("unknown gradient", {"surface_km_s": 2.6, "gradient_per_s": 0.05, "gradient_known": False}),
    )
    for seed in (11, 12, 13)
}
"""Uniform media that break the inversion's assumptions."""


def envelopes(case, survey):
    """(records, bins): energy per km³ against delay."""
    function = compiled("analogue_envelopes.c").envelopes
    whole, number, array = ctypes.c_int, ctypes.c_float, np.ctypeslib.ndpointer(flags="C")
    function.argtypes = (
        array,
        whole,
        whole,
        *[number] * 4,
        array,
        whole,
        *[array] * 4,
        number,
        whole,
        number,
        *[whole] * 3,
        array,
    )
    down_km, north_km, east_km = np.meshgrid(np.arange(61) / 2, *[np.arange(-60, 61) / 2] * 2, indexing="ij")
    scattering, absorption = case.medium(np.stack([east_km, north_km, down_km], axis=-1))
    medium = np.stack([scattering / (1 - case.mean_cosine), absorption], axis=-1, dtype=np.float32)
    ground = medium, 121, 61, 0.5, case.surface_km_s, case.gradient_per_s, case.mean_cosine

    radii_km = np.maximum(np.linalg.norm(survey.sources_km - survey.stations_km, axis=1) / 5, 2)
    caps_km = np.maximum(radii_km - survey.sources_km[:, 2], 0)
    volumes_km3 = np.pi / 3 * (4 * radii_km**3 - caps_km**2 * (3 * radii_km - caps_km))
    bins = int(AFTER_S / BIN_S)
    direct_s = case.direct_s(survey)
    energies = np.empty((len(radii_km), bins))
    for station in np.unique(survey.stations):
        own = np.flatnonzero(survey.stations == station)
        balls = np.ascontiguousarray([*survey.sources_km[own].T, radii_km[own] ** 2], np.float32)
        sums = np.zeros((len(own), bins))
        clock = STEP_S, int((1.2 * direct_s[own].max() + AFTER_S) / STEP_S), BIN_S, bins
        start_km = survey.stations_km[own[0]].astype(np.float32)
        function(*ground, start_km, len(own), *balls, *clock, case.particles, 100 * case.seed + int(station), sums)
        energies[own] = sums / (case.particles * volumes_km3[own, None] * BIN_S)
    return energies


def write_waveforms(case, folder):
    """A record's level scatters by 0.3 in ln E, and its direct wave by 0.6 more. Returns the ln sizes and gains."""
    survey = two_bodies.survey(case.seed, case.stations, case.events, case.records)
    random = np.random.default_rng([case.seed, 1])
    log_sizes = random.normal(0, 1.5, case.events)
    log_gains = random.normal(0, 0.7, case.stations)
    energies = envelopes(case, survey) * np.exp(30 + log_sizes[survey.events] + log_gains[survey.stations])[:, None]
    write_records(survey, case.direct_s(survey), {None: energies}, random, folder)
    return log_sizes, log_gains


def _noise(random, samples, band_hz):
    """Of unit variance, and white if there is no band."""
    white = random.normal(size=samples)
    if band_hz is None:
        return white
    frequencies_hz = np.fft.rfftfreq(samples, 1 / RATE_HZ)
    within = (frequencies_hz >= band_hz[0]) & (frequencies_hz < band_hz[1])
    return np.fft.irfft(np.fft.rfft(white) * within / np.sqrt(within.mean()), samples)


def write_records(survey, directs_s, energies_by_band, random, folder):
    """From (records, bins) mean squares. The errors of a record's level and of its direct wave are in all bands."""
    factors = np.exp(random.normal(0, 0.3, (len(directs_s), 1))) * np.ones(int(AFTER_S / BIN_S))
    factors[:, 0] *= random.lognormal(0, 0.6, len(directs_s))
    (folder / "sac").mkdir(parents=True, exist_ok=True)
    for record, direct_s in enumerate(directs_s):
        lapse_s = np.arange(-BEFORE_S, direct_s + AFTER_S, 1 / RATE_HZ)
        bins = np.floor((lapse_s - direct_s) / BIN_S).astype(int)
        samples = np.zeros(len(lapse_s))
        for band_hz, energies in energies_by_band.items():
            own = energies[record] * factors[record]
            energy = np.where(bins >= 0, own[bins.clip(0, len(own) - 1)], 0)
            samples += np.sqrt(energy + 0.01 * own[-8:].mean()) * _noise(random, len(lapse_s), band_hz)
        trace = SACTrace(data=samples.astype(np.float32), delta=1 / RATE_HZ, lcalda=False)
        trace._flush_headers()
        trace.reftime = UTCDateTime(2020, 1, 1) + 3600 * int(survey.events[record])
        trace.b, trace.o, trace.a, trace.t0 = -BEFORE_S, 0.0, direct_s / 3**0.5, direct_s
        trace.evla, trace.evlo = map(float, FRAME.to_degrees(*survey.sources_km[record, :2]))
        trace.stla, trace.stlo = map(float, FRAME.to_degrees(*survey.stations_km[record, :2]))
        trace.evdp, trace.stel, trace.kcmpnm = float(survey.sources_km[record, 2]), 0.0, "HHZ"
        trace.kevnm, trace.kstnm = f"E{survey.events[record]}", f"S{survey.stations[record]}"
        trace.write(str(folder / "sac" / f"{trace.kevnm}.{trace.kstnm}.sac"))


def study_of(name, work, methods=("envelope",)):
    """The path of the case's study. Its waveforms are made unless they are there already."""
    case = (CASES | UNMODELLED)[name]
    folder = work / name.replace(" ", "_")
    if not (folder / "study.toml").exists():
        write_waveforms(case, folder)
    return write_study(case, folder, methods)


def write_study(case, folder, methods=("envelope",)):
    (folder / "study.toml").write_text(STUDY.format(methods=list(methods), velocity=case.velocity_table))
    return folder / "study.toml"


def centres_km(image):
    down, north, east = np.meshgrid(image["depth"], image["y"], image["x"], indexing="ij")
    return np.stack([east, north, down], axis=-1)


def true_fields(image, case):
    return case.medium(centres_km(image))


def scored_blocks(image):
    """Those within the network: 18 km of its centre each way, and above 15 km."""
    return (np.abs(centres_km(image)) <= [18, 18, 15]).all(axis=-1)


def correlations(values, image, case):
    """With the logarithms of the true scattering and of the true absorption."""
    kept = scored_blocks(image) & np.isfinite(values)
    return [np.corrcoef(values[kept], np.log(truth[kept]))[0, 1] for truth in true_fields(image, case)]


class Score(NamedTuple):
    """Of an envelope image. Correlations are of logarithms."""

    scattering: float
    absorption: float
    leaks: tuple[float, float]
    """The correlation of each image with the other's truth."""
    backgrounds: tuple[float, float]
    """The median of each image over its truth."""

    @classmethod
    def of(cls, image, case):
        fields = [image[name].values for name in QUANTITIES]
        of_scattering, of_absorption = (correlations(np.log(values), image, case) for values in fields)
        ratios = np.divide(fields, true_fields(image, case))[:, scored_blocks(image)]
        leaks = of_scattering[1], of_absorption[0]
        return cls(of_scattering[0], of_absorption[1], leaks, tuple(np.nanmedian(ratios, axis=1)))
