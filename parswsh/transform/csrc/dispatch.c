/* Compiles the hot loops for each instruction set, and asks the CPU which it can run. */
#include "kernel.h"

#include <stdlib.h>
#include <string.h>

/* WIDTH        the doubles in a vector
 * TWICE(w, p)  the p-th vector of w[0], w[0], w[1], w[1], ...: real weights for complex numbers
 * SWAPPED(z)   z with real and imaginary parts exchanged
 * PART(z, p)   the real (0) or imaginary (1) parts of z, each twice
 * PIN(v)       holds v in a register just here: left alone, GCC reorders the FMAs until they spill */

#define NAME(x) x##_baseline
#define LABEL "baseline"
#define TARGET
#define WIDTH 2
#define TWICE(w, p) ((Vector){w[p], w[p]})
#define SWAPPED(z) ((Vector){(z)[1], (z)[0]})
#define PART(z, p) ((Vector){z[p], z[p]})
#define PIN(v)
#include "vectorised.h"

#ifdef __x86_64__
#include <immintrin.h>

#define NAME(x) x##_avx2
#define LABEL "avx2"
#define TARGET __attribute__((target("avx2,fma")))
#define WIDTH 4
#define TWICE(w, p) ((Vector)_mm256_permute_pd(_mm256_broadcast_pd((const __m128d *)(w + 2 * p)), 12))
#define SWAPPED(z) ((Vector)_mm256_permute_pd(z, 5))
#define PART(z, p) ((Vector)_mm256_permute_pd(z, 15 * p))
#define PIN(v) __asm__ volatile("" : "+x"(v))
#include "vectorised.h"

#define NAME(x) x##_avx512
#define LABEL "avx512"
/* Tests set this to run the eight-wide code on a CPU that has only AVX2. */
#ifdef EMULATE_AVX512
#define TARGET __attribute__((target("avx2,fma")))
#define HAS_AVX512 __builtin_cpu_supports("avx2")
#else
#define TARGET __attribute__((target("avx512f")))
#define HAS_AVX512 __builtin_cpu_supports("avx512f")
#endif
#define WIDTH 8
#define TWICE(w, p) \
    ((Vector){w[4 * p], w[4 * p], w[4 * p + 1], w[4 * p + 1], w[4 * p + 2], w[4 * p + 2], w[4 * p + 3], w[4 * p + 3]})
#define SWAPPED(z) ((Vector){(z)[1], (z)[0], (z)[3], (z)[2], (z)[5], (z)[4], (z)[7], (z)[6]})
#define PART(z, p) ((Vector){z[p], z[p], z[2 + p], z[2 + p], z[4 + p], z[4 + p], z[6 + p], z[6 + p]})
#define PIN(v)
#include "vectorised.h"
#endif

int instruction_sets(const InstructionSet *found[4])
{
    int count = 0;
    found[count++] = &set_baseline;
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        found[count++] = &set_avx2;
    if (HAS_AVX512)
        found[count++] = &set_avx512;
#endif
    return count;
}
