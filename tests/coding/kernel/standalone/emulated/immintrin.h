/* Stands in for the compiler's header, so that x86.c runs unchanged, on SIMDe, on any x86-64. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#include <simde/x86/gfni.h>

/* Otherwise the compiler would use the real instructions for plain C. */
#define target(features) unused

/* As on a processor, a streaming store must be aligned. */
static inline void store_aligned(void *address, const void *value, size_t size)
{
    if ((uintptr_t)address % size)
        abort();
    memcpy(address, value, size);
}

#undef _mm256_stream_si256
#undef _mm512_stream_si512
#define _mm256_stream_si256(address, value) store_aligned(address, &(value), 32)
#define _mm512_stream_si512(address, value) store_aligned(address, &(value), 64)
