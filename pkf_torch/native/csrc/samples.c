// Turning a restored picture back into 8-bit samples. `to_yuv` in video/files/quantising.py is the specification.

#include "kernels.h"

// Sample i is the sum, over the taps t, of shares[t] times pixel i * factor + first + t. The edge pixels repeat.
typedef struct {
    Size factor, first, count;
    const float *shares;
} Taps;

// One row of a plane, from an RGB picture. `wide` is room for a row of the picture.
static void plane_row(float *restrict row, float *restrict wide, const float *rgb, const float *mix, Size height,
                      Size width, const Taps *down, const Taps *across, Size index) {
    float *restrict total = across->factor == 1 ? row : wide;
    for (Size tap = 0; tap < down->count; tap++) {
        const float *red = rgb + inside(index * down->factor + down->first + tap, height) * width;
        const float *green = red + height * width, *blue = green + height * width;
        float r = mix[0] * down->shares[tap], g = mix[1] * down->shares[tap], b = mix[2] * down->shares[tap];
        for (Size x = 0; x < width; x++) total[x] = (tap ? total[x] : 0) + r * red[x] + g * green[x] + b * blue[x];
    }
    if (across->factor == 1) return;
    for (Size tap = 0; tap < across->count; tap++)
        for (Size x = 0; x < width / across->factor; x++) {
            float pixel = total[inside(x * across->factor + across->first + tap, width)];
            row[x] = (tap ? row[x] : 0) + across->shares[tap] * pixel;
        }
}

// The rows of `rounding` repeat.
KERNEL(changed_plane, uint8_t *target OF(height / down_factor, target_stride),
       const uint8_t *source OF(height / down_factor, source_stride), const float *before OF(3, height, width),
       const float *after OF(3, height, width), const float *mix OF(3), float zero,
       const float *down_shares OF(down_count), Size down_factor, Size down_first, Size down_count,
       const float *across_shares OF(across_count), Size across_factor, Size across_first, Size across_count,
       const float *rounding OF(8, width / across_factor), float reach, float *scratch OF(3, width), Size height,
       Size width, Size target_stride WHERE(target_stride >= width / across_factor),
       Size source_stride WHERE(source_stride >= width / across_factor)) {
    const Taps *down = &(Taps){down_factor, down_first, down_count, down_shares};
    const Taps *across = &(Taps){across_factor, across_first, across_count, across_shares};
    Size columns = width / across->factor;
    float *old = scratch + width, *new = old + width;
    for (Size row = 0; row < height / down->factor; row++, target += target_stride, source += source_stride) {
        plane_row(old, scratch, before, mix, height, width, down, across, row);
        plane_row(new, scratch, after, mix, height, width, down, across, row);
        const float *added = rounding + row % 8 * columns;
        for (Size x = 0; x < columns; x++) {
            float change = new[x] - old[x], limit = reach * fabsf(change), unseen = source[x] - zero - old[x];
            unseen = unseen < -limit ? -limit : unseen > limit ? limit : unseen;
            float value = source[x] + change - unseen + added[x];
            target[x] = (uint8_t)(int32_t)(value > 255 ? 255 : value > 0 ? value : 0);
        }
    }
}
