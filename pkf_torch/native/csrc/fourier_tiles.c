// TileTransform and SpectrumFilter on Fourier tiles. The filter keeps each group's spectra together.
// They take tiles with every frequency, and those of 16 pixels with a reach of 3.

#include "fourier.h"

CONSTANT(MOST_FEATURES, 256);

KERNEL(fourier_analyse, Size threads,
       float *spectra OF(count, 2, channels, batch, 2 * height / size + 1, 2 * width / size + 1),
       const float *pictures OF(batch, channels, height, width), Size size WHERE(size % 8 == 0, size > 0, size <= 16),
       Size reach WHERE(2 * reach <= size, (2 * reach - size) * (size * reach - 48) == 0),
       Size count WHERE(count == (reach + 1) * (2 * reach + 1 - 2 * reach / size)), Size batch, Size channels,
       Size height WHERE(2 * height > size, 2 * height % size == 0),
       Size width WHERE(2 * width > size, 2 * width % size == 0)) {
    const Grid grid = grid_of(size, reach, batch, channels, height, width);
#pragma omp parallel for num_threads(threads)
    for (Size first = 0; first < grid.tiles; first += GROUP) {
        Lanes own[2 * MOST_COEFFICIENTS];
        Tiles tiles[2];
        locate(tiles, &grid, first);
        for (Size channel = 0; channel < channels; channel++) {
            analyse(own, &grid, pictures + channel * height * width, tiles, 1);
            for (Size row = 0; row < 2 * count; row++)
                store(spectra + (row * channels + channel) * grid.tiles + first, own[row], grid.tiles - first);
        }
    }
}

KERNEL(fourier_synthesise, Size threads,
       float *pictures OF(batch, channels, (rows - 1) * size / 2, (columns - 1) * size / 2),
       const float *spectra OF(count, 2, channels, batch, rows, columns),
       Size size WHERE(size % 8 == 0, size > 0, size <= 16),
       Size reach WHERE(2 * reach <= size, (2 * reach - size) * (size * reach - 48) == 0),
       Size count WHERE(count == (reach + 1) * (2 * reach + 1 - 2 * reach / size)), Size batch, Size channels,
       Size rows WHERE(rows > 0), Size columns WHERE(columns > 0)) {
    Size height = (rows - 1) * size / 2, width = (columns - 1) * size / 2;
    const Grid grid = grid_of(size, reach, batch, channels, height, width);
    Size run = run_length(&grid);
    memset(pictures, 0, batch * channels * height * width * sizeof(float));
    for (int turn = 0; turn < 2; turn++) {
#pragma omp parallel for num_threads(threads)
        for (Size start = turn * run; start < grid.tiles; start += 2 * run)
            for (Size first = start; first < least(start + run, grid.tiles); first += GROUP) {
                Lanes own[2 * MOST_COEFFICIENTS];
                Tiles tiles[2];
                locate(tiles, &grid, first);
                for (Size channel = 0; channel < channels; channel++) {
                    for (Size row = 0; row < 2 * count; row++)
                        load(own[row], spectra + (row * channels + channel) * grid.tiles + first, grid.tiles - first);
                    synthesise(pictures + channel * height * width, &grid, tiles, own, 1);
                }
            }
    }
}

// What `fourier_pool` and `fourier_update` both read. Spectra are (groups, coefficients, parts, channels, lanes).
typedef struct {
    const float *observed, *predicted, *error_var, *noise_bands, *band_precision;
    Size count, channels, tiles, bands;
    float softening;
} Evidence;

// A group's spectra, its error's variance, and the energies of y, x and y - x in units of the noise.
typedef struct {
    Lanes *y, *x, error_var[MOST_COEFFICIENTS], energies[3][MOST_COEFFICIENTS];
} Measured;

INLINE void find_energies(Measured *restrict found, Lanes *restrict precision, Size count, float softening, int parts) {
    for (Size row = 0; row < count; row++)
        for (int half = 0; half < GROUP; half += EIGHT) {
            Vector of_y = {0}, of_x = {0}, of_change = {0}, own = *(Vector *)(precision[row] + half);
            for (Size part = row * parts; part < (row + 1) * parts; part++) {
                Vector y = *(Vector *)(found->y[part] + half), x = *(Vector *)(found->x[part] + half);
                of_y += y * y;
                of_x += x * x;
                of_change += (y - x) * (y - x);
            }
            *(Vector *)(found->energies[0][row] + half) = softening + of_y * own;
            *(Vector *)(found->energies[1][row] + half) = softening / 10 + of_x * own;
            *(Vector *)(found->energies[2][row] + half) = softening + of_change * own;
        }
}

static inline Lanes *group_in(const float *spectra, Size count, Size channels, Size first) {
    return (Lanes *)(spectra + first * count * 2 * channels);
}

static inline Wanted next_group(Lanes *spectra, Size count, Size channels) {
    return lanes_at(spectra + count * 2 * channels, count * 2 * channels);
}

static void measure(Measured *found, const Evidence *evidence, Size first, Wanted wanted) {
    Size count = evidence->count, channels = evidence->channels;
    Lanes bands[MOST_FEATURES], precision[MOST_COEFFICIENTS];
    found->y = group_in(evidence->observed, count, channels, first);
    found->x = group_in(evidence->predicted, count, channels, first);
    if (evidence->error_var) load_rows(found->error_var, evidence->error_var, count, evidence->tiles, first);
    else for (Size row = 0; row < count; row++) EACH_LANE found->error_var[row][lane] = 1;
    load_rows(bands, evidence->band_precision, evidence->bands, evidence->tiles, first);
    multiply_fetching(precision, evidence->noise_bands, evidence->bands, bands, count, evidence->bands, wanted);
    if (channels == 1) find_energies(found, precision, count, evidence->softening, 2);
    else find_energies(found, precision, count, evidence->softening, 4);
}

// SpectrumStep's inputs to the network, and the spectra of both pictures.
KERNEL(fourier_pool, Size threads, float *pooled OF(3 * pools + error_pools, tiles),
       float *y OF((tiles + GROUP - 1) / GROUP, count, 2, channels, GROUP),
       float *x OF((tiles + GROUP - 1) / GROUP, count, 2, channels, GROUP),
       const float *observation OF(batch, channels, height, width),
       const float *predicted OF(batch, channels, height, width), const float *error_var OF(count, tiles) OR_NULL,
       const float *noise_bands OF(count, bands), const float *band_precision OF(bands, tiles), float softening,
       const float *logits OF(3, pools, count), const float *error_logits OF(1, error_pools, count), float pace,
       float *scratch_weights OF(3 * pools + error_pools, count),
       Size pools WHERE(pools <= MOST_FEATURES), Size error_pools WHERE(error_pools <= MOST_FEATURES),
       Size bands WHERE(bands <= MOST_FEATURES), Size size WHERE(size % 8 == 0, size > 0, size <= 16),
       Size reach WHERE(2 * reach <= size, (2 * reach - size) * (size * reach - 48) == 0),
       Size count WHERE(count == (reach + 1) * (2 * reach + 1 - 2 * reach / size)), Size batch,
       Size channels WHERE(channels > 0, channels <= 2), Size height WHERE(2 * height > size, 2 * height % size == 0),
       Size width WHERE(2 * width > size, 2 * width % size == 0),
       Size tiles WHERE(tiles == batch * (2 * height / size + 1) * (2 * width / size + 1))) {
    const Grid grid = grid_of(size, reach, batch, channels, height, width);
    const Evidence evidence = {y, x, error_var, noise_bands, band_precision, count, channels, tiles, bands, softening};
    softmax(scratch_weights, logits, pace, 3 * pools, count);
    softmax(scratch_weights + 3 * pools * count, error_logits, pace, error_pools, count);
#pragma omp parallel for num_threads(threads)
    for (Size first = 0; first < tiles; first += GROUP) {
        Measured found;
        Lanes own[MOST_FEATURES];
        Tiles places[2];
        locate(places, &grid, first);
        analyse(group_in(y, count, channels, first), &grid, observation, places, channels);
        analyse(group_in(x, count, channels, first), &grid, predicted, places, channels);
        measure(&found, &evidence, first, next_rows(band_precision, bands, tiles, first));
        Wanted next[] = {next_group(found.y, count, channels), next_group(found.x, count, channels),
                         next_rows(error_var, count, tiles, first), next_rows(pooled, 3 * pools, tiles, first)};
        for (Size kind = 0; kind < 4; kind++) {
            Size rows = kind < 3 ? pools : error_pools;
            multiply_fetching(own, scratch_weights + kind * pools * count, count,
                              kind < 3 ? found.energies[kind] : found.error_var, rows, count, next[kind]);
            take_logarithms(own, rows);
            store_rows(pooled + kind * pools * tiles, own, rows, tiles, first);
        }
    }
}

typedef struct {
    const float *weight, *slopes, *bias;
} Readout;

// Readout.forward, on a summary that has been multiplied by its pace. It works in halves, and fetches in each.
INLINE void read_out(Lanes *restrict out, Readout readout, Lanes *summary, Size width,
                     Lanes (*features)[MOST_COEFFICIENTS], int kinds, Size count, Wanted one, Wanted other) {
    Size upper = count / (2 * BLOCK_ROWS) * BLOCK_ROWS;
    multiply_fetching(out, readout.weight, width, summary, upper, width, one);
    multiply_fetching(out + upper, readout.weight + upper * width, width, summary, count - upper, width, other);
    for (Size row = 0; row < count; row++)
        for (int half = 0; half < GROUP; half += EIGHT) {
            Vector total = *(Vector *)(out[row] + half) + readout.bias[row];
            for (int kind = 0; kind < kinds; kind++)
                total += readout.slopes[kind * count + row] * *(Vector *)(features[kind][row] + half);
            *(Vector *)(out[row] + half) = total;
        }
}

// The three readouts become the prior variance, the decay and the gain, and the error's variance is updated.
static void find_gains(float *restrict prior, float *restrict decay, float *restrict gain, float *restrict error_var,
                       Size count) {
    // Short loops let the processor overlap many rounds.
    for (Size place = 0; place < count * GROUP; place++) decay[place] = sigmoid(decay[place]);
    for (Size place = 0; place < count * GROUP; place++) gain[place] = power_of_two(within(gain[place], -10, 10));
    for (Size place = 0; place < count * GROUP; place++) prior[place] = power_of_two(within(prior[place], -12, 20));
    for (Size place = 0; place < count * GROUP; place++) {
        float noise_var = gain[place];
        prior[place] += decay[place] * decay[place] * error_var[place];
        gain[place] = prior[place] / (prior[place] + noise_var);
        error_var[place] = gain[place] * noise_var;
    }
}

// kalman_step, and the picture of its estimate less the share `passed` of the observation.
// `details` has the gain, the prior variance and the strength. It and `change` are only for the perceptual filter.
KERNEL(fourier_update, Size threads, float *estimate OF(batch, channels, height, width),
       float *next_error_var OF(count, tiles), float *change OF(count, 2, channels, tiles) OR_NULL,
       float *details OF(3, count, tiles) OR_NULL,
       const float *y OF((tiles + GROUP - 1) / GROUP, count, 2, channels, GROUP),
       const float *x OF((tiles + GROUP - 1) / GROUP, count, 2, channels, GROUP),
       const float *error_var OF(count, tiles) OR_NULL,
       const float *noise_bands OF(count, bands), const float *band_precision OF(bands, tiles), float softening,
       const float *summary OF(features, tiles), float pace, const float *process OF(count, features),
       const float *process_slopes OF(3, count), const float *process_bias OF(count, 1),
       const float *decay OF(count, features), const float *decay_slopes OF(3, count),
       const float *decay_bias OF(count, 1), const float *local OF(count, features) OR_NULL,
       const float *local_slopes OF(1, count) OR_NULL, const float *local_bias OF(count, 1) OR_NULL,
       const float *passed OF(tiles) OR_NULL, Size features WHERE(features <= MOST_FEATURES),
       Size bands WHERE(bands <= MOST_FEATURES), Size size WHERE(size % 8 == 0, size > 0, size <= 16),
       Size reach WHERE(2 * reach <= size, (2 * reach - size) * (size * reach - 48) == 0),
       Size count WHERE(count == (reach + 1) * (2 * reach + 1 - 2 * reach / size)), Size batch,
       Size channels WHERE(channels > 0, channels <= 2), Size height WHERE(2 * height > size, 2 * height % size == 0),
       Size width WHERE(2 * width > size, 2 * width % size == 0),
       Size tiles WHERE(tiles == batch * (2 * height / size + 1) * (2 * width / size + 1))) {
    const Grid grid = grid_of(size, reach, batch, channels, height, width);
    const Evidence evidence = {y, x, error_var, noise_bands, band_precision, count, channels, tiles, bands, softening};
    Size run = run_length(&grid), parts = 2 * channels;
    memset(estimate, 0, batch * channels * height * width * sizeof(float));
    for (int turn = 0; turn < 2; turn++) {
#pragma omp parallel for num_threads(threads)
        for (Size start = turn * run; start < tiles; start += 2 * run)
            for (Size first = start; first < least(start + run, tiles); first += GROUP) {
                Measured found;
                Lanes own[MOST_FEATURES], prior[MOST_COEFFICIENTS], a[MOST_COEFFICIENTS], gain[MOST_COEFFICIENTS],
                    steps[4 * MOST_COEFFICIENTS], spectra[4 * MOST_COEFFICIENTS], share = {0};
                Tiles places[2];
                measure(&found, &evidence, first, next_rows(band_precision, bands, tiles, first));
                for (int kind = 0; kind < 3; kind++) take_logarithms(found.energies[kind], count);
                load_rows(own, summary, features, tiles, first);
                for (Size row = 0; row < features; row++) EACH_LANE own[row][lane] *= pace;
                read_out(prior, (Readout){process, process_slopes, process_bias}, own, features, found.energies, 3,
                         count, next_group(found.y, count, channels), next_group(found.x, count, channels));
                read_out(a, (Readout){decay, decay_slopes, decay_bias}, own, features, found.energies, 3, count,
                         next_rows(error_var, count, tiles, first), next_rows(summary, features, tiles, first));
                Wanted written = next_rows(next_error_var, count, tiles, first);
                if (local)
                    read_out(gain, (Readout){local, local_slopes, local_bias}, own, features, found.energies + 2, 1,
                             count, written, lanes_at(own, 0));
                else memset(gain, 0, count * sizeof(Lanes));
                find_gains((float *)prior, (float *)a, (float *)gain, (float *)found.error_var, count);
                if (passed) load(share, passed + first, tiles - first);
                for (Size row = 0; row < count; row++)
                    for (Size part = row * parts; part < (row + 1) * parts; part++)
                        for (int half = 0; half < GROUP; half += EIGHT) {
                            Vector seen = *(Vector *)(found.y[part] + half);
                            Vector expected = *(Vector *)(a[row] + half) * *(Vector *)(found.x[part] + half);
                            Vector step = *(Vector *)(gain[row] + half) * (seen - expected);
                            *(Vector *)(spectra[part] + half) = expected + step - *(Vector *)(share + half) * seen;
                            if (change) *(Vector *)(steps[part] + half) = step;
                        }
                locate(places, &grid, first);
                synthesise(estimate, &grid, places, spectra, channels);
                store_rows(next_error_var, found.error_var, count, tiles, first);
                if (change) store_rows(change, steps, count * parts, tiles, first);
                if (!details) continue;
                store_rows(details, gain, count, tiles, first);
                store_rows(details + count * tiles, prior, count, tiles, first);
                store_rows(details + 2 * count * tiles, found.energies[1], count, tiles, first);
            }
    }
}
