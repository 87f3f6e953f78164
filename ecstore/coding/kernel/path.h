/* A path is the multiplying loop of loop.h, compiled for one instruction set. */
#ifndef ECSTORE_PATH_H
#define ECSTORE_PATH_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    LINE = 64,       /* bytes in a cache line, and in the widest vector */
    MAX_TARGETS = 4, /* the sums of this many rows fit in registers */
};

/* targets = coefficients @ sources, over `length` bytes. No target overlaps another row. */
typedef struct {
    const uint8_t **sources;
    uint8_t *targets[MAX_TARGETS];
    const uint8_t *coefficients; /* by source, then by target */
    size_t source_count, target_count;
    size_t length;       /* at least LINE */
    unsigned streamable; /* bit t: target t may bypass the cache */
    bool sparse;         /* a hint: testing for coefficients of 0 and 1 will pay */
} Sweep;

typedef struct {
    const char *name;
    void (*multiply)(const Sweep *);
    void (*fence)(void); /* publishes streamed stores; NULL where nothing is streamed */
} Path;

/* Multiplication by each coefficient, in the form that each kind of path needs. */
typedef struct {
    _Alignas(LINE) uint8_t nibbles[256][2][16]; /* times every low nibble, and every high one */
    uint64_t bits[256][8];                      /* times each single bit, in all eight bytes */
    uint64_t affine[256];                       /* as GFNI's 8x8 matrix of bits */
} Tables;

extern Tables gf_tables;
void gf_fill_tables(void);

enum { MAX_PATHS = 5 };

/* Lists the paths that this processor and system can run, fastest first. Returns how many. */
size_t gf_usable_paths(Path paths[MAX_PATHS]);
size_t gf_x86_paths(Path *paths);

#endif
