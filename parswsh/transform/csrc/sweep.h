/* The inner part of the sums: for every order m, field and column,
 *
 *     out[lane] += sum over rows of u_m[row][lane] in[row],
 *
 * where u is the rescaled Delta of delta.c, made as it is needed. Backward, rows are degrees and lanes are
 * frequencies. Forward, they change places. Each level of memory holds one level of the loops:
 *
 *     registers   the sums of one pair of orders, for LANES lanes
 *     L1          a block of u, of ROW_STRIPS strips by LANES lanes, while it runs through a stage of orders
 *     L2          the inputs of those orders, for a panel of rows, while all blocks of that panel pass
 *     beyond      the outputs, and the blocks of u between one stage and the next
 */
#include "delta.h"
#include "vectors.h"

#ifndef TUNE_ROWS
#define TUNE_ROWS 8
#endif
enum {
    ROW_STRIPS = TUNE_ROWS,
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

typedef struct {
    const Sums *sums;
    Index fields;
    Index first_pair, end_pair;     /* the stage */
    Index first_strip, panel;       /* the panel: its first strip of rows, and the most that it holds */
    Operand in;                     /* [...] is [parity][strip - first_strip][row][column] */
    Operand out;                    /* [...] is [strip][parity][column][lane] */
    double *state;                  /* the next block of u: [row][lower, upper][lane] */
    int keeps_state;                /* for a later stage */
} Sweep;

/* What one pair of orders of one field needs of a block. */
typedef struct {
    double *state;
    Index strips;
    const double *x, *q_squared, *in;
    double *out;
    Index in_step, out_step; /* from the lower order to the upper */
    uintptr_t upcoming;
} Work;

/* The sums of the orders from `lowest` to `highest`, where 0 is the lower of the pair and 1 the upper.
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
            UNROLLED for (int c = 0; c < COLUMNS; c++) {
                sum[k][c][v] = (Vector){0};
#ifndef NO_OUT_PF
                if (v * WIDTH % STRIP == 0)
                    SOON(work.out + k * work.out_step + c * STRIP + AT(v, 2 * CHUNK), 0);
#endif
            }
        }
    ROLLED for (Index strip = 0; strip < work.strips; strip++) {
#ifndef NO_STATE_PF
        if (advance && lowest == 0) {
            UNROLLED for (int i = 0; i < LANE_STRIPS; i++)
                LATER(work.upcoming, i * LINE);
            work.upcoming += LANE_STRIPS * LINE;
        }
#endif
        UNROLLED for (int r = 0; r < STRIP; r++, u += 2 * VECTORS) {
            Vector delta[2][VECTORS];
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
    UNROLLED for (int k = lowest; k <= highest; k++)
        UNROLLED for (int v = 0; v < vectors; v++)
            UNROLLED for (int c = 0; c < COLUMNS; c++)
                *(Vector *)(work.out + k * work.out_step + c * STRIP + AT(v, 2 * CHUNK)) += sum[k][c][v];
#undef AT
}

/* Only AVX-512 has the registers for both orders at once. */
INLINE void accumulate_pair(Work work, Index lane_strips, int forward, int advance)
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

/* Runs one block, named by its first strips of rows and of lanes, through the stage. */
INLINE void sweep_block(Sweep *sweep, int depth_parity, int parity, Index row_strip, Index lane_strip, int forward)
{
    const Sums *sums = sweep->sums;
    const Tile *tiles[ROW_STRIPS][LANE_STRIPS];
    int start[ROW_STRIPS][LANE_STRIPS];
    Index depth_strip = forward ? lane_strip : row_strip, frequency_strip = forward ? row_strip : lane_strip;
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
                 .out_step = sweep->out.order};
    sweep->state += sweep->keeps_state * height * STRIP * 2 * LANES;
    work.upcoming = (uintptr_t)sweep->state;

    Index in_at = ((forward ? parity : depth_parity) * sweep->panel + row_strip - sweep->first_strip) * CHUNK;
    Index out_at = (2 * lane_strip + (forward ? depth_parity : parity)) * CHUNK;
    Index pair = smaller(highest, sweep->end_pair - 1), next_start = pair, lane_strips = 0;
    for (; pair >= sweep->first_pair; pair--) {
        if (pair == next_start) {
            next_start = -1;
            for (Index row = 0; row < height; row++)
                for (Index lane = 0; lane < LANE_STRIPS; lane++) {
                    Index own = start[row][lane];
                    if (own == pair || pair == highest)
                        place_tile(own == pair ? tiles[row][lane] : NULL,
                                   work.state + (row * 2 * LANES + lane) * STRIP, forward);
                    if (own >= pair) {
                        work.strips = larger(work.strips, row + 1);
                        lane_strips = larger(lane_strips, lane + 1);
                    } else {
                        next_start = larger(next_start, own);
                    }
                }
        }
        Index order = 2 * (pair - sweep->first_pair);
        work.x = sums->multiplier[2 * pair + depth_parity] + depth_strip * 2 * STRIP;
        UNROLLED for (int i = 0; forward && i < 2 * LANE_STRIPS; i++)
            SOON(sums->multiplier[2 * larger(pair - 1, 0) + depth_parity], (depth_strip * 2 + i) * LINE);
        work.in = sweep->in.data + order * sweep->in.order + in_at;
        work.out = sweep->out.data + order * sweep->out.order + out_at;
        accumulate_pair(work, lane_strips, forward, 1);
        work.upcoming += work.strips * LANE_STRIPS * LINE;
        for (Index field = 1; field < sweep->fields; field++) {
            work.in += sweep->in.field;
            work.out += sweep->out.field;
            accumulate_pair(work, lane_strips, 0, 0);
        }
    }
}

/* Every stage visits the blocks in the same order, which is how each finds its state again. */
INLINE void sweep_panel(Sweep *sweep, Index row_strips, Index lane_strips, int forward)
{
    Index end = smaller(row_strips, sweep->first_strip + sweep->panel);

    for (int depth_parity = 0; depth_parity < 2; depth_parity++)
        for (int parity = 0; parity < 2; parity++) {
            if (!sweep->sums->strips[depth_parity] || !sweep->sums->tiles[depth_parity]->tiles[parity])
                continue;
            for (Index lane_strip = 0; lane_strip < lane_strips; lane_strip += LANE_STRIPS)
                for (Index row_strip = sweep->first_strip; row_strip < end; row_strip += ROW_STRIPS)
                    sweep_block(sweep, depth_parity, parity, row_strip, lane_strip, forward);
        }
}
