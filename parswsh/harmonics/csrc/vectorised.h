/* The hot loops. dispatch.c includes this once for each instruction set, having defined
 * NAME(x), TARGET and WIDTH, the doubles in a vector. */

#define Vector NAME(Vector)
#define INLINE static inline __attribute__((always_inline)) TARGET
#define UNROLLED _Pragma("GCC unroll 16")
#define VECTORS (STRIP / WIDTH)
/* Hiding the latency of an FMA takes eight sums in flight. */
#define SETS (VECTORS == 1 ? 2 : 1)

typedef double Vector __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));

/* One order, one field and one strip of lanes. The first field also advances the recursion. */
INLINE void NAME(accumulate)(Sweep *sweep, Index order, Index strip, Index field, int advance)
{
    const Operand in = sweep->in, x = sweep->row_factor, y = sweep->lane_factor;
    double *out = sweep->out.data + order * sweep->out.order + strip * sweep->out.strip + field * sweep->out.field;
    const Vector *lane_factor = (const Vector *)(y.data + order * y.order + strip * y.strip);
    Vector sum[SETS][COLUMNS][VECTORS] = {0}, factor[VECTORS];

    UNROLLED for (int v = 0; v < VECTORS; v++) {
        factor[v] = lane_factor[v];
        UNROLLED for (int c = 0; c < COLUMNS; c++)
            sum[0][c][v] = ((Vector *)out)[c * VECTORS + v];
    }
    for (int t = 0; t < BLOCK; t++) {
        if (sweep->top[strip][t] < order)
            continue;
        Vector *u = (Vector *)sweep->tiles[strip][t].u[order & 1];
        const Vector *above = (const Vector *)sweep->tiles[strip][t].u[~order & 1];
        const double *values = in.data + order * in.order + t * in.strip + field * in.field;
        const double *row_factor = x.data + order * x.order + t * x.strip;

        UNROLLED for (int r = 0; r < STRIP; r++) {
            Vector delta[VECTORS];
            UNROLLED for (int v = 0; v < VECTORS; v++) {
                delta[v] = u[r * VECTORS + v];
                if (advance)
                    delta[v] = row_factor[r] * factor[v] * above[r * VECTORS + v] - delta[v];
            }
            UNROLLED for (int v = 0; advance && v < VECTORS; v++)
                u[r * VECTORS + v] = delta[v];
            UNROLLED for (int c = 0; c < COLUMNS; c++)
                UNROLLED for (int v = 0; v < VECTORS; v++)
                    sum[r % SETS][c][v] += values[c * STRIP + r] * delta[v];
        }
    }
    UNROLLED for (int c = 0; c < COLUMNS; c++)
        UNROLLED for (int v = 0; v < VECTORS; v++) {
            if (SETS > 1)
                sum[0][c][v] += sum[SETS - 1][c][v];
            ((Vector *)out)[c * VECTORS + v] = sum[0][c][v];
        }
}

INLINE void NAME(prefetch)(Operand operand, Index order, Index strip, Index field)
{
    const double *chunk = operand.data + order * operand.order + strip * operand.strip + field * operand.field;
    UNROLLED for (int c = 0; c < COLUMNS; c++)
        __builtin_prefetch(chunk + c * STRIP);
}

static TARGET void NAME(sweep)(Sweep *sweep)
{
    int top[BLOCK], highest = -1;
    for (int strip = 0; strip < BLOCK; strip++) {
        top[strip] = -1;
        for (int t = 0; t < BLOCK; t++)
            top[strip] = sweep->top[strip][t] > top[strip] ? sweep->top[strip][t] : top[strip];
        highest = top[strip] > highest ? top[strip] : highest;
    }
    /* The series lie a whole column apart from order to order: too far for the hardware to guess. */
    const Operand series = sweep->in.order == CHUNK ? sweep->out : sweep->in;

    for (Index order = highest; order >= 0; order--)
        for (Index field = 0; field < sweep->fields; field++)
            for (Index strip = 0; strip < BLOCK; strip++) {
                if (order >= 2)
                    NAME(prefetch)(series, order - 2, strip, field);
                if (top[strip] < order)
                    continue;
                if (field == 0)
                    NAME(accumulate)(sweep, order, strip, 0, 1);
                else
                    NAME(accumulate)(sweep, order, strip, field, 0);
            }
}

/* GROUP modes of one component, summed over all terms. */
INLINE void NAME(couple_group)(Index terms, const double *weight, const Complex *factor, const Complex *const *source,
                               Index first, Complex *out, int real)
{
    enum { PARTS = 2 * GROUP / WIDTH };
    Vector straight[PARTS] = {0}, turned[PARTS] = {0};

    for (Index t = 0; t < terms; t++, weight += GROUP) {
        const Vector *x = (const Vector *)(source[t] + first);
        UNROLLED for (int p = 0; p < PARTS; p++) {
            Vector product = TWICE(weight, p) * x[p];
            straight[p] += factor[t][0] * product;
            if (!real)
                turned[p] += factor[t][1] * product;
        }
    }
    UNROLLED for (int p = 0; p < PARTS; p++) {
        UNROLLED for (int i = 0; !real && i < WIDTH; i += 2) {
            straight[p][i] -= turned[p][i + 1];
            straight[p][i + 1] += turned[p][i];
        }
        ((Vector *)out)[p] = straight[p];
    }
}

static TARGET int NAME(couple)(const Band *band)
{
    Index terms = band->terms, written = 0;
    Complex *factor = malloc((2 * terms + 1) * sizeof *factor), tail[GROUP];
    const Complex **source = malloc((2 * terms + 1) * sizeof *source);
    const double *weight = band->weight;
    int real = 1, ok = factor && source;

    for (Index i = 0; i < 2 * terms; i++)
        real &= band->amplitude[i][1] == 0;
    for (Index d = 0; ok && d < band->degrees; written += band->modes[d++]) {
        for (Index t = 0; t < terms; t++)
            for (int c = 0; c < 2; c++) {
                factor[c * terms + t] = band->amplitude[2 * t + c] * band->reduced[2 * (d * terms + t) + c];
                source[c * terms + t] = band->x[band->crosses[t] ? 1 - c : c] + band->origin[d * terms + t];
            }
        for (Index first = 0; first < band->modes[d]; first += GROUP, weight += terms * GROUP)
            for (int c = 0; c < 2; c++) {
                Index left = band->modes[d] - first;
                Complex *out = band->out[c] + written + first, *to = left < GROUP ? tail : out;
                if (real)
                    NAME(couple_group)(terms, weight, factor + c * terms, source + c * terms, first, to, 1);
                else
                    NAME(couple_group)(terms, weight, factor + c * terms, source + c * terms, first, to, 0);
                if (left < GROUP)
                    memcpy(out, tail, left * sizeof *out);
            }
    }
    free(factor);
    free(source);
    return ok;
}

/* Nothing but independent FMAs, to measure the core's peak. Returns how many it did. */
static TARGET double NAME(spin_fma)(Index rounds)
{
    enum { CHAINS = 12 };
    volatile double opaque = 0.5;
    Vector half = (Vector){0} + opaque, chain[CHAINS];

    UNROLLED for (int i = 0; i < CHAINS; i++)
        chain[i] = half * (double)i;
    for (Index round = 0; round < rounds; round++)
        UNROLLED for (int i = 0; i < CHAINS; i++)
            chain[i] = chain[i] * half + half;
    UNROLLED for (int i = 0; i < CHAINS; i++)
        UNROLLED for (int lane = 0; lane < WIDTH; lane++)
            opaque = chain[i][lane];
    return (double)rounds * CHAINS * WIDTH;
}

static const InstructionSet NAME(set) = {LABEL, NAME(sweep), NAME(couple), NAME(spin_fma)};

#undef Vector
#undef INLINE
#undef UNROLLED
#undef VECTORS
#undef SETS
#undef NAME
#undef LABEL
#undef TARGET
#undef WIDTH
#undef TWICE
