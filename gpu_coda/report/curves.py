"""Figures of one record's measurement, of a solver's course, and of the null tests."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gpu_coda.common.arrays import Array
from gpu_coda.measure.measure_settings import band_label
from gpu_coda.report.style import ACCENT, LINE, new_figure


def record_steps(steps: Mapping[str, Array], title: str) -> Figure:
    """From the waveform to the residuals, as far as the record got."""
    figure = new_figure(10, 7.5, title)
    raw, filtered, energy, residuals = figure.subplots(4, sharex=True)
    lapse_s, (low_hz, high_hz) = steps["lapse_s"], steps["band_hz"]
    raw.plot(lapse_s, steps["samples"], color=LINE, linewidth=0.4)
    filtered.plot(lapse_s, steps["filtered"], color=LINE, linewidth=0.4)
    energy.semilogy(lapse_s, steps["energy"], color=LINE, linewidth=0.9, label="smoothed energy")
    if steps["noise"][0] > 0:
        energy.axhline(steps["noise"][0], color="grey", linestyle="--", linewidth=0.9, label="noise")
    if "residuals" in steps:
        energy.semilogy(steps["window_s"], steps["decay"], color=ACCENT, label="fitted decay")
        residuals.step(steps["window_s"], steps["residuals"], where="mid", color=LINE)
        for axes in (raw, filtered, energy):
            axes.axvspan(*steps["window_s"][[0, -1]], color=ACCENT, alpha=0.08, linewidth=0)
    for phase, time_s in zip("PS", steps["travel_s"], strict=True):
        raw.annotate(phase, (time_s, 1.02), xycoords=("data", "axes fraction"), ha="center")
        for axes in figure.axes:
            axes.axvline(time_s, color="grey", linewidth=0.6)
    residuals.axhline(1, color=ACCENT, linewidth=0.9)
    energy.legend(loc="upper right", ncols=3, fontsize=9)
    for axes, label in zip(figure.axes, ("Waveform", band_label(low_hz, high_hz), "Energy", "Residual e"), strict=True):
        axes.set_ylabel(label)
    residuals.set(xlabel="Lapse time (s)", xlim=lapse_s[[0, -1]])
    return figure


def convergence(bands: Mapping[str, xr.Dataset], title: str) -> Figure:
    """Misfit by iteration and, where a damping was chosen, the curves that chose it."""
    first = next(iter(bands.values()))
    searched, held_out = "trial_damping" in first, "trial_held_out_misfit" in first
    figure = new_figure(4.2 * (1 + searched + held_out) + 2 * (not searched), 3.6, title)
    course, *others = figure.subplots(1, 1 + searched + held_out, squeeze=False)[0]
    for label, image in bands.items():
        colour = course.plot(image["iteration"], image["misfit"], label=label)[0].get_color()
        if "held_out_misfit" in image:
            course.plot(image["iteration"], image["held_out_misfit"], "--", color=colour, label=f"{label}, held out")
        if searched:
            others[0].loglog(image["trial_misfit"], image["trial_model_norm"], "o-", color=colour, markersize=4)
        if held_out:
            others[1].semilogx(image["trial_damping"], image["trial_held_out_misfit"], "o-", color=colour, markersize=4)
            others[1].axvline(float(image["damping"]), color=colour, linestyle=":")
    course.set(xlabel="Iteration", ylabel="Misfit over a uniform medium's")
    course.locator_params(axis="x", integer=True)
    course.legend(fontsize=9)
    if searched:
        others[0].set(xlabel="Misfit", ylabel="Model norm", title="L-curve", xscale="linear")
        others[0].locator_params(axis="x", nbins=4)
    if held_out:
        others[1].set(xlabel="Damping", ylabel="Misfit of held-out events", title="Choice of damping")
    return figure


def null_tests(image: xr.Dataset, title: str) -> Figure:
    figure = new_figure(9, 3.2, title)
    tests = [("null_power", 1.0, "Power of the image, over the real one's")]
    if "split_half_null" in image:
        tests.append(
            ("split_half_null", float(image["split_half_correlation"]), "Correlation between two halves of the events")
        )
    for axes, (name, real, label) in zip(figure.subplots(1, len(tests), squeeze=False)[0], tests, strict=True):
        draws = image[name].values[np.isfinite(image[name].values)]
        axes.hist(draws, np.histogram_bin_edges([*draws, real], 25), color="grey", label="scrambled data")
        axes.axvline(real, color=ACCENT, linewidth=2, label="real data")
        axes.set(xlabel=label, ylabel="Draws")
    figure.axes[0].legend(fontsize=9)
    return figure
