/* Spin 1 from the sums of spin 0, which have half the work.
 *
 * eth takes the harmonic of spin 0 to -sqrt(l (l + 1)) times that of spin 1. modes.h divides by that factor, and
 * this file applies eth h = h' + m h / sin theta to the series, whose terms t become r. With k = 1 for sines, which
 * become cosines, and k = -1 for cosines,
 *
 *     r[q] = k (q t[q] + u[q]),    u[q] = u[q + 2] + 2m t[q + 1],    where u[0] counts half.
 *
 * The division by sin theta amplifies round-off near the poles, so this is only for orders that keep away from them.
 * Even there a second division, for spin 3/2 or 2, would lose two digits.
 */
#include "vectors.h"

/* In place. */
static TARGET void raise_series(Index m, Both *terms, Index count)
{
    double k = m % 2 ? 1 : -1;
    Both t_above = {0}, u_above[2] = {{0}};

    for (Index q = count - 1; q >= 0; q--) {
        Both t = terms[q], u = u_above[1] + 2.0 * m * t_above;
        terms[q] = k * ((double)q * t + (q ? 1 : 0.5) * u);
        t_above = t;
        u_above[1] = u_above[0];
        u_above[0] = u;
    }
}

/* The running sums of the transpose, at the two frequencies below. */
typedef struct {
    Both u[2];
} Carry;

/* The transpose, for the frequencies from `first` on. It runs upwards, so a series can go in several calls. */
static TARGET void lower_series(Index m, const Both *terms, Both *lowered, Index first, Index count, Carry *carry)
{
    double k = m % 2 ? 1 : -1;
    Carry below = first ? *carry : (Carry){0};

    for (Index n = 0, q = first; n < count; n++, q++) {
        Both r = k * terms[n];
        lowered[n] = (double)q * r + 2.0 * m * below.u[0];
        below = (Carry){{below.u[1] + (q ? 1 : 0.5) * r, below.u[0]}};
    }
    *carry = below;
}
