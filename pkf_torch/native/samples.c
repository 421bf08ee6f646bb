// Turning a restored picture back into 8-bit samples. `to_yuv` in video/files/quantising.py is the specification.

#include <math.h>
#include <stdint.h>

typedef int64_t Size;

// Sample i is the sum, over the taps t, of shares[t] times pixel i * factor + first + t. The edge pixels repeat.
typedef struct {
    Size factor, first, count;
    float shares[4];
} Taps;

static inline Size inside(Size index, Size length) {
    return index < 0 ? 0 : index >= length ? length - 1 : index;
}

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

// `rounding` has eight rows, which repeat. `work` is room for three rows of the picture.
void changed_plane(int threads, uint8_t *target, Size target_stride, const uint8_t *source, Size source_stride,
                   const float *before, const float *after, Size height, Size width, const float *mix, float zero,
                   const Taps *down, const Taps *across, const float *rounding, float reach, float *work) {
    Size columns = width / across->factor;
    float *old = work + width, *new = old + width;
    for (Size row = 0; row < height / down->factor; row++, target += target_stride, source += source_stride) {
        plane_row(old, work, before, mix, height, width, down, across, row);
        plane_row(new, work, after, mix, height, width, down, across, row);
        const float *added = rounding + row % 8 * columns;
        for (Size x = 0; x < columns; x++) {
            float change = new[x] - old[x], limit = reach * fabsf(change), unseen = source[x] - zero - old[x];
            unseen = unseen < -limit ? -limit : unseen > limit ? limit : unseen;
            float value = source[x] + change - unseen + added[x];
            target[x] = (uint8_t)(int32_t)(value > 255 ? 255 : value > 0 ? value : 0);
        }
    }
}
