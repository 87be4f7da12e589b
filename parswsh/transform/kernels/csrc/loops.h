/* All the loops, for the instruction set that the including file describes. */
#include "banded.h"
#include "rotation.h"
#include "sums.h"

/* AVX-512 borrows these from AVX2. They wait on memory anyway, and wider vectors would lower the clock of some
 * CPUs, which slows the FFTs between them by a fifth. */
#if WIDTH < 8
#include "azimuthal.h"
#include "polar.h"
#include "tabulated.h"

const FftStages STAGES = {polar_backward, polar_forward, azimuthal, multiply, apply_table};
#endif

/* Nothing but independent FMAs, to measure the core's peak. Returns how many it did. */
static TARGET double spin_fma(Index rounds)
{
    enum { CHAINS = 12 };
    volatile double opaque = 0.5;
    Vector half = (Vector){0} + opaque, chain[CHAINS];

    UNROLLED for (int i = 0; i < CHAINS; i++)
        chain[i] = half * (double)i;
    for (Index round = 0; round < rounds; round++)
        UNROLLED for (int i = 0; i < CHAINS; i++) {
            chain[i] = chain[i] * half + half;
            PIN(chain[i]);
        }
    UNROLLED for (int i = 0; i < CHAINS; i++)
        UNROLLED for (int lane = 0; lane < WIDTH; lane++)
            opaque = chain[i][lane];
    return (double)rounds * CHAINS * WIDTH;
}

const InstructionSet LOOPS = {LABEL, &STAGES, sums_run, couple, quarter_turn, spin_fma};
