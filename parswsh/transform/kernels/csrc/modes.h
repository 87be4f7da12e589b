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

/* Some orders of one field, from an even one up. */
typedef struct {
    Complex *modes;
    int negative; /* its spin */
    Index first, end;
} Orders;

/* One degree of those. Its arrays are indexed by the order, or by its negative. */
typedef struct {
    Complex *plus, *minus;
    Both sign[2];            /* for even and odd orders, with the factor of raising.h */
    Index to_plus, to_minus; /* bytes to the same orders a few degrees further down, which are announced */
} Degree;

enum { DEGREES_AHEAD = 4 };

INLINE int holds(const Sums *sums, Index degree)
{
    return degree >= sums->first_degree && degree < sums->end_degree && degree >= sums->spin2 / 2;
}

INLINE Degree degree_of(const Sums *sums, Orders orders, Index degree, double weight)
{
    Index i = degree - sums->first_degree, later = larger(i - DEGREES_AHEAD, 0), spin_order = sums->spin2 >> 1;
    double mirror = (degree - spin_order) & 1 ? -1 : 1;
    for (int step = 0; step < sums->raised; step++)
        weight /= -sums->root[degree - step] * sums->root[degree + step + sums->lifted + 1];
    Both sign = weight * factors(1, mirror);
    /* d(-s, -m) = (-1)^(s-m) d(s, m), where -m has the other parity if it is a half-integer. */
    if (orders.negative)
        sign = (spin_order & 1 ? -weight : weight) * factors(sums->spin2 & 1 ? -mirror : mirror, 1);
    return (Degree){orders.modes + sums->plus[i], orders.modes + sums->minus[i], {sign, orders.negative ? -sign : sign},
                    ((size_t)sums->plus[later] - sums->plus[i]) * sizeof(Complex),
                    ((size_t)sums->minus[later] - sums->minus[i]) * sizeof(Complex)};
}

INLINE void announce(const Degree *own, Index k, const double *later_scale)
{
    SOON(own->plus + k, own->to_plus);
    SOON(own->minus - k, own->to_minus);
    SOON(later_scale, 0);
}

INLINE const double *later_scale(const Sums *sums, Index depth)
{
    return sums->scale[smaller(depth + DEGREES_AHEAD, sums->depths - 1)];
}

INLINE Both read_mode(const Degree *own, const Degree *below, const double *root, Index k, int odd, int lifted)
{
    Both z = own->sign[odd] * both(own->plus[k], own->minus[-k]);
    return lifted ? root[-k] * z - root[k + 1] * below->sign[odd] * both(below->plus[k], below->minus[-k]) : z;
}

/* The row of the sums' input for one depth: its columns for each order, `step` doubles apart. */
INLINE void read_depth(const Sums *sums, Orders orders, Index depth, double *row, Index step, int lifted)
{
    Index summed = sums->highest - depth, k = orders.first, end = smaller(orders.end, summed + 1 - lifted);

    if (depth < sums->depths && k < end) {
        /* A degree that belongs to another slice is replaced by its neighbour, with no weight. */
        int has_own = holds(sums, summed), has_below = lifted && holds(sums, summed - 1);
        const Degree own = degree_of(sums, orders, summed - !has_own, has_own);
        const Degree below = degree_of(sums, orders, summed - has_below, has_below);
        const double *scale = sums->scale[depth], *later = later_scale(sums, depth), *root = sums->root + summed;
        Index at = k - sums->first_order;

        for (; k + 1 < end; k += 2, at += 2, row += 2 * step) {
            announce(&own, k, later + at);
            *(Both *)row = scale[at] * read_mode(&own, &below, root, k, 0, lifted);
            *(Both *)(row + step) = scale[at + 1] * read_mode(&own, &below, root, k + 1, 1, lifted);
        }
        if (k < end) {
            *(Both *)row = scale[at] * read_mode(&own, &below, root, k++, 0, lifted);
            row += step;
        }
    }
    for (; k < orders.end; k++, row += step)
        *(Both *)row = (Both){0};
}

INLINE void write_mode(const Degree *own, const Both *sum, double scale, double scale_above, const double *root,
                       Index k, int odd, int lifted)
{
    Both z = lifted ? root[-k] * scale * sum[0] - root[k + 2] * scale_above * sum[-1] : scale * sum[0];
    z *= own->sign[odd];
    own->minus[-k] = minus_of(z);
    own->plus[k] = plus_of(z); /* last, since the integer m = -0 has the same place */
}

/* The transpose: sets one degree from the sums' output for its depth, which follows that of the degree above. */
INLINE void write_depth(const Sums *sums, Orders orders, Index depth, const double *row, Index step, int lifted)
{
    Index degree = sums->highest - depth, k = orders.first, end = smaller(orders.end, degree + 1);
    if (!holds(sums, degree) || k >= end)
        return;
    const Degree own = degree_of(sums, orders, degree, 1);
    const double *scale = sums->scale[depth], *above = sums->scale[depth - lifted], *later = later_scale(sums, depth);
    const double *root = sums->root + degree;
    Index at = k - sums->first_order;

    for (; k + 1 < end; k += 2, at += 2, row += 2 * step) {
        announce(&own, k, later + at);
        write_mode(&own, (const Both *)row, scale[at], above[at], root, k, 0, lifted);
        write_mode(&own, (const Both *)(row + step), scale[at + 1], above[at + 1], root, k + 1, 1, lifted);
    }
    if (k < end)
        write_mode(&own, (const Both *)row, scale[at], above[at], root, k, 0, lifted);
}

/* There is no harmonic with l < |s|. */
INLINE void clear_low_degrees(const Sums *sums, Complex *modes)
{
    for (Index degree = sums->first_degree; degree < smaller(sums->end_degree, sums->spin2 / 2); degree++)
        for (Index k = sums->first_order; k < smaller(sums->end_order, degree + 1); k++) {
            Index i = degree - sums->first_degree;
            modes[sums->plus[i] + k] = modes[sums->minus[i] - k] = (Complex){0};
        }
}
