// The transposed shell matrix times data: each thread gathers its column's sums, so nothing is atomic.
#include "pairs.cuh"
#include "footprint.cuh"

// Fills or adds to `parts`, (shares, depth, y, x), which the caller sums over its first axis.
// `data` is (records, windows).
extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT) shell_adjoint(
    const Scene scene,
    const float* __restrict__ table,
    const float* __restrict__ slowness,
    const Record* __restrict__ records,
    const int record_count,
    const float* __restrict__ data,
    const int first_cube,
    const int adding,
    float* __restrict__ parts) {
    __shared__ Record staged[THREADS];
    __shared__ bool reaches[THREADS];
    const Cube cube = locate_cube(scene, first_cube + blockIdx.x);
    const Column column = locate_column(scene, cube);
    const Levels local = block_slowness(scene, slowness, column);
    float sums[LEVELS] = {};

    const Share share = share_of(record_count);
    for (int batch = share.first; batch < share.end; batch += THREADS) {
        const int count = min(share.end - batch, THREADS);
        stage_records(scene, cube, records + batch, count, staged, reaches);
        if (!in_grid(scene, column)) continue;
#pragma unroll 1
        for (int slot = 0; slot < count; ++slot) {
            if (!reaches[slot]) continue;
            const Paths paths = scatter(scene, table, column, staged[slot]);
            const float* row = data + (long long)(batch + slot) * scene.windows;
#pragma unroll
            for (int level = 0; level < LEVELS; ++level) {
                const Footprint footprint = footprint_of(scene, paths, level, local.at[level], 0, scene.windows);
                for_each_window(footprint, [&](unsigned window, float entry) { sums[level] += entry * row[window]; });
            }
        }
    }
    float* part = parts + (long long)blockIdx.y * scene.blocks[0] * scene.blocks[1] * scene.blocks[2];
#pragma unroll
    for (int level = 0; level < LEVELS; ++level) {
        if (!in_grid(scene, column, level)) continue;
        const long long block = block_index(scene, column, level);
        part[block] = adding ? part[block] + sums[level] : sums[level];
    }
}
