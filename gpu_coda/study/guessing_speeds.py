"""What `init` infers of the ground's speeds: one for each phase, or speeds against depth where one does not fit."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.groups import grouped
from gpu_coda.earth.profile_fit import fit_profile
from gpu_coda.earth.velocity import POISSON_VP_VS, Velocity
from gpu_coda.measure.arrivals import REGIONAL_KM, find_arrivals
from gpu_coda.study.guessing import Guess, sample
from gpu_coda.survey.record import Record
from gpu_coda.survey.timing import picked_times_s

_USUAL_VP_KM_S = 5.8
_FASTEST_VS_KM_S = 4.3  # of the crust
_SAMPLE_PATHS = 120
_BY_POISSON = "vp over √3, as the data show no S speed"


class Speeds(NamedTuple):
    guesses: dict[str, Guess]
    """By the study's key."""
    velocity: Velocity
    mean_vs_km_s: float


class _Times(NamedTuple):
    """Travel times of one phase on every path, with NaN where there is none."""

    phase: str
    times_s: Array
    source: str


def guess_speeds(records: list[Record], sources_km: Array, stations_km: Array) -> Speeds:
    """From the best evidence that there is: picks, their moveout, or the waveforms."""
    distances_km = np.linalg.norm(sources_km - stations_km, axis=1)
    found, travel = _from_picks(records, distances_km)
    if not found:
        found, travel = _from_waveforms(records, distances_km)
    found = found or {"P": Guess(_USUAL_VP_KM_S, "NOT from the data, which show no speed: a usual value")}
    if "P" in found and not ("S" in found and 1.2 < found["P"].value / found["S"].value < 6):
        found["S"] = Guess(found["P"].value / POISSON_VP_VS, _BY_POISSON)
    found.setdefault("P", Guess(found["S"].value * POISSON_VP_VS, "vs times √3, as the data show no P speed"))
    vp_guess, vs_guess = (Guess(_three_digits(found[phase].value), found[phase].reason) for phase in "PS")
    if travel and (guesses := _against_depth(travel, found, sources_km, stations_km)):
        velocity = Velocity.linear(*(guesses[f"velocity.{key}"].value for key in ("depth_km", "vs_km_s", "vp_km_s")))
        return Speeds(guesses, velocity, vs_guess.value)
    guesses = {"velocity.vp_km_s": vp_guess, "velocity.vs_km_s": vs_guess}
    return Speeds(guesses, Velocity.constant(vs_guess.value, vp_guess.value), vs_guess.value)


def _three_digits(value: float) -> float:
    return float(f"{value:.3g}")


def _against_depth(
    travel: list[_Times], means: dict[str, Guess], sources_km: Array, stations_km: Array
) -> dict[str, Guess]:
    """The phase with most times gives the shape, and the other keeps one ratio to it. Empty if one speed will do."""
    lead = max(travel, key=lambda one: np.isfinite(one.times_s).sum())
    timed = np.isfinite(lead.times_s)
    local = timed & (np.linalg.norm(sources_km - stations_km, axis=1) < REGIONAL_KM)
    if local.sum() <= timed.sum() / 2:
        return {}
    paths = sample(np.flatnonzero(local).tolist(), _SAMPLE_PATHS)
    fit = fit_profile(sources_km[paths], stations_km[paths], lead.times_s[paths])
    if fit is None:
        return {}
    other = "S" if lead.phase == "P" else "P"
    ratio = means[other].value / means[lead.phase].value
    for one in travel:
        ratios = fit.times_s / np.where(one.times_s[paths] > 0, one.times_s[paths], np.nan)
        if one.phase == other and np.isfinite(ratios).any() and 0.18 < abs(math.log(np.nanmedian(ratios))) < 1.8:
            ratio = float(np.nanmedian(ratios))
    misfits = f"the median misfit is {fit.misfit:.0%}, and {fit.misfit_of_one_speed:.0%} with one speed"
    fitted = f"fitted to {len(paths)} {lead.source}: {misfits}"
    speeds = {
        lead.phase: Guess(list(map(_three_digits, fit.speeds_km_s)), fitted),
        other: Guess(list(map(_three_digits, ratio * fit.speeds_km_s)), f"in proportion; {means[other].reason}"),
    }
    depths = Guess(fit.depths_km.tolist(), "speed is linear between these depths")
    return {"velocity.depth_km": depths, "velocity.vp_km_s": speeds["P"], "velocity.vs_km_s": speeds["S"]}


def _from_picks(records: list[Record], distances_km: Array) -> tuple[dict[str, Guess], list[_Times]]:
    origin_s, p_s, s_s = np.array([picked_times_s(record) for record in records]).T
    found: dict[str, Guess] = {}
    travel = []
    for phase, picks_s in (("P", p_s), ("S", s_s)):
        if speed_km_s := _median_speed(distances_km, picks_s - origin_s):
            timed = np.isfinite(picks_s - origin_s).sum()
            found[phase] = Guess(speed_km_s, f"median of distance over time for {timed} {phase} picks")
            travel.append(_Times(phase, picks_s - origin_s, f"{phase} picks"))
        elif speed_km_s := _moveout_speed(records, distances_km, picks_s):
            reason = f"from the moveout of {np.isfinite(picks_s).sum()} {phase} picks, as there are no origin times"
            found[phase] = Guess(speed_km_s, reason)
    if lag_km_s := _median_speed(distances_km, s_s - p_s):
        if "P" not in found:
            found["P"] = Guess(lag_km_s * (POISSON_VP_VS - 1), "from the time between P and S")
        if not np.isfinite(s_s - origin_s).any():
            found["S"] = Guess(1 / (1 / lag_km_s + 1 / found["P"].value), "from the time between P and S")
            travel.append(_Times("P", (s_s - p_s) * lag_km_s / found["P"].value, "times between P and S"))
    return found, travel


def _median_speed(distances_km: Array, times_s: Array) -> float | None:
    good = (times_s > 0) & (distances_km > 0)
    speed_km_s = float(np.median(distances_km[good] / times_s[good])) if good.any() else 0.0
    return speed_km_s if 0.02 < speed_km_s < 14 else None


def _moveout_speed(records: list[Record], distances_km: Array, picks_s: Array) -> float | None:
    """Theil and Sen's median of slopes within events, which a few wrong clocks do not move.

    Some archives have wrong clocks throughout, but traces cut at a fixed time before the origin.
    So picks are also counted from their trace's start, and whichever way lines up better is believed.
    """
    events = grouped(np.flatnonzero(np.isfinite(picks_s)).tolist(), lambda index: records[index].event)
    pairs: list[tuple[int, ...]] = []
    for event in events:
        pairs += itertools.permutations(sample(event, 30), 2)
    far, near = np.array(pairs, int).reshape(-1, 2).T
    wide = distances_km[far] - distances_km[near] > 0.2 * np.median(distances_km)
    gaps_km = (distances_km[far] - distances_km[near])[wide]
    fits = []
    for times_s in (picks_s, picks_s - [record.lead.start_s for record in records]):
        gaps_s = (times_s[far] - times_s[near])[wide]
        if len(gaps_s) and 1 / 9 < (slowness_s_km := float(np.median(gaps_s / gaps_km))) < 50:
            fits.append((np.median(np.abs(gaps_s - slowness_s_km * gaps_km)), 1 / slowness_s_km))
    return min(fits)[1] if fits else None


def _from_waveforms(records: list[Record], distances_km: Array) -> tuple[dict[str, Guess], list[_Times]]:
    origins_s = np.array([picked_times_s(record).origin_s for record in records])
    tried = sample(np.flatnonzero(np.isfinite(origins_s)).tolist(), _SAMPLE_PATHS)
    first_s = np.full(len(records), np.nan)
    arrivals = find_arrivals([records[index] for index in tried], origins_s[tried], distances_km[tried], first_s[tried])
    first_s[tried] = arrivals.first_s
    speed_km_s = _median_speed(distances_km, first_s)
    if speed_km_s is None:
        return {}, []
    first = Guess(speed_km_s, "from automatic first breaks, as there are no picks")
    found = {"P": first}
    strongest_km_s = _median_speed(distances_km[tried], arrivals.peak_s)
    if strongest_km_s and np.median(distances_km) > REGIONAL_KM:
        found["S"] = Guess(strongest_km_s, "from the strongest arrivals, as there are no picks")
    elif math.isfinite(arrivals.s_over_p):
        found["S"] = Guess(speed_km_s / arrivals.s_over_p, "from a second onset that the waveforms share")
    elif speed_km_s < _FASTEST_VS_KM_S and np.nanmedian(arrivals.peak_s / arrivals.first_s) < 1.4:
        found = {"S": first}  # nothing much follows, so P was too weak to see
    return found, [_Times(next(iter(found)), first_s, "automatic first breaks")]
