"""Envelope tomography: scattering and absorption together, by fitting whole envelopes with radiative transfer."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpu_coda.appraisal.linear_problem import Linearised, Nonlinear
from gpu_coda.appraisal.results import CrossValidation
from gpu_coda.backends.protocol import Backend
from gpu_coda.backends.split import SplitBackend
from gpu_coda.common.arrays import Array
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.common.progress import waiting
from gpu_coda.common.threads import one_blas_thread
from gpu_coda.common.variables import read_record
from gpu_coda.earth.frame import Frame
from gpu_coda.earth.grid import Grid
from gpu_coda.envelopes.basis import Stage
from gpu_coda.envelopes.cost import Dimensions, Memory, fit_seconds
from gpu_coda.envelopes.data import EnvelopeData
from gpu_coda.envelopes.fitting import Fitting
from gpu_coda.envelopes.forward import Simulation
from gpu_coda.envelopes.linearised import EnvelopeProblem, System
from gpu_coda.envelopes.responses import Responses
from gpu_coda.envelopes.together import fit_alone
from gpu_coda.formats.media_files import MediumFile
from gpu_coda.inference.verdict import Support
from gpu_coda.measure.envelope_windows import ENVELOPE_WINDOWS, EnvelopeSettings, window_edges_s
from gpu_coda.measure.measured import Band
from gpu_coda.measure.measurement import Tables
from gpu_coda.methods.budget import Need, Workload
from gpu_coda.methods.canvas import Canvas, Check, Passage, Topic
from gpu_coda.methods.contract import Method, Product
from gpu_coda.methods.envelope_bands import CommonGround, Posed, fitted, model_of, modes_for
from gpu_coda.methods.envelope_checks import envelope_checks, warnings_of
from gpu_coda.methods.envelope_description import description_of
from gpu_coda.methods.envelope_misfit import fit_passage
from gpu_coda.methods.envelope_monitoring import EnvelopeMonitoring
from gpu_coda.methods.envelope_passages import spectra_passages
from gpu_coda.methods.envelope_records import FieldFit, Speeds, StoredFit
from gpu_coda.methods.envelope_restoring import restored, steady_sensitivity
from gpu_coda.methods.envelope_result import scalings_of
from gpu_coda.methods.envelope_sites import reference_mask, require_named
from gpu_coda.methods.envelope_sources import NO_MAGNITUDES, has_magnitudes
from gpu_coda.methods.envelope_spectra_figures import spectra_checks
from gpu_coda.methods.envelope_tables import products_of
from gpu_coda.methods.image import Result, quantity_view
from gpu_coda.methods.inputs import Inputs
from gpu_coda.methods.quantity import Quantity
from gpu_coda.methods.wording import figures, less_or_more

if TYPE_CHECKING:
    from xarray import Dataset

_log = logging.getLogger(__name__)

SCATTERING = Quantity(
    name="scattering_per_km",
    long_name="scattering coefficient of S energy",
    label="Scattering (1/km)",
    units="km-1",
    title="scattering",
    logarithmic=True,
    positive=True,
    body_attribute="alpha",
)
ABSORPTION = Quantity(
    name="absorption_per_s",
    long_name="absorption of S energy",
    label="Absorption (1/s)",
    units="s-1",
    title="absorption",
    logarithmic=True,
    positive=True,
    body_attribute="absorption",
)

FEWEST_RECORDS = 2
_TESTING_PARTICLES = 2  # times those of a fit's last step, which builds on the steps before


class Envelope(Method[Posed]):
    name = "envelope"
    title = "Envelopes"
    quantities = (SCATTERING, ABSORPTION)
    measurements = (ENVELOPE_WINDOWS,)
    settings = EnvelopeSettings
    in_new_study = True
    viewer_rank = 10
    topics = tuple(Topic)
    product_tables = ("spectra",)
    caption = "Absorption is also grey in any body that scatters too strongly for it to be measured."
    note = (
        "Envelope tomography images the transport scattering coefficient, g (1 - mean cosine). "
        "Its table has the best uniform medium, and the range of the image's blocks from 5 to 95%, which is no error "
        "bar. The two may lie apart, since the image goes with the stations' curves and the other terms. Held-out "
        "misfit there is of the envelopes' shapes; the verdict's gain is what the lateral structure alone adds."
    )

    @property
    def monitoring(self) -> EnvelopeMonitoring:
        return EnvelopeMonitoring(self.name, partial(self.data_of, fewest=1))

    def backend_for(self, backend: Backend) -> Backend:
        return backend.with_own_device if isinstance(backend, SplitBackend) else backend

    def files(self, tables: Tables) -> Mapping[str, str]:
        reference = tables[self.name].reference
        return {f"{self.name}.reference": reference} if reference else {}

    def read(self, path: Path, grid: Grid | None, frame: Frame | None) -> MediumFile:
        medium = MediumFile.read(path)
        if grid:
            medium.on_grid(grid, frame)
        return medium

    def memory(self, workload: Workload) -> Need:
        settings = workload.tables[self.name]
        bands = len(workload.tables["measure"].bands_hz) if settings.bands_together else 1
        return self.memory_for(
            workload.sources_km, workload.stations_km, workload.grid, settings.windows, settings, bands
        )

    def memory_for(
        self,
        sources_km: Array,
        stations_km: Array,
        grid: Grid,
        windows: int,
        settings: EnvelopeSettings,
        bands: int = 1,
    ) -> Need:
        """`bands` are fitted together."""
        memory = Memory.of(Dimensions.of(sources_km, stations_km, windows, modes_for(len(sources_km), settings)), bands)
        apart = ", or envelope.bands_together = false" * (bands > 1)
        remedies = {
            f"fewer envelope.modes or envelope.windows{apart}": memory.jacobians,
            f"fewer stations, envelope.windows or envelope.modes{apart}": memory.equations,
            f"fewer records or envelope.windows{apart}": memory.records,
            "fewer grid.blocks": 100 * grid.size * bands,
        }
        device_bytes = memory.jacobians + memory.equations + memory.working
        return Need(sum(remedies.values()) + memory.working, device_bytes, max(remedies, key=remedies.__getitem__))

    @one_blas_thread()
    def seconds(self, workload: Workload) -> float:
        settings, ends_km = workload.tables[self.name], (workload.sources_km, workload.stations_km)
        data = EnvelopeData(*ends_km, window_edges_s(workload.tables), np.ones((workload.records, settings.windows)))
        simulation = model_of(data, workload.grid, workload.velocity, workload.backend, settings).simulation
        sizes = Dimensions.of(*ends_km, settings.windows, simulation.basis.most_modes)
        with waiting("Timing some particles"):
            return fit_seconds(simulation, sizes, settings.simulation_noise)

    def data_of(self, inputs: Inputs, band: Band, fewest: int = FEWEST_RECORDS) -> tuple[EnvelopeData, Array] | None:
        """And its records' numbers in the measurements. None if they are too few."""
        usable = band.usable(ENVELOPE_WINDOWS.name)
        if len(usable) < fewest:
            return None
        energies = [band.columns[name][usable] for name in ENVELOPE_WINDOWS.energy_columns(inputs.measured_tables)]
        names, stations = inputs.stations(usable, by_gain=True)
        data = EnvelopeData(
            sources_km=inputs.sources_km[usable],
            stations_km=inputs.stations_km[usable],
            delays_s=window_edges_s(inputs.measured_tables),
            energies=np.transpose(energies),
            events=inputs.measurements.records["event"][usable],
            stations=names[stations],
            components=inputs.measurements.components,
            bandwidth_hz=band.band_hz[1] - band.band_hz[0],
        )
        return data, usable

    def pose(self, inputs: Inputs, band: Band) -> Posed | None:
        if (found := self.data_of(inputs, band)) is None:
            return None
        data, records = found
        self._require_names(inputs)
        medium = inputs.files.get(f"{self.name}.reference")
        reference = medium.on_grid(inputs.grid, inputs.frame, band.centre_hz) if medium else None
        settings, backend = inputs.tables[self.name], self.backend_for(inputs.backend)
        if not settings.bands_together or (ground := inputs.kept(self.name, partial(self._ground, inputs))) is None:
            return Posed(model_of(data, inputs.grid, inputs.velocity, backend, settings, reference), records)
        return ground.posed(data, records, band.centre_hz, inputs.velocity, backend, settings, reference)

    def _usable(self, inputs: Inputs) -> list[Array]:
        """The records of each band that has enough."""
        usable = (band.usable(ENVELOPE_WINDOWS.name) for band in inputs.measurements.bands)
        return [own for own in usable if len(own) >= FEWEST_RECORDS]

    def _require_names(self, inputs: Inputs) -> None:
        """A misspelt one should not be found only after the fit."""
        records, settings = np.concatenate(self._usable(inputs)), inputs.tables["spectra"]
        reference_mask(inputs.stations(records)[0], settings.reference_stations)
        for name in settings.known_mw:
            require_named("known_mw", name, set(inputs.measurements.records["event"][records]))

    def _ground(self, inputs: Inputs) -> CommonGround | None:
        """None unless several bands have data."""
        if len(usable := self._usable(inputs)) < 2:
            return None
        records = np.unique(np.concatenate(usable))
        labels = inputs.measurements.records["event"][records], inputs.stations(records, by_gain=True)[1]
        ends_km = inputs.sources_km[records], inputs.stations_km[records]
        return CommonGround.of(records, *ends_km, *labels, inputs.grid, inputs.tables[self.name])

    def solve(self, posed: Posed, inputs: Inputs, checkpoint: Checkpoint) -> Result:
        return fitted([posed], inputs.tables[self.name], checkpoint)[0]

    def joins_bands(self, tables: Tables) -> bool:
        return tables[self.name].bands_together

    def solve_together(self, posed: Sequence[Posed], inputs: Inputs, checkpoint: Checkpoint) -> Sequence[Result]:
        return fitted(posed, inputs.tables[self.name], checkpoint)

    def linearise(self, posed: Posed, inputs: Inputs, image: "Dataset") -> Linearised:
        model = posed.model
        simulation = model.simulation
        stored, state = restored(simulation, image)
        seed, particles = inputs.tables[self.name].seed, _TESTING_PARTICLES * stored.particles
        responses = Responses(model, state.medium, state.shares, particles, (seed, 1))
        simulated = responses.simulated()
        sensitivity = steady_sensitivity(simulation, state, simulated, particles, (seed, 0))
        linear = model.linearise(simulated, sensitivity, state, Stage.VOLUME)
        of_shares = model.sites.of_shares(linear.mixed.blocks, state.shares)
        problem = EnvelopeProblem(
            # The spreads are even: local ones were drawn round the very bodies that are under test.
            system=System(linear.mixed, model.priors(linear.mixed, state)),
            data=np.nan_to_num(responses.beyond_layers) + of_shares,
            scalings=scalings_of(simulation, state.coefficients),
            responses=responses,
        )
        support = read_record(Support, image)
        validation = CrossValidation(support.held_out_gain) if stored.held_out else None
        # The halves share their stations, and so may agree without any structure.
        halved = support.holds and simulation.data.clusters.max() + 1 >= 2 * FEWEST_RECORDS
        refit = partial(_refit, simulation, inputs.tables[self.name]) if halved else None
        return Linearised(problem, EnvelopeProblem.solve, nonlinear=Nonlinear(refit, validation))

    def _fields(self, image: "Dataset") -> list[FieldFit]:
        return [read_record(FieldFit, quantity_view(image, quantity.name)) for quantity in self.quantities]

    def broken_assumptions(self, posed: Posed, inputs: Inputs, result: Result) -> Iterator[str]:
        return warnings_of(result)

    def summary(self, image: "Dataset") -> str:
        scattering, absorption = self._fields(image)
        text = f"a uniform medium has g = {scattering.uniform_fit:.2g} /km and b = {absorption.uniform_fit:.2g} /s"
        held_out = read_record(StoredFit, image).held_out
        if held_out is None:
            return text
        return (
            f"{text}; on held-out events' envelope shapes, a layered medium with the stations' terms has "
            f"{less_or_more(held_out.layered_variance_reduction)} misfit than that, "
            f"and the 3-D one {less_or_more(held_out.held_out_variance_reduction)}"
        )

    def facts(self, image: "Dataset") -> Mapping[str, str]:
        fit = read_record(StoredFit, image)
        uniform = np.array([field.uniform_fit for field in self._fields(image)])
        blocks = np.array([image[quantity.name].values.ravel() for quantity in self.quantities])
        blocks = blocks[:, np.isfinite(blocks).all(axis=0)]
        radians_per_s = 2 * np.pi * float(image["band"])

        def derived(scattering_per_km: Array, absorption_per_s: Array) -> dict[str, Array]:
            scattering_per_s = scattering_per_km * fit.speed_km_s
            return {
                "Scattering (1/km)": scattering_per_km,
                "Absorption (1/s)": absorption_per_s,
                "Mean free path (km)": 1 / scattering_per_km,
                "Qs": radians_per_s / scattering_per_s,
                "Qi": radians_per_s / absorption_per_s,
                "Albedo": scattering_per_s / (scattering_per_s + absorption_per_s),
            }

        facts = {}
        ranges = derived(*(blocks if blocks.size else uniform[:, None]))
        for heading, value in derived(*uniform).items():
            low, high = (figures(end) for end in np.percentile(ranges[heading], [5, 95]))
            facts[heading] = f"uniform {figures(value)}; image {' to '.join(dict.fromkeys((low, high)))}"
        if fit.physics:
            facts |= fit.physics.facts
        if speeds := Speeds.find(image):
            facts["Speeds off the velocity model, rms"] = f"{speeds.speed_rms:.1%}"
        if fit.held_out:
            reductions = fit.held_out.layered_variance_reduction, fit.held_out.held_out_variance_reduction
            facts["Held-out misfit, against the uniform fit's: layered, 3-D"] = ", ".join(map(less_or_more, reductions))
        return facts

    def checks(self, canvas: Canvas) -> Iterator[Check]:
        return chain(spectra_checks(self.name, canvas), envelope_checks(self.name, self.quantities, canvas))

    def passages(self, canvas: Canvas) -> list[Passage]:
        return [fit_passage(canvas), *spectra_passages(canvas)]

    def description(self, canvas: Canvas) -> Iterator[str]:
        return description_of(canvas)

    def products(self, bands: Mapping[str, "Dataset"], inputs: Inputs) -> Mapping[str, Product]:
        settings = inputs.tables["spectra"]
        if not has_magnitudes(inputs.measurements, settings):
            _log.info("%s: %s.", self.name, NO_MAGNITUDES)
        return products_of(list(bands.values()), inputs.measurements, settings)


def _refit(whole: Simulation, settings: EnvelopeSettings, records: Array, number: int) -> Array:
    """The lateral structure that some records give alone. Each fit has its own particles, and so its own noise."""
    grid = whole.basis.image_grid
    model = model_of(whole.data.select(records), grid, whole.velocity, whole.backend, settings, whole.reference)
    fitting = Fitting(model, settings.simulation_noise, settings.seed + 1 + number)
    fit_alone(fitting)
    basis = fitting.simulation.basis
    return basis.on_image(basis.lateral_logarithms(fitting.state.coefficients))
