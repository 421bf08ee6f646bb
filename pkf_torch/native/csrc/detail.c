// What models/spectral/detail.py does before and after its convolutions. Each block of 2 × 2 pixels is one place of
// those, and EIGHT places lie side by side in the lanes.

#include "elementwise.h"
#include "vectors.h"

CONSTANT(DETAIL_INPUTS, 24);
enum { CLIPPED_INPUTS = 20, OUTPUTS = 8 };

// From `first` on. The last of the line's `count` numbers repeats.
INLINE Vector line_from(const float *line, Size first, Size count) {
    if (first + EIGHT <= count) return vector_at(line + first);
    Vector values;
    for (int lane = 0; lane < EIGHT; lane++) values[lane] = line[least(first + lane, count - 1)];
    return values;
}

// The four corners of the blocks from `column` on.
INLINE void read_corners(Vector *corners, const float *plane, Size row, Size column, Size height, Size width) {
    for (int y = 0; y < 2; y++) {
        const float *line = plane + inside(2 * row + y, height) * width;
        Vector first = line_from(line, 2 * column, width), second = line_from(line, 2 * column + EIGHT, width);
        corners[2 * y] = SHUFFLE(first, second, 0, 2, 4, 6, 8, 10, 12, 14);
        corners[2 * y + 1] = SHUFFLE(first, second, 1, 3, 5, 7, 9, 11, 13, 15);
    }
}

// EIGHT channels of the places from `first` on, of a row with its channels last.
INLINE void read_channels(Vector *out, const float *row, Size channels, Size first, Size count) {
    for (int lane = 0; lane < EIGHT; lane++) out[lane] = vector_at(row + least(first + lane, count - 1) * channels);
    transpose(out);
}

// _inputs, with the channels last. The colours and their change have a place for each block that holds a pixel.
KERNEL(detail_inputs, Size threads, float *out OF(batch, rows, columns, DETAIL_INPUTS),
       const float *detail OF(batch, 1, height, width), const float *removed OF(batch, 1, height, width),
       const float *noise OF(batch, 1, height, width), const float *predicted OF(batch, 1, height, width),
       const float *colours OF(batch, 3, small_height, small_width),
       const float *change OF(batch, 1, small_height, small_width), const float *constants OF(batch, 4),
       const float *units OF(batch), Size batch, Size height, Size width, Size small_height, Size small_width,
       Size rows, Size columns) {
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * rows; job++) {
        Size item = job / rows, row = job % rows, area = small_height * small_width;
        Size small = inside(row, small_height) * small_width;
        const float *planes[4] = {detail, removed, noise, predicted};
        float per_unit = 1 / units[item], scales[4] = {0.5f * per_unit, 1.5f * per_unit, 0.5f, 2 * per_unit};
        for (Size first = 0; first < columns; first += EIGHT) {
            Vector own[DETAIL_INPUTS];
            for (int plane = 0; plane < 4; plane++) {
                read_corners(own + 4 * plane, planes[plane] + item * height * width, row, first, height, width);
                for (int corner = 0; corner < 4; corner++) own[4 * plane + corner] *= scales[plane];
            }
            const float *red = colours + 3 * item * area + small;
            for (int channel = 0; channel < 3; channel++)
                own[16 + channel] = 2 * line_from(red + channel * area, first, small_width) - 1;
            own[19] = leaky(line_from(change + item * area + small, first, small_width), -1) * per_unit;
            for (int input = 0; input < CLIPPED_INPUTS; input++)
                own[input] *= inverse_root(1 + own[input] * own[input] / 16);
            for (int input = 0; input < 4; input++)
                own[CLIPPED_INPUTS + input] = (Vector){0} + constants[4 * item + input];
            for (int input = 0; input < DETAIL_INPUTS; input += EIGHT) {
                transpose(own + input);
                for (int lane = 0; lane < least(EIGHT, columns - first); lane++)
                    *(Vector *)(out + (job * columns + first + lane) * DETAIL_INPUTS + input) = own[input + lane];
            }
        }
    }
}

// _offset, from the network's inputs and outputs with the channels last.
KERNEL(detail_offset, Size threads, float *out OF(batch, 1, height, width),
       const float *outputs OF(batch, rows, columns, 8), const float *inputs OF(batch, rows, columns, DETAIL_INPUTS),
       const float *predicted OF(batch, 1, height, width), const float *reach OF(batch), float most_kept, Size batch,
       Size height, Size width, Size rows WHERE(2 * rows >= height), Size columns WHERE(2 * columns >= width)) {
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * rows; job++) {
        Size item = job / rows, row = job % rows;
        for (Size first = 0; 2 * first < width; first += EIGHT) {
            Vector said[OUTPUTS], seen[2 * EIGHT], corners[4];
            read_channels(said, outputs + job * columns * OUTPUTS, OUTPUTS, first, columns);
            const float *given = inputs + job * columns * DETAIL_INPUTS;
            for (int input = 0; input < 2 * EIGHT; input += EIGHT)
                read_channels(seen + input, given + input, DETAIL_INPUTS, first, columns);
            float logits[EIGHT], kept[EIGHT];
            *(Vector *)logits = said[7];
#pragma omp simd
            for (int lane = 0; lane < EIGHT; lane++) kept[lane] = sigmoid(logits[lane]) * most_kept;
            Vector decay = vector_at(kept), scale = reach[item] * (1.5f - decay);
            read_corners(corners, predicted + item * height * width, row, first, height, width);
            for (int corner = 0; corner < 4; corner++) {
                Vector shares = said[4] * seen[corner] + said[5] * seen[4 + corner] + said[6] * seen[8 + corner];
                corners[corner] = decay * corners[corner] + scale * (said[corner] + shares);
            }
            for (int y = 0; y < 2 && 2 * row + y < height; y++) {
                Vector left = corners[2 * y], right = corners[2 * y + 1];
                Vector line[2] = {SHUFFLE(left, right, 0, 8, 1, 9, 2, 10, 3, 11),
                                  SHUFFLE(left, right, 4, 12, 5, 13, 6, 14, 7, 15)};
                float *target = out + (item * height + 2 * row + y) * width + 2 * first;
                if (2 * first + 2 * EIGHT <= width) memcpy(target, line, sizeof line);
                else memcpy(target, line, (width - 2 * first) * sizeof(float));
            }
        }
    }
}
