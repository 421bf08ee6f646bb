// A 3 × 3 convolution with zero padding, by Winograd's F(4 × 4, 3 × 3), which takes a quarter of the multiplications.

#include "kernels.h"

#ifdef __AVX512F__
enum { WIDE = 16 };
#else
enum { WIDE = 8 };
#endif
// Each tile gives SIDE × SIDE outputs from SPAN × SPAN inputs.
enum { SIDE = 4, SPAN = 6, TILES_IN_REGISTERS = 6, NARROW = 8 };
CONSTANT(POINTS, SPAN * SPAN);
CONSTANT(TILES_AT_ONCE, 12);
typedef float Narrow __attribute__((vector_size(4 * NARROW), aligned(4), may_alias));
typedef float Wide __attribute__((vector_size(4 * WIDE), aligned(4), may_alias));

// A tile's place in its picture.
typedef struct {
    Size top, left, height, width;
} Tile;

// Along one axis, for the points 0, 1, -1, 2, -2 and infinity.
static inline void to_points(Narrow *out, Size pitch, const Narrow *in) {
    Narrow even = in[4] - 4 * in[2], odd = in[3] - 4 * in[1];
    Narrow far_even = in[4] - in[2], far_odd = in[3] - in[1];
    out[0] = 4 * in[0] - 5 * in[2] + in[4];
    out[pitch] = even + odd;
    out[2 * pitch] = even - odd;
    out[3 * pitch] = far_even + 2 * far_odd;
    out[4 * pitch] = far_even - 2 * far_odd;
    out[5 * pitch] = 4 * in[1] - 5 * in[3] + in[5];
}

static inline void from_points(Narrow *out, const Narrow *in, Size pitch) {
    Narrow even = in[pitch] + in[2 * pitch], odd = in[pitch] - in[2 * pitch];
    Narrow far_even = in[3 * pitch] + in[4 * pitch], far_odd = in[3 * pitch] - in[4 * pitch];
    out[0] = in[0] + even + far_even;
    out[1] = odd + 2 * far_odd;
    out[2] = even + 4 * far_even;
    out[3] = odd + 8 * far_odd + in[5 * pitch];
}

static inline int is_inside(Tile tile, Size y, Size x) {
    return y >= 0 && y < tile.height && x >= 0 && x < tile.width;
}

// `groups` counts the channels in vectors. Points lie `pitch` apart.
static void read_tile(Narrow *points, Size pitch, const Narrow *picture, Size groups, Tile tile) {
    for (Size group = 0; group < groups; group++) {
        Narrow line[SPAN], half[POINTS];
        for (int row = 0; row < SPAN; row++) {
            for (int column = 0; column < SPAN; column++) {
                Size y = tile.top + row - 1, x = tile.left + column - 1;
                line[column] = is_inside(tile, y, x) ? picture[(y * tile.width + x) * groups + group] : (Narrow){0};
            }
            to_points(half + row, SPAN, line);
        }
        for (int column = 0; column < SPAN; column++)
            to_points(points + column * pitch + group, SPAN * pitch, half + column * SPAN);
    }
}

static void write_tile(Narrow *picture, Size groups, Tile tile, const Narrow *points, Size pitch, const Narrow *bias) {
    for (Size group = 0; group < groups; group++) {
        Narrow line[SIDE], half[SPAN * SIDE];
        for (int column = 0; column < SPAN; column++)
            from_points(half + column * SIDE, points + column * pitch + group, SPAN * pitch);
        for (int row = 0; row < SIDE; row++) {
            from_points(line, half + row, SIDE);
            for (int column = 0; column < SIDE; column++) {
                Size y = tile.top + row, x = tile.left + column;
                if (is_inside(tile, y, x)) picture[(y * tile.width + x) * groups + group] = line[column] + bias[group];
            }
        }
    }
}

// (tiles, inputs) times (inputs, outputs). Inlined, it would run out of registers.
__attribute__((noinline))
static void multiply(float *product, const float *values, const float *weights, Size tiles, Size inputs, Size outputs) {
    for (Size output = 0; output < outputs; output += 2 * WIDE) {
        for (Size first = 0; first < tiles; first += TILES_IN_REGISTERS) {
            Wide low[TILES_IN_REGISTERS] = {0}, high[TILES_IN_REGISTERS] = {0};
            for (Size input = 0; input < inputs; input++) {
                const Wide *row = (const Wide *)(weights + input * outputs + output);
                for (int tile = 0; tile < TILES_IN_REGISTERS; tile++) {
                    float value = values[(first + tile) * inputs + input];
                    low[tile] += value * row[0];
                    high[tile] += value * row[1];
                }
            }
            for (int tile = 0; tile < TILES_IN_REGISTERS; tile++) {
                Wide *row = (Wide *)(product + (first + tile) * outputs + output);
                row[0] = low[tile];
                row[1] = high[tile];
            }
        }
    }
}

// The spare tile in `scratch` staggers the points in the cache.
KERNEL(convolve, Size threads, float *target OF(batch, height, width, outputs),
       const float *source OF(batch, height, width, inputs), const float *weights OF(POINTS, inputs, outputs),
       const float *bias OF(outputs), float *scratch OF(threads, POINTS, TILES_AT_ONCE + 1, inputs + outputs),
       Size batch, Size height, Size width, Size inputs WHERE(inputs % 8 == 0), Size outputs WHERE(outputs % 32 == 0)) {
    Size rows = (height + SIDE - 1) / SIDE, columns = (width + SIDE - 1) / SIDE, total = batch * rows * columns;
    Size in_pitch = (TILES_AT_ONCE + 1) * inputs, out_pitch = (TILES_AT_ONCE + 1) * outputs;
#pragma omp parallel for num_threads(threads)
    for (Size worker = 0; worker < threads; worker++) {
        float *values = scratch + worker * POINTS * (in_pitch + out_pitch), *products = values + POINTS * in_pitch;
        memset(values, 0, POINTS * in_pitch * sizeof(float));
        Size stop = total * (worker + 1) / threads;
        for (Size first = total * worker / threads; first < stop; first += TILES_AT_ONCE) {
            Size count = stop - first < TILES_AT_ONCE ? stop - first : TILES_AT_ONCE, starts[TILES_AT_ONCE];
            Tile tiles[TILES_AT_ONCE];
            for (Size index = 0; index < count; index++) {
                Size place = first + index;
                starts[index] = place / (rows * columns) * height * width;
                tiles[index] = (Tile){place / columns % rows * SIDE, place % columns * SIDE, height, width};
                read_tile((Narrow *)(values + index * inputs), in_pitch / NARROW,
                          (const Narrow *)(source + starts[index] * inputs), inputs / NARROW, tiles[index]);
            }
            for (Size point = 0; point < POINTS; point++)
                multiply(products + point * out_pitch, values + point * in_pitch, weights + point * inputs * outputs,
                         count, inputs, outputs);
            for (Size index = 0; index < count; index++)
                write_tile((Narrow *)(target + starts[index] * outputs), outputs / NARROW, tiles[index],
                           (const Narrow *)(products + index * outputs), out_pitch / NARROW, (const Narrow *)bias);
        }
    }
}
