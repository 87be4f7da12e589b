/* The tables from which the sums regenerate Delta: O(lmax^2) numbers for O(lmax^3) values.
 *
 * Degrees are counted by their depth below the highest. Depths, like frequencies, are sorted by parity and
 * then cut into strips: strip t of parity p holds 16 t + p, 16 t + p + 2, ..., 16 t + p + 14.
 * A doublet has a lower and an upper order, counted from the first order of the plan.
 */
#ifndef PARSWSH_DELTA_H
#define PARSWSH_DELTA_H

#include "kernel.h"

/* The state of the recursion for a strip of degrees and a strip of frequencies: [lower, upper][degree][frequency].
 * The upper order is held divided by q. */
typedef struct {
    double u[2][STRIP][STRIP];
} Tile;

/* Where a strip of degrees meets each strip of frequencies, by parity of frequency. */
typedef struct {
    Index count;
    Tile *tiles[2]; /* just before the doublet at which each starts */
    int *start[2];  /* the highest doublet at which it matters, or -1 if there is none */
} Tiles;

enum { MOST_RAISINGS = 2 };

struct Sums {
    /* What the caller gives. */
    int spin2;  /* 2|s| */
    int raised; /* by how many steps from spin 0 or 1/2, if that is what is summed: see raising.h */
    Index all_degrees, first_degree, end_degree, first_order, end_order;
    Index mode_count;
    int64_t *plus, *minus; /* +m lies at plus[degree] + order, and -m at minus[degree] - order */
    int64_t *frequencies;  /* [order]: the series is zero from here on */

    /* Spin 1/2 is summed as spin 0, with l and m raised by 1/2: see modes.h. */
    int lifted;
    int half;              /* of the degrees that are summed */
    Index highest, depths; /* the highest degree that is summed, and how many are */
    Index doublets;           /* that those degrees reach */
    Index strips[2];       /* of depths, by parity */
    Tiles *tiles[2];       /* [parity of depth][strip] */
    double **multiplier;   /* [2 doublet + parity of depth][strip][lower, upper][lane]: x, in an even count of strips */
    double **scale;        /* [depth][order]: undoes the rescaling, and carries norms and signs */
    double *q;             /* [frequency] */
    double *q_squared[2];  /* [parity of frequency][strip][lane] */
    double *root;          /* square roots of the integers */
    double *numbers;       /* the memory of all these doubles */
    double updates;        /* recursion steps in one pass, for benchmarks */
};

/* Fills in the second part of a Sums. Returns 0 if memory ran out. */
int delta_tabulate(Sums *);
void sums_free(Sums *);

#endif
