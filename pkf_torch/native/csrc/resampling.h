// torch's bilinear and bicubic interpolation, a row at a time. `taps` is 2 for the first, and 4 for the second.

#pragma once

#include "vectors.h"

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

// Eight of them, with one in each lane.
typedef struct __attribute__((may_alias)) {
    Integers places[4];
    Vector weights[4];
} Blends;

// Each whole eight is kept as Blends.
INLINE const Blend *blends_across(float *scratch, Size from, Size to, int taps) {
    for (Size x = 0; x < to; x++) ((Blend *)scratch)[x] = blend_at(x, from, to, taps);
    for (Size x = 0; x + EIGHT <= to; x += EIGHT) transpose((Vector *)scratch + x);
    return (const Blend *)scratch;
}

// A row of `columns` numbers, at `width`.
INLINE void blend_across(float *restrict out, const float *source, const Blend *across, Size columns, Size width,
                         int taps) {
    Size x = 0;
    for (; x + EIGHT <= width; x += EIGHT) {
        const Blends *blends = (const Blends *)(across + x);
        int32_t first = least(blends->places[0][0], columns - EIGHT);
        Vector total = {0};
        if (first >= 0 && blends->places[taps - 1][EIGHT - 1] < first + EIGHT) {
            for (int tap = 0; tap < taps; tap++)
                total += blends->weights[tap] * pick(*(const Vector *)(source + first), blends->places[tap] - first);
        } else {
            for (int tap = 0; tap < taps; tap++) total += blends->weights[tap] * gather(source, blends->places[tap]);
        }
        *(Vector *)(out + x) = total;
    }
    for (; x < width; x++) {
        float total = 0;
        for (int tap = 0; tap < taps; tap++) total += across[x].weights[tap] * source[across[x].places[tap]];
        out[x] = total;
    }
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
        blend_across(line, resized->plane + row * resized->columns, resized->across, resized->columns, width, taps);
    }
    for (Size x = 0; x < width; x++) {
        float total = down.weights[0] * lines[0][x];
        for (int tap = 1; tap < taps; tap++) total += down.weights[tap] * lines[tap][x];
        out[x] = total;
    }
}
