/* The multiplying loop. It is included once for each instruction set, after defining:
 *
 *   PATH(name)           `name` with the path's prefix
 *   FEATURES             the function attribute that enables the instructions
 *   VECTOR               a vector type, at most LINE bytes
 *   UNROLL               vectors taken at a time: as many as the registers hold, in whole lines
 *   STREAM(address, v)   an aligned store that bypasses the cache (optional)
 *   PATH(Operand), PATH(prepare)(vector)   the part of a product that all coefficients share
 *   PATH(times)(operand, coefficient)      the rest of it
 *
 * It defines PATH(multiply), and undefines the macros.
 */
#include <string.h>

#include "path.h"

#ifndef UNROLLED
/* With the counts known and the loops unrolled, the arrays below become registers. */
#ifdef __clang__
#define UNROLLED _Pragma("clang loop unroll(full)")
#else
#define UNROLLED _Pragma("GCC unroll 4")
#endif
#define INLINED static inline __attribute__((always_inline))
/* Processors follow only a few rows by themselves, and lose them at every page. */
#define PREFETCH(address) __builtin_prefetch((const void *)((uintptr_t)(address) + 512))
#endif

FEATURES INLINED VECTOR PATH(load)(const uint8_t *address)
{
    VECTOR value;
    memcpy(&value, address, sizeof value);
    return value;
}

FEATURES INLINED void PATH(store)(uint8_t *address, VECTOR value, bool streamed)
{
#ifdef STREAM
    if (streamed) {
        STREAM((void *)address, value);
        return;
    }
#endif
    (void)streamed;
    memcpy(address, &value, sizeof value);
}

/* Computes `vectors` vectors of every target, from byte `at` on. */
FEATURES INLINED void PATH(span)(const Sweep *sweep, size_t at, const size_t targets,
                                 const size_t vectors, const bool sparse, unsigned streamed)
{
    VECTOR sums[MAX_TARGETS][UNROLL];
    UNROLLED for (size_t t = 0; t < targets; t++)
        UNROLLED for (size_t v = 0; v < vectors; v++)
            sums[t][v] = (VECTOR){0};

    for (size_t s = 0; s < sweep->source_count; s++) {
        const uint8_t *source = sweep->sources[s] + at;
        PATH(Operand) operands[UNROLL];
        UNROLLED for (size_t v = 0; v < vectors; v++) {
            if (v * sizeof(VECTOR) % LINE == 0)
                PREFETCH(source + v * sizeof(VECTOR));
            operands[v] = PATH(prepare)(PATH(load)(source + v * sizeof(VECTOR)));
        }
        UNROLLED for (size_t t = 0; t < targets; t++) {
            /* These branches go the same way in every span, so they are predicted. */
            size_t coefficient = sweep->coefficients[s * targets + t];
            if (!sparse || __builtin_expect(coefficient > 1, true)) {
                UNROLLED for (size_t v = 0; v < vectors; v++)
                    sums[t][v] ^= PATH(times)(operands[v], coefficient);
            } else if (coefficient == 1) {
                UNROLLED for (size_t v = 0; v < vectors; v++)
                    sums[t][v] ^= PATH(load)(source + v * sizeof(VECTOR));
            }
        }
    }

    UNROLLED for (size_t t = 0; t < targets; t++)
        UNROLLED for (size_t v = 0; v < vectors; v++)
            PATH(store)(sweep->targets[t] + at + v * sizeof(VECTOR), sums[t][v], streamed >> t & 1);
}

/* Ragged ends are covered by vectors that overlap their neighbours and store the same bytes. */
FEATURES INLINED void PATH(sweep)(const Sweep sweep, const size_t targets)
{
    const size_t stride = UNROLL * sizeof(VECTOR), last = sweep.length - sizeof(VECTOR);
    size_t at = 0;
    unsigned streamed = 0;
#ifdef STREAM
    if (sweep.streamable && sweep.length >= 2 * LINE) {
        size_t head = -(uintptr_t)sweep.targets[__builtin_ctz(sweep.streamable)] % LINE;
        for (; at < head; at += sizeof(VECTOR))
            PATH(span)(&sweep, at, targets, 1, false, 0);
        at = head;
        UNROLLED for (size_t t = 0; t < targets; t++)
            streamed |= (unsigned)((uintptr_t)(sweep.targets[t] + at) % LINE == 0) << t;
        streamed &= sweep.streamable;
    }
#endif
    if (sweep.sparse)
        for (; at + stride <= sweep.length; at += stride)
            PATH(span)(&sweep, at, targets, UNROLL, true, streamed);
    else
        for (; at + stride <= sweep.length; at += stride)
            PATH(span)(&sweep, at, targets, UNROLL, false, streamed);
    for (; at < sweep.length; at += sizeof(VECTOR))
        PATH(span)(&sweep, at < last ? at : last, targets, 1, false, 0);
}

FEATURES static void PATH(multiply)(const Sweep *sweep)
{
    switch (sweep->target_count) {
    case 1: PATH(sweep)(*sweep, 1); break;
    case 2: PATH(sweep)(*sweep, 2); break;
    case 3: PATH(sweep)(*sweep, 3); break;
    case 4: PATH(sweep)(*sweep, 4); break;
    }
}

#undef PATH
#undef FEATURES
#undef VECTOR
#undef UNROLL
#undef STREAM
