"""Choosing a backend by name."""

import logging

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.errors import InputError

NAMES = ("auto", "cuda", "numba", "numpy")

_log = logging.getLogger(__name__)


def choose_backend(name: str = "auto", device: int | None = None, *, worker: int = 0) -> Backend:
    """`auto` is `cuda` where a device works, else `numba`. Naming a device asks for `cuda`.

    Otherwise the devices are dealt out by the number of the `worker`, and no other is opened.
    """
    if name not in NAMES:
        raise InputError(f"backend must be one of {', '.join(NAMES)} (found {name!r})")
    if device is not None and name not in ("auto", "cuda"):
        raise InputError(f"a device is chosen for the cuda backend only, not for {name}")
    if name == "numpy":
        from gpu_coda.backends.reference import NumpyBackend

        return NumpyBackend()
    if name != "numba":
        from gpu_coda.backends.cuda.backend import CudaBackend
        from gpu_coda.backends.cuda.device import Device, NoDeviceError, import_cupy

        try:
            number = worker % import_cupy().cuda.runtime.getDeviceCount() if device is None else device
            backend = CudaBackend(Device(number))
        except NoDeviceError as error:
            if name == "cuda" or device is not None:
                raise InputError(f"the cuda backend cannot run: {error}. Or use --backend numba.") from None
            _log.info("Backend: numba, not cuda, because %s.", error)
        else:
            _log.info("Backend: cuda, on %s.", backend.description)
            return backend
    from gpu_coda.backends.cpu.backend import NumbaBackend

    return NumbaBackend()
