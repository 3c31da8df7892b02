"""What this machine can run."""

import platform
from importlib import metadata
from itertools import chain

from gpu_coda import __version__
from gpu_coda.backends.choice import choose_backend
from gpu_coda.backends.cuda.device import NoDeviceError, import_cupy
from gpu_coda.backends.parity import TOLERANCE, check_kernels
from gpu_coda.common.errors import InputError
from gpu_coda.common.files import shipped
from gpu_coda.common.threads import thread_count
from gpu_coda.operators.transport_parity import check_transport


def examine(device: int | None) -> bool:
    """Print the backends and devices. False if a GPU is there, but does not match NumPy."""
    print(f"gpu-coda {__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    print(f"numpy: ready (NumPy {metadata.version('numpy')})")
    print(f"numba: ready (Numba {metadata.version('numba')}, {thread_count()} threads)")
    print(f"CUDA sources: {', '.join(sorted(path.name for path in shipped('kernels').glob('*.cu')))}")
    try:
        cupy = import_cupy()
    except NoDeviceError as error:
        print(f"cuda: not available, because {error}\nauto chooses numba")
        return device is None
    runtime = cupy.cuda.runtime
    print(f"cuda: CuPy {cupy.__version__}, driver for CUDA {runtime.driverGetVersion() // 1000}")
    numbers = range(runtime.getDeviceCount()) if device is None else [device]
    healthy = [_examine_device(number) for number in numbers]
    if all(healthy):
        print("auto chooses cuda")
    return all(healthy)


def _examine_device(number: int) -> bool:
    healthy = True
    try:
        backend = choose_backend("cuda", number)
        print(f"device {number}: {backend.description}")
        for medium, kernel, difference in chain(check_kernels(backend), check_transport(backend)):
            healthy &= difference <= TOLERANCE
            verdict = "ok   " if difference <= TOLERANCE else "WRONG"
            print(f"  {verdict} {kernel} ({medium}) differs from numpy by {difference:.1e}")
    except InputError as error:
        print(f"device {number}: {error}")
        return False
    except Exception as error:  # a compiler or driver fault is what this command is there to show
        print(f"  FAILED with {type(error).__name__}: {error}")
        healthy = False
    if not healthy:
        print("  Use --backend numba on this machine, and please report this output.")
    return healthy
