// Passes that treat each pixel alone.

#include "elementwise.h"

// The first of a picture's `levels` is the noise's at black, and the last at white.
KERNEL(unclip, Size threads, float *out OF(batch, channels, height, width),
       const float *pictures OF(batch, channels, height, width), const float *levels OF(batch, count), float rate,
       Size batch, Size channels, Size height, Size width, Size count WHERE(count > 0)) {
    Size size = channels * height * width;
    for (Size item = 0; item < batch; item++) {
        float dark = levels[item * count], bright = levels[item * count + count - 1];
        float from_dark = -rate / dark, from_bright = -rate / bright;
#pragma omp parallel for num_threads(threads)
        for (Size place = item * size; place < (item + 1) * size; place++) {
            float value = pictures[place];
            float lift = power_of_two(clamp(value * from_dark, -30, 0));
            float drop = power_of_two(clamp((1 - value) * from_bright, -30, 0));
            out[place] = clamp(value - dark * lift + bright * drop, 0, 1);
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
