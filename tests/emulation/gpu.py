"""A stand-in for the cupy module. It has only what the package uses; a test checks that CuPy has it all."""

from functools import partial
from types import SimpleNamespace

import numpy as np

from tests.emulation.arrays import DeviceArray, Memory, OutOfMemoryError, unwrap
from tests.emulation.kernels import RawKernel

FUNCTIONS = (
    *("abs", "ascontiguousarray", "exp", "expm1", "log", "log1p", "maximum", "minimum", "ones", "ones_like"),
    *("cos", "cosh", "cumsum", "sinh", "sqrt", "where", "zeros", "zeros_like"),
)
LINEAR_ALGEBRA = "inv", "solve"


class EmulatedCupy:
    __version__ = "14"
    ndarray = DeviceArray  # xarray looks for both

    def __init__(self, devices=1, multiprocessors=1):
        self.memory, self.order, self.launches, self.current_device = Memory(), "forward", [], 0
        self.RawKernel = partial(RawKernel, self)
        properties = {"name": b"emulated GPU", "totalGlobalMem": 2**33, "major": 8, "minor": 9}
        properties["multiProcessorCount"] = multiprocessors
        self.counts, self.fusions = self.memory.counts, {}
        self._core = SimpleNamespace(set_reduction_accelerators=partial(setattr, self.memory, "reduction_accelerators"))
        self.cuda = SimpleNamespace(
            Device=lambda number: SimpleNamespace(use=lambda: setattr(self, "current_device", number)),
            memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
            runtime=SimpleNamespace(
                deviceSynchronize=lambda: self.counts.update(["synchronisations"]),
                driverGetVersion=lambda: 13000,
                getDeviceCount=lambda: devices,
                getDeviceProperties=lambda number: properties,
                memGetInfo=self._memory_info,
            ),
        )
        for name in FUNCTIONS:
            setattr(self, name, partial(self._apply, getattr(np, name)))
        self.linalg = SimpleNamespace(
            slogdet=lambda matrix: tuple(DeviceArray(self.memory, part) for part in np.linalg.slogdet(unwrap(matrix))),
            **{name: partial(self._apply, getattr(np.linalg, name)) for name in LINEAR_ALGEBRA},
        )

    def _memory_info(self):
        self.counts["memory_queries"] += 1
        return self.memory.capacity_bytes - self.memory.in_use_bytes, 2**33

    def fuse(self, kernel_name):
        """One launch. The calls are kept, so that a test can have CuPy itself trace them."""

        def decorate(formula):
            def launch(*arrays):
                self.fusions[kernel_name, formula.args[1:]] = formula, [array.memory_view for array in arrays]
                launches = self.counts["launches"]
                results = formula(*arrays)
                self.counts["launches"] = launches + 1
                return results

            return launch

        return decorate

    def concatenate(self, arrays, axis=0):
        return self._apply(np.concatenate, tuple(arrays), axis)

    def _apply(self, function, *arguments):
        base = arguments[0].memory_view if isinstance(arguments[0], DeviceArray) else None
        return DeviceArray(self.memory, function(*unwrap(arguments)), base)

    def get_default_memory_pool(self):
        return self.memory

    def empty(self, shape, dtype):
        unwritten = np.nan if np.dtype(dtype).kind == "f" else -99  # so that it shows
        return DeviceArray(self.memory, np.full(shape, unwritten, dtype), made_by="allocations")

    def asarray(self, values, dtype=None):
        if isinstance(values, DeviceArray):
            return self._apply(np.asarray, values, dtype)
        if isinstance(values, np.ma.MaskedArray) or np.asarray(values).dtype.kind not in "biuf":
            raise ValueError("Unsupported dtype")
        array = DeviceArray(self.memory, np.array(values, dtype), made_by="uploads")
        self.memory.uploaded_bytes += array.memory_view.nbytes
        return array

    def asnumpy(self, array):
        self.counts["reads"] += 1
        self.memory.downloaded_bytes += array.memory_view.nbytes
        return array.memory_view.copy()
