/* The LU factors of each lane's own system, by blocks and without pivoting. */
#include "lanes.h"

/* L and U share their rows, in which the diagonal blocks are kept inverted. `order` lists the
 * system's free rows as they are eliminated; `rank` is its inverse, and -1 for a held row. */
typedef struct {
    int64_t size;
    const int32_t *starts, *columns, *diagonal, *order, *rank;
    block *blocks;
} factors;

/* sum += sign a b */
INLINE void add_product(block *sum, REAL sign, const block *a, const block *b)
{
    EACH_PART(l) EACH_FIELD(g) {
        const part above = b->of[U][g][l], below = b->of[P][g][l];
        EACH_FIELD(f) {
            const part first = sum->of[f][g][l] + sign * a->of[f][U][l] * above;
            sum->of[f][g][l] = WIDTH == 2 ? first + sign * a->of[f][P][l] * below : first;
        }
    }
}

/* Copies a row of the system into the factors. `place` tells where each of its columns goes. */
INLINE void copy_row(const factors *F, int64_t i, const stack *A, const csr *rest, int32_t *place)
{
    EACH_IN_ROW(k, F, i) {
        place[F->columns[k]] = k;
        EACH(f, l) EACH_FIELD(g) F->blocks[k].of[f][g][l] = (part){0};
    }
    EACH_IN_ROW(k, A, F->order[i])
        if (F->rank[A->columns[k]] >= 0) F->blocks[place[F->rank[A->columns[k]]]] = block_at(A, k);
    if (WIDTH == 2) EACH_IN_ROW(k, rest, F->order[i])
        if (F->rank[rest->columns[k]] >= 0) EACH_PART(l) {
            block *to = F->blocks + place[F->rank[rest->columns[k]]];
            to->of[U][P][l] += rest->values[2 * k];
            to->of[P][U][l] -= rest->values[2 * k + 1];
        }
}

void factorise(const factors *F, const stack *A, const csr *rest, int32_t *place)
{
    block *blocks = F->blocks;
    for (int64_t i = 0; i < F->size; i++) {
        copy_row(F, i, A, rest, place);
        for (int64_t k = F->starts[i]; k < F->diagonal[i]; k++) {
            const int64_t pivot = F->diagonal[F->columns[k]], end = F->starts[F->columns[k] + 1];
            block multiple = {0};
            add_product(&multiple, 1, blocks + k, blocks + pivot);
            blocks[k] = multiple;
            for (int64_t m = pivot + 1; m < end; m++)
                add_product(blocks + place[F->columns[m]], -1, &multiple, blocks + m);
        }
        blocks[F->diagonal[i]] = inverse(blocks[F->diagonal[i]]);
    }
}

/* So many vectors share a pass over the factors, with their sums in registers. */
enum { FEW = 4 / WIDTH };

/* Takes from each of `count` sums what the blocks `first` to `last` of a row make of y. */
INLINE void take_known(const factors *F, int count, entry *sums, int64_t first, int64_t last,
                       const entry *y)
{
    for (int64_t k = first; k < last; k++)
        UNROLLED for (int s = 0; s < count; s++) {
            const entry known = times(F->blocks + k, y + count * F->columns[k] + s);
            EACH(f, l) sums[s].of[f][l] -= known.of[f][l];
        }
}

INLINE void substitute_some(const factors *F, int count, int64_t stride, entry *y, const entry *b,
                            entry *x)
{
    entry sums[FEW];
    for (int64_t i = 0; i < F->size; i++) {
        UNROLLED for (int s = 0; s < count; s++) sums[s] = b[s * stride + F->order[i]];
        take_known(F, count, sums, F->starts[i], F->diagonal[i], y);
        UNROLLED for (int s = 0; s < count; s++) y[count * i + s] = sums[s];
    }
    for (int64_t i = F->size - 1; i >= 0; i--) {
        const block *pivot = F->blocks + F->diagonal[i];
        UNROLLED for (int s = 0; s < count; s++) sums[s] = y[count * i + s];
        take_known(F, count, sums, F->diagonal[i] + 1, F->starts[i + 1], y);
        UNROLLED for (int s = 0; s < count; s++)
            x[s * stride + F->order[i]] = y[count * i + s] = times(pivot, sums + s);
    }
}

/* x = A^-1 b in the free rows, for `count` vectors that lie `stride` apart; x may be b. y is work
 * space for as many. */
void substitute(const factors *F, int64_t count, int64_t stride, entry *y, const entry *b, entry *x)
{
    int64_t s = 0;
    for (; s + FEW <= count; s += FEW)
        substitute_some(F, FEW, stride, y, b + s * stride, x + s * stride);
    for (; s < count; s++) substitute_some(F, 1, stride, y, b + s * stride, x + s * stride);
}
