"""What comparing a survey's records finds: other events, earlier codas, saturation and changes of gain.

The sections are run by name, or all of them. `field` needs GPU_CODA_FIELD_DATA, and takes ten minutes.
"""

import argparse
import csv
import logging
import os
import tempfile
from pathlib import Path

import numpy as np
from scipy.signal import butter, firwin, oaconvolve, sosfilt

import gpu_coda as gc
from gpu_coda.study.initialising import initialise
from scripts.aftershock_surveys import Survey
from scripts.tables import header, row

TOO_HIGH = 0.2  # in ln E
AFTERSHOCKS = {
    "Aftershocks": {"aftershocks": 0.7},
    "Aftershocks, 8 stations": {"aftershocks": 0.7, "stations": 8},
    "Aftershocks about 10 km from their events": {"aftershocks": 0.7, "apart_km": 6},
    "Aftershocks at a volcano": {"aftershocks": 0.7, "volcano": True},
    "Aftershocks, and a reflection 4 times the coda": {"aftershocks": 0.7, "reflection": 4},
    "Larger events, which add 100 to 10,000 times": {"aftershocks": 0.3, "added": (100, 10_000)},
    "None": {},
    "None, at a volcano": {"volcano": True},
    "None, but a reflection 6 times the coda": {"reflection": 6},
    "None, but a reflection 20 times the coda": {"reflection": 20},
}
RECORDERS = {
    "Soft (tanh)": lambda samples, limit: limit * np.tanh(samples / limit),
    "Clipped, then filtered": lambda samples, limit: oaconvolve(samples.clip(-limit, limit), firwin(21, 0.7), "same"),
}


def windows_of(survey, **changes):
    with tempfile.TemporaryDirectory() as folder:
        return survey.windows(Path(folder), **changes)


def shares(values):
    return f"{np.mean(values):.1%} ({min(values):.1%} to {max(values):.1%})"


def aftershocks(seeds):
    header("Other events", "Windows that are too high", "Of those kept", "Windows kept")
    for name, options in AFTERSHOCKS.items():
        found = []
        for seed in seeds:
            energies, excess = windows_of(Survey(seed=seed, **options))
            kept = np.isfinite(energies)
            found.append(((excess > TOO_HIGH).mean(), (excess[kept] > TOO_HIGH).mean(), kept.mean()))
        before, after, kept = np.transpose(found)
        row(name, f"{before.mean():.0%}", shares(after), shares(kept))


def earlier_codas(seeds):
    header("An earlier event's coda at P, over the late coda", "Windows kept", "Error of ln E: last window kept")
    for earlier in (1, 3, 10):
        kept, errors = [], []
        for seed in seeds:
            clean, _ = windows_of(Survey(seed=seed))
            energies, _ = windows_of(Survey(seed=seed, earlier=earlier))
            kept.append(np.isfinite(energies).mean())
            last = np.isfinite(energies).cumsum(axis=1).argmax(axis=1)
            errors.append(np.nanmedian(np.log(energies / clean)[np.arange(len(last)), last]))
        row(earlier, shares(kept), f"{np.mean(errors):+.2f}")


def saturation(seeds):
    header("Recorder", "Records over its limit", "Windows that are too low", "Of those kept", "Windows kept")
    for name, recorder in RECORDERS.items():
        for share in (0.2, 0.5, 0.9):
            found = np.mean([saturated(Survey(seed=seed), recorder, share) for seed in seeds], axis=0)
            row(name, f"{share:.0%}", *(f"{one:.1%}" for one in found))


def saturated(survey, recorder, share):
    """Each station has one limit, which this share of its records pass."""
    peaks = np.zeros((survey.events, survey.stations))
    sensor = butter(4, 0.4, output="sos")  # a recorder samples faster than the ground moves

    def note_peak(samples, event, station):
        samples = sosfilt(sensor, samples)
        peaks[event, station] = np.abs(samples).max()
        return samples

    survey.recorder = note_peak
    clean, _ = windows_of(survey)
    limits = np.quantile(peaks, 1 - share, axis=0)
    losses = []

    def record(samples, event, station):
        samples = sosfilt(sensor, samples)
        recorded = recorder(samples, limits[station])
        losses.append(survey.window_losses(samples, recorded, event, station))
        return recorded

    survey.recorder = record
    energies, _ = windows_of(survey)
    kept = np.isfinite(energies)
    return np.mean(np.array(losses) > TOO_HIGH), np.mean(np.log(clean / energies)[kept] > TOO_HIGH), kept.mean()


def gains(seeds):
    header("Survey", "Step in energy", "Found", "Dated to the event", "Within two", "Steady stations with a step")
    for name, options in {"Crust": {}, "Volcano": {"volcano": True}, "70% aftershocks": {"aftershocks": 0.7}}.items():
        for factor in (3, 9):
            misses, false, steady = [], 0, 0
            for seed in seeds:
                firsts = np.random.default_rng(seed).integers(10, 30, 4)

                def gain(event, station, firsts=firsts, factor=factor):
                    return factor ** (-1.0) ** station if station < 4 and event >= firsts[station] else 1.0

                survey = Survey(seed=seed, gain=gain, **options)
                windows_of(survey)
                steps = survey.gain_steps()
                misses += [min(np.abs(np.subtract(steps.pop(n, [99]), firsts[n]))) for n in range(4)]
                false += len(steps)
                steady += survey.stations - 4
            counts = (f"{np.sum(np.array(misses) <= most)} of {len(misses)}" for most in (40, 0, 2))
            row(name, factor, *counts, f"{false} of {steady}")


def coda_scatter(band):
    """The rms of coda windows about the uniform fit, less levels and station curves; and the events' share."""
    left = (band.observed_log_energy - band.uniform_log_energy).values[:, 1:]
    used = np.isfinite(left).sum(axis=1) > 1
    left = left[used]
    events, stations = (
        np.unique(band[name].values[used], return_inverse=True)[1] for name in ("of_event", "at_station")
    )
    known = np.isfinite(left)

    def means(groups):
        sums, counts = np.zeros((2, groups.max() + 1, left.shape[1]))
        np.add.at(sums, groups, np.nan_to_num(left))
        np.add.at(counts, groups, known)
        return np.where(known, (sums / np.maximum(counts, 1))[groups], np.nan)

    for _ in range(20):
        left = left - means(stations)
        left -= np.nanmean(left, axis=1, keepdims=True)
    return np.sqrt(np.nanmean(left**2)), np.nansum(means(events) ** 2) / np.nansum(left**2)


def field(_):
    from gpu_coda.store.measurements import read_measurements

    header("Survey", "Hz", "Records", "Scatter", "By event", "$g$, per km", "Qopen's", "$b$, per s", "Qopen's")
    for name in ("ridgecrest", "west_bohemia"):
        data = Path(os.environ["GPU_CODA_FIELD_DATA"], name)
        with (data / "qopen_medium.csv").open() as file:
            qopen = {float(line["hz"]): line for line in csv.DictReader(file)}
        with tempfile.TemporaryDirectory() as folder:
            initialise([str(data)], Path(folder, "study.toml"), {})
            image = gc.run(Path(folder, "study.toml"), changes={"methods": ["envelope"]})["envelope"]
            records = read_measurements(Path(folder, "out", "measurements.h5")).records
        for frequency_hz in image.band.values:
            band = image.sel(band=frequency_hz)
            band = band.isel(record=np.isfinite(band.record_number.values))
            rows = band.record_number.values.astype(int)
            band = band.assign(
                of_event=("record", records["event"][rows]), at_station=("record", records["station"][rows])
            )
            scatter, by_event = coda_scatter(band)
            media = []
            for quantity in ("scattering_per_km", "absorption_per_s"):
                media += [
                    f"{band[f'{quantity}_uniform_fit'].item():.3g}",
                    f"{float(qopen[frequency_hz][quantity]):.3g}",
                ]
            label = f"{band.low_hz.item():g}-{band.high_hz.item():g}"
            row(name, label, f"{len(rows):,}", f"{scatter:.2f}", f"{by_event:.0%}", *media)


def main():
    sections = {one.__name__: one for one in (aftershocks, earlier_codas, saturation, gains, field)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections), help=", ".join(sections))
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 104), help="the first, and one past the last")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    for name in arguments.sections:
        sections[name](range(*arguments.seeds))


if __name__ == "__main__":
    main()
