/* The tables from which the sums regenerate Delta: O(lmax^2) numbers for O(lmax^3) values. */
#ifndef PARSWSH_DELTA_H
#define PARSWSH_DELTA_H

#include "kernel.h"

/* Degrees top, top - 2, ..., one to a lane. Arrays by order are [order - first_order][lane]. */
typedef struct {
    Index top;
    Index orders;       /* how many of the plan's orders these degrees reach */
    double *multiplier; /* of the recursion, without its factor q */
    double *scale;      /* undoes the rescaling, and carries norms and signs */
    Index tile_count;   /* strips of frequencies, of each parity */
    Tile *tiles[2];     /* by parity of frequency: start values as [lane of l][lane of q] */
    int *tile_top[2];   /* the order at which each tile starts, or -1 if it never matters */
} Strip;

struct Sums {
    /* What the caller sees. */
    int spin2; /* 2|s| */
    Index all_degrees, first_degree, end_degree, first_order, end_order;
    Index mode_count;
    int64_t *plus, *minus; /* +m lies at plus[degree] + order, and -m at minus[degree] - order */

    /* Spin 1/2 is summed as spin 0, with l and m raised by 1/2: see sums.c. */
    int lifted;
    int half; /* of the degrees that are summed */
    double *root; /* square roots of the integers */
    Index strip_count[2];
    Strip *strips[2]; /* by parity of degree, from the highest degree down */
    double updates;   /* recursion steps in one pass, for benchmarks */
};

/* Fills in the second part of a Sums. Returns 0 if memory ran out. */
int delta_tabulate(Sums *);

#endif
