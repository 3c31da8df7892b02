"""What `init` infers from the data: how to read them, and what can be measured."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpu_coda.common.errors import RecordError
from gpu_coda.common.groups import grouped
from gpu_coda.formats.channel import Channel
from gpu_coda.measure.coda import fit_coda
from gpu_coda.measure.dominance import own_energy
from gpu_coda.measure.measure_settings import CodaSettings, MeasureSettings, ten_periods_s
from gpu_coda.measure.records import Measurer
from gpu_coda.survey.record import Record

Item = TypeVar("Item")

_SAMPLE_RECORDS = 60
_ROUND = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)


class Guess(NamedTuple):
    value: Any
    reason: str


def sample(items: Sequence[Item], count: int = _SAMPLE_RECORDS) -> list[Item]:
    return [items[index] for index in np.sort(np.random.default_rng(0).permutation(len(items))[:count])]


def rounded(value: float, choices: Sequence[float] = _ROUND) -> float:
    decade = 10 ** math.floor(math.log10(value))
    return float(f"{decade * min(choices, key=lambda choice: abs(math.log(choice * decade / value))):.3g}")


def guess_components(channels: list[Channel]) -> Guess:
    """As many as most stations have: summing their energies lowers the scatter of a coda."""
    usable = [channel for channel in channels if not channel.problem and channel.component]
    stations = grouped(usable, lambda channel: (channel.event, channel.network, channel.station, channel.site))
    present = [{channel.component for channel in station} for station in stations]
    shares = {}
    for letters in ("ZNE", "NE", "Z", "E", "N"):
        complete = [found >= set(letters) for found in present]
        shares[letters] = np.mean(complete or [False])
    chosen = next(letters for letters, share in shares.items() if share >= 0.85 * max(shares.values()))
    by_letter = sorted(Counter(one.component for one in usable).items(), reverse=True)
    counts = ", ".join(f"{count} {letter}" for letter, count in by_letter)
    return Guess(chosen, f"found {counts}")


class _Trial(NamedTuple):
    band_hz: tuple[float, float]
    length_s: float
    kept: int
    energy: float


def guess_windows(records: list[Record]) -> dict[str, Guess]:
    """Bands and coda windows, by measuring a sample of the records in every octave and at three lengths."""
    tried = sample(records)
    s_travel_s = max(float(np.median([record.s_travel_s for record in records])), 1e-4)
    rooms_s = [record.lead.end_s - record.origin_s - 1.5 * record.s_travel_s for record in records]
    room_s = float(np.percentile(rooms_s, 70))
    rate_hz = float(np.percentile([record.lead.rate_hz for record in records], 30, method="lower"))
    # Four S times reach a volume well beyond the network; much more adds only multiple scattering.
    lengths_s = sorted({rounded(max(min(factor * s_travel_s, room_s), 40 / rate_hz)) for factor in (4, 8, 16)})
    trials: list[_Trial] = []
    for length_s in lengths_s:
        trials += _try_bands(tried, length_s, rate_hz)
    most = max((trial.kept for trial in trials), default=0)
    length_s = min((trial.length_s for trial in trials if trial.kept >= 0.8 * most), default=lengths_s[0])
    trials = [trial for trial in trials if trial.length_s == length_s]
    loudest = max((trial.energy for trial in trials), default=0)
    # Of bands that do about as well, the higher has more independent samples.
    good = [trial for trial in trials if trial.kept >= 0.7 * most and trial.energy >= 0.01 * loudest]
    best = sorted(sorted(good, key=lambda trial: trial.kept * trial.band_hz[0] ** 0.1)[-2:])
    bands_hz = [trial.band_hz for trial in best] or [(rounded(rate_hz / 10), 2 * rounded(rate_hz / 10))]
    kept = " and ".join(str(trial.kept) for trial in best) or "none"
    return {
        "measure.bands_hz": Guess(
            bands_hz,
            f"the best octaves below Nyquist ({rate_hz / 2:.4g} Hz); they kept {kept} of {len(tried)} records tried",
        ),
        "measure.noise_s": Guess(rounded(length_s / 2), "before P"),
        "coda.length_s": Guess(length_s, f"the median S time is {s_travel_s:.2g} s"),
        "coda.step_s": Guess(_step_s(length_s, rate_hz), "one residual for each window of this length"),
    }


def _step_s(length_s: float, rate_hz: float) -> float:
    return rounded(max(length_s / 80, 2 / rate_hz), (1, 2, 2.5, 5, 10))


def _try_bands(records: list[Record], length_s: float, rate_hz: float) -> Iterator[_Trial]:
    lows_hz = [2.0**power if power < 4 else 10 * 2.0 ** (power - 3) for power in range(-3, 22)]
    octaves_hz = [(low_hz, 2 * low_hz) for low_hz in lows_hz if 2 * low_hz <= 0.41 * rate_hz]
    bands_hz = [band_hz for band_hz in octaves_hz if ten_periods_s(band_hz) <= length_s / 2.5]
    if not bands_hz:
        return
    coda = CodaSettings(length_s=length_s, step_s=_step_s(length_s, rate_hz))
    measurer = Measurer({"measure": MeasureSettings(bands_hz=bands_hz, noise_s=length_s / 2), "coda": coda})
    energies: dict[tuple[float, float], list[float]] = {band_hz: [] for band_hz in bands_hz}
    for record in records:
        with suppress(RecordError):
            waveforms = measurer.load(record)
            found = {}
            for band_hz in bands_hz:
                with suppress(RecordError):
                    band_energy = own_energy(record, waveforms, band_hz, length_s / 2)
                    found[band_hz] = float(np.nanmean(fit_coda(record, band_energy, coda).decay))
            for band_hz, energy in found.items():
                energies[band_hz].append(energy / max(found.values()))
    for band_hz, shares in energies.items():
        yield _Trial(band_hz, length_s, len(shares), float(np.median(shares or [0])))
