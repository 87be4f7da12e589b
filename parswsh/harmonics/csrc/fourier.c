/* The copies between the FFTs, each one pass over a few rows that sit in cache.
 *
 * Of two neighbouring orders one is a cosine series in theta, e, and the other a sine series, o.
 * They share an FFT round the whole circle of theta, as z = e + i o. For half-integers the factor
 * exp(i theta / 2), `phase`, is taken out of z first.
 *
 * series:  (orders, width), as kernel.h describes
 * spectra and circles: (orders, points), two rows (+m, -m) for each pair of orders
 * rings:   (rings, 2 orders), +m and -m side by side
 */
#include "kernel.h"

#include <stdlib.h>
#include <string.h>

static inline Complex *row(const Array *array, Index i) { return (Complex *)array->data + i * array->step[0]; }
static inline Complex times_i(Complex z) { return (Complex){z[1], z[0]} * (Complex){-1, 1}; }
static inline Complex over(Complex z, Complex unit) { return z * unit[0] - times_i(z) * unit[1]; }

/* Which order of a pair is the cosine series: the one with s - m even. */
static inline int cosine_order(int spin2) { return abs(spin2) / 2 % 2; }

static inline Complex load(const double *term, int sign) { return (Complex){term[2 * sign * STRIP], term[(2 * sign + 1) * STRIP]}; }
static inline void store(double *term, int sign, Complex z)
{
    term[2 * sign * STRIP] = z[0];
    term[(2 * sign + 1) * STRIP] = z[1];
}

/* Series to the spectra of 2z. Dividing a lifted series by sin(theta/2) is a running sum from the top. */
void spread(const Array *series, const Array *spectra, Index degrees, int spin2)
{
    Index points = spectra->shape[1], strips = series_strips(degrees);
    int half = spin2 & 1, lifted = abs(spin2) == 1, cosine = cosine_order(spin2);

    for (Index k = 0; k < series->shape[0]; k += 2) {
        const double *cosines = (double *)series->data + (k + cosine) * series->step[0];
        const double *sines = (double *)series->data + (k + 1 - cosine) * series->step[0];
        Complex *z[2] = {row(spectra, k), row(spectra, k + 1)}, e[2] = {{0}}, o[2] = {{0}};

        for (int sign = 0; sign < 2; sign++)
            memset(z[sign] + degrees, 0, (points - 2 * degrees + 1 - half) * sizeof(Complex));
        for (Index q = degrees - 1; q >= 0; q--) {
            Index at = series_index(strips, q + lifted);
            for (int sign = 0; sign < 2; sign++) {
                if (!lifted)
                    e[sign] = o[sign] = (Complex){0};
                e[sign] += load(cosines + at, sign);
                o[sign] += load(sines + at, sign);
                if (q + half) {
                    z[sign][q] = e[sign] + o[sign];
                    z[sign][points - q - half] = e[sign] - o[sign];
                } else {
                    z[sign][0] = 2 * e[sign];
                }
            }
        }
    }
}

/* The transpose of spread, applied to even + odd / shift: the two halves of the quadrature. */
void collect(const Array *even, const Array *odd, const Complex *shift, const Array *series, Index degrees, int spin2)
{
    Index points = even->shape[1], strips = series_strips(degrees);
    int half = spin2 & 1, lifted = abs(spin2) == 1, cosine = cosine_order(spin2);

    for (Index k = 0; k < series->shape[0]; k += 2) {
        double *cosines = (double *)series->data + (k + cosine) * series->step[0];
        double *sines = (double *)series->data + (k + 1 - cosine) * series->step[0];
        const Complex *a[2] = {row(even, k), row(even, k + 1)}, *b[2] = {row(odd, k), row(odd, k + 1)};
        Complex e[2] = {{0}}, o[2] = {{0}};

        /* The sums multiply the unused lanes by zero, so they must not hold a stale NaN. */
        for (int parity = 0; parity < 2; parity++) {
            Index last = series_index(strips, 2 * STRIP * (strips - 1) + parity);
            memset(cosines + last, 0, CHUNK * sizeof(double));
            memset(sines + last, 0, CHUNK * sizeof(double));
        }
        for (int c = 0; c < COLUMNS; c++)
            cosines[c * STRIP] = sines[c * STRIP] = 0;

        for (Index q = 0; q < degrees; q++) {
            Index at = series_index(strips, q + lifted), mirror = q + half ? points - q - half : 0;
            Complex shift_up = shift[q], shift_down = shift[mirror];
            for (int sign = 0; sign < 2; sign++) {
                Complex up = a[sign][q] + over(b[sign][q], shift_up);
                Complex down = a[sign][mirror] + over(b[sign][mirror], shift_down);
                if (!lifted)
                    e[sign] = o[sign] = (Complex){0};
                e[sign] += up + down;
                o[sign] += up - down;
                store(cosines + at, sign, e[sign]);
                store(sines + at, sign, o[sign]);
            }
        }
    }
}

/* Rings lie a whole row apart, so each visit takes every order at hand, and announces the next. */
enum { RINGS_AHEAD = 8 };

static inline void announce(const Array *rings, Index ring, Index column)
{
    if (ring >= 0 && ring < rings->shape[0])
        __builtin_prefetch(row(rings, ring) + column);
}

/* Circles to rings: e and o are the even and odd parts of z. Mirrored columns run south to north. */
void unpair(const Array *circles, const Array *rings, const Complex *phase, int spin2)
{
    Index last = rings->shape[0] - 1, orders = rings->shape[1] / 2;
    int cosine = cosine_order(spin2), mirrored = spin2 >= 0;

    for (Index ring = 0; ring <= last; ring++) {
        Complex *out = row(rings, ring);
        Index j[2] = {mirrored ? ring : last - ring, mirrored ? last - ring : ring};
        Index opposite[2] = {j[0] ? 2 * last - j[0] : 0, j[1] ? 2 * last - j[1] : 0};
        Complex turn[2] = {0.25 * phase[j[0]], 0.25 * phase[j[1]]};
        for (Index k = 0; k < orders; k += 2) {
            announce(rings, ring + RINGS_AHEAD, 2 * k);
            for (int sign = 0; sign < 2; sign++) {
                const Complex *z = row(circles, k + sign);
                Complex sum = z[j[sign]] + z[opposite[sign]], gap = z[j[sign]] - z[opposite[sign]];
                out[2 * (k + cosine) + sign] = turn[sign][0] * sum + turn[sign][1] * times_i(gap);
                out[2 * (k + 1 - cosine) + sign] = turn[sign][1] * sum - turn[sign][0] * times_i(gap);
            }
        }
    }
}

/* Rings to circles. A pole is its own mirror image, and takes the mean of its two values. */
void pair(const Array *rings, const Array *circles, const Complex *phase, int spin2)
{
    Index last = rings->shape[0] - 1, orders = rings->shape[1] / 2;
    int cosine = cosine_order(spin2), mirrored = spin2 >= 0;

    for (Index ring = 0; ring <= last; ring++) {
        const Complex *in = row(rings, ring);
        Index j[2] = {mirrored ? ring : last - ring, mirrored ? last - ring : ring};
        Complex turn[2] = {phase[j[0]], phase[j[1]]};
        int pole = ring == 0 || ring == last;
        for (Index k = 0; k < orders; k += 2) {
            announce(rings, ring + RINGS_AHEAD, 2 * k);
            for (int sign = 0; sign < 2; sign++) {
                Complex *z = row(circles, k + sign);
                Complex e = in[2 * (k + cosine) + sign], o = in[2 * (k + 1 - cosine) + sign];
                Complex mean = turn[sign][0] * e + turn[sign][1] * o;
                Complex gap = times_i(turn[sign][0] * o - turn[sign][1] * e);
                if (pole) {
                    z[j[sign]] = mean;
                } else {
                    z[j[sign]] = mean + gap;
                    z[2 * last - j[sign]] = mean - gap;
                }
            }
        }
    }
}

/* Where order 0 of a row would be, if the piece reached down to it. */
static inline Index row_origin(const Rings *rings, const Piece *piece, Index r)
{
    return piece->base + (rings->first_row + r * rings->row_step) * piece->width - 2 * piece->first;
}

/* Rings to spectra in phi, keeping the first orders[r] orders of row r. The integer m = -0 is skipped. */
void gather(const Rings *rings, const Array *spectra, const int64_t *orders, int half)
{
    const Complex *in = rings->memory;
    Index points = spectra->shape[1];

    for (Index r = 0; r < rings->rows; r++) {
        Complex *out = row(spectra, r);
        memset(out + orders[r], 0, (points - 2 * orders[r] + 1 - half) * sizeof(Complex));
        for (const Piece *piece = rings->pieces; piece < rings->pieces + rings->piece_count; piece++) {
            Index at = row_origin(rings, piece, r), k = piece->first, end = smaller(piece->end, orders[r]);
            if (k + half == 0 && k++ < end)
                out[0] = in[at];
            for (; k < end; k++) {
                out[k] = in[at + 2 * k];
                out[points - k - half] = in[at + 2 * k + 1];
            }
        }
    }
}

/* The transpose of gather. What that skips is set to zero. */
void scatter(const Array *spectra, const Rings *rings, const int64_t *orders, int half)
{
    Complex *out = rings->memory;
    Index points = spectra->shape[1];

    for (Index r = 0; r < rings->rows; r++) {
        const Complex *in = row(spectra, r);
        for (const Piece *piece = rings->pieces; piece < rings->pieces + rings->piece_count; piece++) {
            Index at = row_origin(rings, piece, r), k = piece->first, end = smaller(piece->end, orders[r]);
            if (k + half == 0 && k++ < end) {
                out[at] = in[0];
                out[at + 1] = (Complex){0};
            }
            for (; k < end; k++) {
                out[at + 2 * k] = in[k];
                out[at + 2 * k + 1] = in[points - k - half];
            }
            for (; k < piece->end; k++)
                out[at + 2 * k] = out[at + 2 * k + 1] = (Complex){0};
        }
    }
}
