/* The inner part of the sums: for every order m, field and column,
 *
 *     out[lane] += sum over rows of u_m[row][lane] in[row],
 *
 * where u is the rescaled Delta of delta.c, made as it is needed. Backward, rows are degrees and lanes are
 * frequencies. Forward, they change places. Each level of memory holds one level of the loops:
 *
 *     registers   the sums of one doublet, for LANES lanes
 *     L1          a block of u, a panel of ROW_STRIPS strips by LANES lanes, while it runs through a stage of orders
 *     L2          the inputs of those orders for that panel, while all of its blocks pass
 *     beyond      the outputs, and the blocks of u between one stage and the next
 */
#include "delta.h"
#include "vectors.h"

enum {
    ROW_STRIPS = 8,
    LANE_STRIPS = WIDTH == 8 ? 2 : 1,
    LANES = LANE_STRIPS * STRIP,
    VECTORS = LANES / WIDTH,
    CHUNK = COLUMNS * STRIP, /* doubles in one strip of one order of one field */
};

/* [order - the stage's lowest][field][...] */
typedef struct {
    double *data;
    Index order, field; /* steps, in doubles */
} Operand;

INLINE double *of_order(Operand operand, Index order, Index field)
{
    return operand.data + order * operand.order + field * operand.field;
}

typedef struct {
    const Sums *sums;
    Index fields;
    Index first_doublet, end_doublet;     /* the stage */
    Index first_strip, panel;       /* the panel: its first strip of rows, and the most that it holds */
    Operand in;                     /* [...] is [parity][strip - first_strip][row][column] */
    Operand out;                    /* [...] is [strip][parity][column][lane] */
    double *state;                  /* the next block of u: [row][lower, upper][lane] */
    int keeps_state;                /* for a later stage */
    Index unset_strips;             /* of the lanes at hand, while their output has yet to be set to zero */
} Sweep;

/* What one doublet of one field needs of a block. */
typedef struct {
    double *state;
    Index strips;
    const double *x, *q_squared, *in;
    double *out;
    Index in_step, out_step; /* from the lower order to the upper */
    Index next_out;          /* bytes to the output of the next doublet */
    uintptr_t upcoming;      /* a part of the next block */
} Work;

/* The sums of the orders from `lowest` to `highest`, where 0 is the lower of the doublet and 1 the upper.
 * The first field also advances the recursion. */
INLINE void accumulate(Work work, int lowest, int highest, int vectors, int forward, int advance)
{
#define AT(v, strip_step) ((v) * WIDTH / STRIP * (strip_step) + (v) * WIDTH % STRIP)
    Vector sum[2][COLUMNS][VECTORS], lane_factor[2][VECTORS];
    const double *row_factor = forward ? work.q_squared : work.x, *in[2] = {work.in, work.in + work.in_step};
    Vector *u = (Vector *)work.state;

    UNROLLED for (int k = lowest; k <= highest; k++)
        UNROLLED for (int v = 0; v < vectors; v++) {
            lane_factor[k][v] = *(const Vector *)(forward ? work.x + k * STRIP + AT(v, 2 * STRIP)
                                                          : work.q_squared + v * WIDTH);
            UNROLLED for (int c = 0; c < COLUMNS; c++)
                sum[k][c][v] = (Vector){0};
        }
    ROLLED for (Index strip = 0; strip < work.strips; strip++) {
        const double *next_out = work.out + (strip / COLUMNS & 1) * work.out_step + strip % COLUMNS * STRIP;
        UNROLLED for (int r = 0; r < STRIP; r++, u += 2 * VECTORS) {
            Vector delta[2][VECTORS];
            /* One line at a time, since a burst would hold up the sums. */
            if (lowest == 0 && r % 4 == 0 && r / 4 < LANE_STRIPS)
                LATER(next_out + r / 4 * 2 * CHUNK, work.next_out);
            if (advance && highest == 1 && r % 4 == 2 && r / 4 < LANE_STRIPS)
                LATER(work.upcoming, (strip * LANE_STRIPS + r / 4) * LINE);
            UNROLLED for (int v = 0; v < vectors; v++) {
                Vector lower = u[v], upper = u[VECTORS + v];
                if (advance && highest == 1)
                    u[VECTORS + v] = upper = forward ? lane_factor[1][v] * lower - upper
                                                     : row_factor[STRIP + r] * lower - upper;
                if (advance && lowest == 0)
                    u[v] = lower = row_factor[r] * lane_factor[0][v] * upper - lower;
                delta[0][v] = lower;
                delta[1][v] = upper;
            }
            UNROLLED for (int k = highest; k >= lowest; k--)
                UNROLLED for (int c = 0; c < COLUMNS; c++)
                    UNROLLED for (int v = 0; v < vectors; v++) {
                        sum[k][c][v] += in[k][r * COLUMNS + c] * delta[k][v];
                        PIN(sum[k][c][v]);
                    }
        }
        row_factor += forward ? STRIP : 2 * STRIP;
        in[0] += CHUNK;
        in[1] += CHUNK;
    }
    for (Index line = work.strips; lowest == 0 && line < 2 * COLUMNS; line++)
        UNROLLED for (int i = 0; i < LANE_STRIPS; i++)
            LATER(work.out + line / COLUMNS * work.out_step + line % COLUMNS * STRIP + i * 2 * CHUNK, work.next_out);
    UNROLLED for (int k = lowest; k <= highest; k++)
        UNROLLED for (int v = 0; v < vectors; v++)
            UNROLLED for (int c = 0; c < COLUMNS; c++)
                *(Vector *)(work.out + k * work.out_step + c * STRIP + AT(v, 2 * CHUNK)) += sum[k][c][v];
#undef AT
}

/* Only AVX-512 has the registers for both orders at once. */
INLINE void accumulate_doublet(Work work, Index lane_strips, int forward, int advance)
{
    if (WIDTH < 8) {
        accumulate(work, 1, 1, VECTORS, forward, advance);
        accumulate(work, 0, 0, VECTORS, forward, advance);
    } else if (lane_strips == 1) {
        accumulate(work, 0, 1, 1, forward, advance);
    } else {
        accumulate(work, 0, 1, VECTORS, forward, advance);
    }
}

/* Four rows of four, transposed into rows that are `step` apart. */
INLINE void transpose(const double *from, double *to, Index step, int rows)
{
    UNROLLED for (int j = 0; j < rows; j += 2) {
        const double *column = from + j;
        Both a = both(*(const Complex *)column, *(const Complex *)(column + 2 * STRIP));
        Both b = both(*(const Complex *)(column + STRIP), *(const Complex *)(column + 3 * STRIP));
        *(Both *)(to + j * step) = (Both){a[0], b[0], a[2], b[2]};
        *(Both *)(to + (j + 1) * step) = (Both){a[1], b[1], a[3], b[3]};
    }
}

/* Puts a tile into its place in a block. Until it starts, it is zero there, and the recursion leaves it so. */
INLINE void place_tile(const Tile *tile, double *state, int forward)
{
    for (int k = 0; k < 2; k++)
        if (tile && forward)
            for (int r = 0; r < STRIP; r += 4)
                transpose(tile->u[k][r], state + k * LANES + r, 2 * LANES, STRIP);
        else
            UNROLLED for (int r = 0; r < STRIP; r++)
                UNROLLED for (int j = 0; j < STRIP; j += WIDTH)
                    *(Vector *)(state + (2 * r + k) * LANES + j) =
                        tile ? *(const Vector *)&tile->u[k][r][j] : (Vector){0};
}

/* The output is set to zero as it is first needed, when the sums have already asked for its memory. */
INLINE void clear_doublets(const Sweep *sweep, Index first, Index end, Index at, Index strips)
{
    for (Index order = 2 * (first - sweep->first_doublet); strips && order < 2 * (end - sweep->first_doublet); order++)
        for (Index field = 0; field < sweep->fields; field++)
            for (Index strip = 0; strip < strips; strip++)
                UNROLLED for (int i = 0; i < CHUNK; i += WIDTH)
                    *(Vector *)(of_order(sweep->out, order, field) + at + 2 * strip * CHUNK + i) = (Vector){0};
}

/* Runs one block, the panel's rows by the lanes from one strip on, through the stage. */
INLINE void sweep_block(Sweep *sweep, int depth_parity, int parity, Index lane_strip, int forward)
{
    const Sums *sums = sweep->sums;
    const Tile *tiles[ROW_STRIPS][LANE_STRIPS];
    int start[ROW_STRIPS][LANE_STRIPS];
    Index depth_strip = forward ? lane_strip : sweep->first_strip;
    Index frequency_strip = forward ? sweep->first_strip : lane_strip;
    Index highest = -1, height = 0;

    memset(start, -1, sizeof start);
    for (Index d = 0; d < smaller(forward ? LANE_STRIPS : ROW_STRIPS, sums->strips[depth_parity] - depth_strip); d++) {
        const Tiles *own = &sums->tiles[depth_parity][depth_strip + d];
        for (Index f = 0; f < smaller(forward ? ROW_STRIPS : LANE_STRIPS, own->count - frequency_strip); f++) {
            Index row = forward ? f : d, lane = forward ? d : f;
            if ((start[row][lane] = own->start[parity][frequency_strip + f]) < 0)
                continue;
            tiles[row][lane] = &own->tiles[parity][frequency_strip + f];
            highest = larger(highest, start[row][lane]);
            height = larger(height, row + 1);
        }
    }
    Work work = {.state = sweep->state,
                 .q_squared = sums->q_squared[parity] + frequency_strip * STRIP,
                 .in_step = sweep->in.order,
                 .out_step = sweep->out.order,
                 .next_out = -2 * sweep->out.order * (Index)sizeof(double)};
    sweep->state += sweep->keeps_state * height * STRIP * 2 * LANES;
    work.upcoming = (uintptr_t)sweep->state;

    Index in_at = (forward ? parity : depth_parity) * sweep->panel * CHUNK;
    Index out_at = (2 * lane_strip + (forward ? depth_parity : parity)) * CHUNK;
    Index doublet = smaller(highest, sweep->end_doublet - 1), next_start = doublet, lane_strips = 0;
    if (doublet < sweep->first_doublet)
        return;
    Index unset_strips = sweep->unset_strips;
    sweep->unset_strips = 0;
    clear_doublets(sweep, doublet + 1, sweep->end_doublet, out_at, unset_strips);

    for (; doublet >= sweep->first_doublet; doublet--) {
        clear_doublets(sweep, doublet, doublet + 1, out_at, unset_strips);
        if (doublet == next_start) {
            next_start = -1;
            for (Index row = 0; row < height; row++)
                for (Index lane = 0; lane < LANE_STRIPS; lane++) {
                    Index own = start[row][lane];
                    if (own == doublet || doublet == highest)
                        place_tile(own == doublet ? tiles[row][lane] : NULL,
                                   work.state + (row * 2 * LANES + lane) * STRIP, forward);
                    if (own >= doublet) {
                        work.strips = larger(work.strips, row + 1);
                        lane_strips = larger(lane_strips, lane + 1);
                    } else {
                        next_start = larger(next_start, own);
                    }
                }
        }
        Index order = 2 * (doublet - sweep->first_doublet);
        work.x = sums->multiplier[2 * doublet + depth_parity] + depth_strip * 2 * STRIP;
        UNROLLED for (int i = 0; forward && i < 2 * LANE_STRIPS; i++)
            SOON(sums->multiplier[2 * larger(doublet - 1, 0) + depth_parity], (depth_strip * 2 + i) * LINE);
        work.in = sweep->in.data + order * sweep->in.order + in_at;
        work.out = sweep->out.data + order * sweep->out.order + out_at;
        accumulate_doublet(work, lane_strips, forward, 1);
        work.upcoming += work.strips * LANE_STRIPS * LINE;
        for (Index field = 1; field < sweep->fields; field++) {
            work.in += sweep->in.field;
            work.out += sweep->out.field;
            accumulate_doublet(work, lane_strips, 0, 0);
        }
    }
}

/* Every stage visits the blocks in the same order, which is how each finds its state again.
 * The first panel sets the `wanted` strips of the output, and later ones add to them. */
INLINE void sweep_panel(Sweep *sweep, Index lane_strips, Index wanted, int forward)
{
    for (int lane_parity = 0; lane_parity < 2; lane_parity++)
        for (Index lane_strip = 0; lane_strip < lane_strips; lane_strip += LANE_STRIPS) {
            sweep->unset_strips = sweep->first_strip ? 0 : larger(0, smaller(LANE_STRIPS, wanted - lane_strip));
            for (int row_parity = 0; row_parity < 2; row_parity++) {
                int depth_parity = forward ? lane_parity : row_parity, parity = forward ? row_parity : lane_parity;
                if (sweep->sums->strips[depth_parity] && sweep->sums->tiles[depth_parity]->tiles[parity])
                    sweep_block(sweep, depth_parity, parity, lane_strip, forward);
            }
            clear_doublets(sweep, sweep->first_doublet, sweep->end_doublet, (2 * lane_strip + lane_parity) * CHUNK,
                        sweep->unset_strips);
        }
}
