/* The loops for any CPU: SSE2 on x86-64, and NEON on aarch64. vectors.h explains the macros. */
#define LOOPS baseline_loops
#define STAGES baseline_stages
#define LABEL "baseline"
#define TARGET
#define WIDTH 2
#include "loops.h"
