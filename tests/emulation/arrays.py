"""Device arrays that hold host memory, and refuse what CuPy's refuse."""

import operator
import weakref
from collections import Counter

import numpy as np


class OutOfMemoryError(MemoryError):
    pass


class SlowError(Exception):
    """CuPy would do it, but only after compiling CUB for seconds, or with one thread block."""


class Memory:
    """A device's memory, and a count of what the host asks of it. It doubles as CuPy's pool."""

    def __init__(self):
        self.capacity_bytes = 2**33
        self.hidden_bytes = 0  # reported free, but taken by the time it is asked for
        self.in_use_bytes = self.uploaded_bytes = self.downloaded_bytes = self.refusals = 0
        self.counts = Counter()  # of launches, reads, uploads, synchronisations and memory_queries
        self.reduction_accelerators = ["cub"]

    def allocate(self, owner):
        if self.in_use_bytes + owner.nbytes > self.capacity_bytes - self.hidden_bytes:
            self.refusals += 1
            raise OutOfMemoryError(f"Out of memory allocating {owner.nbytes:,} bytes")
        self.in_use_bytes += owner.nbytes
        weakref.finalize(owner, self._release, owner.nbytes)

    def _release(self, size_bytes):
        self.in_use_bytes -= size_bytes

    def used_bytes(self):
        return self.in_use_bytes

    def free_bytes(self):
        return 0

    def get_limit(self):
        return 0


def unwrap(value):
    """The memory behind device arrays. Host arrays and lists may not be mixed with them."""
    if isinstance(value, DeviceArray):
        return value.memory_view
    if isinstance(value, (np.ndarray, list)):
        raise TypeError(f"Unsupported type {type(value)}")
    return tuple(map(unwrap, value)) if isinstance(value, tuple) else value


class DeviceArray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, memory, values, base=None, made_by="launches"):
        # Reductions give arrays of no dimensions, as CuPy's do.
        self.memory, self.memory_view = memory, np.asarray(values)
        if base is None or not np.may_share_memory(self.memory_view, base):
            self.memory_view = self.memory_view if self.memory_view.base is None else self.memory_view.copy()
            memory.allocate(self.memory_view)
            memory.counts[made_by] += 1

    shape = property(lambda self: self.memory_view.shape)
    dtype = property(lambda self: self.memory_view.dtype)
    size = property(lambda self: self.memory_view.size)
    ndim = property(lambda self: self.memory_view.ndim)
    T = property(lambda self: self._like(self.memory_view.T))

    def _like(self, values):
        return DeviceArray(self.memory, values, self.memory_view)

    def __array__(self, *arguments, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __len__(self):
        return len(self.memory_view)

    def __float__(self):
        if self.ndim:
            raise TypeError("only 0-dimensional arrays can be converted to Python scalars")
        self.memory.counts["reads"] += 1
        return float(self.memory_view)

    def __bool__(self):
        self.memory.counts["reads"] += 1
        return bool(self.memory_view)

    def set(self, host):
        if not isinstance(host, np.ndarray) or (host.dtype, host.shape) != (self.dtype, self.shape):
            raise TypeError("set needs a host array of the same type and shape")
        self.memory_view[...] = host
        self.memory.uploaded_bytes += host.nbytes
        self.memory.counts["uploads"] += 1

    def fill(self, value):
        self.memory.counts["launches"] += 1
        self.memory_view.fill(value)

    def __getitem__(self, index):
        if isinstance(index, DeviceArray) and index.dtype == bool:  # the result's size is read back
            self.memory.counts["reads"] += 1
        index = unwrap(index)
        whole = index if isinstance(index, tuple) else (index,)
        # With an ellipsis NumPy gives a view of one element, as CuPy always does.
        return self._like(self.memory_view[whole if any(part is ... for part in whole) else (*whole, ...)])

    def __setitem__(self, index, value):
        self.memory.counts["launches"] += 1
        self.memory_view[unwrap(index)] = unwrap(value)


def _method(function, reflected=False, in_place=False):
    def method(self, *arguments, **options):
        operands = (self.memory_view, *unwrap(arguments))
        result = function(*(operands[::-1] if reflected else operands), **options)
        self.memory.counts["launches"] += in_place
        return self if in_place else self._like(result)

    return method


def _reduction(name):
    """CuPy comes with sums and extremes of floats in their own type. For others it compiles."""
    plain = _method(getattr(np.ndarray, name))

    def method(self, axis=None, dtype=None, **options):
        if dtype not in (None, self.dtype):
            raise SlowError(f"{name} of {self.dtype} in {np.dtype(dtype)} is not precompiled; use astype first")
        if self.dtype.kind != "f" and self.memory.reduction_accelerators:
            raise SlowError(f"{name} of {self.dtype} compiles CUB")
        return plain(self, axis=axis, **options)

    return method


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or"):
    setattr(DeviceArray, f"__{_name}__", _method(getattr(operator, f"__{_name}__")))
    setattr(DeviceArray, f"__r{_name}__", _method(getattr(operator, f"__{_name}__"), reflected=True))
    setattr(DeviceArray, f"__i{_name}__", _method(getattr(operator, f"__i{_name}__"), in_place=True))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(DeviceArray, f"__{_name}__", _method(getattr(operator, _name)))

REDUCTIONS = ("max", "mean", "min", "sum")
METHODS = ("astype", "copy", "ravel", "reshape", "transpose", *REDUCTIONS)
for _name in METHODS:
    setattr(DeviceArray, _name, _reduction(_name) if _name in REDUCTIONS else _method(getattr(np.ndarray, _name)))
