"""RawKernel on the CPU: compiles a kernel's source with g++, and checks every launch against it."""

import ctypes
import functools
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from tests.emulation.arrays import DeviceArray

HEADER = Path(__file__).with_name("cuda_on_cpu.h")
ORDERS = ("forward", "backward", "shuffled")
SANITIZE = "GPU_CODA_TEST_SANITIZE"
_BUILDS = Path(tempfile.gettempdir()) / f"gpu-coda-emulation-{os.getuid()}"


class LaunchError(Exception):
    """A launch that CuPy would pass on unchecked, to give nonsense or a fault on a GPU."""


@functools.cache
def _library(source, name):
    flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-fvisibility=hidden", "-fno-strict-aliasing"]
    flags += ["-Wall", "-Wno-unknown-pragmas", "-Wdouble-promotion", "-Werror"]
    if os.environ.get(SANITIZE):
        flags += ["-g", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    text = f"{HEADER.read_text()}\n{source}\nEXPORT_KERNEL({name})\n"
    path = _BUILDS / f"{name}-{hashlib.sha256(f'{text}{flags}'.encode()).hexdigest()[:20]}.so"
    if not path.exists():
        _BUILDS.mkdir(mode=0o700, exist_ok=True)
        scratch = path.with_suffix(f".{os.getpid()}")
        environment = {key: value for key, value in os.environ.items() if key != "LD_PRELOAD"}
        command = ["g++", *flags, "-x", "c++", "-", "-o", scratch]
        subprocess.run(command, input=text, text=True, check=True, env=environment)
        scratch.replace(path)
    library = ctypes.CDLL(str(path))
    library.kernel_signature.restype = ctypes.c_char_p
    library.kernel_launch.restype = ctypes.c_bool
    return library


def _as_parameter(argument, parameter):
    """A host array holding the bytes that the kernel receives."""
    kind, size_bytes = parameter.split(":")
    if kind.endswith("*"):
        if not isinstance(argument, DeviceArray):
            raise LaunchError(f"{kind} needs a device array, not {type(argument).__name__}")
        array = argument.memory_view
        if array.dtype != ("float32" if kind == "struct*" else kind[:-1]):
            raise LaunchError(f"{kind} was given an array of {array.dtype}")
        if not array.flags.c_contiguous or array.ctypes.data % int(size_bytes):
            raise LaunchError(f"{kind} needs a contiguous, aligned array")
        return np.array([array.ctypes.data], np.uintp)
    if kind == "struct":
        if not isinstance(argument, np.ndarray) or argument.size != 1 or argument.nbytes != int(size_bytes):
            raise LaunchError(f"a struct needs a host array of one element of {size_bytes} bytes")
        return argument
    if not isinstance(argument, (int, float, np.generic)) or np.array(argument).dtype != kind:
        raise LaunchError(f"{kind} was given {argument!r}")
    return np.array([argument])


class RawKernel:
    def __init__(self, gpu, code, name, options=()):
        if not isinstance(options, tuple):
            raise TypeError("options must be a tuple")
        self.gpu, self.code, self.name = gpu, code, name

    def compile(self):
        _library(self.code, self.name)

    def __call__(self, grid, block, args):
        if not all(isinstance(part, tuple) for part in (grid, block, args)):
            raise TypeError("grid, block and args must be tuples")
        grid = (*grid, 1, 1)[:3]
        if min(grid) < 1 or grid[0] >= 2**31 or max(grid[1:]) > 65535 or len(block) != 1 or block[0] > 1024:
            raise LaunchError(f"no GPU can launch grid {grid} of blocks {block}")
        library = _library(self.code, self.name)
        parameters = library.kernel_signature().decode().split()
        if len(args) != len(parameters):
            raise LaunchError(f"{self.name} takes {len(parameters)} arguments, not {len(args)}")
        values = [_as_parameter(*pair) for pair in zip(args, parameters, strict=True)]
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        self.gpu.launches.append((self.name, grid))
        self.gpu.counts["launches"] += 1
        if not library.kernel_launch((ctypes.c_uint * 3)(*grid), block[0], pointers, ORDERS.index(self.gpu.order)):
            raise LaunchError(f"the threads of {self.name} do not all reach the same barriers")
