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

static Index smaller(Index a, Index b) { return a < b ? a : b; }

/* Moves one field between its modes and the chunks of a strip, which hold them scaled and signed. */
static inline __attribute__((always_inline)) void
move_strip(const Sums *sums, const Strip *strip, Complex *modes, double *chunks, int negative, int forward, int lifted)
{
    Index spin_order = sums->spin2 / 2, first = sums->first_order;

    for (int r = 0; r < STRIP; r++)
        for (int below = 0; below <= lifted; below++) {
            Index summed = strip->top - 2 * r, degree = summed - below;
            if (degree < sums->first_degree || degree >= sums->end_degree || degree < spin_order)
                continue;
            Index plus = sums->plus[degree - sums->first_degree], minus = sums->minus[degree - sums->first_degree];
            Index end = smaller(degree + 1, first + strip->orders);
            double mirror = (degree - spin_order) % 2 ? -1 : 1, flip = negative ? -1 : 1;
            double sign = ((first - spin_order) % 2 ? flip : 1) * (below ? -1 : 1);
            /* d(-s, -m) = (-1)^(s-m) d(s, m), where -m has the other parity if it is a half-integer. */
            double plus_sign = !negative ? 1 : sums->spin2 % 2 ? -mirror : mirror, minus_sign = negative ? 1 : mirror;

            for (Index k = first; k < end; k++, sign *= flip) {
                double *chunk = chunks + (k - first) * CHUNK + r;
                double weight = sign * strip->scale[(k - first) * STRIP + r];
                if (lifted)
                    weight *= sums->root[below ? summed + k + 1 : summed - k];
                if (forward) {
                    modes[plus + k] += weight * plus_sign * (Complex){chunk[0], chunk[STRIP]};
                    modes[minus - k] += weight * minus_sign * (Complex){chunk[2 * STRIP], chunk[3 * STRIP]};
                } else {
                    Complex a = weight * plus_sign * modes[plus + k], b = weight * minus_sign * modes[minus - k];
                    chunk[0] += a[0];
                    chunk[STRIP] += a[1];
                    chunk[2 * STRIP] += b[0];
                    chunk[3 * STRIP] += b[1];
                }
            }
        }
}

static void move_block(const Sums *sums, const Strip *strips, Index count, const Array *modes, Operand packed,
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
static int load_tiles(Sweep *sweep, const Strip *strips, Index count, int parity, Index first, int forward)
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

/* Adds to `series` (orders, fields, width) going backward, and to `modes` (fields, count) going forward. */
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
    for (int kind = 0; kind < 2; kind++)
        for (Index first = 0; first < sums->strip_count[kind]; first += BLOCK) {
            const Strip *strips = sums->strips[kind] + first;
            Index count = smaller(BLOCK, sums->strip_count[kind] - first);
            Index orders = strips[0].orders | 1; /* odd, to spread the streams over the cache's sets */
            Operand x = {scratch, STRIP, orders * STRIP, 0}, q = {frequencies, 0, STRIP, 0};
            Operand packed = {scratch + BLOCK * x.strip, CHUNK, fields * orders * CHUNK, orders * CHUNK};

            for (Index t = 0; t < count; t++)
                memcpy(x.data + t * x.strip, strips[t].multiplier, strips[t].orders * STRIP * sizeof(double));
            memset(packed.data, 0, count * packed.strip * sizeof(double));
            if (!forward)
                move_block(sums, strips, count, modes, packed, spins2, 0);

            for (int parity = 0; parity < 2; parity++)
                for (Index k = 0; strips[0].tiles[parity] && k < strips[0].tile_count; k += BLOCK) {
                    if (!load_tiles(&sweep, strips, count, parity, k, forward))
                        continue;
                    Index frequency = 2 * STRIP * k + parity;
                    Operand terms = {(double *)series->data + series_index(series_strips(sums->all_degrees), frequency),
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
