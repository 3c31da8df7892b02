// Legs and travel times of one record to a column of blocks. Units are those of backends/geometry.py.
// Constants in capitals that are not defined here come from backends/cuda/sources.py.
//
// A thread block takes a cube of SIDE^3 blocks. Each thread keeps a column of LEVELS blocks in registers,
// so a record's horizontal terms, and its read from shared memory, serve all of them.

constexpr int THREADS = SIDE * SIDE * SIDE / LEVELS;
constexpr int RESIDENT = 4;  // thread blocks on a multiprocessor; aiming for more makes ptxas spill

// SCENE in backends/cuda/sources.py has the same fields. Triples are east, north, down.
struct Scene {
    int blocks[3];
    int cubes[3];
    int nodes[3];  // the table's shape after its rows: (levels, nodes, 1) or (north, east, levels)
    int windows;
    float block[3];
    float cube_diameter;
    float pole_squared;
    float windows_per_side;
    float nodes_per_unit;
    float uniform_slowness;  // windows for each block side
    float least_sides_per_window;
    float most_sides_per_window;
};

// A row from pack_records in backends/cuda/sources.py.
struct alignas(16) Record {
    float source[3], start;
    float station[3], distance;
    float shortest, longest, source_row, station_row;
};

struct alignas(16) Levels {
    float at[LEVELS];
};

struct Cube {
    int east, north, down;  // of its first block
};

struct Column {
    int east, north, down;
    float x, y, z[LEVELS];
    int table_offset;
    float east_weight, north_weight;
};

struct Leg {
    float east, north, down[LEVELS], length[LEVELS], inverse[LEVELS];
};

struct Paths {
    Leg source, station;
    float time[LEVELS];  // in windows after the record's start
};

// Cubes are numbered in C order over (down, north, east).
__device__ __forceinline__ Cube locate_cube(const Scene& scene, int number) {
    const int row = number / scene.cubes[0];
    return {SIDE * (number % scene.cubes[0]), SIDE * (row % scene.cubes[1]), SIDE * (row / scene.cubes[1])};
}

__device__ __forceinline__ Column locate_column(const Scene& scene, const Cube& cube) {
    Column column;
    column.east = cube.east + threadIdx.x % SIDE;
    column.north = cube.north + threadIdx.x / SIDE % SIDE;
    column.down = cube.down + threadIdx.x / (SIDE * SIDE) * LEVELS;
    column.x = column.east * scene.block[0];
    column.y = column.north * scene.block[1];
#pragma unroll
    for (int level = 0; level < LEVELS; ++level) column.z[level] = (column.down + level) * scene.block[2];
#if MEDIUM == LAYERED
    column.table_offset = column.down * scene.nodes[1];
#elif MEDIUM == VOLUME
    const int east_node = (int)((column.east + 0.5f) * scene.nodes_per_unit);
    const int north_node = (int)((column.north + 0.5f) * scene.nodes_per_unit);
    column.table_offset = (north_node * scene.nodes[1] + east_node) * scene.nodes[2] + column.down;
    column.east_weight = column.east * scene.nodes_per_unit - east_node;
    column.north_weight = column.north * scene.nodes_per_unit - north_node;
#endif
    return column;
}

// Tables cover whole columns, so a column whose top block is in the grid may read them at every level.
__device__ __forceinline__ bool in_grid(const Scene& scene, const Column& column, int level = 0) {
    return column.east < scene.blocks[0] && column.north < scene.blocks[1] && column.down + level < scene.blocks[2];
}

__device__ __forceinline__ long long block_index(const Scene& scene, const Column& column, int level) {
    return ((long long)(column.down + level) * scene.blocks[1] + column.north) * scene.blocks[0] + column.east;
}

__device__ __forceinline__ float centre_distance(const Scene& scene, const Cube& cube, const float* site) {
    const float middle = (SIDE - 1) * 0.5f;
    const float east = (cube.east + middle) * scene.block[0] - site[0];
    const float north = (cube.north + middle) * scene.block[1] - site[1];
    const float down = (cube.down + middle) * scene.block[2] - site[2];
    const float squared = east * east + north * north + down * down + 1e-12f;
    return squared * rsqrtf(squared);
}

__device__ __forceinline__ bool in_reach(const Scene& scene, const Cube& cube, const Record& record) {
    const float path = centre_distance(scene, cube, record.source) + centre_distance(scene, cube, record.station);
    return path + scene.cube_diameter >= record.shortest && path - scene.cube_diameter <= record.longest;
}

// Thread blocks with the same x take the same cube, and deal the records out by y.
struct Share {
    int first, end;
};

__device__ __forceinline__ Share share_of(int record_count) {
    return {(int)(blockIdx.y * record_count / gridDim.y), (int)((blockIdx.y + 1) * record_count / gridDim.y)};
}

// Each thread brings one record to shared memory, and says whether it can reach the cube.
__device__ __forceinline__ void stage_records(
    const Scene& scene, const Cube& cube, const Record* records, int count, Record* staged, bool* reaches) {
    __syncthreads();  // the batch before is still being read
    if ((int)threadIdx.x < count) {
        const Record record = records[threadIdx.x];
        staged[threadIdx.x] = record;
        reaches[threadIdx.x] = in_reach(scene, cube, record);
    }
    __syncthreads();
}

__device__ __forceinline__ Leg leg_from(const Scene& scene, const Column& column, const float* site) {
    Leg leg;
    leg.east = column.x - site[0];
    leg.north = column.y - site[1];
    const float across = leg.east * leg.east + leg.north * leg.north;
#pragma unroll
    for (int level = 0; level < LEVELS; ++level) {
        leg.down[level] = column.z[level] - site[2];
        const float squared = fmaxf(leg.down[level] * leg.down[level] + across, scene.pole_squared);
        leg.inverse[level] = rsqrtf(squared);
        leg.length[level] = squared * leg.inverse[level];
    }
    return leg;
}

#if MEDIUM != UNIFORM
__device__ __forceinline__ Levels mean_slowness(
    const Scene& scene, const float* __restrict__ table, const Column& column, const Leg& leg, float row) {
    const int row_size = scene.nodes[0] * scene.nodes[1] * scene.nodes[2];
    const float* values = table + (long long)(int)row * row_size + column.table_offset;
    Levels slowness;
#if MEDIUM == LAYERED
#pragma unroll
    for (int level = 0; level < LEVELS; ++level) {
        // Rounding can leave this just below 0, which truncates to 0.
        const float position = (leg.length[level] - fabsf(leg.down[level])) * scene.nodes_per_unit;
        const int node = min((int)position, scene.nodes[1] - 2);
        const float* pair = values + (unsigned)(level * scene.nodes[1] + node);
        slowness.at[level] = pair[0] + (position - node) * (pair[1] - pair[0]);
    }
#else
    const Levels* south = reinterpret_cast<const Levels*>(values);
    const int east_step = scene.nodes[2] / LEVELS, north_step = east_step * scene.nodes[1];
    const Levels south_west = south[0], south_east = south[east_step];
    const Levels north_west = south[north_step], north_east = south[north_step + east_step];
#pragma unroll
    for (int level = 0; level < LEVELS; ++level) {
        const float below = south_west.at[level] + column.east_weight * (south_east.at[level] - south_west.at[level]);
        const float above = north_west.at[level] + column.east_weight * (north_east.at[level] - north_west.at[level]);
        slowness.at[level] = below + column.north_weight * (above - below);
    }
#endif
    return slowness;
}
#endif

__device__ __forceinline__ Paths scatter(
    const Scene& scene, const float* __restrict__ table, const Column& column, const Record& record) {
    Paths paths;
    paths.source = leg_from(scene, column, record.source);
    paths.station = leg_from(scene, column, record.station);
#if MEDIUM != UNIFORM
    const Levels source = mean_slowness(scene, table, column, paths.source, record.source_row);
    const Levels station = mean_slowness(scene, table, column, paths.station, record.station_row);
#endif
#pragma unroll
    for (int level = 0; level < LEVELS; ++level) {
        const float first = paths.source.length[level], second = paths.station.length[level];
#if MEDIUM == UNIFORM
        paths.time[level] = (first + second) * scene.uniform_slowness - record.start;
#else
        const float time = first * source.at[level] + second * station.at[level];
        paths.time[level] = time * scene.windows_per_side - record.start;
#endif
    }
    return paths;
}
