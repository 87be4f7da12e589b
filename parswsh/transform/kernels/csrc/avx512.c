/* The loops for AVX-512. vectors.h explains the macros. */
#ifdef __x86_64__
#define LOOPS avx512_loops
#define STAGES avx2_stages
#define LABEL "avx512"
#define WIDTH 8
/* Tests set this to run the eight-wide code on a CPU that has only AVX2. */
#ifdef EMULATE_AVX512
#define TARGET __attribute__((target("avx2,fma")))
#else
#define TARGET __attribute__((target("avx512f,fma")))
#define PIN(v) __asm__ volatile("" : "+v"(v))
#endif
#include "loops.h"
#endif
