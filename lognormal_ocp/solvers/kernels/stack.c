/* Products with the systems, in flux form: (K u)_i = sum_j K_ij (u_j - u_i) + (sum_j K_ij) u_i.
 *
 * An assembled diagonal is a rounded sum, and its error acts as a reaction term of the size of the
 * rounding over h^2. Quadrature weights would amplify that noise, and single precision drown in it.
 */
#include "lanes.h"

/* Rounds `values` into K, and sums their rows. A sum that is only rounding becomes zero. */
void load(const stack *A, const double (*restrict values)[LANES], REAL (*restrict K)[LANES],
          REAL (*restrict sums)[LANES], double *restrict largest)
{
    for (int m = 0; m < LANES; m++) largest[m] = 0;
    for (int64_t i = 0; i < A->size; i++) {
        double sum[LANES] = {0};
        EACH_IN_ROW(k, A, i)
            for (int m = 0; m < LANES; m++) sum[m] += values[k][m], K[k][m] = values[k][m];
        for (int m = 0; m < LANES; m++) {
            const double diagonal = __builtin_fabs(values[A->diagonal[i]][m]);
            sums[i][m] = sum[m] * !(__builtin_fabs(sum[m]) <= 2e-15 * diagonal);
            largest[m] = diagonal > largest[m] ? diagonal : largest[m];
        }
    }
}

/* out = A w - right in the free rows, and zero in the others. `right` may be NULL. `rest` has the
 * coupling that lies outside the pattern of K. */
void defect(const stack *A, const csr *rest, const lanes *const sums[2], const uint8_t *is_free,
            const double (*right)[WIDTH], const entry *restrict w, entry *restrict out)
{
    for (int64_t i = 0; i < A->size; i++) {
        entry flux = {0}, coupled = {0};
        if (is_free[i]) {
            const entry here = w[i];
            EACH_PART(l) AHEAD(&sums[U][i][l]);
            const entry *newest = w + A->columns[A->starts[i + 1] - 1];
            EACH(f, l) AHEAD(&out[i].of[f][l]), AHEAD(&newest->of[f][l]);
            EACH(f, l) flux.of[f][l] = sums[f][i][l] * here.of[f][l];
            EACH_IN_ROW(k, A, i) {
                const entry *there = w + A->columns[k];
                EACH_PART(l) AHEAD(&A->K[U][k][l]);
                EACH(f, l) flux.of[f][l] += A->K[f][k][l] * (there->of[f][l] - here.of[f][l]);
                add_coupled(&coupled, A->coupling[k], there);
            }
            if (WIDTH == 2) EACH_IN_ROW(k, rest, i)
                add_coupled(&coupled, rest->values + 2 * k, w + rest->columns[k]);
            if (right) EACH(f, l) coupled.of[f][l] -= (REAL)right[i][f];
        }
        EACH(f, l) out[i].of[f][l] = flux.of[f][l] + coupled.of[f][l];
    }
}
