import os
import sys
from pathlib import Path

import pytest

from gpu_coda.backends.choice import choose_backend
from gpu_coda.backends.cuda.device import NoDeviceError, import_cupy
from tests.emulation.gpu import EmulatedCupy

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ.setdefault("NUMBA_NUM_THREADS", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def has_gpu():
    try:
        import_cupy()
    except NoDeviceError:
        return False
    return True


@pytest.fixture
def emulated_gpu(monkeypatch):
    """In place of CuPy, so that the real cuda backend drives the real kernels on the CPU."""
    gpu = EmulatedCupy()
    monkeypatch.setitem(sys.modules, "cupy", gpu)
    return gpu


@pytest.fixture(params=["numpy", "numba", "cuda"])
def backend_name(request):
    """cuda is a real device where there is one."""
    if request.param == "cuda" and not has_gpu():
        request.getfixturevalue("emulated_gpu")
    return request.param


@pytest.fixture
def backend(backend_name):
    return choose_backend(backend_name)


compiled_backends = pytest.mark.parametrize("backend_name", ["numba", "cuda"], indirect=True)


@pytest.fixture(scope="session")
def field_data():
    if "GPU_CODA_FIELD_DATA" not in os.environ:
        pytest.skip("GPU_CODA_FIELD_DATA does not name the folder with st_helens/ and iasp91.txt")
    return Path(os.environ["GPU_CODA_FIELD_DATA"])


@pytest.fixture
def command(capsys, monkeypatch):
    """Runs gpu-coda in this process. Returns the exit status, standard output and standard error."""
    from gpu_coda.cli.main import main

    def run(*arguments):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["gpu-coda", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        return (ending.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def said(caplog):
    """A function that gives all that has been logged so far."""
    caplog.set_level("INFO", "gpu_coda")
    return lambda: caplog.text
