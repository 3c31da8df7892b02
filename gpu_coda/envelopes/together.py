"""Taking the fits of one band or of several through their stages in step, so that each borrows from the others."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from gpu_coda.backends.split import SplitBackend
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.common.progress import Report
from gpu_coda.common.threads import Result, in_parallel
from gpu_coda.envelopes.basis import Stage
from gpu_coda.envelopes.effort import PLANS, progress_of
from gpu_coda.envelopes.fitting import Fitting, Step
from gpu_coda.envelopes.sharing import Place, Shared, Sharing
from gpu_coda.inference.mixed_model import Folds


class Finished(NamedTuple):
    fitting: Fitting
    step: Step
    """The last, which is never saved, so that it is there after a restart too."""
    folds: Folds


@dataclass
class Together:
    """The fittings have one basis, and their folds are dealt alike. Without places there is one."""

    fittings: Sequence[Fitting]
    places: Sequence[Place] = ()
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    report: Report | None = None

    def __post_init__(self) -> None:
        self._saved = self.checkpoint.part("shared", Shared())
        self.sharing = Sharing(self.fittings, self.places, replace(self._saved)) if len(self.places) > 1 else None

    def run(self, last: Stage = Stage.VOLUME) -> list[Finished]:
        for stage in list(Stage)[self.fittings[0].course.stage : last + 1]:
            sharing = None if stage == Stage.UNIFORM else self.sharing
            steps = self._converged(stage, sharing)
            finished = list(map(Finished, self.fittings, steps, self._folds(steps, sharing)))
            for fitting, step, folds in finished:
                fitting.end(stage, step, folds)
        return finished

    def _converged(self, stage: Stage, sharing: Sharing | None) -> list[Step]:
        steps: list[Step | None] = [None] * len(self.fittings)
        going = dict(enumerate(self.fittings))
        while True:
            verdicts = self.each(partial(self._step, stage, sharing, steps), going)
            going = {band: going[band] for band, goes_on in zip(going, verdicts, strict=True) if goes_on}
            if self.report:
                counts = [(fitting.course.steps, len(fitting.course.step_changes)) for fitting in self.fittings]
                self.report(*progress_of(stage, *np.max(counts, axis=0).tolist()))
            if not going:
                return cast(list[Step], steps)
            if sharing:
                self._lend(sharing, stage, going, cast(list[Step], steps))
            for fitting in going.values():
                fitting.keep()
            self.checkpoint.offer()

    def _step(self, stage: Stage, sharing: Sharing | None, steps: list[Step | None], band: int) -> bool:
        """Puts it in `steps`, and returns whether the band goes on."""
        steps[band] = None  # to free its Jacobians
        steps[band] = step = self.fittings[band].step(stage, PLANS[stage])
        if sharing:
            sharing.hear(band, step)
        return self.fittings[band].goes_on(step, PLANS[stage])

    def each(self, work: Callable[[int], Result], bands: Iterable[int]) -> Iterator[Result]:
        """On this machine's own cores, bands go side by side, since the algebra of each has only one thread."""
        backend = self.fittings[0].simulation.backend
        side_by_side = self.sharing and backend.namespace is np and not isinstance(backend, SplitBackend)
        return in_parallel(work, bands) if side_by_side else map(work, bands)

    def _lend(self, sharing: Sharing, stage: Stage, going: dict[int, Fitting], steps: Sequence[Step]) -> None:
        for band, borrowed in enumerate(sharing.borrowed(stage)):
            if band in going:
                going[band].state.borrowed = list(borrowed)
        if any(fitting.adapts_next for fitting in going.values()):
            for fitting, folds in zip(self.fittings, self._folds(steps, sharing), strict=True):
                fitting.course.borrowed_by_folds = list(map(list, folds.borrowed))
        self._saved.departures = sharing.shared.departures

    def _folds(self, steps: Sequence[Step], sharing: Sharing | None) -> list[Folds]:
        pairs = zip(self.fittings, steps, strict=True)
        folds = [Folds(step.linear.mixed, step.linear.data, fitting.splits) for fitting, step in pairs]
        if sharing:
            for own, borrowed in zip(folds, sharing.borrowed_by_folds(steps, folds), strict=True):
                own.borrowed = borrowed
        return folds


def fit_alone(fitting: Fitting, last: Stage = Stage.VOLUME) -> Finished:
    return Together([fitting], checkpoint=fitting.checkpoint).run(last)[0]
