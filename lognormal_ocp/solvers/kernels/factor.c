/* Sparse LU factorisation and substitution for each lane's own system, without pivoting.
 *
 * A lane is one sample's slot in the SIMD vectors, and `lanes.h` defines the types. The entries of
 * the factors are blocks, which couple u and p of two degrees of freedom.
 * `../direct/elimination.py` finds the order of elimination and the pattern of the factors, and
 * calls these functions.
 */
#include "lanes.h"

/* The factors L and U in one sparse matrix. L has a unit diagonal, and the diagonal blocks of U are
 * stored inverted. `order` lists the system's free rows as they are eliminated. `position` is its
 * inverse, and is -1 for a Dirichlet row. */
typedef struct {
    int64_t size;
    const int32_t *starts, *columns, *diagonal, *order, *position;
    block *blocks;
} factors;

/* Adds sign a b to `sum`. */
INLINE void add_product(block *sum, REAL sign, const block *a, const block *b)
{
    EACH_PART(l) EACH_COMPONENT(g) {
        const part above = b->of[U][g][l], below = b->of[P][g][l];
        EACH_COMPONENT(f) {
            const part first = sum->of[f][g][l] + sign * a->of[f][U][l] * above;
            sum->of[f][g][l] = COMPONENTS == 2 ? first + sign * a->of[f][P][l] * below : first;
        }
    }
}

/* Sets row i of the factors to the matching row of A plus the coupling `off_pattern`, without the
 * Dirichlet columns. Afterwards slot[j] is the number of the row's entry in column j. */
INLINE void copy_row(const factors *F, int64_t i, const lane_systems *A, const csr *off_pattern,
                     int32_t *slot)
{
    EACH_IN_ROW(k, F, i) {
        slot[F->columns[k]] = k;
        EACH(f, l) EACH_COMPONENT(g) F->blocks[k].of[f][g][l] = (part){0};
    }
    EACH_IN_ROW(k, A, F->order[i])
        if (F->position[A->columns[k]] >= 0)
            F->blocks[slot[F->position[A->columns[k]]]] = block_at(A, k);
    if (COMPONENTS == 2) EACH_IN_ROW(k, off_pattern, F->order[i])
        if (F->position[off_pattern->columns[k]] >= 0) EACH_PART(l) {
            block *to = F->blocks + slot[F->position[off_pattern->columns[k]]];
            to->of[U][P][l] += off_pattern->values[2 * k];
            to->of[P][U][l] -= off_pattern->values[2 * k + 1];
        }
}

/* Computes the factors of A row by row. `slot` is work space with a number for each row. */
void factorise(const factors *F, const lane_systems *A, const csr *off_pattern, int32_t *slot)
{
    block *blocks = F->blocks;
    for (int64_t i = 0; i < F->size; i++) {
        copy_row(F, i, A, off_pattern, slot);
        for (int64_t k = F->starts[i]; k < F->diagonal[i]; k++) {
            const int64_t pivot = F->diagonal[F->columns[k]], end = F->starts[F->columns[k] + 1];
            block multiplier = {0};
            add_product(&multiplier, 1, blocks + k, blocks + pivot);
            blocks[k] = multiplier;
            for (int64_t m = pivot + 1; m < end; m++)
                add_product(blocks + slot[F->columns[m]], -1, &multiplier, blocks + m);
        }
        blocks[F->diagonal[i]] = inverse(blocks[F->diagonal[i]]);
    }
}

/* This many right sides share a pass over the factors, as their sums then fit into registers. */
enum { SIDES = 4 / COMPONENTS };

/* Subtracts from each of `count` sums the product of y with the blocks from `first` to before
 * `last`. In y, the `count` vectors are interleaved. */
INLINE void subtract_known(const factors *F, int count, entry *sums, int64_t first, int64_t last,
                           const entry *y)
{
    for (int64_t k = first; k < last; k++)
        UNROLLED for (int s = 0; s < count; s++) {
            const entry known = times(F->blocks + k, y + count * F->columns[k] + s);
            EACH(f, l) sums[s].of[f][l] -= known.of[f][l];
        }
}

/* Does the forward and the backward substitution for at most SIDES vectors; see `substitute`. */
INLINE void substitute_sides(const factors *F, int count, int64_t stride, entry *y, const entry *b,
                             entry *x)
{
    entry sums[SIDES];
    for (int64_t i = 0; i < F->size; i++) {
        UNROLLED for (int s = 0; s < count; s++) sums[s] = b[s * stride + F->order[i]];
        subtract_known(F, count, sums, F->starts[i], F->diagonal[i], y);
        UNROLLED for (int s = 0; s < count; s++) y[count * i + s] = sums[s];
    }
    for (int64_t i = F->size - 1; i >= 0; i--) {
        const block *pivot = F->blocks + F->diagonal[i];
        UNROLLED for (int s = 0; s < count; s++) sums[s] = y[count * i + s];
        subtract_known(F, count, sums, F->diagonal[i] + 1, F->starts[i + 1], y);
        UNROLLED for (int s = 0; s < count; s++)
            x[s * stride + F->order[i]] = y[count * i + s] = times(pivot, sums + s);
    }
}

/* Sets x = A^-1 b in the free rows, for `count` vectors that lie `stride` entries apart. x may be
 * b. y is work space for as many vectors. */
void substitute(const factors *F, int64_t count, int64_t stride, entry *y, const entry *b, entry *x)
{
    int64_t s = 0;
    for (; s + SIDES <= count; s += SIDES)
        substitute_sides(F, SIDES, stride, y, b + s * stride, x + s * stride);
    for (; s < count; s++) substitute_sides(F, 1, stride, y, b + s * stride, x + s * stride);
}
