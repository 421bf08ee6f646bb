// What networks/detail.py does before and after its convolutions. Each block of 2 × 2 pixels is one place of those.

#include "elementwise.h"

CONSTANT(DETAIL_INPUTS, 24);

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
        Size item = job / rows, row = job % rows, small_row = inside(row, small_height);
        Size top = (item * height + inside(2 * row, height)) * width;
        Size bottom = (item * height + inside(2 * row + 1, height)) * width;
        const float *planes[4] = {detail, removed, noise, predicted};
        float per_unit = 1 / units[item], scales[4] = {0.5f * per_unit, 1.5f * per_unit, 0.5f, 2 * per_unit};
        float *line = out + job * columns * DETAIL_INPUTS;
        for (Size column = 0; column < columns; column++) {
            float *own = line + column * DETAIL_INPUTS;
            Size left = inside(2 * column, width), right = inside(2 * column + 1, width);
            Size small = small_row * small_width + inside(column, small_width), area = small_height * small_width;
            Size corners[4] = {top + left, top + right, bottom + left, bottom + right};
            for (int plane = 0; plane < 4; plane++)
                for (int corner = 0; corner < 4; corner++)
                    own[4 * plane + corner] = planes[plane][corners[corner]] * scales[plane];
            for (int channel = 0; channel < 3; channel++)
                own[16 + channel] = 2 * colours[(3 * item + channel) * area + small] - 1;
            own[19] = fabsf(change[item * area + small]) * per_unit;
            memset(own + 20, 0, 4 * sizeof(float));
        }
#pragma omp simd
        for (Size place = 0; place < columns * DETAIL_INPUTS; place++)
            line[place] /= sqrtf(1 + line[place] * line[place] / 16);
        for (Size column = 0; column < columns; column++)
            memcpy(line + column * DETAIL_INPUTS + 20, constants + 4 * item, 4 * sizeof(float));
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
        for (Size column = 0; column < columns; column++) {
            const float *said = outputs + (job * columns + column) * 8;
            const float *seen = inputs + (job * columns + column) * DETAIL_INPUTS;
            float decay = sigmoid(said[7]) * most_kept, scale = reach[item] * (1.5f - decay), innovation[4];
            for (int corner = 0; corner < 4; corner++)
                innovation[corner] =
                    said[corner] + said[4] * seen[corner] + said[5] * seen[4 + corner] + said[6] * seen[8 + corner];
            for (int corner = 0; corner < 4; corner++) {
                Size y = 2 * row + corner / 2, x = 2 * column + corner % 2, place = (item * height + y) * width + x;
                if (y < height && x < width) out[place] = decay * predicted[place] + scale * innovation[corner];
            }
        }
    }
}
