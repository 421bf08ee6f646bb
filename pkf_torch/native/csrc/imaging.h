// The kernels of imaging.c that others are built from.

#pragma once

#include "kernels.h"

void blur(Size threads, float *out, const float *pictures, float *scratch, Size batch, Size channels, Size height,
          Size width, Size times);
void upsample(Size threads, float *out, const float *pictures, float *scratch_blends, float *scratch, Size batch,
              Size channels, Size rows, Size columns, Size height, Size width, Size taps);
