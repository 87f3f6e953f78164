#include "listing.h"

#include <stdlib.h>
#include <string.h>

enum { SOURCE_COUNT, TARGET_COUNT, FIRST_COEFFICIENT, SPARSE, HEADER_WORDS };
enum { WRITTEN = 1, READ = 2 };

/* A tile is as long as lets its working rows stay in the cache, but never under two pages:
 * reading memory in shorter pieces costs more than spilling scratch does. */
enum { CACHE_BYTES = 1 << 20, MIN_TILE = 8 << 10, MAX_TILE = 32 << 10 };

static const char *check_sweep(Listing *listing, const uint32_t *sweep)
{
    size_t rows = listing->inputs + listing->outputs + listing->scratch;
    size_t source_count = sweep[SOURCE_COUNT], target_count = sweep[TARGET_COUNT];
    const uint32_t *sources = sweep + HEADER_WORDS, *targets = sources + source_count;
    if (sweep[FIRST_COEFFICIENT] + (uint64_t)source_count * target_count >
        listing->coefficient_count)
        return "a sweep runs past the coefficients";
    for (size_t s = 0; s < source_count; s++) {
        if (sources[s] >= rows || !(listing->uses[sources[s]] & WRITTEN))
            return "a sweep reads a row that holds nothing";
        listing->uses[sources[s]] |= READ;
    }
    for (size_t t = 0; t < target_count; t++) {
        if (targets[t] < listing->inputs || targets[t] >= rows)
            return "a sweep writes a row that is neither output nor scratch";
        for (const uint32_t *other = sources; other < targets + t; other++)
            if (*other == targets[t])
                return "a sweep writes a row that it already uses";
        listing->uses[targets[t]] |= WRITTEN;
    }
    if (source_count > listing->most_sources)
        listing->most_sources = source_count;
    return NULL;
}

const char *gf_check(Listing *listing)
{
    memset(listing->uses, WRITTEN, listing->inputs);
    listing->most_sources = 0;
    for (size_t at = 0; at < listing->word_count;) {
        const uint32_t *sweep = listing->words + at;
        size_t left = listing->word_count - at;
        if (left < HEADER_WORDS ||
            left - HEADER_WORDS < (uint64_t)sweep[SOURCE_COUNT] + sweep[TARGET_COUNT])
            return "a sweep is cut short";
        if (sweep[TARGET_COUNT] < 1 || sweep[TARGET_COUNT] > MAX_TARGETS)
            return "a sweep has too few or too many targets";
        const char *problem = check_sweep(listing, sweep);
        if (problem)
            return problem;
        at += HEADER_WORDS + sweep[SOURCE_COUNT] + sweep[TARGET_COUNT];
    }
    for (size_t output = 0; output < listing->outputs; output++)
        if (!(listing->uses[listing->inputs + output] & WRITTEN))
            return "an output is never written";
    return NULL;
}

typedef struct {
    const Listing *listing;
    const Path *path;
    uint8_t *const *rows; /* the rows that are used in place, in the caller's buffers */
    size_t row_count;
    uint8_t *scratch; /* one tile of each later row */
    size_t scratch_stride;
    const uint8_t **sources; /* room for those of any sweep */
    bool stream;
} Run;

static uint8_t *locate(const Run *run, size_t row, size_t start)
{
    if (row < run->row_count)
        return run->rows[row] + start;
    return run->scratch + (row - run->row_count) * run->scratch_stride;
}

static void run_tile(const Run *run, size_t start, size_t length)
{
    const Listing *listing = run->listing;
    for (size_t at = 0; at < listing->word_count;) {
        const uint32_t *header = listing->words + at;
        Sweep sweep = {
            .sources = run->sources,
            .coefficients = listing->coefficients + header[FIRST_COEFFICIENT],
            .source_count = header[SOURCE_COUNT],
            .target_count = header[TARGET_COUNT],
            .length = length,
            .sparse = header[SPARSE],
        };
        at += HEADER_WORDS;
        for (size_t s = 0; s < sweep.source_count; s++)
            sweep.sources[s] = locate(run, listing->words[at++], start);
        for (size_t t = 0; t < sweep.target_count; t++) {
            size_t row = listing->words[at++];
            sweep.targets[t] = locate(run, row, start);
            if (run->stream && row < run->row_count && !(listing->uses[row] & READ))
                sweep.streamable |= 1u << t;
        }
        run->path->multiply(&sweep);
    }
}

/* The last tile takes in a remainder of less than a line, which no path could run alone. */
static void run_tiles(const Run *run, size_t width, size_t tile)
{
    size_t start = 0;
    for (; width - start >= tile + LINE; start += tile)
        run_tile(run, start, tile);
    run_tile(run, start, width - start);
    if (run->stream && run->path->fence)
        run->path->fence();
}

/* Rows shorter than a line are padded to one in scratch. */
static void run_padded(const Run *run, size_t width)
{
    size_t inputs = run->listing->inputs, outputs = run->listing->outputs;
    for (size_t row = 0; row < inputs; row++)
        memcpy(memset(locate(run, row, 0), 0, LINE), run->rows[row], width);
    run_tile(run, 0, LINE);
    for (size_t row = inputs; row < inputs + outputs; row++)
        memcpy(run->rows[row], locate(run, row, 0), width);
}

/* A multiple of two lines, so that the scratch stride, a line more, spreads over the cache. */
static size_t tile_length(const Listing *listing, size_t width)
{
    size_t tile = MAX_TILE;
    while (tile > MIN_TILE && listing->scratch + listing->most_sources > CACHE_BYTES / tile)
        tile /= 2;
    return width < tile ? (width / (2 * LINE) + 1) * 2 * LINE : tile;
}

bool gf_run(const Listing *listing, const Path *path, uint8_t *const *rows, size_t width,
            bool stream)
{
    bool padded = width < LINE;
    size_t given = listing->inputs + listing->outputs;
    size_t tile = padded ? 0 : tile_length(listing, width);
    Run run = {
        .listing = listing,
        .path = path,
        .rows = rows,
        .row_count = padded ? 0 : given,
        .scratch_stride = tile + LINE,
        .stream = stream,
    };
    uint64_t source_bytes = (uint64_t)listing->most_sources * sizeof *run.sources;
    uint64_t scratch_bytes = (uint64_t)(given + listing->scratch - run.row_count) * (tile + LINE);
    uint64_t bytes = source_bytes + LINE + scratch_bytes;
    void *memory = bytes == (size_t)bytes ? malloc((size_t)bytes) : NULL;
    if (!memory)
        return false;
    run.sources = memory;
    run.scratch = (uint8_t *)memory + source_bytes;
    run.scratch += -(uintptr_t)run.scratch % LINE;
    if (padded)
        run_padded(&run, width);
    else
        run_tiles(&run, width, tile);
    free(memory);
    return true;
}
