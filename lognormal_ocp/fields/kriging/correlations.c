/* The Matern correlations of some points with others; see correlations.py.
 *
 * The C library's exp and log take one number at a time. Those here are accurate to rounding on
 * the range that is needed, and have no branches, so that the compiler can vectorise the loops.
 * KNOTS, LOWEST and HIGHEST come from the compiler's command line.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

/* The first has trailing zeros, so that its multiples are exact. */
static const double LN2_HIGH = 0x1.62e42feep-1, LN2_LOW = 0x1.a39ef35793c76p-33;
/* Adding this rounds a number to an integer, which then stands in the lowest bits. */
static const double ROUNDER = 0x1.8p52;
/* Past this distance exp(-distance) is below 1e-100, and its products could be slow subnormals. */
static const double FARTHEST = 230;

INLINE uint64_t bits_of(double x)
{
    uint64_t bits;
    memcpy(&bits, &x, 8);
    return bits;
}

INLINE double from_bits(uint64_t bits)
{
    double x;
    memcpy(&x, &bits, 8);
    return x;
}

/* With x = n ln(2) + f, this is 2^n times Taylor's series of exp(f). */
INLINE double exponential(double x)
{
    double shifted = x * M_LOG2E + ROUNDER, n = shifted - ROUNDER;
    double f = x - n * LN2_HIGH - n * LN2_LOW, sum = 0, factorial = 6227020800; /* 13! */
#pragma GCC unroll 13
    for (int k = 13; k > 0; factorial /= k--)
        sum = (sum + 1 / factorial) * f;
    return (sum + 1) * from_bits((bits_of(shifted) + 1023) << 52);
}

/* With x = 2^n m and m near 1, this is n ln(2) plus the series of 2 artanh((m - 1) / (m + 1)). */
INLINE double logarithm(double x)
{
    uint64_t exponent = (bits_of(x) + bits_of(1) - bits_of(M_SQRT1_2)) >> 52;
    double n = from_bits(bits_of(ROUNDER) + exponent) - (ROUNDER + 1023);
    double m = from_bits(bits_of(x) + bits_of(1) - (exponent << 52));
    double z = (m - 1) / (m + 1), sum = 0;
#pragma GCC unroll 10
    for (int k = 21; k > 1; k -= 2)
        sum = (sum + 2.0 / k) * (z * z);
    return n * LN2_HIGH + (2 * z + (sum * z + n * LN2_LOW));
}

INLINE void exponential_row(int64_t count, double *restrict row)
{
    for (int64_t j = 0; j < count; j++) {
        double distance = sqrt(row[j]);
        row[j] = distance < FARTHEST ? exponential(-distance) : 0;
    }
}

/* The spline has four coefficients for each cell of the logarithm of the distance. */
INLINE void spline_row(int64_t count, const double *restrict spline, double *restrict row)
{
    const double last = (HIGHEST - (LOWEST)) * KNOTS - 1;
    for (int64_t j = 0; j < count; j++) {
        double place = KNOTS * (logarithm(row[j]) / 2 - (LOWEST));
        row[j] = place > 0 ? (place < last ? place : last) : row[j] > 0 ? 0 : -1;
    }
    for (int64_t j = 0; j < count; j++) {
        int cell = row[j] > 0 ? (int)row[j] : 0;
        double t = row[j] - cell;
        const double *c = spline + 4 * cell;
        row[j] = row[j] < 0 ? 1 : ((c[0] * t + c[1]) * t + c[2]) * t + c[3];
    }
}

/* `points` has the shape (3, rows), `x` the shape (3, count), and `out` the shape (rows, count).
 * Without a `spline`, the correlation is exp(-distance). */
void correlations(int64_t rows, const double *restrict points, int64_t count,
                  const double *restrict x, const double *restrict spline, double *restrict out)
{
    for (int64_t i = 0; i < rows; i++) {
        double *row = out + i * count;
        for (int64_t j = 0; j < count; j++) {
            double a = x[j] - points[i], b = x[count + j] - points[rows + i];
            double c = x[2 * count + j] - points[2 * rows + i];
            row[j] = a * a + b * b + c * c;
        }
        if (spline)
            spline_row(count, spline, row);
        else
            exponential_row(count, row);
    }
}
