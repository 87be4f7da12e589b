/* The loops for AVX2 with FMA. vectors.h explains the macros. */
#ifdef __x86_64__
#define LOOPS avx2_loops
#define STAGES avx2_stages
#define LABEL "avx2"
#define TARGET __attribute__((target("avx2,fma,prfchw"))) /* the few with AVX2 but no PREFETCHW skip it */
#define WIDTH 4
#define PIN(v) __asm__ volatile("" : "+x"(v))
#include "loops.h"
#endif
