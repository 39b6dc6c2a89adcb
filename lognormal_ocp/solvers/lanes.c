/* The inner loops of the iterative solver, for LANES nodes at once.
 *
 * A value of type `lanes` holds one number for each node, so one pass over a sparse pattern serves
 * all nodes with vector instructions. A vector holds the pair (u_i, p_i) for each degree of
 * freedom i. REAL and LANES come from the compiler's command line.
 */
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
typedef struct { lanes u, p; } pair;
typedef struct { const int32_t *starts, *columns; const void *values; } csr;

#define EACH_PART(l) _Pragma("GCC unroll 8") for (int l = 0; l < PARTS; l++)
#define EACH_ENTRY(k, matrix, row) \
    for (int64_t k = (matrix)->starts[row]; k < (matrix)->starts[(row) + 1]; k++)
#define AHEAD(address) __builtin_prefetch((const char *)(address) + 2048)

/* out = [K, upper; -lower, K^T] w in the free rows, and zero in the others. K and its transpose
 * differ from lane to lane; the mass matrices do not. */
void product(int64_t n, const csr *K, const lanes *transposed, const csr *upper, const csr *lower,
             const uint8_t *is_free, const pair *w, pair *out)
{
    const lanes *values = K->values;
    const REAL *above = upper->values, *below = lower->values;
    for (int64_t i = 0; i < n; i++) {
        lanes u = {0}, p = {0};
        if (is_free[i]) {
            EACH_ENTRY(k, K, i) EACH_PART(l) {
                AHEAD(&values[k][l]);
                u[l] += values[k][l] * w[K->columns[k]].u[l];
                p[l] += transposed[k][l] * w[K->columns[k]].p[l];
            }
            EACH_ENTRY(k, upper, i) EACH_PART(l) u[l] += above[k] * w[upper->columns[k]].p[l];
            EACH_ENTRY(k, lower, i) EACH_PART(l) p[l] -= below[k] * w[lower->columns[k]].u[l];
        }
        EACH_PART(l) out[i].u[l] = u[l], out[i].p[l] = p[l];
    }
}

/* Subtracts a row of a triangular factor, which has 2 x 2 blocks, times x from `entry`. */
static inline void eliminate(const csr *factor, int64_t row, const pair *x, pair *entry)
{
    lanes uu = {0}, up = {0}, pu = {0}, pp = {0}; /* four sums, so that none waits for another */
    EACH_ENTRY(k, factor, row) {
        const REAL *block = (const REAL *)factor->values + 4 * k;
        const pair *known = x + factor->columns[k];
        AHEAD(block);
        AHEAD(factor->columns + k);
        EACH_PART(l) {
            uu[l] += block[0] * known->u[l];
            up[l] += block[1] * known->p[l];
            pu[l] += block[2] * known->u[l];
            pp[l] += block[3] * known->p[l];
        }
    }
    EACH_PART(l) entry->u[l] -= uu[l] + up[l], entry->p[l] -= pu[l] + pp[l];
}

static inline void scale(const lanes by, const pair *from, pair *to)
{
    EACH_PART(l) to->u[l] = by[l] * from->u[l], to->p[l] = by[l] * from->p[l];
}

/* w = S (L D U)^-1 S w, on the n entries that `order` lists. U has its rows from last to first,
 * as they are needed. x is work space. */
void substitute(int64_t n, const int32_t *order, const csr *L, const REAL *inverse_D, const csr *U,
                const lanes *S, pair *w, pair *x)
{
    for (int64_t i = 0; i < n; i++)
        scale(S[order[i]], w + order[i], x + i);
    for (int64_t i = 0; i < n; i++)
        eliminate(L, i, x, x + i);
    for (int64_t i = n - 1; i >= 0; i--) {
        const REAL *d = inverse_D + 4 * i;
        EACH_PART(l) {
            const part u = x[i].u[l], p = x[i].p[l];
            x[i].u[l] = d[0] * u + d[1] * p, x[i].p[l] = d[2] * u + d[3] * p;
        }
        eliminate(U, n - 1 - i, x, x + i);
    }
    for (int64_t i = 0; i < n; i++)
        scale(S[order[i]], x + i, w + order[i]);
}

/* out[j] += the products of vectors[j] with w over the first n entries, for u and for p. */
void overlaps(int64_t n, int64_t count, int64_t length, const pair *vectors, const pair *w,
              double (*out)[2][LANES])
{
    enum { RUN = 1024 }; /* short enough to stay in the cache, and for a sum in single precision */
    for (int64_t start = 0; start < n; start += RUN)
        for (int64_t j = 0; j < count; j++) {
            const pair *v = vectors + j * length;
            lanes u = {0}, p = {0};
            for (int64_t i = start; i < n && i < start + RUN; i++) EACH_PART(l) {
                AHEAD(&v[i].u[l]);
                AHEAD(&v[i].p[l]);
                u[l] += v[i].u[l] * w[i].u[l];
                p[l] += v[i].p[l] * w[i].p[l];
            }
            union { lanes parts; REAL each[LANES]; } sums[2];
            EACH_PART(l) sums[0].parts[l] = u[l], sums[1].parts[l] = p[l];
            for (int m = 0; m < LANES; m++)
                out[j][0][m] += sums[0].each[m], out[j][1][m] += sums[1].each[m];
        }
}

/* out = sum_j factors[j] vectors[j]; out may be one of the vectors. */
void combine(int64_t count, int64_t length, const pair *vectors, const lanes *factors, pair *out)
{
    for (int64_t i = 0; i < length; i++) {
        lanes u = {0}, p = {0};
        for (int64_t j = 0; j < count; j++) EACH_PART(l) {
            u[l] += factors[j][l] * vectors[j * length + i].u[l];
            p[l] += factors[j][l] * vectors[j * length + i].p[l];
        }
        EACH_PART(l) out[i].u[l] = u[l], out[i].p[l] = p[l];
    }
}
