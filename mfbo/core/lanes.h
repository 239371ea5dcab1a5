/* Vectors of doubles, as wide as the processor has them, in the vector extensions of GCC and Clang. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif

#define INLINE static inline __attribute__((always_inline))

typedef int64_t count;
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t mask __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

INLINE count blocks_of(count n) { return (n + LANES - 1) / LANES; }

/* Zeroed vectors, to be freed by the caller. */
INLINE vec *vectors(count n) {
    void *memory = aligned_alloc(64, ((size_t)n * sizeof(vec) / 64 + 1) * 64);
    return memory ? memset(memory, 0, (size_t)n * sizeof(vec)) : NULL;
}

INLINE vec spread(double x) { return x - (vec){0}; }
INLINE vec choose(mask condition, vec yes, vec no) { return (vec)((condition & (mask)yes) | (~condition & (mask)no)); }

INLINE double total(vec x) {
    double sum = 0;
    for (int i = 0; i < LANES; i++) sum += x[i];
    return sum;
}

INLINE vec root(vec x) {
    for (int i = 0; i < LANES; i++) x[i] = __builtin_sqrt(x[i]);
    return x;
}

/* exp(-s) for s >= 0, to two units in the last place. It stops falling at 300, since denormal numbers are slow. */
INLINE vec decay(vec s) {
    const double shift = 0x1.8p52; /* Adding it leaves the nearest whole number in the lowest bits. */
    vec x = -choose((mask)(s > 300.0), spread(300.0), s);
    vec shifted = x * 0x1.71547652b82fep0 + shift, k = shifted - shift;
    vec r = (x - k * 0x1.62e42fee00000p-1) - k * 0x1.a39ef35793c76p-33;
    /* Taylor's series on |r| < log(2) / 2, in groups that do not wait for each other. */
    vec r2 = r * r, r4 = r2 * r2;
    vec low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
    vec middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
    vec high = (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600 + r * (1. / 6227020800));
    vec series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)));
    return series * (vec)((((mask)shifted + 1023) & 0x7ff) << 52);
}
