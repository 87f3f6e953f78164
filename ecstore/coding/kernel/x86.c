/* The paths of x86-64, and which of them may run. */
#include "path.h"

#ifdef __x86_64__
#include <cpuid.h>
#include <immintrin.h>

/* GFNI multiplies by a matrix of bits in one instruction. */

#define PATH(name) avx512_gfni_##name
#define FEATURES __attribute__((target("avx512f,avx512bw,gfni")))
#define VECTOR __m512i
#define UNROLL 4
#define STREAM _mm512_stream_si512
typedef VECTOR PATH(Operand);

FEATURES static inline VECTOR PATH(prepare)(VECTOR bytes) { return bytes; }

FEATURES static inline VECTOR PATH(times)(VECTOR bytes, size_t coefficient)
{
    VECTOR matrix = _mm512_set1_epi64((long long)gf_tables.affine[coefficient]);
    return _mm512_gf2p8affine_epi64_epi8(bytes, matrix, 0);
}
#include "loop.h"

#define PATH(name) avx2_gfni_##name
#define FEATURES __attribute__((target("avx2,gfni")))
#define VECTOR __m256i
#define UNROLL 2
#define STREAM _mm256_stream_si256
typedef VECTOR PATH(Operand);

FEATURES static inline VECTOR PATH(prepare)(VECTOR bytes) { return bytes; }

FEATURES static inline VECTOR PATH(times)(VECTOR bytes, size_t coefficient)
{
    VECTOR matrix = _mm256_set1_epi64x((long long)gf_tables.affine[coefficient]);
    return _mm256_gf2p8affine_epi64_epi8(bytes, matrix, 0);
}
#include "loop.h"

/* Without GFNI, a shuffle looks up the product of each nibble. */

static inline __m128i nibble_products(size_t coefficient, size_t half)
{
    return _mm_load_si128((const __m128i *)gf_tables.nibbles[coefficient][half]);
}

#define PATH(name) avx512_##name
#define FEATURES __attribute__((target("avx512f,avx512bw")))
#define VECTOR __m512i
#define UNROLL 4
#define STREAM _mm512_stream_si512
typedef struct { VECTOR low, high; } PATH(Operand);

FEATURES static inline PATH(Operand) PATH(prepare)(VECTOR bytes)
{
    VECTOR nibble = _mm512_set1_epi8(15);
    return (PATH(Operand)){bytes & nibble, _mm512_srli_epi16(bytes, 4) & nibble};
}

FEATURES static inline VECTOR PATH(times)(PATH(Operand) operand, size_t coefficient)
{
    VECTOR low = _mm512_broadcast_i32x4(nibble_products(coefficient, 0));
    VECTOR high = _mm512_broadcast_i32x4(nibble_products(coefficient, 1));
    return _mm512_shuffle_epi8(low, operand.low) ^ _mm512_shuffle_epi8(high, operand.high);
}
#include "loop.h"

#define PATH(name) avx2_##name
#define FEATURES __attribute__((target("avx2")))
#define VECTOR __m256i
#define UNROLL 2
#define STREAM _mm256_stream_si256
typedef struct { VECTOR low, high; } PATH(Operand);

FEATURES static inline PATH(Operand) PATH(prepare)(VECTOR bytes)
{
    VECTOR nibble = _mm256_set1_epi8(15);
    return (PATH(Operand)){bytes & nibble, _mm256_srli_epi16(bytes, 4) & nibble};
}

FEATURES static inline VECTOR PATH(times)(PATH(Operand) operand, size_t coefficient)
{
    VECTOR low = _mm256_broadcastsi128_si256(nibble_products(coefficient, 0));
    VECTOR high = _mm256_broadcastsi128_si256(nibble_products(coefficient, 1));
    return _mm256_shuffle_epi8(low, operand.low) ^ _mm256_shuffle_epi8(high, operand.high);
}
#include "loop.h"

static void fence(void) { _mm_sfence(); }

/* Intel's manual, volume 1, sections 14.7.1 and 15.2 to 15.4. */
enum {
    LEAF1_ECX_OSXSAVE_AVX = 1 << 27 | 1 << 28,
    LEAF7_EBX_AVX2 = 1 << 5,
    LEAF7_EBX_AVX512_F_BW = 1 << 16 | 1 << 30,
    LEAF7_ECX_GFNI = 1 << 8,
    XCR0_YMM = 0x06,
    XCR0_ZMM = 0xE6,
};

static bool has(uint64_t bits, uint64_t wanted) { return (bits & wanted) == wanted; }

/* The registers that the system keeps across task switches. It faults without OSXSAVE. */
__attribute__((target("xsave"), noinline)) static uint64_t saved_registers(void)
{
    return (uint64_t)_xgetbv(0);
}

size_t gf_x86_paths(Path *paths)
{
    unsigned eax, ebx, ecx, edx;
    if (!__get_cpuid_count(1, 0, &eax, &ebx, &ecx, &edx) || !has(ecx, LEAF1_ECX_OSXSAVE_AVX))
        return 0;
    if (!__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx))
        return 0;
    uint64_t saved = saved_registers();
    bool avx2 = has(ebx, LEAF7_EBX_AVX2) && has(saved, XCR0_YMM);
    bool avx512 = avx2 && has(ebx, LEAF7_EBX_AVX512_F_BW) && has(saved, XCR0_ZMM);
    bool gfni = has(ecx, LEAF7_ECX_GFNI);

    size_t count = 0;
    if (avx512 && gfni)
        paths[count++] = (Path){"avx512-gfni", avx512_gfni_multiply, fence};
    if (avx2 && gfni)
        paths[count++] = (Path){"avx2-gfni", avx2_gfni_multiply, fence};
    if (avx512)
        paths[count++] = (Path){"avx512", avx512_multiply, fence};
    if (avx2)
        paths[count++] = (Path){"avx2", avx2_multiply, fence};
    return count;
}
#endif
