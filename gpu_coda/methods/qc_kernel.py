"""Kernel Qc: a record's 1/Qc is the mean of 1/Q, weighted by the time that its multiply scattered coda spent."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import block_map, find_record, number, read_record
from gpu_coda.linear.kernel_matrix import kernel_job, kernel_matrix
from gpu_coda.measure.attenuation import CODA_Q, WINDOW_RATIOS, Timing
from gpu_coda.measure.measure_settings import KernelSettings, band_slug
from gpu_coda.measure.measured import Band
from gpu_coda.measure.measurement import Measurement, Tables
from gpu_coda.methods import references
from gpu_coda.methods.canvas import Canvas, Check, Figure
from gpu_coda.methods.image import Result
from gpu_coda.methods.inputs import Inputs
from gpu_coda.methods.linear_method import PosedProblem, solved_with
from gpu_coda.methods.mltwa import MeanMedium, Mltwa, Windows, analyse, draw_mltwa
from gpu_coda.methods.qc_method import QC_INV, Coverage, band_problem, coda_q_check, coda_q_description, qc_warnings
from gpu_coda.methods.row_method import FEWEST_RECORDS, RowMethod
from gpu_coda.methods.wording import span


@dataclass(frozen=True)
class KernelFacts:
    medium: MeanMedium
    """An `Mltwa`, unless the study gives it."""
    coverage: Coverage
    example_kernel: Array = block_map("share of one record's sensitivity")
    example_record: int = number("number of that record, which is at the median distance")


class KernelQc(RowMethod[KernelFacts]):
    name = "qc_kernel"
    title = "Kernel Qc"
    quantities = (QC_INV,)
    measurements = (CODA_Q, WINDOW_RATIOS)
    settings = KernelSettings
    dense = True

    def needs(self, tables: Tables) -> tuple[Measurement, ...]:
        return self.measurements if tables[self.name].albedo is None else (CODA_Q,)

    def pose_rows(self, inputs: Inputs, band: Band, usable: Array) -> PosedProblem[KernelFacts] | None:
        settings: KernelSettings = inputs.tables[self.name]
        medium = _mean_medium(inputs, band, settings)
        if medium is None:
            return None
        records = inputs.measurements.records
        distances_km = records["distance_km"][usable]
        speed_km_s = np.median(distances_km / np.maximum(records["s_travel_s"][usable], 1e-9))
        shares = [0, 1] if settings.kind == "differential" else [0.5]
        lapse_s = band.columns["qc_start_s"][usable, None] + band.columns["qc_length_s"][usable, None] * shares
        job = kernel_job(
            inputs.grid,
            inputs.sources_km[usable],
            inputs.stations_km[usable],
            paths_km=speed_km_s * lapse_s,
            scattering_per_km=medium.albedo * medium.inverse_extinction_per_km,
        )
        problem = band_problem(inputs, band, usable, partial(kernel_matrix, inputs.backend, inputs.grid, job))
        typical = int(np.argsort(distances_km)[len(usable) // 2])
        kernel = inputs.backend.to_host(problem.operator().matrix[typical]).reshape(inputs.grid.shape)
        facts = KernelFacts(medium, Coverage.of(problem), kernel, int(usable[typical]))
        return PosedProblem(problem, band, usable, facts)

    def broken_assumptions(self, posed: PosedProblem[KernelFacts], inputs: Inputs, result: Result) -> Iterator[str]:
        yield from qc_warnings(inputs, posed.band, posed.facts.coverage, result)
        medium = posed.facts.medium
        if isinstance(medium, Mltwa) and medium.mltwa_open_ended:
            yield (
                "MLTWA leaves scattering or absorption unbounded; give qc_kernel.albedo and inverse_extinction_per_km."
            )

    def description(self, canvas: Canvas) -> Iterator[str]:
        yield coda_q_description(canvas)
        images = list(canvas.bands.values())
        media = [read_record(MeanMedium, image) for image in images]
        source = (
            f"multiple lapse time window analysis ({references.FEHLER})"
            if find_record(Mltwa, images[0])
            else "the study"
        )
        yield (
            f"1/Qc was imaged with sensitivity kernels of multiple scattering ({references.PAASSCHENS}), by least "
            f"squares{solved_with(canvas)}. The kernels had an albedo of {span([one.albedo for one in media])} and an "
            f"extinction of {span([one.inverse_extinction_per_km for one in media])} per km, from {source}."
        )

    def checks(self, canvas: Canvas) -> Iterator[Check]:
        yield from super().checks(canvas)
        yield coda_q_check(self.name, canvas)
        yield Check(f"{self.name}_kernel", "For a record at the median distance.", partial(_draw_kernel, canvas))
        caption = "The mean scattering and absorption that shape the kernels."
        for label, image in canvas.bands.items():
            if analysis := find_record(Mltwa, image):
                draw = partial(draw_mltwa, canvas, analysis, f"MLTWA, {label}")
                yield Check(f"mltwa_{band_slug(label)}", caption, draw)


def _mean_medium(inputs: Inputs, band: Band, settings: KernelSettings) -> MeanMedium | None:
    if settings.albedo and settings.inverse_extinction_per_km:
        return MeanMedium(settings.albedo, settings.inverse_extinction_per_km)
    usable = band.usable(WINDOW_RATIOS.name)
    return analyse(_windows(inputs, band, usable)) if len(usable) >= FEWEST_RECORDS else None


def _windows(inputs: Inputs, band: Band, usable: Array) -> Windows:
    records = inputs.measurements.records
    timing = Timing.of(inputs.measured_tables)
    s_travel_s = records["s_travel_s"][usable]
    edges_s = s_travel_s[:, None] + timing.mltwa_delays_s
    coda_start_s = band.columns["mltwa_coda_start_s"][usable]
    ratios = np.transpose([band.columns[f"mltwa_ratio_{window}"][usable] for window in (1, 2, 3)])
    return Windows(
        distances_km=records["distance_km"][usable],
        s_travel_s=np.maximum(s_travel_s, 1e-9),
        from_s=np.column_stack([edges_s[:, :3], coda_start_s]),
        to_s=np.column_stack([edges_s[:, 1:], coda_start_s + timing.length_s]),
        log_ratios=np.log10(ratios),
    )


def _draw_kernel(canvas: Canvas) -> Figure:
    label, image = next(iter(canvas.bands.items()))
    facts = read_record(KernelFacts, image)
    kernel = facts.example_kernel
    logarithms = np.log10(np.maximum(kernel, 1e-3 * float(np.nanmax(kernel))))
    title = f"Kernel of {canvas.measurements.records['file'][facts.example_record]}, {label}"
    return canvas.slices(logarithms, "log₁₀ share of the record's sensitivity", title, focus=np.nan_to_num(kernel))
