/* Stands in for the compiler's header: a processor with every feature but those in $WITHOUT. */
#include <stdlib.h>
#include <string.h>

/* The compiler's own names for the bits are a second opinion on those in x86.c. */
#define __get_cpuid_count real_cpuid_count
#include_next <cpuid.h>
#undef __get_cpuid_count

static unsigned without(const char *feature, unsigned bit)
{
    const char *missing = getenv("WITHOUT");
    return missing && strcmp(missing, feature) == 0 ? bit : 0;
}

static int __get_cpuid_count(unsigned leaf, unsigned subleaf, unsigned *eax, unsigned *ebx,
                             unsigned *ecx, unsigned *edx)
{
    *eax = *ebx = *ecx = *edx = ~0u;
    if (leaf == 1) {
        *ecx ^= without("osxsave", bit_OSXSAVE) | without("avx", bit_AVX);
        return 1;
    }
    *ebx ^= without("avx2", bit_AVX2) | without("avx512f", bit_AVX512F) |
            without("avx512bw", bit_AVX512BW);
    *ecx ^= without("gfni", bit_GFNI);
    return leaf == 7 && subleaf == 0 && !without("leaf7", 1);
}

static unsigned long long emulated_xgetbv(unsigned index)
{
    if (index != 0 || without("osxsave", 1))
        abort();
    return ~(without("xmm-state", 0x02) | without("ymm-state", 0x04) | without("mask-state", 0x20) |
             without("zmm-state", 0x40) | without("high-zmm-state", 0x80));
}
#define _xgetbv emulated_xgetbv
