/* The sums over Delta, between coefficients a and the cosine or sine series c in theta:
 *
 *     backward   c[m][q] = sum over l of w(l, m, q) a[l][m]
 *     forward    a[l][m] = sum over q of w(l, m, q) c[m][q],    w = +-sqrt((2l + 1) / pi) Delta^l_qs Delta^l_qm.
 *
 * The orders are taken in stages, from the highest down, as the recursion runs. In each stage,
 *
 *     modes or series --pack--> rows [row][column] --sweep--> strips [column][lane] --turn--> series or modes
 */
#include "modes.h"
#include "raising.h"
#include "sweep.h"

/* A long stage saves trips of the recursion's state through memory, and a short one keeps its series in L2. */
INLINE Index stage_doublets(const Sums *sums, Index fields)
{
    return smaller(sums->doublets, (sums->highest > 512 ? 32 : 16) / (fields > 1 ? 2 : 1));
}

/* Turns a strip of both parities, in place, from [parity][column][lane] into [2 lane + parity][column]. */
INLINE void turn_strip(double *strip)
{
    double turned[2 * CHUNK];
    transpose(strip, turned, 2 * COLUMNS, STRIP);
    transpose(strip + CHUNK, turned + COLUMNS, 2 * COLUMNS, STRIP);
    UNROLLED for (int i = 0; i < 2 * STRIP; i++)
        ((Both *)strip)[i] = ((Both *)turned)[i];
}

/* Where the panel holds the n-th of its depths or frequencies. */
INLINE Index in_panel(const Sweep *sweep, Index n) { return (n & 1) * sweep->panel * CHUNK + (n >> 1) * COLUMNS; }

INLINE Orders orders_of(const Sweep *sweep, const Array *modes, const int64_t *spins2, Index field)
{
    Index origin = sweep->sums->first_order;
    return (Orders){complex_row(modes, field), spins2[field] < 0, origin + 2 * sweep->first_doublet,
                    origin + 2 * sweep->end_doublet};
}

/* The strips of depths that reach the stage's orders. */
INLINE Index live_strips(const Sweep *sweep)
{
    const Sums *sums = sweep->sums;
    return smaller(sums->strips[0], series_strips(sums->highest - sums->first_order - 2 * sweep->first_doublet));
}

static TARGET void pack_modes(const Sweep *sweep, const Array *modes, const int64_t *spins2)
{
    Index first = 2 * STRIP * sweep->first_strip;
    Index count = 2 * STRIP * smaller(sweep->panel, live_strips(sweep) - sweep->first_strip);

    for (Index field = 0; field < sweep->fields; field++) {
        Orders orders = orders_of(sweep, modes, spins2, field);
        for (Index n = 0; n < count; n++) {
            double *row = of_order(sweep->in, 0, field) + in_panel(sweep, n);
            /* A constant flag, so that each case compiles to a loop of its own. */
            if (sweep->sums->lifted)
                read_depth(sweep->sums, orders, first + n, row, sweep->in.order, 1);
            else
                read_depth(sweep->sums, orders, first + n, row, sweep->in.order, 0);
        }
    }
}

static TARGET void unpack_modes(const Sweep *sweep, const Array *modes, const int64_t *spins2)
{
    for (Index field = 0; field < sweep->fields; field++) {
        Orders orders = orders_of(sweep, modes, spins2, field);
        for (Index first = 0; first < 2 * STRIP * live_strips(sweep); first += 2 * STRIP) {
            for (Index k = 0; k < orders.end - orders.first; k++)
                turn_strip(of_order(sweep->out, k, field) + first * COLUMNS);
            for (Index depth = first; depth < first + 2 * STRIP; depth++) {
                const double *row = of_order(sweep->out, 0, field) + depth * COLUMNS;
                if (sweep->sums->lifted)
                    write_depth(sweep->sums, orders, depth, row, sweep->out.order, 1);
                else
                    write_depth(sweep->sums, orders, depth, row, sweep->out.order, 0);
            }
        }
    }
}

INLINE Index kept_frequencies(const Sums *sums, Index k)
{
    return smaller(sums->frequencies[k], 2 * STRIP * series_strips(sums->highest));
}

/* The recursion holds the upper order of a doublet divided by q, which this and the next make good. */
static TARGET void pack_series(const Sweep *sweep, Operand series, Carry *carry)
{
    const Sums *sums = sweep->sums;
    Index first = 2 * STRIP * sweep->first_strip;
    Index count = 2 * STRIP * smaller(sweep->panel, series_strips(sums->highest) - sweep->first_strip);
    const double *q = sums->q + first;

    for (Index k = 2 * sweep->first_doublet; k < 2 * sweep->end_doublet; k++)
        for (Index field = 0; field < sweep->fields; field++, carry++) {
            const Both *terms = (const Both *)of_order(series, k, field) + first, *own_row = terms;
            double *rows = of_order(sweep->in, k - 2 * sweep->first_doublet, field);
            Index all = kept_frequencies(sums, k), given = smaller(count, all - first);
            Index n = 0, apart = in_panel(sweep, 1);
            Both lowered[2 * STRIP * ROW_STRIPS];
            if (sums->raised && given > 0) {
                lower_series(sums, sums->first_order + k, terms, lowered, first, given, all, carry);
                terms = lowered;
            }
            for (; n + 1 < given; n += 2, rows += COLUMNS) {
                SOON(own_row + n, series.order * sizeof(double));
                *(Both *)rows = k % 2 ? q[n] * terms[n] : terms[n];
                *(Both *)(rows + apart) = k % 2 ? q[n + 1] * terms[n + 1] : terms[n + 1];
            }
            for (; n < count; n += 2, rows += COLUMNS) {
                *(Both *)rows = n < given ? (k % 2 ? q[n] : 1) * terms[n] : (Both){0};
                *(Both *)(rows + apart) = (Both){0};
            }
        }
}

static TARGET void finish_series(const Sweep *sweep, Index width)
{
    const Sums *sums = sweep->sums;

    for (Index k = 2 * sweep->first_doublet; k < 2 * sweep->end_doublet; k++)
        for (Index field = 0; field < sweep->fields; field++) {
            Both *terms = (Both *)of_order(sweep->out, k - 2 * sweep->first_doublet, field);
            Index kept = kept_frequencies(sums, k);
            for (Index first = 0; first < kept; first += 2 * STRIP) {
                turn_strip((double *)(terms + first));
                if (k % 2)
                    UNROLLED for (int n = 0; n < 2 * STRIP; n++)
                        terms[first + n] *= sums->q[first + n];
            }
            if (sums->raised)
                raise_series(sums, sums->first_order + k, terms, kept);
            memset(terms + kept, 0, (width / COLUMNS - kept) * sizeof(Both));
        }
}

static __attribute__((noinline)) TARGET void sweep_backward(Sweep *sweep)
{
    Index frequency_strips = series_strips(sweep->sums->highest);
    sweep_panel(sweep, frequency_strips, frequency_strips, 0);
}

static __attribute__((noinline)) TARGET void sweep_forward(Sweep *sweep)
{
    sweep_panel(sweep, sweep->sums->strips[0], live_strips(sweep), 1);
}

/* Sets `series` (orders, fields, width) backward, and the plan's part of `modes` (fields, count) forward. */
static TARGET int sums_run(const Sums *sums, int forward, const Array *modes, const Array *series,
                           const int64_t *spins2)
{
    Operand terms = {series->data, series->step[0], series->step[1]};
    Index fields = modes->shape[0], stage = stage_doublets(sums, fields);

    for (Index field = 0; forward && field < fields; field++)
        clear_low_degrees(sums, complex_row(modes, field));
    for (Index k = 2 * sums->doublets; !forward && k < series->shape[0]; k++)
        for (Index field = 0; field < fields; field++)
            memset(of_order(terms, k, field), 0, series->shape[2] * sizeof(double));
    if (!stage || !fields)
        return 1;

    /* The steps are odd numbers of cache lines, which spreads the orders over the cache's sets. */
    Index depth_strips = sums->strips[0], frequency_strips = series_strips(sums->highest);
    Index row_strips = forward ? frequency_strips : depth_strips;
    Sweep sweep = {sums, fields, .keeps_state = sums->doublets > stage};
    sweep.panel = smaller(row_strips, ROW_STRIPS);
    sweep.in.field = 2 * CHUNK * sweep.panel;
    sweep.in.order = fields * sweep.in.field + STRIP;
    sweep.out.field = 2 * CHUNK * depth_strips;
    sweep.out.order = fields * sweep.out.field + STRIP;

    Index parities = sums->tiles[0]->tiles[0] && sums->tiles[0]->tiles[1] ? 4 : 2;
    /* Each strip of depths has one strip of frequencies fewer than the last, and a block may round both up. */
    Index plane = (depth_strips + 1) * (frequency_strips + 1) - depth_strips * (depth_strips - 1) / 2;
    Index tiles = sweep.keeps_state ? parities * plane : ROW_STRIPS * LANE_STRIPS;
    Index in_size = 2 * stage * sweep.in.order, out_size = forward ? 2 * stage * sweep.out.order : 0;
    Index carry_size = 2 * stage * fields * sizeof(Carry) / sizeof(double);
    double *scratch = malloc((carry_size + STRIP + in_size + out_size) * sizeof(double) + tiles * sizeof(Tile));
    if (!scratch)
        return 0;
    sweep.in.data = on_a_line(scratch + carry_size);
    sweep.out.data = sweep.in.data + in_size;

    for (sweep.end_doublet = sums->doublets; sweep.end_doublet > 0; sweep.end_doublet = sweep.first_doublet) {
        sweep.first_doublet = (sweep.end_doublet - 1) / stage * stage;
        sweep.state = sweep.in.data + in_size + out_size;
        if (!forward)
            sweep.out = (Operand){of_order(terms, 2 * sweep.first_doublet, 0), terms.order, terms.field};

        for (sweep.first_strip = 0; sweep.first_strip < row_strips; sweep.first_strip += sweep.panel)
            if (forward) {
                pack_series(&sweep, terms, (Carry *)scratch);
                sweep_forward(&sweep);
            } else {
                pack_modes(&sweep, modes, spins2);
                sweep_backward(&sweep);
            }

        if (forward)
            unpack_modes(&sweep, modes, spins2);
        else
            finish_series(&sweep, series->shape[2]);
    }
    free(scratch);
    return 1;
}
