// Passes that treat each pixel alone, or each block.

#include "elementwise.h"
#include "imaging.h"

KERNEL(clipped_level, float *out OF(batch, count), const float *rows STRIDED(rows, batch, channels, height, width),
       const float *levels OF(batch, count), float headroom, float no_noise, Size batch, Size channels, Size height,
       Size width, Size count) {
    const Size *strides = rows_strides;
    for (Size item = 0; item < batch; item++, levels += count, out += count) {
        float most = 0;
        for (Size place = 0; place < count; place++) most = fmaxf(most, levels[place]);
        float reach = most + headroom;
        int is_beyond = 0;
        for (Size row = 0; row < channels * height; row++) {
            const float *line = rows + item * strides[0] + row / height * strides[1] + row % height * strides[2];
            for (Size x = 0; x < width; x++) is_beyond |= fabsf(line[x * strides[3]] - 0.5f) > 0.5f + reach;
        }
        for (Size place = 0; place < count; place++) out[place] = is_beyond ? no_noise : levels[place];
    }
}

enum { STRETCH = 64, NEGLIGIBLE_POWER = 19 };

// Most stretches of a picture are too far from black, or from white, to be shifted by it.
INLINE void unclip_line(float *restrict out, const float *line, Size step, Size width, float rate, float dark,
                        float bright) {
    float from_dark = -rate / dark, from_bright = -rate / bright;
    float low = NEGLIGIBLE_POWER * dark / rate, high = 1 - NEGLIGIBLE_POWER * bright / rate;
    for (Size first = 0; first < width; first += STRETCH, line += STRETCH * step, out += STRETCH) {
        Size count = least(STRETCH, width - first);
        int is_dark = 0, is_bright = 0;
        for (Size x = 0; x < count; x++) {
            // In this form, a NaN is passed on.
            is_dark |= !(line[x * step] >= low);
            is_bright |= !(line[x * step] <= high);
            out[x] = line[x * step];
        }
        for (Size x = 0; is_dark && x < count; x++)
            out[x] -= dark * power_of_two(within(line[x * step] * from_dark, -30, 0));
        for (Size x = 0; is_bright && x < count; x++)
            out[x] += bright * power_of_two(within((1 - line[x * step]) * from_bright, -30, 0));
        for (Size x = 0; (is_dark || is_bright) && x < count; x++) out[x] = clamp(out[x], 0, 1);
    }
}

// The first of a picture's `levels` is the noise's at black, and the last at white.
KERNEL(unclip, Size threads, float *out OF(batch, channels, height, width),
       const float *pictures STRIDED(pictures, batch, channels, height, width), const float *levels OF(batch, count),
       float rate, Size batch, Size channels, Size height, Size width, Size count WHERE(count > 0)) {
    const Size *strides = pictures_strides;
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * channels * height; job++) {
        Size item = job / height / channels;
        const float *plane = pictures + item * strides[0] + job / height % channels * strides[1];
        const float *line = plane + job % height * strides[2];
        float *restrict target = out + job * width;
        float dark = levels[item * count], bright = levels[item * count + count - 1];
        if (strides[3] == 1) unclip_line(target, line, 1, width, rate, dark, bright);
        else unclip_line(target, line, strides[3], width, rate, dark, bright);
    }
}

KERNEL(mix_channels, Size threads, float *out OF(batch, 3, height, width), const float *matrix OF(outputs, channels),
       const float *pictures OF(batch, channels, height, width), Size batch, Size height, Size width,
       Size outputs WHERE(outputs == 3), Size channels WHERE(channels == 3)) {
    Size area = height * width;
    float own[9];
    memcpy(own, matrix, sizeof own);
#pragma omp parallel for num_threads(threads) if (batch * area > WORTH_SHARING)
    for (Size job = 0; job < batch * height; job++) {
        Size start = job / height * 3 * area + job % height * width;
        for (int row = 0; row < 3; row++) {
            float *restrict target = out + start + row * area;
            const float *source = pictures + start, first = own[3 * row], second = own[3 * row + 1],
                        third = own[3 * row + 2];
            for (Size x = 0; x < width; x++)
                target[x] = first * source[x] + second * source[area + x] + third * source[2 * area + x];
        }
    }
}

// mean_square_change.
KERNEL(mean_square_change, Size threads, float *out OF(batch, channels, height / factor, width / factor),
       const float *first OF(batch, channels, height, width), const float *second OF(batch, channels, height, width),
       float *scratch OF(threads, width), Size batch, Size channels, Size height, Size width,
       Size factor WHERE(factor > 0)) {
    Size rows = height / factor, columns = width / factor;
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * channels * rows; job++) {
        float *restrict sums = memset(scratch + this_thread() * width, 0, width * sizeof(float));
        for (Size y = 0; y < factor; y++) {
            Size start = (job / rows * height + job % rows * factor + y) * width;
            for (Size x = 0; x < width; x++)
                sums[x] += (first[start + x] - second[start + x]) * (first[start + x] - second[start + x]);
        }
        add_blocks(out + job * columns, sums, columns, factor, 1.f / (factor * factor));
    }
}

KERNEL(channel_mean, Size threads, float *out OF(batch, 1, height, width),
       const float *pictures OF(batch, channels, height, width), Size batch, Size channels WHERE(channels == 3),
       Size height, Size width) {
    Size area = height * width;
#pragma omp parallel for num_threads(threads) if (batch * area > WORTH_SHARING)
    for (Size job = 0; job < batch * height; job++) {
        const float *line = pictures + job / height * 3 * area + job % height * width;
        for (Size x = 0; x < width; x++) out[job * width + x] = (line[x] + line[area + x] + line[2 * area + x]) / 3;
    }
}

// ProcessNoise.forward. Each plane starts at a row and a column of the table, which repeats.
KERNEL(tile_table, float *out OF(planes, height, width), const float *table OF(rows, columns),
       const float *starts OF(planes, 2), Size planes, Size height, Size width, Size rows, Size columns) {
    for (Size job = 0; job < planes * height; job++) {
        uint32_t top = starts[job / height * 2], left = starts[job / height * 2 + 1];
        const float *line = table + (top + job % height) % rows * columns;
        for (Size x = 0, column = left % columns; x < width; x += columns - column, column = 0)
            memcpy(out + job * width + x, line + column, least(columns - column, width - x) * sizeof(float));
    }
}
