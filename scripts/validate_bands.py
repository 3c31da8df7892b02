"""Three bands fitted together and apart, on waveforms from the analogue simulator. It takes 20 minutes on two cores."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from gpu_coda.common.threads import process_pool, thread_count
from gpu_coda.study.schema import load_study
from scripts import envelope_cases as cases
from scripts import two_bodies
from scripts.parts import chosen, parser_of
from scripts.tables import header, pair, row
from scripts.validate_envelope import image_of

BANDS_HZ = [(2, 4), (4, 8), (8, 16)]
LEVELS = 0.8, 1.0, 1.25
WEAK_SHARE = 0.1


def _absorbing_body(points_km):
    return cases.uniform(points_km)[0], two_bodies.two_bodies(points_km)[1]


MEDIA = {
    "checkerboard": [cases.checkerboard] * 3,
    "two bodies": [two_bodies.two_bodies] * 3,
    "bodies in one band": [cases.uniform, two_bodies.two_bodies, cases.uniform],
    "one body in one band": [_absorbing_body, two_bodies.two_bodies, _absorbing_body],
}


def _scaled(medium, level, points_km):
    return level * np.array(medium(points_km))


def cases_of(name):
    seed = 4 + 10 * list(MEDIA).index(name)
    return [cases.Case(partial(_scaled, *own), seed) for own in zip(MEDIA[name], LEVELS, strict=True)]


def study_of(work, name):
    folder, by_band = work / name.replace(" ", "_"), cases_of(name)
    if not (folder / "study.toml").exists():
        case = by_band[0]
        survey = two_bodies.survey(case.seed, case.stations, case.events, case.records)
        random = np.random.default_rng([case.seed, 1])
        levels = 30 + random.normal(0, 1.5, case.events)[survey.events]
        levels += random.normal(0, 0.7, case.stations)[survey.stations]
        energies = {
            band_hz: cases.envelopes(replace(own, seed=own.seed + band), survey) * np.exp(levels)[:, None]
            for band, (band_hz, own) in enumerate(zip(BANDS_HZ, by_band, strict=True))
        }
        cases.write_records(survey, case.direct_s(survey), energies, random, folder)
        cases.write_study(case, folder)
    return folder / "study.toml"


def scores(work, name, together):
    """For each band."""
    logging.disable(logging.WARNING)
    changes = {"output": f"together_{together}", "measure.bands_hz": BANDS_HZ, "envelope.bands_together": together}
    image = image_of(load_study(study_of(work, name), changes))
    found = []
    for band, case in enumerate(cases_of(name)):
        own = image.isel(band=band)
        truths = np.log(cases.true_fields(own, case))
        with np.errstate(invalid="ignore", divide="ignore"):
            correlations = np.where(truths.std(axis=(1, 2, 3)) > 1e-9, cases.Score.of(own, case)[:2], np.nan)
        covered, worst = [], []
        for quantity, truth in zip(cases.QUANTITIES, truths, strict=True):
            errors, unfaded = np.log(own[quantity].values) - truth, own[f"{quantity}_supported"].values > 0
            within = np.abs(errors) < 2 * own[f"{quantity}_log_uncertainty"].values
            covered.append(f"{within[unfaded].mean():.0%}" if unfaded.any() else "")
            worst.append(np.exp(np.abs(errors[unfaded]).max(initial=0)))
        shared = pair(own["shared_pattern"].values) if together else ""
        p_value = f"{float(own.structure_p_value):.1g}"
        found.append((p_value, pair(correlations), ", ".join(filter(None, covered)), pair(worst), shared))
    return found


def images(work):
    header("Medium", "Fit", "Hz", "p", "Correlation", "Unfaded within two deviations", "Worst factor", "Shared")
    for name in MEDIA:
        study_of(work, name)
        with process_pool(thread_count()) as pool:
            found = pool.map(partial(scores, work, name), (False, True))
            for fit, by_band in zip(("Apart", "Together"), found, strict=True):
                for band_hz, cells in zip(BANDS_HZ, by_band, strict=True):
                    row(name, fit, "{}-{}".format(*band_hz), *cells)


PARTS = {"images": images}

if __name__ == "__main__":
    with chosen(parser_of(__doc__, PARTS, "the studies and the fits"), PARTS) as options:
        for part in options.parts:
            part(options.work)
