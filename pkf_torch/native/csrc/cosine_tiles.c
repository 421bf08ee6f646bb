// The fast preset's passes over a frame, fused. Spectra are (coefficients, tiles), worked on LANES tiles at a time.

#include "elementwise.h"

enum { LANES = 32 };
CONSTANT(MOST_ROWS, 256);
CONSTANT(MOST_STRIDE, 8);
typedef float Lanes[LANES];
typedef float Vector __attribute__((vector_size(sizeof(Lanes) / 4), aligned(4), may_alias));

#define EACH_LANE for (int lane = 0; lane < LANES; lane++)

// memcpy may move half a vector at a time, which stalls the next read of a whole one.
static inline void copy(float *to, const float *from) {
    Vector *target = (Vector *)to;
    const Vector *source = (const Vector *)from;
    Vector first = source[0], second = source[1], third = source[2], fourth = source[3];
    target[0] = first;
    target[1] = second;
    target[2] = third;
    target[3] = fourth;
}

// Hundreds of rows are walked at once, which is more than the processor follows by itself.
static inline void fetch_next(const float *lanes) {
    __builtin_prefetch(lanes + LANES + 15, 0, 2);
    __builtin_prefetch(lanes + LANES + 31, 0, 2);
}

static inline void load(float *lanes, const float *from, Size count) {
    if (count >= LANES) {
        fetch_next(from);
        copy(lanes, from);
    } else {
        EACH_LANE lanes[lane] = from[lane < count ? lane : 0];
    }
}

static inline void store(float *to, const float *lanes, Size count) {
    if (count >= LANES) {
        fetch_next(to);
        copy(to, lanes);
    } else {
        memcpy(to, lanes, count * sizeof(float));
    }
}

// The sum of `count` rows, `pitch` apart, each times its weight.
static inline void mix(float *restrict out, const float *weights, const float *rows, Size pitch, Size count) {
    Vector first = {0}, second = {0}, third = {0}, fourth = {0};
    for (Size row = 0; row < count; row++) {
        const Vector *values = (const Vector *)(rows + row * pitch);
        first += weights[row] * values[0];
        second += weights[row] * values[1];
        third += weights[row] * values[2];
        fourth += weights[row] * values[3];
    }
    Vector *totals = (Vector *)out;
    totals[0] = first;
    totals[1] = second;
    totals[2] = third;
    totals[3] = fourth;
}

// TileTransform.analyse, for a real basis.
KERNEL(cosine_analyse, Size threads,
       float *spectra OF(stride * stride, 1, channels, batch, height / stride + 1, width / stride + 1),
       const float *pictures OF(batch, channels, height, width), const float *basis OF(stride, 2 * stride),
       Size stride WHERE(stride <= MOST_STRIDE), Size batch, Size channels,
       Size height WHERE(height > stride, height % stride == 0),
       Size width WHERE(width > stride, width % stride == 0)) {
    Size rows = height / stride + 1, columns = width / stride + 1, tiles = batch * rows * columns;
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * channels * rows; job++) {
        Size plane = job / rows, row = job % rows;
        for (Size first = 0; first < columns; first += LANES) {
            enum { SPAN = (LANES + 4) * MOST_STRIDE };
            float strip[2 * MOST_STRIDE][SPAN], line[SPAN];
            Size left = (first - 1) * stride, span = (LANES + 1) * stride;
            Size start = left < 0 ? -left : 0, stop = width - left < span ? width - left : span;
            for (Size tap = 0; tap < 2 * stride; tap++) {
                const float *source = pictures + (plane * height + mirrored((row - 1) * stride + tap, height)) * width;
                memcpy(strip[tap] + start, source + left + start, (stop - start) * sizeof(float));
                memset(strip[tap] + stop, 0, (SPAN - stop) * sizeof(float));
                for (Size x = 0; x < start; x++) strip[tap][x] = source[mirrored(left + x, width)];
                for (Size x = stop; x < stop + stride && x < span; x++)
                    strip[tap][x] = source[mirrored(left + x, width)];
            }
            for (Size down = 0; down < stride; down++) {
                Lanes phases[2 * MOST_STRIDE], out;
                for (Size x = 0; x < span; x += LANES)
                    mix(line + x, basis + down * 2 * stride, strip[0] + x, SPAN, 2 * stride);
                for (Size tap = 0; tap < stride; tap++) {
                    EACH_LANE phases[tap][lane] = line[lane * stride + tap];
                    memcpy(phases[stride + tap], phases[tap] + 1, sizeof(Lanes) - sizeof(float));
                    phases[stride + tap][LANES - 1] = line[LANES * stride + tap];
                }
                for (Size across = 0; across < stride; across++) {
                    Size coefficient = (across * stride + down) * channels + plane % channels;
                    mix(out, basis + across * 2 * stride, phases[0], LANES, 2 * stride);
                    store(spectra + coefficient * tiles + (plane / channels * rows + row) * columns + first, out,
                          columns - first);
                }
            }
        }
    }
}

// TileTransform.synthesise. `back` has a pixel's weights in the tile before it, then in the next.
KERNEL(cosine_synthesise, Size threads, float *pictures OF(batch, channels, (lines - 1) * stride, (pitch - 1) * stride),
       const float *spectra OF(stride * stride, 1, channels, batch, lines, pitch),
       const float *back OF(stride, 2 * stride), Size stride WHERE(stride <= MOST_STRIDE), Size batch, Size channels,
       Size lines, Size pitch) {
    Size rows = lines - 1, columns = pitch - 1, height = rows * stride, width = columns * stride,
         tiles = batch * (rows + 1) * pitch;
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * channels * rows; job++) {
        Size plane = job / rows, row = job % rows;
        for (Size first = 0; first < columns; first += LANES - 1) {
            Lanes taken[2 * MOST_STRIDE], lines[MOST_STRIDE][2 * MOST_STRIDE], out;
            Size count = columns - first < LANES - 1 ? columns - first : LANES - 1;
            for (Size across = 0; across < stride; across++) {
                for (Size tap = 0; tap < 2 * stride; tap++) {
                    Size coefficient = (across * stride + tap % stride) * channels + plane % channels;
                    Size tile = (plane / channels * (rows + 1) + row + tap / stride) * pitch + first;
                    load(taken[tap], spectra + coefficient * tiles + tile, count + 1);
                }
                for (Size y = 0; y < stride; y++) {
                    mix(lines[y][across], back + y * 2 * stride, taken[0], LANES, 2 * stride);
                    memcpy(lines[y][stride + across], lines[y][across] + 1, sizeof(Lanes) - sizeof(float));
                    lines[y][stride + across][LANES - 1] = 0;
                }
            }
            for (Size y = 0; y < stride; y++) {
                float *target = pictures + (plane * height + row * stride + y) * width + first * stride;
                for (Size x = 0; x < stride; x++) {
                    mix(out, back + x * 2 * stride, lines[y][0], LANES, 2 * stride);
                    for (Size lane = 0; lane < count; lane++) target[lane * stride + x] = out[lane];
                }
            }
        }
    }
}

// What `cosine_pool` and `cosine_update` both read.
typedef struct {
    const float *observation, *predicted, *error_var, *noise_bands, *band_precision;
    Size bands, tiles;
    float softening;
} Evidence;

static inline void load_rows(Lanes *rows, const float *from, Size count, Size tiles, Size first) {
    for (Size row = 0; row < count; row++) load(rows[row], from + row * tiles + first, tiles - first);
}

// The energies of one coefficient's change and of its value, in units of the noise.
static inline void measure(const Evidence *evidence, Size coefficient, Size first, Lanes *bands, float *restrict y,
                           float *restrict x, float *restrict moved, float *restrict whole) {
    Lanes precision;
    Size place = coefficient * evidence->tiles + first;
    load(y, evidence->observation + place, evidence->tiles - first);
    load(x, evidence->predicted + place, evidence->tiles - first);
    mix(precision, evidence->noise_bands + coefficient * evidence->bands, bands[0], LANES, evidence->bands);
    EACH_LANE {
        moved[lane] = evidence->softening + (y[lane] - x[lane]) * (y[lane] - x[lane]) * precision[lane];
        whole[lane] = evidence->softening + y[lane] * y[lane] * precision[lane];
    }
}

// Pooling.forward on those two energies and the error's variance.
KERNEL(cosine_pool, Size threads, float *pooled OF(3 * pools, tiles), const float *observation OF(count, tiles),
       const float *predicted OF(count, tiles), const float *error_var OF(count, tiles),
       const float *noise_bands OF(count, band_count), const float *band_precision OF(band_count, tiles),
       float softening, const float *weights OF(3, pools, count), Size count WHERE(count <= MOST_ROWS),
       Size band_count WHERE(band_count <= MOST_ROWS), Size tiles, Size pools) {
    const Evidence *evidence =
        &(Evidence){observation, predicted, error_var, noise_bands, band_precision, band_count, tiles, softening};
#pragma omp parallel for num_threads(threads)
    for (Size first = 0; first < tiles; first += LANES) {
        Lanes bands[MOST_ROWS], energies[3][MOST_ROWS], y, x;
        load_rows(bands, evidence->band_precision, evidence->bands, tiles, first);
        load_rows(energies[2], evidence->error_var, count, tiles, first);
        for (Size row = 0; row < count; row++)
            measure(evidence, row, first, bands, y, x, energies[0][row], energies[1][row]);
        for (Size row = 0; row < 3 * pools; row++) {
            mix(y, weights + row * count, energies[row / pools][0], LANES, count);
            EACH_LANE y[lane] = logarithm(y[lane]);
            store(pooled + row * tiles + first, y, tiles - first);
        }
    }
}

// kalman_step. `readouts` has Readout.table for the process variance and for the decay.
// `out` has the estimate and the gain, then the change, the prior variance and the strength.
KERNEL(cosine_update, Size threads, float *out OF(kinds, count, tiles), const float *observation OF(count, tiles),
       const float *predicted OF(count, tiles), const float *error_var OF(count, tiles),
       const float *noise_bands OF(count, band_count), const float *band_precision OF(band_count, tiles),
       float softening, const float *summary OF(width, tiles), const float *readouts OF(count, 2, width + 3),
       Size kinds WHERE(kinds <= 5), Size count WHERE(count <= MOST_ROWS),
       Size band_count WHERE(band_count <= MOST_ROWS), Size tiles, Size width WHERE(width <= MOST_ROWS)) {
    const Evidence *evidence =
        &(Evidence){observation, predicted, error_var, noise_bands, band_precision, band_count, tiles, softening};
#pragma omp parallel for num_threads(threads)
    for (Size first = 0; first < tiles; first += LANES) {
        Lanes bands[MOST_ROWS], hidden[MOST_ROWS], y, x, moved, whole, error, process, decay, results[5];
        load_rows(bands, evidence->band_precision, evidence->bands, tiles, first);
        load_rows(hidden, summary, width, tiles, first);
        for (Size row = 0; row < count; row++) {
            const float *for_process = readouts + 2 * row * (width + 3), *for_decay = for_process + width + 3;
            measure(evidence, row, first, bands, y, x, moved, whole);
            load(error, evidence->error_var + row * tiles + first, tiles - first);
            mix(process, for_process, hidden[0], LANES, width);
            mix(decay, for_decay, hidden[0], LANES, width);
            const float *p = for_process + width, *d = for_decay + width;
            EACH_LANE {
                float surprise = logarithm(moved[lane]), strength = logarithm(whole[lane]);
                float log_process = process[lane] + p[0] * surprise + p[1] * strength + p[2];
                float logit = decay[lane] + d[0] * surprise + d[1] * strength + d[2];
                float a = sigmoid(logit);
                float prior = a * a * error[lane] + power_of_two(within(log_process, -12, 20));
                float gain = prior / (prior + 1), change = gain * (y[lane] - a * x[lane]);
                results[0][lane] = a * x[lane] + change;
                results[1][lane] = gain;
                results[2][lane] = change;
                results[3][lane] = prior;
                results[4][lane] = strength;
            }
            for (Size kind = 0; kind < kinds; kind++)
                store(out + (kind * count + row) * tiles + first, results[kind], tiles - first);
        }
    }
}

// The two rows that `quadruple_down` blends into a row of the result, and the lower one's share.
typedef struct {
    const float *upper, *lower;
    float share;
} Blend;

static inline Blend blend_for(const float *wide, Size row, Size height, Size width) {
    Size lower = (row + 2) / 4, last = height / 4 - 1;
    return (Blend){wide + (lower ? lower - 1 : 0) * width, wide + (lower < last ? lower : last) * width,
                   (float)((row + 2) % 4) / 4 + 0.125f};
}

KERNEL(grey_rest, Size threads, float *out OF(batch, 1, height, width), const float *frames OF(batch, 3, height, width),
       const float *wide OF(batch, 3, height / 4, width), Size batch, Size height WHERE(height % 4 == 0), Size width,
       float grey) {
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * height; job++) {
        float *restrict target = out + job * width;
        memset(target, 0, width * sizeof(float));
        for (Size plane = job / height * 3; plane < job / height * 3 + 3; plane++) {
            Blend blend = blend_for(wide + plane * height / 4 * width, job % height, height, width);
            const float *source = frames + (plane * height + job % height) * width;
            for (Size x = 0; x < width; x++) {
                target[x] += grey * (source[x] - blend.upper[x] - blend.share * (blend.lower[x] - blend.upper[x]));
            }
        }
    }
}

KERNEL(recombined, Size threads, float *out OF(batch, 3, height, width),
       const float *frames OF(batch, 3, height, width), const float *wide OF(batch, 3, height / 4, width),
       const float *share OF(batch, 1, height, width), const float *observation OF(batch, 1, height, width),
       const float *detail OF(batch, 1, height, width), Size batch, Size height WHERE(height % 4 == 0), Size width,
       float grey) {
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * height; job++) {
        for (Size plane = job / height * 3; plane < job / height * 3 + 3; plane++) {
            Blend blend = blend_for(wide + plane * height / 4 * width, job % height, height, width);
            Size start = (plane * height + job % height) * width, own = job * width;
#pragma omp simd
            for (Size x = 0; x < width; x++) {
                float backdrop = blend.upper[x] + blend.share * (blend.lower[x] - blend.upper[x]);
                float passed = share[own + x] * (frames[start + x] - backdrop - grey * observation[own + x]);
                out[start + x] = backdrop + passed + grey * detail[own + x];
            }
        }
    }
}
