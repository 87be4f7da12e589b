/* The banded product: see `Diagonals` in kernel.h. */
#include "vectors.h"

/* GROUP modes of one component, summed over all terms. */
INLINE void couple_group(Index terms, const double *weight, const Complex *factor, const Complex *const *source,
                         Index first, Complex *out)
{
    enum { PARTS = 2 * GROUP / WIDTH };
    Vector straight[PARTS] = {0}, turned[PARTS] = {0};

    for (Index t = 0; t < terms; t++, weight += GROUP) {
        const Vector *x = (const Vector *)(source[t] + first);
        UNROLLED for (int p = 0; p < PARTS; p++) {
            Vector weighted = twice(weight + p * WIDTH / 2) * x[p];
            straight[p] += factor[t][0] * weighted;
            turned[p] += factor[t][1] * weighted;
        }
    }
    UNROLLED for (int p = 0; p < PARTS; p++)
        ((Vector *)out)[p] = joined(straight[p], turned[p]);
}

static TARGET int couple(const Diagonals *band)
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
                couple_group(terms, weight, factor + c * terms, source + c * terms, first, to);
                if (left < GROUP)
                    memcpy(out, tail, left * sizeof *out);
            }
    }
    free(factor);
    free(source);
    return ok;
}
