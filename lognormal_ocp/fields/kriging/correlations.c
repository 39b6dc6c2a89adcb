/* The matrix of Matern correlations between two sets of points, which correlations.py calls for
 * kriging. The points come in isotropic coordinates, so only their Euclidean distance matters.
 *
 * The C library's exp and log take one number at a time. The versions here are accurate to rounding
 * on the range that is needed, and have no branches, so that the compiler can vectorise the loops.
 * The spline runs over ln(distance) from MIN_LOG_DISTANCE to MAX_LOG_DISTANCE, with KNOTS_PER_UNIT
 * knots for each unit. These are defined in correlations.py, and come from the command line.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

/* ln(2) is split in two. The high part ends in zero bits, so its integer multiples are exact. */
static const double LN2_HIGH = 0x1.62e42feep-1;
static const double LN2_LOW = 0x1.a39ef35793c76p-33;
/* Adding this rounds a number to an integer, which then stands in the lowest bits. */
static const double ROUNDER = 0x1.8p52;
/* From this distance on, where exp(-distance) is 1.3e-100, the correlation is set to zero. Products
 * of much smaller numbers could be slow subnormals. */
static const double MAX_DISTANCE = 230;
/* A double stores its binary exponent, plus a bias, above the bits of its mantissa (IEEE 754). */
enum { EXPONENT_BIAS = 1023, MANTISSA_BITS = 52 };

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

/* Returns exp(x). With x = n ln(2) + f, that is 2^n times the Taylor series of exp(f), which
 * is summed up to f^13. */
INLINE double exponential(double x)
{
    double shifted = x * M_LOG2E + ROUNDER, n = shifted - ROUNDER;
    double f = x - n * LN2_HIGH - n * LN2_LOW, sum = 0, factorial = 6227020800; /* 13! */
#pragma GCC unroll 13
    for (int k = 13; k > 0; factorial /= k--)
        sum = (sum + 1 / factorial) * f;
    return (sum + 1) * from_bits((bits_of(shifted) + EXPONENT_BIAS) << MANTISSA_BITS);
}

/* Returns ln(x). With x = 2^n m and m from sqrt(1/2) to sqrt(2), that is n ln(2) plus the series of
 * 2 artanh(z) for z = (m - 1) / (m + 1), which is summed up to z^21. */
INLINE double logarithm(double x)
{
    uint64_t exponent = (bits_of(x) + bits_of(1) - bits_of(M_SQRT1_2)) >> MANTISSA_BITS;
    double n = from_bits(bits_of(ROUNDER) + exponent) - (ROUNDER + EXPONENT_BIAS);
    double m = from_bits(bits_of(x) + bits_of(1) - (exponent << MANTISSA_BITS));
    double z = (m - 1) / (m + 1), sum = 0;
#pragma GCC unroll 10
    for (int k = 21; k > 1; k -= 2)
        sum = (sum + 2.0 / k) * (z * z);
    return n * LN2_HIGH + (2 * z + (sum * z + n * LN2_LOW));
}

/* Replaces each squared distance in `row` by exp(-distance), the correlation for smoothness 1/2. */
INLINE void exponential_row(int64_t count, double *restrict row)
{
    for (int64_t j = 0; j < count; j++) {
        double distance = sqrt(row[j]);
        row[j] = distance < MAX_DISTANCE ? exponential(-distance) : 0;
    }
}

/* Replaces each squared distance in `row` by the correlation, which `spline` gives by four
 * polynomial coefficients for each interval of ln(distance). The first loop finds the position in
 * the spline. It marks a distance of zero by -1, for which the second loop gives exactly 1. */
INLINE void spline_row(int64_t count, const double *restrict spline, double *restrict row)
{
    const double last = (MAX_LOG_DISTANCE - (MIN_LOG_DISTANCE)) * KNOTS_PER_UNIT - 1;
    for (int64_t j = 0; j < count; j++) {
        double place = KNOTS_PER_UNIT * (logarithm(row[j]) / 2 - (MIN_LOG_DISTANCE));
        row[j] = place > 0 ? (place < last ? place : last) : row[j] > 0 ? 0 : -1;
    }
    for (int64_t j = 0; j < count; j++) {
        int cell = row[j] > 0 ? (int)row[j] : 0;
        double t = row[j] - cell;
        const double *c = spline + 4 * cell;
        row[j] = row[j] < 0 ? 1 : ((c[0] * t + c[1]) * t + c[2]) * t + c[3];
    }
}

/* Writes the correlations of `points`, of the shape (3, rows), with `x`, of the shape (3, count),
 * into `out`, of the shape (rows, count). Without a spline the correlation is exp(-distance). */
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
