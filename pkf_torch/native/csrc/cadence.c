// video/cadence/evidence.py. A block has EIGHT samples in each of EIGHT lines of a field.

#include "vectors.h"

CONSTANT(BLOCK_SAMPLES, EIGHT * EIGHT);
// The lines of a frame that a row of blocks reads.
CONSTANT(BLOCK_LINES, 2 * (EIGHT + 2));

// The means of EIGHT runs of `factor` numbers. It reads whole vectors, past the last run if need be.
INLINE Vector narrowed(const float *line, Size factor) {
    Size whole = (factor - 1) / EIGHT * EIGHT;
    Integers is_within = (Integers){0, 1, 2, 3, 4, 5, 6, 7} < (int32_t)(factor - whole);
    Vector sums[EIGHT];
    for (int run = 0; run < EIGHT; run++)
        sums[run] = (Vector)((Integers)vector_at(line + run * factor + whole) & is_within);
    for (Size x = 0; x < whole; x += EIGHT)
        for (int run = 0; run < EIGHT; run++) sums[run] += vector_at(line + run * factor + x);
    for (int count = EIGHT / 2; count; count /= 2)
        for (int run = 0; run < count; run++) sums[run] = add_pairs(sums[2 * run], sums[2 * run + 1]);
    return sums[0] / (float)factor;
}

// _planes. `luma` is given as its bytes: one for each sample, or the four of a float.
KERNEL(field_planes, float *planes OF(4, rows * columns, BLOCK_SAMPLES),
       const uint8_t *luma STRIDED(luma, 2 * (rows * EIGHT + 2), columns * EIGHT * factor * bytes),
       float *scratch_line OF(columns * factor + 1, EIGHT), float *scratch OF(BLOCK_LINES, columns, EIGHT),
       Size bytes WHERE((bytes == 1) | (bytes == 4)), Size rows, Size columns, Size factor WHERE(factor > 0)) {
    Size width = columns * EIGHT * factor, plane = rows * columns * EIGHT, y = 0;
    Vector *recent = (Vector *)scratch, *out = (Vector *)planes;
    float *restrict line = scratch_line;
    for (Size row = 0; row < rows; row++) {
        Size top = 2 * EIGHT * row;
        for (; y < top + BLOCK_LINES; y++) {
            const uint8_t *restrict samples = luma + y * luma_strides[0];
            if (bytes == 1) for (Size x = 0; x < width; x++) line[x] = samples[x];
            else memcpy(line, samples, width * sizeof(float));
            for (Size column = 0; column < columns; column++)
                recent[y % BLOCK_LINES * columns + column] = narrowed(line + column * EIGHT * factor, factor);
        }
        for (Size column = 0; column < columns; column++) {
            Vector lines[BLOCK_LINES];
            for (int line = 0; line < BLOCK_LINES; line++)
                lines[line] = recent[(top + line) % BLOCK_LINES * columns + column];
            for (Vector *own = lines; own < lines + 2 * EIGHT; own += 2, out++) {
                out[0] = (own[0] + 10 * own[2] + 5 * own[4]) / 16;
                out[plane] = (5 * own[1] + 10 * own[3] + own[5]) / 16;
                out[2 * plane] = own[4] - own[2] + own[3] - own[1];
                out[3 * plane] = own[0] - 2 * own[2] + own[4];
            }
        }
    }
}

INLINE float mean_of(Vector sums) {
    float total = 0;
    for (int lane = 0; lane < EIGHT; lane++) total += sums[lane];
    return total / BLOCK_SAMPLES;
}

// _energies, of two frames' `planes`.
KERNEL(field_energies, float *energies OF(6, blocks), float *shifts OF(6, blocks),
       const float *before OF(4, blocks, BLOCK_SAMPLES), const float *after OF(4, blocks, BLOCK_SAMPLES), Size blocks) {
    Size plane = blocks * EIGHT;
    for (Size block = 0; block < blocks; block++) {
        Vector squares[6] = {0}, along[6] = {0}, slopes = {0};
        for (Size line = block * EIGHT; line < (block + 1) * EIGHT; line++) {
            const Vector *one = (const Vector *)before + line, *two = (const Vector *)after + line;
            Vector slope = one[2 * plane] + two[2 * plane];
            Vector differences[6] = {one[0] - one[plane], two[0] - two[plane], two[0] - one[plane],
                                     two[plane] - one[0], two[0] - one[0],     two[plane] - one[plane]};
            slopes += slope * slope;
            for (int pair = 0; pair < 6; pair++) {
                squares[pair] += differences[pair] * differences[pair];
                along[pair] += differences[pair] * slope;
            }
        }
        for (int pair = 0; pair < 6; pair++) {
            energies[pair * blocks + block] = mean_of(squares[pair]);
            shifts[pair * blocks + block] = mean_of(along[pair]) * mean_of(along[pair]) / (mean_of(slopes) + 1);
        }
    }
}
