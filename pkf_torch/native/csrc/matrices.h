// Small matrices in double precision, and schedules of them.

#pragma once

#include "kernels.h"

CONSTANT(MOST_STATES, 16);
typedef double Matrix[MOST_STATES * MOST_STATES];

// Runs `body`, whose last argument is a size, with that size known to the compiler if it is a usual one.
#define WITH_SIZE(size, body, ...)               \
    switch (size) {                              \
        case 1: body(__VA_ARGS__, 1); break;     \
        case 2: body(__VA_ARGS__, 2); break;     \
        case 3: body(__VA_ARGS__, 3); break;     \
        case 4: body(__VA_ARGS__, 4); break;     \
        case 8: body(__VA_ARGS__, 8); break;     \
        default: body(__VA_ARGS__, size); break; \
    }

// A schedule's last matrix holds for ever.
static inline const double *at(const double *schedule, Size length, Size step, Size size) {
    return schedule + least(step, length - 1) * size * size;
}

INLINE void add(double *restrict total, const double *values, double factor, Size count) {
    for (Size index = 0; index < count; index++) total[index] += factor * values[index];
}

// For covariances, whatever their units.
static inline int is_unchanged(const double *before, const double *after, Size size, double tolerance) {
    for (Size row = 0; row < size; row++)
        for (Size column = 0; column < size; column++) {
            double scale = sqrt(fabs(after[row * size + row])) * sqrt(fabs(after[column * size + column]));
            if (!(fabs(after[row * size + column] - before[row * size + column]) <= tolerance * scale)) return 0;
        }
    return 1;
}

// left (rows, inners) times right (inners, columns), whose entries lie `down` and `across` apart.
INLINE void multiply_by(double *restrict product, const double *left, const double *right, Size down, Size across,
                        Size rows, Size inners, Size columns) {
    for (Size row = 0; row < rows; row++) {
        double totals[MOST_STATES];
        for (Size column = 0; column < columns; column++) totals[column] = 0;
        ROLLED for (Size inner = 0; inner < inners; inner++)
            for (Size column = 0; column < columns; column++)
                totals[column] += left[row * inners + inner] * right[inner * down + column * across];
        for (Size column = 0; column < columns; column++) product[row * columns + column] = totals[column];
    }
}

APART void times(double *product, const double *left, const double *right, Size rows, Size inners, Size columns) {
    WITH_SIZE(columns, multiply_by, product, left, right, columns, 1, rows, inners)
}

APART void times_transpose(double *product, const double *left, const double *right, Size rows, Size inners,
                            Size columns) {
    WITH_SIZE(columns, multiply_by, product, left, right, 1, inners, rows, inners)
}

static inline void transpose(double *transposed, const double *matrix, Size rows, Size columns) {
    for (Size row = 0; row < rows; row++)
        for (Size column = 0; column < columns; column++)
            transposed[column * rows + row] = matrix[row * columns + column];
}

static inline void set_identity(double *matrix, Size size) {
    memset(matrix, 0, size * size * sizeof *matrix);
    for (Size row = 0; row < size; row++) matrix[row * size + row] = 1;
}
