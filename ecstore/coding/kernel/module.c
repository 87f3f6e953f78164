/* ecstore.coding.kernel._native: hands Python's buffers to listing.c, trusting none of them. */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <stdlib.h>
#include <string.h>

#include "listing.h"

/* Below this many bytes of rows, the work is shorter than the wait to get the GIL back. */
#define RELEASE_GIL_BYTES (32 << 10)
/* From this many, the outputs would leave the cache before anyone read them. */
#define STREAM_BYTES (24 << 20)

static const char CAPSULE[] = "ecstore.coding.kernel._native.loaded";

static Path paths[MAX_PATHS];
static size_t path_count;

typedef struct {
    const Path *path;
    Listing listing;
    uint32_t storage[]; /* the listing's words, coefficients and uses */
} Loaded;

static void unload(PyObject *capsule) { PyMem_Free(PyCapsule_GetPointer(capsule, CAPSULE)); }

static const Path *find_path(const char *name)
{
    for (size_t i = 0; i < path_count; i++)
        if (strcmp(paths[i].name, name) == 0)
            return &paths[i];
    return NULL;
}

static PyObject *load(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    const char *name;
    PyObject *words, *coefficients;
    Py_ssize_t inputs, outputs, scratch;
    if (!PyArg_ParseTuple(arguments, "sSSnnn:load", &name, &words, &coefficients, &inputs,
                          &outputs, &scratch))
        return NULL;
    const Path *path = find_path(name);
    if (!path)
        return PyErr_Format(PyExc_ValueError, "the kernel '%s' cannot run here", name);
    if ((size_t)inputs > MAX_ROWS || (size_t)outputs > MAX_ROWS || (size_t)scratch > MAX_ROWS)
        return PyErr_Format(PyExc_ValueError, "a count of rows must be 0 to %d", MAX_ROWS);
    size_t word_bytes = (size_t)PyBytes_Size(words);
    size_t coefficient_count = (size_t)PyBytes_Size(coefficients);
    if (word_bytes % sizeof(uint32_t))
        return PyErr_Format(PyExc_ValueError, "bad listing: a word is cut short");
    if (word_bytes > INT32_MAX / 2 || coefficient_count > INT32_MAX / 2)
        return PyErr_Format(PyExc_ValueError, "bad listing: it is too long");

    size_t rows = (size_t)(inputs + outputs + scratch);
    Loaded *loaded = PyMem_Calloc(1, sizeof(Loaded) + word_bytes + coefficient_count + rows);
    if (!loaded)
        return PyErr_NoMemory();
    uint8_t *after_words = (uint8_t *)loaded->storage + word_bytes;
    loaded->path = path;
    loaded->listing = (Listing){
        .words = memcpy(loaded->storage, PyBytes_AsString(words), word_bytes),
        .coefficients = memcpy(after_words, PyBytes_AsString(coefficients), coefficient_count),
        .word_count = word_bytes / sizeof(uint32_t),
        .coefficient_count = coefficient_count,
        .inputs = (size_t)inputs,
        .outputs = (size_t)outputs,
        .scratch = (size_t)scratch,
        .uses = after_words + coefficient_count,
    };
    const char *problem = gf_check(&loaded->listing);
    PyObject *capsule = problem ? PyErr_Format(PyExc_ValueError, "bad listing: %s", problem)
                                : PyCapsule_New(loaded, CAPSULE, unload);
    if (!capsule)
        PyMem_Free(loaded);
    return capsule;
}

/* Below, false means that an exception is set. PyErr_* give NULL, which is false. */

typedef struct { uintptr_t start, end; } Extent;

/* The buffers of one side of a call, held so that they can neither move nor shrink. */
typedef struct {
    const char *role;
    bool writable;
    Py_buffer *views;
    Py_ssize_t held;
} Side;

static bool hold_all(Side *side, PyObject *tuple)
{
    Py_ssize_t count = PyTuple_Size(tuple);
    side->views = PyMem_New(Py_buffer, (size_t)count);
    if (!side->views)
        return PyErr_NoMemory();
    for (; side->held < count; side->held++)
        if (PyObject_GetBuffer(PyTuple_GetItem(tuple, side->held), &side->views[side->held],
                               PyBUF_STRIDES) < 0)
            return false;
    return true;
}

static bool hold(Side *side, PyObject *buffers)
{
    PyObject *tuple = PySequence_Tuple(buffers); /* a list could change meanwhile */
    bool held = tuple && hold_all(side, tuple);
    Py_XDECREF(tuple);
    return held;
}

static void release(Side *side)
{
    while (side->held)
        PyBuffer_Release(&side->views[--side->held]);
    PyMem_Free(side->views);
}

static bool cut_into_rows(const Side *side, size_t width, uint8_t **rows, size_t expected)
{
    size_t found = 0;
    for (Py_ssize_t i = 0; i < side->held; i++) {
        const Py_buffer *view = &side->views[i];
        size_t length = (size_t)view->len;
        if (!PyBuffer_IsContiguous(view, 'C'))
            return PyErr_Format(PyExc_ValueError, "%s %zd is not contiguous", side->role, i);
        if (side->writable && view->readonly)
            return PyErr_Format(PyExc_ValueError, "%s %zd is read-only", side->role, i);
        if (length % width)
            return PyErr_Format(PyExc_ValueError, "%s %zd has %zu bytes: not whole rows of %zu",
                                side->role, i, length, width);
        for (size_t at = 0, row = found; at < length && row < expected; at += width)
            rows[row++] = (uint8_t *)view->buf + at;
        if (__builtin_add_overflow(found, length / width, &found))
            found = SIZE_MAX;
    }
    if (found != expected)
        return PyErr_Format(PyExc_ValueError, "expected %zu %s rows, got %zu", expected,
                            side->role, found);
    return true;
}

static Extent extent(const Py_buffer *view)
{
    return (Extent){(uintptr_t)view->buf, (uintptr_t)view->buf + (size_t)view->len};
}

static int by_start(const void *left, const void *right)
{
    const Extent *a = left, *b = right;
    return (a->start > b->start) - (a->start < b->start);
}

static int equal_if_overlapping(const void *left, const void *right)
{
    const Extent *a = left, *b = right;
    return (a->start >= b->end) - (a->end <= b->start);
}

static bool keep_apart(const Side *sources, const Side *targets)
{
    Extent *written = PyMem_New(Extent, (size_t)targets->held);
    if (!written)
        return PyErr_NoMemory();
    size_t count = 0;
    for (Py_ssize_t i = 0; i < targets->held; i++)
        if (targets->views[i].len)
            written[count++] = extent(&targets->views[i]);
    qsort(written, count, sizeof *written, by_start);
    bool overlap = false;
    for (size_t i = 1; i < count; i++)
        overlap |= written[i].start < written[i - 1].end;
    for (Py_ssize_t i = 0; i < sources->held && !overlap; i++) {
        Extent read = extent(&sources->views[i]);
        overlap = read.start < read.end &&
                  bsearch(&read, written, count, sizeof *written, equal_if_overlapping);
    }
    PyMem_Free(written);
    if (overlap)
        PyErr_SetString(PyExc_ValueError, "a target overlaps another buffer");
    return !overlap;
}

static bool compute(const Loaded *loaded, uint8_t *const *rows, size_t width)
{
    const Listing *listing = &loaded->listing;
    double bytes = (double)width * (double)(listing->inputs + listing->outputs);
    PyThreadState *thread = bytes >= RELEASE_GIL_BYTES ? PyEval_SaveThread() : NULL;
    bool done = gf_run(listing, loaded->path, rows, width, bytes >= STREAM_BYTES);
    if (thread)
        PyEval_RestoreThread(thread);
    return done || PyErr_NoMemory();
}

static PyObject *run(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    PyObject *capsule, *source_buffers, *target_buffers;
    Py_ssize_t width;
    if (!PyArg_ParseTuple(arguments, "OOOn:run", &capsule, &source_buffers, &target_buffers,
                          &width))
        return NULL;
    const Loaded *loaded = PyCapsule_GetPointer(capsule, CAPSULE);
    if (!loaded)
        return NULL;
    if (width < 0)
        return PyErr_Format(PyExc_ValueError, "the width is negative: %zd", width);
    if (width == 0)
        return Py_NewRef(Py_None);

    size_t inputs = loaded->listing.inputs, outputs = loaded->listing.outputs;
    uint8_t **rows = PyMem_New(uint8_t *, inputs + outputs);
    if (!rows)
        return PyErr_NoMemory();
    Side sources = {.role = "source"}, targets = {.role = "target", .writable = true};
    bool done = hold(&sources, source_buffers) && hold(&targets, target_buffers) &&
                cut_into_rows(&sources, (size_t)width, rows, inputs) &&
                cut_into_rows(&targets, (size_t)width, rows + inputs, outputs) &&
                keep_apart(&sources, &targets) && compute(loaded, rows, (size_t)width);
    release(&sources);
    release(&targets);
    PyMem_Free(rows);
    return done ? Py_NewRef(Py_None) : NULL;
}

static PyObject *path_names(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(arguments))
{
    PyObject *names = PyTuple_New((Py_ssize_t)path_count);
    for (size_t i = 0; names && i < path_count; i++) {
        PyObject *name = PyUnicode_FromString(paths[i].name);
        if (!name || PyTuple_SetItem(names, (Py_ssize_t)i, name) < 0)
            Py_CLEAR(names);
    }
    return names;
}

static PyMethodDef methods[] = {
    {"paths", path_names, METH_NOARGS, "The paths that can run here, fastest first."},
    {"load", load, METH_VARARGS, "Checks a listing and binds it to a path."},
    {"run", run, METH_VARARGS, "Runs a loaded listing over source and target buffers."},
    {0},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void)
{
    if (path_count == 0) { /* on a second import, other threads may be reading these */
        gf_fill_tables();
        path_count = gf_usable_paths(paths);
    }
    return PyModuleDef_Init(&definition);
}
