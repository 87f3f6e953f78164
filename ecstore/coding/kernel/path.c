/* The tables, and the paths that need no feature test. */
#include "path.h"

enum { POLYNOMIAL = 0x11D };

Tables gf_tables;

static uint8_t product(unsigned a, unsigned b)
{
    unsigned sum = 0;
    for (; b; b >>= 1, a = a << 1 ^ (a >> 7) * POLYNOMIAL)
        sum ^= (b & 1) * a;
    return (uint8_t)sum;
}

static const uint64_t EVERY_BYTE = 0x0101010101010101;

void gf_fill_tables(void)
{
    for (unsigned coefficient = 0; coefficient < 256; coefficient++) {
        for (unsigned nibble = 0; nibble < 16; nibble++) {
            gf_tables.nibbles[coefficient][0][nibble] = product(coefficient, nibble);
            gf_tables.nibbles[coefficient][1][nibble] = product(coefficient, nibble << 4);
        }
        uint64_t matrix = 0;
        for (unsigned in = 0; in < 8; in++) {
            uint64_t image = product(coefficient, 1u << in);
            gf_tables.bits[coefficient][in] = image * EVERY_BYTE;
            /* GFNI takes bit `out` of a product from byte 7 - out of the matrix. */
            for (unsigned out = 0; out < 8; out++)
                matrix |= (image >> out & 1) << (8 * (7 - out) + in);
        }
        gf_tables.affine[coefficient] = matrix;
    }
}

/* Any processor: each bit of a byte becomes a mask that selects the product of that bit. */

typedef uint64_t Words __attribute__((vector_size(16)));

#define PATH(name) portable_##name
#define FEATURES
#define VECTOR Words
#define UNROLL 1
typedef struct { VECTOR masks[8]; } PATH(Operand);

static inline PATH(Operand) PATH(prepare)(VECTOR bytes)
{
    PATH(Operand) operand;
#pragma GCC unroll 8
    for (unsigned bit = 0; bit < 8; bit++) {
        VECTOR set = bytes >> bit & EVERY_BYTE;
        operand.masks[bit] = (set << 8) - set;
    }
    return operand;
}

static inline VECTOR PATH(times)(PATH(Operand) operand, size_t coefficient)
{
    VECTOR sum = {0};
#pragma GCC unroll 8
    for (unsigned bit = 0; bit < 8; bit++)
        sum ^= operand.masks[bit] & gf_tables.bits[coefficient][bit];
    return sum;
}
#include "loop.h"

/* Every 64-bit Arm has NEON. A table lookup gives the product of each nibble. */

#ifdef __aarch64__
#include <arm_neon.h>

#define PATH(name) neon_##name
#define FEATURES
#define VECTOR uint8x16_t
#define UNROLL 4
typedef struct { VECTOR low, high; } PATH(Operand);

static inline PATH(Operand) PATH(prepare)(VECTOR bytes)
{
    return (PATH(Operand)){bytes & vdupq_n_u8(15), vshrq_n_u8(bytes, 4)};
}

static inline VECTOR PATH(times)(PATH(Operand) operand, size_t coefficient)
{
    VECTOR low = vld1q_u8(gf_tables.nibbles[coefficient][0]);
    VECTOR high = vld1q_u8(gf_tables.nibbles[coefficient][1]);
    return vqtbl1q_u8(low, operand.low) ^ vqtbl1q_u8(high, operand.high);
}
#include "loop.h"
#endif

size_t gf_usable_paths(Path paths[MAX_PATHS])
{
    size_t count = 0;
#if defined(__x86_64__)
    count = gf_x86_paths(paths);
#elif defined(__aarch64__)
    paths[count++] = (Path){"neon", neon_multiply, NULL};
#endif
    paths[count++] = (Path){"portable", portable_multiply, NULL};
    return count;
}
