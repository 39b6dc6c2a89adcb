/* Substitution with one node's factors for the vectors of all lanes. */
#include "lanes.h"

/* `from`, less a row of a triangular factor, whose entries are blocks, times y. */
INLINE entry left_of(entry from, const csr *factor, int64_t row, const entry *y)
{
    block sums = {0}; /* one for each entry of a block, so that none waits for another */
    EACH_IN_ROW(k, factor, row) {
        const REAL *a = factor->values + WIDTH * WIDTH * k;
        const entry *known = y + factor->columns[k];
        AHEAD(a);
        AHEAD(factor->columns + k);
        EACH(f, l) EACH_FIELD(g) sums.of[f][g][l] += a[WIDTH * f + g] * known->of[g][l];
    }
    EACH(f, l) EACH_FIELD(g) from.of[f][l] -= sums.of[f][g][l];
    return from;
}

/* x = S (L U)^-1 S b, on the n entries that `order` lists. `upper` has its rows from last to first,
 * as they are needed, and `pivots` are the inverses of its diagonal. y is work space. */
void substitute_reused(int64_t n, const int32_t *order, const csr *lower, const csr *upper,
                       const REAL (*pivots)[WIDTH][WIDTH], const lanes *S, entry *y,
                       const entry *b, entry *x)
{
    for (int64_t i = 0; i < n; i++)
        EACH(f, l) y[i].of[f][l] = S[order[i]][l] * b[order[i]].of[f][l];
    for (int64_t i = 0; i < n; i++)
        y[i] = left_of(y[i], lower, i, y);
    for (int64_t i = n - 1; i >= 0; i--) {
        const entry left = left_of(y[i], upper, n - 1 - i, y);
        entry value = {0};
        EACH(f, l) EACH_FIELD(g) value.of[f][l] += pivots[i][f][g] * left.of[g][l];
        y[i] = value;
    }
    for (int64_t i = 0; i < n; i++)
        EACH(f, l) x[order[i]].of[f][l] = S[order[i]][l] * y[i].of[f][l];
}
