/* The tabulated stage, straight between modes and rings: for each order, a real matrix times four columns of each field.
 *
 *     backward    f_m(theta_j) = sum over l of T[m][l][j] a_lm
 *     forward     a_lm = sum over j of T[m][l][j] f_m(theta_j)
 *
 * One table serves both signs of m and of s, since
 *
 *     d(s, -m, theta) = (-1)^(l-s) d(s, m, pi - theta)        d(-s, -m) = (-1)^(s-m) d(s, m)
 *
 * So of +m and -m, the one whose sign is not that of s takes the rings from south to north. table.h has the layout.
 */
#include <math.h>

#include "table.h"
#include "vectors.h"

/* Their sums fill twelve registers. */
enum { FIELDS_AT_ONCE = WIDTH == 4 ? 2 : 1 };

/* One field's columns of +m and -m on some ring, and the steps to the table's next ring. */
typedef struct {
    Complex *plus, *minus;
    Index plus_step, minus_step;
} Cursor;

/* Where one field's modes and columns are, and what stands between its modes and the table. */
typedef struct {
    Complex *modes;
    Cursor columns;        /* at the first order and the first ring */
    const Both *factor[2]; /* for even and odd orders: [degree - first_degree] */
} TableField;

/* `factor` has room for two rows of the degrees. */
static TARGET TableField table_field(const Table *table, const Link *link, const Array *modes, const Array *columns,
                                     Both *factor)
{
    int negative = link->spin2 + 2 * link->eth < 0;
    Index spin_order = table->spin2 / 2, half = table->spin2 % 2, degrees = table->end_degree - table->first_degree;
    double eth = link->eth, s = 0.5 * link->spin2, spin_sign = spin_order % 2 ? -1 : 1;

    for (Index i = 0, degree = table->first_degree; i < degrees; i++, degree++) {
        double l = degree + 0.5 * half, mirror = (degree - spin_order) % 2 ? -1 : 1;
        double squared = (l - eth * s) * (l + eth * s + 1);
        double ladder = !link->eth ? 1 : squared > 0 ? -eth * sqrt(squared) : 0;
        factor[i] = ladder * (negative ? spin_sign * factors(half ? -mirror : mirror, 1) : factors(1, mirror));
        factor[degrees + i] = negative ? -factor[i] : factor[i];
    }
    Index step = columns->step[0];
    Complex *north = (Complex *)columns->data + link->column_field * columns->step[1];
    Complex *south = north + (table->rings - 1) * step;
    Cursor first = negative ? (Cursor){south, north + 1, -step, step} : (Cursor){north, south + 1, step, -step};
    return (TableField){complex_row(modes, link->mode_field), first, {factor, factor + degrees}};
}

INLINE void advance(Cursor *at, Index rings)
{
    at->plus += rings * at->plus_step;
    at->minus += rings * at->minus_step;
}

/* The sums of one panel: sum[row][field] = sum over terms of entries[term][row] in[term][field]. */
INLINE void sum_panel(const double *entries, const Both *in, Index terms, int fields, Both sums[][FIELDS_AT_ONCE])
{
    enum { MOST_VECTORS = COLUMNS * FIELDS_AT_ONCE / WIDTH };
    const int vectors = COLUMNS * fields / WIDTH;
    const Vector *x = (const Vector *)in;
    Vector sum[PANEL_ROWS][MOST_VECTORS] = {0};

    for (const double *end = entries + terms * PANEL_ROWS; entries < end; entries += PANEL_ROWS, x += vectors) {
        SOON(entries, 16 * LINE);
        UNROLLED for (int r = 0; r < PANEL_ROWS; r++)
            UNROLLED for (int v = 0; v < vectors; v++) {
                sum[r][v] += entries[r] * x[v];
                PIN(sum[r][v]);
            }
    }
    UNROLLED for (int r = 0; r < PANEL_ROWS; r++)
        UNROLLED for (int f = 0; f < fields; f++)
#if WIDTH == 4
            sums[r][f] = sum[r][f];
#else
            sums[r][f] = both(sum[r][0], sum[r][1]);
#endif
}

/* One order of `count` fields, from the modes to the rings. */
INLINE void order_backward(const Table *table, const double *entries, OrderShape shape, Index order,
                           const TableField *fields, int count, Cursor *at, Both *in)
{
    const int64_t *plus = table->plus + shape.skipped, *minus = table->minus + shape.skipped;
    const Complex *modes[FIELDS_AT_ONCE];
    const Both *factor[FIELDS_AT_ONCE];

    UNROLLED for (int f = 0; f < count; f++) {
        modes[f] = fields[f].modes;
        factor[f] = fields[f].factor[order % 2] + shape.skipped;
    }
    for (Index i = 0; i < shape.degrees; i++) {
        Index at_plus = plus[i] + order, at_minus = minus[i] - order;
        UNROLLED for (int f = 0; f < count; f++)
            in[i * count + f] = factor[f][i] * both(modes[f][at_plus], modes[f][at_minus]);
    }
    for (Index left = shape.rings; left > 0; left -= PANEL_ROWS, entries += shape.degrees * PANEL_ROWS) {
        Both sums[PANEL_ROWS][FIELDS_AT_ONCE];
        sum_panel(entries, in, shape.degrees, count, sums);
        UNROLLED for (int r = 0; r < PANEL_ROWS; r++) {
            if (r == left)
                break;
            UNROLLED for (int f = 0; f < count; f++) {
                TO_WRITE(at[f].plus, LINE); /* the next two orders, which another rank may have read last */
                *at[f].plus = plus_of(sums[r][f]);
                *at[f].minus = minus_of(sums[r][f]);
                advance(at + f, 1);
            }
        }
    }
}

/* Its transpose. */
INLINE void order_forward(const Table *table, const double *entries, OrderShape shape, Index order,
                          const TableField *fields, int count, Cursor *at, Both *in)
{
    const int64_t *plus = table->plus + shape.skipped, *minus = table->minus + shape.skipped;
    Complex *modes[FIELDS_AT_ONCE];
    const Both *factor[FIELDS_AT_ONCE];

    UNROLLED for (int f = 0; f < count; f++) {
        modes[f] = fields[f].modes;
        factor[f] = fields[f].factor[order % 2] + shape.skipped;
    }
    for (Index ring = 0; ring < shape.rings; ring++)
        UNROLLED for (int f = 0; f < count; f++) {
            LATER(at[f].plus, LINE);
            in[ring * count + f] = both(*at[f].plus, *at[f].minus);
            advance(at + f, 1);
        }
    for (Index first = 0; first < shape.degrees; first += PANEL_ROWS, entries += shape.rings * PANEL_ROWS) {
        Both sums[PANEL_ROWS][FIELDS_AT_ONCE];
        sum_panel(entries, in, shape.rings, count, sums);
        UNROLLED for (int r = 0; r < PANEL_ROWS; r++) {
            if (first + r == shape.degrees)
                break;
            Index at_plus = plus[first + r] + order, at_minus = minus[first + r] - order;
            UNROLLED for (int f = 0; f < count; f++) {
                Both sum = factor[f][first + r] * sums[r][f];
                modes[f][at_minus] = minus_of(sum);
                modes[f][at_plus] = plus_of(sum); /* last, since the integer m = -0 has the same place */
            }
        }
    }
}

INLINE void apply_order(const Table *table, const double *entries, OrderShape shape, Index order,
                        const TableField *fields, int count, Both *in, int forward)
{
    Cursor at[FIELDS_AT_ONCE];

    UNROLLED for (int f = 0; f < count; f++) {
        at[f] = fields[f].columns;
        at[f].plus += 2 * (order - table->first_order);
        at[f].minus += 2 * (order - table->first_order);
        advance(at + f, shape.first_ring);
    }
    if (forward)
        order_forward(table, entries, shape, order, fields, count, at, in);
    else
        order_backward(table, entries, shape, order, fields, count, at, in);
}

/* There is no harmonic with l < |s|. */
INLINE void clear_below_spin(const Table *table, Index order, Index skipped, Complex *modes)
{
    Index end = smaller(skipped, table->end_degree - table->first_degree);
    for (Index i = larger(order - table->first_degree, 0); i < end; i++)
        modes[table->plus[i] + order] = modes[table->minus[i] - order] = (Complex){0};
}

/* All fields take an order's matrix in turn, while it is in cache. */
INLINE void apply_orders(const Table table, const TableField *fields, Index count, Both *in, int forward)
{
    const double *entries = table.entries;

    for (Index order = table.first_order; order < table.end_order; order++) {
        OrderShape shape = order_shape(&table, order);
        Index f = 0;
        for (; f + FIELDS_AT_ONCE <= count; f += FIELDS_AT_ONCE)
            apply_order(&table, entries, shape, order, fields + f, FIELDS_AT_ONCE, in, forward);
        if (f < count)
            apply_order(&table, entries, shape, order, fields + f, 1, in, forward);
        for (f = 0; forward && f < count; f++)
            clear_below_spin(&table, order, shape.skipped, fields[f].modes);
        entries += order_entries(shape, forward);
    }
}

static TARGET int apply_table(const Table *table, const Link *links, Index count, const Array *modes,
                              const Array *columns)
{
    Index degrees = table->end_degree - table->first_degree, longest = FIELDS_AT_ONCE * larger(degrees, table->rings);
    double *memory = malloc((longest + 2 * count * degrees) * sizeof(Both) + LINE);
    TableField *fields = malloc((count + 1) * sizeof *fields);
    int ok = memory && fields;

    if (ok) {
        Both *in = (Both *)on_a_line(memory), *factor = in + longest;
        for (Index f = 0; f < count; f++)
            fields[f] = table_field(table, links + f, modes, columns, factor + 2 * f * degrees);
        if (table->forward)
            apply_orders(*table, fields, count, in, 1);
        else
            apply_orders(*table, fields, count, in, 0);
    }
    free(memory);
    free(fields);
    return ok;
}
