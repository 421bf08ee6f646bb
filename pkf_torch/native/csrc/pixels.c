// Passes that treat each pixel alone, or each block.

#include "elementwise.h"
#include "imaging.h"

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
        float from_dark = -rate / dark, from_bright = -rate / bright;
        // Short loops let the processor overlap many rounds.
        for (Size x = 0; x < width; x++)
            target[x] = line[x * strides[3]] - dark * power_of_two(within(line[x * strides[3]] * from_dark, -30, 0));
        for (Size x = 0; x < width; x++) {
            float value = target[x] + bright * power_of_two(within((1 - line[x * strides[3]]) * from_bright, -30, 0));
            target[x] = clamp(value, 0, 1);
        }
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
