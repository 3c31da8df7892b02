"""Envelope tomography on field data: what another seed changes, and whether a simpler model predicts better.

The studies are those that `init` writes. Set GPU_CODA_FIELD_DATA. It takes about a quarter of an hour on two cores.
"""

import logging
import os
from functools import partial
from pathlib import Path

import numpy as np

import gpu_coda as gc
from gpu_coda.common.arrays import sums_by
from gpu_coda.common.threads import process_pool, thread_count
from gpu_coda.envelopes.scoring import shapes
from gpu_coda.inference.cross_validation import split_events
from gpu_coda.study.initialising import initialise
from scripts.envelope_cases import QUANTITIES
from scripts.parts import chosen, parser_of
from scripts.tables import header, pair, row

SURVEYS = {
    "st_helens": ("St Helens, 4-8 Hz", 1),
    "toba": ("Toba, 1-2 Hz", 1),
    "ridgecrest": ("Ridgecrest, 4-8 Hz", 2),
    "west_bohemia": ("West Bohemia, 8-16 Hz", 2),
}
PARTICLES = 60_000


def field_study(work, name):
    logging.disable(logging.WARNING)
    study = work / name / "study.toml"
    if not study.exists():
        study.parent.mkdir(parents=True, exist_ok=True)
        initialise([str(Path(os.environ["GPU_CODA_FIELD_DATA"], name).resolve())], study, {})
    return study


def survey(work, name):
    return gc.read_envelopes(field_study(work, name), SURVEYS[name][1], changes={"methods": ["envelope"]})


def fitted(path, data, grid, velocity, **settings):
    if not path.exists():
        gc.fit_envelopes(data, grid, velocity, **settings).save(path)
    return gc.load_envelope_fit(path)


def seeds(work, name):
    """A move is the rms difference between two seeds, over the uncertainty, in all the blocks that are not masked."""
    data, grid, velocity = survey(work, name)
    images = [fitted(work / name / f"seed{seed}.nc", data, grid, velocity, seed=seed).image for seed in range(2)]
    moves = []
    for quantity in QUANTITIES:
        uncertainty = sum(image[f"{quantity}_log_uncertainty"] for image in images) / 2
        moves.append(float(((np.log(images[0][quantity] / images[1][quantity]) / uncertainty) ** 2).mean() ** 0.5))
    p_values = ", ".join(f"{float(image.structure_p_value):.2g}" for image in images)
    converged = ", ".join("yes" if image.converged else "no" for image in images)
    return len(data.energies), data.clusters.max() + 1, p_values, converged, pair(moves)


def held_out(work, name):
    """Two thirds of the events are fitted, and predict the shapes of the others' envelopes by a new simulation."""
    data, grid, velocity = survey(work, name)
    known, unknown = split_events(data.events, 3, seed=0)[0]
    unknown = unknown[np.isin(data.stations[unknown], data.stations[known])]
    ends_km = data.sources_km, data.stations_km
    stations = np.where(np.isin(data.stations, data.stations[known]), data.station_labels, None)

    def left_by(energies):
        return data.log_energies - np.log(np.where(energies > 0, energies, np.nan))

    def with_curves(residuals):
        totals, counts = (
            sums_by(data.stations[known], part[known], data.stations.max() + 1)
            for part in (shapes(residuals), 1.0 * np.isfinite(residuals))
        )
        return residuals - (totals / (counts + 1))[data.stations]

    shown, quiet = (
        fitted(work / name / f"part_{rings}.nc", data.select(known), grid, velocity, reverberation=rings)
        for rings in (True, False)
    )
    uniform = [float(shown.image[f"{quantity}_uniform_fit"]) for quantity in QUANTITIES]
    plain = left_by(gc.simulate(*ends_km, data.delays_s, grid, velocity, *uniform, particles=PARTICLES))
    models = [plain, with_curves(plain)]
    models += [left_by(fit.predict(*ends_km, stations=stations, particles=PARTICLES)) for fit in (quiet, shown)]
    missing = 0 * sum(models)
    losses = np.array([(shapes(one + missing)[unknown] ** 2).sum(axis=1) for one in models])
    by_event = sums_by(np.unique(data.events[unknown], return_inverse=True)[1], losses.T) / losses[0].sum()
    errors = (by_event - by_event[:, -1:]).std(axis=0, ddof=1) * len(by_event) ** 0.5
    shares = 1 - by_event.sum(axis=0)
    return *(f"{100 * shares[one]:.0f} ± {errors[one]:.0%}" for one in (1, 2)), f"{shares[-1]:.0%}"


PARTS = {
    "seeds": (seeds, "Records", "Clusters", "p", "Converged", "Move of ln g, ln b"),
    "held_out": (held_out, "Uniform, with stations' curves", "Without reverberation", "The model shown"),
}

if __name__ == "__main__":
    parser = parser_of(__doc__, PARTS, "the studies and the fits")
    with chosen(parser, PARTS) as options, process_pool(thread_count()) as pool:
        for part, *headings in options.parts:
            header("Survey", *headings)
            for name, cells in zip(SURVEYS, pool.map(partial(part, options.work), SURVEYS), strict=True):
                row(SURVEYS[name][0], *cells)
