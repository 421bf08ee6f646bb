// The 3 × 3 convolution of convolution.c, for kernels that are built from it.

#pragma once

#include "kernels.h"

// Each tile gives SIDE × SIDE outputs from SPAN × SPAN inputs.
enum { SIDE = 6, SPAN = 8 };
CONSTANT(POINTS, SPAN * SPAN);
CONSTANT(TILES_AT_ONCE, 12);
// The spare one staggers the points in the cache.
CONSTANT(SLOTS, TILES_AT_ONCE + 1);

void convolve(Size threads, float *target, const float *source, const float *weight, const float *bias, float slope,
              const float *added, float *scratch_weights, float *scratch, Size batch, Size height, Size width,
              Size inputs, Size outputs);
