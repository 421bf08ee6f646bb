// How a kernel declares itself. The torch code that each stands in for is its specification.
//
// KERNEL keeps the text of the parameters in the library, and kernel.py checks each call against it:
//
//   const float *input OF(rows, columns)     read; made contiguous first if it is not
//   float *output OF(rows, 2 * columns)      written; made and returned if the caller gives none
//   float *scratch OF(threads, columns)      made, and not returned
//   float *y STRIDED(y, rows, columns)       used as it lies in memory, by `y_strides`
//   ... OR_NULL                              may be None
//   Size rows WHERE(rows <= MOST_ROWS)       beyond a limit, torch runs in the kernel's place
//   Size threads                             torch's count; a kernel without it runs on one
//
// Python evaluates the sizes and limits, so they use only what both languages have, and names from CONSTANT.

#pragma once

#include <math.h>
#include <stdint.h>
#include <string.h>

typedef int64_t Size;

// A kernel that calls another must get this library's, whatever names the process has loaded.
#ifdef __ELF__
#define OWN __attribute__((visibility("protected")))
#else
#define OWN
#endif

#define KERNEL(name, ...)                               \
    const char *const name##_parameters = #__VA_ARGS__; \
    OWN void name(__VA_ARGS__)
#define OF(...)
#define STRIDED(name, ...) , const Size *name##_strides
#define OR_NULL
#define WHERE(...)
// Each file that includes one defines it, so it is weak.
#define CONSTANT(name, value) \
    enum { name = value };    \
    __attribute__((weak)) const Size name##_value = value

// For code that is quick only when its sizes are known while compiling.
#define INLINE static inline __attribute__((always_inline))
// For code that is compiled once: it is long, or seldom run.
#define APART static __attribute__((noinline, unused))
// For a loop whose body is long enough already.
#define ROLLED _Pragma("GCC unroll 1")
// For a loop over registers, which GCC would otherwise spill, to call on memset or memcpy.
#define UNROLLED _Pragma("GCC unroll 16")

#ifdef _OPENMP
#include <omp.h>
CONSTANT(HAS_THREADS, 1);
static inline Size this_thread(void) { return omp_get_thread_num(); }
#else
CONSTANT(HAS_THREADS, 0);
static inline Size this_thread(void) { return 0; }
#endif

// A loop over fewer numbers than this is quicker on one thread.
enum { WORTH_SHARING = 1 << 14 };

static inline Size least(Size first, Size second) { return first < second ? first : second; }

// An index beyond an edge, as the edge's own or as its reflection.
static inline Size inside(Size index, Size length) {
    return index < 0 ? 0 : index >= length ? length - 1 : index;
}

static inline Size mirrored(Size index, Size length) {
    return index < 0 ? -index : index >= length ? 2 * length - 2 - index : index;
}
