/* The types and the small operations that all kernels share. `../lanes.py` compiles and calls them.
 *
 * The kernels work on the linear systems of LANES samples at once. A value of type `lanes` holds
 * one number for each sample, so one pass over a sparse pattern serves all samples with SIMD
 * instructions. A vector has one `entry` for each degree of freedom. It holds the state u alone if
 * COMPONENTS is 1, or u and the scaled adjoint p if it is 2. A `block` is the matrix that takes one
 * entry to another. REAL, LANES and COMPONENTS come from the compiler's command line.
 *
 * In all kernels, f and g count components, l counts the SIMD parts of the lanes, i counts rows,
 * and k counts the entries of a sparse matrix. Every argument that Python passes is one machine
 * word, which is an int64_t or a pointer.
 */
#pragma once
#include <stdint.h>

/* A compiler keeps a SIMD vector in a register only if it fits into one. So the lanes are split
 * into PARTS, each of which is at most as wide as a register. */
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
typedef struct { lanes of[COMPONENTS]; } entry;
typedef struct { lanes of[COMPONENTS][COMPONENTS]; } block;
enum { U = 0, P = COMPONENTS - 1 }; /* These index the components. With one, P is U. */

/* A sparse matrix in compressed row format, which is the same in all lanes. */
typedef struct { const int32_t *starts, *columns; const REAL *values; } csr;

/* The matrices A = [K, upper; -lower, K^T] of all lanes, on one pattern with sorted columns.
 * `diagonal` has the number of each row's diagonal entry. `K[U]` has the entries of K, and `K[P]`
 * those of its transpose. `coupling` has those of upper and lower, which all lanes share. */
typedef struct {
    int64_t size;
    const int32_t *starts, *columns, *diagonal;
    lanes *K[2];
    const REAL (*coupling)[2];
} lane_systems;

/* These loops are unrolled, so that their sums stay in registers. */
#define UNROLLED _Pragma("GCC unroll 8")
#define EACH_PART(l) UNROLLED for (int l = 0; l < PARTS; l++)
#define EACH_COMPONENT(f) UNROLLED for (int f = 0; f < COMPONENTS; f++)
#define EACH(f, l) EACH_COMPONENT(f) EACH_PART(l)

/* Loops over the numbers k of the entries in one row of a sparse matrix. */
#define EACH_IN_ROW(k, matrix, row) \
    for (int64_t k = (matrix)->starts[row]; k < (matrix)->starts[(row) + 1]; k++)
/* Asks for the memory that a loop will reach 2048 bytes later. */
#define PREFETCH_AHEAD(address) __builtin_prefetch((const char *)(address) + 2048)
#define INLINE static inline __attribute__((always_inline))

/* Adds [0, upper; -lower, 0] x to `sum`, for one entry's pair of `coupling` values. */
INLINE void add_coupled(entry *sum, const REAL coupling[2], const entry *x)
{
    if (COMPONENTS == 2) EACH_PART(l) {
        sum->of[U][l] += coupling[0] * x->of[P][l];
        sum->of[P][l] -= coupling[1] * x->of[U][l];
    }
}

/* Adds factor x to `sum`. */
INLINE void add_scaled(entry *sum, REAL factor, const entry *x)
{
    EACH(f, l) sum->of[f][l] += factor * x->of[f][l];
}

/* Returns entry k of A as a block. */
INLINE block block_at(const lane_systems *A, int64_t k)
{
    block a = {0};
    EACH(f, l) a.of[f][f][l] = A->K[f][k][l];
    if (COMPONENTS == 2) EACH_PART(l) {
        a.of[U][P][l] += A->coupling[k][0];
        a.of[P][U][l] -= A->coupling[k][1];
    }
    return a;
}

/* Returns the inverse of a block, by its Schur complement. A determinant would square the size of
 * the entries, and could leave the range of single precision. */
INLINE block inverse(block a)
{
    block out;
    EACH_PART(l) {
        const part reciprocal = 1 / a.of[U][U][l];
        out.of[U][U][l] = reciprocal;
        if (COMPONENTS == 2) {
            const part up = a.of[U][P][l] * reciprocal, pu = a.of[P][U][l] * reciprocal;
            const part pp = 1 / (a.of[P][P][l] - up * a.of[P][U][l]);
            out.of[U][U][l] = a.of[P][P][l] * reciprocal * pp;
            out.of[U][P][l] = -up * pp;
            out.of[P][U][l] = -pu * pp;
            out.of[P][P][l] = pp;
        }
    }
    return out;
}

/* Returns the product a x. */
INLINE entry times(const block *a, const entry *x)
{
    entry out = {0};
    EACH(f, l) EACH_COMPONENT(g) out.of[f][l] += a->of[f][g][l] * x->of[g][l];
    return out;
}
