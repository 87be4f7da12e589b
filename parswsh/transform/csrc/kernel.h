/* What the C files share. module.c checks every shape; the rest trusts it.
 *
 * Indices count up from the lowest value, so they are integers for either kind of spin:
 * l = degree + half/2, |m| = order + half/2 and q = frequency + half/2.
 */
#ifndef PARSWSH_KERNEL_H
#define PARSWSH_KERNEL_H

#include <stddef.h>
#include <stdint.h>

enum {
    STRIP = 8,               /* degrees, or frequencies, of one parity that are handled together */
    COLUMNS = 4,             /* real and imaginary parts of +m, then of -m */
    CHUNK = COLUMNS * STRIP, /* doubles in one strip of one order of one field */
    BLOCK = 6,               /* strips along each side of the part of Delta that is at hand: 36 kB */
    MOST_TERMS = 3,          /* in a sum of pointwise products */
    GROUP = 8,               /* modes that the banded product keeps in registers */
};

typedef ptrdiff_t Index;
typedef double Complex __attribute__((vector_size(16), aligned(8), may_alias));

/* A strided view of up to four axes. Steps count items, and the last axis is contiguous. */
typedef struct {
    void *data;
    Index shape[4], step[4];
} Array;

static inline Index smaller(Index a, Index b) { return a < b ? a : b; }
static inline Index larger(Index a, Index b) { return a > b ? a : b; }

/* A Fourier series in theta is stored as [parity of frequency][strip][chunk]. A chunk is [lane][column] on its
 * way into the sums, which broadcast it, and [column][lane] on its way out, since they add whole vectors.
 * There is room for one frequency more than there are degrees, which spin 1/2 needs. */
static inline Index series_strips(Index degrees) { return degrees / (2 * STRIP) + 1; }
static inline Index series_width(Index degrees) { return 2 * series_strips(degrees) * CHUNK; }
static inline Index series_index(Index strips, Index frequency, Index lane_step)
{
    size_t f = frequency;
    return ((f % 2) * strips + f / (2 * STRIP)) * CHUNK + f / 2 % STRIP * lane_step;
}

/* The copies gain a fifth from FMA alone, so they get one more version, where the loader can choose. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define CLONED __attribute__((target_clones("fma", "default")))
#else
#define CLONED
#endif

/* Two successive orders of the rescaled recursion, for a strip of rows by a strip of lanes. */
typedef struct {
    double u[2][STRIP][STRIP];
} Tile;

typedef struct {
    double *data;
    Index order, strip, field; /* steps, in doubles */
} Operand;

/* out[lane] += sum over rows of u[row][lane] in[row], for every order, field and column, where
 * u(order) = row_factor lane_factor u(order + 1) - u(order + 2).
 * Backward, rows are degrees and lanes are frequencies. Forward, they change places. */
typedef struct {
    Tile tiles[BLOCK][BLOCK] __attribute__((aligned(64))); /* [lane strip][row strip] */
    int top[BLOCK][BLOCK];                                 /* each tile's highest order, or -1 */
    Index fields;
    Operand in, out, row_factor, lane_factor;
} Sweep;

/* out[c][l, m] = sum over terms of amplitude[term][c] reduced[l][term][c] weight x[source][l', m']. */
typedef struct {
    Index degrees, terms;
    const int64_t *modes;  /* [degree]: 2l + 1 */
    const int64_t *origin; /* [degree][term]: where x holds the source of the lowest m */
    const int64_t *crosses; /* [term]: whether the source is the other component */
    const double *weight;  /* [degree][group][term][GROUP] */
    const double *reduced; /* [degree][term][component] */
    const Complex *amplitude, *x[2];
    Complex *out[2];
} Band;

typedef struct {
    const char *name;
    void (*sweep)(Sweep *);
    void (*combine)(const Array *out, const Array *pairs, int terms);
    int (*couple)(const Band *);
    double (*spin_fma)(Index rounds);
} InstructionSet;

/* dispatch.c: fills `found` with what this CPU can run, slowest first, and returns how many. */
int instruction_sets(const InstructionSet *found[4]);

/* sums.c */
typedef struct Sums Sums;
void sums_free(Sums *);
int sums_run(const Sums *, const InstructionSet *, int forward, const Array *modes, const Array *series,
             const int64_t *spins2);

/* fourier.c */
void spread(const Array *series, const Array *spectra, const int64_t *orders, Index degrees, int spin2, int eth);
void collect(const Array *even, const Array *odd, const Complex *shift, const Array *series, Index degrees,
             int spin2);
void unpair(const Array *circles, const Array *rings, const Complex *phase, int spin2, int eth);
void pair(const Array *rings, const Array *circles, const Array *weighted, const Complex *phase, const double *weights,
          int spin2);

/* Rows of rings whose columns are in pieces, as they came from the ranks. A piece holds the orders from
 * `first` up to `end`, and row r of it starts at memory[base + r width]. */
typedef struct {
    int64_t first, end, base, width;
} Piece;
typedef struct {
    Complex *memory;
    const Piece *pieces;
    Index piece_count, first_row, row_step, rows;
} Rings;
void gather(const Rings *rings, const Array *spectra, const int64_t *orders, int half);
void scatter(const Array *spectra, const Rings *rings, const int64_t *orders, int half);

#endif
