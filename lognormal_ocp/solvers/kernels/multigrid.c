/* The steps of a V-cycle. Gauss-Seidel solves for u and p of a point together. */
#include "lanes.h"

enum { LEAD = 16 }; /* rows by which memory is fetched ahead */

/* sum += the entries `first` up to `last` of A, taken in steps of 1 or -1, times x. */
INLINE void add_span(entry *sum, const stack *A, int64_t first, int64_t last, int step,
                     const entry *x)
{
    entry coupled = {0}; /* a second sum, so that neither waits for the other */
    for (int64_t k = first; k != last; k += step) {
        const entry *there = x + A->columns[k];
        EACH(f, l) sum->of[f][l] += A->K[f][k][l] * there->of[f][l];
        add_coupled(&coupled, A->coupling[k], there);
    }
    if (WIDTH == 2) add_scaled(sum, 1, &coupled);
}

/* Sets x_i so that row i has no residual. Unless `whole`, the later entries of x count as zero. */
INLINE void relax(const stack *A, int64_t i, int whole, const entry *b, entry *restrict x)
{
    entry rest = {0};
    add_span(&rest, A, A->starts[i], A->diagonal[i], 1, x);
    if (whole) add_span(&rest, A, A->starts[i + 1] - 1, A->diagonal[i], -1, x); /* newest last */
    EACH(f, l) rest.of[f][l] = b[i].of[f][l] - rest.of[f][l];
    const block over = inverse(block_at(A, A->diagonal[i]));
    const entry value = times(&over, &rest);
    EACH(f, l) x[i].of[f][l] = value.of[f][l];
}

/* Asks for a row's data before it is due. */
INLINE void fetch_row(const stack *A, int64_t i, const entry *b, const entry *x)
{
    if (i < 0 || i >= A->size) return;
    EACH_IN_ROW(k, A, i) __builtin_prefetch(A->K[U] + k);
    EACH_FIELD(f) __builtin_prefetch(b[i].of[f]), __builtin_prefetch(x[i].of[f]);
}

/* x = D^-1 b in the free rows, for a matrix that is only its diagonal. */
void divide(const stack *D, const uint8_t *is_free, const entry *b, entry *x)
{
    for (int64_t i = 0; i < D->size; i++)
        if (is_free[i]) relax(D, i, 0, b, x);
}

/* This rank's part of (A x - b)_i. Only the rank that owns the row counts b. */
INLINE entry defect_at(const stack *A, int64_t i, int64_t owned, const entry *b, const entry *x)
{
    entry sum = {0};
    add_span(&sum, A, A->starts[i], A->starts[i + 1], 1, x);
    if (i < owned) add_scaled(&sum, -1, b + i);
    return sum;
}

void defects(const stack *A, int64_t owned, int64_t count, const int32_t *rows, const entry *b,
             const entry *x, entry *restrict out)
{
    for (int64_t n = 0; n < count; n++)
        out[n] = defect_at(A, rows[n], owned, b, x);
}

/* A forward sweep over the rows that it `moves`, and coarse += P^T (b - A x). A row's residual is
 * taken as soon as its x are final, while it is still in the cache. If x starts `from_zero`, the
 * sweep needs only the lower triangle, and the residual only the upper. */
void descend(const stack *A, const uint8_t *moves, const csr *prolongator, int64_t owned,
             int64_t from_zero, entry *restrict coarse, const entry *b, entry *restrict x)
{
    for (int64_t i = 0, j = 0; i < A->size; i++) {
        fetch_row(A, i + LEAD, b, x);
        if (moves[i]) relax(A, i, !from_zero, b, x);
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

/* x += P coarse, just ahead of a backward sweep. */
void ascend(const stack *A, const uint8_t *moves, const csr *prolongator, const entry *coarse,
            const entry *b, entry *restrict x)
{
    for (int64_t i = A->size - 1, j = i; i >= 0; i--) {
        for (; j >= A->columns[A->starts[i]]; j--) {
            entry sum = x[j];
            fetch_row(A, j - LEAD, b, x);
            EACH_IN_ROW(k, prolongator, j)
                add_scaled(&sum, prolongator->values[k], coarse + prolongator->columns[k]);
            EACH(f, l) x[j].of[f][l] = sum.of[f][l];
        }
        if (moves[i]) relax(A, i, 1, b, x);
    }
}

/* The coarse K = R K P, with R = P^T, a row at a time. `pattern` is that of R K, and `row` is work
 * space for one of its rows, zero before and after. `place` is work space too. */
void galerkin(const stack *fine, const csr *R, const csr *pattern, const csr *prolongator,
              const stack *coarse, lanes *restrict row, int32_t *restrict place)
{
    lanes *restrict out = coarse->K[U];
    for (int64_t I = 0; I < coarse->size; I++) {
        EACH_IN_ROW(k, coarse, I) {
            place[coarse->columns[k]] = k;
            EACH_PART(l) out[k][l] = (part){0};
        }
        EACH_IN_ROW(r, R, I) EACH_IN_ROW(k, fine, R->columns[r])
            EACH_PART(l) row[fine->columns[k]][l] += R->values[r] * fine->K[U][k][l];
        EACH_IN_ROW(k, pattern, I) {
            const int64_t j = pattern->columns[k];
            EACH_IN_ROW(m, prolongator, j) EACH_PART(l)
                out[place[prolongator->columns[m]]][l] += prolongator->values[m] * row[j][l];
            EACH_PART(l) row[j][l] = (part){0};
        }
    }
}
