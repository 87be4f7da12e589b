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

/* i x z, for a real x. The signs go with x, which is the same for many z. */
static inline Complex turned(double x, Complex z) { return (Complex){-x, x} * (Complex){z[1], z[0]}; }

/* Which order of a pair is the cosine series: the one with s - m even. eth or eth' makes it the other. */
static inline int cosine_order(int spin2, int eth) { return (abs(spin2) / 2 + (eth != 0)) % 2; }

/* Both signs of m together. */
typedef struct {
    Complex of[2];
} Both;

#define EACH_SIGN _Pragma("GCC unroll 2") for (int sign = 0; sign < 2; sign++)
#define INLINE static inline __attribute__((always_inline))

/* Reads one order's series from the top down. For the direct column, with h(theta) the series,
 *     eth or eth' = h' + tau (|m| - |s| cos theta) h / sin theta,     tau = eth sign(s),
 * and the mirrored column has the opposite sign. Dividing by a sine is a running sum. */
typedef struct {
    const double *series;
    double m, s, tau, sine; /* sine is 1 for a sine series and -1 for a cosine series */
    Both term, above, quotient[2];
} Reader;

/* A lifted series is that of sin(theta/2) h. */
INLINE Both next_term(Reader *reader, Index at, int lifted)
{
    EACH_SIGN {
        Complex stored = {reader->series[at + 2 * sign * STRIP], reader->series[at + (2 * sign + 1) * STRIP]};
        if (lifted)
            stored += reader->term.of[sign];
        reader->term.of[sign] = stored;
    }
    return reader->term;
}

INLINE Both next_derivative(Reader *reader, Index at, int lifted, double q, int mirrored)
{
    Both middle = reader->term, term = next_term(reader, at, lifted), result;
    double whole = q == 0 ? 1 - reader->sine : 1; /* cos(0) counts twice, and sin(0) not at all */
    EACH_SIGN {
        Complex quotient = reader->quotient[1].of[sign] + 2 * reader->m * middle.of[sign] -
                           reader->s * (whole * term.of[sign] + reader->above.of[sign]);
        reader->quotient[1].of[sign] = reader->quotient[0].of[sign];
        reader->quotient[0].of[sign] = quotient;
        result.of[sign] = (sign == mirrored ? -reader->sine : reader->sine) *
                          (q * term.of[sign] + (q == 0 ? 0.5 : 1) * reader->tau * quotient);
    }
    reader->above = middle;
    return result;
}

INLINE void spread_pair(Reader cosines, Reader sines, Complex *z[2], Index points, Index degrees, int spin2, int lifted,
                        int derivative)
{
    Index strips = series_strips(degrees);
    int half = spin2 & 1;

    for (Index q = degrees - 1; q >= 0; q--) {
        Index at = series_index(strips, q + lifted, 1);
        Both e, o;
        if (derivative) {
            e = next_derivative(&sines, at, lifted, q + 0.5 * half, spin2 >= 0);
            o = next_derivative(&cosines, at, lifted, q + 0.5 * half, spin2 >= 0);
        } else {
            e = next_term(&cosines, at, lifted);
            o = next_term(&sines, at, lifted);
        }
        EACH_SIGN {
            if (q + half) {
                z[sign][q] = e.of[sign] + o.of[sign];
                z[sign][points - q - half] = e.of[sign] - o.of[sign];
            } else {
                z[sign][0] = 2 * e.of[sign];
            }
        }
    }
}

/* Series to the spectra of 2z: for the field if eth is 0, for its eth if 1, and for its eth' if -1. */
CLONED void spread(const Array *series, const Array *spectra, const int64_t *orders, Index degrees, int spin2, int eth)
{
    Index points = spectra->shape[1];
    int half = spin2 & 1, lifted = abs(spin2) == 1;

    for (Index k = 0; k < series->shape[0]; k += 2) {
        Complex *z[2] = {row(spectra, k), row(spectra, k + 1)};
        Reader readers[2];
        for (int sine = 0; sine < 2; sine++) {
            Index own = k + (cosine_order(spin2, 0) ^ sine);
            readers[sine] = (Reader){(double *)series->data + own * series->step[0], orders[own] + 0.5 * half,
                                     0.5 * abs(spin2), spin2 < 0 ? -eth : eth, sine ? 1 : -1};
        }
        EACH_SIGN memset(z[sign] + degrees, 0, (points - 2 * degrees + 1 - half) * sizeof(Complex));
        /* Constant flags, so that each case compiles to a loop of its own. */
        if (eth && lifted)
            spread_pair(readers[0], readers[1], z, points, degrees, 1 - 2 * (spin2 < 0), 1, 1);
        else if (eth)
            spread_pair(readers[0], readers[1], z, points, degrees, spin2, 0, 1);
        else if (lifted)
            spread_pair(readers[0], readers[1], z, points, degrees, 1, 1, 0);
        else
            spread_pair(readers[0], readers[1], z, points, degrees, spin2, 0, 0);
    }
}

/* The transpose of spread, applied to even + odd / shift: the two halves of the quadrature. */
CLONED void collect(const Array *even, const Array *odd, const Complex *shift, const Array *series, Index degrees,
                    int spin2)
{
    Index points = even->shape[1], strips = series_strips(degrees);
    int half = spin2 & 1, lifted = abs(spin2) == 1, cosine = cosine_order(spin2, 0);

    for (Index k = 0; k < series->shape[0]; k += 2) {
        double *cosines = (double *)series->data + (k + cosine) * series->step[0];
        double *sines = (double *)series->data + (k + 1 - cosine) * series->step[0];
        const Complex *a[2] = {row(even, k), row(even, k + 1)}, *b[2] = {row(odd, k), row(odd, k + 1)};
        Complex e[2] = {{0}}, o[2] = {{0}};

        /* The sums multiply the unused lanes by zero, so they must not hold a stale NaN. */
        for (int parity = 0; parity < 2; parity++) {
            Index last = series_index(strips, 2 * STRIP * (strips - 1) + parity, 0);
            memset(cosines + last, 0, CHUNK * sizeof(double));
            memset(sines + last, 0, CHUNK * sizeof(double));
        }
        memset(cosines, 0, COLUMNS * sizeof(double));
        memset(sines, 0, COLUMNS * sizeof(double));

        for (Index q = 0; q < degrees; q++) {
            Index at = series_index(strips, q + lifted, COLUMNS), mirror = q + half ? points - q - half : 0;
            Complex shift_up = shift[q], shift_down = shift[mirror];
            EACH_SIGN {
                Complex up = a[sign][q] + shift_up[0] * b[sign][q] - turned(shift_up[1], b[sign][q]);
                Complex down =
                    a[sign][mirror] + shift_down[0] * b[sign][mirror] - turned(shift_down[1], b[sign][mirror]);
                if (!lifted)
                    e[sign] = o[sign] = (Complex){0};
                ((Complex *)(cosines + at))[sign] = e[sign] += up + down;
                ((Complex *)(sines + at))[sign] = o[sign] += up - down;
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
CLONED void unpair(const Array *circles, const Array *rings, const Complex *phase, int spin2, int eth)
{
    Index last = rings->shape[0] - 1, orders = rings->shape[1] / 2;
    int cosine = cosine_order(spin2, eth), mirrored = spin2 >= 0;

    for (Index ring = 0; ring <= last; ring++) {
        Complex *out = row(rings, ring);
        Index j[2] = {mirrored ? ring : last - ring, mirrored ? last - ring : ring};
        Index opposite[2] = {j[0] ? 2 * last - j[0] : 0, j[1] ? 2 * last - j[1] : 0};
        Complex turn[2] = {0.25 * phase[j[0]], 0.25 * phase[j[1]]};
        for (Index k = 0; k < orders; k += 2) {
            announce(rings, ring + RINGS_AHEAD, 2 * k);
            EACH_SIGN {
                const Complex *z = row(circles, k + sign);
                Complex sum = z[j[sign]] + z[opposite[sign]], gap = z[j[sign]] - z[opposite[sign]];
                out[2 * (k + cosine) + sign] = turn[sign][0] * sum + turned(turn[sign][1], gap);
                out[2 * (k + 1 - cosine) + sign] = turn[sign][1] * sum - turned(turn[sign][0], gap);
            }
        }
    }
}

/* Rings to circles, plain and weighted. A pole is its own mirror image, and takes the mean of its two values. */
CLONED void pair(const Array *rings, const Array *circles, const Array *weighted, const Complex *phase,
                 const double *weights, int spin2)
{
    Index last = rings->shape[0] - 1, orders = rings->shape[1] / 2;
    int cosine = cosine_order(spin2, 0), mirrored = spin2 >= 0;

    for (Index ring = 0; ring <= last; ring++) {
        const Complex *in = row(rings, ring);
        Index j[2] = {mirrored ? ring : last - ring, mirrored ? last - ring : ring};
        Complex turn[2] = {phase[j[0]], phase[j[1]]};
        Index opposite[2] = {j[0] ? 2 * last - j[0] : 0, j[1] ? 2 * last - j[1] : 0};
        int pole = ring == 0 || ring == last;
        double weight = weights[ring]; /* which is that of its mirror image too */
        for (Index k = 0; k < orders; k += 2) {
            announce(rings, ring + RINGS_AHEAD, 2 * k);
            EACH_SIGN {
                Complex *z = row(circles, k + sign), *w = row(weighted, k + sign);
                Complex e = in[2 * (k + cosine) + sign], o = in[2 * (k + 1 - cosine) + sign];
                Complex mean = turn[sign][0] * e + turn[sign][1] * o;
                Complex gap = turned(turn[sign][0], o) - turned(turn[sign][1], e);
                if (pole)
                    gap = (Complex){0};
                z[j[sign]] = mean + gap;
                w[j[sign]] = weight * (mean + gap);
                z[opposite[sign]] = mean - gap;
                w[opposite[sign]] = weight * (mean - gap);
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
CLONED void gather(const Rings *rings, const Array *spectra, const int64_t *orders, int half)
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
CLONED void scatter(const Array *spectra, const Rings *rings, const int64_t *orders, int half)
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
