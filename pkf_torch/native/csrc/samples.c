// Between pictures and planes of 8- or 16-bit samples: video/files/planes.py and video/files/quantising.py.
// A plane is given as its bytes, of which each sample has `bytes`.

#include "elementwise.h"
#include "vectors.h"

CONSTANT(LOBES, 3);
CONSTANT(CUBIC, 4);
CONSTANT(MOST_TAPS, 8);

static void read_samples(float *restrict out, const uint8_t *restrict row, Size count, Size bytes) {
    if (bytes == 1) for (Size x = 0; x < count; x++) out[x] = row[x];
    else for (Size x = 0; x < count; x++) out[x] = ((const uint16_t *)row)[x];
}

static void write_samples(uint8_t *restrict row, const float *restrict values, Size count, Size bytes, float most) {
    if (bytes == 1) for (Size x = 0; x < count; x++) row[x] = (int32_t)within(values[x], -0.f, most);
    else for (Size x = 0; x < count; x++) ((uint16_t *)row)[x] = (int32_t)within(values[x], -0.f, most);
}

// `line` has room for `reach` more numbers on each side.
static void repeat_edges(float *line, Size count, Size reach) {
    for (Size away = 1; away <= reach; away++) {
        line[-away] = line[0];
        line[count - 1 + away] = line[count - 1];
    }
}

// The pictures come and go at the speed of memory, so the loops over chroma ask for their next rows.
INLINE void fetch_colours(const float *red, Size area) {
    for (int channel = 0; channel < 3; channel++) __builtin_prefetch(red + channel * area, 0, 2);
}

// It reads and writes whole vectors, past `columns` if need be. Meanwhile it fetches as many pixels from `wanted` on.
INLINE void enlarge(float *restrict out, const float *restrict line, const float *restrict taps, Size columns,
                    Size factor, const float *wanted, Size area) {
    for (Size column = 0; column < columns; column += EIGHT, out += EIGHT * factor) {
        Vector phases[4];
        fetch_colours(wanted + column, area);
        for (Size phase = 0; phase < factor; phase++) {
            Vector total = {0};
            for (int tap = 0; tap <= 2 * LOBES; tap++)
                total += taps[phase * (2 * LOBES + 1) + tap] * vector_at(line + column + tap - LOBES);
            phases[phase] = total;
        }
        if (factor == 2) {
            ((Vector *)out)[0] = SHUFFLE(phases[0], phases[1], 0, 8, 1, 9, 2, 10, 3, 11);
            ((Vector *)out)[1] = SHUFFLE(phases[0], phases[1], 4, 12, 5, 13, 6, 14, 7, 15);
        } else {
            for (Size phase = 0; phase < factor; phase++)
                for (int lane = 0; lane < EIGHT; lane++) out[lane * factor + phase] = phases[phase][lane];
        }
    }
}

// The last few rows of a plane, as floats.
typedef struct {
    const uint8_t *plane;
    Size pitch, rows, columns, bytes;
    float *lines;
    Size held[MOST_TAPS];  // for each of `lines`, 1 more than its row's number
} Recent;

static const float *row_of(Recent *recent, Size row) {
    row = inside(row, recent->rows);
    float *line = recent->lines + row % MOST_TAPS * recent->columns;
    if (recent->held[row % MOST_TAPS] != row + 1)
        read_samples(line, recent->plane + row * recent->pitch, recent->columns, recent->bytes);
    recent->held[row % MOST_TAPS] = row + 1;
    return line;
}

// The three planes' samples lie `pitch` apart.
INLINE void mix_samples(float *restrict out, const float *restrict samples, const float *restrict mix, Size pitch,
                        Size count, int clipped) {
    for (Size x = 0; x < count; x++) {
        float value = mix[3] + mix[0] * samples[x] + mix[1] * samples[pitch + x] + mix[2] * samples[2 * pitch + x];
        out[x] = clipped ? within(value, -0.f, 1) : value;
    }
}

// _colours.
KERNEL(colours_of_planes, float *out OF(3, height, width), const uint8_t *luma STRIDED(luma, height, width * bytes),
       const uint8_t *blue STRIDED(blue, height / down_factor, width / across_factor * bytes),
       const uint8_t *red STRIDED(red, height / down_factor, width / across_factor * bytes), const float *mix OF(3, 4),
       const float *down OF(down_factor, 2 * LOBES + 1), const float *across OF(across_factor, 2 * LOBES + 1),
       float *scratch OF(2 * MOST_TAPS + 4, width + 4 * EIGHT), Size clipped,
       Size bytes WHERE(bytes >= 1, bytes <= 2),
       Size height, Size width, Size down_factor WHERE(height % down_factor == 0),
       Size across_factor WHERE(across_factor <= 4, width % across_factor == 0)) {
    Size rows = height / down_factor, columns = width / across_factor, pitch = width + 4 * EIGHT;
    float *samples = scratch + 2 * MOST_TAPS * width, *restrict line = samples + 3 * pitch + LOBES;
    Recent chroma[] = {{blue, blue_strides[0], rows, columns, bytes, scratch, {0}},
                       {red, red_strides[0], rows, columns, bytes, scratch + MOST_TAPS * width, {0}}};
    for (Size y = 0; y < height; y++) {
        read_samples(samples, luma + y * luma_strides[0], width, bytes);
        for (int plane = 0; plane < 2; plane++) {
            const float *near[2 * LOBES + 1], *taps = down + y % down_factor * (2 * LOBES + 1);
            for (int tap = 0; tap <= 2 * LOBES; tap++)
                near[tap] = row_of(chroma + plane, y / down_factor + tap - LOBES);
#pragma omp simd
            for (Size x = 0; x < columns; x++) {
                float total = 0;
                for (int tap = 0; tap <= 2 * LOBES; tap++) total += taps[tap] * near[tap][x];
                line[x] = total;
            }
            repeat_edges(line, columns, LOBES);
            float *wide = samples + (plane + 1) * pitch;
            const float *wanted = out + y * width + plane * width / 2;
            if (across_factor == 1) memcpy(wide, line, width * sizeof(float));
            else if (across_factor == 2) enlarge(wide, line, across, columns, 2, wanted, height * width);
            else enlarge(wide, line, across, columns, across_factor, wanted, height * width);
        }
        for (int channel = 0; channel < 3; channel++)
            mix_samples(out + (channel * height + y) * width, samples, mix + 4 * channel, pitch, width, clipped);
    }
}

// A row's luma and chroma before, less their zeros, and then their changes: six lines that lie `width` apart.
static void mix_row(float *restrict out, const float *before, const float *after, const float *given, Size area,
                    Size width) {
    float mix[9];
    memcpy(mix, given, sizeof mix);
#pragma omp simd
    for (Size x = 0; x < width; x++) {
        float red = before[x], green = before[area + x], blue = before[2 * area + x];
        float more_red = within(after[x], -0.f, 1) - red, more_green = within(after[area + x], -0.f, 1) - green,
              more_blue = within(after[2 * area + x], -0.f, 1) - blue;
        for (int plane = 0; plane < 3; plane++) {
            const float *own = mix + 3 * plane;
            out[2 * plane * width + x] = own[0] * red + own[1] * green + own[2] * blue;
            out[(2 * plane + 1) * width + x] = own[0] * more_red + own[1] * more_green + own[2] * more_blue;
        }
    }
}

INLINE void reduce_by(float *restrict out, const float *restrict line, const float *restrict shares, Size columns,
                      Size factor) {
    for (Size column = 0; column < columns; column++) {
        float total = 0;
        for (int tap = 0; tap < CUBIC; tap++) total += shares[tap] * line[column * factor + tap];
        out[column] = total;
    }
}

// It reads and writes whole vectors, past `width` if need be. Meanwhile it fetches as many pixels from `wanted` on.
INLINE void blend_rows(float *restrict out, const float **near, const float *restrict shares, Size width,
                       const float *wanted, Size area) {
    for (Size x = 0; x < width; x += EIGHT) {
        Vector total = {0};
        fetch_colours(wanted + x, area);
        for (int tap = 0; tap < CUBIC; tap++) total += shares[tap] * vector_at(near[tap] + x);
        *(Vector *)(out + x) = total;
    }
}

// How the samples of a row are changed and stored.
typedef struct {
    Size bytes;
    float reach, most, *values;
} Storing;

// _changed. The change follows `old`, at `pitch`.
static void change_row(uint8_t *target, const uint8_t *source, const float *old, Size pitch, Size count, float zero,
                       const float *rounding, Storing storing) {
    float *restrict values = storing.values;
    read_samples(values, source, count, storing.bytes);
    for (Size x = 0; x < count; x++) {
        float change = old[pitch + x], limit = storing.reach * fabsf(change);
        values[x] += change - within(values[x] - zero - old[x], -limit, limit) + rounding[x];
    }
    write_samples(target, values, count, storing.bytes, storing.most);
}

// to_yuv, with an origin. Chroma sample i sums, over the taps t, shares[t] times pixel i * factor + first + t, and the
// edge pixels repeat. The rows of `rounding` repeat too. Grey has no chroma.
KERNEL(changed_planes, uint8_t *luma STRIDED(luma, height, width * bytes),
       uint8_t *blue STRIDED(blue, height / down_factor, width / across_factor * bytes) OR_NULL,
       uint8_t *red STRIDED(red, height / down_factor, width / across_factor * bytes) OR_NULL,
       const uint8_t *old_luma STRIDED(old_luma, height, width * bytes),
       const uint8_t *old_blue STRIDED(old_blue, height / down_factor, width / across_factor * bytes) OR_NULL,
       const uint8_t *old_red STRIDED(old_red, height / down_factor, width / across_factor * bytes) OR_NULL,
       const float *before OF(3, height, width), const float *after OF(3, height, width), const float *mix OF(3, 3),
       float black, float neutral, float most, float reach, const float *rounding OF(8, width),
       const float *down_shares OF(down_count), const float *across_shares OF(across_count),
       float *scratch OF(6 * MOST_TAPS + 4, width + 2 * MOST_TAPS), Size bytes WHERE(bytes >= 1, bytes <= 2),
       Size height, Size width, Size down_factor WHERE(down_factor > 0, down_factor <= 4, height % down_factor == 0),
       Size down_first WHERE(down_first >= -2, down_first <= 3),
       Size down_count WHERE(down_count > 0, down_count <= CUBIC),
       Size across_factor WHERE(across_factor > 0, across_factor <= 4, width % across_factor == 0),
       Size across_first WHERE(across_first >= -2, across_first <= 3),
       Size across_count WHERE(across_count <= CUBIC)) {
    Size columns = width / across_factor, mixed = 0;
    float *values = scratch + 6 * MOST_TAPS * width, *reduced = values + width;
    float *restrict line = reduced + 2 * width + MOST_TAPS;
    float down[CUBIC] = {0}, across[CUBIC] = {0};
    memcpy(down, down_shares, down_count * sizeof(float));
    memcpy(across, across_shares, across_count * sizeof(float));
    const Storing storing = {bytes, reach, most, values};
    for (Size row = 0; row < height / down_factor; row++) {
        Size top = row * down_factor + down_first;
        for (; mixed < height && (mixed < top + down_count || mixed < (row + 1) * down_factor); mixed++) {
            float *own = scratch + mixed % MOST_TAPS * 6 * width;
            mix_row(own, before + mixed * width, after + mixed * width, mix, height * width, width);
            change_row(luma + mixed * luma_strides[0], old_luma + mixed * old_luma_strides[0], own, width, width, black,
                       rounding + mixed % 8 * width, storing);
        }
        for (int plane = 1; plane < 3 && blue && red && old_blue && old_red; plane++) {
            for (int kind = 0; kind < 2; kind++) {
                const float *near[CUBIC];
                for (int tap = 0; tap < CUBIC; tap++) {
                    Size slot = inside(top + least(tap, down_count - 1), height) % MOST_TAPS;
                    near[tap] = scratch + (slot * 6 + 2 * plane + kind) * width;
                }
                const float *wanted = (kind ? after : before) + (mixed + plane - 1) * width;
                blend_rows(line, near, down, width, wanted, height * width);
                repeat_edges(line, width, MOST_TAPS);
                float *out = reduced + kind * width;
                const float *first = line + across_first;
                if (across_factor == 1) reduce_by(out, first, across, columns, 1);
                else if (across_factor == 2) reduce_by(out, first, across, columns, 2);
                else reduce_by(out, first, across, columns, across_factor);
            }
            change_row(plane == 1 ? blue + row * blue_strides[0] : red + row * red_strides[0],
                       plane == 1 ? old_blue + row * old_blue_strides[0] : old_red + row * old_red_strides[0], reduced,
                       width, columns, neutral, rounding + row % 8 * width, storing);
        }
    }
}
