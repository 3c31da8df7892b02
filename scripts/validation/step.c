/* One time step of 3-D elastic waves in a Poisson solid under a free surface, by staggered differences of displacement.
 *
 * Arrays are (level, row, component, column), and lengths are in cells. Normal stresses sit at whole indices, and each
 * displacement half a cell further along its own axis. Level 0 is the surface. The compiler is given COLUMNS, ROWS,
 * STRIP, MARGIN_ROWS, PAIRS, SURFACE_LEVELS and SURFACE_TAPS. Stresses are never stored whole: a strip of rows
 * is swept from the surface down, with those of the last few levels in the cache. */
#ifdef __SSE__
#include <xmmintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define AT(pointer) (*(Lanes *)(pointer))

enum { LANES = 8, FORESIGHT = 2 };
typedef float Lanes __attribute__((vector_size(4 * LANES), aligned(4))); /* neighbouring columns */

enum { EAST = 0, NORTH = COLUMNS, DOWN = 2 * COLUMNS, ROW = 3 * COLUMNS, LEVEL = ROWS * ROW }; /* of displacement */
enum { XX = 0, YY = COLUMNS, XY = 2 * COLUMNS, ZZ = 3 * COLUMNS, XZ = 4 * COLUMNS, YZ = 5 * COLUMNS };
enum { STRESS_ROW = 6 * COLUMNS, STRESS_LEVEL = (STRIP + 2 * PAIRS) * STRESS_ROW + 16, RING = 5 };

typedef struct {
    float across[PAIRS], down[2];
    float to_half[SURFACE_LEVELS][SURFACE_TAPS], to_whole[SURFACE_LEVELS][SURFACE_TAPS];
} Stencils;

static float stresses[SURFACE_TAPS][STRESS_LEVEL] __attribute__((aligned(64)));

/* Below the surface's levels, each takes the place of one that is no longer needed. */
INLINE float *stress_row(int level, int row) {
    int kept = SURFACE_TAPS - RING;
    return stresses[level < kept ? level : kept + (level - kept) % RING] + (row + PAIRS) * STRESS_ROW;
}

/* The horizontal slope half a cell ahead of `f`, and half a cell behind it. */
INLINE Lanes ahead(const Stencils *c, const float *f, int stride) {
    Lanes sum = c->across[0] * (AT(f + stride) - AT(f));
    for (int n = 1; n < PAIRS; n++) sum += c->across[n] * (AT(f + (n + 1) * stride) - AT(f - n * stride));
    return sum;
}

INLINE Lanes behind(const Stencils *c, const float *f, int stride) { return ahead(c, f - stride, stride); }

/* The vertical slope at a whole level, or at the half level under it. Near the surface `rows` are those of the first
 * SURFACE_TAPS levels; below, those of the RING levels around this one. */
INLINE Lanes slope(const Stencils *c, const float *const *rows, long at, int level, int near_surface, int half) {
    if (!near_surface)
        return c->down[0] * (AT(rows[2 + half] + at) - AT(rows[1 + half] + at)) +
               c->down[1] * (AT(rows[3 + half] + at) - AT(rows[half] + at));
    Lanes sum = {0};
    for (int n = 0; n < SURFACE_TAPS; n++) sum += (half ? c->to_half : c->to_whole)[level][n] * AT(rows[n] + at);
    return sum;
}

/* Rows are too short for the processor to foresee, so each loop asks for its share of a later row. */
INLINE void fetch_later_row(const float *row, int components, long column) {
    const float *share = row + components * (FORESIGHT * COLUMNS + column);
    __builtin_prefetch(share, 0, 2);
    __builtin_prefetch(share + 2 * LANES, 0, 2);
}

/* `moduli` has the shear modulus where the normal stresses are, then where xy, xz and yz are. */
INLINE void find_stresses(const Stencils *c, const float *now, const float *moduli, int level, int first,
                          int near_surface) {
    for (int row = -PAIRS; row < STRIP + PAIRS; row++) {
        long line = (long)level * ROWS + first + row;
        float *stress = stress_row(level, row);
        for (long i = 0; i < COLUMNS; i += LANES) {
            const float *u = now + line * ROW + i, *shear = moduli + line * 4 * COLUMNS + i, *rows[SURFACE_TAPS];
            for (int n = 0; n < (near_surface ? SURFACE_TAPS : RING); n++)
                rows[n] = u + (long)(n - (near_surface ? level : 2)) * LEVEL;
            fetch_later_row(u - i + 2 * LEVEL, 3, i);
            fetch_later_row(shear - i, 4, i);
            Lanes xx = behind(c, u + EAST, 1), yy = behind(c, u + NORTH, ROW);
            Lanes zz = slope(c, rows, DOWN, level, near_surface, 0);
            if (near_surface && level == 0) zz = -(xx + yy) / 3; /* no traction */
            Lanes xy = ahead(c, u + EAST, ROW) + ahead(c, u + NORTH, 1);
            Lanes xz = slope(c, rows, EAST, level, near_surface, 1) + ahead(c, u + DOWN, 1);
            Lanes yz = slope(c, rows, NORTH, level, near_surface, 1) + ahead(c, u + DOWN, ROW);
            Lanes swell = xx + yy + zz, modulus = AT(shear);
            float *s = stress + i;
            AT(s + XX) = modulus * (swell + 2 * xx);
            AT(s + YY) = modulus * (swell + 2 * yy);
            AT(s + ZZ) = modulus * (swell + 2 * zz);
            AT(s + XY) = AT(shear + COLUMNS) * xy;
            AT(s + XZ) = AT(shear + 2 * COLUMNS) * xz;
            AT(s + YZ) = AT(shear + 3 * COLUMNS) * yz;
        }
    }
}

/* `factors` has each component's displacement for a unit force, then the share of its last move that it keeps. */
INLINE void move(const Stencils *c, const float *now, float *other, const float *factors, int level, int first,
                 int near_surface) {
    for (int row = 0; row < STRIP; row++) {
        long line = (long)level * ROWS + first + row;
        const float *stress = stress_row(level, row), *rows[SURFACE_TAPS];
        for (int n = 0; n < (near_surface ? SURFACE_TAPS : RING); n++)
            rows[n] = stress_row(near_surface ? n : level + n - 2, row);
        for (long i = 0; i < COLUMNS; i += LANES) {
            const float *s = stress + i, *u = now + line * ROW + i, *push = factors + line * 4 * COLUMNS + i;
            float *next = other + line * ROW + i;
            fetch_later_row(next - i, 3, i);
            fetch_later_row(push - i, 4, i);
            Lanes force[3] = {
                ahead(c, s + XX, 1) + behind(c, s + XY, STRESS_ROW) + slope(c, rows, XZ + i, level, near_surface, 0),
                behind(c, s + XY, 1) + ahead(c, s + YY, STRESS_ROW) + slope(c, rows, YZ + i, level, near_surface, 0),
                behind(c, s + XZ, 1) + behind(c, s + YZ, STRESS_ROW) + slope(c, rows, ZZ + i, level, near_surface, 1),
            };
            Lanes keep = AT(push + 3 * COLUMNS);
            for (int n = 0, at = 0; n < 3; n++, at += COLUMNS)
                AT(next + at) = AT(u + at) + keep * (AT(u + at) - AT(next + at)) + AT(push + at) * force[n];
        }
    }
}

/* `other` comes with the displacement of a step ago, and leaves with that of the next step.
 * Nothing moves below `last_level`, or outside `first_row` to `last_row`. */
void step(const Stencils *stencils, const float *now, float *other, const float *moduli, const float *factors,
          int first_row, int last_row, int last_level) {
    const Stencils c = *stencils;
#ifdef __SSE__
    unsigned flags = _mm_getcsr();
    _mm_setcsr(flags | 0x8040); /* denormals, which run ahead of every wave, are slow */
#endif
    for (int first = MARGIN_ROWS; first < ROWS - MARGIN_ROWS; first += STRIP) {
        if (first + STRIP <= first_row || first > last_row) continue;
        for (int level = 0; level < SURFACE_LEVELS; level++) find_stresses(&c, now, moduli, level, first, 1);
        for (int level = SURFACE_LEVELS; level < SURFACE_TAPS; level++) find_stresses(&c, now, moduli, level, first, 0);
        for (int level = 0; level < SURFACE_LEVELS; level++) move(&c, now, other, factors, level, first, 1);
        for (int level = SURFACE_LEVELS; level <= last_level; level++) {
            find_stresses(&c, now, moduli, level + 2, first, 0);
            move(&c, now, other, factors, level, first, 0);
        }
    }
#ifdef __SSE__
    _mm_setcsr(flags);
#endif
}
