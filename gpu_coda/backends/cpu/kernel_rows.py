"""Rows of the coda's sensitivity kernels, a record at a time."""

import numpy as np
from numba import njit

from gpu_coda.backends.kernel_rows import KernelRows
from gpu_coda.common.arrays import Array


@njit(cache=True, nogil=True, error_model="numpy", fastmath=True)
def fill_row(job: KernelRows, record: int, row: Array) -> None:
    first, second = job.choices[record]
    table = job.factors[record, 0] * job.tables[first] + job.factors[record, 1] * job.tables[second]
    across, last = job.blocks[0] * job.points[0], np.float32(len(table) - 2)
    nodes, fractions = np.empty((4, across), np.uint32), np.empty((4, across), np.float32)
    spreading, line = np.empty((4, across), np.float32), np.empty(across, np.float32)
    x = (np.arange(across) * job.spacing[0]).astype(np.float32)
    row[:] = 0
    for down in range(job.blocks[2] * job.points[2]):
        for north in range(job.blocks[1] * job.points[1]):
            for end in range(4):
                site = job.ends[record, end]
                aside = np.float32((north * job.spacing[1] - site[1]) ** 2 + (down * job.spacing[2] - site[2]) ** 2)
                for east in range(across):
                    squared = max((x[east] - site[0]) ** 2 + aside, np.float32(job.pole**2))
                    leg = min(np.sqrt(squared), last)
                    nodes[end, east], fractions[end, east] = np.uint32(leg), leg - np.floor(leg)
                    spreading[end, east] = np.float32(1) / squared
            line[:] = 0
            for source in range(2):
                for station in range(2, 4):
                    for east in range(across):
                        near, far, part = nodes[source, east], nodes[station, east], fractions[station, east]
                        lower = table[near, far] + part * (table[near, far + 1] - table[near, far])
                        upper = table[near + 1, far] + part * (table[near + 1, far + 1] - table[near + 1, far])
                        value = lower + fractions[source, east] * (upper - lower)
                        line[east] += value * spreading[source, east] * spreading[station, east]
            start = (down // job.points[2] * job.blocks[1] + north // job.points[1]) * job.blocks[0]
            for block in range(job.blocks[0]):
                for point in range(job.points[0]):
                    row[start + block] += line[block * job.points[0] + point]
