/* Forward and backward substitution with one sample's LU factors, for the vectors of all lanes.
 *
 * A lane is one sample's slot in the SIMD vectors, and `lanes.h` defines the types. Unlike in
 * `factor.c`, all lanes share the factors. `../direct/reused.py` uses this as a preconditioner.
 */
#include "lanes.h"

/* Returns `from` minus the product of y with one row of a triangular factor. Each entry of the
 * factor is a block of COMPONENTS x COMPONENTS numbers. */
INLINE entry minus_row_product(entry from, const csr *factor, int64_t row, const entry *y)
{
    block sums = {0}; /* Each number of a block has its own sum, so that none waits for another. */
    EACH_IN_ROW(k, factor, row) {
        const REAL *a = factor->values + COMPONENTS * COMPONENTS * k;
        const entry *known = y + factor->columns[k];
        PREFETCH_AHEAD(a);
        PREFETCH_AHEAD(factor->columns + k);
        EACH(f, l) EACH_COMPONENT(g) sums.of[f][g][l] += a[COMPONENTS * f + g] * known->of[g][l];
    }
    EACH(f, l) EACH_COMPONENT(g) from.of[f][l] -= sums.of[f][g][l];
    return from;
}

/* Sets x = S (L U)^-1 S b in the n rows that `order` lists, where S is a diagonal scaling for each
 * lane. `lower` and `upper` are the factors without their diagonals. `upper` has its rows from last
 * to first, as they are needed, and `pivots` are its inverted diagonal blocks. y is work space. */
void substitute_reused(int64_t n, const int32_t *order, const csr *lower, const csr *upper,
                       const REAL (*pivots)[COMPONENTS][COMPONENTS], const lanes *S, entry *y,
                       const entry *b, entry *x)
{
    for (int64_t i = 0; i < n; i++)
        EACH(f, l) y[i].of[f][l] = S[order[i]][l] * b[order[i]].of[f][l];
    for (int64_t i = 0; i < n; i++)
        y[i] = minus_row_product(y[i], lower, i, y);
    for (int64_t i = n - 1; i >= 0; i--) {
        const entry remaining = minus_row_product(y[i], upper, n - 1 - i, y);
        entry value = {0};
        EACH(f, l) EACH_COMPONENT(g) value.of[f][l] += pivots[i][f][g] * remaining.of[g][l];
        y[i] = value;
    }
    for (int64_t i = 0; i < n; i++)
        EACH(f, l) x[order[i]].of[f][l] = S[order[i]][l] * y[i].of[f][l];
}
