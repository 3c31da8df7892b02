"""Radiative transfer against closed forms, physical laws and a plain analogue simulation."""

import numpy as np

import gpu_coda as gc
from gpu_coda.backends.choice import choose_backend
from gpu_coda.physics.coda_models import log_diffusion, log_paasschens, log_single_scattering
from gpu_coda.transport.engine import Sampling, Transport
from scripts import transport_checks as checks
from scripts import two_bodies
from scripts.plain_transport import plain_envelopes
from scripts.tables import header, row

PARTICLES = 1_000_000


def show(name, ratios):
    low, high = np.min(ratios), np.max(ratios)
    row(name, f"{low:.3f}" if low == high else f"{low:.3f} to {high:.3f}")


def against_analogue():
    survey = two_bodies.survey(stations=4, events=40, records=100)
    grid, delays_s = two_bodies.GRID, two_bodies.DELAYS_S
    fields = two_bodies.two_bodies(two_bodies.centres_km(grid))
    ends_km = survey.stations_km, survey.sources_km
    plain = plain_envelopes(*ends_km, delays_s, grid, two_bodies.SPEED_KM_S, fields, 2_000_000, 1.5, 0.25)
    found = gc.simulate(*ends_km[::-1], delays_s, grid, checks.UNIFORM, *fields, particles=PARTICLES)
    show("Two bodies, over a plain analogue simulation: each window's median", np.median(found / plain, axis=0))
    row("The same: median size of the difference, noise included", f"{np.median(np.abs(found / plain - 1)):.1%}")

    transport = Transport.of(*ends_km[::-1], delays_s, grid, checks.UNIFORM.s_wave)
    runs = [transport.envelopes(choose_backend("numba"), fields, Sampling(30_000, seed)) for seed in range(12)]
    energies = np.array([run.energy_per_km3 for run in runs])
    stated = np.mean([(run.energy_per_km3 * np.nan_to_num(run.relative_error)) ** 2 for run in runs], axis=0)
    show("Noise between seeds, over the noise stated", np.sqrt((energies.var(axis=0, ddof=1) / stated).mean(axis=0)))


def main():
    header("Check", "Ratio")
    for paths in (0.1, 1, 3, 10):
        delays_s = [0, 1, 2, 4, 8, 16, 32] if paths < 10 else [2, 4, 8, 16, 32]
        show(f"Paasschens, g r = {paths}", checks.coda_over_model(log_paasschens, paths / 10, delays_s, PARTICLES))
    direct = [checks.direct_over_closed_form(paths / 10, PARTICLES // 10) for paths in (0.1, 1, 3, 10)]
    show("Direct pulse, g r = 0.1 to 10", direct)
    show("Single scattering", checks.coda_over_model(log_single_scattering, 1e-4, [0.5, 1, 2, 4, 8, 16], PARTICLES))
    show("Diffusion", checks.coda_over_model(log_diffusion, 2.0, [30, 45, 70], PARTICLES // 4))
    show("Energy absorbed, in a gradient", checks.absorbed_energy(PARTICLES // 4))
    show("Equilibrium across an interface, over 1/v³", checks.equilibrium_over_law(PARTICLES))
    for medium in checks.RECIPROCAL_MEDIA:
        show(f"Reciprocity, {medium}", checks.backward_over_forward(medium, PARTICLES))
    show("Bent rays, layered and 3-D", [checks.bent_over_closed_form(axis, PARTICLES) for axis in (2, 0)])
    show("A level and a sloping surface", [checks.half_space_over_images(slope, PARTICLES) for slope in (0, 0.4)])
    against_analogue()


if __name__ == "__main__":
    main()
