// Working on a group of tiles at once. Each row of a (rows, tiles) array gives one number to each lane.

#pragma once

#include "vectors.h"

enum { GROUP = 2 * EIGHT, BLOCK_ROWS = 6 };
typedef float Lanes[GROUP] __attribute__((aligned(32)));

#define EACH_LANE for (int lane = 0; lane < GROUP; lane++)

// `count` values are left in the row. Hundreds of rows are walked at once, more than the processor follows by itself.
INLINE void load(float *lanes, const float *from, Size count) {
    if (count >= GROUP) {
        __builtin_prefetch(from + 2 * GROUP - 1, 0, 2);
        for (int half = 0; half < 2; half++) ((Vector *)lanes)[half] = ((const Vector *)from)[half];
    } else {
        EACH_LANE lanes[lane] = from[lane < count ? lane : 0];
    }
}

INLINE void store(float *to, const float *lanes, Size count) {
    if (count >= GROUP) {
        __builtin_prefetch(to + 2 * GROUP - 1, 1, 2);
        for (int half = 0; half < 2; half++) ((Vector *)to)[half] = ((const Vector *)lanes)[half];
    } else {
        memcpy(to, lanes, count * sizeof(float));
    }
}

static inline void load_rows(Lanes *rows, const float *from, Size count, Size tiles, Size first) {
    for (Size row = 0; row < count; row++) load(rows[row], from + row * tiles + first, tiles - first);
}

static inline void store_rows(float *to, Lanes *rows, Size count, Size tiles, Size first) {
    for (Size row = 0; row < count; row++) store(to + row * tiles + first, rows[row], tiles - first);
}

// (rows, depth) times (depth, lanes). The rows of `weights` lie `pitch` apart. Inlined, it would run out of registers.
__attribute__((noinline, unused))
static void multiply(Lanes *product, const float *weights, Size pitch, Lanes *values, Size rows, Size depth) {
    for (Size first = 0; first < rows; first += BLOCK_ROWS) {
        Vector low[BLOCK_ROWS] = {0}, high[BLOCK_ROWS] = {0};
        const float *own[BLOCK_ROWS];
        Size places[BLOCK_ROWS];
        for (int row = 0; row < BLOCK_ROWS; row++) {
            places[row] = least(first + row, rows - 1);
            own[row] = weights + places[row] * pitch;
        }
        for (Size inner = 0; inner < depth; inner++) {
            Vector left = *(const Vector *)values[inner], right = *(const Vector *)(values[inner] + EIGHT);
            for (int row = 0; row < BLOCK_ROWS; row++) {
                low[row] += own[row][inner] * left;
                high[row] += own[row][inner] * right;
            }
        }
        for (int row = 0; row < BLOCK_ROWS; row++) {
            *(Vector *)product[places[row]] = low[row];
            *(Vector *)(product[places[row]] + EIGHT) = high[row];
        }
    }
}
