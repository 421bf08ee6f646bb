// models/spectral/cosine.py. Spectra have a row for each coefficient, and a column for each tile.

#include "lanes.h"

CONSTANT(MOST_ROWS, 256);
// The update takes so many coefficients at a time, which stay in the nearest cache.
enum { AT_ONCE = 2 * BLOCK_ROWS };

// What `cosine_pool` and `cosine_update` both read.
typedef struct {
    const float *observation, *predicted, *noise_bands;
    Size bands, tiles;
    float softening;
} Evidence;

// Of `count` coefficients from `row` on: y, x, and the energies of their change and value, in units of the noise.
static void measure(Lanes *y, Lanes *x, Lanes *moved, Lanes *whole, const Evidence *evidence, Lanes *bands, Size row,
                    Size count, Size first) {
    Size tiles = evidence->tiles, start = row * tiles;
    float softening = evidence->softening;
    multiply(whole, evidence->noise_bands + row * evidence->bands, evidence->bands, bands, count, evidence->bands);
    for (row = 0; row < count; row++) {
        const float *seen = evidence->observation + start + row * tiles + first;
        const float *expected = evidence->predicted + start + row * tiles + first;
        __builtin_prefetch(seen + 2 * GROUP - 1, 0, 2);
        __builtin_prefetch(expected + 2 * GROUP - 1, 0, 2);
        load(y[row], seen, tiles - first);
        load(x[row], expected, tiles - first);
        for (int half = 0; half < GROUP; half += EIGHT) {
            Vector value = *(Vector *)(y[row] + half), change = value - *(Vector *)(x[row] + half);
            Vector precision = *(Vector *)(whole[row] + half);
            *(Vector *)(moved[row] + half) = softening + change * change * precision;
            *(Vector *)(whole[row] + half) = softening + value * value * precision;
        }
    }
}

// Pooling.forward on those two energies and the error's variance.
KERNEL(cosine_pool, Size threads, float *pooled OF(3 * pools, tiles), const float *observation OF(count, tiles),
       const float *predicted OF(count, tiles), const float *error_var OF(count, tiles),
       const float *noise_bands OF(count, band_count), const float *band_precision OF(band_count, tiles),
       float softening, const float *logits OF(3, pools, count), float pace, float *scratch_weights OF(3, pools, count),
       Size count WHERE(count <= MOST_ROWS),
       Size band_count WHERE(band_count <= MOST_ROWS), Size tiles, Size pools WHERE(3 * pools <= MOST_ROWS)) {
    const Evidence evidence = {observation, predicted, noise_bands, band_count, tiles, softening};
    const float *weights = scratch_weights;
    softmax(scratch_weights, logits, pace, 3 * pools, count);
#pragma omp parallel for num_threads(threads)
    for (Size first = 0; first < tiles; first += GROUP) {
        Lanes bands[MOST_ROWS], energies[3][MOST_ROWS], means[MOST_ROWS], y[AT_ONCE], x[AT_ONCE];
        load_rows(bands, band_precision, band_count, tiles, first);
        load_rows(energies[2], error_var, count, tiles, first);
        for (Size row = 0; row < count; row += AT_ONCE)
            measure(y, x, energies[0] + row, energies[1] + row, &evidence, bands, row, least(AT_ONCE, count - row),
                    first);
        const Wanted next[] = {next_rows(band_precision, band_count, tiles, first),
                               next_rows(pooled, 3 * pools, tiles, first), next_rows(error_var, count, tiles, first)};
        for (int kind = 0; kind < 3; kind++)
            multiply_fetching(means + kind * pools, weights + kind * pools * count, count, energies[kind], pools, count,
                              next[kind]);
        take_logarithms(means, 3 * pools);
        store_rows(pooled, means, 3 * pools, tiles, first);
    }
}

// Readout.forward, once the weights have been applied to the summary. Each row's slopes lie `pitch` apart.
INLINE void read_out(Lanes *totals, const float *bias, const float *slopes, Size pitch, float pace, Lanes *surprise,
                     Lanes *strength, Size count) {
    for (Size row = 0; row < count; row++)
        for (int half = 0; half < GROUP; half += EIGHT) {
            Vector *total = (Vector *)(totals[row] + half);
            *total = pace * *total + bias[row] + slopes[row] * *(Vector *)(surprise[row] + half) +
                     slopes[pitch + row] * *(Vector *)(strength[row] + half);
        }
}

#define EACH_PLACE(rows) for (Size place = 0; place < rows * GROUP; place++)
#define AT(lanes) ((float *)lanes)[place]

// kalman_step. `out` has the estimate and the gain, then the change, the prior variance and the strength.
KERNEL(cosine_update, Size threads, float *out OF(kinds, count, tiles), const float *observation OF(count, tiles),
       const float *predicted OF(count, tiles), const float *error_var OF(count, tiles),
       const float *noise_bands OF(count, band_count), const float *band_precision OF(band_count, tiles),
       float softening, const float *summary OF(width, tiles), const float *process OF(count, width),
       const float *process_bias OF(count, 1), const float *process_slopes OF(2, count),
       const float *decay OF(count, width), const float *decay_bias OF(count, 1),
       const float *decay_slopes OF(2, count), float pace, Size kinds WHERE(kinds <= 5),
       Size count WHERE(count <= MOST_ROWS), Size band_count WHERE(band_count <= MOST_ROWS), Size tiles,
       Size width WHERE(width <= MOST_ROWS)) {
    const Evidence evidence = {observation, predicted, noise_bands, band_count, tiles, softening};
#pragma omp parallel for num_threads(threads)
    for (Size first = 0; first < tiles; first += GROUP) {
        Lanes bands[MOST_ROWS], hidden[MOST_ROWS], y[AT_ONCE], x[AT_ONCE], surprise[AT_ONCE], error[AT_ONCE];
        Lanes q[AT_ONCE], a[AT_ONCE], results[5][AT_ONCE], *strength = results[4];
        load_rows(bands, band_precision, band_count, tiles, first);
        load_rows(hidden, summary, width, tiles, first);
        for (Size row = 0; row < count; row += AT_ONCE) {
            Size rows = least(AT_ONCE, count - row), start = row * tiles;
            measure(y, x, surprise, strength, &evidence, bands, row, rows, first);
            load_rows(error, error_var + start, rows, tiles, first);
            take_logarithms(surprise, rows);
            take_logarithms(strength, rows);
            multiply_fetching(q, process + row * width, width, hidden, rows, width,
                              next_rows(error_var + start, rows, tiles, first));
            multiply_fetching(a, decay + row * width, width, hidden, rows, width,
                              next_rows(out + start, rows, tiles, first));
            read_out(q, process_bias + row, process_slopes + row, count, pace, surprise, strength, rows);
            read_out(a, decay_bias + row, decay_slopes + row, count, pace, surprise, strength, rows);
            // Short loops let the processor overlap many rounds.
            EACH_PLACE(rows) AT(q) = power_of_two(within(AT(q), -12, 20));
            EACH_PLACE(rows) AT(a) = sigmoid(AT(a));
            EACH_PLACE(rows) {
                float prior = AT(a) * AT(a) * AT(error) + AT(q), expected = AT(a) * AT(x);
                float gain = prior / (prior + 1), change = gain * (AT(y) - expected);
                AT(results[0]) = expected + change;
                AT(results[1]) = gain;
                AT(results[2]) = change;
                AT(results[3]) = prior;
            }
            for (Size kind = 0; kind < kinds; kind++)
                store_rows(out + kind * count * tiles + start, results[kind], rows, tiles, first);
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

// `shares` has each row of tiles' shares, spread across.
KERNEL(recombined, Size threads, float *out OF(batch, 3, height, width),
       const float *frames OF(batch, 3, height, width), const float *wide OF(batch, 3, height / 4, width),
       const float *observation OF(batch, 1, height, width), const float *detail OF(batch, 1, height, width),
       const float *shares OF(batch, height / stride + 1, width), const float *rising OF(stride), float grey,
       Size batch, Size height WHERE(height % 4 == 0), Size width, Size stride WHERE(height % stride == 0)) {
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * height; job++) {
        Size item = job / height, y = job % height, own = job * width;
        const float *above = shares + (item * (height / stride + 1) + y / stride) * width, *below = above + width;
        float rise = rising[y % stride];
        for (Size plane = 3 * item; plane < 3 * item + 3; plane++) {
            Blend blend = blend_for(wide + plane * height / 4 * width, y, height, width);
            Size start = (plane * height + y) * width;
#pragma omp simd
            for (Size x = 0; x < width; x++) {
                float backdrop = blend.upper[x] + blend.share * (blend.lower[x] - blend.upper[x]);
                float share = above[x] + rise * (below[x] - above[x]);
                float passed = share * (frames[start + x] - backdrop - grey * observation[own + x]);
                out[start + x] = backdrop + passed + grey * detail[own + x];
            }
        }
    }
}
