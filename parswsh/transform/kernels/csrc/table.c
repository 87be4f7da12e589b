/* Packs a table as table.h describes. */
#include "table.h"

#include <stdlib.h>
#include <string.h>

static void pack_order(const Table *table, double *entries, const double *matrix, Index step, OrderShape shape)
{
    int forward = table->forward;
    Index terms = forward ? shape.rings : shape.degrees;

    for (Index degree = 0; degree < shape.degrees; degree++)
        for (Index i = 0; i < shape.rings; i++) {
            Index north = shape.first_ring + i / 2, ring = i % 2 ? table->rings - 1 - north : north;
            Index row = forward ? degree : i, term = forward ? i : degree;
            if (forward && i % 2 && ring == north)
                continue;
            entries[(row / PANEL_ROWS * terms + term) * PANEL_ROWS + row % PANEL_ROWS] =
                matrix[(shape.skipped + degree) * step + ring];
        }
}

Table *table_new(const Table *plan, const Array *matrices)
{
    Index degrees = plan->end_degree - plan->first_degree, orders = plan->end_order - plan->first_order, size = 0;
    for (Index order = plan->first_order; order < plan->end_order; order++)
        size += order_entries(order_shape(plan, order), plan->forward);

    Table *table = malloc(sizeof *table);
    if (!table)
        return NULL;
    *table = *plan;
    table->plus = malloc((2 * degrees + orders + 1) * sizeof(int64_t));
    table->entries = calloc(size + 1, sizeof(double));
    if (!table->plus || !table->entries) {
        table_free(table);
        return NULL;
    }
    memcpy(table->plus, plan->plus, degrees * sizeof(int64_t));
    table->minus = memcpy(table->plus + degrees, plan->minus, degrees * sizeof(int64_t));
    table->first_ring = memcpy(table->minus + degrees, plan->first_ring, orders * sizeof(int64_t));

    double *entries = table->entries;
    for (Index i = 0; i < orders; i++) {
        OrderShape shape = order_shape(table, table->first_order + i);
        pack_order(table, entries, real_row(matrices, i), matrices->step[1], shape);
        entries += order_entries(shape, table->forward);
    }
    return table;
}

void table_free(Table *table)
{
    free(table->plus);
    free(table->entries);
    free(table);
}
