// torch's bilinear and bicubic interpolation, a row at a time. `taps` is 2 for the first, and 4 for the second.

#pragma once

#include "kernels.h"

// Each thread takes this many rows in turn, so that what one has interpolated across serves the next.
enum { STRIP = 48 };

// The weights of the pixels around a point that lies `t` past one, for numbers or for vectors.
#define INTERPOLATION_WEIGHTS(weights, t, taps)               \
    if (taps == 2) {                                          \
        weights[0] = 1 - t;                                   \
        weights[1] = t;                                       \
    } else {                                                  \
        weights[0] = -0.75f * t * (1 - t) * (1 - t);          \
        weights[1] = (1.25f * t - 2.25f) * t * t + 1;         \
        weights[2] = ((1.5f - 1.25f * t) * t + 0.75f) * t;    \
        weights[3] = -0.75f * t * t * (1 - t);                \
    }

typedef struct __attribute__((may_alias)) {
    int32_t places[4];
    float weights[4];
} Blend;
CONSTANT(BLEND_SIZE, sizeof(Blend) / sizeof(float));

INLINE Blend blend_at(Size place, Size from, Size to, int taps) {
    double source = (place + 0.5) * from / to - 0.5, whole = floor(source);
    float t = source - whole;
    Blend blend = {{0}, {0}};
    INTERPOLATION_WEIGHTS(blend.weights, t, taps)
    // At the same size the neighbours have no weight, and a NaN must not come in from them.
    for (int tap = 0; tap < taps; tap++)
        blend.places[tap] = from == to ? place : inside((Size)whole + tap + 1 - taps / 2, from);
    return blend;
}

INLINE const Blend *blends_across(float *scratch, Size from, Size to, int taps) {
    for (Size x = 0; x < to; x++) ((Blend *)scratch)[x] = blend_at(x, from, to, taps);
    return (const Blend *)scratch;
}

// A plane of rows × columns, seen at height × width. `lines` has room for `taps` of its rows at that width.
typedef struct {
    const float *plane;
    Size rows, columns, height, width;
    const Blend *across;
    float *lines;
    Size held[4];  // for each of `lines`, 1 more than its row's number
} Resized;

INLINE void resized_row(float *restrict out, Resized *resized, Size y, int taps) {
    Size width = resized->width;
    Blend down = blend_at(y, resized->rows, resized->height, taps);
    const float *lines[4];
    for (int tap = 0; tap < taps; tap++) {
        Size row = down.places[tap], slot = row % taps;
        float *restrict line = resized->lines + slot * width;
        lines[tap] = line;
        if (resized->held[slot] == row + 1) continue;
        resized->held[slot] = row + 1;
        const float *source = resized->plane + row * resized->columns;
        const Blend *blend = resized->across;
        for (Size x = 0; x < width; x++, blend++) {
            float total = blend->weights[0] * source[blend->places[0]];
            for (int other = 1; other < taps; other++) total += blend->weights[other] * source[blend->places[other]];
            // Vectors of gathered values are slower than this.
            ((volatile float *)line)[x] = total;
        }
    }
    for (Size x = 0; x < width; x++) {
        float total = down.weights[0] * lines[0][x];
        for (int tap = 1; tap < taps; tap++) total += down.weights[tap] * lines[tap][x];
        out[x] = total;
    }
}
