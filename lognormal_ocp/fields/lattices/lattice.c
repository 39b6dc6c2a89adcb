/* Sums of lattice fields at scattered points, for LANES seeds at once; see lattice.py.
 *
 * A coefficient is a hash of its seed and its place, so only those near the points are ever made.
 * DIM and LANES come from the compiler's command line.
 */
#include <stdint.h>
#include <string.h>

enum {
    PART_BYTES = 8 * LANES < __BIGGEST_ALIGNMENT__ ? 8 * LANES : __BIGGEST_ALIGNMENT__,
    PARTS = 8 * LANES / PART_BYTES, /* only a vector as narrow as a register stays in one */
    ROWS = 1024, MOST_TAPS = 13,    /* of a kernel's table */
    TILE = 2048, FEW = 32,          /* the most and the fewest points that share coefficients */
    ROOM = 8192,                    /* for the coefficients of a tile */
    ACROSS = DIM > 2 ? 1 : 0,       /* the axis that counts rows; the last runs along them */
};
#if LANES == 1
typedef double part;
#else
typedef double part __attribute__((vector_size(PART_BYTES), aligned(8)));
#endif
typedef part lanes[PARTS];
typedef uint32_t words __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int32_t integers __attribute__((vector_size(4 * LANES)));
typedef float floats __attribute__((vector_size(4 * LANES)));
typedef struct { int64_t low[3], shape[3]; } box;
typedef struct {
    double density, shift[3], std;
    int64_t taps, walls, skips_even, is_faint;
    box given_box;
    const double *kernel;
    const lanes *given;
} lattice;
typedef struct { const words *seeds; /* two for each lane */ const double *quantiles; } source;

#define EACH(i, n) for (int64_t i = 0; i < (n); i++)
#define EACH_PART(l) _Pragma("GCC unroll 8") for (int l = 0; l < PARTS; l++)
#define EACH_AXIS(a) _Pragma("GCC unroll 3") for (int a = 0; a < DIM; a++)
#define EACH_TAP(t) _Pragma("GCC unroll 8") EACH(t, taps)
#define INLINE static inline __attribute__((always_inline))

/* A step of SplitMix64. */
INLINE uint64_t joined(uint64_t key, int64_t index)
{
    key += (uint64_t)index * 0x9e3779b97f4a7c15;
    key = (key ^ key >> 30) * 0xbf58476d1ce4e5b9;
    key = (key ^ key >> 27) * 0x94d049bb133111eb;
    return key ^ key >> 31;
}

/* Keys and seeds are well mixed already, so a short hash of both will do. */
INLINE void draw(const source *from, uint64_t key, int is_faint, double *restrict out)
{
    words z = (from->seeds[0] ^ (uint32_t)key) * 0x21f0aaad;
    z = ((z ^ z >> 15) + (from->seeds[1] ^ (uint32_t)(key >> 32))) * 0x735a2d97;
    z = (z ^ z >> 15) * 0x85ebca6b;
    z ^= z >> 16;
    if (is_faint) { /* a cubic of a triangular number, with a normal's first five moments */
        integers steps = (integers)((z & 0xffff) - (z >> 16));
        EACH(l, LANES) {
            double t = steps[l] * 0x1p-16;
            out[l] = t * (2.065652527425 + 0.935310533322 * t * t);
        }
    } else { /* by the exponent and 7 leading bits of a uniform number, so tails get fine bins */
        floats uniform = __builtin_convertvector((integers)(z >> 1 | 1), floats);
        words bins = (((words)uniform >> 16) - (127 << 7)) << 1 | (z & 1);
        EACH(l, LANES) out[l] = from->quantiles[bins[l]];
    }
}

void normals(int64_t count, const words *seeds, const double *quantiles, double *out)
{
    EACH(i, count) draw(&(source){seeds, quantiles}, joined(0, i + 1), 0, out + i * LANES);
}

/* Reflects an index into the walls; returns the sign that this gives, or 0 on a wall. */
INLINE int reflect(int64_t walls, int64_t *index)
{
    if (!walls || (0 < *index && *index < walls)) return 1;
    int64_t place = (*index % (2 * walls) + 2 * walls) % (2 * walls);
    *index = place < walls ? place : 2 * walls - place;
    return place % walls == 0 ? 0 : place < walls ? 1 : -1;
}

/* What the indices along the first axes tell of a coefficient. */
typedef struct { uint64_t key, entry; int sign, is_given, counts; } address;

INLINE address along(const lattice *on, int is_plain, address at, int axis, int64_t index)
{
    if (!is_plain) {
        at.sign *= reflect(on->walls, &index);
        at.counts |= index & 1;
        uint64_t place = index - on->given_box.low[axis], size = on->given_box.shape[axis];
        at.is_given &= place < size;
        at.entry = at.entry * size + place;
    }
    at.key = joined(at.key, index);
    return at;
}

/* A plain lattice has neither walls nor given coefficients. Without seeds, hashed ones are zero. */
INLINE void fill(const lattice *on, int is_plain, uint64_t key, const source *from, const box *b,
                 lanes *restrict out)
{
    address start = {key, 0, 1, !is_plain, is_plain || !on->skips_even};
    EACH(i, DIM > 2 ? b->shape[0] : 1) {
        address sheet = DIM > 2 ? along(on, is_plain, start, 0, b->low[0] + i) : start;
        EACH(j, DIM > 1 ? b->shape[ACROSS] : 1) {
            address row = DIM > 1 ? along(on, is_plain, sheet, ACROSS, b->low[ACROSS] + j) : sheet;
            EACH(k, b->shape[DIM - 1]) {
                address at = along(on, is_plain, row, DIM - 1, b->low[DIM - 1] + k);
                if (!at.sign || !at.counts) EACH_PART(l) (*out)[l] = (part){0};
                else if (at.is_given) EACH_PART(l) (*out)[l] = on->given[at.entry][l];
                else if (is_plain || from->seeds) draw(from, at.key, on->is_faint, (double *)out);
                else EACH_PART(l) (*out)[l] = (part){0};
                if (at.sign < 0) EACH_PART(l) (*out)[l] = -(*out)[l];
                out++;
            }
        }
    }
}

/* Out of line, as a copy for each number of taps would only take long to compile. */
static __attribute__((noinline)) void
fill_with_exceptions(const lattice *on, uint64_t key, const source *from, const box *b, lanes *out)
{
    fill(on, 0, key, from, b, out);
}

/* The first index that reaches x, and the row of the kernel's table. Volatile, as a fused
 * multiplication here would let two calls round differently. */
INLINE int64_t first_index(const lattice *on, int axis, double x, double *row)
{
    volatile double stored = (x + on->shift[axis]) * on->density;
    double place = stored, first = __builtin_floor(place);
    *row = (place - first) * ROWS;
    return (int64_t)first;
}

INLINE void interpolate(int64_t taps, const lattice *on, const box *b, const lanes *coefficients,
                        int64_t count, const double *x, lanes *sums)
{
    const int64_t rows = DIM > 1 ? taps : 1, sheets = DIM > 2 ? taps : 1;
    const int64_t row_step = b->shape[DIM - 1], sheet_step = b->shape[1] * b->shape[2];
    EACH(p, count) {
        double weights[DIM][MOST_TAPS], row;
        int64_t entry = 0;
        EACH_AXIS(a) {
            entry = entry * b->shape[a] + first_index(on, a, x[p * DIM + a], &row) - b->low[a];
            const double *near = on->kernel + (int64_t)row * taps, share = row - (int64_t)row;
            EACH_TAP(t) weights[a][t] = near[t] + share * (near[taps + t] - near[t]);
        }
        lanes total = {0};
        EACH(i, sheets) EACH(j, rows) {
            const lanes *c = coefficients + entry + i * sheet_step + j * row_step;
            lanes line = {0};
            EACH_TAP(k) EACH_PART(l) line[l] += weights[DIM - 1][k] * c[k][l];
            double weight = (DIM > 1 ? weights[ACROSS][j] : 1) * (DIM > 2 ? weights[0][i] : 1);
            EACH_PART(l) total[l] += weight * line[l];
        }
        EACH_PART(l) sums[p][l] += on->std * total[l];
    }
}

/* With one box of coefficients that all points share or, if there is none, with one for each. */
INLINE void add(int64_t taps, const lattice *on, uint64_t key, const source *from,
                const box *shared, lanes *room, int64_t count, const double *x, lanes *sums)
{
    for (int64_t p = 0, step = shared ? count : 1; p < count; p += step) {
        box b = {{0}, {taps, taps, taps}};
        double row;
        if (shared) b = *shared;
        else EACH_AXIS(a) b.low[a] = first_index(on, a, x[p * DIM + a], &row);
        if (on->walls || on->given) fill_with_exceptions(on, key, from, &b, room);
        else fill(on, 1, key, from, &b, room);
        interpolate(taps, on, &b, room, step, x + p * DIM, sums + p);
    }
}

/* Adds the lattices from `next` on, in their order. Points share coefficients where that is less
 * work; the finer lattices are left to each half of the points. */
static void visit(const lattice *all, int64_t next, int64_t end, const source *from, lanes *room,
                  int64_t count, const double *x, lanes *sums)
{
    double low[DIM], high[DIM], row;
    EACH_AXIS(a) low[a] = high[a] = x[a];
    EACH(p, count) EACH_AXIS(a) {
        low[a] = x[p * DIM + a] < low[a] ? x[p * DIM + a] : low[a];
        high[a] = x[p * DIM + a] > high[a] ? x[p * DIM + a] : high[a];
    }
    for (; next < end; next++) {
        const lattice *on = all + next;
        box b = {{0}, {1, 1, 1}};
        double together = 1, apart = count;
        EACH_AXIS(a) {
            b.low[a] = first_index(on, a, low[a], &row);
            b.shape[a] = first_index(on, a, high[a], &row) + on->taps - b.low[a];
            together *= b.shape[a], apart *= on->taps;
        }
        const box *shared = together <= ROOM && together <= apart ? &b : 0;
        if (!shared && count > FEW) {
            int64_t half = count / 2;
            visit(all, next, end, from, room, half, x, sums);
            visit(all, next, end, from, room, count - half, x + half * DIM, sums + half);
            return;
        }
#define ADD(taps) add(taps, on, joined(0, -1 - next), from, shared, room, count, x, sums); break
        switch (on->taps) { /* a constant lets the compiler unroll */
            case 1: ADD(1); case 2: ADD(2); case 3: ADD(3); case 4: ADD(4); case 5: ADD(5);
            case 6: ADD(6); default: ADD(on->taps);
        }
    }
}

/* `x` has a row for each point, with neighbours close together. out[lane][order[p]] is written
 * for the first `used` lanes. `room` is for TILE + ROOM values. */
void sum(int64_t lattices, const lattice *all, const words *seeds, const double *quantiles,
         int64_t count, const double *x, const int64_t *order, lanes *room, int64_t used,
         int64_t width, double *out)
{
    if (count > TILE) {
        int64_t half = count / 2;
        sum(lattices, all, seeds, quantiles, half, x, order, room, used, width, out);
        sum(lattices, all, seeds, quantiles, count - half, x + half * DIM, order + half, room, used,
            width, out);
    } else if (count) {
        memset(room, 0, count * sizeof(lanes));
        visit(all, 0, lattices, &(source){seeds, quantiles}, room + TILE, count, x, room);
        EACH(lane, used) EACH(p, count) out[lane * width + order[p]] = ((double *)room[p])[lane];
    }
}
