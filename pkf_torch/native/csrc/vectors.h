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

INLINE Vector leaky(Vector values, float slope) {
    Integers is_negative = values < 0;
    return (Vector)(((Integers)(values * slope) & is_negative) | ((Integers)values & ~is_negative));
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
