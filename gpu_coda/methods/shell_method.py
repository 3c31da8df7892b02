"""What the methods share that image coda residuals through the shells of single scattering."""

import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from gpu_coda.backends.split import SplitBackend
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.slowness import whole_tiles
from gpu_coda.earth.velocity import Velocity
from gpu_coda.linear.cell_folds import cell_folds_bytes
from gpu_coda.linear.cells import cell_count
from gpu_coda.linear.scattering import ScatteringProblem
from gpu_coda.linear.solution import Outside
from gpu_coda.linear.split_fit import SplitProblem
from gpu_coda.measure.coda import CODA
from gpu_coda.measure.measured import Band
from gpu_coda.measure.residuals import Residuals
from gpu_coda.methods import references
from gpu_coda.methods.assumptions import absurd_contrast, multiple_scattering
from gpu_coda.methods.budget import Need, Workload
from gpu_coda.methods.canvas import Canvas, made_with
from gpu_coda.methods.image import Result
from gpu_coda.methods.inputs import Inputs
from gpu_coda.methods.linear_method import LinearMethod, PosedProblem
from gpu_coda.methods.quantity import Quantity
from gpu_coda.methods.wording import records_used

ALPHA = Quantity(
    name="alpha",
    long_name="scattering coefficient over its mean",
    label="α, scattering over its mean",
    positive=True,
    body_attribute="alpha",
)

_COMMON_CURVE_BYTES = 330  # more for each datum

# More for the plain model, which is sized on the host.
_TERMS_DATUM_BYTES = 200
_TERMS_RECORD_BYTES = 20_000
_TERMS_DEVICE_SHARE = 0.5
_JUDGED_BLOCK_BYTES = 16  # on the device, to predict data from an image

_DECAYS = {
    "common": f"single scattering ({references.SATO}), less the curve that all records share",
    "sato": f"single scattering ({references.SATO})",
    "power": f"a power of lapse time ({references.AKI_AND_CHOUET})",
    "diffusion": "diffusion",
    "paasschens": f"isotropic multiple scattering ({references.PAASSCHENS})",
}


class ShellMethod(LinearMethod[None]):
    quantities = (ALPHA,)
    measurements = (CODA,)

    # Peak bytes; scripts/benchmark checks them against real runs.
    block_bytes: int
    datum_bytes: int
    device_share = 0.7
    """Of those bytes, what must stay on a GPU."""
    fits_terms = False
    """Its solver needs the plain model. Otherwise only a study's verdict does."""

    @abstractmethod
    def passes(self, workload: Workload) -> float:
        """Pairs of products that it needs on field data, with default settings."""

    def seconds(self, workload: Workload) -> float:
        return self.passes(workload) * workload.pass_s

    def memory(self, workload: Workload) -> Need:
        return self.memory_for(workload.residuals(), workload.grid, workload.velocity, judged=True)

    def memory_for(self, residuals: Residuals, grid: Grid, velocity: Velocity, judged: bool = False) -> Need:
        """As `memory`, where there is no study."""
        datum_bytes = self.datum_bytes + (_COMMON_CURVE_BYTES if residuals.trend == "common" else 0)
        blocks = math.prod(whole_tiles(count) for count in grid.blocks)
        solver_bytes = self.block_bytes * blocks + datum_bytes * residuals.values.size
        sites_km = np.concatenate([residuals.sources_km, residuals.stations_km])
        table_bytes = velocity.s_wave.table_bytes(sites_km, grid, residuals.step_s)
        device_bytes = self.device_share * solver_bytes
        if judged or self.fits_terms:
            terms_bytes = _TERMS_DATUM_BYTES * residuals.values.size + _TERMS_RECORD_BYTES * len(residuals.values)
            search_bytes = cell_folds_bytes(len(residuals.values), cell_count(residuals.values.size))
            solver_bytes += terms_bytes + search_bytes
            device_bytes = max(device_bytes, _JUDGED_BLOCK_BYTES * blocks) + _TERMS_DEVICE_SHARE * terms_bytes
            device_bytes += search_bytes
        return Need(solver_bytes + table_bytes, int(device_bytes) + table_bytes)

    def pose(self, inputs: Inputs, band: Band) -> PosedProblem[None] | None:
        if not len(band.usable()):
            return None
        problem = inputs.kept(("shells", band.label), lambda: _problem(inputs, band))
        return PosedProblem(problem, band, band.usable(), None)

    def broken_assumptions(self, posed: PosedProblem[None], inputs: Inputs, result: Result) -> Iterator[str]:
        yield from multiple_scattering(posed.band, CODA.name, "coda_qc_inv")
        yield from absurd_contrast(result.estimates[0].model)
        if any(isinstance(record, Outside) for record in result.records):
            yield "there is structure outside the grid. Its signal was removed; enlarge [grid] to image it."

    def description(self, canvas: Canvas) -> Iterator[str]:
        """Of the residuals. Each method adds how it images them."""
        coda, records = made_with(canvas, CODA.name), records_used(canvas, CODA.name)
        if made_with(canvas, "data")["residuals"]:
            yield f"Coda residuals of {records} were measured beforehand, in windows of {coda['step_s']:g} s."
        else:
            yield (
                f"Coda residuals of {records} were measured in windows of {coda['step_s']:g} s, for up to "
                f"{coda['length_s']:g} s from {coda['start_factor']:g} times the S time, while the amplitude was "
                f"{coda['min_signal_to_noise']:g} times the noise or more. They are the energy over a fitted decay: "
                f"that of {_DECAYS[coda['decay']]}."
            )
        yield (
            "Each residual was put down to single scattering in its spheroidal shell "
            f"({references.NISHIGAMI}), to image the scattering coefficient over its mean."
        )


def _problem(inputs: Inputs, band: Band) -> ScatteringProblem:
    kind = SplitProblem if isinstance(inputs.backend, SplitBackend) else ScatteringProblem
    normalisation = inputs.tables["grid"].normalisation
    return kind.of(inputs.residuals(band), inputs.grid, inputs.velocity, inputs.backend, normalisation)
