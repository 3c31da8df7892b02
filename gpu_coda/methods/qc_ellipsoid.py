"""Ellipsoid Qc: a record's 1/Qc is the mean of 1/Q in the ellipsoid that its singly scattered coda has swept."""

from collections.abc import Iterator
from functools import partial

from gpu_coda.common.arrays import Array
from gpu_coda.linear.ellipsoid_matrix import ellipsoid_matrix
from gpu_coda.measure.attenuation import CODA_Q
from gpu_coda.measure.measured import Band
from gpu_coda.methods import references
from gpu_coda.methods.assumptions import multiple_scattering
from gpu_coda.methods.canvas import Canvas, Check
from gpu_coda.methods.image import Result
from gpu_coda.methods.inputs import Inputs
from gpu_coda.methods.linear_method import PosedProblem, solved_with
from gpu_coda.methods.qc_method import QC_INV, Coverage, band_problem, coda_q_check, coda_q_description, qc_warnings
from gpu_coda.methods.row_method import RowMethod


class EllipsoidQc(RowMethod[Coverage]):
    name = "qc_ellipsoid"
    title = "Ellipsoid Qc"
    quantities = (QC_INV,)
    measurements = (CODA_Q,)
    dense = True

    def pose_rows(self, inputs: Inputs, band: Band, usable: Array) -> PosedProblem[Coverage]:
        lapse_s = band.columns["qc_start_s"][usable] + band.columns["qc_length_s"][usable] / 2
        sources_km = inputs.sources_km[usable]
        stations_km = inputs.stations_km[usable]
        matrix = partial(
            ellipsoid_matrix, inputs.backend, inputs.grid, inputs.velocity, sources_km, stations_km, lapse_s
        )
        problem = band_problem(inputs, band, usable, matrix)
        return PosedProblem(problem, band, usable, Coverage.of(problem))

    def broken_assumptions(self, posed: PosedProblem[Coverage], inputs: Inputs, result: Result) -> Iterator[str]:
        yield from multiple_scattering(posed.band, CODA_Q.name, "qc_inv")
        yield from qc_warnings(inputs, posed.band, posed.facts, result)

    def description(self, canvas: Canvas) -> Iterator[str]:
        yield coda_q_description(canvas)
        yield (
            "Each 1/Qc was taken as the mean of 1/Q in the ellipsoid that its coda had swept "
            f"({references.VARGAS}), and imaged by least squares{solved_with(canvas)}."
        )

    def checks(self, canvas: Canvas) -> Iterator[Check]:
        yield from super().checks(canvas)
        yield coda_q_check(self.name, canvas)
