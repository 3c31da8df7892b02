// Envelopes for testing inversions, by a simulator that shares no code or scheme with the package's.
//
// Particles take steps of fixed time through a medium given at fine nodes, under a flat mirror at depth 0. The
// speed is v0 + k z. Scattering is isotropic, or forward by Henyey and Greenstein's pattern.
#pragma GCC optimize("O3", "fast-math")
#include <math.h>
#include <stdint.h>

static uint64_t state;

static float uniform(void) {  // xorshift*
    state ^= state >> 12, state ^= state << 25, state ^= state >> 27;
    return ((state * 0x2545f4914f6cdd1d >> 41) + 0.5f) / 8388608;
}

static void turn(float* heading, float forward) {
    float other[3], squared, along = 0;
    do {
        squared = 0;
        for (int axis = 0; axis < 3; ++axis) other[axis] = 2 * uniform() - 1, squared += other[axis] * other[axis];
    } while (squared > 1 || squared < 1e-4f);
    if (forward == 0) {
        for (int axis = 0; axis < 3; ++axis) heading[axis] = other[axis] / sqrtf(squared);
        return;
    }
    const float ratio = (1 - forward * forward) / (1 - forward + 2 * forward * uniform());
    const float cosine = (1 + forward * forward - ratio * ratio) / (2 * forward);
    for (int axis = 0; axis < 3; ++axis) along += other[axis] * heading[axis];
    const float across = sqrtf(fmaxf(1 - cosine * cosine, 0) / fmaxf(squared - along * along, 1e-12f));
    for (int axis = 0; axis < 3; ++axis) heading[axis] = cosine * heading[axis] + across * (other[axis] - along * heading[axis]);
}

// `medium` is (depth, y, x, 2) at nodes `node_km` apart, from (-half, -half, 0). `sums` is (receivers, bins), by
// the delay after the direct time to the particle's own place.
void envelopes(
    const float* medium, int across, int down, float node_km, float v0, float k, float forward, const float* start,
    int receivers, const float* east, const float* north, const float* depth, const float* squared_radii,
    float step_s, int steps, float bin_s, int bins, int particles, int seed, double* sums) {
    state = 0x9e3779b97f4a7c15 * (seed + 1);
    const float half = (across - 1) * node_km / 2;
    for (int particle = 0; particle < particles; ++particle) {
        float place[3] = {start[0], start[1], start[2]}, heading[3], absorbed = 0, time_s = 0;
        float optical_depth = -logf(uniform());
        turn(heading, 0);
        for (int step = 0; step < steps; ++step) {
            for (float left_s = step ? step_s : step_s * uniform(); left_s > 0;) {
                const int x = fminf(fmaxf((place[0] + half) / node_km + 0.5f, 0), across - 1);
                const int y = fminf(fmaxf((place[1] + half) / node_km + 0.5f, 0), across - 1);
                const int z = fminf(place[2] / node_km + 0.5f, down - 1);
                const float *here = medium + 2 * ((z * across + y) * across + x), speed = v0 + k * place[2];
                const float free_s = optical_depth / (here[0] * speed), flown_s = fminf(left_s, free_s);
                float bent[3], length = 0;
                for (int axis = 0; axis < 3; ++axis) {
                    bent[axis] = heading[axis] + k * flown_s * (heading[2] * heading[axis] - (axis == 2));
                    length += bent[axis] * bent[axis];
                    place[axis] += (heading[axis] + bent[axis]) / 2 * speed * flown_s * (1 + k * heading[2] * flown_s / 2);
                }
                for (int axis = 0; axis < 3; ++axis) heading[axis] = bent[axis] / sqrtf(length);
                if (place[2] < 0) place[2] = -place[2], heading[2] = -heading[2];
                absorbed += here[1] * flown_s;
                optical_depth -= here[0] * speed * flown_s;
                time_s += flown_s;
                if (free_s <= left_s) turn(heading, forward), optical_depth = -logf(uniform());
                left_s -= flown_s;
            }
            if (step % 2 || fabsf(place[0]) > 28 || fabsf(place[1]) > 28 || place[2] > 24) continue;  // far from every ball
            const float x = place[0] - start[0], y = place[1] - start[1], z = place[2] - start[2];
            const float squared = x * x + y * y + z * z, speeds = (v0 + k * start[2]) * (v0 + k * place[2]);
            const float direct_s = k ? acoshf(1 + k * k * squared / (2 * speeds)) / k : sqrtf(squared) / v0;
            const int bin = fmaxf(time_s - direct_s, 0) / bin_s;
            if (bin >= bins) continue;
            // By reciprocity, this is the energy at the start from a source at the particle's place.
            const float weight = expf(-absorbed) * 2 * step_s * powf(1 + k * place[2] / v0, 3);
            for (int receiver = 0; receiver < receivers; ++receiver) {
                const float dx = place[0] - east[receiver], dy = place[1] - north[receiver], dz = place[2] - depth[receiver];
                if (dx * dx + dy * dy + dz * dz < squared_radii[receiver]) sums[receiver * bins + bin] += weight;
            }
        }
    }
}
