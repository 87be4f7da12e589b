/* The quarter turn: y_q = sum over m of Delta_qm x_m, for each degree in turn, with Delta made on the way.
 *
 * Only the quadrant q, m >= 0 is made. Up to a positive factor, D(q, m) = (-1)^(l-q) Delta_qm is 1 at m = l, and
 *     e_m D(q, m) = 2q D(q, m+1) - e_(m+1) D(q, m+2),    e_m = sqrt((l - m)(l + m + 1)).
 * The factor follows at the end, since each row of Delta has length 1. The other quadrants are
 *     Delta_(q,-m) = (-1)^(l-q) Delta_qm    and    Delta_(-q,m) = (-1)^(l+m) Delta_qm.
 */
#include <math.h>

#include "vectors.h"

/* A step multiplies D by less than 2^10, so its square stays finite over this many. */
enum { STEPS_PER_RESCALING = 32 };

/* What one order brings to the sums. */
typedef struct {
    double ahead, behind; /* D(q, m) = ahead q D(q, m+1) - behind D(q, m+2) */
    double x[2][4];       /* by parity of l - q: x_m and x_-m together, as (re, im) for +q and then for -q */
} FoldedOrder;

INLINE void fold_degree(FoldedOrder *orders, const Complex *x, Index degree, int half)
{
    double e_above = 0;
    for (Index k = degree; k >= 0; k--) {
        double e = sqrt((double)(degree - k) * (degree + k + half + 1));
        Complex plus = x[degree + half + k], minus = k + half ? x[degree - k] : (Complex){0};
        double sign_plus = (degree + half + k) % 2 ? -1 : 1, sign_minus = (degree - k) % 2 ? -1 : 1;
        orders[k].ahead = k < degree ? 2 / e : 0;
        orders[k].behind = k < degree ? e_above / e : 1;
        for (int odd = 0; odd < 2; odd++) {
            double sign = odd ? -1 : 1;
            Complex up = sign * plus + minus, down = sign * sign_plus * plus + sign_minus * minus;
            for (int part = 0; part < 2; part++) {
                orders[k].x[odd][part] = up[part];
                orders[k].x[odd][2 + part] = down[part];
            }
        }
        e_above = e;
    }
}

/* The rows top, top - 2, ... of y, and their mirror images. */
INLINE void turn_rows(const FoldedOrder *orders, Complex *y, Index degree, int half, Index top)
{
    Vector q = {0}, d = {0}, above = d - 1, squares = {0}, sums[4] = {{0}};
    int odd = (degree - top) % 2;
    for (int r = 0; r < WIDTH; r++)
        q[r] = larger(top - 2 * r, 0) + 0.5 * half;

    for (Index first = degree; first >= 0; first -= STEPS_PER_RESCALING) {
        Vector scale = 1 / (1 + squares);
        for (int r = 0; r < WIDTH; r++)
            scale[r] = sqrt(scale[r]);
        d *= scale;
        above *= scale;
        squares *= scale * scale;
        UNROLLED for (int c = 0; c < 4; c++)
            sums[c] *= scale;

        for (Index k = first; k > first - STEPS_PER_RESCALING && k >= 0; k--) {
            Vector next = -orders[k].behind * above;
            next += orders[k].ahead * q * d;
            above = d;
            d = next;
            squares += d * d;
            UNROLLED for (int c = 0; c < 4; c++)
                sums[c] += orders[k].x[odd][c] * d;
        }
    }

    Vector length_squared = half ? 2 * squares : 2 * squares - d * d; /* m = 0 is its own mirror image */
    for (int r = 0; r < WIDTH && top - 2 * r >= 0; r++) {
        double length = sqrt(length_squared[r]);
        y[degree - (top - 2 * r)] = (Complex){sums[2][r], sums[3][r]} / length;
        y[degree + half + top - 2 * r] = (Complex){sums[0][r], sums[1][r]} / length;
    }
}

/* In place, on whole degrees in storage order. Returns 0 if memory ran out. */
static TARGET int quarter_turn(Complex *modes, Index first_degree, Index end_degree, int half)
{
    FoldedOrder *orders = malloc((end_degree + 1) * sizeof(FoldedOrder));
    if (!orders)
        return 0;
    for (Index degree = first_degree; degree < end_degree; modes += 2 * degree + half + 1, degree++) {
        fold_degree(orders, modes, degree, half);
        for (int odd = 0; odd < 2; odd++)
            for (Index top = degree - odd; top >= 0; top -= 2 * WIDTH)
                turn_rows(orders, modes, degree, half, top);
    }
    free(orders);
    return 1;
}
