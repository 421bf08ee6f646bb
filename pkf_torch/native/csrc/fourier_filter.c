// What KalmanStage does to whole pictures, before and after their tiles are filtered.

#include "imaging.h"

// _less_backdrop, for tiles that lie 2 `block` apart.
KERNEL(less_backdrop, Size threads, float *observed_rest OF(batch, 3, height, width),
       float *predicted_rest OF(batch, 3, height, width),
       float *level OF(batch, 1, height / 2 / block, width / 2 / block),
       const float *observation OF(batch, 3, height, width), const float *predicted OF(batch, 3, height, width),
       const float *backdrop OF(batch, 3, height, width), float *scratch OF(threads, width / 2), Size batch,
       Size height, Size width, Size block WHERE(block > 0, height % (2 * block) == 0)) {
    Size rows = height / 2 / block, columns = width / 2 / block, pairs = width / 2;
#pragma omp parallel for num_threads(threads) if (batch * height * width > WORTH_SHARING)
    for (Size job = 0; job < batch * rows; job++) {
        float *restrict sums = memset(scratch + this_thread() * pairs, 0, pairs * sizeof(float));
        for (int channel = 0; channel < 3; channel++)
            for (Size row = job % rows * block; row < (job % rows + 1) * block; row++) {
                Size start = ((3 * (job / rows) + channel) * height + 2 * row) * width;
#pragma omp simd
                for (Size place = start; place < start + 2 * width; place++) {
                    observed_rest[place] = observation[place] - backdrop[place];
                    predicted_rest[place] = predicted[place] - backdrop[place];
                }
                const float *upper = observed_rest + start, *lower = upper + width;
                for (Size x = 0; channel && x < pairs; x++)
                    sums[x] += (upper[2 * x] - lower[2 * x + 1]) * (upper[2 * x] - lower[2 * x + 1]);
            }
        add_blocks(level + job * columns, sums, columns, block, 0.25f / (block * block));
    }
}

// KalmanStage._assembled. `wide` has each row of tiles' shares, spread across.
KERNEL(assemble, Size threads, float *out OF(batch, 3, height, width), const float *grey OF(batch, 1, height, width),
       const float *colours OF(batch, 2, height, width), const float *observation OF(batch, 3, height, width),
       const float *backdrop OF(batch, 3, height, width), const float *wide OF(batch, height / stride + 1, width),
       const float *rising OF(stride), Size batch, Size height, Size width, Size stride WHERE(height % stride == 0)) {
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * height; job++) {
        Size item = job / height, y = job % height, start = (3 * item * height + y) * width;
        const float *upper = wide + (item * (height / stride + 1) + y / stride) * width, *lower = upper + width;
        float below = rising[y % stride];
#pragma omp simd
        for (Size x = 0; x < width; x++) out[start + x] = backdrop[start + x] + grey[job * width + x];
        for (Size plane = 2 * item; plane < 2 * item + 2; plane++) {
            const float *colour = colours + (plane * height + y) * width;
            start += height * width;
#pragma omp simd
            for (Size x = 0; x < width; x++) {
                float share = upper[x] + below * (lower[x] - upper[x]);
                out[start + x] = backdrop[start + x] + (colour[x] + share * observation[start + x]);
            }
        }
    }
}
