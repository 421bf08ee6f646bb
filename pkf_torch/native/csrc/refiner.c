// What models/spectral/refiner.py does before and after its convolutions. Pictures are in opponent colours.

#include "resampling.h"
#include "vectors.h"

// At half size, a picture has four samples of luma and two of chroma.
enum { SAMPLES = 6 };
CONSTANT(REFINER_INPUTS, 4 * SAMPLES);

INLINE void part(Vector *even, Vector *odd, const float *pixels) {
    Vector first = *(const Vector *)pixels, second = *(const Vector *)(pixels + EIGHT);
    *even = SHUFFLE(first, second, 0, 2, 4, 6, 8, 10, 12, 14);
    *odd = SHUFFLE(first, second, 1, 3, 5, 7, 9, 11, 13, 15);
}

INLINE Vector block_mean(const float *pixels, Size width) {
    Vector four[4];
    part(four, four + 1, pixels);
    part(four + 2, four + 3, pixels + width);
    return ((four[0] + four[2]) + (four[1] + four[3])) / 4;
}

// _halved, for eight blocks.
INLINE void halve(Vector *out, const float *pixels, Size width, Size area) {
    // Three pictures have more rows than the processor follows by itself.
    for (int row = 0; row < 6; row++) __builtin_prefetch(pixels + row / 2 * area + (2 + row % 2) * width, 0, 2);
    part(out, out + 1, pixels);
    part(out + 2, out + 3, pixels + width);
    out[4] = block_mean(pixels + area, width);
    out[5] = block_mean(pixels + 2 * area, width);
}

INLINE void soft_clip(Vector *vectors) {
    float *values = (float *)vectors;
    for (int place = 0; place < SAMPLES * EIGHT; place++)
        values[place] /= sqrtf(1 + values[place] * values[place] / 16);
}

static inline float unit_of(float level) { return sqrtf(level + 3 / 255.f) / 4; }

// _inputs, with one view, and with the channels last.
KERNEL(refiner_inputs, Size threads, float *out OF(batch, height / 2, width / 2, REFINER_INPUTS),
       const float *estimate OF(batch, 3, height, width), const float *observation OF(batch, 3, height, width),
       const float *view OF(batch, 3, height, width), const float *smooth OF(batch, 3, height / 2, width / 2),
       const float *levels OF(batch), Size batch, Size height WHERE(height % 2 == 0),
       Size width WHERE(width % 16 == 0)) {
    Size rows = height / 2, columns = width / 2, area = height * width;
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * rows; job++) {
        Size item = job / rows, row = job % rows;
        float level = levels[item], per_unit = 1 / unit_of(level), per_level = 1 / (level + 1 / 255.f);
        float log_level = logf(level) / 2 + 2;
        for (Size column = 0; column < columns; column += EIGHT) {
            Vector own[SAMPLES], colours[3], inputs[REFINER_INPUTS];
            Vector *removed = inputs + SAMPLES, *other = removed + SAMPLES, *overall = other + SAMPLES;
            Size start = 3 * item * area + 2 * (row * width + column);
            halve(own, estimate + start, width, area);
            halve(removed, observation + start, width, area);
            halve(other, view + start, width, area);
            for (int channel = 0; channel < 3; channel++) {
                colours[channel] = *(const Vector *)(smooth + ((3 * item + channel) * rows + row) * columns + column);
                overall[channel] = colours[channel] - 0.3f;
            }
            for (int sample = 0; sample < SAMPLES; sample++) {
                inputs[sample] = (own[sample] - colours[sample < 4 ? 0 : sample - 3]) * (per_unit / 2);
                removed[sample] = (removed[sample] - own[sample]) * per_level;
                other[sample] = (other[sample] - own[sample]) * per_unit;
            }
            soft_clip(inputs);
            soft_clip(other);
            overall[3] = (Vector){0} + log_level;
            overall[4] = (removed[0] + removed[1] + removed[2] + removed[3]) / 4;
            overall[5] = (Vector){0} + 1;
            for (int place = 0; place < EIGHT * REFINER_INPUTS; place += 2 * EIGHT)
                __builtin_prefetch(out + (job * columns + column + 4 * EIGHT) * REFINER_INPUTS + place, 1, 2);
            for (int first = 0; first < REFINER_INPUTS; first += EIGHT) {
                transpose(inputs + first);
                for (int lane = 0; lane < EIGHT; lane++)
                    *(Vector *)(out + (job * columns + column + lane) * REFINER_INPUTS + first) = inputs[first + lane];
            }
        }
    }
}

// _corrected, from eight `outputs` with the channels last.
KERNEL(refiner_output, Size threads, float *out OF(batch, 3, height, width),
       const float *estimate OF(batch, 3, height, width), const float *observation OF(batch, 3, height, width),
       const float *outputs OF(batch, height / 2, width / 2, 8), const float *levels OF(batch),
       float *scratch_chroma OF(batch, 2, height / 2, width / 2), float *scratch_blends OF(width, BLEND_SIZE),
       float *scratch OF(threads, 5, width), Size batch, Size height WHERE(height % 2 == 0),
       Size width WHERE(width % 16 == 0)) {
    Size rows = height / 2, columns = width / 2, area = height * width, strips = (height + STRIP - 1) / STRIP;
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * rows; job++) {
        Size item = job / rows, row = job % rows;
        float level = levels[item], scale = unit_of(level) / 4 * level / (level + 2 / 255.f),
              per_level = 1 / (level + 1 / 255.f);
        for (Size column = 0; column < columns; column += EIGHT) {
            Vector change[EIGHT];
            for (int lane = 0; lane < EIGHT; lane++)
                change[lane] = ((const Vector *)outputs)[job * columns + column + lane] * scale;
            transpose(change);
            Size start = 3 * item * area + 2 * (row * width + column);
            for (int y = 0; y < 2; y++) {
                Vector *target = (Vector *)(out + start + y * width), even = change[2 * y], odd = change[2 * y + 1];
                const Vector *source = (const Vector *)(estimate + start + y * width);
                target[0] = source[0] + SHUFFLE(even, odd, 0, 8, 1, 9, 2, 10, 3, 11);
                target[1] = source[1] + SHUFFLE(even, odd, 4, 12, 5, 13, 6, 14, 7, 15);
            }
            for (int channel = 0; channel < 2; channel++) {
                Size place = start + (channel + 1) * area;
                Vector removed =
                    (block_mean(observation + place, width) - block_mean(estimate + place, width)) * per_level;
                *(Vector *)(scratch_chroma + ((2 * item + channel) * rows + row) * columns + column) =
                    change[4 + channel] + change[6 + channel] * removed;
            }
        }
    }
    const Blend *blends = blends_across(scratch_blends, columns, width, 2);
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * strips; job++) {
        Size item = job / strips, top = job % strips * STRIP;
        float *own = scratch + 5 * this_thread() * width, *change = own + 4 * width;
        Resized planes[2];
        for (int index = 0; index < 2; index++) {
            const float *plane = scratch_chroma + (2 * item + index) * area / 4;
            planes[index] = (Resized){plane, rows, columns, height, width, blends, own + 2 * index * width, {0}};
        }
        for (Size y = top; y < least(top + STRIP, height); y++) {
            for (int channel = 0; channel < 2; channel++) {
                Size start = (3 * item + channel + 1) * area + y * width;
                resized_row(change, planes + channel, y, 2);
#pragma omp simd
                for (Size x = 0; x < width; x++) out[start + x] = estimate[start + x] + change[x];
            }
        }
    }
}
