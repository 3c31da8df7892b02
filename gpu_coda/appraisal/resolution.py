"""What an image resolves, and whether noise could have made it.

Every test sends other data through the same operator, solver and settings, so it suits any method.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpu_coda.appraisal.results import Diagonal, Halves, Leak, Recovery, Resolution, Significance, leak_key
from gpu_coda.appraisal.trials import CHECKERBOARDS, SMALL_ANOMALY, Draw, Trials
from gpu_coda.common.arrays import Array, finite_medians
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.common.progress import track

LEVEL = 0.05
"""The chance, with noise alone, that any block of a quantity is marked significant."""

RESOLVED_CORRELATION = 0.5

EXACT_BLOCKS = 250
"""Up to this many sampled blocks, the resolution matrix is worked out column by column."""

Spread = Callable[[Callable[[Draw], Array], list[Draw]], Iterable[Array]]
"""Maps a function over draws, in order: `map` itself, or a cluster's."""


@dataclass
class _Done:
    images: list[Array] = field(default_factory=list)


class _Ranking(NamedTuple):
    """The real image first, then those of scrambled data."""

    sizes: Array
    scores: Array
    powers: Array

    @property
    def p_value(self) -> float:
        return float(np.mean(self.powers >= self.powers[0]))


def correlation(first: Array, second: Array, where: Array) -> float:
    """Pearson's, between two images over some of their blocks."""
    first = first[where] - first[where].mean(dtype=float)
    second = second[where] - second[where].mean(dtype=float)
    return float(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-300))


def _amplitude(truth: Array, found: Array, where: Array) -> float:
    """The multiple of `truth` that fits `found` best."""
    return float((truth * found)[where].sum() / max((truth**2)[where].sum(), 1e-30))


@dataclass(frozen=True)
class Appraisal:
    """The tests of one image. Each takes the number of a quantity; draws that quantities share are made once."""

    trials: Trials
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    spread: Spread = map

    def assess(self, names: Sequence[str]) -> dict[str, Resolution]:
        """Run every test that the settings ask for.

        Parameters
        ----------
        names
            Of the quantities, in the order of the model.

        Returns
        -------
        dict
            The results of each quantity that has a sampled block. Maps are in the quantity's own units.
        """
        imaged = {quantity: name for quantity, name in enumerate(names) if self.trials.sampled[quantity].any()}
        return {name: self._resolution(quantity, imaged) for quantity, name in imaged.items()}

    def _resolution(self, quantity: int, imaged: dict[int, str]) -> Resolution:
        settings = self.trials.settings
        several_events = len(np.unique(self.trials.problem.events)) > 1
        resampled = several_events and settings.bootstrap_draws > 1
        nonlinear = self.trials.nonlinear
        halved = several_events and (nonlinear is None or nonlinear.refit is not None)
        local_correlation = self.checkerboard_correlation(quantity)
        leaks: dict[str, Leak] = {}
        for source, name in imaged.items():
            if source != quantity:
                leaks |= self.leaks(quantity, source, name)
        return Resolution(
            checkerboard_cell_km=self.trials.cell_km,
            checkerboard_local_correlation=local_correlation,
            resolved=local_correlation >= RESOLVED_CORRELATION,
            recoveries=self.recoveries(quantity),
            leaks=leaks,
            diagonal=self.diagonal(quantity) if settings.probes else None,
            bootstrap_spread=self.bootstrap_spread(quantity) if resampled else None,
            significance=self.significance(quantity) if settings.null_draws else None,
            halves=self.halves(quantity) if halved else None,
        )

    def _images(self, kind: str, numbers: Iterable[int], quantity: int, source: int = 0) -> list[Array]:
        """One quantity's images of the draws of one kind, whose pattern, if they have one, is in `source`."""
        draws = [Draw(kind, int(number), source) for number in numbers]
        done = self.checkpoint.part(f"{kind} in {source}", _Done()).images
        left = draws[len(done) :]
        if left:
            for image in track(self.spread(self.trials, left), f"Resolution: {kind}", len(left)):
                done.append(image)
                self.checkpoint.offer()
        return [image[quantity] for image in done]

    def checkerboard_correlation(self, quantity: int) -> Array:
        """Between the checkerboards and their images, round each block."""
        trials = self.trials
        truths = [trials.checkerboard(number) for number in range(CHECKERBOARDS)]
        boards = self._images("checkerboard", range(CHECKERBOARDS), quantity, source=quantity)
        shared = trials.local_mean(np.mean(np.multiply(truths, boards), axis=0), quantity, 0.4)
        power = trials.local_mean(np.mean(np.square(boards), axis=0), quantity, 0.4)
        return shared / np.maximum(trials.settings.contrast * np.sqrt(power), 1e-30)

    def _patterns(self, quantity: int, source: int) -> dict[str, tuple[Array, Array]]:
        """Each recovery test's pattern in `source`, with what comes back in `quantity`."""
        trials = self.trials
        boards = self._images("checkerboard", range(CHECKERBOARDS), quantity, source)
        bodies = self._images("body", range(len(trials.bodies)), quantity, source)
        patterns = {"checkerboard": (trials.checkerboard(0), boards[0])}
        for number, test in enumerate(trials.bodies):
            patterns[test] = trials.body(number, source), bodies[number]
        return patterns

    def recoveries(self, quantity: int) -> dict[str, Recovery]:
        """Of the checkerboard and of each body."""
        scaling = self.trials.problem.scalings[quantity]
        sampled = self.trials.sampled[quantity]
        recoveries = {}
        for test, (truth, found) in self._patterns(quantity, source=quantity).items():
            recoveries[test] = Recovery(
                true=scaling.values_of(truth.astype(np.float32)),
                recovered=scaling.values_of(found),
                correlation=correlation(truth, found, sampled),
                amplitude=_amplitude(truth, found, sampled),
            )
        return recoveries

    def leaks(self, quantity: int, source: int, source_name: str) -> dict[str, Leak]:
        """What the patterns of another quantity leave in this one."""
        scaling = self.trials.problem.scalings[quantity]
        sampled = self.trials.sampled[quantity]
        leaks = {}
        for test, (truth, found) in self._patterns(quantity, source).items():
            leaks[leak_key(test, source_name)] = Leak(scaling.values_of(found), _amplitude(truth, found, sampled))
        return leaks

    def diagonal(self, quantity: int) -> Diagonal:
        """Of the resolution matrix: the share of a small anomaly in one block that comes back in that block."""
        trials = self.trials
        blocks = np.flatnonzero(trials.sampled[quantity])
        if len(blocks) <= EXACT_BLOCKS:
            images = self._images("block", blocks, quantity, source=quantity)
            diagonal = np.zeros(trials.problem.grid.shape, np.float32)
            diagonal.flat[blocks] = [image.flat[block] for block, image in zip(blocks, images, strict=True)]
            return Diagonal(diagonal / SMALL_ANOMALY)
        # Hutchinson's estimate. Neighbouring blocks have nearly the same value, so they share their probes.
        images = self._images("probe", range(trials.settings.probes), quantity, source=quantity)
        products = np.zeros(trials.problem.grid.shape)
        for number, image in enumerate(images):
            products += trials.probe(number, quantity) * image
        return Diagonal(trials.local_mean(products / (SMALL_ANOMALY * len(images)), quantity, 0.25))

    def bootstrap_spread(self, quantity: int) -> Array:
        """The standard deviation of the quantity's values over resamplings of the events."""
        images = self._images("bootstrap", range(self.trials.settings.bootstrap_draws), quantity)
        values = self.trials.problem.scalings[quantity].values_of(np.array(images, float))
        return np.std(values, axis=0, ddof=1)

    def significance(self, quantity: int) -> Significance:
        """Permutation tests: with noise alone the real image is one more draw, so its rank is a p-value."""
        ranking = self._ranking("", quantity)
        sizes, scores, powers = ranking
        p_value = ranking.p_value
        if self.trials.tuned:
            # Settings that suit the real data flatter it, so it must also stand out where none were chosen.
            p_value = max(p_value, self._ranking("untuned ", quantity).p_value)
        null_peaks = scores[1:].max(axis=(1, 2, 3), keepdims=True)
        exceeded = 1 + (null_peaks >= scores[0]).sum(axis=0)
        return Significance(
            p_value=(sizes >= sizes[0]).mean(axis=0),
            significant=(exceeded / len(sizes) <= LEVEL) & (p_value <= LEVEL),
            image_p_value=p_value,
            null_power=powers[1:] / max(powers[0], 1e-300),
        )

    def _ranking(self, prefix: str, quantity: int) -> _Ranking:
        real = self._images(f"{prefix}real", [0], quantity)
        nulls = self._images(f"{prefix}null", range(self.trials.settings.null_draws), quantity)
        sizes = np.abs(real + nulls)
        # The scale treats all draws alike, which keeps the test exact; a median is not swayed by the real one.
        scale = self.trials.local_mean(finite_medians(np.moveaxis(sizes, 0, -1)), quantity, 0.2)
        scores = sizes / np.maximum(scale, 1e-20) * self.trials.sampled[quantity]
        # In a plain sum of squares, the many blocks that the data hardly sense would drown a compact body.
        powers = np.array([np.linalg.norm(np.square(one, dtype=float)) for one in scores])
        return _Ranking(sizes, scores, powers)

    def halves(self, quantity: int) -> Halves:
        """The agreement of two halves of the events, and what it would be if one were noise."""
        sampled = self.trials.sampled[quantity]
        first, second = self._images("half", range(2), quantity)
        agreement = correlation(first, second, sampled)
        scrambled = self._images("null half", range(self.trials.settings.null_draws // 2), quantity)
        if not scrambled:
            return Halves(agreement)
        nulls = np.array([correlation(first, image, sampled) for image in scrambled])
        return Halves(agreement, nulls, (1 + np.sum(nulls >= agreement)) / (1 + len(nulls)))
