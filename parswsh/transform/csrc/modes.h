/* The way of the coefficients into the sums and out of them, with their signs and scales.
 *
 * Only |s| and |m| are summed. A column whose m has the sign of s is "direct". The other is
 * "mirrored": d(s, -m, theta) = (-1)^(l-s) d(s, m, pi - theta), and polar.h reverses its rings.
 *
 * Spin 1/2 is "lifted" to spin 0, where half of Delta vanishes. With mu = m + 1/2,
 *     sqrt(4l + 2) sin(theta/2) d^l(1/2, m) = sqrt(l - m) d^(l-1/2)(0, mu) - sqrt(l + m + 1) d^(l+1/2)(0, mu),
 * so the series that comes out is that of sin(theta/2) f, and polar.h divides the sine out.
 */
#include "delta.h"
#include "vectors.h"

/* One degree of one field. */
typedef struct {
    Complex *plus, *minus;
    Both sign; /* at the first order. For a negative spin it alternates from there */
} Degree;

/* Some orders of one field. */
typedef struct {
    Complex *modes;
    int negative; /* its spin */
    Index first, end;
} Orders;

INLINE int holds(const Sums *sums, Index degree)
{
    return degree >= sums->first_degree && degree < sums->end_degree && degree >= sums->spin2 / 2;
}

INLINE Degree degree_of(const Sums *sums, Orders orders, Index degree)
{
    Index i = degree - sums->first_degree;
    double mirror = (degree - sums->spin2 / 2) % 2 ? -1 : 1, flip = sums->spin2 / 2 % 2 ? -1 : 1;
    /* d(-s, -m) = (-1)^(s-m) d(s, m), where -m has the other parity if it is a half-integer. */
    Both sign = orders.negative ? flip * factors(sums->spin2 % 2 ? -mirror : mirror, 1) : factors(1, mirror);
    return (Degree){orders.modes + sums->plus[i], orders.modes + sums->minus[i], sign};
}

/* Announces the same orders a few degrees further down. */
INLINE void announce_degree(const Sums *sums, Orders orders, Index degree)
{
    enum { DEGREES_AHEAD = 3 };
    Index i = degree - DEGREES_AHEAD - sums->first_degree;
    for (Index k = orders.first; i >= 0 && k < orders.end + 3; k += LINE / sizeof(Complex)) {
        SOON(orders.modes, ((uintptr_t)sums->plus[i] + k) * sizeof(Complex));
        SOON(orders.modes, ((uintptr_t)sums->minus[i] - k) * sizeof(Complex));
    }
}

/* The row of the sums' input for one depth: its columns for each order, `step` doubles apart. */
INLINE void read_depth(const Sums *sums, Orders orders, Index depth, double *row, Index step, int lifted)
{
    Index summed = sums->highest - depth, k = orders.first;

    if (depth < sums->depths && summed >= k + lifted) {
        /* A degree that belongs to another slice is replaced by its neighbour, with no weight. */
        int has_own = holds(sums, summed), has_below = lifted && holds(sums, summed - 1);
        if (has_own || has_below) {
            Degree own = degree_of(sums, orders, summed - !has_own), below = degree_of(sums, orders, summed - has_below);
            Both own_sign = own.sign * (double)has_own, below_sign = below.sign * (double)has_below;
            const double *scale = sums->scale[depth], *root = sums->root;
            double flip = orders.negative ? -1 : 1;

            announce_degree(sums, orders, summed);
            for (Index end = smaller(orders.end, summed + 1 - lifted), at = k - sums->first_order; k < end;
                 k++, at++, row += step) {
                Both z = own_sign * both(own.plus[k], own.minus[-k]);
                if (lifted)
                    z = root[summed - k] * z - root[summed + k + 1] * below_sign * both(below.plus[k], below.minus[-k]);
                *(Both *)row = (k % 2 ? flip : 1) * scale[at] * z;
            }
        }
    }
    for (; k < orders.end; k++, row += step)
        *(Both *)row = (Both){0};
}

/* The transpose: sets one degree from the sums' output for its depth, which follows that of the degree above. */
INLINE void write_depth(const Sums *sums, Orders orders, Index depth, const double *row, Index step, int lifted)
{
    Index degree = sums->highest - depth;
    if (!holds(sums, degree) || degree < orders.first)
        return;
    Degree own = degree_of(sums, orders, degree);
    const double *scale = sums->scale[depth], *scale_above = sums->scale[depth - lifted], *root = sums->root;
    double flip = orders.negative ? -1 : 1;

    announce_degree(sums, orders, degree);
    for (Index k = orders.first, end = smaller(orders.end, degree + 1), at = k - sums->first_order; k < end;
         k++, at++, row += step) {
        Both z = scale[at] * *(const Both *)row;
        if (lifted)
            z = root[degree - k] * z - root[degree + k + 2] * scale_above[at] * *(const Both *)(row - COLUMNS);
        z *= (k % 2 ? flip : 1) * own.sign;
        own.minus[-k] = minus_of(z);
        own.plus[k] = plus_of(z); /* last, since the integer m = -0 has the same place */
    }
}

/* There is no harmonic with l < |s|. */
INLINE void clear_low_degrees(const Sums *sums, Complex *modes)
{
    for (Index degree = sums->first_degree; degree < smaller(sums->end_degree, sums->spin2 / 2); degree++)
        for (Index k = sums->first_order, i = degree - sums->first_degree; k < smaller(sums->end_order, degree + 1); k++)
            modes[sums->plus[i] + k] = modes[sums->minus[i] - k] = (Complex){0};
}
