/* A table between the modes of a patch and the rings, packed for one direction. tabulated.h applies it.
 *
 * Each order has a matrix, whose rows are rings (backward) or degrees (forward), and whose terms are the others.
 * It leaves out the degrees below |m| and |s|, and the rings near the poles that the order does not reach. The rows
 * come in panels, of which the last is filled up with zeros, so that the entries are read in one straight run:
 *
 *     entries[order][panel][term][PANEL_ROWS]
 *
 * Each northern ring is followed by its mirror image. An equator comes twice, and as a term it is zero the second time.
 */
#ifndef PARSWSH_TABLE_H
#define PARSWSH_TABLE_H

#include "kernel.h"

enum { PANEL_ROWS = 6 };

struct Table {
    int forward, spin2; /* twice |s| */
    Index first_degree, end_degree, first_order, end_order, rings, mode_count;
    int64_t *plus, *minus; /* [degree - first_degree]: +m is at plus + order, and -m at minus - order */
    int64_t *first_ring;   /* [order - first_order]: the rings that it leaves out at each pole */
    double *entries;
};

/* The degrees and rings that an order's matrix has. `skipped` counts from the table's first degree. */
typedef struct {
    Index skipped, degrees, first_ring, rings;
} OrderShape;

static inline OrderShape order_shape(const Table *table, Index order)
{
    Index lowest = smaller(larger(table->first_degree, larger(order, table->spin2 / 2)), table->end_degree);
    Index first_ring = table->first_ring[order - table->first_order];
    return (OrderShape){lowest - table->first_degree, table->end_degree - lowest, first_ring,
                        larger(table->rings + table->rings % 2 - 2 * first_ring, 0)};
}

static inline Index order_entries(OrderShape shape, int forward)
{
    Index rows = forward ? shape.degrees : shape.rings, terms = forward ? shape.rings : shape.degrees;
    return (rows + PANEL_ROWS - 1) / PANEL_ROWS * PANEL_ROWS * terms;
}

/* A copy of `plan` and its indices, with the entries of `matrices` (orders, degrees, rings). NULL if memory ran out. */
Table *table_new(const Table *plan, const Array *matrices);
void table_free(Table *);

#endif
