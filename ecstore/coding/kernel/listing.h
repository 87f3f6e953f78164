/* Checks and runs a compiled program; listing.py makes one. Nothing here needs Python. */
#ifndef ECSTORE_LISTING_H
#define ECSTORE_LISTING_H

#include "path.h"

/* Rows are numbered inputs first, then outputs, then scratch. `words` holds, for each sweep:
 * its number of sources, its number of targets, where its coefficients start, whether they are
 * sparse, the source rows and the target rows. */
typedef struct {
    const uint32_t *words;
    const uint8_t *coefficients;
    size_t word_count, coefficient_count;
    size_t inputs, outputs, scratch;
    /* Set by gf_check. */
    uint8_t *uses; /* what happens to each row; the caller provides a zero for each */
    size_t most_sources;
} Listing;

enum { MAX_ROWS = 1 << 22 }; /* of each kind, so that sums of them cannot overflow */

/* Returns what is wrong with the listing, or NULL if it is safe to run. */
const char *gf_check(Listing *listing);

/* Runs a checked listing. `rows` are its inputs and outputs, `width` bytes each, and no output
 * overlaps another row. `stream` lets outputs bypass the cache. False means out of memory. */
bool gf_run(const Listing *listing, const Path *path, uint8_t *const *rows, size_t width,
            bool stream);

#endif
