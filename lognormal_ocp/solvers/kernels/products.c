/* Loads the matrices of all lanes, and multiplies vectors by them. `../lane_systems.py` calls this.
 *
 * A lane is one sample's slot in the SIMD vectors, and `lanes.h` defines the types. The product
 * with the stiffness matrix K is taken in flux form, from differences of neighbouring values:
 *
 *     (K u)_i = sum_j K_ij (u_j - u_i) + (sum_j K_ij) u_i.
 *
 * An assembled diagonal is a rounded sum, and its error acts as a reaction term of the size of the
 * rounding over h^2. Quadrature weights would amplify that noise, and in single precision it would
 * swamp the solution.
 */
#include "lanes.h"

/* Rounds `values` into K, and sets `sums` to their row sums. A sum of at most 2e-15 times the
 * diagonal is only rounding error, and becomes zero. `max_diagonal` gets each lane's largest
 * absolute diagonal entry. */
void load(const lane_systems *A, const double (*restrict values)[LANES],
          REAL (*restrict K)[LANES], REAL (*restrict sums)[LANES], double *restrict max_diagonal)
{
    for (int m = 0; m < LANES; m++) max_diagonal[m] = 0;
    for (int64_t i = 0; i < A->size; i++) {
        double sum[LANES] = {0};
        EACH_IN_ROW(k, A, i)
            for (int m = 0; m < LANES; m++) sum[m] += values[k][m], K[k][m] = values[k][m];
        for (int m = 0; m < LANES; m++) {
            const double diagonal = __builtin_fabs(values[A->diagonal[i]][m]);
            sums[i][m] = sum[m] * !(__builtin_fabs(sum[m]) <= 2e-15 * diagonal);
            max_diagonal[m] = diagonal > max_diagonal[m] ? diagonal : max_diagonal[m];
        }
    }
}

/* Sets out = A w - right in the free rows, and zero in the Dirichlet rows. `right` is the same for
 * all lanes, and may be NULL. `off_pattern` has the coupling that lies outside the pattern of K,
 * and `sums` has the row sums of K and of its transpose. */
void defect(const lane_systems *A, const csr *off_pattern, const lanes *const sums[2],
            const uint8_t *is_free, const double (*right)[COMPONENTS], const entry *restrict w,
            entry *restrict out)
{
    for (int64_t i = 0; i < A->size; i++) {
        entry flux = {0}, coupled = {0};
        if (is_free[i]) {
            const entry here = w[i];
            EACH_PART(l) PREFETCH_AHEAD(&sums[U][i][l]);
            const entry *newest = w + A->columns[A->starts[i + 1] - 1];
            EACH(f, l) PREFETCH_AHEAD(&out[i].of[f][l]), PREFETCH_AHEAD(&newest->of[f][l]);
            EACH(f, l) flux.of[f][l] = sums[f][i][l] * here.of[f][l];
            EACH_IN_ROW(k, A, i) {
                const entry *neighbour = w + A->columns[k];
                EACH_PART(l) PREFETCH_AHEAD(&A->K[U][k][l]);
                EACH(f, l) flux.of[f][l] += A->K[f][k][l] * (neighbour->of[f][l] - here.of[f][l]);
                add_coupled(&coupled, A->coupling[k], neighbour);
            }
            if (COMPONENTS == 2) EACH_IN_ROW(k, off_pattern, i)
                add_coupled(&coupled, off_pattern->values + 2 * k, w + off_pattern->columns[k]);
            if (right) EACH(f, l) coupled.of[f][l] -= (REAL)right[i][f];
        }
        EACH(f, l) out[i].of[f][l] = flux.of[f][l] + coupled.of[f][l];
    }
}
