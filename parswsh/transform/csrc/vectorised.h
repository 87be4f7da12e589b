/* The hot loops. dispatch.c includes this once for each instruction set, having defined
 * the macros that it describes. */

#define Vector NAME(Vector)
#define INLINE static inline __attribute__((always_inline)) TARGET
#define UNROLLED _Pragma("GCC unroll 16")
#define ROLLED _Pragma("GCC unroll 1")
#define VECTORS (STRIP / WIDTH)
/* Hiding the latency of an FMA takes eight sums in flight. */
#define SETS (VECTORS == 1 ? 2 : 1)

typedef double Vector __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));

/* One order, one field and one strip of lanes. The first field also advances the recursion. */
INLINE void NAME(accumulate)(Tile *tiles, const int *top, int count, Index order, const double *in, Index in_step,
                             const double *row_factor, Index row_step, const double *lane_factor, double *out,
                             int advance)
{
    Vector sum[SETS][COLUMNS][VECTORS] = {0}, factor[VECTORS];

    UNROLLED for (int v = 0; v < VECTORS; v++)
        factor[v] = ((const Vector *)lane_factor)[v];
    Vector *u = (Vector *)tiles->u[order & 1], *above = (Vector *)tiles->u[~order & 1];
    ROLLED for (int t = 0; t < count; t++, in += in_step, row_factor += row_step) {
        if (top[t] >= order)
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
                    UNROLLED for (int v = 0; v < VECTORS; v++) {
                        sum[r % SETS][c][v] += in[r * COLUMNS + c] * delta[v];
                        PIN(sum[r % SETS][c][v]);
                    }
            }
        u += 2 * STRIP * VECTORS;
        above += 2 * STRIP * VECTORS;
    }
    UNROLLED for (int c = 0; c < COLUMNS; c++)
        UNROLLED for (int v = 0; v < VECTORS; v++) {
            if (SETS > 1)
                sum[0][c][v] += sum[SETS - 1][c][v];
            ((Vector *)out)[c * VECTORS + v] += sum[0][c][v]; /* last, so that a cache miss holds up nothing */
        }
}

static TARGET void NAME(sweep)(Sweep *sweep)
{
    const Operand in = sweep->in, out = sweep->out, x = sweep->row_factor, y = sweep->lane_factor;
    const Index fields = sweep->fields;
    int top[BLOCK], highest = -1, strips = 0, row_strips = 0;

    for (int strip = 0; strip < BLOCK; strip++) {
        top[strip] = -1;
        for (int t = 0; t < BLOCK; t++)
            if (sweep->top[strip][t] >= 0) {
                top[strip] = larger(top[strip], sweep->top[strip][t]);
                row_strips = larger(row_strips, t + 1);
                strips = strip + 1;
            }
        highest = larger(highest, top[strip]);
    }
    for (Index order = highest; order >= 0; order--)
        for (Index field = 0; field < fields; field++) {
            const double *from = in.data + order * in.order + field * in.field;
            const Index ahead = smaller(order, fields == 1 ? 2 : 1);
            const double *rows = x.data + order * x.order, *lanes = y.data + order * y.order;
            double *to = out.data + order * out.order + field * out.field;

            ROLLED for (int strip = 0; strip < strips; strip++, to += out.strip, lanes += y.strip) {
                /* Too many streams, too far apart, for the hardware to guess. */
                const double *next_in = from + strip * in.strip - ahead * in.order, *next_out = to - ahead * out.order;
                UNROLLED for (int c = 0; c < COLUMNS; c++) {
                    __builtin_prefetch(next_in + c * STRIP);
                    __builtin_prefetch(next_out + c * STRIP);
                }
                if (top[strip] < order)
                    continue;
                Tile *tiles = sweep->tiles[strip];
                const int *tops = sweep->top[strip];
                if (field == 0)
                    NAME(accumulate)(tiles, tops, row_strips, order, from, in.strip, rows, x.strip, lanes, to, 1);
                else
                    NAME(accumulate)(tiles, tops, row_strips, order, from, in.strip, rows, x.strip, lanes, to, 0);
            }
        }
}

/* a + i b, for vectors of complex numbers. */
INLINE Vector NAME(joined)(Vector a, Vector b)
{
    Vector turn;
    UNROLLED for (int i = 0; i < WIDTH; i++)
        turn[i] = i % 2 ? 1 : -1;
    return a + SWAPPED(b) * turn;
}

INLINE void NAME(combine_terms)(const Array *out, const Array *pairs, int terms)
{
    Index count = 2 * out->shape[1];
    for (Index row = 0; row < out->shape[0]; row++) {
        double *to = (double *)out->data + 2 * row * out->step[0];
        const double *from[2 * MOST_TERMS];
        Index i = 0;
        UNROLLED for (int k = 0; k < 2 * terms; k++)
            from[k] = (double *)pairs[k].data + 2 * row * pairs[k].step[0];
        for (; i + WIDTH <= count; i += WIDTH) {
            Vector straight = {0}, turned = {0};
            UNROLLED for (int t = 0; t < terms; t++) {
                Vector factor = *(const Vector *)(from[2 * t] + i), z = *(const Vector *)(from[2 * t + 1] + i);
                straight += PART(factor, 0) * z;
                turned += PART(factor, 1) * z;
            }
            *(Vector *)(to + i) = NAME(joined)(straight, turned);
        }
        for (; i < count; i += 2) {
            Complex sum = {0};
            UNROLLED for (int t = 0; t < terms; t++) {
                const double *factor = from[2 * t] + i, *z = from[2 * t + 1] + i;
                sum += factor[0] * (Complex){z[0], z[1]} + factor[1] * (Complex){-z[1], z[0]};
            }
            *(Complex *)(to + i) = sum;
        }
    }
}

/* out = pairs[0] pairs[1] + pairs[2] pairs[3] + ..., point by point. */
static TARGET void NAME(combine)(const Array *out, const Array *pairs, int terms)
{
    if (terms == 1)
        NAME(combine_terms)(out, pairs, 1);
    else if (terms == 2)
        NAME(combine_terms)(out, pairs, 2);
    else
        NAME(combine_terms)(out, pairs, MOST_TERMS);
}

/* GROUP modes of one component, summed over all terms. */
INLINE void NAME(couple_group)(Index terms, const double *weight, const Complex *factor, const Complex *const *source,
                               Index first, Complex *out)
{
    enum { PARTS = 2 * GROUP / WIDTH };
    Vector straight[PARTS] = {0}, turned[PARTS] = {0};

    for (Index t = 0; t < terms; t++, weight += GROUP) {
        const Vector *x = (const Vector *)(source[t] + first);
        UNROLLED for (int p = 0; p < PARTS; p++) {
            Vector product = TWICE(weight, p) * x[p];
            straight[p] += factor[t][0] * product;
            turned[p] += factor[t][1] * product;
        }
    }
    UNROLLED for (int p = 0; p < PARTS; p++)
        ((Vector *)out)[p] = NAME(joined)(straight[p], turned[p]);
}

static TARGET int NAME(couple)(const Band *band)
{
    Index terms = band->terms, written = 0;
    Complex *factor = malloc((2 * terms + 1) * sizeof *factor), tail[GROUP];
    const Complex **source = malloc((2 * terms + 1) * sizeof *source);
    const double *weight = band->weight;
    int ok = factor && source;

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
                NAME(couple_group)(terms, weight, factor + c * terms, source + c * terms, first, to);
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

static const InstructionSet NAME(set) = {LABEL, NAME(sweep), NAME(combine), NAME(couple), NAME(spin_fma)};

#undef Vector
#undef INLINE
#undef UNROLLED
#undef ROLLED
#undef VECTORS
#undef SETS
#undef NAME
#undef LABEL
#undef TARGET
#undef WIDTH
#undef TWICE
#undef SWAPPED
#undef PART
#undef PIN
