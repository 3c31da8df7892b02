"""What this machine can run."""

import platform
from collections.abc import Iterator
from copy import copy
from importlib import metadata
from itertools import chain
from typing import TYPE_CHECKING, Any

from gpu_coda import __version__
from gpu_coda.backends.choice import choose_backend
from gpu_coda.backends.cuda.backend import CudaBackend
from gpu_coda.backends.cuda.device import NoDeviceError, import_cupy
from gpu_coda.backends.parity import TOLERANCE, check_kernels, check_shells
from gpu_coda.common.errors import InputError
from gpu_coda.common.files import shipped
from gpu_coda.common.threads import thread_count
from gpu_coda.earth.velocity import Velocity
from gpu_coda.transport.transport_parity import check_transport

if TYPE_CHECKING:
    from gpu_coda.study.trial import Trial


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
    from gpu_coda.study.trial import trial

    with trial() as survey:
        healthy = [_examine_device(number, survey) for number in numbers]
    if all(healthy):
        print("auto chooses cuda")
    return all(healthy)


def _checks(backend: Any, survey: "Trial") -> Iterator[tuple[str, float, float]]:
    """What is compared, its difference, and the most that is allowed."""
    for medium, kernel, difference in chain(check_kernels(backend), check_transport(backend)):
        yield f"{kernel} ({medium})", difference, TOLERANCE
    # On a large grid the records are not dealt out, and each thread block takes several batches of them.
    unshared = CudaBackend(copy(backend.device))
    unshared.device.busy_blocks = 1
    for kernel, difference in check_shells(unshared, Velocity.constant(3.0), ["weights"]):
        yield f"{kernel} (as on a large grid)", difference, TOLERANCE
    for name, difference, allowed in survey.differences(backend):
        yield f"the image of {name}", difference, allowed


def _examine_device(number: int, survey: "Trial") -> bool:
    healthy = True
    try:
        backend = choose_backend("cuda", number)
        print(f"device {number}: {backend.description}")
        for subject, difference, allowed in _checks(backend, survey):
            healthy &= difference <= allowed
            verdict = "ok   " if difference <= allowed else "WRONG"
            print(f"  {verdict} {subject} differs from numpy by {difference:.1e}, of {allowed:.1e} allowed")
    except InputError as error:
        print(f"device {number}: {error}")
        return False
    except Exception as error:  # a compiler or driver fault is what this command is there to show
        print(f"  FAILED with {type(error).__name__}: {error}")
        healthy = False
    if not healthy:
        print("  Use --backend numba on this machine, and please report this output.")
    return healthy
