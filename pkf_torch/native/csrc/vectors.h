// Eight numbers at a time.

#pragma once

#include "kernels.h"

CONSTANT(EIGHT, 8);
typedef float Vector __attribute__((vector_size(4 * EIGHT), aligned(4), may_alias));
typedef int32_t Integers __attribute__((vector_size(4 * EIGHT), aligned(4), may_alias));

#ifdef __clang__
#define SHUFFLE(first, second, ...) __builtin_shufflevector(first, second, __VA_ARGS__)
#else
#define SHUFFLE(first, second, ...) __builtin_shuffle(first, second, (Integers){__VA_ARGS__})
#endif

INLINE Vector vector_at(const float *values) { return *(const Vector *)values; }

// Of positive numbers.
INLINE Vector inverse_root(Vector values) {
#ifdef __AVX__
    // One step of Newton's method doubles the estimate's 12 bits.
    Vector guess = __builtin_ia32_rsqrtps256(values);
    return guess * (1.5f - 0.5f * values * guess * guess);
#else
    for (int lane = 0; lane < EIGHT; lane++) values[lane] = 1 / sqrtf(values[lane]);
    return values;
#endif
}

INLINE Vector leaky(Vector values, float slope) {
#ifdef __AVX__
    return __builtin_ia32_blendvps256(values, values * slope, values);
#else
    Integers is_negative = values < 0;
    return (Vector)(((Integers)(values * slope) & is_negative) | ((Integers)values & ~is_negative));
#endif
}

INLINE Vector gather(const float *values, Integers at) {
    return (Vector){values[at[0]], values[at[1]], values[at[2]], values[at[3]],
                    values[at[4]], values[at[5]], values[at[6]], values[at[7]]};
}

INLINE Vector pick(Vector values, Integers at) {
#ifdef __AVX2__
    return __builtin_ia32_permvarsf256(values, at);
#else
    return gather((const float *)&values, at);
#endif
}

// The sums of neighbouring pairs among sixteen numbers.
INLINE Vector add_pairs(Vector first, Vector second) {
    Vector sums = SHUFFLE(first, second, 0, 2, 8, 10, 4, 6, 12, 14) + SHUFFLE(first, second, 1, 3, 9, 11, 5, 7, 13, 15);
    return SHUFFLE(sums, sums, 0, 1, 4, 5, 2, 3, 6, 7);
}

// Of the results of a comparison.
INLINE int any(Integers flags) {
#ifdef __AVX__
    return __builtin_ia32_movmskps256((Vector)flags) != 0;
#else
    flags |= SHUFFLE(flags, flags, 4, 5, 6, 7, 0, 1, 2, 3);
    flags |= SHUFFLE(flags, flags, 2, 3, 0, 1, 6, 7, 4, 5);
    return (flags[0] | flags[1]) != 0;
#endif
}

// Eight rows become eight columns.
INLINE void transpose(Vector *rows) {
    Vector pairs[EIGHT], fours[EIGHT];
    for (int row = 0; row < EIGHT; row += 2) {
        pairs[row] = SHUFFLE(rows[row], rows[row + 1], 0, 8, 1, 9, 4, 12, 5, 13);
        pairs[row + 1] = SHUFFLE(rows[row], rows[row + 1], 2, 10, 3, 11, 6, 14, 7, 15);
    }
    for (int row = 0; row < EIGHT; row += 4)
        for (int odd = 0; odd < 2; odd++) {
            fours[row + 2 * odd] = SHUFFLE(pairs[row + odd], pairs[row + odd + 2], 0, 1, 8, 9, 4, 5, 12, 13);
            fours[row + 2 * odd + 1] = SHUFFLE(pairs[row + odd], pairs[row + odd + 2], 2, 3, 10, 11, 6, 7, 14, 15);
        }
    for (int row = 0; row < 4; row++) {
        rows[row] = SHUFFLE(fours[row], fours[row + 4], 0, 1, 2, 3, 8, 9, 10, 11);
        rows[row + 4] = SHUFFLE(fours[row], fours[row + 4], 4, 5, 6, 7, 12, 13, 14, 15);
    }
}
