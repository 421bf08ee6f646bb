// What is done at each brightness of a profile of the damage.

#include "elementwise.h"

CONSTANT(BRIGHTNESSES, 5);
enum { STRETCH = 256 };

INLINE float hat(float brightness, int knot) {
    float weight = 1 - fabsf(within(brightness * (BRIGHTNESSES - 1), -0.f, BRIGHTNESSES - 1) - knot);
    return within(weight, -0.f, 1);
}

// Without `second`, the sum of `first`.
INLINE float sum_of_products(const float *first, const float *second, Size count) {
    float total = 0;
#pragma omp simd reduction(+ : total)
    for (Size place = 0; place < count; place++) total += second ? first[place] * second[place] : first[place];
    return total;
}

// The last column's mean over all brightnesses, which are the rows from `first` on.
static float overall(const float *weighted_sum, const float *weight, Size first, Size columns) {
    float total = 0;
    for (Size row = first; row < first + BRIGHTNESSES; row++) total += weighted_sum[(row + 1) * columns - 1];
    return total / sum_of_products(weight + first, 0, BRIGHTNESSES);
}

// ProfileLayout.in_tiles.
KERNEL(profile_in_tiles, float *precision OF(count, batch * tiles), float *inputs OF(columns + 1, batch * tiles),
       const float *profile OF(batch, BRIGHTNESSES, columns), const float *brightness OF(batch, tiles), Size batch,
       Size tiles, Size columns, Size count WHERE(count < columns), Size bands WHERE(bands > 0, bands < columns)) {
    Size pitch = batch * tiles;
    for (Size item = 0; item < batch; item++, profile += BRIGHTNESSES * columns)
        for (Size first = item * tiles; first < (item + 1) * tiles; first += STRETCH) {
            Size length = least(STRETCH, (item + 1) * tiles - first);
            float weights[BRIGHTNESSES][STRETCH], log_var[STRETCH], lowest[STRETCH];
            for (int knot = 0; knot < BRIGHTNESSES; knot++)
                for (Size tile = 0; tile < length; tile++) weights[knot][tile] = hat(brightness[first + tile], knot);
            for (Size column = 0; column < columns - 1; column++) {
                float *relative = inputs + (column < bands ? column : column + 2) * pitch + first;
                for (Size tile = 0; tile < length; tile++) {
                    log_var[tile] = 0;
                    for (int knot = 0; knot < BRIGHTNESSES; knot++)
                        log_var[tile] += weights[knot][tile] * profile[knot * columns + column];
                }
                if (!column) memcpy(lowest, log_var, length * sizeof(float));
                for (Size tile = 0; tile < length; tile++) relative[tile] = log_var[tile] - lowest[tile];
                for (Size tile = 0; column < count && tile < length; tile++)
                    precision[column * pitch + first + tile] = exponential(-log_var[tile]);
            }
            for (Size tile = 0; tile < length; tile++) inputs[bands * pitch + first + tile] = lowest[tile] / 2 + 3;
            for (Size tile = first; tile < first + length; tile++)
                inputs[(bands + 1) * pitch + tile] = 4 * brightness[tile] - 2;
        }
}

// _pooled, of models/spectral/blocks.py.
KERNEL(pool_blocks, float *weighted_sum OF(batch, BRIGHTNESSES, columns), float *weight OF(batch, BRIGHTNESSES, 1),
       const float *guess OF(batch, columns, count), const float *trust OF(batch, count, 1),
       const float *present OF(batch, count, 1), const float *brightness OF(batch, count),
       const float *last_sum OF(batch, BRIGHTNESSES, columns) OR_NULL,
       const float *last_weight OF(batch, BRIGHTNESSES, 1) OR_NULL, float borrowed, float memory, float jump,
       float *scratch OF(count), Size batch, Size count, Size columns WHERE(columns > 0)) {
    for (Size item = 0; item < batch; item++, trust += count, present += count, brightness += count) {
        Size first = item * BRIGHTNESSES, stop = first + BRIGHTNESSES;
        for (Size row = first; row < stop; row++) {
            for (Size block = 0; block < count; block++)
                scratch[block] = present[block] * trust[block] * (hat(brightness[block], row - first) + borrowed);
            weight[row] = sum_of_products(scratch, 0, count);
            for (Size column = 0; column < columns; column++)
                weighted_sum[row * columns + column] =
                    sum_of_products(scratch, guess + (item * columns + column) * count, count);
        }
        if (!last_sum || !last_weight) continue;
        float change = overall(weighted_sum, weight, first, columns) - overall(last_sum, last_weight, first, columns);
        float kept = 1;
        for (Size block = 0; block < count && kept == 1; block++)
            if (present[block] == 1) kept = memory * expf(-(change / jump) * (change / jump));
        for (Size row = first; row < stop; row++) weight[row] += kept * last_weight[row];
        for (Size place = first * columns; place < stop * columns; place++)
            weighted_sum[place] += kept * last_sum[place];
    }
}

// mean_brightness_weights.
KERNEL(mean_brightness_weights, float *means OF(batch, BRIGHTNESSES), const float *brightness OF(batch, rows, columns),
       Size batch, Size rows, Size columns) {
    for (Size job = 0; job < batch * BRIGHTNESSES; job++) {
        double total = 0;
        for (Size row = 0; row < rows; row++) {
            const float *line = brightness + (job / BRIGHTNESSES * rows + row) * columns;
            float sum = 0;
#pragma omp simd reduction(+ : sum)
            for (Size column = 0; column < columns; column++) sum += hat(line[column], job % BRIGHTNESSES);
            total += sum;
        }
        means[job] = total / (rows * columns);
    }
}
