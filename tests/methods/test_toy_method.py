"""A method with two quantities, declared in this file alone, goes through every stage."""

import csv
import json
import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pytest
from matplotlib.figure import Figure

import gpu_coda as gc
from gpu_coda.appraisal.linear_problem import Linearised
from gpu_coda.appraisal.scaling import Scaling
from gpu_coda.backends.choice import choose_backend
from gpu_coda.common.errors import RecordError
from gpu_coda.common.settings import Count, Positive, Section
from gpu_coda.common.variables import block_map, curve, labels, number, read_record
from gpu_coda.measure.measurement import Measurement, Reading
from gpu_coda.methods.budget import Need
from gpu_coda.methods.canvas import Check
from gpu_coda.methods.contract import CsvTable, Method
from gpu_coda.methods.image import Estimate, Result, quantity_view
from gpu_coda.methods.quantity import Quantity
from gpu_coda.methods.table import METHODS
from gpu_coda.store.images import read_image, write_image
from gpu_coda.study import measuring, reporting, stages, sweeping
from gpu_coda.study.schema import load_study
from tests.surveys import STATIONS, records_csv, write_study


class ToySettings(Section):
    windows: Count = 3
    damping: Positive = 1e-3


class Levels(Measurement):
    """ln energy in windows of 12 s after S. The last ends later than the coda does."""

    name = "levels"
    keys = {"toy": ["windows"]}

    def columns(self, tables):
        return [f"level_{window}" for window in range(tables["toy"].windows)]

    def last_s(self, tables, record):
        return record.s_travel_s + 12 * tables["toy"].windows

    def read(self, tables, record, energy):
        edges_s = record.s_travel_s + 12 * np.arange(tables["toy"].windows + 1)
        means = energy.mean(edges_s[:-1], edges_s[1:])
        if np.isnan(means).any():
            raise RecordError("trace is too short")
        return Reading(np.log(means))


@dataclass(frozen=True)
class Ridge:
    """The protocol of the tests of an image, with nothing of the package's solvers."""

    grid: gc.Grid
    scalings: tuple
    matrix: np.ndarray
    """(records, windows, quantities × blocks)."""
    data: np.ndarray
    events: np.ndarray
    feature_km: float = 3.0

    def with_data(self, data):
        return replace(self, data=data)

    def select(self, records):
        return replace(self, matrix=self.matrix[records], data=self.data[records], events=self.events[records])

    def scrambled(self, random):
        return random.permutation(self.data)

    def synthetic(self, model, noise=None):
        return self.matrix @ model.ravel() + (0 if noise is None else noise)

    def sensitivity(self):
        return self.matrix.sum(axis=(0, 1)).reshape(2, *self.grid.shape)

    def first_step(self):
        return np.tensordot(self.data, self.matrix).reshape(2, *self.grid.shape)

    def observed_and_predicted(self, model):
        return self.data.ravel(), self.synthetic(model).ravel()

    def solved(self, damping):
        rows = self.matrix.reshape(self.data.size, -1)
        pulls = np.linalg.solve(rows @ rows.T + damping * np.eye(len(rows)), self.data.ravel())
        return (pulls @ rows).reshape(2, *self.grid.shape)


@dataclass(frozen=True)
class Doubt:
    doubt: np.ndarray = block_map("inverse of the sensitivity")


@dataclass(frozen=True)
class Gains:
    mean_level: float = number("mean ln energy")
    station: np.ndarray = labels("name of the station")
    gain: np.ndarray = curve("station", "mean ln energy at the station")


class Toy(Method):
    """The first window senses the first quantity, and a little of the second. The others sense only the second."""

    name = "toy"
    title = "Toy"
    quantities = (
        Quantity(name="haze", long_name="haze", label="Haze (1/km)", units="km-1", title="haze", logarithmic=True),
        Quantity(name="loss", long_name="loss", label="Loss (1/s)", units="s-1", title="loss"),
    )
    measurements = (Levels(),)
    settings = ToySettings
    viewer_rank = 2

    def memory(self, workload):
        return Need(16 * workload.records * workload.grid.size * workload.tables["toy"].windows, 0)

    def seconds(self, workload):
        return 0.01

    def pose(self, inputs, band):
        usable = band.usable("levels")
        columns = self.measurements[0].columns(inputs.measured_tables)
        levels = np.column_stack([band.columns[name][usable] for name in columns])
        middles_km = (inputs.sources_km[usable] + inputs.stations_km[usable]) / 2
        nearness = np.exp(-np.linalg.norm(middles_km[:, None] - inputs.grid.centres_km(), axis=-1) / 3)
        senses = np.array([[1, 0.3]] + [[0, 1]] * (len(columns) - 1))
        matrix = np.einsum("wq,rb->rwqb", senses, nearness).reshape(*levels.shape, -1)
        scalings = Scaling(np.geomspace(0.1, 0.01, inputs.grid.shape[0]), logarithmic=True), Scaling(0.2, 0.05)
        events = inputs.measurements.records["event"][usable]
        ridge = Ridge(inputs.grid, scalings, matrix, levels - levels.mean(axis=0), events)
        stations = inputs.measurements.records["station"][usable]
        names = np.unique(stations)
        return ridge, Gains(levels.mean(), names, np.array([levels[stations == name].mean() for name in names]))

    def solve(self, posed, inputs, checkpoint):
        ridge, gains = posed
        models = ridge.solved(inputs.tables["toy"].damping)
        sensitivity = ridge.sensitivity()
        haze = Estimate(models[0], ridge.scalings[0], records=[Doubt(1 / sensitivity[0])])
        loss = Estimate(models[1], ridge.scalings[1], constrained=sensitivity[1] > np.median(sensitivity[1]))
        return Result([haze, loss], np.full(inputs.grid.shape, len(ridge.events)), [gains])

    def linearise(self, posed, inputs, image):
        return Linearised(posed[0], partial(Ridge.solved, damping=inputs.tables["toy"].damping), tuned=True)

    def broken_assumptions(self, posed, inputs, result):
        yield "it is only a toy."

    def facts(self, image):
        return {"Mean level": f"{read_record(Gains, image).mean_level:.2f}"}

    def csv_tables(self, bands):
        rows = []
        for label, image in bands.items():
            gains = read_record(Gains, image)
            rows += [[label, station, gain] for station, gain in zip(gains.station, gains.gain, strict=True)]
        return {"gains": CsvTable(["band", "station", "gain"], rows)}

    def checks(self, canvas):
        doubt = read_record(Doubt, quantity_view(canvas.bands["4-8 Hz"], "haze")).doubt
        yield Check("toy_doubt", "Where little is known.", partial(canvas.slices, doubt, "Doubt", "Toy"))


CHANGES = {
    "methods": ["toy"],
    "grid.blocks": [4, 4, 2],
    "resolution": {"null_draws": 2, "bootstrap_draws": 2, "folds": 3, "noise": False, "bodies": {}},
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """After `run`, `resolution`, `report`, `export` and `sweep`."""
    path = write_study(tmp_path_factory.mktemp("toy"))
    backend = choose_backend("numpy")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(METHODS, "toy", Toy())
        # Every figure is built, but rendering them would take most of the time, and other tests do that.
        patch.setattr(Figure, "draw", lambda figure, renderer: None)
        opened = load_study(path, CHANGES)
        with pytest.MonkeyPatch.context() as undrawn:  # the report after the tests has every figure of this one
            undrawn.setattr("gpu_coda.study.reporting.report", lambda study, images: None)
            gc.run(path, "numpy", changes=CHANGES)
        stages.resolve(opened, backend)
        reporting.export(opened, [], None)
        assert sweeping.sweep(opened, {"toy.damping": [1e-3, 10.0]}, backend) == 0
        yield opened


@pytest.fixture(scope="module")
def image(study):
    return read_image(study.image_path("toy")).isel(band=0)


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_its_measurement_gets_its_columns_and_its_length_of_trace(study):
    rows = records_csv(study.path)
    assert [name for name in rows[0] if name.startswith("level")] == ["levels_status", "level_0", "level_1", "level_2"]
    assert {row["levels_status"] for row in rows} == {"ok"}


def test_each_quantity_has_its_units_reference_mask_and_records(image):
    assert (image.attrs["quantity"], image.attrs["quantities"]) == ("haze", "haze loss")
    assert (image.haze.units, image.loss.units, image.loss_checkerboard_true.units) == ("km-1", "s-1", "s-1")
    assert image.haze_uniform_value.values == pytest.approx([0.1, 0.01])
    assert image.loss_uniform_value == 0.2
    assert np.isfinite(image.haze_doubt).equals(np.isfinite(image.haze))
    assert 0 < np.isfinite(image.loss).sum() < np.isfinite(image.haze).sum()
    assert np.isfinite(image.loss_p_value).equals(np.isfinite(image.loss))
    assert list(read_record(Gains, image).station) == list(STATIONS)


def test_each_quantity_is_tested_and_leaks_into_the_other(image):
    for name in ("resolved", "significant", "bootstrap_spread", "resolution_diagonal", "split_half_correlation"):
        assert {f"haze_{name}", f"loss_{name}"} <= set(image)
    ratios = (image.haze_checkerboard_true / image.haze_uniform_value).values
    assert np.abs(np.log(ratios[np.isfinite(ratios)])) == pytest.approx(0.5)
    assert image.haze_checkerboard_correlation > 0.3 < image.loss_checkerboard_correlation
    # With so little damping, the later windows tell the two apart.
    assert 0 < abs(image.haze_checkerboard_in_loss_leak_amplitude) < 0.1 * image.loss_checkerboard_amplitude
    assert 0 < abs(image.loss_checkerboard_in_haze_leak_amplitude) < 0.1 * image.haze_checkerboard_amplitude


def test_the_report_has_each_quantity_and_what_the_method_adds(study, image):
    page = (study.output / "report.html").read_text("utf-8")
    assert all(text in page for text in ("Toy, loss", "it is only a toy.", f">{float(image.mean_level):.2f}</td>"))
    viewer = json.loads(re.search(r'id="viewer-data">(.*?)</script>', page)[1])
    assert viewer["first"] == {"method": "Toy, haze", "band": "4-8 Hz"}
    assert viewer["methods"]["Toy, haze"]["4-8 Hz"]["low"] == pytest.approx(np.log10(float(image.haze.min())))
    drawn = {path.stem for path in (study.output / "figures").iterdir()}
    assert drawn >= {
        "toy_haze_4-8Hz",
        "toy_loss_4-8Hz",
        "toy_haze_4-8Hz_recovery_1",
        "toy_loss_4-8Hz_null",
        "toy_doubt",
    }


def test_exports_and_its_own_table(study, image):
    for quantity in ("haze", "loss"):
        rows = rows_of(study.output / "export" / "surfer" / f"toy_{quantity}_4-8Hz.csv")
        assert sum(float(row[quantity]) for row in rows) == pytest.approx(float(image[quantity].sum()))
    gains = rows_of(study.output / "images" / "toy_gains.csv")
    assert {row["station"]: float(row["gain"]) for row in gains} == pytest.approx(image.gain.to_series().to_dict())


def test_the_sweep_has_a_row_for_each_quantity_and_shares_the_measurements(study):
    rows = rows_of(study.output / "sweep" / "sweep.csv")
    assert [(row["case"], row["quantity"]) for row in rows] == [
        ("1", "haze"),
        ("1", "loss"),
        ("2", "haze"),
        ("2", "loss"),
    ]
    assert float(rows[0]["misfit"]) < float(rows[2]["misfit"]) < 1
    assert (study.output / "sweep" / "images_toy_loss_band1.png").exists()
    assert len(list(study.output.rglob("*.h5"))) == 1


def test_a_report_with_every_block_masked_says_so(study, tmp_path):
    masked = replace(
        load_study(study.path, CHANGES | {"output": str(tmp_path)}), shared_measurements=study.measurements_path
    )
    stored = read_image(study.image_path("toy"))
    write_image(masked.image_path("toy"), stored.assign(haze=stored.haze * np.nan, loss=stored.loss * np.nan))
    with pytest.raises(gc.InputError, match="constrain no block"):
        reporting.report(masked)


def test_only_the_keys_of_measurements_that_are_made_renew_them(study):
    def key(**changes):
        dotted = {name.replace("__", "."): value for name, value in changes.items()}
        return measuring.measure(load_study(study.path, {"output": "other", **dotted})).attributes["key"]

    with pytest.MonkeyPatch.context() as patch:
        patch.delitem(METHODS, "toy")
        before_the_toy = key()
    assert key(toy__windows=2) == before_the_toy
    with_the_toy = key(methods=["toy"])
    assert with_the_toy != before_the_toy
    assert key(methods=["toy"], toy__damping=5.0) == key() == with_the_toy
    assert key(methods=["toy"], toy__windows=2) != with_the_toy
