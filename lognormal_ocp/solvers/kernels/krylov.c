/* Sums over vectors, and sums of vectors. */
#include "lanes.h"

/* The sums of squares of each field. In single precision, that of the smaller could underflow. */
void squares(int64_t n, const REAL (*restrict w)[WIDTH * LANES], double *restrict out)
{
    double sums[WIDTH * LANES] = {0};
    for (int64_t i = 0; i < n; i++)
        for (int m = 0; m < WIDTH * LANES; m++) sums[m] += (double)w[i][m] * w[i][m];
    for (int m = 0; m < WIDTH * LANES; m++) out[m] = sums[m];
}

/* out[j] += the product of vectors[j] with w over the first n entries, both times `weights`.
 * Unless `less` is NULL, it is taken off w first, in the same pass over the memory. */
void overlaps(int64_t n, int64_t count, int64_t length, const entry *vectors, const entry *weights,
              entry *w, const entry *less, double (*out)[LANES])
{
    enum { RUN = 128 }; /* short enough to stay in the cache, and for a sum in single precision */
    entry weighted[RUN];
    for (int64_t start = 0; start < length; start += RUN) {
        for (int64_t i = start; i < length && i < start + RUN; i++) {
            if (less) add_scaled(w + i, -1, less + i);
            EACH(f, l) weighted[i - start].of[f][l] =
                w[i].of[f][l] * weights->of[f][l] * weights->of[f][l];
        }
        for (int64_t j = 0; j < count; j++) {
            const entry *v = vectors + j * length;
            entry sum = {0};
            for (int64_t i = start; i < n && i < start + RUN; i++) EACH(f, l) {
                AHEAD(&v[i].of[f][l]);
                sum.of[f][l] += v[i].of[f][l] * weighted[i - start].of[f][l];
            }
            const union { entry parts; REAL each[WIDTH][LANES]; } sums = {sum};
            EACH_FIELD(f) for (int m = 0; m < LANES; m++) out[j][m] += sums.each[f][m];
        }
    }
}

/* out = sum_j factors[j] vectors[j]; out may be one of the vectors. */
void combine(int64_t count, int64_t length, const entry *vectors, const lanes *factors, entry *out)
{
    for (int64_t i = 0; i < length; i++) {
        entry sum = {0};
        for (int64_t j = 0; j < count; j++) EACH(f, l) {
            AHEAD(&vectors[j * length + i].of[f][l]);
            sum.of[f][l] += factors[j][l] * vectors[j * length + i].of[f][l];
        }
        EACH(f, l) out[i].of[f][l] = sum.of[f][l];
    }
}

/* out = factors w, rounded to this precision. Both are taken as rows of lanes. */
void narrow(int64_t rows, const double (*restrict w)[LANES], const double *restrict factors,
            REAL (*restrict out)[LANES])
{
    for (int64_t i = 0; i < rows; i++)
        for (int m = 0; m < LANES; m++) out[i][m] = factors[m] * w[i][m];
}

/* w -= factors z, likewise. */
void correct(int64_t rows, const REAL (*restrict z)[LANES], const double *restrict factors,
             double (*restrict w)[LANES])
{
    for (int64_t i = 0; i < rows; i++)
        for (int m = 0; m < LANES; m++) w[i][m] -= factors[m] * z[i][m];
}
