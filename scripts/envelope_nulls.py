"""Envelopes of uniform media under stations that each ring and decay in their own way."""

import numpy as np
from scipy.signal import lfilter

import gpu_coda as gc
from gpu_coda.backends.choice import choose_backend
from gpu_coda.envelopes.forward import Survey
from gpu_coda.envelopes.media import Media
from scripts import two_bodies

BIN_S = 0.5
GRID = gc.Grid((-30, 30), (-30, 30), (0, 30), (16, 16, 8))
VELOCITY = gc.Velocity.constant(two_bodies.SPEED_KM_S)


def null_survey(seed, stations=16, events=40, records=400, modes=150, particles=40_000):
    """Scattering runs from 0.005 to 0.1 per km, so from nearly single to multiple."""
    random = np.random.default_rng([seed, 2])
    survey = two_bodies.survey(seed, stations, events, records)
    ends_km = survey.sources_km, survey.stations_km
    medium = 0.005 * 20 ** random.uniform(), random.uniform(0.05, 0.15)
    delays_s = np.arange(0, two_bodies.DELAYS_S[-1] + BIN_S, BIN_S)
    energies = gc.simulate(*ends_km, delays_s, GRID, VELOCITY, *medium, particles=particles, seed=seed + 1000)

    for station in range(stations):
        own = survey.stations == station
        kept = np.exp(-BIN_S / random.uniform(0.2, 3))
        trapped_share = random.uniform(0, 0.9)
        ringing = lfilter([1 - kept], [1, -kept], energies[own])
        decay = np.exp(random.normal(0, 0.01) * delays_s[1:])
        energies[own] = (trapped_share * ringing + (1 - trapped_share) * energies[own]) * decay

    firsts = (two_bodies.DELAYS_S / BIN_S).astype(int)
    log_energies = np.log(np.add.reduceat(energies, firsts[:-1], axis=1) / np.diff(firsts))
    levels = random.normal(0, 1.5, events)[survey.events] + random.normal(0, 0.7, stations)[survey.stations]
    log_energies += random.normal(levels, 0.3)[:, None] + random.normal(0, 0.25, log_energies.shape)
    log_energies[:, 0] += random.normal(0, 0.6, records)
    media = Media(GRID, *ends_km, modes)
    labels = [np.unique(numbers, return_inverse=True)[1] for numbers in (survey.events, survey.stations)]
    return Survey(choose_backend("auto"), media, VELOCITY, two_bodies.DELAYS_S, log_energies, *labels)
