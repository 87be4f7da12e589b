/* What the C files share. module.c checks every shape; the rest trusts it.
 *
 * Indices count up from the lowest value, so they are integers for either kind of spin:
 * l = degree + half/2, |m| = order + half/2 and q = frequency + half/2.
 * An even order and the next are a doublet. They share an FFT, and a step of the recursion for Delta.
 */
#ifndef PARSWSH_KERNEL_H
#define PARSWSH_KERNEL_H

#include <stddef.h>
#include <stdint.h>

enum {
    COLUMNS = 4, /* real and imaginary parts of +m, then of -m */
    STRIP = 8,   /* degrees, or frequencies, of one parity that are handled together */
    GROUP = 8,   /* modes that the banded product keeps in registers */
};

typedef ptrdiff_t Index;
typedef double Complex __attribute__((vector_size(16), aligned(8)));

/* A strided view of up to three axes. Steps count items, and the last axis is contiguous. */
typedef struct {
    void *data;
    Index shape[3], step[3];
} Array;

static inline Index smaller(Index a, Index b) { return a < b ? a : b; }
static inline Index larger(Index a, Index b) { return a > b ? a : b; }
static inline Complex *complex_row(const Array *array, Index i) { return (Complex *)array->data + i * array->step[0]; }
static inline double *real_row(const Array *array, Index i) { return (double *)array->data + i * array->step[0]; }

/* The first double on a cache line, which is at most seven further on. */
static inline double *on_a_line(double *memory) { return memory + -(uintptr_t)memory % 64 / sizeof(double); }

/* A Fourier series in theta is [frequency][column], in whole strips of both parities. There is room for one
 * frequency more than there are degrees, which spin 1/2 needs. */
static inline Index series_strips(Index degrees) { return degrees / (2 * STRIP) + 1; }
static inline Index series_width(Index degrees) { return series_strips(degrees) * 2 * STRIP * COLUMNS; }

/* One of pyfftw's plans, which takes every row of one buffer to another. `run` returns 0 if it failed. */
typedef struct Fft {
    int (*run)(const struct Fft *);
    void *plan, *call;
} Fft;

/* The stage in theta, for some doublets of one field: see polar.h. */
typedef struct {
    Array series, rings;
    Array source, target; /* of the FFTs: (rows, points) */
    const int64_t *frequency_at, *point_at; /* where a row of those holds each: see `Shuffle` in ffts.py */
    const Complex *phase; /* [ring]: exp(i theta / 2) for half-integers, and otherwise 1 */
    const int64_t *held;  /* [ring]: how many of these orders matter there */
    Index degrees;
    int spin2;
} Polar;

/* What the exact quadrature adds to the plain one. */
typedef struct {
    Array spare;   /* a third buffer */
    Array factors; /* (4, points): in the order of the names below */
    Fft synthesise, analyse_spare;
} Midpoints;
enum { RING_WEIGHTS, SHIFT, MIDPOINT_WEIGHTS, SHIFT_BACK, MIDPOINT_FACTORS };

/* Rows of rings whose columns are in pieces, as they came from the ranks. A piece holds the orders from
 * `first` up to `end`, and its row number r = ring fields + field starts at memory[base + r width].
 * One that `adds` is a further slice's part of orders that an earlier piece has too. */
typedef struct {
    int64_t first, end, base, width, adds;
} Piece;

/* The stage in phi, in one direction, for a run of rings: see azimuthal.h. */
typedef struct {
    Complex *memory;
    const Piece *pieces;
    Index piece_count, fields, first_ring, rings;
    const int64_t *kept;   /* [ring - first_ring][field]: how many orders matter */
    Array spectra, values; /* of the FFT: (rows, points), for a few of the rows r */
    const int64_t *frequency_at, *point_at; /* where a row of those holds each, or NULL if they are in order */
    Fft fft;
    int half;
} Azimuthal;

/* out[to] += amplitude factor in[from], point by point. The factor has a row for each ring, or a step of 0. */
typedef struct {
    Array factor;
    int is_real, conjugated;
    Index from, to;
    Complex amplitude;
} Term;

/* out[c][l, m] = sum over terms of amplitude[term][c] reduced[l][term][c] weight x[source][l', m']. */
typedef struct {
    Index degrees, terms;
    const int64_t *modes;   /* [degree]: 2l + 1 */
    const int64_t *origin;  /* [degree][term]: where x holds the source of the lowest m */
    const int64_t *crosses; /* [term]: whether the source is the other component */
    const double *weight;   /* [degree][group][term][GROUP] */
    const double *reduced;  /* [degree][term][component] */
    const Complex *amplitude, *x[2];
    Complex *out[2];
} Diagonals;

/* A field of the modes, of twice this spin, and the field of the columns that is it (0), its eth (1) or eth' (-1). */
typedef struct {
    int64_t mode_field, column_field, spin2, eth;
} Link;

typedef struct Sums Sums;
typedef struct Table Table;

/* The stages that call FFTs, or run between them. Each returns 0 if an FFT failed, or memory ran out. */
typedef struct {
    int (*polar_backward)(const Polar *, const Fft *synthesise, const int64_t *orders, int eth, int trimmed);
    int (*polar_forward)(const Polar *, const Fft *analyse, const double *weights, const Midpoints *);
    int (*azimuthal)(const Azimuthal *, int forward, const Complex *phase, const Array *values);
    int (*multiply)(const Azimuthal *in, const Term *, Index terms, Index vectors, const Azimuthal *out);
    int (*apply_table)(const Table *, const Link *, Index links, const Array *modes, const Array *columns);
} FftStages;

/* The loops, compiled for one kind of CPU. Each returns 0 if memory ran out. */
typedef struct {
    const char *name;
    const FftStages *stages;
    int (*sums)(const Sums *, int forward, const Array *modes, const Array *series, const int64_t *spins2);
    int (*couple)(const Diagonals *);
    int (*quarter_turn)(Complex *modes, Index first_degree, Index end_degree, int half);
    double (*spin_fma)(Index rounds);
} InstructionSet;

extern const FftStages baseline_stages, avx2_stages;
extern const InstructionSet baseline_loops, avx2_loops, avx512_loops;

#endif
