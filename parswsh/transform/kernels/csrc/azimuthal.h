/* The stage in phi: f(phi) = sum over m of f_m exp(i m phi) on each ring, and the transposed sum over phi.
 * For half-integers the factor exp(i phi / 2) is taken out, which leaves whole frequencies.
 *
 *     a row of the rings, in pieces         its spectrum                              its values
 *     [+0 -0 +1 -1] ... [+k -k ...]         [+0 +1 ... +k  0 ... 0  -k ... -1 -0]     [phi]
 *                       ------ gather ------>                        ------ FFT ------>
 *                       <----- scatter ------                        <----- FFT -------
 *
 * The numbers are orders, and the integer m = -0 is left out. A few rows go at a time, and stay in cache.
 * A spectrum and its values may be shuffled, with 0 still first.
 */
#include "vectors.h"

/* A Vector from some places, and to them. These loops are at most four wide. */
#if WIDTH == 4
INLINE Vector taken_at(const Complex *z, const int64_t *at) { return both(z[at[0]], z[at[1]]); }
INLINE void put_at(Complex *z, const int64_t *at, Vector v) { z[at[0]] = plus_of(v), z[at[1]] = minus_of(v); }
#else
INLINE Vector taken_at(const Complex *z, const int64_t *at) { return z[*at]; }
INLINE void put_at(Complex *z, const int64_t *at, Vector v) { z[*at] = v; }
#endif

/* Where order 0 of a row would be, if the piece reached down to it. Rows count from the first ring. */
INLINE Index row_origin(const Azimuthal *stage, const Piece *piece, Index row)
{
    return piece->base + (stage->first_ring * stage->fields + row) * piece->width - 2 * piece->first;
}

/* Adds the orders from k up to `end` of a row, which holds order 0 at in[at], to a spectrum. */
INLINE void add_piece(const Azimuthal *stage, Index at, Index k, Index end, Index next_row, Complex *out)
{
    const Complex *in = stage->memory;
    const int64_t *place = stage->frequency_at;
    Index down = stage->spectra.shape[1] - stage->half;

    if (k + stage->half == 0 && k++ < end)
        out[0] += in[at];
    for (; !place && k + 1 < end; k += 2) {
        const Complex *z = in + (at + 2 * k);
        LATER(z, next_row);
        *(Both *)(out + k) += both(z[0], z[2]);
        *(Both *)(out + down - k - 1) += both(z[3], z[1]);
    }
    for (; k < end; k++) {
        out[place ? place[k] : k] += in[at + 2 * k];
        out[place ? place[down - k] : down - k] += in[at + 2 * k + 1];
    }
}

static TARGET void gather(const Azimuthal *stage, Index first, Index count)
{
    const Complex *in = stage->memory;
    Index half = stage->half, down = stage->spectra.shape[1] - half;

    for (Index r = 0; r < count; r++) {
        Complex *out = complex_row(&stage->spectra, r);
        Index kept = stage->kept[first + r];
        const int64_t *place = stage->frequency_at;
        if (place)
            memset(out, 0, (down + half) * sizeof(Complex));
        else
            memset(out + kept, 0, (down + 1 - 2 * kept) * sizeof(Complex));
        for (const Piece *piece = stage->pieces; piece < stage->pieces + stage->piece_count; piece++) {
            Index at = row_origin(stage, piece, first + r), k = piece->first, end = smaller(piece->end, kept);
            Index next_row = piece->width * sizeof(Complex);
            if (piece->adds) {
                add_piece(stage, at, k, end, next_row, out);
                continue;
            }
            if (k + half == 0 && k++ < end)
                out[0] = in[at];
            for (; place && k < end; k++) {
                const Complex *z = in + (at + 2 * k);
                LATER(z, next_row);
                out[place[k]] = z[0];
                out[place[down - k]] = z[1];
            }
            for (; k + 1 < end; k += 2) {
                const Complex *z = in + (at + 2 * k);
                LATER(z, next_row);
                *(Both *)(out + k) = both(z[0], z[2]);
                *(Both *)(out + down - k - 1) = both(z[3], z[1]);
            }
            if (k < end) {
                out[k] = in[at + 2 * k];
                out[down - k] = in[at + 2 * k + 1];
            }
        }
    }
}

/* The transpose of gather. It writes whole doublets, with zeros for what gather would skip. */
static TARGET void scatter(const Azimuthal *stage, Index first, Index count)
{
    Complex *out = stage->memory;
    Index half = stage->half, down = stage->spectra.shape[1] - half;

    for (Index r = 0; r < count; r++) {
        const Complex *in = complex_row(&stage->spectra, r);
        const int64_t *place = stage->frequency_at;
        Index kept = stage->kept[first + r];
        for (const Piece *piece = stage->pieces; piece < stage->pieces + stage->piece_count; piece++) {
            Index at = row_origin(stage, piece, first + r), k = piece->first, end = smaller(piece->end, kept);
            Index next_row = piece->width * sizeof(Complex);
            if (k + half == 0 && k++ < end)
                *(Both *)(out + at) = both(in[0], (Complex){0});
            for (; k < end; k++) {
                TO_WRITE(out + (at + 2 * k), next_row);
                Index plus = place ? place[k] : k, minus = place ? place[down - k] : down - k;
                *(Both *)(out + (at + 2 * k)) = both(in[plus], in[minus]);
            }
            if (k == kept && k % 2 && k < piece->end)
                *(Both *)(out + (at + 2 * k)) = (Both){0};
        }
    }
}

/* outer = phase inner, or if `forward` inner = phase outer, where `inner` holds the i-th point at[i]. */
INLINE void multiply_shuffled(Complex *inner, const int64_t *at, const Complex *phase, Complex *outer, Index count,
                              int forward)
{
    Index i = 0;
    for (; i + WIDTH / 2 <= count; i += WIDTH / 2) {
        Vector factor = *(const Vector *)(phase + i);
        SOON(outer + i, 16 * LINE);
        if (forward)
            put_at(inner, at + i, product(factor, *(Vector *)(outer + i)));
        else
            *(Vector *)(outer + i) = product(factor, taken_at(inner, at + i));
    }
    if (i < count && forward)
        inner[at[i]] = single_product(phase[i], outer[i]);
    else if (i < count)
        outer[i] = single_product(phase[i], inner[at[i]]);
}

/* Between the rings and `values` (fields, rings, points), which are multiplied by `phase` on the way. */
static TARGET int azimuthal(const Azimuthal *stage, int forward, const Complex *phase, const Array *values)
{
    Index all = stage->rings * stage->fields, points = values->shape[2];

    for (Index first = 0; first < all; first += stage->spectra.shape[0]) {
        Index count = smaller(stage->spectra.shape[0], all - first);
        if (!forward) {
            gather(stage, first, count);
            if (!stage->fft.run(&stage->fft))
                return 0;
        }
        for (Index r = 0; r < count; r++) {
            Index ring = stage->first_ring + (first + r) / stage->fields, field = (first + r) % stage->fields;
            Complex *outer = complex_row(values, field) + ring * values->step[1];
            Complex *inner = complex_row(&stage->values, r);
            if (stage->point_at)
                multiply_shuffled(inner, stage->point_at, phase, outer, points, forward);
            else
                multiply_row(forward ? inner : outer, phase, forward ? outer : inner, points, 0);
        }
        if (forward) {
            if (!stage->fft.run(&stage->fft))
                return 0;
            scatter(stage, first, count);
        }
    }
    return 1;
}

/* Some points of one term, added to `out` or put there. With z' for z with its two parts exchanged, a product
 * w z is Re(w) z + Im(w) (-1, 1) z', and conjugating w only changes those signs. */
INLINE void add_term(Complex *out, const double *factor, const Term *term, const Complex *z, Index count, int is_real,
                     int turned, int adding)
{
    Complex amplitude = term->amplitude;
    double sign = term->conjugated ? -1 : 1;
    Vector of_i = LANES_OF(SIGN_OF_I), turn = sign * of_i, imaginary = amplitude[1] * of_i;
    Index i = 0;

    for (; i + WIDTH / 2 <= count; i += WIDTH / 2) {
        Vector value = *(const Vector *)(z + i), sum = adding ? *(Vector *)(out + i) : (Vector){0};
        if (is_real) {
            value *= twice(factor + i);
        } else {
            Vector w = *(const Vector *)(factor + 2 * i);
            value = real_parts(w) * value + turn * imaginary_parts(w) * exchanged(value);
        }
        sum += amplitude[0] * value;
        *(Vector *)(out + i) = turned ? sum + imaginary * exchanged(value) : sum;
    }
    for (; i < count; i++) {
        Complex w = is_real ? (Complex){factor[i], 0} : (Complex){factor[2 * i], sign * factor[2 * i + 1]};
        out[i] = (adding ? out[i] : (Complex){0}) + single_product(amplitude, single_product(w, z[i]));
    }
}

/* All products on the r-th ring at hand, in runs of points that fit the first cache. Terms come sorted by output. */
static TARGET void form_products(const Azimuthal *in, const Term *terms, Index count, const Azimuthal *out, Index r,
                                 Index ring)
{
    enum { RUN = 128 };

    for (Index first = 0, points = in->values.shape[1]; first < points; first += RUN)
        for (const Term *term = terms; term < terms + count; term++) {
            const Complex *z = complex_row(&in->values, r * in->fields + term->from) + first;
            Complex *sum = complex_row(&out->values, r * out->fields + term->to) + first;
            Index at = ring * term->factor.step[0] + first, run = smaller(RUN, points - first);
            const double *factor = (const double *)term->factor.data + (term->is_real ? at : 2 * at);
            int turned = term->amplitude[1] != 0, adding = term > terms && term[-1].to == term->to;
            if (term->is_real)
                add_term(sum, factor, term, z, run, 1, turned, adding);
            else
                add_term(sum, factor, term, z, run, 0, turned, adding);
        }
}

/* From rings to rings, by way of products of the values. exp(i phi / 2) would only be put in and taken out again.
 * For a block of vectors, the stages count each ring once for each vector. */
static TARGET int multiply(const Azimuthal *in, const Term *terms, Index count, Index vectors, const Azimuthal *out)
{
    for (Index first = 0, most = in->spectra.shape[0] / in->fields; first < in->rings; first += most) {
        Index rings = smaller(most, in->rings - first);
        gather(in, first * in->fields, rings * in->fields);
        if (!in->fft.run(&in->fft))
            return 0;
        for (Index r = 0; r < rings; r++)
            form_products(in, terms, count, out, r, (in->first_ring + first + r) / vectors);
        if (!out->fft.run(&out->fft))
            return 0;
        scatter(out, first * out->fields, rings * out->fields);
    }
    return 1;
}
