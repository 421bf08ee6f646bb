// Working on a group of tiles at once. Each row of a (rows, tiles) array gives one number to each lane.

#pragma once

#include "elementwise.h"
#include "vectors.h"

CONSTANT(GROUP, 2 * EIGHT);
enum { BLOCK_ROWS = 6 };
typedef float Lanes[GROUP] __attribute__((aligned(32)));

#define EACH_LANE for (int lane = 0; lane < GROUP; lane++)

static inline Size groups_of(Size tiles) { return (tiles + GROUP - 1) / GROUP; }

// `count` values are left in the row.
INLINE void load(float *lanes, const float *from, Size count) {
    if (count >= GROUP) {
        for (int half = 0; half < 2; half++) ((Vector *)lanes)[half] = ((const Vector *)from)[half];
    } else {
        EACH_LANE lanes[lane] = from[lane < count ? lane : 0];
    }
}

INLINE void store(float *to, const float *lanes, Size count) {
    if (count >= GROUP) {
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

// Each lane's `count` numbers, a multiple of eight, lie together at `count` times its place.
static inline void gather_columns(Lanes *rows, const float *from, Size count, const Size *places) {
    for (int half = 0; half < GROUP; half += EIGHT)
        for (Size row = 0; row < count; row += EIGHT) {
            Vector block[EIGHT];
            for (int lane = 0; lane < EIGHT; lane++)
                block[lane] = *(const Vector *)(from + places[half + lane] * count + row);
            transpose(block);
            for (int line = 0; line < EIGHT; line++) *(Vector *)(rows[row + line] + half) = block[line];
        }
}

// Only the first `lanes` are stored.
static inline void scatter_columns(float *to, Lanes *rows, Size count, const Size *places, Size lanes) {
    for (int half = 0; half < GROUP; half += EIGHT)
        for (Size row = 0; row < count; row += EIGHT) {
            Vector block[EIGHT];
            for (int line = 0; line < EIGHT; line++) block[line] = *(Vector *)(rows[row + line] + half);
            transpose(block);
            for (int lane = 0; lane < EIGHT; lane++)
                if (half + lane < lanes) *(Vector *)(to + places[half + lane] * count + row) = block[lane];
        }
}

// `load_rows` and `store_rows`, for a (tiles, rows) array.
static inline void load_columns(Lanes *rows, const float *from, Size count, Size tiles, Size first) {
    Size places[GROUP];
    EACH_LANE places[lane] = least(first + lane, tiles - 1);
    gather_columns(rows, from, count, places);
}

static inline void store_columns(float *to, Lanes *rows, Size count, Size tiles, Size first) {
    Size places[GROUP];
    EACH_LANE places[lane] = first + lane;
    scatter_columns(to, rows, count, places, tiles - first);
}

static inline void take_logarithms(Lanes *rows, Size count) {
    float *values = (float *)rows;
    for (Size place = 0; place < count * GROUP; place++) values[place] = logarithm(values[place]);
}

// Lanes that are soon to be used. A burst of requests stalls the processor, so `multiply_fetching` paces them.
typedef struct {
    const float *first;
    Size pitch, rows;
} Wanted;

static inline Wanted lanes_at(const Lanes *first, Size rows) { return (Wanted){(const float *)first, GROUP, rows}; }

// What `load_rows` or `store_rows` reaches for the group after this one.
static inline Wanted next_rows(const float *array, Size count, Size tiles, Size first) {
    return (Wanted){array + first + 2 * GROUP - 1, tiles, array ? count : 0};
}

// (rows, depth) times (depth, lanes). The rows of `weights` lie `pitch` apart. Meanwhile it fetches `wanted`.
// Inlined, it would run out of registers.
__attribute__((noinline, unused))
static void multiply_fetching(Lanes *product, const float *weights, Size pitch, Lanes *values, Size rows, Size depth,
                              Wanted wanted) {
    Size steps = (rows + BLOCK_ROWS - 1) / BLOCK_ROWS * depth, pace = steps ? (wanted.rows << 16) / steps : 0, done = 0;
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
            __builtin_prefetch(wanted.first + (done >> 16) * wanted.pitch, 0, 2);
            done += pace;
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

INLINE void multiply(Lanes *product, const float *weights, Size pitch, Lanes *values, Size rows, Size depth) {
    multiply_fetching(product, weights, pitch, values, rows, depth, (Wanted){weights, 0, 0});
}
