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
