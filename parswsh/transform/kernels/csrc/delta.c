/* Start values and multipliers of the recursion for Delta.
 *
 * With D(q, m) = (-1)^(l-q) Delta_qm, the product Delta_qs Delta_qm is D(s, q) D(q, m), and
 *     e_m D(q, m) = 2q D(q, m+1) - e_(m+1) D(q, m+2),    e_m = sqrt((l - m)(l + m + 1)).
 * It is stable from m = l inwards. Writing D(q, m) = c_m u_m with c_m = c_(m+2) e_(m+1) / e_m leaves
 *     u_m = (x_m q) u_(m+1) - u_(m+2),                    x_m = 2 c_(m+1) / (e_m c_m).
 * D(s, q) does not depend on m, so it rides along in the start values for free.
 * With v = u / q for the upper order of each doublet, two orders take three operations:
 *     v_(m+1) = x_(m+1) u_(m+2) - v_(m+3),                u_m = (x_m q^2) v_(m+1) - u_(m+2).
 */
#include "delta.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#define PI 3.14159265358979323846

/* D(l, l) = 2^-l underflows, so until it has grown a value is held as u * 2^(-LEVEL_BITS level). */
enum { LEVEL_BITS = 400 };
static const double LEVEL = 0x1p-400, LARGE = 0x1p200;

/* A product of Deltas is typically 1/l. Below this fraction of that it cannot move a sum. */
static const double NEGLIGIBLE = 0x1p-58;
enum { STEPS_PER_CHECK = 4 };

/* This stands for q = 0, which could not be divided by. */
static const double NEARLY_ZERO = 0x1p-100;

/* Start values are rounded as the sweep rounds, so that Delta is the same wherever a rank's orders begin. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WITH_FMA __attribute__((target_clones("fma", "default")))
#else
#define WITH_FMA
#endif

typedef struct {
    double u;
    int level;
} Scaled;

/* One degree's share of a strip, by frequency or by order. */
typedef struct {
    double *x, *c;
    Scaled *start; /* D(s, q) D(q, l), doubled for q > 0 to stand for -q too */
} Row;

static double unscaled(double u, int level)
{
    for (; level > 0; level--)
        u = fabs(u) > LEVEL ? u * LEVEL : 0; /* no denormals: they are slow */
    return u;
}

static Scaled normalised(double u, int level)
{
    if (level > 0 && fabs(u) > LARGE)
        return (Scaled){u * LEVEL, level - 1};
    if (u != 0 && fabs(u) < 1 / LARGE)
        return (Scaled){u / LEVEL, level + 1};
    return (Scaled){u, level};
}

static void fill_row(Row *row, Index degree, int half, Index spin_order)
{
    double *x = row->x, *c = row->c;
    Scaled *start = row->start;

    /* The running products are of squares, in extended precision. An error in one would be common to a
     * whole degree, and near the poles spin 1/2 is the small difference of two degrees. */
    long double c_squared[2] = {1, 1}, e_squared_above = 0;
    x[degree] = 0;
    c[degree] = 1;
    for (Index k = degree - 1; k >= 0; k--) {
        long double e_squared = (degree - k) * (degree + k + half + 1);
        long double *own = &c_squared[k & 1], above = c_squared[~k & 1];
        if (k < degree - 1)
            *own *= e_squared_above / e_squared;
        c[k] = sqrt(*own);
        x[k] = 2 * sqrt(above / (e_squared * *own));
        e_squared_above = e_squared;
    }

    /* The edge of the plane: D(q, l) = 2^-l sqrt(binomial(2l, l + q)). */
    long double edge_squared = ldexp(half ? 0.5 : 1, -2 * (degree % LEVEL_BITS));
    for (Index k = degree, level = degree / LEVEL_BITS; k >= 0; k--) {
        if (level > 0 && edge_squared > LARGE * LARGE) {
            edge_squared *= LEVEL * LEVEL;
            level--;
        }
        start[k] = normalised(sqrt(edge_squared), level);
        edge_squared *= (long double)(degree + k + half) / (degree - k + 1);
    }

    double s = spin_order + 0.5 * half, u = 0, above = -start[spin_order].u;
    int level = start[spin_order].level;
    for (Index k = degree; k >= 0; k--) {
        double next = x[k] * s * u - above;
        above = u;
        u = next;
        if (level > 0 && fabs(u) > LARGE) {
            u *= LEVEL;
            above *= LEVEL;
            level--;
        }
        start[k] = normalised((k + half ? 2 : 1) * c[k] * u * start[k].u, level + start[k].level);
    }
}

/* Runs a tile inwards from the edge until it matters, or reaches the plan's orders, and returns
 * that doublet. A degree below the current order has x = 0, under which u just changes sign every
 * second step: so it can be loaded from the outset, and comes out right when its turn arrives. */
WITH_FMA static Index start_tile(Tile *tile, const Row *rows, Index top, Index lanes, Index frequency, int half,
                                 Index low, Index high)
{
    double q[STRIP], level[STRIP][STRIP] = {{0}}, threshold = NEGLIGIBLE / (top + 1);
    const int upper = ~low & 1; /* the slot that holds v, for the upper order of each doublet */
    Tile before;

    memset(tile, 0, sizeof *tile);
    for (int j = 0; j < STRIP; j++)
        q[j] = fmax(frequency + 2 * j + 0.5 * half, NEARLY_ZERO);
    for (int r = 0; r < lanes; r++)
        for (int j = 0; j < STRIP && frequency + 2 * j <= top - 2 * r; j++) {
            Scaled value = rows[r].start[frequency + 2 * j];
            tile->u[top & 1][r][j] = (r % 2 ? value.u : -value.u) / ((top & 1) == upper ? q[j] : 1);
            level[r][j] = value.level;
        }

    int matters = 0;
    Index order = top + ((top - low + 1) & 1); /* the upper of its doublet */
    while (order >= low && !(matters && order <= high)) {
        Index steps = order > high && order - high < STEPS_PER_CHECK ? order - high : STEPS_PER_CHECK;
        steps = steps > order + 1 ? order + 1 : steps;
        if (order <= high)
            before = *tile;
        for (Index k = order; k > order - steps; k--)
            for (int r = 0; r < lanes; r++) {
                double x = k <= top - 2 * r ? rows[r].x[k] : 0;
                double *restrict u = tile->u[k & 1][r], *restrict above = tile->u[~k & 1][r];
                if ((k & 1) == upper)
                    for (int j = 0; j < STRIP; j++)
                        u[j] = x * above[j] - u[j];
                else
                    for (int j = 0; j < STRIP; j++)
                        u[j] = x * (q[j] * q[j]) * above[j] - u[j];
            }

        double largest[STRIP] = {0}, peak = 0;
        for (int r = 0; r < STRIP; r++)
            for (int j = 0; j < STRIP; j++) {
                double size = fabs(tile->u[!upper][r][j]) + q[j] * fabs(tile->u[upper][r][j]);
                size = level[r][j] == 0 || size > LARGE ? size : 0;
                largest[j] = size > largest[j] ? size : largest[j];
            }
        for (int j = 0; j < STRIP; j++)
            peak = largest[j] > peak ? largest[j] : peak;

        if (peak > LARGE) {
            /* Redo these steps a level down, where `before` and `level` still agree. */
            int redo = order <= high;
            for (int r = 0; r < STRIP; r++)
                for (int j = 0; j < STRIP; j++)
                    if (fabs(tile->u[!upper][r][j]) + q[j] * fabs(tile->u[upper][r][j]) > LARGE) {
                        Tile *kept = redo ? &before : tile;
                        kept->u[0][r][j] *= LEVEL;
                        kept->u[1][r][j] *= LEVEL;
                        level[r][j]--;
                    }
            if (redo) {
                *tile = before;
                continue;
            }
        } else if (peak > threshold) {
            matters = 1;
            if (order <= high) {
                *tile = before;
                break;
            }
        }
        order -= steps;
    }

    for (int r = 0; r < STRIP; r++)
        for (int j = 0; j < STRIP; j++)
            for (int slot = 0; slot < 2; slot++)
                before.u[slot][r][j] = unscaled(tile->u[(low + slot) & 1][r][j], (int)level[r][j]);
    *tile = before;
    return matters && order >= low ? (order - low) / 2 : -1;
}

/* The entries of the tables for one strip of depths. */
static int fill_strip(Sums *sums, int depth_parity, Index strip, Row *rows)
{
    int half = sums->half;
    Index spin_order = sums->spin2 / 2 - sums->raised, first_depth = 2 * STRIP * strip + depth_parity;
    Index top = sums->highest - first_depth, lanes = smaller(STRIP, (sums->depths - first_depth + 1) / 2);
    Index low = sums->first_order + sums->lifted, high = low + 2 * sums->doublets - 1;

    for (int r = 0; r < lanes; r++) {
        Index degree = top - 2 * r;
        double norm = sqrt((2 * degree + half + 1) / (4 * PI));
        fill_row(&rows[r], degree, half, spin_order);
        for (Index k = low; k <= high && k <= degree; k++) {
            /* Folding q and -q into cosines or sines leaves the sign (-1)^floor((s - m) / 2). */
            double sign = (spin_order - k) & 2 ? -1 : 1;
            if (sums->lifted)
                norm = (k % 2 ? 1 : -1) / sqrt(2 * PI);
            Index doublet = (k - low) / 2, upper = (k - low) % 2;
            sums->multiplier[2 * doublet + depth_parity][(2 * strip + upper) * STRIP + r] = rows[r].x[k];
            sums->scale[first_depth + 2 * r][k - low] = sign * norm * rows[r].c[k];
        }
    }

    Tiles *own = &sums->tiles[depth_parity][strip];
    own->count = series_strips(top);
    for (int parity = 0; parity < 2; parity++) {
        if (spin_order + half == 0 && parity != top % 2)
            continue; /* Delta_q0 vanishes for odd l - q */
        Tile *tiles = own->tiles[parity] = malloc(own->count * sizeof(Tile));
        int *start = own->start[parity] = malloc(own->count * sizeof(int));
        if (!tiles || !start)
            return 0;
        Index used = 1;
        for (Index t = 0; t < own->count; t++) {
            start[t] = start_tile(&tiles[t], rows, top, lanes, 2 * STRIP * t + parity, half, low, high);
            sums->updates += (start[t] + 1.0) * 2 * STRIP * STRIP;
            used = start[t] < 0 ? used : t + 1;
        }
        if ((tiles = realloc(tiles, used * sizeof(Tile))))
            own->tiles[parity] = tiles;
    }
    return 1;
}

static double *carved(double *memory, Index *used, Index count)
{
    *used += count;
    return memory ? memory + *used - count : NULL;
}

/* Points the tables into `memory`, if there is any, and returns how many doubles they take. */
static Index lay_out(Sums *sums, double *memory)
{
    Index used = 0, frequencies = 2 * STRIP * (series_strips(sums->highest) + 1);

    for (Index i = 0; i < 2 * sums->doublets; i++) {
        Index depths = smaller(sums->depths, sums->highest + 1 - sums->first_order - i / 2 * 2);
        sums->multiplier[i] = carved(memory, &used, (depths + 4 * STRIP - 1) / (4 * STRIP) * 4 * STRIP);
    }
    for (int parity = 0; parity < 2; parity++)
        sums->q_squared[parity] = carved(memory, &used, frequencies / 2);
    sums->q = carved(memory, &used, frequencies);
    sums->root = carved(memory, &used, 2 * frequencies);
    for (Index depth = 0; depth < sums->depths; depth++)
        sums->scale[depth] =
            carved(memory, &used, smaller(2 * sums->doublets, sums->highest - depth + 1 - sums->first_order));

    for (Index n = 0; memory && n < frequencies; n++) {
        sums->q[n] = fmax(n + 0.5 * sums->half, NEARLY_ZERO);
        sums->q_squared[n % 2][n / 2] = sums->q[n] * sums->q[n];
    }
    for (Index n = 0; memory && n < 2 * frequencies; n++)
        sums->root[n] = sqrt(n);
    return used;
}

int delta_tabulate(Sums *sums)
{
    sums->lifted = sums->spin2 - 2 * sums->raised == 1;
    sums->half = sums->spin2 % 2 && !sums->lifted;
    Index lowest = larger(larger(sums->first_degree, sums->first_order), sums->spin2 / 2);
    if (lowest >= sums->end_degree || sums->first_order == sums->end_order)
        return 1;
    sums->highest = sums->end_degree - 1 + sums->lifted;
    sums->depths = sums->highest + 1 - lowest;
    sums->doublets = (smaller(sums->end_order, sums->end_degree) - sums->first_order + 1) / 2;

    Index length = sums->highest + 1;
    double *row_numbers = malloc(2 * STRIP * length * sizeof(double));
    Scaled *starts = malloc(STRIP * length * sizeof(Scaled));
    sums->multiplier = malloc(2 * sums->doublets * sizeof(double *));
    sums->scale = malloc(sums->depths * sizeof(double *));
    int ok = row_numbers && starts && sums->multiplier && sums->scale &&
             (sums->numbers = calloc(lay_out(sums, NULL) + STRIP, sizeof(double)));
    if (ok)
        lay_out(sums, on_a_line(sums->numbers));

    Row rows[STRIP];
    for (int r = 0; ok && r < STRIP; r++)
        rows[r] = (Row){row_numbers + 2 * r * length, row_numbers + (2 * r + 1) * length, starts + r * length};
    for (int parity = 0; ok && parity < 2 && parity < sums->depths; parity++) {
        Index count = (sums->depths - 1 - parity) / (2 * STRIP) + 1;
        ok = (sums->tiles[parity] = calloc(count, sizeof(Tiles))) != NULL;
        sums->strips[parity] = ok ? count : 0;
        for (Index strip = 0; ok && strip < count; strip++)
            ok = fill_strip(sums, parity, strip, rows);
    }
    free(row_numbers);
    free(starts);
    return ok;
}

void sums_free(Sums *sums)
{
    for (int depth_parity = 0; depth_parity < 2; depth_parity++) {
        for (Index strip = 0; strip < sums->strips[depth_parity]; strip++)
            for (int parity = 0; parity < 2; parity++) {
                free(sums->tiles[depth_parity][strip].tiles[parity]);
                free(sums->tiles[depth_parity][strip].start[parity]);
            }
        free(sums->tiles[depth_parity]);
    }
    free(sums->multiplier);
    free(sums->scale);
    free(sums->numbers);
    free(sums->plus);
    free(sums);
}
