// TileTransform, for a real basis. Spectra are (coefficients, tiles), and are worked on EIGHT tiles at a time.

#include "vectors.h"

// `matrix`, (stride, 2 stride), times `in`, whose second half lies `apart` after its first.
INLINE void apply(Vector *out, const float *matrix, const float *in, Size pitch, Size apart, int stride) {
    for (int row = 0; row < EIGHT; row++) out[row] = (Vector){0};
    ROLLED for (int tap = 0; tap < stride; tap++) {
        Vector first = vector_at(in + tap * pitch), second = vector_at(in + apart + tap * pitch);
        for (int row = 0; row < stride; row++) out[row] += matrix[2 * row * stride + tap] * first;
        for (int row = 0; row < stride; row++) out[row] += matrix[(2 * row + 1) * stride + tap] * second;
    }
}

// Whole vectors that cover `count` numbers, at least EIGHT: the last may overlap the one before.
#define EACH_VECTOR(first, count) \
    for (Size next = 0, first = 0; next < (count); next += EIGHT, first = least(next, (count) - EIGHT))

// One row of tiles: down the columns into `lines`, and then along those.
INLINE void analyse_row(float *spectra, Size spectra_pitch, const float *picture, Size row, Size height, Size width,
                        const float *basis, float *lines, int stride) {
    Size columns = width / stride + 1, pitch = width + 2 * stride;
    const float *taps[2 * EIGHT];
    for (int tap = 0; tap < 2 * stride; tap++) taps[tap] = picture + mirrored((row - 1) * stride + tap, height) * width;
    Vector in[2 * EIGHT], out[EIGHT];
    EACH_VECTOR(x, width) {
        for (int tap = 0; tap < 2 * stride; tap++) in[tap] = vector_at(taps[tap] + x);
        apply(out, basis, (float *)in, EIGHT, stride * EIGHT, stride);
        for (int down = 0; down < stride; down++) *(Vector *)(lines + down * pitch + stride + x) = out[down];
    }
    for (int down = 0; down < stride; down++) {
        float *line = lines + down * pitch + stride;
        for (int away = 1; away <= stride; away++) {
            line[-away] = line[away];
            line[width - 1 + away] = line[width - 1 - away];
        }
        EACH_VECTOR(first, columns) {
            for (int tap = 0; tap < 2 * stride; tap += EIGHT) {
                for (int lane = 0; lane < EIGHT; lane++)
                    in[tap + lane] = vector_at(line + (first + lane - 1) * stride + tap);
                transpose(in + tap);
            }
            apply(out, basis, (float *)in, EIGHT, stride * EIGHT, stride);
            for (int across = 0; across < stride; across++) {
                float *target = spectra + (across * stride + down) * spectra_pitch + first;
                __builtin_prefetch(target + columns, 0, 2);
                *(Vector *)target = out[across];
            }
        }
    }
}

KERNEL(cosine_analyse, Size threads,
       float *spectra OF(stride * stride, 1, channels, batch, height / stride + 1, width / stride + 1),
       const float *pictures OF(batch, channels, height, width), const float *basis OF(stride, 2 * stride),
       float *scratch OF(threads, stride, width + 2 * stride), Size stride WHERE(stride % 4 == 0, stride <= EIGHT),
       Size batch, Size channels, Size height WHERE(height > stride, height % stride == 0),
       Size width WHERE(width >= 7 * stride, width % stride == 0)) {
    Size rows = height / stride + 1, columns = width / stride + 1, tiles = batch * rows * columns;
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * channels * rows; job++) {
        Size plane = job / rows, row = job % rows, pitch = channels * tiles;
        float *own = spectra + plane % channels * tiles + (plane / channels * rows + row) * columns;
        float *lines = scratch + this_thread() * stride * (width + 2 * stride);
        const float *picture = pictures + plane * height * width;
        if (stride == 4) analyse_row(own, pitch, picture, row, height, width, basis, lines, 4);
        else analyse_row(own, pitch, picture, row, height, width, basis, lines, EIGHT);
    }
}

// The `stride` lines of pixels between a row of tiles and the next.
INLINE void synthesise_row(float *picture, const float *spectra, Size spectra_pitch, Size columns, const float *back,
                           float *lines, int stride) {
    Vector out[EIGHT];
    for (int across = 0; across < stride; across++)
        EACH_VECTOR(first, columns) {
            const float *own = spectra + across * stride * spectra_pitch + first;
            for (int down = 0; down < stride; down++)
                __builtin_prefetch(own + down * spectra_pitch + 2 * columns, 0, 2);
            apply(out, back, own, spectra_pitch, columns, stride);
            for (int y = 0; y < stride; y++) *(Vector *)(lines + (y * stride + across) * columns + first) = out[y];
        }
    for (int y = 0; y < stride; y++, picture += (columns - 1) * stride)
        EACH_VECTOR(first, columns - 1) {
            apply(out, back, lines + y * stride * columns + first, columns, 1, stride);
            transpose(out);
            for (int lane = 0; lane < EIGHT; lane++)
                memcpy(picture + (first + lane) * stride, out + lane, stride * sizeof(float));
        }
}

KERNEL(cosine_synthesise, Size threads,
       float *pictures OF(batch, channels, (rows - 1) * stride, (columns - 1) * stride),
       const float *spectra OF(stride * stride, 1, channels, batch, rows, columns),
       const float *basis OF(stride, 2 * stride), float *scratch OF(threads, stride * stride, columns),
       Size stride WHERE(stride % 4 == 0, stride <= EIGHT), Size batch, Size channels, Size rows,
       Size columns WHERE(columns > EIGHT)) {
    Size strips = rows - 1, tiles = batch * rows * columns;
    // Each pixel's weights in the tile before it, then in the next.
    float back[2 * EIGHT * EIGHT];
    for (Size pixel = 0; pixel < stride; pixel++)
        for (Size wave = 0; wave < stride; wave++) {
            back[2 * pixel * stride + wave] = basis[(2 * wave + 1) * stride + pixel];
            back[(2 * pixel + 1) * stride + wave] = basis[2 * wave * stride + pixel];
        }
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * channels * strips; job++) {
        Size plane = job / strips;
        const float *own = spectra + plane % channels * tiles + (plane / channels * rows + job % strips) * columns;
        float *strip = pictures + job * stride * (columns - 1) * stride;
        float *lines = scratch + this_thread() * stride * stride * columns;
        if (stride == 4) synthesise_row(strip, own, channels * tiles, columns, back, lines, 4);
        else synthesise_row(strip, own, channels * tiles, columns, back, lines, EIGHT);
    }
}
