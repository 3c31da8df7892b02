"""Problems that the benchmarks, the validation scripts and the tests share."""

from dataclasses import replace

import numpy as np

import gpu_coda as gc
from gpu_coda.common.files import shipped
from gpu_coda.earth.frame import Frame
from gpu_coda.formats.catalogue import read_event_table, read_station_table

VS_KM_S = 3.3
UNIFORM = gc.Velocity.constant(VS_KM_S)
GALERAS_DEPTHS_KM = [-4.2, -2.2, -0.2, 3.8, 21.8, 39.8]
GALERAS_VS_KM_S = [1.966, 2.079, 2.247, 3.371, 3.820, 4.494]


def cube(blocks=32):
    """The test case's 20 km cube."""
    return gc.Grid((-10, 10), (-10, 10), (-4.2, 15.8), (blocks,) * 3)


def column(blocks=(50, 50, 50)):
    """The thesis's Galeras grid."""
    return gc.Grid((-10, 10), (-10, 10), (-4.2, 45.8), blocks)


def galeras(records=1564, windows=40, seed=0, velocity=UNIFORM):
    """Random pairs of the Galeras events and stations, with white residuals from 1.5 times the S time.

    Beyond the thesis's size, the catalogue grows too: each copy of it is moved a little.
    """
    random, frame, folder = np.random.default_rng(seed), Frame(1.23, -77.36), shipped("data_samples") / "galeras"
    events_km = frame.positions_km(np.array([event.position[:3] for event in read_event_table(folder / "events.csv")]))
    stations_km = frame.positions_km(
        np.array([place[:3] for place in read_station_table(folder / "stations.csv").values()])
    )
    copies = [events_km + random.normal(0, 0.2, events_km.shape) for _ in range(records // 1564 - 1)]
    events_km = np.concatenate([events_km, *copies])
    events, stations = np.divmod(
        random.choice(len(events_km) * len(stations_km), records, replace=False), len(stations_km)
    )
    sources_km, stations_km = events_km[events], stations_km[stations]
    start_s = 1.5 * velocity.s_wave.times_s(sources_km, stations_km)
    return gc.Residuals(sources_km, stations_km, start_s, 0.25, random.lognormal(0, 0.3, (records, windows)))


def gaussians(*centres_km, height=3):
    return lambda points_km: sum(
        height * np.exp(-((points_km - centre_km) ** 2).sum(axis=-1) / (2 * 1.5**2)) for centre_km in centres_km
    )


def _in_cube(points_km):
    return (np.abs(points_km - [0, 0, 5.8]) < 10).all(axis=-1)


def _checkerboard(points_km):
    return 0.5 * np.sign(np.sin(np.pi * (points_km - [0, 0, -4.2]) / 5).prod(axis=-1)) * _in_cube(points_km)


def _slab(points_km):
    inside = np.abs(points_km[..., :2]).max(axis=-1) < 7
    return 1.0 * (inside & (np.abs(points_km[..., 2] - 2 - 0.7 * points_km[..., 0]) < 1.5))


ANOMALIES = {
    "two Gaussians": gaussians((-3, 3, 1), (4, -2, 4)),
    "checkerboard": _checkerboard,
    "dipping slab": _slab,
    "negative sphere": lambda points_km: -0.9 * (((points_km - [0, 2, 1]) ** 2).sum(axis=-1) < 9),
}


def station_curves(residuals, size, seed=0):
    """In ln e, for each record: its station's own early ringing, bend and twist, each of this spread."""
    places = np.linspace(-1, 1, residuals.values.shape[1])
    shapes = np.vstack([np.exp(-4 * (places + 1)), np.polynomial.legendre.legvander(places, 3).T[2:]])
    amounts = np.random.default_rng([seed, 1]).normal(0, size, (residuals.stations.max() + 1, len(shapes)))
    return (amounts @ shapes)[residuals.stations]


def as_measured(residuals, clean, noise, seed=0):
    """Residuals from noise-free e - 1: white noise is added to ln e, a line removed, and the mean made 1."""
    log_energy = np.log1p(clean) + noise * np.random.default_rng(seed).normal(size=clean.shape)
    windows = np.arange(clean.shape[1])
    slopes, intercepts = np.polyfit(windows, log_energy.T, 1)
    values = np.exp(log_energy - intercepts[:, None] - slopes[:, None] * windows)
    return replace(residuals, values=values / values.mean(axis=1, keepdims=True))


def score(image, anomaly, grid):
    """Correlation with the truth over the sampled blocks, and the share of its largest departure recovered."""
    truth, found = anomaly(grid.centres_km()), image.alpha.values.ravel() - 1
    sampled, peak = np.isfinite(found), np.abs(truth) >= 0.9 * np.abs(truth).max()
    return np.corrcoef(truth[sampled], found[sampled])[0, 1], np.nanmean(found[peak] / truth[peak])
