// Backprojection: each thread gathers its column's sums over the records, so nothing is atomic.
#include "pairs.cuh"

// An entry from pack_windows in backends/cuda/sources.py. One read gives all that a triple needs.
struct alignas(16) Window {
    float residual, before, after, unused;
};

__device__ __forceinline__ bool has_datum(float residual) { return residual == residual; }  // false for NaN

// The spheroid's shape factor h; see backends/polynomials.py.
__device__ __forceinline__ float round_shape(float eccentricity_squared) {
    const float coefficients[] = {ROUND};
    float shape = coefficients[0];
#pragma unroll
    for (int power = 1; power < ROUND_TERMS; ++power) shape = shape * eccentricity_squared + coefficients[power];
    return shape;
}

__device__ __forceinline__ float quick_root(float value) { return value * rsqrtf(value); }

__device__ __noinline__ float thin_shape(float path, float distance) {
    const float thinness = __fdividef((path - distance) * (path + distance), path * path);
    const float coefficients[] = {THIN};
    const float half_power = quick_root(fmaxf(thinness, THINNEST));
    const float centred = quick_root(quick_root(half_power)) - THIN_CENTRE;
    float shape = coefficients[0];
#pragma unroll
    for (int power = 1; power < THIN_TERMS; ++power) shape = shape * centred + coefficients[power];
    return shape * half_power;
}

// Adds to the sums of a slab of the grid, which starts at block `first_block`. Each is (shares, `slab_blocks`).
// `windows` is (records, windows + 2).
extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT) backproject(
    const Scene scene,
    const float* __restrict__ table,
    const Record* __restrict__ records,
    const int record_count,
    const Window* __restrict__ windows,
    const int first_cube,
    const long long first_block,
    const long long slab_blocks,
    float* __restrict__ weighted_sums,
    float* __restrict__ weight_sums,
    int* __restrict__ hit_counts) {
    __shared__ Record staged[THREADS];
    __shared__ bool reaches[THREADS];
    const Cube cube = locate_cube(scene, first_cube + blockIdx.x);
    const Column column = locate_column(scene, cube);
    const float last_position = scene.windows + 1;
    float weighted[LEVELS] = {}, weights[LEVELS] = {};
    int hits[LEVELS] = {};

    const Share share = share_of(record_count);
    for (int batch = share.first; batch < share.end; batch += THREADS) {
        const int count = min(share.end - batch, THREADS);
        stage_records(scene, cube, records + batch, count, staged, reaches);
        if (!in_grid(scene, column)) continue;
#pragma unroll 1
        for (int slot = 0; slot < count; ++slot) {
            if (!reaches[slot]) continue;
            Record record = staged[slot];
            record.start -= 1.0f;  // rows begin with an empty window
            const Paths paths = scatter(scene, table, column, record);
            const Window* row = windows + (long long)(batch + slot) * (scene.windows + 2);
            float residual[LEVELS], focus[LEVELS], shape[LEVELS], eccentricity_squared[LEVELS];
            bool thin = false;
#pragma unroll
            for (int level = 0; level < LEVELS; ++level) {
                const float position = fminf(fmaxf(paths.time[level], 0.0f), last_position);
                const int number = (int)position;
                const float fraction = position - number;
                const Window window = row[number];
                residual[level] = window.residual + (fraction - 0.5f) * (fraction < 0.5f ? window.before : window.after);

                const float path = paths.source.length[level] + paths.station.length[level];
                const float path_squared = path * path;
                eccentricity_squared[level] = __fdividef(record.distance * record.distance, path_squared);
                shape[level] = round_shape(eccentricity_squared[level]);
                focus[level] = path_squared * paths.source.inverse[level] * paths.station.inverse[level];
                thin |= (eccentricity_squared[level] > ROUND_LIMIT) & has_datum(residual[level]);
            }
            if (thin) {  // rare, so one branch serves the whole column
#pragma unroll
                for (int level = 0; level < LEVELS; ++level) {
                    const float path = paths.source.length[level] + paths.station.length[level];
                    if (eccentricity_squared[level] > ROUND_LIMIT) shape[level] = thin_shape(path, record.distance);
                }
            }
#pragma unroll
            for (int level = 0; level < LEVELS; ++level) {
                if (!has_datum(residual[level])) continue;
                const float weight = focus[level] * focus[level] * shape[level];
                weighted[level] += weight * residual[level];
                weights[level] += weight;
                hits[level] += 1;
            }
        }
    }
#pragma unroll
    for (int level = 0; level < LEVELS; ++level) {
        if (!in_grid(scene, column, level)) continue;
        const long long block = block_index(scene, column, level) - first_block + blockIdx.y * slab_blocks;
        weighted_sums[block] += weighted[level];
        weight_sums[block] += weights[level];
        hit_counts[block] += hits[level];
    }
}
