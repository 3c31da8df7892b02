"""Finding a CUDA device through CuPy, its memory, and launches on it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from gpu_coda.backends.cuda.sources import OPTIONS, THREADS, kernel_source
from gpu_coda.backends.protocol import WEIGHTS
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.common.errors import InputError
from gpu_coda.common.progress import waiting

Result = TypeVar("Result")

_BUSY_BLOCKS_EACH = 48  # a multiprocessor holds 4 to 12 thread blocks at once, and they take unequal times

_EXTRAS = (
    "'cuda12' for a card before Turing or a driver before 580, else 'cuda13'. "
    "Before changing it, run 'pip uninstall cupy-cuda12x cupy-cuda13x'"
)


class NoDeviceError(Exception):
    """CUDA cannot be used. The message says why, and what would mend it."""


def _first_line(error: Exception) -> str:
    return next((line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line))), repr(error))


def import_cupy() -> Any:
    """CuPy, if it has a driver and a device to work with."""
    try:
        import cupy
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise NoDeviceError(
                "CuPy is not installed; with an NVIDIA GPU, install gpu-coda's extra 'cuda13' "
                "(or 'cuda12' for a card before Turing or a driver before 580)"
            ) from None
        raise NoDeviceError(f"CuPy does not load ({_first_line(error)}); install it again") from None
    # Importing CuPy succeeds with no driver, so each step is tried.
    try:
        if cupy.cuda.runtime.driverGetVersion() == 0:
            raise NoDeviceError("there is no NVIDIA driver; install one on a machine with an NVIDIA GPU")
        cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        raise NoDeviceError(
            f"CUDA finds no usable GPU ({_first_line(error)}); check nvidia-smi and CUDA_VISIBLE_DEVICES, "
            f"and that the extra fits: {_EXTRAS}"
        ) from None
    return cupy


def describe_device(cupy: Any, number: int) -> str:
    properties = cupy.cuda.runtime.getDeviceProperties(number)
    name, gigabytes = properties["name"].decode(errors="replace"), properties["totalGlobalMem"] / 1e9
    return f"{name}, {gigabytes:.1f} GB, compute capability {properties['major']}.{properties['minor']}"


class Device:
    """One GPU, made current for the calling thread."""

    def __init__(self, number: int = 0) -> None:
        self.cupy, self._number = import_cupy(), number
        count = self.cupy.cuda.runtime.getDeviceCount()
        if not 0 <= number < count:
            raise InputError(f"there is no CUDA device {number}; this machine has 0 to {count - 1}")
        self._kernels: dict[tuple[str, int, int], Any] = {}
        self._queued_load = 0.0
        # CuPy has the common reductions ready. Any other, even inside its own slogdet, would compile CUB for about
        # 10 s for each size of array; without this it compiles a plain kernel. No public switch keeps the ready ones.
        with suppress(AttributeError):
            self.cupy._core.set_reduction_accelerators([])
        try:
            self.use()
            self.description = describe_device(self.cupy, number)
            multiprocessors = self.cupy.cuda.runtime.getDeviceProperties(number)["multiProcessorCount"]
            self.busy_blocks: int = _BUSY_BLOCKS_EACH * multiprocessors
            """A launch of this many thread blocks fills the card."""
            # NVRTC, cuBLAS and cuSOLVER load on first use, and a new toolkit may have dropped an old card.
            with waiting(f"Starting CUDA on device {number}"):
                ones = self.cupy.ones((2, 2), "float32")
                float((ones @ ones).sum())
                self.cupy.linalg.inv(self.cupy.ones((1, 1), "float64"))
        except Exception as error:
            raise NoDeviceError(
                f"device {number} fails a first calculation ({_first_line(error)}); "
                f"check that the extra fits: {_EXTRAS}"
            ) from None

    def use(self) -> None:
        self.cupy.cuda.Device(self._number).use()

    def upload(self, array: Array) -> DeviceArray:
        """Not by asarray, which copies through pinned host memory and never gives that back."""
        on_device = self.cupy.empty(array.shape, array.dtype)
        on_device.set(np.ascontiguousarray(array))
        return on_device

    def free_bytes(self) -> int:
        """What the driver has left and what CuPy's pool holds unused, within the pool's limit."""
        pool = self.cupy.get_default_memory_pool()
        free_bytes = self.cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return min(free_bytes, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free_bytes

    def within_memory(self, work: Callable[[int], Result], least_bytes: int, first_bytes: int = 0) -> Result:
        """work(budget in bytes), again with half the budget each time that memory runs out.

        The first budget is most of what is free, unless it is given: asking the driver is slow.
        """
        budget_bytes = max(first_bytes or int(0.8 * self.free_bytes()), least_bytes)
        while True:
            try:
                return work(budget_bytes)
            except self.cupy.cuda.memory.OutOfMemoryError:
                if budget_bytes <= least_bytes:
                    raise
            # Past the handler, whose traceback holds the failed attempt's arrays.
            budget_bytes = max(budget_bytes // 2, least_bytes)

    def launch(
        self,
        name: str,
        medium: int,
        grid: tuple[int, ...],
        arguments: tuple[Any, ...],
        entries: int = WEIGHTS,
        load: float = 1.0,
    ) -> None:
        """`load` is its share of the longest launch that is safe. One of 1 has ended when this returns."""
        key = name, medium, entries
        if key not in self._kernels:
            kernel = self.cupy.RawKernel(kernel_source(*key), name, options=OPTIONS)
            with waiting(f"Compiling {name}"):
                kernel.compile()
            self._kernels[key] = kernel
        self._kernels[key](grid, (THREADS,), arguments)
        # Windows batches queued launches, and its watchdog times the whole batch.
        self._queued_load += load
        if self._queued_load >= 1:
            self.cupy.cuda.runtime.deviceSynchronize()
            self._queued_load = 0.0
