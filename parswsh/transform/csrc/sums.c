/* The sums over Delta, between coefficients and cosine or sine series in theta.
 *
 * Only |s| and |m| are summed. A column whose m has the sign of s is "direct". The other is
 * "mirrored": d(s, -m, theta) = (-1)^(l-s) d(s, m, pi - theta), and fourier.c reverses its rings.
 *
 * Spin 1/2 is "lifted" to spin 0, where half of Delta vanishes. With mu = m + 1/2,
 *     sqrt(4l + 2) sin(theta/2) d^l(1/2, m) = sqrt(l - m) d^(l-1/2)(0, mu) - sqrt(l + m + 1) d^(l+1/2)(0, mu),
 * so the series that comes out is that of sin(theta/2) f, and fourier.c divides the sine out.
 */
#include "delta.h"

#include <stdlib.h>
#include <string.h>

/* One degree of one field, and the signs of its two columns apart from those that depend on m. */
typedef struct {
    Complex *plus, *minus;
    double plus_sign, minus_sign;
} Modes;

static inline int holds(const Sums *sums, Index degree)
{
    return degree >= sums->first_degree && degree < sums->end_degree && degree >= sums->spin2 / 2;
}

static inline Modes modes_of(const Sums *sums, Complex *field, Index degree, int negative, double weight)
{
    Index i = degree - sums->first_degree;
    double mirror = (degree - sums->spin2 / 2) % 2 ? -weight : weight;
    /* d(-s, -m) = (-1)^(s-m) d(s, m), where -m has the other parity if it is a half-integer. */
    return (Modes){field + sums->plus[i], field + sums->minus[i],
                   !negative ? weight : sums->spin2 % 2 ? -mirror : mirror, negative ? weight : mirror};
}

/* Moves one field between its modes and one lane of the chunks, which hold them scaled and signed. */
static inline __attribute__((always_inline)) void
move_lane(const Sums *sums, const Strip *strip, int lane, Index first, Index end, Complex *field, double *chunks,
          int negative, int forward, int lifted)
{
    Index summed = strip->top - 2 * lane;
    int has_own = holds(sums, summed), has_below = lifted && holds(sums, summed - 1);
    if (!has_own && !has_below)
        return;
    /* A degree that belongs to another slice is replaced by its neighbour, with no weight. */
    Modes own = modes_of(sums, field, summed - !has_own, negative, has_own);
    Modes below = modes_of(sums, field, summed - has_below, negative, -has_below);
    const double *scale = strip->scale + lane, *root = sums->root;
    Index origin = sums->first_order;
    double flip = negative ? -1 : 1, sign = (first - sums->spin2 / 2) % 2 ? flip : 1;

    end = smaller(end, summed + 1 - lifted);
    for (Index k = first; k < end; k++, sign *= flip) {
        double *chunk = chunks + (k - origin) * CHUNK + lane * (forward ? 1 : COLUMNS);
        double weight = sign * scale[(k - origin) * STRIP];
        double up = lifted ? weight * root[summed - k] : weight, down = lifted ? weight * root[summed + k + 1] : 0;
        if (forward) {
            Complex a = {chunk[0], chunk[STRIP]}, b = {chunk[2 * STRIP], chunk[3 * STRIP]};
            own.plus[k] += up * own.plus_sign * a;
            own.minus[-k] += up * own.minus_sign * b;
            if (lifted) {
                below.plus[k] += down * below.plus_sign * a;
                below.minus[-k] += down * below.minus_sign * b;
            }
        } else {
            Complex a = up * own.plus_sign * own.plus[k], b = up * own.minus_sign * own.minus[-k];
            if (lifted) {
                a += down * below.plus_sign * below.plus[k];
                b += down * below.minus_sign * below.minus[-k];
            }
            ((Complex *)chunk)[0] = a;
            ((Complex *)chunk)[1] = b;
        }
    }
}

static inline __attribute__((always_inline)) void
move_strip(const Sums *sums, const Strip *strip, Complex *field, double *chunks, int negative, int forward, int lifted)
{
    enum { ORDERS_IN_L1 = 64 };
    for (Index done = 0; done < strip->orders; done += ORDERS_IN_L1) {
        Index first = sums->first_order + done, count = smaller(ORDERS_IN_L1, strip->orders - done);
        if (!forward)
            memset(chunks + done * CHUNK, 0, count * CHUNK * sizeof(double));
        for (int lane = 0; lane < STRIP; lane++)
            move_lane(sums, strip, lane, first, first + count, field, chunks, negative, forward, lifted);
    }
}

CLONED static void move_block(const Sums *sums, const Strip *strips, Index count, const Array *modes, Operand packed,
                       const int64_t *spins2, int forward)
{
    for (Index t = 0; t < count; t++)
        for (Index f = 0; f < modes->shape[0]; f++) {
            Complex *field = (Complex *)modes->data + f * modes->step[0];
            double *chunks = packed.data + t * packed.strip + f * packed.field;
            /* Constant flags, so that each case compiles to a loop of its own. */
            if (forward && sums->lifted)
                move_strip(sums, &strips[t], field, chunks, spins2[f] < 0, 1, 1);
            else if (forward)
                move_strip(sums, &strips[t], field, chunks, spins2[f] < 0, 1, 0);
            else if (sums->lifted)
                move_strip(sums, &strips[t], field, chunks, spins2[f] < 0, 0, 1);
            else
                move_strip(sums, &strips[t], field, chunks, spins2[f] < 0, 0, 0);
        }
}

/* Loads the tiles where a block of degrees meets a block of frequencies. Returns whether any matters. */
CLONED static int load_tiles(Sweep *sweep, const Strip *strips, Index count, int parity, Index first, int forward)
{
    int any = 0;
    memset(sweep->top, -1, sizeof sweep->top);
    for (Index t = 0; t < count; t++)
        for (Index k = 0; k < BLOCK && first + k < strips[t].tile_count; k++) {
            int top = strips[t].tile_top[parity][first + k];
            if (top < 0)
                continue;
            const Tile *start = &strips[t].tiles[parity][first + k];
            any = 1;
            if (forward) {
                sweep->top[t][k] = top;
                for (int slot = 0; slot < 2; slot++)
                    for (int r = 0; r < STRIP; r++)
                        for (int j = 0; j < STRIP; j++)
                            sweep->tiles[t][k].u[slot][j][r] = start->u[slot][r][j];
            } else {
                sweep->top[k][t] = top;
                sweep->tiles[k][t] = *start;
            }
        }
    return any;
}

/* Sets `series` (orders, fields, width) going backward, and adds to `modes` (fields, count) going forward. */
int sums_run(const Sums *sums, const InstructionSet *isa, int forward, const Array *modes, const Array *series,
             const int64_t *spins2)
{
    Index fields = modes->shape[0], most = sums->end_order - sums->first_order + 1;
    double *scratch = aligned_alloc(64, BLOCK * most * (fields * CHUNK + STRIP) * sizeof(double));
    double frequencies[BLOCK * STRIP] __attribute__((aligned(64)));
    Sweep sweep;

    if (!scratch)
        return 0;
    sweep.fields = fields;
    for (Index k = 0; !forward && k < series->shape[0]; k++)
        for (Index f = 0; f < fields; f++)
            memset((double *)series->data + k * series->step[0] + f * series->step[1], 0,
                   series->shape[2] * sizeof(double));
    for (int kind = 0; kind < 2; kind++)
        for (Index first = 0; first < sums->strip_count[kind]; first += BLOCK) {
            const Strip *strips = sums->strips[kind] + first;
            Index count = smaller(BLOCK, sums->strip_count[kind] - first);
            Index orders = strips[0].orders | 1; /* odd, to spread the streams over the cache's sets */
            Operand x = {scratch, STRIP, orders * STRIP, 0}, q = {frequencies, 0, STRIP, 0};
            Operand packed = {scratch + BLOCK * x.strip, CHUNK, fields * orders * CHUNK, orders * CHUNK};

            for (Index t = 0; t < count; t++)
                memcpy(x.data + t * x.strip, strips[t].multiplier, strips[t].orders * STRIP * sizeof(double));
            for (Index t = 0; forward && t < count; t++)
                for (Index f = 0; f < fields; f++)
                    memset(packed.data + t * packed.strip + f * packed.field, 0,
                           strips[t].orders * CHUNK * sizeof(double));
            if (!forward)
                move_block(sums, strips, count, modes, packed, spins2, 0);

            for (int parity = 0; parity < 2; parity++)
                for (Index k = 0; strips[0].tiles[parity] && k < strips[0].tile_count; k += BLOCK) {
                    if (!load_tiles(&sweep, strips, count, parity, k, forward))
                        continue;
                    Index frequency = 2 * STRIP * k + parity;
                    Operand terms = {(double *)series->data +
                                         series_index(series_strips(sums->all_degrees), frequency, 0),
                                     series->step[0], CHUNK, series->step[1]};
                    for (int j = 0; j < BLOCK * STRIP; j++)
                        frequencies[j] = frequency + 2 * j + 0.5 * sums->half;
                    sweep.in = forward ? terms : packed;
                    sweep.out = forward ? packed : terms;
                    sweep.row_factor = forward ? q : x;
                    sweep.lane_factor = forward ? x : q;
                    isa->sweep(&sweep);
                }

            if (forward)
                move_block(sums, strips, count, modes, packed, spins2, 1);
        }
    free(scratch);
    return 1;
}
