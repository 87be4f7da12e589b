/* The stage in theta, between each order's Fourier series and its values on the rings.
 *
 * Of the two orders of a doublet, one is a cosine series, e, and the other a sine series, o. They share an FFT
 * round the whole circle of theta, as z = e + i o, from which they come back as the even and the odd part.
 * For half-integers the factor exp(i theta / 2), `phase`, is taken out of z first.
 *
 *     series                  spectra of z              circles of z              rings
 *     [order][q][+m, -m]      [doublet][+m, -m][q]      [doublet][+m, -m][theta]  [theta][order][+m, -m]
 *            ------- spread ------->      ------ FFT ------>       ----- separate ----->
 *            <------ collect -------      <----- FFT -------       <----- combine ------
 *
 * Spectra and circles are made for a few doublets at a time, and stay in cache. Their q and theta may be shuffled.
 */
#include "raising.h"
#include "vectors.h"

/* Which order of a doublet is the cosine series: the one with s - m even. eth or eth' makes it the other. */
INLINE int cosine_order(int spin2, int eth) { return (abs(spin2) / 2 + (eth != 0)) % 2; }

/* Reads one order's series from the top down. */
typedef struct {
    const Both *series;
    Eth eth;
    Both term;
} Reader;

/* A lifted series is that of sin(theta/2) h. */
INLINE Both next_term(Reader *reader, Index frequency, int lifted)
{
    SOON(reader->series + frequency, -16 * LINE);
    return reader->term = lifted ? reader->term + reader->series[frequency + 1] : reader->series[frequency];
}

/* The mean of the terms that next_term makes of a lifted series. raising.h says why eth wants it taken out. */
INLINE Both lifted_mean(const Both *series, Index degrees)
{
    Both even = {0}, odd = degrees % 2 ? (double)degrees * series[degrees] : (Both){0};
    double n = 2;

    for (const Both *term = series + 2; term <= series + degrees; term += 2, n += 2) {
        SOON(term, 16 * LINE);
        odd += (n - 1) * term[-1];
        even += n * term[0];
    }
    return (even + odd) / (double)degrees;
}

INLINE void spread_doublet(const Polar *polar, Reader cosines, Reader sines, Complex *plus, Complex *minus, int lifted,
                        int derivative)
{
    Index half = lifted || polar->spin2 & 1, down = polar->source.shape[1] - half;
    Both mirror = polar->spin2 < 0 ? factors(-1, 1) : factors(1, -1); /* a mirrored column runs the other way */

#define NEXT(own, other, is_zero) \
    (derivative ? mirror * eth_term(&other.eth, next_term(&other, n, lifted), q, is_zero) : next_term(&own, n, lifted))
    const int64_t *at = polar->frequency_at;
    Index n = polar->degrees - 1;
    double q = n + 0.5 * half;
    for (; n + half > 0; n--, q--) {
        Both e = NEXT(cosines, sines, 0), o = NEXT(sines, cosines, 0);
        Index positive = at[n], negative = at[down - n];
        plus[positive] = plus_of(e + o);
        minus[positive] = minus_of(e + o);
        plus[negative] = plus_of(e - o);
        minus[negative] = minus_of(e - o);
    }
    if (!half) {
        Both e = NEXT(cosines, sines, 1);
        plus[0] = plus_of(2 * e);
        minus[0] = minus_of(2 * e);
    }
#undef NEXT
}

/* Series to the spectra of 2z: for the field if eth is 0, for its eth if 1, and for its eth' if -1. */
static TARGET void spread(const Polar *polar, Index first, Index count, const int64_t *orders, int eth)
{
    int spin2 = polar->spin2, half = spin2 & 1, lifted = abs(spin2) == 1;
    Index degrees = polar->degrees, unused = polar->source.shape[1] - 2 * degrees + 1 - half;

    for (Index k = 0; k < count; k += 2) {
        Complex *plus = complex_row(&polar->source, k), *minus = complex_row(&polar->source, k + 1);
        Reader readers[2];
        for (int sine = 0; sine < 2; sine++) {
            Index own = first + k + (cosine_order(spin2, 0) ^ sine);
            Eth derivative = {orders[own] + 0.5 * half, 0.5 * abs(spin2), spin2 < 0 ? -eth : eth, sine ? 1 : -1};
            readers[sine] = (Reader){(const Both *)real_row(&polar->series, own), derivative};
            if (eth && lifted && !sine && orders[own] > 0) /* the lowest order is not zero at the pole */
                readers[sine].term = -lifted_mean(readers[sine].series, degrees);
        }
        for (Index n = degrees; n < degrees + unused; n++)
            plus[polar->frequency_at[n]] = minus[polar->frequency_at[n]] = (Complex){0};
        /* Constant flags, so that each case compiles to a loop of its own. */
        if (eth && lifted)
            spread_doublet(polar, readers[0], readers[1], plus, minus, 1, 1);
        else if (eth)
            spread_doublet(polar, readers[0], readers[1], plus, minus, 0, 1);
        else if (lifted)
            spread_doublet(polar, readers[0], readers[1], plus, minus, 1, 0);
        else
            spread_doublet(polar, readers[0], readers[1], plus, minus, 0, 0);
    }
}

/* The transpose of spread. */
static TARGET void collect(const Polar *polar, const Array *spectra, Index first, Index count)
{
    int half = polar->spin2 & 1, lifted = abs(polar->spin2) == 1, cosine = cosine_order(polar->spin2, 0);
    Index degrees = polar->degrees, down = spectra->shape[1] - half;
    const int64_t *at = polar->frequency_at;

    for (Index k = 0; k < count; k += 2) {
        Both *cosines = (Both *)real_row(&polar->series, first + k + cosine);
        Both *sines = (Both *)real_row(&polar->series, first + k + 1 - cosine);
        const Complex *plus = complex_row(spectra, k), *minus = complex_row(spectra, k + 1);
        Both e = {0}, o = {0};

        cosines[degrees] = sines[degrees] = sines[0] = (Both){0};
        cosines[0] = half ? (Both){0} : 2 * both(plus[0], minus[0]);
        for (Index n = !half; n < degrees; n++) {
            Both positive = both(plus[at[n]], minus[at[n]]), negative = both(plus[at[down - n]], minus[at[down - n]]);
            SOON(cosines + n, 16 * LINE);
            SOON(sines + n, 16 * LINE);
            cosines[n + lifted] = e = lifted ? e + (positive + negative) : positive + negative;
            sines[n + lifted] = o = lifted ? o + (positive - negative) : positive - negative;
        }
    }
}

/* Where one ring is on the circles of +m and of -m. A mirrored column runs from south to north. */
typedef struct {
    Index at[2], opposite[2];
    Both cosine, sine; /* of the phase */
} Ring;

INLINE Ring ring_of(const Polar *polar, Index ring, double weight)
{
    Index last = polar->rings.shape[0] - 1, plus = polar->spin2 < 0 ? last - ring : ring, minus = last - plus;
    Both phase = weight * both(polar->phase[plus], polar->phase[minus]);
    const int64_t *at = polar->point_at;
    return (Ring){{at[plus], at[minus]},
                  {at[plus ? 2 * last - plus : 0], at[minus ? 2 * last - minus : 0]},
                  {phase[0], phase[0], phase[2], phase[2]},
                  {phase[1], phase[1], phase[3], phase[3]}};
}

/* Rings lie a whole row apart, so each visit takes every order at hand, and announces a later one. */
enum { RINGS_AHEAD = 8 };

/* Circles to rings. Orders that a ring cannot hold are set to zero, or if `trimmed` left alone. */
static TARGET void separate(const Polar *given, Index first, Index count, int eth, int trimmed)
{
    const Polar polar = *given;
    int cosine = cosine_order(polar.spin2, eth);
    Index step = polar.target.step[0], ahead = RINGS_AHEAD * polar.rings.step[0] * sizeof(Complex);

    for (Index j = 0; j < polar.rings.shape[0]; j++) {
        Both *out = (Both *)complex_row(&polar.rings, j) + first;
        Index k = 0, held = smaller(count, polar.held[j] - first);
        if (held > 0) {
            Ring ring = ring_of(&polar, j, 0.25);
            Both i_cosine = times_i(ring.cosine), i_sine = times_i(ring.sine);
            for (const Complex *z = polar.target.data; k < held; k += 2) {
                const Complex *plus = z + k * step, *minus = plus + step;
                Both here = both(plus[ring.at[0]], minus[ring.at[1]]);
                Both there = both(plus[ring.opposite[0]], minus[ring.opposite[1]]);
                Both sum = here + there, gap = swapped(here - there);
                SOON(out + k, ahead);
                out[k + cosine] = ring.cosine * sum + i_sine * gap;
                out[k + 1 - cosine] = ring.sine * sum - i_cosine * gap;
            }
        }
        for (; !trimmed && k < count; k++)
            out[k] = (Both){0};
    }
}

/* Rings to weighted circles. A pole is its own mirror image, and takes the mean of its two values. */
static TARGET void combine(const Polar *given, Index first, Index count, const double *weights)
{
    const Polar polar = *given;
    int cosine = cosine_order(polar.spin2, 0);
    Index last = polar.rings.shape[0] - 1;
    Index step = polar.source.step[0], ahead = RINGS_AHEAD * polar.rings.step[0] * sizeof(Complex);

    for (Index j = 0; j <= last; j++) {
        const Both *in = (const Both *)complex_row(&polar.rings, j) + first;
        Index k = 0, held = smaller(count, polar.held[j] - first);
        Ring ring = ring_of(&polar, j, weights[j]);
        double inside = j > 0 && j < last;
        Both i_cosine = times_i(inside * ring.cosine), i_sine = times_i(inside * ring.sine);
        Complex *plus = polar.source.data;

        for (; k < held; k += 2, plus += 2 * step) {
            Both e = in[k + cosine], o = in[k + 1 - cosine];
            Both mean = ring.cosine * e + ring.sine * o, gap = i_cosine * swapped(o) - i_sine * swapped(e);
            SOON(in + k, ahead);
            plus[ring.at[0]] = plus_of(mean + gap);
            plus[step + ring.at[1]] = minus_of(mean + gap);
            plus[ring.opposite[0]] = plus_of(mean - gap);
            plus[step + ring.opposite[1]] = minus_of(mean - gap);
        }
        for (; k < count; k += 2, plus += 2 * step)
            plus[ring.at[0]] = plus[ring.opposite[0]] = plus[step + ring.at[1]] = plus[step + ring.opposite[1]] =
                (Complex){0};
    }
}

static TARGET int polar_backward(const Polar *polar, const Fft *synthesise, const int64_t *orders, int eth, int trimmed)
{
    for (Index first = 0, all = polar->series.shape[0]; first < all; first += polar->source.shape[0]) {
        Index count = smaller(polar->source.shape[0], all - first);
        spread(polar, first, count, orders, eth);
        if (!synthesise->run(synthesise))
            return 0;
        separate(polar, first, count, eth, trimmed);
    }
    return 1;
}

/* Sets each row of `out` to, or adds to it, one of the midpoints' factors times that row of `in`. */
INLINE void weigh(const Array *out, const Midpoints *midpoints, int factor, const Array *in, Index count, int adding)
{
    for (Index k = 0; k < count; k++)
        multiply_row(complex_row(out, k), complex_row(&midpoints->factors, factor), complex_row(in, k), in->shape[1],
                     adding);
}

/* The exact quadrature needs twice the points, so it is one on the rings plus one on the midpoints between them.
 * With S the shift by half a step, and w the weights on either,
 *     spectrum = FFT(w z) + S^-1 FFT(w IFFT(S FFT(z))).
 * On entry the source holds z and the target its FFT. The result is left in the source. */
static TARGET int add_midpoints(const Polar *polar, const Fft *analyse, const Midpoints *midpoints, Index count)
{
    const Array *source = &polar->source, *target = &polar->target;

    weigh(&midpoints->spare, midpoints, RING_WEIGHTS, source, count, 0);
    weigh(source, midpoints, SHIFT, target, count, 0);
    if (!midpoints->synthesise.run(&midpoints->synthesise))
        return 0;
    weigh(source, midpoints, MIDPOINT_WEIGHTS, target, count, 0);
    if (!analyse->run(analyse) || !midpoints->analyse_spare.run(&midpoints->analyse_spare))
        return 0;
    weigh(source, midpoints, SHIFT_BACK, target, count, 1);
    return 1;
}

/* The series is the transpose of the backward stage, applied to the rings times their weights. With `midpoints`
 * the exact quadrature comes between. */
static TARGET int polar_forward(const Polar *polar, const Fft *analyse, const double *weights,
                                const Midpoints *midpoints)
{
    for (Index first = 0, all = polar->series.shape[0]; first < all; first += polar->source.shape[0]) {
        Index count = smaller(polar->source.shape[0], all - first);
        combine(polar, first, count, weights);
        if (!analyse->run(analyse) || (midpoints && !add_midpoints(polar, analyse, midpoints, count)))
            return 0;
        collect(polar, midpoints ? &polar->source : &polar->target, first, count);
    }
    return 1;
}
