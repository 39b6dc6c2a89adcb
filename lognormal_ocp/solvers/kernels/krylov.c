/* The vector operations of GMRES: norms, inner products, linear combinations, and conversions
 * between single and double precision. `../krylov/` calls them.
 *
 * Each works on all lanes at once. A lane is one sample's slot in the SIMD vectors, and `lanes.h`
 * defines the types.
 */
#include "lanes.h"

/* Sets `out` to the sums of squares of w over its first n entries, for each component and lane.
 * The sums are in double precision, as those of the smaller component could underflow in single. */
void squares(int64_t n, const REAL (*restrict w)[COMPONENTS * LANES], double *restrict out)
{
    double sums[COMPONENTS * LANES] = {0};
    for (int64_t i = 0; i < n; i++)
        for (int m = 0; m < COMPONENTS * LANES; m++) sums[m] += (double)w[i][m] * w[i][m];
    for (int m = 0; m < COMPONENTS * LANES; m++) out[m] = sums[m];
}

/* Adds to out[j] the inner product of vectors[j] and w, with both scaled by `weights`, for j below
 * `count`. Each vector has `length` entries, of which the first n, those that this rank owns,
 * count. Unless `subtracted` is NULL, it is first taken off w in place, in the same pass over the
 * memory. */
void inner_products(int64_t n, int64_t count, int64_t length, const entry *vectors,
                    const entry *weights, entry *w, const entry *subtracted, double (*out)[LANES])
{
    /* A chunk is short enough to stay in the cache, and to be summed in single precision. */
    enum { CHUNK = 128 };
    entry weighted[CHUNK];
    for (int64_t start = 0; start < length; start += CHUNK) {
        for (int64_t i = start; i < length && i < start + CHUNK; i++) {
            if (subtracted) add_scaled(w + i, -1, subtracted + i);
            EACH(f, l) weighted[i - start].of[f][l] =
                w[i].of[f][l] * weights->of[f][l] * weights->of[f][l];
        }
        for (int64_t j = 0; j < count; j++) {
            const entry *v = vectors + j * length;
            entry sum = {0};
            for (int64_t i = start; i < n && i < start + CHUNK; i++) EACH(f, l) {
                PREFETCH_AHEAD(&v[i].of[f][l]);
                sum.of[f][l] += v[i].of[f][l] * weighted[i - start].of[f][l];
            }
            const union { entry parts; REAL each[COMPONENTS][LANES]; } sums = {sum};
            EACH_COMPONENT(f) for (int m = 0; m < LANES; m++) out[j][m] += sums.each[f][m];
        }
    }
}

/* Sets out = sum_j factors[j] vectors[j] for j below `count`. `out` may be one of the vectors. */
void combine(int64_t count, int64_t length, const entry *vectors, const lanes *factors, entry *out)
{
    for (int64_t i = 0; i < length; i++) {
        entry sum = {0};
        for (int64_t j = 0; j < count; j++) EACH(f, l) {
            PREFETCH_AHEAD(&vectors[j * length + i].of[f][l]);
            sum.of[f][l] += factors[j][l] * vectors[j * length + i].of[f][l];
        }
        EACH(f, l) out[i].of[f][l] = sum.of[f][l];
    }
}

/* Sets out = factors w, rounded from double precision to REAL. Each lane has its own factor, and
 * `rows` counts the degrees of freedom times the components. */
void narrow(int64_t rows, const double (*restrict w)[LANES], const double *restrict factors,
            REAL (*restrict out)[LANES])
{
    for (int64_t i = 0; i < rows; i++)
        for (int m = 0; m < LANES; m++) out[i][m] = factors[m] * w[i][m];
}

/* Subtracts factors z from w, which is in double precision. The arguments are as for `narrow`. */
void correct(int64_t rows, const REAL (*restrict z)[LANES], const double *restrict factors,
             double (*restrict w)[LANES])
{
    for (int64_t i = 0; i < rows; i++)
        for (int m = 0; m < LANES; m++) w[i][m] -= factors[m] * z[i][m];
}
