/* ecstore.format._blocks: checks and copies a run of blocks without the GIL.

   The xxhash package holds the GIL for a block, so threads that read would take turns. This is
   XXH3's case for long inputs, as a short cut only: that package computes every checksum that is
   stored, and has the last word on each block that is not accepted here. */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <stdint.h>
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "only for little-endian processors; others use the xxhash package alone"
#endif

enum { CHECKSUM = 8, SHORTEST = 241 };
enum { LANES = 8, STRIPE = 64, STRIPES_PER_ROUND = 16, SECRET = 192, TAIL = SECRET - STRIPE };

#define PRIME32 0x9E3779B1u
#define PRIME64 0x9E3779B185EBCA87u

/* The constants of the XXH3 specification. */
static const uint64_t FIRST_SUMS[LANES] = {
    0xC2B2AE3Du,         PRIME64,     0xC2B2AE3D27D4EB4Fu, 0x165667B19E3779F9u,
    0x85EBCA77C2B2AE63u, 0x85EBCA77u, 0x27D4EB2F165667C5u, PRIME32,
};
static const uint64_t UNSEEDED[SECRET / 8] = {
    0xbe4ba423396cfeb8u, 0x1cad21f72c81017cu, 0xdb979083e96dd4deu, 0x1f67b3b7a4a44072u,
    0x78e5c0cc4ee679cbu, 0x2172ffcc7dd05a82u, 0x8e2443f7744608b8u, 0x4c263a81e69035e0u,
    0xcb00c391bb52283cu, 0xa32e531b8b65d088u, 0x4ef90da297486471u, 0xd8acdea946ef1938u,
    0x3f349ce33f76faa8u, 0x1d4f0bc7c7bbdcf9u, 0x3159b4cd4be0518au, 0x647378d9c97e9fc8u,
    0xc3ebd33483acc5eau, 0xeb6313faffa081c5u, 0x49daf0b751dd0d17u, 0x9e68d429265516d3u,
    0xfca1477d58be162bu, 0xce31d07ad1b8f88fu, 0x280416958f3acb45u, 0x7e404bbbcafbd7afu,
};

static inline uint64_t word(const uint8_t *at)
{
    uint64_t value;
    memcpy(&value, at, sizeof value);
    return value;
}

/* Adds a stripe to the sums. */
static inline void absorb(uint64_t *restrict sums, const uint8_t *data, const uint8_t *key)
{
    for (size_t lane = 0; lane < LANES; lane++) {
        uint64_t keyed = word(data + 8 * lane) ^ word(key + 8 * lane);
        sums[lane] += word(data + 8 * (lane ^ 1)) + (keyed & UINT32_MAX) * (keyed >> 32);
    }
}

/* A round absorbs 16 stripes, each keyed 8 bytes further into the secret, and stirs the sums. */
typedef void Rounds(uint64_t *sums, const uint8_t *data, const uint8_t *secret, size_t rounds);

static void portable_rounds(uint64_t *restrict sums, const uint8_t *data, const uint8_t *secret,
                            size_t rounds)
{
    while (rounds--) {
        for (size_t stripe = 0; stripe < STRIPES_PER_ROUND; stripe++, data += STRIPE)
            absorb(sums, data, secret + 8 * stripe);
        for (size_t lane = 0; lane < LANES; lane++)
            sums[lane] = (sums[lane] ^ sums[lane] >> 47 ^ word(secret + TAIL + 8 * lane)) * PRIME32;
    }
}

static Rounds *fastest = portable_rounds;

#ifdef __x86_64__
#include <immintrin.h>

#define AVX2 __attribute__((target("avx2")))
typedef uint64_t Lanes __attribute__((vector_size(32)));

AVX2 static inline Lanes lanes(const void *at) { return (Lanes)_mm256_loadu_si256(at); }

/* Multiplies the low 32 bits of each lane. */
AVX2 static inline Lanes times(Lanes a, Lanes b)
{
    return (Lanes)_mm256_mul_epu32((__m256i)a, (__m256i)b);
}

AVX2 static inline Lanes half_round(Lanes sum, const uint8_t *data, const uint8_t *secret)
{
    Lanes words = {0}, prime = words + PRIME32;
#pragma GCC unroll 16
    for (size_t stripe = 0; stripe < STRIPES_PER_ROUND; stripe++) {
        Lanes bytes = lanes(data + STRIPE * stripe), keyed = bytes ^ lanes(secret + 8 * stripe);
        sum += times(keyed, keyed >> 32);
        words += bytes;
    }
    sum += (Lanes){words[1], words[0], words[3], words[2]};
    sum ^= sum >> 47 ^ lanes(secret + TAIL);
    return times(sum, prime) + (times(sum >> 32, prime) << 32);
}

AVX2 static void avx2_rounds(uint64_t *sums, const uint8_t *data, const uint8_t *secret,
                             size_t rounds)
{
    Lanes low = lanes(sums), high = lanes(sums + 4);
    for (; rounds--; data += STRIPES_PER_ROUND * STRIPE) {
        low = half_round(low, data, secret);
        high = half_round(high, data + 32, secret + 32);
    }
    memcpy(sums, &low, sizeof low);
    memcpy(sums + 4, &high, sizeof high);
}
#endif

static uint64_t xxh3(Rounds *run_rounds, const uint8_t *data, size_t size, uint64_t seed)
{
    uint64_t seeded[SECRET / 8], sums[LANES];
    for (size_t i = 0; i < SECRET / 8; i++)
        seeded[i] = UNSEEDED[i] + (i % 2 ? -seed : seed);
    memcpy(sums, FIRST_SUMS, sizeof sums);
    const uint8_t *secret = (const uint8_t *)seeded;

    size_t stripes = (size - 1) / STRIPE, rounds = stripes / STRIPES_PER_ROUND;
    run_rounds(sums, data, secret, rounds);
    for (size_t stripe = rounds * STRIPES_PER_ROUND; stripe < stripes; stripe++)
        absorb(sums, data + STRIPE * stripe, secret + 8 * (stripe % STRIPES_PER_ROUND));
    absorb(sums, data + size - STRIPE, secret + TAIL - 7);

    uint64_t hash = size * PRIME64;
    for (size_t lane = 0; lane < LANES; lane += 2) {
        const uint8_t *key = secret + 11 + 8 * lane;
        __uint128_t product = sums[lane] ^ word(key);
        product *= sums[lane + 1] ^ word(key + 8);
        hash += (uint64_t)product ^ (uint64_t)(product >> 64);
    }
    hash = (hash ^ hash >> 37) * 0x165667919E3779F9u;
    return hash ^ hash >> 32;
}

static PyObject *copy_sound(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    Py_buffer framed, out;
    Py_ssize_t most, size, done = 0;
    unsigned long long seed;
    int portably = 0;
    if (!PyArg_ParseTuple(arguments, "y*nnKw*|p:copy_sound", &framed, &most, &size, &seed, &out,
                          &portably))
        return NULL;
    if (size >= SHORTEST && size <= framed.len - CHECKSUM) {
        Py_ssize_t stride = size + CHECKSUM;
        most = Py_MIN(most, Py_MIN(framed.len / stride, out.len / size));
        Rounds *rounds = portably ? portable_rounds : fastest;
        PyThreadState *thread = most > 1 ? PyEval_SaveThread() : NULL;
        for (; done < most; done++) {
            const uint8_t *block = (const uint8_t *)framed.buf + done * stride;
            uint64_t stored = __builtin_bswap64(word(block + size));
            if (xxh3(rounds, block, (size_t)size, seed + (uint64_t)done) != stored)
                break;
            memmove((uint8_t *)out.buf + done * size, block, (size_t)size);
        }
        if (thread)
            PyEval_RestoreThread(thread);
    }
    PyBuffer_Release(&framed);
    PyBuffer_Release(&out);
    return PyLong_FromSsize_t(done);
}

static PyMethodDef methods[] = {
    {"copy_sound", copy_sound, METH_VARARGS, "Copies blocks of one size up to the first bad one."},
    {0},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_blocks", .m_methods = methods};

PyMODINIT_FUNC PyInit__blocks(void)
{
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2"))
        fastest = avx2_rounds;
#endif
    return PyModuleDef_Init(&definition);
}
