// The recurrent filter's work on the features of its state, which have their channels last.

#include "elementwise.h"
#include "vectors.h"

// Where a bilinear sample reads along one axis, and the share of the second place.
typedef struct {
    Size first, second;
    float share;
} Taps;

INLINE Taps taps_at(Size index, float motion, Size length) {
    float place = index + motion * (length / 2.f);
    // A NaN must not become an index.
    place = place > 0 ? place : 0;
    place = place < length - 1 ? place : length - 1;
    Size first = (Size)place;
    return (Taps){first, least(first + 1, length - 1), place - first};
}

// Each run of four numbers is one feature at the four corners of a pixel. Where those corners move nearly as one,
// they read at most 2 × 2 pixels, and each lane of a vector picks its own corner from them.
KERNEL(warp_folded, Size threads, float *out OF(batch, height, width, channels),
       const float *source OF(batch, height, width, channels), const float *motion OF(batch, 2, 2 * height, 2 * width),
       Size batch, Size height, Size width, Size channels WHERE(channels % EIGHT == 0)) {
    Size groups = channels / EIGHT, plane = 4 * height * width;
#pragma omp parallel for num_threads(threads) if (batch * height * width * channels > WORTH_SHARING)
    for (Size job = 0; job < batch * height; job++) {
        Size item = job / height, y = job % height;
        const Vector *picture = (const Vector *)source + item * height * width * groups;
        for (Size x = 0; x < width; x++) {
            // One term for each tap of each corner, merged with another's if they read the same pixel.
            const Vector *pixels[16];
            Integers corners[16];
            Vector weights[16];
            int count = 0;
            Taps across[4], down[4];
            for (int corner = 0; corner < 4; corner++) {
                Size row = 2 * y + corner / 2, column = 2 * x + corner % 2;
                const float *vector = motion + 2 * item * plane + row * 2 * width + column;
                across[corner] = taps_at(column, vector[0], 2 * width);
                down[corner] = taps_at(row, vector[plane], 2 * height);
            }
            for (int tap = 0; tap < 4; tap++) {
                int start = count;
                for (int corner = 0; corner < 4; corner++) {
                    Size column = tap % 2 ? across[corner].second : across[corner].first;
                    Size row = tap / 2 ? down[corner].second : down[corner].first;
                    float weight = (tap % 2 ? across[corner].share : 1 - across[corner].share) *
                                   (tap / 2 ? down[corner].share : 1 - down[corner].share);
                    const Vector *pixel = picture + (row / 2 * width + column / 2) * groups;
                    int term = start;
                    while (term < count && pixels[term] != pixel) term++;
                    if (term == count) {
                        pixels[count] = pixel;
                        corners[count] = (Integers){0, 0, 0, 0, 4, 4, 4, 4};
                        weights[count++] = (Vector){0};
                    }
                    Integers is_own = (Integers){0, 1, 2, 3, 0, 1, 2, 3} == corner;
                    corners[term] += is_own & (int32_t)(row % 2 * 2 + column % 2);
                    weights[term] += (Vector)(is_own & (Integers)((Vector){0} + weight));
                }
            }
            Vector *target = (Vector *)out + (job * width + x) * groups;
            for (Size group = 0; group < groups; group++) {
                Vector total = {0};
                for (int term = 0; term < count; term++)
                    total += weights[term] * pick(pixels[term][group], corners[term]);
                target[group] = total;
            }
        }
    }
}

KERNEL(gated_update, Size threads, float *out OF(batch, height, width, channels),
       const float *predicted OF(batch, height, width, channels),
       const float *outputs OF(batch, height, width, 2 * channels), Size batch, Size height, Size width,
       Size channels) {
#pragma omp parallel for num_threads(threads) if (batch * height * width * channels > WORTH_SHARING)
    for (Size pixel = 0; pixel < batch * height * width; pixel++) {
        const float *before = predicted + pixel * channels, *measured = outputs + 2 * pixel * channels;
#pragma omp simd
        for (Size channel = 0; channel < channels; channel++) {
            float bounded = 2 * sigmoid(2 * measured[channel]) - 1, gain = sigmoid(measured[channels + channel]);
            out[pixel * channels + channel] = before[channel] + gain * (bounded - before[channel]);
        }
    }
}
