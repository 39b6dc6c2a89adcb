/* The steps of a V-cycle. Gauss-Seidel solves for u and p of a point together. */
#include "lanes.h"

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

/* The x of row i that leaves no residual there, given the `others` part of its product. */
INLINE entry balanced(const stack *A, int64_t i, const entry *b, entry others)
{
    const block over = inverse(block_at(A, A->diagonal[i]));
    EACH(f, l) others.of[f][l] = b[i].of[f][l] - others.of[f][l];
    return times(&over, &others);
}

/* A sweep from x = 0. It leaves zeros in the rows that it must not move. */
void sweep_forward(const stack *A, const uint8_t *moves, const entry *b, entry *restrict x)
{
    for (int64_t i = 0; i < A->size; i++) {
        entry value = {0};
        if (moves[i]) {
            add_span(&value, A, A->starts[i], A->diagonal[i], 1, x);
            value = balanced(A, i, b, value);
        }
        EACH(f, l) x[i].of[f][l] = value.of[f][l];
    }
}

void sweep_backward(const stack *A, const uint8_t *moves, const entry *b, entry *restrict x)
{
    for (int64_t i = A->size - 1; i >= 0; i--)
        if (moves[i]) {
            entry value = {0};
            add_span(&value, A, A->starts[i], A->diagonal[i], 1, x);
            add_span(&value, A, A->starts[i + 1] - 1, A->diagonal[i], -1, x); /* the newest last */
            value = balanced(A, i, b, value);
            EACH(f, l) x[i].of[f][l] = value.of[f][l];
        }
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

/* coarse += P^T (b - A x). If x is `fresh` from sweep_forward, b - A x is -U x: half the work. */
void restrict_residual(const stack *A, const csr *prolongator, int64_t owned, int64_t fresh,
                       entry *restrict coarse, const entry *b, const entry *x)
{
    for (int64_t i = 0; i < A->size; i++) {
        entry defect = {0};
        if (fresh) add_span(&defect, A, A->diagonal[i] + 1, A->starts[i + 1], 1, x);
        else defect = defect_at(A, i, owned, b, x);
        EACH_IN_ROW(k, prolongator, i)
            add_scaled(coarse + prolongator->columns[k], -prolongator->values[k], &defect);
    }
}

/* x += P coarse */
void prolong(int64_t size, const csr *prolongator, const entry *coarse, entry *restrict x)
{
    for (int64_t i = 0; i < size; i++) {
        entry sum = x[i];
        EACH_IN_ROW(k, prolongator, i)
            add_scaled(&sum, prolongator->values[k], coarse + prolongator->columns[k]);
        EACH(f, l) x[i].of[f][l] = sum.of[f][l];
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
