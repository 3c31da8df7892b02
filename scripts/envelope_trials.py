"""Surveys of known media as window energies, with site effects, covers and swarms, and the scores of their fits."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.signal import lfilter

import gpu_coda as gc
from gpu_coda.backends.choice import choose_backend
from gpu_coda.transport.engine import Fields, Sampling, Transport
from scripts import two_bodies

BIN_S = 0.5
VELOCITY = gc.Velocity.constant(two_bodies.SPEED_KM_S)
COVER_KM = 0.4


def uniform(scattering_per_km=0.05, absorption_per_s=0.1):
    return lambda points_km: np.multiply.outer([scattering_per_km, absorption_per_s], np.ones(points_km.shape[:-1]))


def crust_with_bodies(points_km):
    scattering_per_km, absorption_per_s = two_bodies.two_bodies(points_km)
    return 0.6 * scattering_per_km, absorption_per_s


def random_medium(seed):
    """Log-normal fields with sizes, lengths and depth trends of their own, and two scales each."""
    random = np.random.default_rng([seed, 3])
    logarithms = []
    for middle, most_spread in ((np.log(0.04), 0.8), (np.log(0.1), 0.45)):
        width = random.uniform(3, 6)
        scales = [gaussian_filter(random.normal(size=(80,) * 3), one, mode="wrap") for one in (width, width / 2)]
        pattern = sum(share * one / one.std() for share, one in zip((0.92, 0.39), scales, strict=True))
        trend = random.normal(0, most_spread / 2) * np.exp(-np.arange(80) / 8)[:, None, None]
        logarithms.append(middle + random.normal(0, 0.4) + trend + most_spread * random.uniform(0.5, 1) * pattern)

    def medium(points_km):
        places = np.moveaxis(points_km + np.array([40, 40, 0]), -1, 0)[::-1]
        return np.exp([map_coordinates(one, places, order=1, mode="nearest") for one in logarithms])

    return medium


def uneven_velocity(seed, spread):
    """ln v has this standard deviation, and is noise smoothed over 1.5 or 3 km."""
    pattern = gaussian_filter(
        np.random.default_rng([seed, 4]).normal(size=(31, 61, 61)), 1.5 * (1 + seed % 2), mode="wrap"
    )
    across_km, speeds_km_s = np.arange(-30, 31), two_bodies.SPEED_KM_S * np.exp(spread * pattern / pattern.std())
    return gc.Velocity.volume(across_km, across_km, np.arange(31), speeds_km_s)


@dataclass(frozen=True)
class Trial:
    medium: object = field(default_factory=uniform)
    seed: int = 0
    stations: int = 30
    events: int = 100
    records: int = 1500
    particles: int = 40_000
    cover: bool = False
    """400 m with v = 1.2, b = 0.35, and g from 0.3 at the edge to 4.5 at the centre. The fit is not told of it."""
    swarms: int = 0
    """Each pair of swarm and station then has an error of 0.3 in level, and of 0.22 in each window."""
    ringing: bool = False
    """Each station delays up to 90% of its energy by 0.2 to 3 s, and has a decay of its own."""
    speed_spread: float = 0.0
    """Of `uneven_velocity`, which bends the particles' paths. The fit is not told of it."""
    grid: gc.Grid = two_bodies.GRID
    binned: bool = True
    """Ringing needs short bins. Without them the windows are simulated at once, which is far quicker."""

    def data(self):
        """A record's level scatters by 0.3 in ln E, each window by 0.25, and its direct wave by 0.6 more."""
        random = np.random.default_rng([self.seed, 2])
        survey = two_bodies.survey(self.seed, self.stations, self.events, self.records)
        sources_km = survey.sources_km
        if self.swarms:
            centres_km = random.uniform([-15, -15, 4], [15, 15, 12], (self.swarms, 3))
            sources_km = (
                centres_km[survey.events % self.swarms] + random.normal(0, 0.6, (self.events, 3))[survey.events]
            )
        energies = self._energies(sources_km, survey.stations_km)
        for station in range(self.stations) if self.ringing else ():
            own = survey.stations == station
            kept = np.exp(-BIN_S / random.uniform(0.2, 3))
            trapped = random.uniform(0, 0.9)
            energies[own] = trapped * lfilter([1 - kept], [1, -kept], energies[own]) + (1 - trapped) * energies[own]
            energies[own] *= np.exp(random.normal(0, 0.01) * BIN_S * np.arange(energies.shape[1]))

        firsts = (two_bodies.DELAYS_S / BIN_S).astype(int)
        means = np.add.reduceat(energies, firsts[:-1], axis=1) / np.diff(firsts) if self.binned else energies
        log_energies = np.log(np.where(means > 0, means, np.nan))
        levels = (
            random.normal(0, 1.5, self.events)[survey.events] + random.normal(0, 0.7, self.stations)[survey.stations]
        )
        log_energies += random.normal(levels, 0.3)[:, None] + random.normal(0, 0.25, log_energies.shape)
        log_energies[:, 0] += random.normal(0, 0.6, self.records)
        if self.swarms:
            shape = self.swarms, self.stations
            of_paths = random.normal(0, 0.3, (*shape, 1)) + random.normal(0, 0.22, (*shape, log_energies.shape[1]))
            log_energies += of_paths[survey.events % self.swarms, survey.stations]
        labels = survey.events.astype(str), survey.stations.astype(str)
        return gc.EnvelopeData(sources_km, survey.stations_km, two_bodies.DELAYS_S, np.exp(log_energies), *labels, "Z")

    def _energies(self, sources_km, stations_km):
        """In bins, on a finer grid than any fit's."""
        grid = gc.Grid((-30, 30), (-30, 30), (0, 30), (40, 40, 75 if self.cover else 20))
        points_km = two_bodies.centres_km(grid)
        fields, velocity = np.array(self.medium(points_km)), VELOCITY
        if self.speed_spread:
            velocity = uneven_velocity(self.seed, self.speed_spread)
        if self.cover:
            fields[0, 0] = 0.3 * 15 ** two_bodies.gaussian(points_km[0], (0, 0, 0), 9)
            fields[1, 0] = 0.35
            velocity = gc.Velocity.layers([0, COVER_KM], [1.2, two_bodies.SPEED_KM_S])
        delays_s = np.arange(0, two_bodies.DELAYS_S[-1] + BIN_S, BIN_S) if self.binned else two_bodies.DELAYS_S
        transport = Transport.of(sources_km, stations_km, delays_s, grid, velocity.s_wave)
        # A slow cover lets few of the particles out.
        sampling = Sampling(self.particles * (3 if self.cover else 1), self.seed + 1000, width=1.8)
        return transport.envelopes(choose_backend("auto"), Fields(*fields), sampling).energy_per_km3

    def score(self, image):
        """Under a cover, only below 2.5 km. Correlations and medians are within 18 km each way, and above 15 km."""
        points_km = two_bodies.centres_km(self.grid)
        inside = (np.abs(points_km) <= [18, 18, 15]).all(axis=-1)
        found = []
        for name, truth in zip(Fields._fields, np.log(self.medium(points_km)), strict=True):
            values = np.log(image[name].values)
            unmasked = np.isfinite(values) & (points_km[..., 2] > 2.5 * self.cover)
            kept, unfaded = unmasked & inside, unmasked & (image[f"{name}_supported"].values > 0)
            covered = np.abs(values - truth) < 2 * image[f"{name}_log_uncertainty"].values
            correlation = np.corrcoef(values[kept], truth[kept])[0, 1] if truth.std() > 1e-9 else np.nan
            factors = np.exp(np.abs(values - np.median(values[kept])))
            own = [correlation, np.exp(np.median((values - truth)[kept]))]
            for blocks in (unfaded, unmasked):
                own += [blocks.sum(), covered[blocks].sum(), factors[blocks].max(initial=1)]
            found.append(own)
        return Score(*np.transpose(found), float(image.structure_p_value), float(image.get("speed_rms", np.nan)))


class Score(NamedTuple):
    """Each but the last two is of scattering and of absorption."""

    correlations: np.ndarray
    medians: np.ndarray
    """Over the truth."""
    unfaded: np.ndarray
    covered: np.ndarray
    """Unfaded blocks within two standard deviations of the truth."""
    contrasts: np.ndarray
    """The greatest factor between an unfaded block and the median."""
    unmasked: np.ndarray
    all_covered: np.ndarray
    all_contrasts: np.ndarray
    p_value: float
    speed_rms: float
    """NaN unless held-out clusters favour lateral structure."""
