"""What a method declares. The study, the store, the report and the sweep know a method by this alone."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeAlias, TypeVar

from gpu_coda.appraisal.linear_problem import Linearised
from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.common.settings import Section
from gpu_coda.common.variables import find_record
from gpu_coda.earth.frame import Frame
from gpu_coda.earth.grid import Grid
from gpu_coda.linear.solution import Prediction
from gpu_coda.measure.measured import Band, ListedEvent
from gpu_coda.measure.measurement import Measurement, Tables
from gpu_coda.methods.budget import Need, Workload
from gpu_coda.methods.canvas import Canvas, Check, Passage, Topic
from gpu_coda.methods.image import Result
from gpu_coda.methods.inputs import Inputs
from gpu_coda.methods.quantity import Quantity

if TYPE_CHECKING:
    from xarray import Dataset

Posed = TypeVar("Posed")


class CsvTable(NamedTuple):
    columns: Sequence[str]
    rows: Iterable[Sequence[Any]]


Product: TypeAlias = "CsvTable | Dataset | bytes"


class ImageKind:
    """Whatever has a file in images/ and a section in the report."""

    name: str
    title: str
    quantities: tuple[Quantity, ...]
    note = ""
    """A sentence on how to read it, under the report's findings."""
    caption = ""
    """A sentence under each of its maps."""
    viewer_rank = 0
    """The viewer opens on the image with the highest."""
    topics: tuple[Topic, ...] = ()
    """Those that it is the method for. A report that has nothing on one says so."""

    def facts(self, image: "Dataset") -> Mapping[str, str]:
        """One band's row of a small table in the report: each cell's text by its heading."""
        return {}

    def checks(self, canvas: Canvas) -> Iterable[Check]:
        """Figures of its own. The report draws any `Convergence` and `Spectrum` without being asked."""
        return ()

    def passages(self, canvas: Canvas) -> Iterable[Passage]:
        return ()

    def description(self, canvas: Canvas) -> Iterable[str]:
        """Sentences for a paper's methods, with this run's numbers. One that another method has given is dropped.

        The report lists the works of `references` that they cite.
        """
        return ()


class DerivedImage(ImageKind, ABC):
    """An image that is worked out from those of methods. A study gets it without naming it."""

    @abstractmethod
    def derive(self, images: Mapping[str, "Dataset"]) -> "Dataset | None":
        """From the study's images by method. None if they do not allow it."""


class Updated(NamedTuple):
    products: Mapping[str, Product]
    kept: Mapping[str, Any]
    """Plain data, which the next update is given."""
    lines: Sequence[str]
    warnings: Sequence[str]


class Monitoring(ABC, Generic[Posed]):
    """What a method does for `monitor` and `update`."""

    @abstractmethod
    def change(
        self, posed: Posed, inputs: Inputs, image: "Dataset", periods: Array, count: int, regions: Mapping[str, Array]
    ) -> "Dataset | None":
        """One band's, over `count` periods. `periods` has that of each record of the measurements, or -1."""

    @abstractmethod
    def grid(self, image: "Dataset") -> Grid:
        """That of one band of a stored image."""

    @abstractmethod
    def update(
        self,
        bands: Mapping[str, "Dataset"],
        inputs: Inputs,
        known: Mapping[str, ListedEvent],
        earlier: Mapping[str, Any],
    ) -> Updated:
        """The measurements may have any events. Those `known` were measured when the image was made."""


class Method(ImageKind, ABC, Generic[Posed]):
    """A way from measurements to an image, band by band. It holds no state, and is sent to workers.

    `Posed` is whatever its `pose` hands to its `solve`.
    """

    measurements: tuple[Measurement, ...]
    """All that it may need. The first is the one that it images."""
    settings: type[Section] | None = None
    """Of the study's table that has the method's name. Every key has a default."""
    by_default = False
    """A study that names no methods runs it."""
    in_new_study = False
    """`init` writes it among the methods."""
    product_tables: tuple[str, ...] = ()
    """The tables that shape its products, and not its image."""

    @property
    def monitoring(self) -> Monitoring[Posed] | None:
        return None

    def needs(self, tables: Tables) -> tuple[Measurement, ...]:
        """Those of its measurements that these settings call for."""
        return self.measurements

    def image_tables(self, tables: Tables) -> tuple[str, ...]:
        """The tables that shape its image, besides [velocity], [grid] and those of the measurements."""
        return (self.name,) if self.settings else ()

    def files(self, tables: Tables) -> Mapping[str, str]:
        """The names of its own input files, by their keys. `Inputs.files` has what `read` makes of each."""
        return {}

    def read(self, path: Path, grid: Grid | None, frame: Frame | None) -> Any:
        """One of its `files`. It raises an InputError for a wrong one. Before measuring, there is no grid yet."""
        return path.read_bytes()

    def backend_for(self, backend: Backend) -> Backend:
        """The one that holds its arrays, when this one is chosen."""
        return backend

    def made_on(self, backend: Backend) -> str:
        """The name of the backend that really makes its image, when this one is chosen."""
        return backend.name

    @abstractmethod
    def memory(self, workload: Workload) -> Need:
        """At its peak. `check` prints it, and a run that cannot fit is refused before it starts."""

    @abstractmethod
    def seconds(self, workload: Workload) -> float:
        """Roughly, for one band. Only `check` asks."""

    @abstractmethod
    def pose(self, inputs: Inputs, band: Band) -> Posed | None:
        """One band's problem, or None if it has too few data. Each stage, and each worker, poses it anew."""

    @abstractmethod
    def solve(self, posed: Posed, inputs: Inputs, checkpoint: Checkpoint) -> Result:
        """One band's image, made on `inputs.backend`."""

    def joins_bands(self, tables: Tables) -> bool:
        """If so, `solve_together` takes the place of `solve` wherever several bands have data."""
        return False

    def solve_together(self, posed: Sequence[Posed], inputs: Inputs, checkpoint: Checkpoint) -> Sequence[Result]:
        raise NotImplementedError

    @abstractmethod
    def linearise(self, posed: Posed, inputs: Inputs, image: "Dataset") -> Linearised:
        """The problem and the solver that `resolution` and `sweep` test, given the band's stored image."""

    def broken_assumptions(self, posed: Posed, inputs: Inputs, result: Result) -> Iterable[str]:
        """A sentence for each assumption that the data break, for the console and the report."""
        return ()

    def summary(self, image: "Dataset") -> str:
        """A clause for the console about one band's image, without a full stop."""
        prediction = find_record(Prediction, image)
        if prediction is None:
            return ""
        return f"it predicts {prediction.held_out_variance_reduction:.1%} of the variance of held-out events"

    def csv_tables(self, bands: Mapping[str, "Dataset"]) -> Mapping[str, CsvTable]:
        """Tables to write as images/METHOD_KEY.csv, from the image of each band by its label."""
        return {}

    def products(self, bands: Mapping[str, "Dataset"], inputs: Inputs) -> Mapping[str, Product]:
        """All the files to write as images/METHOD_KEY. They are made anew even if the image is up to date."""
        return {f"{name}.csv": table for name, table in self.csv_tables(bands).items()}
