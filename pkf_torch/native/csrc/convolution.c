// Convolutions on pictures with the channels last. That of 3 × 3, with zero padding, is by Winograd's
// F(6 × 6, 3 × 3), which takes a fifth of the multiplications.

#include "convolution.h"
#include "vectors.h"

#ifdef __AVX512F__
enum { WIDE = 16 };
#else
enum { WIDE = 8 };
#endif
enum { TILES_IN_REGISTERS = 6 };
typedef float Wide __attribute__((vector_size(4 * WIDE), aligned(4), may_alias));

// A tile's place in its picture.
typedef struct {
    Size top, left, height, width;
} Tile;

// Along one axis, for the points 0, ±1, ±2, ±1/2 and infinity.
INLINE void to_points(Vector *out, Size pitch, const Vector *in) {
    Vector even = in[2] + in[6] - 4.25f * in[4], odd = in[1] + in[5] - 4.25f * in[3];
    Vector far_even = in[6] + 0.25f * in[2] - 1.25f * in[4], far_odd = in[5] + 0.25f * in[1] - 1.25f * in[3];
    Vector near_even = in[6] + 4 * in[2] - 5 * in[4], near_odd = in[5] + 4 * in[1] - 5 * in[3];
    out[0] = in[0] - in[6] + 5.25f * (in[4] - in[2]);
    out[pitch] = even + odd;
    out[2 * pitch] = even - odd;
    out[3 * pitch] = far_even + 2 * far_odd;
    out[4 * pitch] = far_even - 2 * far_odd;
    out[5 * pitch] = near_even + 0.5f * near_odd;
    out[6 * pitch] = near_even - 0.5f * near_odd;
    out[7 * pitch] = in[7] - in[1] + 5.25f * (in[3] - in[5]);
}

INLINE void from_points(Vector *out, const Vector *in, Size pitch) {
    Vector even = in[pitch] + in[2 * pitch], odd = in[pitch] - in[2 * pitch];
    Vector far_even = in[3 * pitch] + in[4 * pitch], far_odd = in[3 * pitch] - in[4 * pitch];
    Vector near_even = in[5 * pitch] + in[6 * pitch], near_odd = in[5 * pitch] - in[6 * pitch];
    out[0] = (in[0] + even) + (far_even + near_even);
    out[1] = odd + 2 * far_odd + 0.5f * near_odd;
    out[2] = even + 4 * far_even + 0.25f * near_even;
    out[3] = odd + 8 * far_odd + 0.125f * near_odd;
    out[4] = even + 16 * far_even + 0.0625f * near_even;
    out[5] = odd + in[7 * pitch] + 32 * far_odd + 0.03125f * near_odd;
}

// Three taps as a polynomial at those points, over each point's product of distances to the others.
static inline void taps_to_points(Vector *out, Size pitch, const Vector *in) {
    Vector even = (in[0] + in[2]) * (-2 / 9.f), odd = in[1] * (-2 / 9.f);
    Vector far_even = (in[0] + 4 * in[2]) * (1 / 90.f), far_odd = in[1] * (1 / 45.f);
    Vector near_even = (4 * in[0] + in[2]) * (8 / 45.f), near_odd = in[1] * (16 / 45.f);
    out[0] = in[0];
    out[pitch] = even + odd;
    out[2 * pitch] = even - odd;
    out[3 * pitch] = far_even + far_odd;
    out[4 * pitch] = far_even - far_odd;
    out[5 * pitch] = near_even + near_odd;
    out[6 * pitch] = near_even - near_odd;
    out[7 * pitch] = in[2];
}

// (outputs, inputs, 3, 3) -> (POINTS, inputs, outputs), with the points `pitch` apart.
static void prepare_weights(Vector *points, Size pitch, const float *weight, Size inputs, Size outputs) {
    for (Size input = 0; input < inputs; input++)
        for (Size output = 0; output < outputs; output += EIGHT, points++) {
            Vector taps[9] = {0}, half[SPAN * 3];
            for (int lane = 0; lane < EIGHT; lane++) {
                const float *own = weight + ((output + lane) * inputs + input) * 9;
                taps[lane] = *(const Vector *)own;
                taps[8][lane] = own[8];
            }
            transpose(taps);
            for (int row = 0; row < 3; row++) taps_to_points(half + row, 3, taps + 3 * row);
            for (int column = 0; column < SPAN; column++)
                taps_to_points(points + column * pitch, SPAN * pitch, half + 3 * column);
        }
}

static inline int is_inside(Tile tile, Size y, Size x) {
    return y >= 0 && y < tile.height && x >= 0 && x < tile.width;
}

// `groups` counts the channels in vectors. Points lie `pitch` apart.
// A tile that `is_whole` reads nothing outside the picture.
INLINE void read_tile(Vector *points, Size pitch, const Vector *picture, Size groups, Tile tile, int is_whole) {
    for (Size group = 0; group < groups; group++) {
        Vector line[SPAN], half[POINTS];
        for (int row = 0; row < SPAN; row++) {
            for (int column = 0; column < SPAN; column++) {
                Size y = tile.top + row - 1, x = tile.left + column - 1;
                line[column] = (Vector){0};
                if (is_whole || is_inside(tile, y, x)) line[column] = picture[(y * tile.width + x) * groups + group];
            }
            to_points(half + row, SPAN, line);
        }
        for (int column = 0; column < SPAN; column++)
            to_points(points + column * pitch + group, SPAN * pitch, half + column * SPAN);
    }
}

INLINE void write_tile(Vector *picture, Size groups, Tile tile, const Vector *points, Size pitch, const Vector *bias,
                       float slope, const Vector *added, int is_whole) {
    for (Size group = 0; group < groups; group++) {
        Vector line[SIDE], half[SPAN * SIDE];
        for (int column = 0; column < SPAN; column++)
            from_points(half + column * SIDE, points + column * pitch + group, SPAN * pitch);
        for (int row = 0; row < SIDE; row++) {
            from_points(line, half + row, SIDE);
            for (int column = 0; column < SIDE; column++) {
                Size y = tile.top + row, x = tile.left + column;
                Size place = (y * tile.width + x) * groups + group;
                if (!is_whole && !is_inside(tile, y, x)) continue;
                Vector value = leaky(line[column] + bias[group], slope);
                if (added) value += added[place];
                picture[place] = value;
            }
        }
    }
}

static inline int is_whole(Tile tile) {
    return tile.top > 0 && tile.left > 0 && tile.top + SIDE < tile.height && tile.left + SIDE < tile.width;
}

// With the usual widths known, every address is a fixed step from one pointer.
__attribute__((noinline))
static void read_any_tile(Vector *points, const Vector *picture, Size groups, Tile tile) {
    if (is_whole(tile) && groups == 1) read_tile(points, SLOTS, picture, 1, tile, 1);
    else if (is_whole(tile) && groups == 2) read_tile(points, SLOTS * 2, picture, 2, tile, 1);
    else if (is_whole(tile) && groups == 3) read_tile(points, SLOTS * 3, picture, 3, tile, 1);
    else if (is_whole(tile) && groups == 4) read_tile(points, SLOTS * 4, picture, 4, tile, 1);
    else if (is_whole(tile) && groups == 8) read_tile(points, SLOTS * 8, picture, 8, tile, 1);
    else read_tile(points, SLOTS * groups, picture, groups, tile, 0);
}

__attribute__((noinline)) static void write_any_tile(Vector *picture, Size groups, Tile tile, const Vector *points,
                                                     const Vector *bias, float slope, const Vector *added) {
    if (is_whole(tile) && groups == 1) write_tile(picture, 1, tile, points, SLOTS, bias, slope, added, 1);
    else if (is_whole(tile) && groups == 2) write_tile(picture, 2, tile, points, SLOTS * 2, bias, slope, added, 1);
    else if (is_whole(tile) && groups == 4) write_tile(picture, 4, tile, points, SLOTS * 4, bias, slope, added, 1);
    else if (is_whole(tile) && groups == 8) write_tile(picture, 8, tile, points, SLOTS * 8, bias, slope, added, 1);
    else write_tile(picture, groups, tile, points, SLOTS * groups, bias, slope, added, 0);
}

// Memory that is soon to be used. A processor drops most of a burst of requests, so a busy loop asks at each step.
typedef struct {
    const float *first;
    Size count;
} Stretch;

typedef struct {
    const char *place;
    Size pace;
} Ahead;

INLINE Ahead in_steps(Stretch stretch, Size steps) {
    return (Ahead){(const char *)stretch.first, steps ? (stretch.count * (Size)sizeof(float) + steps - 1) / steps : 0};
}

INLINE void fetch(Ahead *ahead) {
    __builtin_prefetch(ahead->place, 0, 2);
    ahead->place += ahead->pace;
}

INLINE void multiply_sized(float *product, const float *values, const float *weights, Size tiles, Size inputs,
                           Size outputs, Stretch one, Stretch other) {
    Size output = 0, passes = outputs / (2 * WIDE) * 2 + outputs % (2 * WIDE) / EIGHT;
    Ahead first_ahead = in_steps(one, passes * inputs), second_ahead = in_steps(other, passes * inputs);
    for (; output + 2 * WIDE <= outputs; output += 2 * WIDE) {
        for (Size first = 0; first < tiles; first += TILES_IN_REGISTERS) {
            Wide low[TILES_IN_REGISTERS] = {0}, high[TILES_IN_REGISTERS] = {0};
            ROLLED for (Size input = 0; input < inputs; input++) {
                const Wide *row = (const Wide *)(weights + input * outputs + output);
                fetch(&first_ahead);
                fetch(&second_ahead);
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
    for (; output < outputs; output += EIGHT) {
        Vector totals[TILES_AT_ONCE];
        UNROLLED for (int tile = 0; tile < TILES_AT_ONCE; tile++) totals[tile] = (Vector){0};
        ROLLED for (Size input = 0; input < inputs; input++) {
            fetch(&second_ahead);
            for (int tile = 0; tile < TILES_AT_ONCE; tile++)
                totals[tile] += values[tile * inputs + input] * *(const Vector *)(weights + input * outputs + output);
        }
        UNROLLED for (int tile = 0; tile < TILES_AT_ONCE; tile++)
            *(Vector *)(product + tile * outputs + output) = totals[tile];
    }
}

// (tiles, inputs) times (inputs, outputs). There is room for TILES_AT_ONCE tiles.
// Meanwhile it fetches two stretches of memory. Inlined, it would run out of registers.
__attribute__((noinline))
static void multiply(float *product, const float *values, const float *weights, Size tiles, Size inputs, Size outputs,
                     Stretch one, Stretch other) {
    // The narrowest products would take longer to set up than to do.
    if (inputs == 8 && outputs == 8) multiply_sized(product, values, weights, tiles, 8, 8, one, other);
    else if (inputs == 24 && outputs == 8) multiply_sized(product, values, weights, tiles, 24, 8, one, other);
    else if (inputs == 16 && outputs == 16) multiply_sized(product, values, weights, tiles, 16, 16, one, other);
    else multiply_sized(product, values, weights, tiles, inputs, outputs, one, other);
}

// A run of tiles' pixels in a picture: the first number, the step to the next row, and the numbers in a row.
typedef struct {
    const float *first;
    Size pitch, length;
} Patch;

static inline Stretch share_of(Patch patch, Size turn, Size turns_per_row) {
    Size length = patch.length / turns_per_row;
    return (Stretch){patch.first + turn / turns_per_row * patch.pitch + length * (turn % turns_per_row), length};
}

// What to fetch at each point: the pixels that are about to be written, and then those that the next tiles read.
static inline Stretch pixels_ahead(Size point, Patch target, Patch added, Patch source) {
    enum { TURNS = 2 * SIDE };
    if (point < TURNS) return share_of(target, point, 2);
    if (point < 2 * TURNS) return share_of(added, point - TURNS, 2);
    return share_of(source, point - 2 * TURNS, (POINTS - 2 * TURNS) / SPAN);
}

// What is negative is scaled by `slope`, and then `added` is added.
KERNEL(convolve, Size threads, float *target OF(batch, height, width, outputs),
       const float *source OF(batch, height, width, inputs), const float *weight OF(outputs, inputs, 3, 3),
       const float *bias OF(outputs), float slope, const float *added OF(batch, height, width, outputs) OR_NULL,
       float *scratch_weights OF(POINTS, inputs + 1, outputs),
       float *scratch OF(threads, POINTS + 1, SLOTS, inputs + outputs), Size batch, Size height, Size width,
       Size inputs WHERE(inputs % EIGHT == 0), Size outputs WHERE(outputs % EIGHT == 0)) {
    Size rows = (height + SIDE - 1) / SIDE, columns = (width + SIDE - 1) / SIDE, total = batch * rows * columns;
    Size in_pitch = SLOTS * inputs, out_pitch = SLOTS * outputs, weight_pitch = (inputs + 1) * outputs;
    prepare_weights((Vector *)scratch_weights, weight_pitch / EIGHT, weight, inputs, outputs);
#pragma omp parallel for num_threads(threads)
    for (Size worker = 0; worker < threads; worker++) {
        // To stay in the cache, each point's products take the place of earlier points' values.
        float *products = scratch + worker * (POINTS + 1) * (in_pitch + out_pitch);
        float *values = products + out_pitch + (outputs > inputs ? POINTS * (out_pitch - in_pitch) : 0);
        memset(values, 0, POINTS * in_pitch * sizeof(float));
        Size stop = total * (worker + 1) / threads;
        for (Size first = total * worker / threads; first < stop; first += TILES_AT_ONCE) {
            Size count = stop - first < TILES_AT_ONCE ? stop - first : TILES_AT_ONCE, starts[TILES_AT_ONCE];
            Tile tiles[TILES_AT_ONCE];
            for (Size index = 0; index < count; index++) {
                Size place = first + index;
                starts[index] = place / (rows * columns) * height * width;
                tiles[index] = (Tile){place / columns % rows * SIDE, place % columns * SIDE, height, width};
                read_any_tile((Vector *)(values + index * inputs), (const Vector *)(source + starts[index] * inputs),
                              inputs / EIGHT, tiles[index]);
            }
            Size here = starts[0] + tiles[0].top * width + tiles[0].left, run = SIDE * TILES_AT_ONCE;
            Patch written = {target + here * outputs, width * outputs, run * outputs};
            Patch summed = added ? (Patch){added + here * outputs, width * outputs, run * outputs} : written;
            Patch read = {source + (here + run - width) * inputs, width * inputs, run * inputs};
            for (Size point = 0; point < POINTS; point++) {
                Stretch next = {scratch_weights + (point + 1) * weight_pitch, inputs * outputs};
                Stretch pixels = pixels_ahead(point, written, summed, read);
                multiply(products + point * out_pitch, values + point * in_pitch,
                         scratch_weights + point * weight_pitch, count, inputs, outputs, next, pixels);
            }
            for (Size index = 0; index < count; index++)
                write_any_tile((Vector *)(target + starts[index] * outputs), outputs / EIGHT, tiles[index],
                               (const Vector *)(products + index * outputs), (const Vector *)bias, slope,
                               added ? (const Vector *)(added + starts[index] * outputs) : 0);
        }
    }
}

// A convolution of 2 × 2 with stride 2, plus `context` stretched from corner to corner, and then a leaky ReLU.
KERNEL(convolve_down, Size threads, float *target OF(batch, height / 2, width / 2, outputs),
       const float *source OF(batch, height, width, inputs), const float *weights OF(2, 2, inputs, outputs),
       const float *bias OF(outputs), const float *context OF(batch, context_rows, context_columns, outputs) OR_NULL,
       float slope, float *scratch OF(threads, TILES_AT_ONCE, 4 * inputs + outputs), Size batch, Size height,
       Size width, Size inputs, Size outputs WHERE(outputs % EIGHT == 0), Size context_rows, Size context_columns) {
    Size rows = height / 2, columns = width / 2, room = TILES_AT_ONCE * (4 * inputs + outputs),
         groups = outputs / EIGHT;
    double down = rows > 1 ? (context_rows - 1.) / (rows - 1) : 0,
           across = columns > 1 ? (context_columns - 1.) / (columns - 1) : 0;
    memset(scratch, 0, threads * room * sizeof(float));
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * rows; job++) {
        Size item = job / rows, row = job % rows, upper = row * down, lower = least(upper + 1, context_rows - 1);
        float *values = scratch + this_thread() * room, *products = values + TILES_AT_ONCE * 4 * inputs,
              below = row * down - upper;
        for (Size first = 0; first < columns; first += TILES_AT_ONCE) {
            Size count = least(columns - first, TILES_AT_ONCE);
            for (Size half = 0; half < 2 * count; half++)
                memcpy(values + half * 2 * inputs,
                       source + ((item * height + 2 * row + half % 2) * width + 2 * (first + half / 2)) * inputs,
                       2 * inputs * sizeof(float));
            const float *next = source + ((item * height + 2 * row) * width + 2 * (first + count)) * inputs;
            multiply(products, values, weights, count, 4 * inputs, outputs, (Stretch){next, 2 * count * inputs},
                     (Stretch){next + width * inputs, 2 * count * inputs});
            for (Size column = first; column < first + count; column++) {
                Size left = column * across, right = least(left + 1, context_columns - 1);
                float beyond = column * across - left;
                for (Size group = 0; group < groups; group++) {
                    Vector total =
                        ((Vector *)products)[(column - first) * groups + group] + ((const Vector *)bias)[group];
                    for (int side = 0; side < 2 && context_rows && context_columns; side++) {
                        Size line = (item * context_rows + (side ? lower : upper)) * context_columns;
                        const Vector *known = (const Vector *)context + line * groups + group;
                        total += (side ? below : 1 - below) *
                                 ((1 - beyond) * known[left * groups] + beyond * known[right * groups]);
                    }
                    ((Vector *)target)[(job * columns + column) * groups + group] = leaky(total, slope);
                }
            }
        }
    }
}

// The transposed convolution of 2 × 2 with stride 2, plus `added`, which may be the target.
KERNEL(convolve_up, Size threads, float *target OF(batch, 2 * rows, 2 * columns, outputs),
       const float *source OF(batch, rows, columns, inputs), const float *weights OF(2, inputs, 2, outputs),
       const float *bias OF(outputs), const float *added OF(batch, 2 * rows, 2 * columns, outputs),
       float *scratch OF(threads, TILES_AT_ONCE, inputs + 2 * outputs), Size batch, Size rows, Size columns,
       Size inputs, Size outputs WHERE(outputs % EIGHT == 0)) {
    Size room = TILES_AT_ONCE * (inputs + 2 * outputs), groups = outputs / EIGHT;
    memset(scratch, 0, threads * room * sizeof(float));
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * rows; job++) {
        float *values = scratch + this_thread() * room, *products = values + TILES_AT_ONCE * inputs;
        for (Size first = 0; first < columns; first += TILES_AT_ONCE) {
            Size count = least(columns - first, TILES_AT_ONCE);
            memcpy(values, source + (job * columns + first) * inputs, count * inputs * sizeof(float));
            for (Size y = 0; y < 2; y++) {
                Size start = ((2 * job + y) * columns + first) * 2 * outputs;
                multiply(products, values, weights + y * inputs * 2 * outputs, count, inputs, 2 * outputs,
                         (Stretch){added + start, 2 * count * outputs}, (Stretch){target + start, 2 * count * outputs});
                Vector *own = (Vector *)(target + start);
                const Vector *product = (const Vector *)products, *other = (const Vector *)(added + start);
                for (Size x = 0; x < 2 * count; x++)
                    for (Size group = 0; group < groups; group++)
                        *own++ = *product++ + ((const Vector *)bias)[group] + *other++;
            }
        }
    }
}

// A convolution of 1 × 1, plus `added`.
KERNEL(convolve_points, Size threads, float *target OF(points, outputs), const float *source OF(points, inputs),
       const float *weights OF(inputs, outputs), const float *bias OF(outputs),
       const float *added OF(points, outputs) OR_NULL, float *scratch OF(threads, TILES_AT_ONCE, inputs + outputs),
       Size points, Size inputs, Size outputs WHERE(outputs % EIGHT == 0)) {
    Size groups = outputs / EIGHT;
#pragma omp parallel for num_threads(threads) if (points * outputs > WORTH_SHARING)
    for (Size first = 0; first < points; first += TILES_AT_ONCE) {
        Size count = least(points - first, TILES_AT_ONCE);
        float *products = scratch + this_thread() * TILES_AT_ONCE * (inputs + outputs);
        const float *values = source + first * inputs;
        // The product reads whole runs of points, which the last may not be.
        if (count < TILES_AT_ONCE) {
            memset(products + TILES_AT_ONCE * outputs, 0, TILES_AT_ONCE * inputs * sizeof(float));
            values = memcpy(products + TILES_AT_ONCE * outputs, values, count * inputs * sizeof(float));
        }
        multiply(products, values, weights, count, inputs, outputs,
                 (Stretch){source + (first + count) * inputs, count * inputs},
                 (Stretch){(added ? added : target) + first * outputs, count * outputs});
        for (Size point = 0; point < count; point++)
            for (Size group = 0; group < groups; group++) {
                Size place = (first + point) * groups + group;
                Vector total = ((const Vector *)products)[point * groups + group] + ((const Vector *)bias)[group];
                if (added) total += ((const Vector *)added)[place];
                ((Vector *)target)[place] = total;
            }
    }
}
