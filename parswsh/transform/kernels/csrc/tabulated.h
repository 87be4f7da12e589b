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

/* One order of a few fields, on its way through the table. */
typedef struct {
    const int64_t *plus, *minus; /* from its lowest degree up */
    Index order;
    Complex *modes[AT_ONCE];
    const Both *factor[AT_ONCE];
    Cursor columns[AT_ONCE];
} Pass;

/* The i-th term of the sums: a degree on the way backward, and the next ring on the way forward. */
INLINE void read_term(Pass *pass, Index i, int fields, Both *in, int forward)
{
    Index plus = forward ? 0 : pass->plus[i] + pass->order, minus = forward ? 0 : pass->minus[i] - pass->order;

    UNROLLED for (int f = 0; f < fields; f++)
        if (forward) {
            LATER(pass->columns[f].plus, LINE); /* the next two orders */
            in[f] = both(*pass->columns[f].plus, *pass->columns[f].minus);
            advance(pass->columns + f, 1);
        } else {
            in[f] = pass->factor[f][i] * both(pass->modes[f][plus], pass->modes[f][minus]);
        }
}

/* The transpose, for the i-th row. */
INLINE void write_row(Pass *pass, Index i, int fields, const Both *sums, int forward)
{
    Index plus = forward ? pass->plus[i] + pass->order : 0, minus = forward ? pass->minus[i] - pass->order : 0;

    UNROLLED for (int f = 0; f < fields; f++)
        if (forward) {
            Both sum = pass->factor[f][i] * sums[f];
            pass->modes[f][minus] = minus_of(sum);
            pass->modes[f][plus] = plus_of(sum); /* last, since the integer m = -0 has the same place */
        } else {
            TO_WRITE(pass->columns[f].plus, LINE); /* the next two orders, which another rank may have read last */
            *pass->columns[f].plus = plus_of(sums[f]);
            *pass->columns[f].minus = minus_of(sums[f]);
            advance(pass->columns + f, 1);
        }
}

/* The rows from `first` on of some panels: the sum over terms of entries[panel][term][row] in[term][field]. */
INLINE void apply_panels(Pass *pass, const double *entries, const Both *in, Index terms, Index first, Index rows,
                         int panels, int fields, int forward)
{
    enum { PARTS = COLUMNS / WIDTH }; /* of a Both */
    const int vectors = PARTS * fields;
    const Vector *x = (const Vector *)in;
    const Index panel = terms * PANEL_ROWS;
    Vector sum[AT_ONCE][PANEL_ROWS][AT_ONCE * PARTS] = {0};

    for (const Vector *end = x + terms * vectors; x < end; entries += PANEL_ROWS, x += vectors)
        UNROLLED for (int p = 0; p < panels; p++) {
            const double *own = entries + p * panel;
            __asm__("" : "+r"(own)); /* or GCC keeps an offset for each row, and spills them */
            SOON(own + (panels - 1) * panel, 16 * LINE);
            UNROLLED for (int r = 0; r < PANEL_ROWS; r++)
                UNROLLED for (int v = 0; v < vectors; v++) {
                    sum[p][r][v] += own[r] * x[v];
                    PIN(sum[p][r][v]);
                }
        }
    UNROLLED for (int r = 0; r < panels * PANEL_ROWS; r++) {
        if (first + r == rows)
            break;
        const Vector *row = sum[r / PANEL_ROWS][r % PANEL_ROWS];
#if WIDTH == 4
        write_row(pass, first + r, fields, (Both[]){row[0], row[1]}, forward);
#else
        write_row(pass, first + r, fields, (Both[]){both(row[0], row[1])}, forward);
#endif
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
        pass.columns[f].plus += 2 * (order - table->first_order);
        pass.columns[f].minus += 2 * (order - table->first_order);
        advance(pass.columns + f, shape.first_ring);
    }
    for (Index i = 0; i < terms; i++)
        read_term(&pass, i, count, in + i * count, forward);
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
    Index degrees = table->end_degree - table->first_degree, longest = AT_ONCE * larger(degrees, table->rings);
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
