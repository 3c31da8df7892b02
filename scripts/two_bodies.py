"""A survey over a scattering body and an absorbing one, for benchmarks and validations."""

from dataclasses import dataclass

import numpy as np

import gpu_coda as gc
from gpu_coda.transport.engine import Fields

SPEED_KM_S = 3.0
DELAYS_S = np.array([0, 2, 5, 8, 12, 17, 23, 30.0])
GRID = gc.Grid((-30, 30), (-30, 30), (0, 30), (24, 24, 12))


@dataclass(frozen=True)
class Survey:
    sources_km: np.ndarray
    stations_km: np.ndarray
    events: np.ndarray
    stations: np.ndarray


def survey(seed=0, stations=30, events=100, records=1500):
    random = np.random.default_rng(seed)
    stations_km = np.c_[random.uniform(-20, 20, (stations, 2)), np.zeros(stations)]
    sources_km = random.uniform([-17, -17, 2], [17, 17, 14], (events, 3))
    event, station = np.divmod(np.sort(random.choice(events * stations, records, replace=False)), stations)
    return Survey(sources_km[event], stations_km[station], event, station)


def gaussian(points_km, centre_km, width_km):
    return np.exp(-((points_km - centre_km) ** 2).sum(axis=-1) / (2 * width_km**2))


def two_bodies(points_km):
    scattering_per_km = 0.05 * (1 + 4 * gaussian(points_km, (-7, 6, 4), 3.5))
    absorption_per_s = 0.1 * (1 + 2 * gaussian(points_km, (8, -5, 4), 4))
    return Fields(scattering_per_km, absorption_per_s)


def centres_km(grid):
    return grid.centres_km().reshape(*grid.shape, 3)
