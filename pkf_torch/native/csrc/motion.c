// ops/motion.py.

#include "imaging.h"
#include "resampling.h"
#include "vectors.h"

// How far each pixel of a row moves along one axis: whole pixels, and what is left.
typedef struct {
    int32_t __attribute__((may_alias)) *whole;
    float *part;
} Shifts;

typedef struct {
    float *target;  // the row, in the first channel
    const float *source;
    Size channels, height, width, y;
    Shifts across, down;
} Row;

// `part` comes in half picture sizes. A shift is cut short far outside the picture, and so is NaN.
static inline void split(Shifts shifts, Size width, Size size) {
    float half = size / 2.f, furthest = size + 4;
    for (Size x = 0; x < width; x++) {
        float shift = shifts.part[x] * half;
        shift = shift > -furthest ? shift : -furthest;
        shift = shift < furthest ? shift : furthest;
        int32_t whole = (int32_t)shift;
        whole -= (float)whole > shift;
        shifts.whole[x] = whole;
        shifts.part[x] = shift - (float)whole;
    }
}

INLINE void move_one(const Row *row, Size x, int taps) {
    float across[4], down[4];
    Size columns[4], lines[4], area = row->height * row->width;
    INTERPOLATION_WEIGHTS(across, row->across.part[x], taps)
    INTERPOLATION_WEIGHTS(down, row->down.part[x], taps)
    for (int tap = 0; tap < taps; tap++) {
        columns[tap] = inside(x + row->across.whole[x] + tap + 1 - taps / 2, row->width);
        lines[tap] = inside(row->y + row->down.whole[x] + tap + 1 - taps / 2, row->height) * row->width;
    }
    for (Size channel = 0; channel < row->channels; channel++) {
        const float *plane = row->source + channel * area;
        float total = 0;
        for (int line = 0; line < taps; line++) {
            float sum = 0;
            for (int tap = 0; tap < taps; tap++) sum += across[tap] * plane[lines[line] + columns[tap]];
            total += down[line] * sum;
        }
        row->target[channel * area + x] = total;
    }
}

INLINE int any(Integers flags) {
    flags |= SHUFFLE(flags, flags, 4, 5, 6, 7, 0, 1, 2, 3);
    flags |= SHUFFLE(flags, flags, 2, 3, 0, 1, 6, 7, 4, 5);
    return flags[0] | flags[1];
}

// Eight pixels' weights in one window of taps + 1, and its offset. It fails if their whole shifts differ by over 1.
INLINE int shared_window(Vector *window, Size *offset, Shifts shifts, Size x, int taps) {
    Integers whole = *(const Integers *)(shifts.whole + x);
    int32_t lowest = whole[0] - (any(whole < whole[0]) != 0);
    Integers beyond = whole - lowest;
    if (any(beyond & ~1)) return 0;
    Vector weights[4], t = *(const Vector *)(shifts.part + x), late = __builtin_convertvector(beyond, Vector);
    INTERPOLATION_WEIGHTS(weights, t, taps)
    window[0] = (1 - late) * weights[0];
    for (int tap = 1; tap < taps; tap++) window[tap] = (1 - late) * weights[tap] + late * weights[tap - 1];
    window[taps] = late * weights[taps - 1];
    *offset = lowest + 1 - taps / 2;
    return 1;
}

// Motion is smooth, so eight pixels can mostly be read together. Returns whether they could.
INLINE int move_eight(const Row *row, Size x, int taps) {
    Vector across[5], down[5], all = {0};
    Size left, top, lines[5], area = row->height * row->width;
    if (!shared_window(across, &left, row->across, x, taps) || !shared_window(down, &top, row->down, x, taps)) return 0;
    if (x + left < 0 || x + left + taps + EIGHT > row->width) return 0;
    for (int line = 0; line <= taps; line++)
        lines[line] = inside(row->y + top + line, row->height) * row->width + x + left;
    for (Size channel = 0; channel < row->channels; channel++) {
        Vector total = {0};
        for (int line = 0; line <= taps; line++) {
            const float *source = row->source + channel * area + lines[line];
            Vector sum = across[0] * *(const Vector *)source;
            for (int tap = 1; tap <= taps; tap++) sum += across[tap] * *(const Vector *)(source + tap);
            total += down[line] * sum;
        }
        *(Vector *)(row->target + channel * area + x) = total;
        all += total;
    }
    // The wider window must not spread a NaN.
    return !any(all != all);
}

INLINE void move_row(const Row *row, int taps) {
    for (Size first = 0; first < row->width; first += EIGHT)
        if (first + EIGHT > row->width || !move_eight(row, first, taps))
            for (Size x = first; x < least(first + EIGHT, row->width); x++) move_one(row, x, taps);
}

KERNEL(warp, Size threads, float *out OF(batch, channels, height, width),
       const float *pictures OF(batch, channels, height, width), const float *motion OF(batch, 2, rows, columns),
       float *scratch_blends OF(width, BLEND_SIZE), float *scratch OF(threads, 8, width), Size batch, Size channels,
       Size height, Size width, Size rows WHERE(rows > 0), Size columns WHERE(columns > 0),
       Size taps WHERE(taps >= 2, taps <= 4, taps != 3)) {
    const Blend *blends = blends_across(scratch_blends, columns, width, 2);
    Size strips = (height + STRIP - 1) / STRIP;
#pragma omp parallel for num_threads(threads) if (batch * channels * height * width > WORTH_SHARING)
    for (Size job = 0; job < batch * strips; job++) {
        Size item = job / strips, top = job % strips * STRIP, start = item * channels * height * width;
        Resized fields[2];
        Shifts shifts[2];
        for (int axis = 0; axis < 2; axis++) {
            float *own = scratch + (8 * this_thread() + 4 * axis) * width;
            fields[axis] =
                (Resized){motion + (2 * item + axis) * rows * columns, rows, columns, height, width, blends, own, {0}};
            shifts[axis] = (Shifts){(void *)(own + 2 * width), own + 3 * width};
        }
        for (Size y = top; y < least(top + STRIP, height); y++) {
            for (int axis = 0; axis < 2; axis++) {
                resized_row(shifts[axis].part, fields + axis, y, 2);
                split(shifts[axis], width, axis ? height : width);
            }
            Row row = {out + start + y * width, pictures + start, channels, height, width, y, shifts[0], shifts[1]};
            if (taps == 2) move_row(&row, 2);
            else move_row(&row, 4);
        }
    }
}

KERNEL(slopes, Size threads, float *dx OF(batch, channels, height, width), float *dy OF(batch, channels, height, width),
       const float *pictures OF(batch, channels, height, width), Size batch, Size channels, Size height,
       Size width WHERE(width > 0)) {
#pragma omp parallel for num_threads(threads) if (batch * channels * height * width > WORTH_SHARING)
    for (Size job = 0; job < batch * channels * height; job++) {
        Size y = job % height, start = job * width, last = width - 1;
        const float *line = pictures + start, *above = y ? line - width : line,
                    *below = y + 1 < height ? line + width : line;
        for (Size x = 0; x < width; x++) dy[start + x] = (below[x] - above[x]) / 2;
        for (Size x = 1; x < last; x++) dx[start + x] = (line[x + 1] - line[x - 1]) / 2;
        dx[start] = (line[inside(1, width)] - line[0]) / 2;
        dx[start + last] = (line[last] - line[inside(last - 1, width)]) / 2;
    }
}

INLINE void add_blocks(float *restrict out, const float *line, Size columns, Size block, float scale) {
    for (Size column = 0; column < columns; column++) {
        float total = 0;
        for (Size x = 0; x < block; x++) total += line[column * block + x];
        out[column] = total * scale;
    }
}

// _block_products. `means` are those of `change`.
KERNEL(block_products, Size threads, float *out OF(batch, 6, height / block, width / block),
       const float *dx OF(batch, channels, height, width), const float *dy OF(batch, channels, height, width),
       const float *change OF(batch, channels, height, width), const float *means OF(batch, channels),
       float *scratch OF(threads, 6, width), Size batch, Size channels, Size height, Size width,
       Size block WHERE(block > 0)) {
    Size rows = height / block, columns = width / block;
    float scale = 1.f / (channels * block * block);
#pragma omp parallel for num_threads(threads) if (batch * channels * height * width > WORTH_SHARING)
    for (Size job = 0; job < batch * rows; job++) {
        Size item = job / rows, row = job % rows;
        float *sums = memset(scratch + this_thread() * 6 * width, 0, 6 * width * sizeof(float));
        for (Size plane = item * channels; plane < (item + 1) * channels; plane++)
            for (Size y = row * block; y < (row + 1) * block; y++) {
                Size start = (plane * height + y) * width;
                float mean = means[plane];
#pragma omp simd
                for (Size x = 0; x < width; x++) {
                    float across = dx[start + x], down = dy[start + x], step = change[start + x] - mean;
                    sums[x] += across * across;
                    sums[width + x] += across * down;
                    sums[2 * width + x] += down * down;
                    sums[3 * width + x] += across * step;
                    sums[4 * width + x] += down * step;
                    sums[5 * width + x] += step * step;
                }
            }
        for (Size kind = 0; kind < 6; kind++) {
            float *target = out + ((item * 6 + kind) * rows + row) * columns;
            if (block == 4) add_blocks(target, sums + kind * width, columns, 4, scale);
            else if (block == 2) add_blocks(target, sums + kind * width, columns, 2, scale);
            else add_blocks(target, sums + kind * width, columns, block, scale);
        }
    }
}

static inline float within_two(float step) { return step < -2 ? -2 : step > 2 ? 2 : step; }

// The rest of _solve, for pictures of height × width.
KERNEL(motion_step, float *motion OF(batch, 2, rows, columns), float *chi_square OF(batch, 1, rows, columns),
       const float *start OF(batch, 2, rows, columns), const float *sums OF(batch, 6, rows, columns),
       const float *noise_var OF(batch), float window, float step_spread, Size batch, Size rows, Size columns,
       Size height, Size width) {
    Size area = rows * columns;
    float half_width = width / 2.f, half_height = height / 2.f;
    for (Size item = 0; item < batch;
         item++, motion += 2 * area, chi_square += area, start += 2 * area, sums += 6 * area) {
        float noise = noise_var[item];
#pragma omp simd
        for (Size place = 0; place < area; place++) {
            float xx = sums[place], xy = sums[area + place], yy = sums[2 * area + place];
            float xt = sums[3 * area + place], yt = sums[4 * area + place], tt = sums[5 * area + place];
            float variance = ((noise > tt / 2 ? noise : tt / 2) + 1e-8f) / window;
            float ridge = variance / (step_spread * step_spread) + 0.01f * (xx + yy);
            float determinant = (xx + ridge) * (yy + ridge) - xy * xy;
            float x = start[place] * half_width + within_two(((yy + ridge) * xt - xy * yt) / determinant);
            float y = start[area + place] * half_height + within_two(((xx + ridge) * yt - xy * xt) / determinant);
            chi_square[place] = (xx * x * x + 2 * xy * x * y + yy * y * y) / variance;
            motion[place] = x / half_width;
            motion[area + place] = y / half_height;
        }
    }
}

// _refine, which is all of the above in turn.
KERNEL(lucas_kanade, Size threads, float *refined OF(batch, 2, height / block, width / block),
       float *chi_square OF(batch, 1, height / block, width / block), const float *motion OF(batch, 2, rows, columns),
       const float *previous OF(batch, channels, height, width),
       const float *current OF(batch, channels, height, width), const float *noise_var OF(batch), float window,
       float step_spread, float *scratch_pictures OF(3, batch, channels, height, width),
       float *scratch_means OF(batch, channels), float *scratch_sums OF(2, batch, 6, height / block, width / block),
       float *scratch_blends OF(width, BLEND_SIZE), float *scratch OF(threads, 8, width + 4), Size batch, Size channels,
       Size rows WHERE(rows > 0), Size columns WHERE(columns > 0), Size height, Size width,
       Size block WHERE(block > 0, block <= height, block <= width)) {
    Size area = height * width, size = batch * channels * area, down = height / block, across = width / block;
    float *change = scratch_pictures, *dx = change + size, *dy = dx + size;
    float *products = scratch_sums, *sums = products + batch * 6 * down * across, *start = products;
    warp(threads, change, previous, motion, scratch_blends, scratch, batch, channels, height, width, rows, columns, 2);
    slopes(threads, dx, dy, change, batch, channels, height, width);
    for (Size plane = 0; plane < batch * channels; plane++) {
        double total = 0;
        for (Size first = plane * area; first < (plane + 1) * area; first += width) {
            float sum = 0;
#pragma omp simd reduction(+ : sum)
            for (Size place = first; place < first + width; place++)
                sum += change[place] = current[place] - change[place];
            total += sum;
        }
        scratch_means[plane] = total / area;
    }
    block_products(threads, products, dx, dy, change, scratch_means, scratch, batch, channels, height, width, block);
    blur(threads, sums, products, scratch, batch, 6, down, across, 2);
    upsample(threads, start, motion, scratch_blends, scratch, batch, 2, rows, columns, down, across, 2);
    motion_step(refined, chi_square, start, sums, noise_var, window, step_spread, batch, down, across, height, width);
}
