"""Radiative transfer against a plain C loop on one thread."""

import numpy as np

import gpu_coda as gc
from gpu_coda.transport.engine import Fields
from scripts import two_bodies
from scripts.benchmarks.timing import alternating, seconds
from scripts.plain_transport import plain_envelopes
from scripts.tables import header, row

REPEATS = 8


def cube(backend):
    """Particles a second, ours and the loop's. The loop has a tenth of the particles, and counts once in 2 s."""
    grid = gc.Grid((-30, 30), (-30, 30), (-30, 30), (60, 60, 60))
    fields = Fields(np.full(grid.shape, 1.0), np.full(grid.shape, 0.005))
    survey = np.zeros((1, 3)), np.array([[6.0, 0, 8]]), np.array([0, 10, 20, 40, 65, 90.0]), grid
    particles = 2**20
    ours_s, plain_s = alternating(
        lambda: gc.simulate(*survey, gc.Velocity.constant(1), *fields, particles=particles, backend=backend),
        lambda: plain_envelopes(*survey, 1.0, fields, particles // 10, radius_km=1.0, bin_s=2.0),
        rounds=4,
    )
    return particles / ours_s, particles // 10 / plain_s


def merit(simulate):
    """1 / (variance × time), with the median over all windows of the relative variance between seeds."""
    energies = []
    time_s = seconds(lambda: energies.extend(simulate(seed) for seed in range(REPEATS)), 1) / REPEATS
    mean = np.maximum(np.mean(energies, axis=0), 1e-300)
    return 1 / (np.median(np.var(energies, axis=0, ddof=1) / mean**2) * time_s)


def survey_merits(backend):
    """The loop also starts from the stations. Its balls of 2 km are the largest that lie below the surface."""
    survey = two_bodies.survey()
    grid, delays_s = two_bodies.GRID, two_bodies.DELAYS_S
    fields = two_bodies.two_bodies(two_bodies.centres_km(grid))
    velocity = gc.Velocity.constant(two_bodies.SPEED_KM_S)

    def ours(seed):
        ends_km = survey.sources_km, survey.stations_km
        return gc.simulate(*ends_km, delays_s, grid, velocity, *fields, particles=100_000, seed=seed, backend=backend)

    def plain(seed):
        ends_km = survey.stations_km, survey.sources_km
        return plain_envelopes(*ends_km, delays_s, grid, two_bodies.SPEED_KM_S, fields, 20_000, 2.0, 0.5, seed)

    return merit(ours), merit(plain)


def run(backends):
    header("Work", "Backend", "Ours", "C loop", "Ratio", "Target")
    for backend in backends:
        ours, plain = cube(backend)
        row("The cube: particles a second", backend, f"{ours:,.0f}", f"{plain:,.0f}", f"{ours / plain:.1f}×", "8×")
        ours, plain = survey_merits(backend)
        row("A survey: 1 / (variance × s)", backend, f"{ours:.0f}", f"{plain:.2f}", f"{ours / plain:.0f}×", "30×")
