/* Runs the kernel without Python, so that it can be cross-compiled or emulated.
 *
 *   driver                 prints the paths that can run
 *   driver PATH < VECTORS  checks one of them against the output of vectors.py
 */
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "listing.h"

enum { GUARD = 0xA5 };
#ifdef __SANITIZE_ADDRESS__
enum { TRAILER = 0 }; /* the sanitizer's own guard catches reads too */
#else
enum { TRAILER = 256 };
#endif

static size_t case_number;

static void require(bool condition, const char *problem)
{
    if (!condition) {
        fprintf(stderr, "case %zu: %s\n", case_number, problem);
        exit(1);
    }
}

static void *allocate(size_t size)
{
    void *memory = memalign(LINE, size ? size : 1);
    require(memory != NULL, "out of memory");
    return memory;
}

static void *take(size_t size)
{
    void *memory = allocate(size);
    require(fread(memory, 1, size, stdin) == size, "the vectors are cut short");
    return memory;
}

static void require_guard(const uint8_t *from, const uint8_t *to)
{
    for (; from < to; from++)
        require(*from == GUARD, "a guard byte changed");
}

/* `contents` is every input and output. Half the rows share an alignment, as streaming needs. */
static void check(const Listing *listing, const Path *path, const uint8_t *contents, size_t width,
                  bool stream)
{
    size_t count = listing->inputs + listing->outputs, shared = (size_t)rand() % LINE;
    uint8_t **rows = allocate(count * sizeof *rows);
    for (size_t row = 0; row < count; row++) {
        size_t before = LINE + (rand() % 2 ? shared : (size_t)rand() % LINE);
        size_t size = before + width + TRAILER;
        rows[row] = (uint8_t *)memset(allocate(size), GUARD, size) + before;
        if (row < listing->inputs)
            memcpy(rows[row], contents + row * width, width);
    }
    require(gf_run(listing, path, rows, width, stream), "out of memory");
    for (size_t row = 0; row < count; row++) {
        uint8_t *memory = rows[row] - (uintptr_t)rows[row] % LINE - LINE;
        require(memcmp(rows[row], contents + row * width, width) == 0, "a row is wrong");
        require_guard(memory, rows[row]);
        require_guard(rows[row] + width, rows[row] + width + TRAILER);
        free(memory);
    }
    free(rows);
}

static void check_all(const Path *path)
{
    struct { uint32_t words, coefficients, inputs, outputs, scratch, width; } size;
    for (; fread(&size, sizeof size, 1, stdin) == 1; case_number++) {
        size_t rows = size.inputs + size.outputs + size.scratch;
        uint32_t *words = take(size.words * sizeof *words);
        uint8_t *coefficients = take(size.coefficients);
        uint8_t *contents = take((size_t)(size.inputs + size.outputs) * size.width);
        Listing listing = {
            .words = words,
            .coefficients = coefficients,
            .word_count = size.words,
            .coefficient_count = size.coefficients,
            .inputs = size.inputs,
            .outputs = size.outputs,
            .scratch = size.scratch,
            .uses = memset(allocate(rows), 0, rows),
        };
        const char *problem = gf_check(&listing);
        require(!problem, problem ? problem : "");
        check(&listing, path, contents, size.width, false);
        if (path->fence)
            check(&listing, path, contents, size.width, true);
        free(words);
        free(coefficients);
        free(contents);
        free(listing.uses);
    }
    require(case_number > 0, "there are no vectors");
    printf("%s: %zu cases agree with galois\n", path->name, case_number);
}

int main(int argc, char **argv)
{
    Path paths[MAX_PATHS];
    gf_fill_tables();
    size_t count = gf_usable_paths(paths);
    for (size_t i = 0; i < count; i++) {
        if (argc == 1)
            printf("%s%c", paths[i].name, i + 1 < count ? ' ' : '\n');
        else if (strcmp(argv[1], paths[i].name) == 0)
            check_all(&paths[i]);
    }
    require(argc == 1 || case_number > 0, "that path cannot run here");
    return 0;
}
