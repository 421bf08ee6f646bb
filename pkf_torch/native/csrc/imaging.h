// The kernels of imaging.c that others are built from, and what they share.

#pragma once

#include "kernels.h"

void blur(Size threads, float *out, const float *pictures, float *scratch, Size batch, Size channels, Size height,
          Size width, Size times);
void downsample(Size threads, float *out, const float *pictures, Size batch, Size channels, Size height, Size width,
                Size factor);
void upsample(Size threads, float *out, const float *pictures, float *scratch_blends, float *scratch, Size batch,
              Size channels, Size rows, Size columns, Size height, Size width, Size taps);

// The sum of each `block` numbers of a line, times `scale`.
INLINE void add_blocks(float *restrict out, const float *line, Size columns, Size block, float scale) {
    for (Size column = 0; column < columns; column++) {
        float total = 0;
        for (Size x = 0; x < block; x++) total += line[column * block + x];
        out[column] = total * scale;
    }
}
