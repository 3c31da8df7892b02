// Rows of the coda's sensitivity kernels; see KernelRows in backends/kernel_rows.py.
// A thread sums one block's points for one record (y), so writes are coalesced and nothing is atomic.

// LATTICE in backends/cuda/sources.py has the same fields. Triples are east, north, down.
struct Lattice {
    int blocks[3];
    int points[3];
    int nodes;
    float spacing[3];
    float pole;
};

struct Reach {
    int node;
    float fraction, spreading;
};

__device__ __forceinline__ float bilinear(const float* __restrict__ table, int nodes, Reach source, Reach station) {
    const float* near = table + (source.node * nodes + station.node);
    const float lower = near[0] + station.fraction * (near[1] - near[0]);
    const float upper = near[nodes] + station.fraction * (near[nodes + 1] - near[nodes]);
    return lower + source.fraction * (upper - lower);
}

extern "C" __global__ void __launch_bounds__(128, 4) sensitivity_rows(
    const Lattice lattice,
    const float* __restrict__ ends,
    const float* __restrict__ tables,
    const int* __restrict__ choices,
    const float* __restrict__ factors,
    float* __restrict__ rows) {
    const int count = lattice.blocks[0] * lattice.blocks[1] * lattice.blocks[2];
    const int block = blockIdx.x * blockDim.x + threadIdx.x, record = blockIdx.y;
    if (block >= count) return;
    const int first_east = block % lattice.blocks[0] * lattice.points[0];
    const int first_north = block / lattice.blocks[0] % lattice.blocks[1] * lattice.points[1];
    const int first_down = block / (lattice.blocks[0] * lattice.blocks[1]) * lattice.points[2];
    const float* sites = ends + 12 * record;
    const float* early = tables + (long long)choices[2 * record] * lattice.nodes * lattice.nodes;
    const float* late = tables + (long long)choices[2 * record + 1] * lattice.nodes * lattice.nodes;
    const float early_factor = factors[2 * record], late_factor = factors[2 * record + 1];

    float total = 0.0f;
    for (int down = first_down; down < first_down + lattice.points[2]; ++down) {
        for (int north = first_north; north < first_north + lattice.points[1]; ++north) {
#pragma unroll 1
            for (int east = first_east; east < first_east + lattice.points[0]; ++east) {
                Reach legs[4];
#pragma unroll
                for (int end = 0; end < 4; ++end) {
                    const float x = east * lattice.spacing[0] - sites[3 * end];
                    const float y = north * lattice.spacing[1] - sites[3 * end + 1];
                    const float z = down * lattice.spacing[2] - sites[3 * end + 2];
                    const float squared = fmaxf(x * x + y * y + z * z, lattice.pole * lattice.pole);
                    const float inverse = rsqrtf(squared), length = fminf(squared * inverse, lattice.nodes - 2);
                    legs[end] = {(int)length, length - (int)length, inverse * inverse};
                }
#pragma unroll
                for (int pair = 0; pair < 4; ++pair) {
                    const Reach source = legs[pair / 2], station = legs[2 + pair % 2];
                    const float value = early_factor * bilinear(early, lattice.nodes, source, station) +
                                        late_factor * bilinear(late, lattice.nodes, source, station);
                    total += value * source.spreading * station.spreading;
                }
            }
        }
    }
    rows[(long long)record * count + block] = total;
}
