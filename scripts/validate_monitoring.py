"""Whether `monitor` finds a new body, and whether it finds change where there is none.

`nulls` shares its surveys and their fits with the calibration of validate_error_bars, so give both one --work.
`field` needs GPU_CODA_FIELD_DATA, and shares its fits with validate_magnitudes.
"""

import logging
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial

import numpy as np

import gpu_coda as gc
from gpu_coda.backends.choice import choose_backend
from gpu_coda.common.threads import process_pool, thread_count
from gpu_coda.measure.envelope_windows import EnvelopeSettings
from gpu_coda.methods.envelope_bands import model_of
from gpu_coda.methods.envelope_change import Records, change_image
from gpu_coda.methods.monitor_settings import MonitorSettings
from gpu_coda.methods.table import METHODS
from gpu_coda.store.measurements import read_measurements
from gpu_coda.study.inverting import Inversion
from gpu_coda.study.monitoring import periods_of
from gpu_coda.study.schema import load_study
from scripts import two_bodies, validate_error_bars, validate_magnitudes
from scripts.envelope_cases import QUANTITIES
from scripts.envelope_trials import VELOCITY, Trial, uniform
from scripts.parts import chosen, parser_of
from scripts.tables import header, pair, row
from scripts.validate_envelope import image_of
from scripts.validate_error_bars import kept
from scripts.validate_field_envelopes import field_study

CENTRE_KM, WIDTH_KM, FACTOR = (4, -3, 5), 4, 2.5
ROUND_THE_BODY = (np.abs(two_bodies.centres_km(two_bodies.GRID) - CENTRE_KM) <= WIDTH_KM).all(axis=-1)


def change_of(data, image, periods, noise=0.0, regions=None):
    model = model_of(data, two_bodies.GRID, VELOCITY, choose_backend("auto"), EnvelopeSettings())
    return change_image(model, image, Records(periods, noise + 0 * periods), 2, regions or {}, 0).isel(period=1)


def with_energies(data, energies):
    labels = data.event_labels, data.station_labels
    return gc.EnvelopeData(data.sources_km, data.stations_km, data.delays_s, energies, *labels, data.components)


def with_body(field, points_km):
    fields = uniform()(points_km)
    fields[field] *= 1 + (FACTOR - 1) * two_bodies.gaussian(points_km, CENTRE_KM, WIDTH_KM)
    return fields


def body_scores(work, case):
    """Each period has other events, and so many records."""
    logging.disable(logging.WARNING)
    field, records, seed = case
    trial, stem = Trial(seed=seed, events=records // 15 * 2, records=2 * records), work / "body {} {} {}".format(*case)

    def made():
        before, after = trial.data(), replace(trial, medium=partial(with_body, field)).data()
        return with_energies(before, np.where(before.events[:, None] % 2, after.energies, before.energies))

    data = kept(stem.with_suffix(".data"), made)
    image = kept(stem.with_suffix(".image"), lambda: gc.fit_envelopes(data, trial.grid, VELOCITY).image)
    change, name = change_of(data, image, data.events % 2, regions={"body": ROUND_THE_BODY}), QUANTITIES[field]
    points_km = two_bodies.centres_km(trial.grid)
    truth, found = (
        np.log(with_body(field, points_km) / uniform()(points_km))[field],
        change[f"{name}_log_change"].values,
    )
    scored = (np.abs(points_km) <= [18, 18, 15]).all(axis=-1) & np.isfinite(found)
    covered = np.abs(found - truth) < 2 * change[f"{name}_log_change_uncertainty"].values
    centre = np.unravel_index(truth.argmax(), truth.shape)
    region = [float(change[f"{name}_region_log_change{end}"].sel(region="body")) for end in ("", "_uncertainty")]
    return (
        f"{float(change.change_p_value):.1g}",
        f"{np.corrcoef(found[scored], truth[scored])[0, 1]:.2f}",
        f"{np.exp(found[scored].max()):.1f}",
        f"{covered[scored].mean():.0%}",
        "{:.2f} ± {:.2f}, of {:.2f}".format(*region, truth[ROUND_THE_BODY].mean()),
        pair([np.exp(change[f"{one}_smallest_log_change"].values[centre]) for one in QUANTITIES]),
    )


def bodies(work, pool):
    cases = [(field, 750, seed) for field in range(2) for seed in range(3)] + [(1, 250, 0), (1, 2250, 0)]
    scores = "p", "Correlation", "Peak", "Within two deviations", "Region's ln change", "Smallest factor there"
    header("Body of", "Records in each period", "Seed", *scores)
    for (field, *others), cells in zip(cases, pool.map(partial(body_scores, work), cases), strict=True):
        row(QUANTITIES[field].partition("_")[0], *others, *cells)


def _by_chance(data, random):
    return (random.permutation(data.events.max() + 1) % 2)[data.events]


def _under_noise(data, random, log_ratios):
    """Noise is taken off, but its scatter stays, and windows near it are lost. `log_ratios` raise it in each record."""
    late = data.log_energies[:, -3:]
    by_event = np.bincount(data.events, np.nanmean(data.log_energies, axis=1)) / np.bincount(data.events)
    noise = np.exp(by_event[data.events] + np.nanmedian(late - by_event[data.events, None]) - 2 + log_ratios)[:, None]
    measured = data.energies + noise * random.normal(0, 0.35, data.energies.shape)
    faint = np.logical_or.accumulate(~(measured > 1.25 * noise), axis=1) & (np.arange(data.windows) >= 3)
    return with_energies(data, np.where(faint, np.nan, np.maximum(measured, noise / 10))), noise[:, 0]


def gain_steps(data, random):
    """A third of the stations change by up to tenfold, and their coda's decay with it."""
    periods, stations = _by_chance(data, random), data.stations.max() + 1
    steps = random.uniform(-2.3, 2.3, (stations, 1)) + random.normal(0, 0.1, (stations, 1)) * np.linspace(-1, 1, 7)
    steps *= random.uniform(size=(stations, 1)) < 1 / 3
    return with_energies(data, data.energies * np.exp(steps[data.stations] * periods[:, None])), periods


def migration(data, random):
    """The later events are all to one side of the earlier ones, and deeper."""
    angle = random.uniform(0, 2 * np.pi)
    along_km = data.sources_km @ [np.cos(angle), np.sin(angle), 1]
    return data, 1 * (along_km > np.median(along_km))


def larger_events_later(data, random):
    """They are 50 times as far above the noise. Their sizes are free in any case."""
    periods = _by_chance(data, random)
    data, noise = _under_noise(data, random, 2.0 - 4 * periods)
    return data, periods, noise


def seasonal_noise(data, random):
    periods = _by_chance(data, random)
    data, noise = _under_noise(data, random, periods * random.uniform(1, 3, data.stations.max() + 1)[data.stations])
    return data, periods, noise


NULLS = gain_steps, migration, larger_events_later, seasonal_noise


def null_p_value(work, case):
    """The medium is that fitted before the survey was spoilt."""
    kind, number = case
    validate_error_bars.score_of(work, validate_error_bars.in_random_medium, kind, number)
    data, image = (kept(work / f"in_random_medium {kind} {number}.{part}", None) for part in ("data", "image"))
    data, *records = NULLS[number % len(NULLS)](data, np.random.default_rng([len(kind), number]))
    change = change_of(data, image, *records)
    scores = [change[f"{one}_region_log_change"] / change[f"{one}_region_log_change_uncertainty"] for one in QUANTITIES]
    return float(change.change_p_value), float(change.variance_factor), *(one.item() for one in scores)


def nulls(work, pool):
    cases = [(kind, number) for number in range(8) for kind in validate_error_bars.KINDS]
    found = np.array(list(pool.map(partial(null_p_value, work), cases)))
    header("With", "Found a change", "Least p", "Median p", "Whole volume's change over its error, rms")
    for number, null in enumerate(NULLS):
        own = found[[case[1] % len(NULLS) == number for case in cases]]
        fired, scores = f"{(own[:, 0] <= 0.05).sum()} of {len(own)}", pair(np.sqrt(np.mean(own[:, 2:] ** 2, axis=0)))
        row(null.__name__.replace("_", " "), fired, f"{own[:, 0].min():.2g}", f"{np.median(own[:, 0]):.2g}", scores)


def of_update(work, events=1000, stations=5):
    """One event is set aside for `run`, comes back for `update`, and is then in a whole fit."""
    folder, later = work / "update", f"E{events - 1}"
    validate_magnitudes.write_caldera(folder, 0, stations, events, particles=20_000)

    def seconds_and_mw(command, *changes):
        started_s = time.perf_counter()
        flags = [
            f"--set={change}"
            for change in ("measure.bands_hz=[[2,4],[4,8]]", "envelope.simulation_noise=0.15", *changes)
        ]
        subprocess.run([sys.executable, "-m", "gpu_coda", command, folder / "study.toml", *flags], check=True)
        sources = validate_magnitudes.columns_of(folder / "out" / "images" / "envelope_sources.csv")
        return time.perf_counter() - started_s, validate_magnitudes.numbers(sources["mw"][sources["event"] == later])

    run_s, _ = seconds_and_mw("run", f"select.exclude_events={later}")
    (update_s, mw), (_, whole_mw) = seconds_and_mw("update"), seconds_and_mw("run")
    return f"{run_s:.0f} s", f"{update_s:.0f} s ({update_s / run_s:.0%})", f"{(mw - whole_mw).item():+.3f}"


def update(work, _):
    header("run", "update", "Mw less the whole fit's")
    row(*of_update(work))


FIELD_PERIODS = {"st_helens": [2000, 2001, 2002, 2003, 2004], "ridgecrest": ["2019-07-06T03:19:53"]}


def of_field(work, name):
    """For each band: p with the true dates, and with the events' periods shuffled."""
    study = load_study(field_study(work, name), {"methods": ["envelope"]})
    image, method = image_of(study), METHODS["envelope"]
    inputs = Inversion(study, read_measurements(study.measurements_path), choose_backend("auto")).inputs
    edges_s, periods = periods_of(inputs.measurements, MonitorSettings(periods=FIELD_PERIODS[name]))
    used = inputs.measurements.used()
    _, firsts, events = np.unique(inputs.measurements.records["event"][used], return_index=True, return_inverse=True)
    shuffled = periods.copy()
    shuffled[used] = np.random.default_rng(0).permutation(periods[used][firsts])[events]
    rows = []
    for index, band in enumerate(inputs.measurements.bands):
        arguments = method.pose(inputs, band), inputs, image.isel(band=index)
        true, false = (method.monitoring.change(*arguments, own, len(edges_s) - 1, {}) for own in (periods, shuffled))
        cells = true.period_events.values, true.change_p_value.values[1:], false.change_p_value.values[1:]
        whole = [true[f"absorption_per_s_region_log_change{end}"].values[-1, 0] for end in ("", "_uncertainty")]
        rows.append(
            (band.label, *(", ".join(f"{one:.2g}" for one in own) for own in cells), "{:+.2f} ± {:.2f}".format(*whole))
        )
    return rows


def field(work, pool):
    header("Survey", "Band", "Events in each period", "p", "With shuffled dates", "Last change of ln b, everywhere")
    for name, rows in zip(FIELD_PERIODS, pool.map(partial(of_field, work), FIELD_PERIODS), strict=True):
        for cells in rows:
            row(name, *cells)


PARTS = {part.__name__: part for part in (bodies, nulls, update, field)}

if __name__ == "__main__":
    with (
        chosen(parser_of(__doc__, PARTS, "the data and the fits"), PARTS) as options,
        process_pool(thread_count()) as pool,
    ):
        for part in options.parts:
            part(options.work, pool)
