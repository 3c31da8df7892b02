"""Run with AddressSanitizer preloaded: every kernel on awkward sizes, then an overrun made on purpose."""

import sys

import numpy as np

import gpu_coda as gc
from gpu_coda.backends.choice import choose_backend
from gpu_coda.backends.parity import TOLERANCE, differences, example_media, example_residuals, row_difference
from gpu_coda.transport.transport_parity import transport_difference
from tests.emulation.gpu import EmulatedCupy

sys.modules["cupy"] = cupy = EmulatedCupy()
cupy.order = "shuffled"
backend, grid = choose_backend("cuda"), gc.Grid((-7, 7), (-5, 6), (-0.5, 9), (9, 5, 10))
for velocity in example_media().values():
    for name, difference in differences(backend, example_residuals(5, 43), grid, velocity, ["weights"]):
        assert difference <= TOLERANCE, name
backend.device.busy_blocks = 1  # so that one thread block takes more than a batch of records
assert next(differences(backend, example_residuals(131, 43), grid, velocity))[1] <= TOLERANCE
assert row_difference(backend) <= TOLERANCE
assert transport_difference(backend, "3-D", hilly=True) <= TOLERANCE
assert transport_difference(backend, "layered", hilly=False) <= TOLERANCE
print("all match", flush=True)

overrun = 'extern "C" __global__ void overrun(float* values) { values[threadIdx.x] = 0; }'
cupy.RawKernel(overrun, "overrun")((1,), (513,), (cupy.zeros(512, np.float32),))
