"""Whether envelope tomography's error bars and verdicts hold, over many simulated surveys with default settings.

All the parts take about an hour on two cores. Each survey has a process of its own.
"""

import logging
import pickle
from functools import partial

import numpy as np

import gpu_coda as gc
from gpu_coda.common.threads import process_pool, thread_count
from scripts.envelope_trials import VELOCITY, Trial, crust_with_bodies, random_medium, uniform
from scripts.parts import chosen, parser_of
from scripts.tables import header, pair, row

SMALL = {"stations": 20, "events": 72, "records": 900, "particles": 25_000}
KINDS = {
    "Plain": {},
    "Ringing stations": {"ringing": True},
    "A slow cover": {"cover": True},
    "24 swarms": {"swarms": 24},
    "All three": {"ringing": True, "cover": True, "swarms": 24},
}
NULLS = {"A slow cover": {"cover": True}, "Six swarms": {"swarms": 6}, "Ringing stations": {"ringing": True}}


def kept(path, make):
    if not path.exists():
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def score_of(work, trial_of, kind, number):
    logging.disable(logging.WARNING)
    trial = trial_of(kind, number)
    stem = work / f"{trial_of.__name__} {kind} {number}"

    def image():
        return gc.fit_envelopes(kept(stem.with_suffix(".data"), trial.data), trial.grid, VELOCITY).image

    return trial.score(kept(stem.with_suffix(".image"), image))


def scores_of(work, trial_of, kinds, count):
    """By kind."""
    numbers, names = zip(*((number, kind) for number in range(count) for kind in kinds), strict=True)
    with process_pool(thread_count()) as pool:
        scores = list(pool.map(partial(score_of, work, trial_of), names, numbers))
    return {kind: scores[first :: len(kinds)] for first, kind in enumerate(kinds)}


def in_random_medium(kind, number):
    seed = 1000 * (1 + list(KINDS).index(kind)) + number
    return Trial(random_medium(seed), seed, **SMALL, **KINDS[kind])


def in_uniform_medium(kind, number):
    seed = 100 * (11 + list(NULLS).index(kind)) + number
    return Trial(uniform(0.01 * 10 ** (number % 5 / 5)), seed, **SMALL, **NULLS[kind])


def over_two_bodies(kind, number):
    return Trial(crust_with_bodies, number, cover=True)


def with_uneven_speeds(kind, number):
    medium = uniform(0.01 * 10 ** (number % 5 / 5)) if kind == "Uniform" else random_medium(7000 + number)
    return Trial(medium, 7000 + number, **SMALL, speed_spread=0.04, binned=False)


def shares(scores, part, whole):
    parts, wholes = (np.sum([getattr(score, name) for score in scores], axis=0) for name in (part, whole))
    return ", ".join(f"{share:.0%}" for share in parts / wholes) if wholes.all() else ""


def calibration(work, count=8):
    header("Random media with", "Supported", "Unfaded blocks", "All unmasked blocks", "Correlation, if supported")
    by_kind = scores_of(work, in_random_medium, KINDS, count)
    for kind, scores in (by_kind | {"**All**": [one for own in by_kind.values() for one in own]}).items():
        supported = [score.correlations for score in scores if score.p_value <= 0.05]
        covered = shares(scores, "covered", "unfaded"), shares(scores, "all_covered", "unmasked")
        row(kind, f"{len(supported)} of {len(scores)}", *covered, pair(np.mean(supported, axis=0)) if supported else "")


def nulls(work, count=10):
    header("Uniform crust with", "Supported", "Least p", "Greatest contrast: unfaded, any")
    for kind, scores in scores_of(work, in_uniform_medium, NULLS, count).items():
        p_values = np.array([score.p_value for score in scores])
        contrasts = [np.max([getattr(score, name) for score in scores]) for name in ("contrasts", "all_contrasts")]
        row(kind, f"{(p_values <= 0.05).sum()} of {count}", f"{p_values.min():.2g}", pair(contrasts))


def covers(work, count=4):
    header("Survey", "Correlation", "Median over truth", "Unfaded blocks within two deviations")
    (scores,) = scores_of(work, over_two_bodies, ["cover"], count).values()
    for number, score in enumerate(scores):
        row(number, pair(score.correlations), pair(score.medians), shares([score], "covered", "unfaded"))
    means = (np.mean([getattr(score, name) for score in scores], axis=0) for name in ("correlations", "medians"))
    row("**Mean**", *map(pair, means), shares(scores, "covered", "unfaded"))


def speeds(work, count=8):
    header("Speeds 4% off, in a medium that is", "Pass held-out clusters", "Supported", "Fitted rms", "Unfaded blocks")
    for kind, scores in scores_of(work, with_uneven_speeds, ["Uniform", "Random"], count).items():
        found = [score.speed_rms for score in scores if np.isfinite(score.speed_rms)]
        supported = sum(score.p_value <= 0.05 for score in scores)
        fitted = f"{min(found):.1%} to {max(found):.1%}" if found else ""
        row(kind, f"{len(found)} of {count}", f"{supported} of {count}", fitted, shares(scores, "covered", "unfaded"))


PARTS = {part.__name__: part for part in (calibration, nulls, covers, speeds)}

if __name__ == "__main__":
    parser = parser_of(__doc__, PARTS, "the data and the images")
    parser.add_argument("--count", type=int, help="surveys of each kind")
    with chosen(parser, PARTS) as options:
        for part in options.parts:
            part(options.work, *filter(None, [options.count]))
