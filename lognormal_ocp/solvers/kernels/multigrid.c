/* The steps of a multigrid V-cycle, and the Galerkin product. `../multigrid/cycle.py` calls them.
 *
 * Each works on all lanes at once. A lane is one sample's slot in the SIMD vectors, and `lanes.h`
 * defines the types. The smoother is block Gauss-Seidel, which solves for u and p of a degree of
 * freedom together. Restriction and prolongation are done within its sweeps, so that each row is
 * read from memory once. In the comments, P is the prolongator, and a defect is A x - b.
 */
#include "lanes.h"

enum { PREFETCH_ROWS = 16 }; /* A sweep asks for memory this many rows ahead. */

/* Adds to `sum` the product of x with the entries of A from `first` to before `last`. `step` is 1,
 * or -1 to go backwards. */
INLINE void add_span(entry *sum, const lane_systems *A, int64_t first, int64_t last, int step,
                     const entry *x)
{
    entry coupled = {0}; /* With two sums, neither has to wait for the other. */
    for (int64_t k = first; k != last; k += step) {
        const entry *neighbour = x + A->columns[k];
        EACH(f, l) sum->of[f][l] += A->K[f][k][l] * neighbour->of[f][l];
        add_coupled(&coupled, A->coupling[k], neighbour);
    }
    if (COMPONENTS == 2) add_scaled(sum, 1, &coupled);
}

/* Sets x_i so that row i has no defect. Unless `full_row` is set, x_j counts as zero for j > i.
 * The upper part of the row is taken backwards, so that the newest values of x are needed last. */
INLINE void relax(const lane_systems *A, int64_t i, int full_row, const entry *b,
                  entry *restrict x)
{
    entry remaining = {0};
    add_span(&remaining, A, A->starts[i], A->diagonal[i], 1, x);
    if (full_row) add_span(&remaining, A, A->starts[i + 1] - 1, A->diagonal[i], -1, x);
    EACH(f, l) remaining.of[f][l] = b[i].of[f][l] - remaining.of[f][l];
    const block inverted = inverse(block_at(A, A->diagonal[i]));
    const entry value = times(&inverted, &remaining);
    EACH(f, l) x[i].of[f][l] = value.of[f][l];
}

/* Asks for the data of row i before the sweep reaches it. */
INLINE void prefetch_row(const lane_systems *A, int64_t i, const entry *b, const entry *x)
{
    if (i < 0 || i >= A->size) return;
    EACH_IN_ROW(k, A, i) __builtin_prefetch(A->K[U] + k);
    EACH_COMPONENT(f) __builtin_prefetch(b[i].of[f]), __builtin_prefetch(x[i].of[f]);
}

/* Sets x = D^-1 b in the free rows, for a matrix D that has only diagonal blocks. */
void divide(const lane_systems *D, const uint8_t *is_free, const entry *b, entry *x)
{
    for (int64_t i = 0; i < D->size; i++)
        if (is_free[i]) relax(D, i, 0, b, x);
}

/* Returns this rank's part of (A x - b)_i. Only the rank that owns the row counts b. */
INLINE entry defect_at(const lane_systems *A, int64_t i, int64_t owned, const entry *b,
                       const entry *x)
{
    entry sum = {0};
    add_span(&sum, A, A->starts[i], A->starts[i + 1], 1, x);
    if (i < owned) add_scaled(&sum, -1, b + i);
    return sum;
}

/* Sets out[n] to this rank's part of the defect in the row rows[n], for n below `count`. */
void row_defects(const lane_systems *A, int64_t owned, int64_t count, const int32_t *rows,
                 const entry *b, const entry *x, entry *restrict out)
{
    for (int64_t n = 0; n < count; n++)
        out[n] = defect_at(A, rows[n], owned, b, x);
}

/* Makes a forward Gauss-Seidel sweep over the rows that are flagged as `swept`, and adds P^T (b - A
 * x) to `coarse`. A row's defect is taken as soon as all x in it are final, while the row is still
 * in the cache. If x starts `from_zero`, the sweep needs only the lower triangle of A, and the
 * defect only the upper one. The sweep is at row i, and the defects follow at row j as soon as
 * that row's last column is reached. This rank owns the first `owned` rows. */
void descend(const lane_systems *A, const uint8_t *swept, const csr *prolongator, int64_t owned,
             int64_t from_zero, entry *restrict coarse, const entry *b, entry *restrict x)
{
    for (int64_t i = 0, j = 0; i < A->size; i++) {
        prefetch_row(A, i + PREFETCH_ROWS, b, x);
        if (swept[i]) relax(A, i, !from_zero, b, x);
        else if (from_zero) x[i] = (entry){0};
        for (; j <= i && A->columns[A->starts[j + 1] - 1] <= i; j++) {
            entry defect = {0};
            if (from_zero) add_span(&defect, A, A->diagonal[j] + 1, A->starts[j + 1], 1, x);
            else defect = defect_at(A, j, owned, b, x);
            EACH_IN_ROW(k, prolongator, j)
                add_scaled(coarse + prolongator->columns[k], -prolongator->values[k], &defect);
        }
    }
}

/* Adds P `coarse` to x, and makes a backward Gauss-Seidel sweep over the rows that are `swept`.
 * Each x_j is corrected just before the sweep first reads it. */
void ascend(const lane_systems *A, const uint8_t *swept, const csr *prolongator,
            const entry *coarse, const entry *b, entry *restrict x)
{
    for (int64_t i = A->size - 1, j = i; i >= 0; i--) {
        for (; j >= A->columns[A->starts[i]]; j--) {
            entry sum = x[j];
            prefetch_row(A, j - PREFETCH_ROWS, b, x);
            EACH_IN_ROW(k, prolongator, j)
                add_scaled(&sum, prolongator->values[k], coarse + prolongator->columns[k]);
            EACH(f, l) x[j].of[f][l] = sum.of[f][l];
        }
        if (swept[i]) relax(A, i, 1, b, x);
    }
}

/* Sets the K of `coarse` to R K P with R = P^T, one coarse row I at a time. `pattern` is that of
 * R K. `row` is work space for one row of R K, and is zero before and after. `slot` is work space
 * that gives the number of the entry in each column of row I. */
void galerkin(const lane_systems *fine, const csr *R, const csr *pattern, const csr *prolongator,
              const lane_systems *coarse, lanes *restrict row, int32_t *restrict slot)
{
    lanes *restrict out = coarse->K[U];
    for (int64_t I = 0; I < coarse->size; I++) {
        EACH_IN_ROW(k, coarse, I) {
            slot[coarse->columns[k]] = k;
            EACH_PART(l) out[k][l] = (part){0};
        }
        EACH_IN_ROW(r, R, I) EACH_IN_ROW(k, fine, R->columns[r])
            EACH_PART(l) row[fine->columns[k]][l] += R->values[r] * fine->K[U][k][l];
        EACH_IN_ROW(k, pattern, I) {
            const int64_t j = pattern->columns[k];
            EACH_IN_ROW(m, prolongator, j) EACH_PART(l)
                out[slot[prolongator->columns[m]]][l] += prolongator->values[m] * row[j][l];
            EACH_PART(l) row[j][l] = (part){0};
        }
    }
}
