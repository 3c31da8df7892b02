// Radiative transfer as one would first write it: one particle at a time, block by block, in double precision.
// It shares no code with the package. The speed is constant, the top of the grid is a mirror, and beyond the
// grid its edge values hold. Particles are counted in fixed balls, at even steps of lapse time.
#include <math.h>
#include <stdint.h>

static uint64_t state;

static double uniform(void) {  // SplitMix64
    uint64_t bits = state += 0x9e3779b97f4a7c15;
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    return (((bits ^ bits >> 31) >> 11) + 0.5) / 9007199254740992.0;
}

static void scatter(double* heading) {
    const double cosine = 2 * uniform() - 1, sine = sqrt(1 - cosine * cosine), azimuth = 2 * M_PI * uniform();
    heading[0] = sine * cos(azimuth);
    heading[1] = sine * sin(azimuth);
    heading[2] = cosine;
}

// Positions are from the grid's first corner. `sums` (receivers, bins) gains the weight in each ball at the
// middle of each bin of lapse time.
void transport(
    const long* blocks, const double* block_km, const double* scattering_per_km, const double* absorption_per_s,
    double speed_km_s, const double* start_km, long receivers, const double* centres_km, const double* radii_km,
    double bin_s, long bins, long particles, long seed, double* sums) {
    state = seed * 0x2545f4914f6cdd1d;
    for (long particle = 0; particle < particles; ++particle) {
        double place[3], heading[3], optical_depth = -log(uniform()), absorbed = 0, time_s = 0;
        long cell[3];
        for (int axis = 0; axis < 3; ++axis) {
            place[axis] = start_km[axis];
            cell[axis] = fmin(fmax(floor(place[axis] / block_km[axis]), 0), blocks[axis] - 1);
        }
        scatter(heading);
        for (long bin = 0; bin < bins;) {
            const long block = (cell[2] * blocks[1] + cell[1]) * blocks[0] + cell[0];
            const double to_collision = optical_depth / scattering_per_km[block];
            const double to_count = ((bin + 0.5) * bin_s - time_s) * speed_km_s;
            double step = to_collision < to_count ? to_collision : to_count;
            int crossing = -1;
            for (int axis = 0; axis < 3; ++axis) {
                const long face = cell[axis] + (heading[axis] > 0);
                if (face == blocks[axis] || (face == 0 && axis < 2)) continue;
                const double to_face = (face * block_km[axis] - place[axis]) / heading[axis];
                if (to_face < step) step = to_face, crossing = axis;
            }
            for (int axis = 0; axis < 3; ++axis) place[axis] += step * heading[axis];
            time_s += step / speed_km_s;
            absorbed += absorption_per_s[block] * step / speed_km_s;
            optical_depth -= scattering_per_km[block] * step;
            if (crossing == 2 && cell[2] == 0 && heading[2] < 0) {
                heading[2] = -heading[2];
            } else if (crossing >= 0) {
                cell[crossing] += heading[crossing] > 0 ? 1 : -1;
            } else if (to_collision < to_count) {
                scatter(heading);
                optical_depth = -log(uniform());
            } else {
                for (long receiver = 0; receiver < receivers; ++receiver) {
                    const double* centre = centres_km + 3 * receiver;
                    const double x = place[0] - centre[0], y = place[1] - centre[1], z = place[2] - centre[2];
                    if (x * x + y * y + z * z < radii_km[receiver] * radii_km[receiver])
                        sums[receiver * bins + bin] += exp(-absorbed);
                }
                ++bin;
            }
        }
    }
}
