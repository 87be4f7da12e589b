/* eth on a Fourier series in theta, and with it higher spins from the sums of spin 0, which have half the work.
 *
 * For an order m and a spin s of one sign, eth or eth' of a series h is h' + tau (|m| - |s| cos theta) h / sin theta,
 * with tau = +-1. Dividing by a sine is a running sum from the top down. With k = 1 for sines, which become cosines,
 * and k = -1 for cosines, the terms t become
 *
 *     r[q] = k (q t[q] + tau u[q]),    u[q] = u[q + 2] + 2|m| t[q + 1] - |s| (t[q] + t[q + 2]).
 *
 * At q = 0, u counts half, the t of cos(0) twice, and that of sin(0) not at all.
 *
 * eth takes the harmonic of spin s to -sqrt((l - s)(l + s + 1)) times that of spin s + 1, and modes.h divides by that.
 * Each division by a sine amplifies round-off near the poles, so only orders that keep away from them are raised.
 */
#ifndef PARSWSH_RAISING_H
#define PARSWSH_RAISING_H

#include "delta.h"
#include "vectors.h"

/* eth or eth' on its way along one series. */
typedef struct {
    double m, s, tau, k;
    Both t[2], u[2]; /* at the last two frequencies */
} Eth;

/* r[q], for falling q. */
INLINE Both eth_term(Eth *eth, Both t, double q, int is_zero)
{
    Both u = eth->u[1] + (2 * eth->m * eth->t[0] - eth->s * ((is_zero ? 1 - eth->k : 1) * t + eth->t[1]));

    *eth = (Eth){eth->m, eth->s, eth->tau, eth->k, {t, eth->t[0]}, {u, eth->u[0]}};
    return eth->k * (q * t + (is_zero ? 0.5 : 1) * eth->tau * u);
}

/* The transpose, for rising q. */
INLINE Both transposed_eth_term(Eth *eth, Both r, double q, int is_zero)
{
    Both u = eth->u[1] + (is_zero ? 0.5 : 1) * eth->tau * eth->k * r;
    Both t = eth->k * q * r + 2 * eth->m * eth->u[0] - eth->s * ((is_zero ? 1 - eth->k : 1) * u + eth->u[1]);

    eth->u[1] = eth->u[0];
    eth->u[0] = u;
    return t;
}

/* The eth that leads from the spin `step`, or `step` + 1/2, to the next. */
INLINE Eth raising_step(const Sums *sums, Index order, int step)
{
    double half = 0.5 * sums->lifted;
    return (Eth){order + half, step + half, 1, (order + step) & 1 ? 1 : -1};
}

/* Spins 3/2 and 2 divide by a sine twice. The first division leaves lmax times the round-off at the poles, and from a
 * cosine series the second would spread that over the sphere. So its value at the poles, the sum of its terms, is
 * first set to zero, by taking out their mean. That changes it only near the poles, and is its own transpose. */
INLINE int is_centred(const Eth *eth) { return eth->s > 0 && eth->k < 0; }

/* From the sums of the even and the odd terms to the means. A half-integer series is zero at one pole anyway. */
INLINE void take_means(const Sums *sums, Both totals[2], Index count)
{
    if (sums->lifted) {
        totals[0] = totals[1] = (totals[0] + totals[1]) / (double)count;
    } else {
        totals[0] /= (double)((count + 1) / 2);
        totals[1] /= (double)larger(count / 2, 1);
    }
}

/* From what the sums give to the series of the true spin, in place. */
static TARGET void raise_series(const Sums *sums, Index order, Both *terms, Index count)
{
    Both above = {0};

    for (Index n = count - 1; sums->lifted && n >= 0; n--) { /* divides by sin(theta/2): see modes.h */
        Both own = terms[n];
        terms[n] = above;
        above += own;
    }
    for (int step = 0; step < sums->raised && count > 0; step++) {
        Eth eth = raising_step(sums, order, step);
        Both mean[2] = {{0}};
        if (is_centred(&eth)) {
            for (Index n = 0; n < count; n += 2) {
                mean[0] += terms[n];
                mean[1] += n + 1 < count ? terms[n + 1] : (Both){0};
            }
            take_means(sums, mean, count);
        }
        double q = count - 1 + 0.5 * sums->lifted;
        for (Index n = count - 1; n > 0; n--, q--)
            terms[n] = eth_term(&eth, terms[n] - mean[n & 1], q, 0);
        terms[0] = eth_term(&eth, terms[0] - mean[0], q, q == 0);
    }
}

/* What the transpose keeps from one part of a series to the next. */
typedef struct {
    struct {
        Both u[2], mean[2];
    } steps[MOST_RAISINGS];
    Both below;
} Carry;

/* The means of what the transpose of eth will make of a whole series. */
INLINE void foresee_means(const Sums *sums, Eth eth, const Both *terms, Index count, Both mean[2])
{
    double q = 0.5 * sums->lifted;
    Both totals[2] = {transposed_eth_term(&eth, terms[0], q, q == 0)};

    for (Index n = 1; n < count; n += 2) {
        totals[1] += transposed_eth_term(&eth, terms[n], ++q, 0);
        if (n + 1 < count)
            totals[0] += transposed_eth_term(&eth, terms[n + 1], ++q, 0);
    }
    take_means(sums, totals, count);
    mean[0] = totals[0];
    mean[1] = totals[1];
}

/* The transpose, for `count` of the `all` frequencies, from the even one `first` on. Its parts must come in order. */
static TARGET void lower_series(const Sums *sums, Index order, const Both *terms, Both *lowered, Index first,
                                Index count, Index all, Carry *carry)
{
    if (!first)
        *carry = (Carry){0};
    for (int step = sums->raised - 1; step >= 0; step--, terms = lowered) {
        Eth eth = raising_step(sums, order, step);
        Both *u = carry->steps[step].u, *mean = carry->steps[step].mean;
        double q = first + 0.5 * sums->lifted;
        if (!first && is_centred(&eth))
            foresee_means(sums, eth, terms, all, mean);
        eth.u[0] = u[0];
        eth.u[1] = u[1];
        lowered[0] = transposed_eth_term(&eth, terms[0], q, q == 0) - mean[0];
        for (Index n = 1; n < count; n++)
            lowered[n] = transposed_eth_term(&eth, terms[n], ++q, 0) - mean[n & 1];
        u[0] = eth.u[0];
        u[1] = eth.u[1];
    }
    Both below = carry->below;
    for (Index n = 0; sums->lifted && n < count; n++) {
        Both own = lowered[n];
        lowered[n] = below;
        below += own;
    }
    carry->below = below;
}

#endif
