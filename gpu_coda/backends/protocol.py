"""What a backend supplies: a few sums over (block, record) pairs, the transport of particles, and arrays."""

from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

from gpu_coda.backends.geometry import Geometry
from gpu_coda.backends.kernel_rows import KernelRows
from gpu_coda.backends.transport_job import Tallies, TransportJob
from gpu_coda.common.arrays import Array, DeviceArray

Entries: TypeAlias = Literal["counts", "weights", "squares", "volumes"]
"""What stands for the entry of block b in window j. With s the share of the block that lies in the window
and q = 1 / (r1 r2)² in block sides: 1 where s > 0, then q s, then (q s)², then s alone."""

ENTRIES: tuple[Entries, ...] = ("counts", "weights", "squares", "volumes")
COUNTS, WEIGHTS, SQUARES, VOLUMES = range(4)


class Backprojection(NamedTuple):
    """Sums over the records whose coda covers each block, on the host, over (depth, y, x)."""

    weighted: Array
    weights: Array
    hits: Array


class Shells(Protocol):
    """The shell matrix of one geometry, before its rows are normalised. It is never stored.

    Models are (depth, y, x) and data (records, windows), in float32 on the backend's device.
    """

    def forward(self, model: DeviceArray, entries: Entries = "weights") -> DeviceArray: ...

    def adjoint(self, data: DeviceArray, entries: Entries = "weights") -> DeviceArray: ...

    def select(self, records: Array) -> "Shells":
        """The rows of some records. Tables on the device are shared."""


class Backend(Protocol):
    name: str
    description: str
    namespace: Any
    """NumPy or CuPy."""

    def use(self) -> None:
        """Make the device current for this thread."""

    def to_host(self, array: DeviceArray) -> Array: ...

    def free_bytes(self) -> int:
        """Memory left for the namespace's arrays."""

    def backproject(self, geometry: Geometry, values: Array) -> Backprojection: ...

    def shells(self, geometry: Geometry) -> Shells: ...

    def kernel_rows(self, job: KernelRows) -> DeviceArray:
        """(records, blocks) float32."""

    def transport(self, job: TransportJob, derivatives: bool) -> Tallies:
        """The same for any number of threads, and for any grouping of the job's sites."""
