/* Sums of lattice fields at scattered points. lattice.py defines such a field, a sum of bumps with
 * random coefficients on a regular lattice, and lattice_sum.py calls `sum` and `normals` here.
 *
 * A coefficient is a hash of the sample's seed, the lattice's number and the lattice point's index.
 * So only the coefficients near the points are ever made, and they are the same in every call.
 * Neighbouring points form a *tile*, and share one box of coefficients where that saves work.
 * LANES samples are computed at once, one in each *lane* of the SIMD vectors. DIM and LANES come
 * from the compiler's command line.
 *
 * Stored solves depend on the hash, so none of its constants may change.
 */
#include <stdint.h>
#include <string.h>

enum {
    /* The lanes are split into parts of one register each, as a wider vector would go to memory. */
    PART_BYTES = 8 * LANES < __BIGGEST_ALIGNMENT__ ? 8 * LANES : __BIGGEST_ALIGNMENT__,
    PARTS = 8 * LANES / PART_BYTES,
    /* A kernel's table has this many positions within a lattice cell, as in lattice.py. */
    KERNEL_ROWS = 1024,
    /* A bump spans at most this many lattice points along an axis, as in lattice.py. */
    MAX_SUPPORT = 13,
    /* A tile has at most this many points. */
    MAX_TILE_POINTS = 2048,
    /* A tile with no more points than this is not halved again. */
    MIN_TILE_POINTS = 32,
    /* A box that a tile shares has at most this many coefficients. */
    MAX_COEFFICIENTS = 8192,
    /* This axis numbers the rows of a box. The last axis runs along each row. */
    ROW_AXIS = DIM > 2 ? 1 : 0,
};
#if LANES == 1
typedef double part;
#else
typedef double part __attribute__((vector_size(PART_BYTES), aligned(8)));
#endif
/* Each of the next four types holds one number for each lane. */
typedef part lanes[PARTS];
typedef uint32_t words __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int32_t integers __attribute__((vector_size(4 * LANES)));
typedef float floats __attribute__((vector_size(4 * LANES)));
/* A box of lattice points, given by the index of its first corner and its size along each axis. */
typedef struct { int64_t low[3], shape[3]; } box;
/* One lattice field; see the class Lattice in lattice.py. If it is reflected in the sides of the
 * unit box, far_side is the index of the lattice points at x = 1, and otherwise 0. `prescribed`
 * holds the coefficients in prescribed_box, which are not hashed, or is null. */
typedef struct {
    double density, shift[3], std;
    int64_t support, far_side, skips_even, is_faint;
    box prescribed_box;
    const double *kernel;
    const lanes *prescribed;
} lattice;
/* The source of random numbers: two words of seed for each lane, and a table of quantiles. */
typedef struct { const words *seeds; const double *quantiles; } generator;

#define EACH(i, n) for (int64_t i = 0; i < (n); i++)
#define EACH_PART(l) _Pragma("GCC unroll 8") for (int l = 0; l < PARTS; l++)
#define EACH_AXIS(a) _Pragma("GCC unroll 3") for (int a = 0; a < DIM; a++)
#define EACH_BUMP(t) _Pragma("GCC unroll 8") EACH(t, support)
#define INLINE static inline __attribute__((always_inline))

/* Returns a new key that depends on a key and an index. This is one step of SplitMix64 (Steele, Lea
 * and Flood, 2014). */
INLINE uint64_t mix(uint64_t key, int64_t index)
{
    key += (uint64_t)index * 0x9e3779b97f4a7c15;
    key = (key ^ key >> 30) * 0xbf58476d1ce4e5b9;
    key = (key ^ key >> 27) * 0x94d049bb133111eb;
    return key ^ key >> 31;
}

/* Writes one random coefficient for each lane, as a hash of the key and the lane's seed. Both are
 * well mixed already, so a short hash is enough. */
INLINE void draw(const generator *rng, uint64_t key, int is_faint, double *restrict out)
{
    words z = (rng->seeds[0] ^ (uint32_t)key) * 0x21f0aaad;
    z = ((z ^ z >> 15) + (rng->seeds[1] ^ (uint32_t)(key >> 32))) * 0x735a2d97;
    z = (z ^ z >> 15) * 0x85ebca6b;
    z ^= z >> 16;
    if (is_faint) {
        /* A lattice with little variance uses a cubic polynomial of a triangular random number,
         * which has the first five moments of N(0, 1). */
        integers steps = (integers)((z & 0xffff) - (z >> 16));
        EACH(l, LANES) {
            double t = steps[l] * 0x1p-16;
            out[l] = t * (2.065652527425 + 0.935310533322 * t * t);
        }
    } else {
        /* The exponent and the 7 leading bits of a uniform number select a bin in the table of
         * quantiles, so the tails get fine bins. The lowest bit gives the sign. A float has 23
         * bits of mantissa, of which the shift keeps 7, and its exponent has the bias 127. */
        floats uniform = __builtin_convertvector((integers)(z >> 1 | 1), floats);
        words bins = (((words)uniform >> 16) - (127 << 7)) << 1 | (z & 1);
        EACH(l, LANES) out[l] = rng->quantiles[bins[l]];
    }
}

/* Writes count * LANES standard normal numbers. Their keys differ from those of all lattices. */
void normals(int64_t count, const words *seeds, const double *quantiles, double *out)
{
    EACH(i, count) draw(&(generator){seeds, quantiles}, mix(0, i + 1), 0, out + i * LANES);
}

/* Reflects an index into the range from 0 to far_side. Returns the sign that the odd reflection
 * gives the coefficient, which is 0 on a side of the box. */
INLINE int reflect(int64_t far_side, int64_t *index)
{
    if (!far_side || (0 < *index && *index < far_side)) return 1;
    int64_t place = (*index % (2 * far_side) + 2 * far_side) % (2 * far_side);
    *index = place < far_side ? place : 2 * far_side - place;
    return place % far_side == 0 ? 0 : place < far_side ? 1 : -1;
}

/* What is known about a coefficient from its indices along the axes so far: its hash key, its entry
 * in the prescribed box, its sign, whether it is prescribed, and whether it is used. A lattice that
 * skips even points uses only those with some odd index. */
typedef struct { uint64_t key, entry; int sign, is_prescribed, is_used; } address;

/* Returns the address after the index along one more axis is taken into account. */
INLINE address descend(const lattice *field, int is_plain, address at, int axis, int64_t index)
{
    if (!is_plain) {
        at.sign *= reflect(field->far_side, &index);
        at.is_used |= index & 1;
        uint64_t place = index - field->prescribed_box.low[axis];
        uint64_t size = field->prescribed_box.shape[axis];
        at.is_prescribed &= place < size;
        at.entry = at.entry * size + place;
    }
    at.key = mix(at.key, index);
    return at;
}

/* Writes the coefficients of the box b. A plain lattice is neither reflected nor has prescribed
 * coefficients, which lets the compiler drop those tests. Without seeds, the coefficients that
 * would be hashed are zero. */
INLINE void fill(const lattice *field, int is_plain, uint64_t key, const generator *rng,
                 const box *b, lanes *restrict out)
{
    address start = {key, 0, 1, !is_plain, is_plain || !field->skips_even};
    EACH(i, DIM > 2 ? b->shape[0] : 1) {
        address sheet = DIM > 2 ? descend(field, is_plain, start, 0, b->low[0] + i) : start;
        EACH(j, DIM > 1 ? b->shape[ROW_AXIS] : 1) {
            address row = sheet;
            if (DIM > 1) row = descend(field, is_plain, sheet, ROW_AXIS, b->low[ROW_AXIS] + j);
            EACH(k, b->shape[DIM - 1]) {
                address at = descend(field, is_plain, row, DIM - 1, b->low[DIM - 1] + k);
                if (!at.sign || !at.is_used) EACH_PART(l) (*out)[l] = (part){0};
                else if (at.is_prescribed) EACH_PART(l) (*out)[l] = field->prescribed[at.entry][l];
                else if (is_plain || rng->seeds) draw(rng, at.key, field->is_faint, (double *)out);
                else EACH_PART(l) (*out)[l] = (part){0};
                if (at.sign < 0) EACH_PART(l) (*out)[l] = -(*out)[l];
                out++;
            }
        }
    }
}

/* Fills a box of a lattice that is not plain. It is not inlined, since a copy for each support
 * would only make the compilation slow. */
static __attribute__((noinline)) void fill_not_plain(const lattice *field, uint64_t key,
                                                     const generator *rng, const box *b, lanes *out)
{
    fill(field, 0, key, rng, b, out);
}

/* Returns the index of the first bump that covers x along an axis, and sets `row` to the position
 * of x in the kernel's table. The product is volatile, since a fused multiply-add could make two
 * calls round differently. */
INLINE int64_t first_index(const lattice *field, int axis, double x, double *row)
{
    volatile double stored = (x + field->shift[axis]) * field->density;
    double place = stored, first = __builtin_floor(place);
    *row = (place - first) * KERNEL_ROWS;
    return (int64_t)first;
}

/* Adds one lattice field to the sums at `count` points, given its coefficients in the box b. */
INLINE void interpolate(int64_t support, const lattice *field, const box *b,
                        const lanes *coefficients, int64_t count, const double *x, lanes *sums)
{
    const int64_t rows = DIM > 1 ? support : 1, sheets = DIM > 2 ? support : 1;
    const int64_t row_step = b->shape[DIM - 1], sheet_step = b->shape[1] * b->shape[2];
    EACH(p, count) {
        double weights[DIM][MAX_SUPPORT], row;
        int64_t entry = 0;
        EACH_AXIS(a) {
            entry = entry * b->shape[a] + first_index(field, a, x[p * DIM + a], &row) - b->low[a];
            const double *near = field->kernel + (int64_t)row * support, share = row - (int64_t)row;
            EACH_BUMP(t) weights[a][t] = near[t] + share * (near[support + t] - near[t]);
        }
        lanes total = {0};
        EACH(i, sheets) EACH(j, rows) {
            const lanes *c = coefficients + entry + i * sheet_step + j * row_step;
            lanes line = {0};
            EACH_BUMP(k) EACH_PART(l) line[l] += weights[DIM - 1][k] * c[k][l];
            double weight = (DIM > 1 ? weights[ROW_AXIS][j] : 1) * (DIM > 2 ? weights[0][i] : 1);
            EACH_PART(l) total[l] += weight * line[l];
        }
        EACH_PART(l) sums[p][l] += field->std * total[l];
    }
}

/* Draws the coefficients of one lattice field, and adds it to the sums. All points use the box
 * `shared`. If that is null, each point gets a box of its own. */
INLINE void add(int64_t support, const lattice *field, uint64_t key, const generator *rng,
                const box *shared, lanes *work, int64_t count, const double *x, lanes *sums)
{
    for (int64_t p = 0, step = shared ? count : 1; p < count; p += step) {
        box b = {{0}, {support, support, support}};
        double row;
        if (shared) b = *shared;
        else EACH_AXIS(a) b.low[a] = first_index(field, a, x[p * DIM + a], &row);
        if (field->far_side || field->prescribed) fill_not_plain(field, key, rng, &b, work);
        else fill(field, 1, key, rng, &b, work);
        interpolate(support, field, &b, work, step, x + p * DIM, sums + p);
    }
}

/* Adds the lattice fields from `next` up to `end`, from coarse to fine, to the sums of one tile. At
 * the first lattice for which a shared box is too large or saves no work, the tile is halved, and
 * each half goes on from there. */
static void visit(const lattice *fields, int64_t next, int64_t end, const generator *rng,
                  lanes *work, int64_t count, const double *x, lanes *sums)
{
    double low[DIM], high[DIM], row;
    EACH_AXIS(a) low[a] = high[a] = x[a];
    EACH(p, count) EACH_AXIS(a) {
        low[a] = x[p * DIM + a] < low[a] ? x[p * DIM + a] : low[a];
        high[a] = x[p * DIM + a] > high[a] ? x[p * DIM + a] : high[a];
    }
    for (; next < end; next++) {
        const lattice *field = fields + next;
        box b = {{0}, {1, 1, 1}};
        double shared_count = 1, separate_count = count;
        EACH_AXIS(a) {
            b.low[a] = first_index(field, a, low[a], &row);
            b.shape[a] = first_index(field, a, high[a], &row) + field->support - b.low[a];
            shared_count *= b.shape[a], separate_count *= field->support;
        }
        int is_shared = shared_count <= MAX_COEFFICIENTS && shared_count <= separate_count;
        const box *shared = is_shared ? &b : 0;
        if (!shared && count > MIN_TILE_POINTS) {
            int64_t half = count / 2;
            visit(fields, next, end, rng, work, half, x, sums);
            visit(fields, next, end, rng, work, count - half, x + half * DIM, sums + half);
            return;
        }
        /* Lattice number `next` has the key mix(0, -1 - next). `normals` mixes indices above 0. */
#define ADD(n) add(n, field, mix(0, -1 - next), rng, shared, work, count, x, sums); break
        /* A constant support lets the compiler unroll the loops over the bumps. */
        switch (field->support) {
            case 1: ADD(1); case 2: ADD(2); case 3: ADD(3); case 4: ADD(4); case 5: ADD(5);
            case 6: ADD(6); default: ADD(field->support);
        }
    }
}

/* Evaluates the sum of all lattice fields at `count` points. x has a row for each point, in an
 * order that keeps neighbours together. For the first `used` lanes, the value at point p goes to
 * out[lane * width + order[p]]. `work` has space for MAX_TILE_POINTS + MAX_COEFFICIENTS values of
 * the type `lanes`. */
void sum(int64_t lattices, const lattice *fields, const words *seeds, const double *quantiles,
         int64_t count, const double *x, const int64_t *order, lanes *work, int64_t used,
         int64_t width, double *out)
{
    if (count > MAX_TILE_POINTS) {
        int64_t half = count / 2;
        sum(lattices, fields, seeds, quantiles, half, x, order, work, used, width, out);
        sum(lattices, fields, seeds, quantiles, count - half, x + half * DIM, order + half, work,
            used, width, out);
    } else if (count) {
        memset(work, 0, count * sizeof(lanes));
        const generator rng = {seeds, quantiles};
        visit(fields, 0, lattices, &rng, work + MAX_TILE_POINTS, count, x, work);
        EACH(lane, used) EACH(p, count) out[lane * width + order[p]] = ((double *)work[p])[lane];
    }
}
