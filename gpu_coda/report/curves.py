"""Figures of one record's measurement, of a solver's course, and of the null tests."""

import textwrap
from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gpu_coda.appraisal.results import Halves, Significance
from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import find_record, read_record
from gpu_coda.linear.regularised import Regularisation
from gpu_coda.linear.solution import Convergence
from gpu_coda.linear.spectrum import Spectrum
from gpu_coda.measure.measure_settings import band_label
from gpu_coda.methods.canvas import ACCENT, DOTS, LINE
from gpu_coda.report.style import new_figure, new_panels

_TITLE_LETTERS = 90  # a record's title names the files of all its components


def record_steps(steps: Mapping[str, Array], title: str) -> Figure:
    """From the waveform to the residuals, as far as the record got."""
    figure = new_figure(10, 7.5, textwrap.fill(title, _TITLE_LETTERS, break_on_hyphens=False))
    raw, filtered, energy, residuals = figure.subplots(4, sharex=True)
    lapse_s = steps["lapse_s"]
    low_hz, high_hz = steps["band_hz"]
    raw.plot(lapse_s, steps["samples"], color=LINE, linewidth=0.4)
    filtered.plot(lapse_s, steps["filtered"], color=LINE, linewidth=0.4)
    if "recorded" in steps and (np.isnan(steps["energy"]) & np.isfinite(steps["recorded"])).any():
        energy.semilogy(lapse_s, steps["recorded"], color="silver", linewidth=0.9, label="with another event's")
    energy.semilogy(lapse_s, steps["energy"], color=LINE, linewidth=0.9, label="smoothed energy")
    if steps["noise"][0] > 0:
        noise = np.broadcast_to(steps["noise"], lapse_s.shape)
        energy.semilogy(lapse_s, noise, color="grey", linestyle="--", linewidth=0.9, label="noise")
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
    energy.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, ncols=4, fontsize=9, frameon=False)
    for axes, label in zip(figure.axes, ("Waveform", band_label(low_hz, high_hz), "Energy", "Residual e"), strict=True):
        axes.set_ylabel(label)
    residuals.set(xlabel="Lapse time (s)", xlim=lapse_s[[0, -1]])
    return figure


def convergence(bands: Mapping[str, xr.Dataset], title: str) -> Figure:
    """Misfit by iteration and, where a damping was chosen, the curves that chose it."""
    first = read_record(Convergence, next(iter(bands.values())))
    searched = first.search is not None
    held_out = first.search is not None and first.search.trial_held_out_misfit is not None
    panels = 1 + searched + held_out
    figure = new_figure(4.2 * panels if searched else 6.2, 3.6, title)
    course, *others = figure.subplots(1, panels, squeeze=False)[0]
    for label, image in bands.items():
        found = read_record(Convergence, image)
        colour = course.plot(found.misfit, label=label)[0].get_color()
        if found.held_out_misfit is not None:
            course.plot(found.held_out_misfit, "--", color=colour, label=f"{label}, held out")
        if found.search is None:
            continue
        search = found.search
        others[0].loglog(search.trial_misfit, search.trial_model_norm, "o-", color=colour, markersize=4)
        if held_out:
            others[1].semilogx(search.trial_damping, search.trial_held_out_misfit, "o-", color=colour, markersize=4)
            if chosen := find_record(Regularisation, image):
                others[1].axvline(chosen.damping, color=colour, linestyle=":")
    course.set(xlabel="Iteration", ylabel="Misfit over that without an image")
    course.locator_params(axis="x", integer=True)
    course.legend(fontsize=9)
    if searched:
        others[0].set(xlabel="Misfit", ylabel="Model norm", title="L-curve", xscale="linear")
        others[0].locator_params(axis="x", nbins=4)
    if held_out:
        others[1].set(xlabel="Damping", ylabel="Misfit of held-out events", title="Choice of damping")
    return figure


def picard(bands: Mapping[str, xr.Dataset], title: str) -> Figure:
    """The singular values, and the data along their vectors."""
    figure, panels = new_panels(len(bands), f"{title}: Picard plot")
    for axes, (label, image) in zip(panels, bands.items(), strict=True):
        spectrum = read_record(Spectrum, image)
        ranks = 1 + np.arange(len(spectrum.singular_value))
        axes.semilogy(ranks, spectrum.picard_coefficient, color="grey", label="data coefficient", **DOTS)
        axes.semilogy(ranks, spectrum.singular_value, color=LINE, label="singular value")
        if chosen := find_record(Regularisation, image):
            axes.axhline(chosen.damping, color=ACCENT, linestyle=":", label="damping")
        axes.set(xlabel="Rank", title=label)
    panels[0].legend(fontsize=8)
    return figure


def null_tests(significance: Significance, halves: Halves | None, title: str) -> Figure:
    """Where the real image falls among those of scrambled data."""
    figure = new_figure(9, 3.2, title)
    tests = [(significance.null_power, 1.0, "Power of the image, over the real one's")]
    if halves and halves.split_half_null is not None:
        label = "Correlation between two halves of the events"
        tests.append((halves.split_half_null, halves.split_half_correlation, label))
    for axes, (nulls, real, label) in zip(figure.subplots(1, len(tests), squeeze=False)[0], tests, strict=True):
        draws = nulls[np.isfinite(nulls)]
        axes.hist(draws, np.histogram_bin_edges([*draws, real], 25), color="grey", label="scrambled data")
        axes.axvline(real, color=ACCENT, linewidth=2, label="real data")
        axes.set(xlabel=label, ylabel="Draws")
    figure.axes[0].legend(fontsize=9)
    return figure
