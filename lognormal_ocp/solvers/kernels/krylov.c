/* Sums over vectors, and sums of vectors. */
#include "lanes.h"

/* out[j] += the products of vectors[j] with w over the first n entries, for each field. */
void overlaps(int64_t n, int64_t count, int64_t length, const entry *vectors, const entry *w,
              double (*out)[WIDTH][LANES])
{
    enum { RUN = 1024 }; /* short enough to stay in the cache, and for a sum in single precision */
    for (int64_t start = 0; start < n; start += RUN)
        for (int64_t j = 0; j < count; j++) {
            const entry *v = vectors + j * length;
            entry sum = {0};
            for (int64_t i = start; i < n && i < start + RUN; i++) EACH(f, l) {
                AHEAD(&v[i].of[f][l]);
                sum.of[f][l] += v[i].of[f][l] * w[i].of[f][l];
            }
            const union { entry parts; REAL each[WIDTH][LANES]; } sums = {sum};
            EACH_FIELD(f) for (int m = 0; m < LANES; m++) out[j][f][m] += sums.each[f][m];
        }
}

/* out = sum_j factors[j] vectors[j]; out may be one of the vectors. */
void combine(int64_t count, int64_t length, const entry *vectors, const lanes *factors, entry *out)
{
    for (int64_t i = 0; i < length; i++) {
        entry sum = {0};
        for (int64_t j = 0; j < count; j++)
            EACH(f, l) sum.of[f][l] += factors[j][l] * vectors[j * length + i].of[f][l];
        EACH(f, l) out[i].of[f][l] = sum.of[f][l];
    }
}
