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

/* Where one field's modes and columns are, and what stands between the modes and the table. */
typedef struct {
    Complex *modes;
    Complex *plus, *minus;     /* the first order, on the table's first ring */
    Index plus_step, minus_step; /* to its next ring */
    const Both *factor;        /* [degree - first_degree], for even orders */
    double odd_sign;           /* what odd orders have besides */
} TableField;

static TARGET TableField table_field(const Table *table, const Link *link, const Array *modes, const Array *columns,
                                     Both *factor)
{
    int negative = link->spin2 + 2 * link->eth < 0;
    Index spin_order = table->spin2 / 2, half = table->spin2 % 2, step = columns->step[0];
    double eth = link->eth, s = 0.5 * link->spin2, spin_sign = spin_order % 2 ? -1 : 1;

    for (Index degree = table->first_degree; degree < table->end_degree; degree++) {
        double l = degree + 0.5 * half, mirror = (degree - spin_order) % 2 ? -1 : 1;
        double squared = (l - eth * s) * (l + eth * s + 1);
        double ladder = !link->eth ? 1 : squared > 0 ? -eth * sqrt(squared) : 0;
        Both signs = negative ? spin_sign * factors(half ? -mirror : mirror, 1) : factors(1, mirror);
        factor[degree - table->first_degree] = ladder * signs;
    }
    Complex *north = (Complex *)columns->data + link->column_field * columns->step[1];
    Complex *south = north + (table->rings - 1) * step;
    if (negative)
        return (TableField){complex_row(modes, link->mode_field), south, north + 1, -step, step, factor, -1};
    return (TableField){complex_row(modes, link->mode_field), north, south + 1, step, -step, factor, 1};
}

/* One field's input for an order, as every `stride`-th of `in`. */
INLINE void read_field(const Table *table, const TableField field, OrderShape shape, Index order, Both *in,
                       int stride, int forward)
{
    if (forward) {
        Index column = 2 * (order - table->first_order);
        for (Index ring = shape.first_ring; ring < shape.first_ring + shape.rings; ring++, in += stride)
            *in = both(field.plus[ring * field.plus_step + column], field.minus[ring * field.minus_step + column]);
        return;
    }
    const int64_t *plus = table->plus, *minus = table->minus;
    double sign = order % 2 ? field.odd_sign : 1;
    for (Index i = shape.skipped; i < shape.skipped + shape.degrees; i++, in += stride)
        *in = sign * field.factor[i] * both(field.modes[plus[i] + order], field.modes[minus[i] - order]);
}

INLINE void write_row(const Table *table, const TableField *field, OrderShape shape, Index order, Index row, Both sum,
                      int forward)
{
    if (forward) {
        Index i = shape.skipped + row;
        sum *= (order % 2 ? field->odd_sign : 1) * field->factor[i];
        field->modes[table->minus[i] - order] = minus_of(sum);
        field->modes[table->plus[i] + order] = plus_of(sum); /* last, since the integer m = -0 has the same place */
    } else {
        Index ring = shape.first_ring + row, column = 2 * (order - table->first_order);
        field->plus[ring * field->plus_step + column] = plus_of(sum);
        field->minus[ring * field->minus_step + column] = minus_of(sum);
    }
}

/* One order of `count` fields. */
INLINE void apply_order(const Table *table, const double *entries, OrderShape shape, Index order,
                        const TableField *given, int count, Both *in, int forward)
{
    enum { MOST_VECTORS = COLUMNS * FIELDS_AT_ONCE / WIDTH };
    const int vectors = COLUMNS * count / WIDTH;
    const Index rows = forward ? shape.degrees : shape.rings, terms = forward ? shape.rings : shape.degrees;
    TableField fields[FIELDS_AT_ONCE];

    UNROLLED for (int f = 0; f < count; f++) {
        fields[f] = given[f];
        read_field(table, fields[f], shape, order, in + f, count, forward);
    }
    for (Index first = 0; first < rows; first += PANEL_ROWS) {
        Vector sum[PANEL_ROWS][MOST_VECTORS] = {0};
        const Vector *x = (const Vector *)in;
        for (Index term = 0; term < terms; term++, entries += PANEL_ROWS, x += vectors) {
            SOON(entries, 16 * LINE);
            UNROLLED for (int r = 0; r < PANEL_ROWS; r++)
                UNROLLED for (int v = 0; v < vectors; v++) {
                    sum[r][v] += entries[r] * x[v];
                    PIN(sum[r][v]);
                }
        }
        UNROLLED for (int r = 0; r < PANEL_ROWS; r++)
            UNROLLED for (int f = 0; f < count; f++)
                if (first + r < rows) {
#if WIDTH == 4
                    Both total = sum[r][f];
#else
                    Both total = both(sum[r][0], sum[r][1]);
#endif
                    write_row(table, &fields[f], shape, order, first + r, total, forward);
                }
    }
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
    double *memory = malloc((longest + count * degrees) * sizeof(Both) + LINE);
    TableField *fields = malloc((count + 1) * sizeof *fields);
    int ok = memory && fields;

    if (ok) {
        Both *in = (Both *)on_a_line(memory), *factor = in + longest;
        for (Index f = 0; f < count; f++)
            fields[f] = table_field(table, links + f, modes, columns, factor + f * degrees);
        if (table->forward)
            apply_orders(*table, fields, count, in, 1);
        else
            apply_orders(*table, fields, count, in, 0);
    }
    free(memory);
    free(fields);
    return ok;
}
