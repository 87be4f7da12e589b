/* Vectors, in the extension that GCC and Clang share. The file of each instruction set defines
 *
 *   LOOPS, LABEL, STAGES   its InstructionSet, the name of that, and the FftStages that it uses
 *   TARGET   the attribute that enables it. There is no -march, as login and compute nodes differ
 *   WIDTH    the doubles in its vectors
 *   PIN(v)   optionally, what holds v in a register just here: left alone, GCC reorders FMAs until they spill
 */
#ifndef PARSWSH_VECTORS_H
#define PARSWSH_VECTORS_H

#include <stdlib.h>
#include <string.h>

#include "kernel.h"

#ifndef PIN
#define PIN(v)
#endif
#define INLINE static inline __attribute__((always_inline)) TARGET
#ifdef __SANITIZE_ADDRESS__
#define UNROLLED /* it would take minutes to compile */
#else
#define UNROLLED _Pragma("GCC unroll 16")
#endif
#define ROLLED _Pragma("GCC unroll 1")
#pragma GCC diagnostic ignored "-Wpsabi" /* wide vectors pass only between inlined functions */

typedef double Vector __attribute__((vector_size(8 * WIDTH), aligned(8)));
/* The four columns of one order: a complex number for +m, and one for -m. */
typedef double Both __attribute__((vector_size(32), aligned(8)));

/* The lanes f(0), f(1), ... of a Vector. */
#if WIDTH == 2
#define LANES_OF(f) {f(0), f(1)}
#elif WIDTH == 4
#define LANES_OF(f) {f(0), f(1), f(2), f(3)}
#else
#define LANES_OF(f) {f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)}
#endif

#if WIDTH > 2
#include <immintrin.h>
INLINE Both both(Complex plus, Complex minus) { return _mm256_insertf128_pd(_mm256_castpd128_pd256(plus), minus, 1); }
INLINE Complex plus_of(Both z) { return _mm256_castpd256_pd128(z); }
INLINE Complex minus_of(Both z) { return _mm256_extractf128_pd(z, 1); }
#else
INLINE Both both(Complex plus, Complex minus) { return (Both){plus[0], plus[1], minus[0], minus[1]}; }
INLINE Complex plus_of(Both z) { return (Complex){z[0], z[1]}; }
INLINE Complex minus_of(Both z) { return (Complex){z[2], z[3]}; }
#endif

/* Real factors for +m and for -m. */
INLINE Both factors(double plus, double minus) { return (Both){plus, plus, minus, minus}; }
INLINE Both swapped(Both z) { return (Both){z[1], z[0], z[3], z[2]}; }
/* Factors x, signed so that times_i(x) * swapped(z) is i x z. */
INLINE Both times_i(Both x) { return x * (Both){-1, 1, -1, 1}; }

/* From here on, a Vector holds WIDTH / 2 complex numbers. */
#define OTHER_PART(i) z[i ^ 1]
#define REAL_PART(i) z[i & ~1]
#define IMAGINARY_PART(i) z[i | 1]
#define SIGN_OF_I(i) (i % 2 ? 1 : -1)

INLINE Vector exchanged(Vector z) { return (Vector)LANES_OF(OTHER_PART); }
INLINE Vector real_parts(Vector z) { return (Vector)LANES_OF(REAL_PART); }
INLINE Vector imaginary_parts(Vector z) { return (Vector)LANES_OF(IMAGINARY_PART); }
/* a + i b */
#if WIDTH == 4
INLINE Vector joined(Vector a, Vector b) { return _mm256_addsub_pd(a, exchanged(b)); }
#else
INLINE Vector joined(Vector a, Vector b) { return a + exchanged(b) * (Vector)LANES_OF(SIGN_OF_I); }
#endif
INLINE Vector product(Vector z, Vector w) { return joined(real_parts(z) * w, imaginary_parts(z) * w); }
INLINE Complex single_product(Complex z, Complex w) { return z[0] * w + z[1] * (Complex){-w[1], w[0]}; }

/* w[0], w[0], w[1], w[1], ...: real weights for complex numbers. */
INLINE Vector twice(const double *w)
{
#if WIDTH == 4
    return _mm256_permute_pd(_mm256_broadcast_pd((const __m128d *)w), 12);
#elif WIDTH == 8 && !defined(EMULATE_AVX512)
    return _mm512_permutexvar_pd((__m512i){0, 0, 1, 1, 2, 2, 3, 3}, _mm512_broadcast_f64x4(*(const Both *)w));
#else
#define EACH_TWICE(i) w[i / 2]
    return (Vector)LANES_OF(EACH_TWICE);
#endif
}

/* out = factor z, or out += factor z, point by point. */
INLINE void multiply_row(Complex *out, const Complex *factor, const Complex *z, Index count, int adding)
{
    Index i = 0;
    for (; i + WIDTH / 2 <= count; i += WIDTH / 2) {
        Vector term = product(*(const Vector *)(factor + i), *(const Vector *)(z + i));
        *(Vector *)(out + i) = adding ? *(Vector *)(out + i) + term : term;
    }
    for (; i < count; i++)
        out[i] = adding ? out[i] + single_product(factor[i], z[i]) : single_product(factor[i], z[i]);
}

/* Asks for memory that the hardware would not guess, and that will be needed soon, or later. It need not exist. */
#define SOON(address, bytes) __builtin_prefetch((const void *)((uintptr_t)(address) + (bytes)), 0, 3)
#define LATER(address, bytes) __builtin_prefetch((const void *)((uintptr_t)(address) + (bytes)), 0, 2)
#define TO_WRITE(address, bytes) __builtin_prefetch((const void *)((uintptr_t)(address) + (bytes)), 1, 3)
enum { LINE = 64 };

#endif
