// ops/imaging.py.

#include "imaging.h"
#include "resampling.h"

CONSTANT(MOST_BLURS, 8);

KERNEL(blur, Size threads, float *out OF(batch, channels, height, width),
       const float *pictures OF(batch, channels, height, width), float *scratch OF(threads, width + 2 * times),
       Size batch, Size channels, Size height, Size width, Size times WHERE(times >= 0, times <= MOST_BLURS)) {
    Size count = 2 * times + 1, jobs = batch * channels * height;
    float taps[2 * MOST_BLURS + 1] = {1};
    for (Size round = 1; round < count; round++)
        for (Size tap = round; tap >= 0; tap--) taps[tap] = (taps[tap] + (tap ? taps[tap - 1] : 0)) / 2;
#pragma omp parallel for num_threads(threads) if (jobs * width > WORTH_SHARING)
    for (Size job = 0; job < jobs; job++) {
        Size y = job % height;
        const float *plane = pictures + (job - y) * width;
        float *restrict line = scratch + this_thread() * (width + 2 * times) + times;
        float *restrict target = out + job * width;
        for (Size x = 0; x < width; x++) line[x] = taps[times] * plane[y * width + x];
        for (Size away = 1; away <= times; away++) {
            const float *above = plane + inside(y - away, height) * width,
                        *below = plane + inside(y + away, height) * width;
            for (Size x = 0; x < width; x++) line[x] += taps[times + away] * (above[x] + below[x]);
        }
        for (Size away = 1; away <= times; away++) {
            line[-away] = line[0];
            line[width - 1 + away] = line[width - 1];
        }
        for (Size x = 0; x < width; x++) target[x] = taps[times] * line[x];
        for (Size away = 1; away <= times; away++)
            for (Size x = 0; x < width; x++) target[x] += taps[times + away] * (line[x - away] + line[x + away]);
    }
}

INLINE void block_means(float *restrict out, const float *source, Size width, int factor) {
    Size column = 0;
    for (; column + EIGHT <= width / factor; column += EIGHT) {
        Vector sums[4];
        for (int part = 0; part < factor; part++) {
            const float *pixels = source + column * factor + part * EIGHT;
            sums[part] = *(const Vector *)pixels;
            for (int y = 1; y < factor; y++) sums[part] += *(const Vector *)(pixels + y * width);
        }
        Vector total = add_pairs(sums[0], sums[1]);
        if (factor == 4) total = add_pairs(total, add_pairs(sums[2], sums[3]));
        *(Vector *)(out + column) = total / (float)(factor * factor);
    }
    for (; column < width / factor; column++) {
        float total = 0;
        for (int x = 0; x < factor; x++) {
            float part = source[column * factor + x];
            for (int y = 1; y < factor; y++) part += source[y * width + column * factor + x];
            total += part;
        }
        out[column] = total / (factor * factor);
    }
}

KERNEL(downsample, Size threads, float *out OF(batch, channels, height / factor, width / factor),
       const float *pictures OF(batch, channels, height, width), Size batch, Size channels, Size height, Size width,
       Size factor WHERE(factor >= 2, factor <= 4, factor != 3)) {
    Size rows = height / factor, jobs = batch * channels * rows;
#pragma omp parallel for num_threads(threads) if (jobs * width > WORTH_SHARING)
    for (Size job = 0; job < jobs; job++) {
        const float *source = pictures + (job / rows * height + job % rows * factor) * width;
        if (factor == 2) block_means(out + job * (width / 2), source, width, 2);
        else block_means(out + job * (width / 4), source, width, 4);
    }
}

// interpolate, without antialiasing.
KERNEL(upsample, Size threads, float *out OF(batch, channels, height, width),
       const float *pictures OF(batch, channels, rows, columns), float *scratch_blends OF(width, BLEND_SIZE),
       float *scratch OF(threads, taps, width), Size batch, Size channels, Size rows WHERE(rows > 0),
       Size columns WHERE(columns > 0), Size height, Size width, Size taps WHERE(taps >= 2, taps <= 4, taps != 3)) {
    const Blend *across = taps == 2 ? blends_across(scratch_blends, columns, width, 2)
                                    : blends_across(scratch_blends, columns, width, 4);
    Size strips = (height + STRIP - 1) / STRIP;
#pragma omp parallel for num_threads(threads) if (batch * channels * height * width > WORTH_SHARING)
    for (Size job = 0; job < batch * channels * strips; job++) {
        Size plane = job / strips, top = job % strips * STRIP;
        float *lines = scratch + this_thread() * taps * width;
        Resized resized = {pictures + plane * rows * columns, rows, columns, height, width, across, lines, {0}};
        for (Size y = top; y < least(top + STRIP, height); y++) {
            if (taps == 2) resized_row(out + (plane * height + y) * width, &resized, y, 2);
            else resized_row(out + (plane * height + y) * width, &resized, y, 4);
        }
    }
}
