// Small matrices in double precision, and schedules of them.

#pragma once

#include "kernels.h"

CONSTANT(MOST_STATES, 16);
typedef double Matrix[MOST_STATES * MOST_STATES];

// A schedule's last matrix holds for ever.
static inline const double *at(const double *schedule, Size length, Size step, Size size) {
    return schedule + least(step, length - 1) * size * size;
}

INLINE void add(double *restrict total, const double *values, double factor, Size count) {
    for (Size index = 0; index < count; index++) total[index] += factor * values[index];
}
