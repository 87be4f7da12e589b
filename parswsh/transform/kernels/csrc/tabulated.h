/* The tabulated stage, between modes and rings: for each order, a real matrix times four columns of each field.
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

/* So many fields of a panel, or panels of a field, have sums that fill twelve registers. */
enum { AT_ONCE = WIDTH == 4 ? 2 : 1 };

/* One field's columns of an order, on the ring where the table has +m and on its mirror image. They move inwards. */
typedef struct {
    Complex *ring, *mirror;
    Index step;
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
    Cursor first = negative ? (Cursor){south, north, -step} : (Cursor){north, south, step};
    return (TableField){complex_row(modes, link->mode_field), first, {factor, factor + degrees}};
}

INLINE void advance(Cursor *at, Index rings)
{
    at->ring += rings * at->step;
    at->mirror -= rings * at->step;
}

/* One order of a few fields, on its way through the table. */
typedef struct {
    const int64_t *plus, *minus; /* from its lowest degree up */
    Index order;
    Complex *modes[AT_ONCE];
    const Both *factor[AT_ONCE];
    Cursor columns[AT_ONCE];
} Pass;

/* +m of one, and -m of the other. */
INLINE Both mixed(Both one, Both other) { return (Both){one[0], one[1], other[2], other[3]}; }

/* The terms of the sums, as in[term][field]: the degrees on the way backward, and the rings on the way forward. */
INLINE void read_terms(Pass *pass, Index terms, int fields, Both *in, int forward)
{
    for (Index i = 0; !forward && i < terms; i++) {
        Index plus = pass->plus[i] + pass->order, minus = pass->minus[i] - pass->order;
        UNROLLED for (int f = 0; f < fields; f++)
            in[i * fields + f] = pass->factor[f][i] * both(pass->modes[f][plus], pass->modes[f][minus]);
    }
    for (Index i = 0; forward && i < terms; i += 2)
        UNROLLED for (int f = 0; f < fields; f++) {
            Cursor *at = pass->columns + f;
            Both ring = *(Both *)at->ring, mirror = *(Both *)at->mirror;
            LATER(at->ring, LINE); /* the next doublet */
            LATER(at->mirror, LINE);
            in[i * fields + f] = mixed(ring, mirror);
            in[(i + 1) * fields + f] = mixed(mirror, ring);
            advance(at, 1);
        }
}

INLINE void write_degree(Pass *pass, Index i, int field, Both sum)
{
    sum *= pass->factor[field][i];
    pass->modes[field][pass->minus[i] - pass->order] = minus_of(sum);
    pass->modes[field][pass->plus[i] + pass->order] = plus_of(sum); /* last: the integer m = -0 has the same place */
}

INLINE void write_next_rings(Cursor *at, Both sum, Both mirror_sum)
{
    TO_WRITE(at->ring, LINE); /* the next doublet, which another rank may have read last */
    TO_WRITE(at->mirror, LINE);
    *(Both *)at->ring = mixed(sum, mirror_sum);
    *(Both *)at->mirror = mixed(mirror_sum, sum);
    advance(at, 1);
}

/* One field's four columns, out of a row of sums. */
INLINE Both sum_of(const Vector *row, int field)
{
#if WIDTH == 4
    return row[field];
#else
    return both(row[2 * field], row[2 * field + 1]);
#endif
}

/* The rows from `first` on of some panels: the sum over terms of entries[panel][term][row] in[term][field]. */
INLINE void apply_panels(Pass *pass, const double *entries, const Both *in, Index terms, Index first, Index rows,
                         int panels, int fields, int forward)
{
    enum { PARTS = COLUMNS / WIDTH }; /* of a Both */
    const int vectors = PARTS * fields;
    const Vector *x = (const Vector *)in;
    const Index panel = terms * PANEL_ROWS;
    Vector sum[AT_ONCE * PANEL_ROWS][AT_ONCE * PARTS] = {0};

    for (const Vector *end = x + terms * vectors; x < end; entries += PANEL_ROWS, x += vectors)
        UNROLLED for (int p = 0; p < panels; p++) {
            const double *own = entries + p * panel;
            __asm__("" : "+r"(own)); /* or GCC keeps an offset for each row, and spills them */
            SOON(own + (panels - 1) * panel, 16 * LINE);
            UNROLLED for (int r = 0; r < PANEL_ROWS; r++)
                UNROLLED for (int v = 0; v < vectors; v++) {
                    sum[p * PANEL_ROWS + r][v] += own[r] * x[v];
                    PIN(sum[p * PANEL_ROWS + r][v]);
                }
        }
    UNROLLED for (int r = 0; r < panels * PANEL_ROWS; r++) {
        if (first + r == rows)
            break;
        UNROLLED for (int f = 0; f < fields; f++)
            if (forward)
                write_degree(pass, first + r, f, sum_of(sum[r], f));
            else if (r % 2)
                write_next_rings(pass->columns + f, sum_of(sum[r - 1], f), sum_of(sum[r], f));
    }
}

/* One order of `count` fields. `in` has room for their terms. */
INLINE void apply_order(const Table *table, const double *entries, OrderShape shape, Index order,
                        const TableField *fields, int count, Both *in, int forward)
{
    const int panels = AT_ONCE / count;
    Index rows = forward ? shape.degrees : shape.rings, terms = forward ? shape.rings : shape.degrees, first = 0;
    Pass pass = {table->plus + shape.skipped, table->minus + shape.skipped, order};

    UNROLLED for (int f = 0; f < count; f++) {
        pass.modes[f] = fields[f].modes;
        pass.factor[f] = fields[f].factor[order % 2] + shape.skipped;
        pass.columns[f] = fields[f].columns;
        pass.columns[f].ring += 2 * (order - table->first_order);
        pass.columns[f].mirror += 2 * (order - table->first_order);
        advance(pass.columns + f, shape.first_ring);
    }
    read_terms(&pass, terms, count, in, forward);
    for (; first + (panels - 1) * PANEL_ROWS < rows; first += panels * PANEL_ROWS)
        apply_panels(&pass, entries + first * terms, in, terms, first, rows, panels, count, forward);
    if (panels > 1 && first < rows)
        apply_panels(&pass, entries + first * terms, in, terms, first, rows, 1, count, forward);
}

/* There is no harmonic with l < |s|. */
INLINE void clear_below_spin(const Table *table, Index order, Index skipped, Complex *modes)
{
    for (Index i = larger(order - table->first_degree, 0); i < skipped; i++)
        modes[table->plus[i] + order] = modes[table->minus[i] - order] = (Complex){0};
}

/* All fields take an order's matrix in turn, while it is in cache. */
INLINE void apply_orders(const Table table, const TableField *fields, Index count, Both *in, int forward)
{
    const double *entries = table.entries;

    for (Index order = table.first_order; order < table.end_order; order++) {
        OrderShape shape = order_shape(&table, order);
        Index f = 0;
        for (; f + AT_ONCE <= count; f += AT_ONCE)
            apply_order(&table, entries, shape, order, fields + f, AT_ONCE, in, forward);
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
    Index degrees = table->end_degree - table->first_degree;
    Index longest = AT_ONCE * larger(degrees, table->rings + 1);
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
