"""Methods that are a linear `Problem` and one of the shared solvers."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from gpu_coda.appraisal.linear_problem import Linearised
from gpu_coda.common.arrays import Array
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.common.variables import find_record
from gpu_coda.linear.problem import Problem
from gpu_coda.linear.regularised import Regularisation
from gpu_coda.linear.solution import DampingSearch, Outside, Prediction, Solution, Solver
from gpu_coda.linear.support import judge, solve_for_verdict
from gpu_coda.measure.measured import Band
from gpu_coda.measure.measurement import Tables
from gpu_coda.methods.canvas import Canvas, Check, Passage
from gpu_coda.methods.contract import Method
from gpu_coda.methods.image import Estimate, Result
from gpu_coda.methods.inputs import Inputs
from gpu_coda.methods.site_terms import SiteTerms, site_terms, terms_checks, terms_passages
from gpu_coda.methods.wording import listed, span

if TYPE_CHECKING:
    from xarray import Dataset

Facts = TypeVar("Facts")


@dataclass(frozen=True)
class PosedProblem(Generic[Facts]):
    problem: Problem
    band: Band
    records: Array
    """Their numbers in the measurements."""
    facts: Facts
    """A record of what was found while posing it, which is stored with the image."""


class LinearMethod(Method[PosedProblem[Facts]]):
    """It has one quantity."""

    @abstractmethod
    def solver(self, tables: Tables) -> Solver: ...

    def solve(self, posed: PosedProblem[Facts], inputs: Inputs, checkpoint: Checkpoint) -> Result:
        solver = self.solver(inputs.tables)
        solution = solve_for_verdict(posed.problem, solver, checkpoint)
        support, supported = judge(posed.problem, solver, solution, checkpoint)
        problem = posed.problem.with_terms_of(solution.terms).less(solution.outside)
        appraisal = self.appraise(problem, solver.fixed(solution.choices))
        terms = site_terms(problem.fitting, solution.model, inputs, posed.records) if solution.terms else None
        return result_of(posed.problem, solution, support, supported, terms, posed.facts, appraisal)

    def summary(self, image: "Dataset") -> str:
        terms = find_record(SiteTerms, image)
        return f"stations' own effects are {terms.station_share:.0%} of the variance" if terms else ""

    def checks(self, canvas: Canvas) -> Iterator[Check]:
        return terms_checks(self.name, canvas)

    def passages(self, canvas: Canvas) -> Iterator[Passage]:
        return terms_passages(canvas)

    def appraise(self, problem: Problem, solver: Solver) -> Any:
        """A record of tests so cheap that every image gets them, or None."""
        return None

    def linearise(self, posed: PosedProblem[Facts], inputs: Inputs, image: "Dataset") -> Linearised:
        tuned = any(find_record(kind, image) for kind in (Prediction, DampingSearch))
        problem = posed.problem.with_terms
        if outside := find_record(Outside, image):
            records, windows = problem.data.shape
            problem = problem.less(outside.outside_data[:records, :windows])
        if find_record(SiteTerms, image):
            model = np.nan_to_num(problem.scalings[0].model_of(image[self.quantities[0].name].values))
            problem = problem.beside(problem.predict_as_fitted(model))
        return Linearised(problem, self.solver(inputs.tables).as_for(image), tuned, splits=problem.splits)


def solved_with(canvas: Canvas) -> str:
    """What the stored image says of its prior and its terms, as a clause that starts with a comma, or nothing."""
    images = list(canvas.bands.values())
    parts = []
    if chosen := [one for image in images if (one := find_record(Regularisation, image))]:
        priors = " or ".join(sorted({"sparse" if one.sparse_prior else "smooth" for one in chosen}))
        lengths_km, dampings = span([one.smoothing_km for one in chosen]), span([one.damping for one in chosen])
        parts += [f"a {priors} Matérn prior of correlation length {lengths_km} km", f"a damping of {dampings}"]
    if any(find_record(SiteTerms, image) for image in images):
        parts.append("terms for each station and event")
    return f", with {listed(parts)}" if parts else ""


def result_of(problem: Problem, solution: Solution, *records: Any) -> Result:
    """A solution with its hits, and any further records to store."""
    hits = problem.hits() if solution.hits is None else solution.hits
    estimate = Estimate(solution.model, problem.scalings[0])
    outside = None if solution.outside is None else Outside(solution.outside.astype(np.float32))
    return Result([estimate], hits, [solution.convergence, solution.choices, outside, *records])
