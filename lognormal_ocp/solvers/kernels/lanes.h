/* What the kernels share. They work on the systems of LANES nodes at once.
 *
 * A value of type `lanes` holds one number for each node, so one pass over a sparse pattern serves
 * all nodes with vector instructions. A vector has an `entry` for each degree of freedom: u alone
 * if WIDTH is 1, or u and p. REAL, LANES and WIDTH come from the compiler's command line.
 */
#pragma once
#include <stdint.h>

/* Compilers keep a vector in registers only if it is no wider than one, so lanes come in parts. */
enum {
    ALL_BYTES = sizeof(REAL) * LANES,
    PART_BYTES = ALL_BYTES < __BIGGEST_ALIGNMENT__ ? ALL_BYTES : __BIGGEST_ALIGNMENT__,
    PARTS = ALL_BYTES / PART_BYTES,
};
#if LANES == 1
typedef REAL part;
#else
typedef REAL part __attribute__((vector_size(PART_BYTES)));
#endif
typedef part lanes[PARTS];
typedef struct { lanes of[WIDTH]; } entry;
typedef struct { lanes of[WIDTH][WIDTH]; } block;
enum { U = 0, P = WIDTH - 1 };

/* A matrix that is the same in all lanes. */
typedef struct { const int32_t *starts, *columns; const REAL *values; } csr;

/* The systems [K, upper; -lower, K^T] on one pattern, whose rows are sorted. `K[U]` has the entries
 * of K, and `K[P]` those of its transpose. `coupling` is the same in all lanes. */
typedef struct {
    int64_t size;
    const int32_t *starts, *columns, *diagonal;
    lanes *K[2];
    const REAL (*coupling)[2];
} stack;

#define UNROLLED _Pragma("GCC unroll 8")
#define EACH_PART(l) UNROLLED for (int l = 0; l < PARTS; l++)
#define EACH_FIELD(f) UNROLLED for (int f = 0; f < WIDTH; f++)
#define EACH(f, l) EACH_FIELD(f) EACH_PART(l)
#define EACH_IN_ROW(k, matrix, row) \
    for (int64_t k = (matrix)->starts[row]; k < (matrix)->starts[(row) + 1]; k++)
#define AHEAD(address) __builtin_prefetch((const char *)(address) + 2048)
#define INLINE static inline __attribute__((always_inline))

/* sum += [0, upper; -lower, 0] x */
INLINE void add_coupled(entry *sum, const REAL coupling[2], const entry *x)
{
    if (WIDTH == 2) EACH_PART(l) {
        sum->of[U][l] += coupling[0] * x->of[P][l];
        sum->of[P][l] -= coupling[1] * x->of[U][l];
    }
}

INLINE void add_scaled(entry *sum, REAL factor, const entry *x)
{
    EACH(f, l) sum->of[f][l] += factor * x->of[f][l];
}

INLINE block block_at(const stack *A, int64_t k)
{
    block a = {0};
    EACH(f, l) a.of[f][f][l] = A->K[f][k][l];
    if (WIDTH == 2) EACH_PART(l) {
        a.of[U][P][l] += A->coupling[k][0];
        a.of[P][U][l] -= A->coupling[k][1];
    }
    return a;
}

/* It forms no determinant, whose square of the units could leave the range of single precision. */
INLINE block inverse(block a)
{
    block out;
    EACH_PART(l) {
        const part over = 1 / a.of[U][U][l];
        out.of[U][U][l] = over;
        if (WIDTH == 2) {
            const part up = a.of[U][P][l] * over, pu = a.of[P][U][l] * over;
            const part pp = 1 / (a.of[P][P][l] - up * a.of[P][U][l]);
            out.of[U][U][l] = a.of[P][P][l] * over * pp;
            out.of[U][P][l] = -up * pp;
            out.of[P][U][l] = -pu * pp;
            out.of[P][P][l] = pp;
        }
    }
    return out;
}

INLINE entry times(const block *a, const entry *x)
{
    entry out = {0};
    EACH(f, l) EACH_FIELD(g) out.of[f][l] += a->of[f][g][l] * x->of[g][l];
    return out;
}
