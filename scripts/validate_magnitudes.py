"""Moment magnitudes, corner frequencies and sites, against known sources and against Qopen.

`field` needs GPU_CODA_FIELD_DATA. `waves` needs the media of scripts.validation.simulate in --work.
"""

import csv
import logging
import os
from functools import partial
from pathlib import Path

import numpy as np

import gpu_coda as gc
from gpu_coda.common.threads import process_pool, thread_count
from gpu_coda.study.schema import load_study
from scripts import envelope_cases, two_bodies
from scripts.parts import chosen, parser_of
from scripts.tables import header, row
from scripts.validate_envelope import image_of
from scripts.validate_field_envelopes import field_study
from scripts.validation.fit_waves import folder_of
from scripts.validation.seismograms import Seismograms

BANDS_HZ = [(1, 2), (2, 4), (4, 8), (8, 16)]
DEPTHS_KM, SPEEDS_KM_S = [0, 4], [1.0, 3.0]
DENSITY_KG_M3 = 2400.0
STUDY = """\
methods = ["envelope"]
[data]
waveforms = "sac"
units = "m/s"
[velocity]
depth_km = [0, 4]
vs_km_s = [1.0, 3.0]
[grid]
origin = [10.0, 20.0]
x_km = [-10, 10]
y_km = [-10, 10]
depth_km = [0, 8]
blocks = [20, 20, 16]
[measure]
bands_hz = {bands_hz}
[envelope]
length_s = 20
"""


def columns_of(path):
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([one[name] for one in rows]) for name in rows[0]}


def numbers(cells):
    return np.array([float(cell or "nan") for cell in cells])


def tables_of(study_path, changes):
    """The sources and the sites."""
    logging.disable(logging.WARNING)
    study = load_study(study_path, changes)
    image_of(study)
    return [columns_of(study.output / "images" / f"envelope_{name}.csv") for name in ("sources", "sites")]


def write_caldera(folder, seed, stations=12, events=50, particles=40_000):
    """Sources at 1 to 4 km with Boatwright's spectra, under the package's own transport. Returns Mw and corners."""
    random = np.random.default_rng([seed, 5])
    stations_km = np.c_[random.uniform(-6, 6, (stations, 2)), np.zeros(stations)]
    sources_km = random.uniform([-4, -4, 1], [4, 4, 4], (events, 3))
    event, station = np.divmod(np.arange(events * stations), stations)
    survey = two_bodies.Survey(sources_km[event], stations_km[station], event, station)
    mw, speeds_m_s = random.uniform(0.8, 2.8, events), 1000 * np.interp(sources_km[:, 2], DEPTHS_KM, SPEEDS_KM_S)
    moments_n_m, gains = 10 ** (1.5 * mw + 9.1), random.lognormal(0, 0.6, stations)
    corners_hz = 0.21 * speeds_m_s * np.cbrt(16 / 7 * 1e6 * random.lognormal(0, 0.8, events) / moments_n_m)
    if (folder / "study.toml").exists():
        return mw, corners_hz

    grid, velocity = gc.Grid((-10, 10), (-10, 10), (0, 8), (2, 2, 40)), gc.Velocity.linear(DEPTHS_KM, SPEEDS_KM_S)
    delays_s = np.arange(0, envelope_cases.AFTER_S + 0.1, envelope_cases.BIN_S)
    energies = {}
    for band, band_hz in enumerate(BANDS_HZ):
        frequencies_hz = np.linspace(*band_hz, 41)[:, None]
        spectra = moments_n_m**2 / (1 + (frequencies_hz / corners_hz) ** 4)
        radiated_j = np.trapezoid(4 * np.pi * frequencies_hz**2 * spectra, frequencies_hz, axis=0)
        radiated_j /= 5 * DENSITY_KG_M3 * speeds_m_s**5
        medium = grid, velocity, 0.25, 0.12 * 1.3**band
        per_km3 = gc.simulate(survey.sources_km, survey.stations_km, delays_s, *medium, particles=particles, seed=band)
        energies[band_hz] = per_km3 * (radiated_j[event] / 3 * gains[station] / (1e9 * DENSITY_KG_M3))[:, None]
    directs_s = velocity.s_wave.times_s(survey.sources_km, survey.stations_km)
    envelope_cases.write_records(survey, directs_s, energies, random, folder)
    (folder / "study.toml").write_text(STUDY.format(bands_hz=[list(band_hz) for band_hz in BANDS_HZ]))
    return mw, corners_hz


def _against_truth(sources, mw):
    """Events are named by their numbers."""
    errors = numbers(sources["mw"]) - mw[[int(name[1:]) for name in sources["event"]]]
    depths_km = numbers(sources["depth_km"])
    trend = np.polyfit(depths_km, errors, 1)[0] * np.ptp(depths_km)
    scores = errors / numbers(sources["mw_error"]), (errors - errors.mean()) / numbers(sources["mw_relative_error"])
    covered = (", ".join(f"{np.mean(np.abs(one) < limit):.0%}" for limit in (1, 2)) for one in scores)
    stated = np.median(numbers(sources["mw_error"]))
    return f"{errors.mean():+.2f}", f"{errors.std(ddof=1):.3f}", f"{trend:+.3f}", f"{stated:.2f}", *covered


_TRUTH = "Mean error", "Its scatter", "Trend over the depths", "Stated error", "Within 1, 2 errors", "Relative errors"


def of_caldera(work, seed):
    mw, corners_hz = write_caldera(work / f"caldera_{seed}", seed)
    sources, _ = tables_of(work / f"caldera_{seed}" / "study.toml", {})
    errors = np.log(numbers(sources["corner_hz"]) / corners_hz[[int(name[1:]) for name in sources["event"]]])
    covered = np.mean(np.abs(errors / numbers(sources["corner_log_error"]))[np.isfinite(errors)] < 2)
    return *_against_truth(sources, mw), f"{np.exp(np.nanmean(errors)):.2f}, {covered:.0%}"


def caldera(work, pool):
    header("Seed", *_TRUTH, "Corner over truth, within 2 errors")
    for seed, cells in enumerate(pool.map(partial(of_caldera, work), range(3))):
        row(seed, *cells)


def of_waves(work, study):
    sources, _ = tables_of(folder_of(work, *study) / "study.toml", {"data.units": "nm/s", "output": "magnitudes"})
    return _against_truth(sources, Seismograms.load(work / f"{study[0]}.npz", study[1]).magnitudes)


def waves(work, pool):
    studies = [("bodies", "Z"), ("uniform", "Z"), ("uniform", "ZNE"), ("slow_layer", "Z")]
    header("Medium", "Components", *_TRUTH)
    for study, cells in zip(studies, pool.map(partial(of_waves, work), studies), strict=True):
        row(*study, *cells)


def _against_sites(sites, qopen, records, degree):
    """Of ours and Qopen's ln amplification, each less a polynomial in the stations' distances in each band."""
    pairs = []
    names = {name.rpartition(".")[2]: name for name in qopen}
    for low_hz in np.unique(sites["low_hz"]):
        rows = np.flatnonzero((sites["low_hz"] == low_hz) & np.isin(sites["station"], list(names)))
        within = (numbers(qopen["hz"]) >= float(low_hz)) & (numbers(qopen["hz"]) <= float(sites["high_hz"][rows[0]]))
        theirs = [np.log(numbers(qopen[names[name]])[within]).mean() / 2 for name in sites["station"][rows]]
        both = np.array([np.log(numbers(sites["amplification"][rows])), theirs])
        distances_km = [
            np.nanmedian(numbers(records["distance_km"][records["station"] == name])) for name in sites["station"][rows]
        ]
        if (kept := np.isfinite(both).all(axis=0)).any():
            design = np.vander(distances_km, degree + 1)[kept]
            pairs.append(both[:, kept] - (design @ np.linalg.lstsq(design, both[:, kept].T)[0]).T)
    return f"{np.corrcoef(np.hstack(pairs))[0, 1]:.2f}, {np.diff(np.hstack(pairs), axis=0).std():.2f}"


def of_field(work, name):
    folder, study = Path(os.environ["GPU_CODA_FIELD_DATA"], name), field_study(work, name)
    references = ["MPM", "WBM", "WMF"] if name == "ridgecrest" else []  # as Qopen's were
    sources, sites = tables_of(study, {"methods": ["envelope"], "spectra.reference_stations": references})
    known = columns_of(folder / ("qopen_sources.csv" if name == "ridgecrest" else "magnitudes.csv"))
    _, ours, theirs = np.intersect1d(sources["event"], known["event"], return_indices=True)

    def against(column):
        errors = numbers(sources["mw"])[ours] - numbers(known[column])[theirs]
        return f"{np.nanmean(errors):+.2f} ± {np.nanstd(errors, ddof=1):.3f}"

    corners = np.log(numbers(sources["corner_hz"])[ours] / numbers(known["corner_hz_qopen"])[theirs])
    of_sites = sites, columns_of(folder / "qopen_sites.csv"), columns_of(study.parent / "out" / "records.csv")
    return (
        len(ours),
        against("mw_moment_tensor") if "mw_moment_tensor" in known else "",
        against("mw_qopen"),
        f"{np.exp(np.nanmean(corners)):.2f}, {np.nanstd(corners, ddof=1):.2f}, of {np.isfinite(corners).sum()}",
        *(_against_sites(*of_sites, degree) for degree in (0, 1)),
    )


def field(work, pool):
    names = "west_bohemia", "ridgecrest"
    corners, sites = "Corners over Qopen's, scatter of ln", "Sites: correlation, rms difference of ln"
    header("Survey", "Events", "Mw less the moment tensors'", "Less Qopen's", corners, sites, "Without trends")
    for name, cells in zip(names, pool.map(partial(of_field, work), names), strict=True):
        row(name, *cells)


PARTS = {part.__name__: part for part in (caldera, waves, field)}

if __name__ == "__main__":
    with chosen(parser_of(__doc__, PARTS, "the studies"), PARTS) as options, process_pool(thread_count()) as pool:
        for part in options.parts:
            part(options.work, pool)
