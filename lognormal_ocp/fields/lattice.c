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
    ROWS = 1024, MOST_TAPS = 16,    /* of a kernel's table */
    TILE = 2048, FEW = 8,           /* the most and the fewest points that share coefficients */
    ROOM = 8192,                    /* for the coefficients of a tile */
};
typedef double part __attribute__((vector_size(PART_BYTES), aligned(8)));
typedef uint64_t words __attribute__((vector_size(PART_BYTES), aligned(8)));
typedef part lanes[PARTS];
typedef struct { int64_t low[3], shape[3]; } box;
typedef struct {
    double density, shift[3], std;
    int64_t taps, walls, skips_even;
    box given_box;
    const double *kernel;
    const lanes *given;
} lattice;
typedef struct { const words *seeds; const double *quantiles; } source;

#define EACH(i, n) for (int64_t i = 0; i < (n); i++)
#define EACH_PART(l) _Pragma("GCC unroll 8") for (int l = 0; l < PARTS; l++)
#define INLINE static inline __attribute__((always_inline))
#define MIX(z) /* SplitMix64's */ \
    (z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9, z = (z ^ z >> 27) * 0x94d049bb133111eb, z ^= z >> 31)

INLINE uint64_t joined(uint64_t key, int64_t index)
{
    key += (uint64_t)index * 0x9e3779b97f4a7c15;
    return MIX(key);
}

/* The exponent and 7 leading bits of a uniform number choose its bin, so the tails get fine ones. */
INLINE void draw(const source *from, uint64_t key, lanes out)
{
    EACH_PART(l) {
        words z = from->seeds[l] + key;
        MIX(z);
        part uniform = (part)(z >> 12 | 0x3ff0000000000000 | 1 << 20) - 1.0;
        words bin = ((words)uniform >> 45) - ((1023 - 32) << 7);
        part size;
        EACH(i, PART_BYTES / 8) size[i] = from->quantiles[bin[i]];
        out[l] = (part)((words)size ^ z << 63);
    }
}

void normals(int64_t count, const words *seeds, const double *quantiles, lanes *out)
{
    EACH(i, count) draw(&(source){seeds, quantiles}, joined(0, i + 1), out[i]);
}

/* Reflects an index into the walls; returns the sign that this gives, or 0 on a wall. */
INLINE int reflect(int64_t walls, int64_t *index)
{
    if (!walls || (0 < *index && *index < walls)) return 1;
    int64_t place = (*index % (2 * walls) + 2 * walls) % (2 * walls);
    *index = place < walls ? place : 2 * walls - place;
    return place % walls == 0 ? 0 : place < walls ? 1 : -1;
}

INLINE void fill(const lattice *on, int64_t number, const source *from, const box *b, lanes *out)
{
    const box *g = &on->given_box;
    EACH(i, b->shape[0]) EACH(j, DIM > 1 ? b->shape[1] : 1) EACH(k, DIM > 2 ? b->shape[2] : 1) {
        int64_t at[3] = {b->low[0] + i, b->low[1] + j, b->low[2] + k}, entry = 0, any_odd = 0;
        int sign = 1, is_given = on->given != 0;
        uint64_t key = joined(0, -1 - number);
        _Pragma("GCC unroll 3") EACH(a, DIM) {
            sign *= reflect(on->walls, &at[a]);
            any_odd |= at[a] & 1;
            is_given &= (uint64_t)(at[a] - g->low[a]) < (uint64_t)g->shape[a];
            entry = entry * g->shape[a] + (is_given ? at[a] - g->low[a] : 0);
            key = joined(key, at[a]);
        }
        if (!sign || (on->skips_even && !any_odd) || !(is_given || from->seeds))
            EACH_PART(l) (*out)[l] = (part){0};
        else if (is_given) EACH_PART(l) (*out)[l] = on->given[entry][l];
        else draw(from, key, *out);
        if (sign < 0) EACH_PART(l) (*out)[l] = -(*out)[l];
        out++;
    }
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

INLINE void add_with(int64_t taps, const lattice *on, const box *b, const lanes *coefficients,
                     int64_t count, const double *x, lanes *sums)
{
    const int64_t rows = DIM > 1 ? taps : 1, sheets = DIM > 2 ? taps : 1;
    const int64_t row_step = b->shape[DIM - 1], sheet_step = b->shape[1] * b->shape[2];
    EACH(p, count) {
        double weights[DIM][MOST_TAPS], row;
        int64_t entry = 0;
        _Pragma("GCC unroll 3") EACH(a, DIM) {
            entry = entry * b->shape[a] + first_index(on, a, x[p * DIM + a], &row) - b->low[a];
            const double *near = on->kernel + (int64_t)row * taps, share = row - (int64_t)row;
            EACH(t, taps) weights[a][t] = near[t] + share * (near[taps + t] - near[t]);
        }
        lanes total = {0};
        EACH(i, sheets) EACH(j, rows) {
            const lanes *c = coefficients + entry + i * sheet_step + j * row_step;
            lanes line = {0};
            _Pragma("GCC unroll 8") EACH(k, taps) EACH_PART(l) line[l] += weights[DIM - 1][k] * c[k][l];
            double weight = (DIM > 1 ? weights[DIM > 2][j] : 1) * (DIM > 2 ? weights[0][i] : 1);
            EACH_PART(l) total[l] += weight * line[l];
        }
        EACH_PART(l) sums[p][l] += on->std * total[l];
    }
}

static void add(const lattice *on, int64_t number, const source *from, const box *b, lanes *room,
                int64_t count, const double *x, lanes *sums)
{
    fill(on, number, from, b, room);
#define WITH(taps) case taps: add_with(taps, on, b, room, count, x, sums); break;
    switch (on->taps) {
        WITH(1) WITH(2) WITH(3) WITH(4) WITH(5) WITH(6)
        default: add_with(on->taps, on, b, room, count, x, sums);
    }
}

/* Adds the lattices from `next` on, in their order. Points share one box of coefficients where
 * that is less work; the finer lattices are left to each half of the points. */
static void visit(const lattice *all, int64_t next, int64_t end, const source *from, lanes *room,
                  int64_t count, const double *x, lanes *sums)
{
    double low[DIM], high[DIM], row;
    EACH(a, DIM) low[a] = high[a] = x[a];
    EACH(p, count) EACH(a, DIM) {
        low[a] = x[p * DIM + a] < low[a] ? x[p * DIM + a] : low[a];
        high[a] = x[p * DIM + a] > high[a] ? x[p * DIM + a] : high[a];
    }
    for (; next < end; next++) {
        const lattice *on = all + next;
        box b = {{0}, {1, 1, 1}};
        double together = 1, apart = count;
        EACH(a, DIM) {
            b.low[a] = first_index(on, a, low[a], &row);
            b.shape[a] = first_index(on, a, high[a], &row) + on->taps - b.low[a];
            together *= b.shape[a], apart *= on->taps;
        }
        if (together > ROOM || together > apart) break;
        add(on, next, from, &b, room, count, x, sums);
    }
    int64_t step = count > FEW ? count / 2 : 1;
    for (int64_t p = 0; next < end && p < count; p += step, step = count > FEW ? count - step : 1)
        visit(all, next, end, from, room, step, x + p * DIM, sums + p);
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
