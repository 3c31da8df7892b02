"""Radiative transfer over what theory gives. Each result should be 1. The tests use few particles, and
validate_transport.py many."""

import numpy as np
from scipy.integrate import quad

import gpu_coda as gc
from gpu_coda.physics.coda_models import log_paasschens

SPEED_KM_S = 3.0
ABSORPTION_PER_S = 0.05
UNIFORM = gc.Velocity.constant(SPEED_KM_S)
UNBOUNDED = gc.Grid((-30, 30), (-30, 30), (-30, 30), (3, 3, 3), surface_km=-2000)
HALF_SPACE = gc.Grid((-30, 30), (-30, 30), (0, 30), (3, 3, 3))
RECIPROCAL_MEDIA = {
    "two layers": gc.Velocity.layers([0, 4], [2.0, 3.5]),
    "a gradient": gc.Velocity.linear([0, 10], [2.0, 4.0]),
}


def sphere_km(radius_km, count=60):
    directions = np.random.default_rng(0).normal(size=(count, 3))
    return radius_km * directions / np.linalg.norm(directions, axis=1, keepdims=True)


def ring_km(radius_km, depth_km, count=24):
    azimuths = 2 * np.pi * np.arange(count) / count
    return np.column_stack([radius_km * np.cos(azimuths), radius_km * np.sin(azimuths), np.full(count, depth_km)])


def heard(source_km, stations_km, delays_s, grid, velocity, scattering_per_km, particles, absorption=ABSORPTION_PER_S):
    sources_km = np.broadcast_to(source_km, stations_km.shape)
    medium = grid, velocity, scattering_per_km, absorption
    return gc.simulate(sources_km, stations_km, delays_s, *medium, particles=particles, backend="numba")


def direct_pulse(distance_km, scattering_per_km):
    loss = (scattering_per_km + ABSORPTION_PER_S / SPEED_KM_S) * distance_km
    return np.exp(-loss) / (4 * np.pi * distance_km**2 * SPEED_KM_S)


def window_means(model, distance_km, scattering_per_km, delays_s):
    def energy(lapse_s):
        return np.exp(model(distance_km, lapse_s, SPEED_KM_S, scattering_per_km) - ABSORPTION_PER_S * lapse_s)

    edges_s = distance_km / SPEED_KM_S + np.asarray(delays_s)
    integrals = np.array([quad(energy, *edges_s[first : first + 2])[0] for first in range(len(edges_s) - 1)])
    integrals[0] += direct_pulse(distance_km, scattering_per_km) * (delays_s[0] == 0)
    return integrals / np.diff(edges_s)


def coda_over_model(model, scattering_per_km, delays_s, particles):
    """At 10 km."""
    found = heard(0, sphere_km(10), delays_s, UNBOUNDED, UNIFORM, scattering_per_km, particles)
    return found.mean(axis=0) / window_means(model, 10, scattering_per_km, delays_s)


def direct_over_closed_form(scattering_per_km, particles):
    found = heard(0, sphere_km(10), [0, 1e-4], UNBOUNDED, UNIFORM, scattering_per_km, particles)
    return np.median(found) * 1e-4 / direct_pulse(10, scattering_per_km)


def absorbed_energy(particles):
    """∫∫ b E dV dt, under a surface and in a gradient."""
    absorption_per_s, reach_km = 0.6, 30
    nodes, weights = np.polynomial.legendre.leggauss(10)
    radii_km, cosines = np.meshgrid(reach_km * (nodes + 1) / 2, (nodes + 1) / 2)
    volumes_km3 = 2 * np.pi * radii_km**2 * np.outer(weights / 2, reach_km * weights / 2)
    pairs = zip(radii_km.ravel(), cosines.ravel(), strict=True)
    stations_km = np.concatenate([ring_km(radius * np.sqrt(1 - down**2), radius * down, 4) for radius, down in pairs])
    delays_s = np.array([0, 0.5, 1.5, 4, 12])
    velocity = gc.Velocity.linear([0, 30], [2.0, 3.5])
    found = heard(0, stations_km, delays_s, HALF_SPACE, velocity, 0.2, particles, absorption_per_s)
    return absorption_per_s * volumes_km3.ravel() @ (found @ np.diff(delays_s)).reshape(-1, 4).mean(axis=1)


def equilibrium_over_law(particles):
    """Late, just above and just below an interface."""
    velocity = gc.Velocity.layers([-1, 0], [2.0, 3.2])
    stations_km = np.concatenate([ring_km(5, -0.1), ring_km(5, 0.1)])
    found = heard([0, 0, 1], stations_km, [30, 60], UNBOUNDED, velocity, 0.5, particles)
    slow, fast = found.reshape(2, -1).mean(axis=1)
    return slow / fast / (3.2 / 2.0) ** 3


def backward_over_forward(medium, particles):
    """From deep, fast ground to slow ground: with particles from the source, and then from the station."""
    options = [0, 3, 8, 16], HALF_SPACE, RECIPROCAL_MEDIA[medium], 0.2, ABSORPTION_PER_S
    forward = gc.simulate([[0, 0, 7]] * 24, ring_km(7, 2), *options, particles=particles, backend="numba")
    backward = gc.simulate(ring_km(7, 7), [[0, 0, 2]] * 24, *options, particles=particles, backend="numba")
    return backward.mean(axis=0) / forward.mean(axis=0)


def bent_over_closed_form(axis, particles):
    """Where speed grows by k along an axis, a wavefront at time T has the radius v sinh(k T) / k."""
    gradient_per_s, ends_km = 0.08, np.array([-25.0, 40.0])
    speeds_km_s = SPEED_KM_S + gradient_per_s * ends_km
    if axis == 2:
        velocity = gc.Velocity.linear(ends_km, speeds_km_s)
    else:
        velocity = gc.Velocity.volume(ends_km, [0, 1], [0, 1], np.broadcast_to(speeds_km_s, (2, 2, 2)))
    stations_km = np.roll(ring_km(14, 6), axis - 2, axis=1)
    there_km_s = SPEED_KM_S + gradient_per_s * 6
    turn = np.arccosh(1 + gradient_per_s**2 * (14**2 + 6**2) / (2 * SPEED_KM_S * there_km_s))
    front_km = there_km_s * np.sinh(turn) / gradient_per_s
    expected = np.exp(-ABSORPTION_PER_S * turn / gradient_per_s) / (4 * np.pi * front_km**2 * there_km_s)
    return heard(0, stations_km, [0, 0.2], UNBOUNDED, velocity, 0, particles).mean() * 0.2 / expected


def half_space_over_images(slope, particles):
    """On a plane surface, level or not, the energy is twice that of an unbounded medium."""
    grid = gc.Grid((-90, 90), (-90, 90), (-60, 60), (3, 3, 3), surface_km=lambda x_km, _: slope * x_km)
    cosine, sine = np.array([1, slope]) / np.hypot(1, slope)
    tilt = np.array([[cosine, 0, sine], [0, 1, 0], [-sine, 0, cosine]])
    delays_s = [0, 1.5, 4, 9, 16]
    found = heard([0, 0, 6] @ tilt, ring_km(8, 0) @ tilt, delays_s, grid, UNIFORM, 0.1, particles)
    return found.mean(axis=0) / (2 * window_means(log_paasschens, 10, 0.1, delays_s))
