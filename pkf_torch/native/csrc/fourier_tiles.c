// TileTransform and SpectrumFilter on Fourier tiles. The filter's spectra never leave the cache: it analyses twice.

#include "elementwise.h"
#include "fourier.h"

CONSTANT(MOST_FEATURES, 256);

KERNEL(fourier_analyse, Size threads,
       float *spectra OF(count, 2, channels, batch, 2 * height / size + 1, 2 * width / size + 1),
       const float *pictures OF(batch, channels, height, width), Size size WHERE(size % 8 == 0, size > 0, size <= 16),
       Size reach WHERE(reach >= 0, 2 * reach <= size),
       Size count WHERE(count == (reach + 1) * (2 * reach + 1 - 2 * reach / size)), Size batch, Size channels,
       Size height WHERE(2 * height > size, 2 * height % size == 0),
       Size width WHERE(2 * width > size, 2 * width % size == 0)) {
    const Grid grid = grid_of(size, reach, batch, channels, height, width);
#pragma omp parallel for num_threads(threads)
    for (Size first = 0; first < grid.tiles; first += GROUP) {
        Lanes own[2 * MOST_COEFFICIENTS];
        Tile tiles[GROUP];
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
       Size size WHERE(size % 8 == 0, size > 0, size <= 16), Size reach WHERE(reach >= 0, 2 * reach <= size),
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
                Tile tiles[GROUP];
                locate(tiles, &grid, first);
                for (Size channel = 0; channel < channels; channel++) {
                    for (Size row = 0; row < 2 * count; row++)
                        load(own[row], spectra + (row * channels + channel) * grid.tiles + first, grid.tiles - first);
                    synthesise(pictures + channel * height * width, &grid, tiles, own, 1);
                }
            }
    }
}

// What `fourier_pool` and `fourier_update` both read.
typedef struct {
    Grid grid;
    const float *observation, *predicted, *error_var, *noise_bands, *band_precision;
    Size bands;
    float softening;
} Evidence;

// A group's spectra, its error's variance, and the energies of y, x and y - x in units of the noise.
typedef struct {
    Lanes y[4 * MOST_COEFFICIENTS], x[4 * MOST_COEFFICIENTS], error_var[MOST_COEFFICIENTS],
        energies[3][MOST_COEFFICIENTS];
    Tile tiles[GROUP];
} Measured;

INLINE void find_energies(Measured *restrict found, Lanes *restrict precision, Size count, float softening, int parts) {
    for (Size row = 0; row < count; row++) EACH_LANE {
        float of_y = 0, of_x = 0, of_change = 0;
        for (int part = 0; part < parts; part++) {
            float y = found->y[row * parts + part][lane], x = found->x[row * parts + part][lane];
            of_y += y * y;
            of_x += x * x;
            of_change += (y - x) * (y - x);
        }
        found->energies[0][row][lane] = softening + of_y * precision[row][lane];
        found->energies[1][row][lane] = softening / 10 + of_x * precision[row][lane];
        found->energies[2][row][lane] = softening + of_change * precision[row][lane];
    }
}

static void measure(Measured *found, const Evidence *evidence, Size first) {
    const Grid *grid = &evidence->grid;
    Lanes bands[MOST_FEATURES], precision[MOST_COEFFICIENTS];
    locate(found->tiles, grid, first);
    if (evidence->error_var) load_rows(found->error_var, evidence->error_var, grid->count, grid->tiles, first);
    else for (Size row = 0; row < grid->count; row++) EACH_LANE found->error_var[row][lane] = 1;
    load_rows(bands, evidence->band_precision, evidence->bands, grid->tiles, first);
    analyse(found->y, grid, evidence->observation, found->tiles, grid->channels);
    analyse(found->x, grid, evidence->predicted, found->tiles, grid->channels);
    multiply(precision, evidence->noise_bands, evidence->bands, bands, grid->count, evidence->bands);
    if (grid->channels == 1) find_energies(found, precision, grid->count, evidence->softening, 2);
    else find_energies(found, precision, grid->count, evidence->softening, 4);
}

static void take_logarithms(Lanes *rows, Size count) {
    float *values = (float *)rows;
    for (Size place = 0; place < count * GROUP; place++) values[place] = logarithm(values[place]);
}

// SpectrumFilter.measure's inputs to the network.
KERNEL(fourier_pool, Size threads, float *pooled OF(3 * pools + error_pools, tiles),
       const float *observation OF(batch, channels, height, width),
       const float *predicted OF(batch, channels, height, width), const float *error_var OF(count, tiles) OR_NULL,
       const float *noise_bands OF(count, bands), const float *band_precision OF(bands, tiles), float softening,
       const float *weights OF(3, pools, count), const float *error_weights OF(1, error_pools, count),
       Size pools WHERE(pools <= MOST_FEATURES), Size error_pools WHERE(error_pools <= MOST_FEATURES),
       Size bands WHERE(bands <= MOST_FEATURES), Size size WHERE(size % 8 == 0, size > 0, size <= 16),
       Size reach WHERE(reach >= 0, 2 * reach <= size),
       Size count WHERE(count == (reach + 1) * (2 * reach + 1 - 2 * reach / size)), Size batch,
       Size channels WHERE(channels > 0, channels <= 2), Size height WHERE(2 * height > size, 2 * height % size == 0),
       Size width WHERE(2 * width > size, 2 * width % size == 0),
       Size tiles WHERE(tiles == batch * (2 * height / size + 1) * (2 * width / size + 1))) {
    Grid grid = grid_of(size, reach, batch, channels, height, width);
    Evidence evidence = {grid, observation, predicted, error_var, noise_bands, band_precision, bands, softening};
#pragma omp parallel for num_threads(threads)
    for (Size first = 0; first < tiles; first += GROUP) {
        Measured found;
        Lanes own[MOST_FEATURES];
        measure(&found, &evidence, first);
        for (Size kind = 0; kind < 4; kind++) {
            Size rows = kind < 3 ? pools : error_pools;
            if (kind < 3) multiply(own, weights + kind * pools * count, count, found.energies[kind], rows, count);
            else multiply(own, error_weights, count, found.error_var, rows, count);
            take_logarithms(own, rows);
            store_rows(pooled + kind * pools * tiles, own, rows, tiles, first);
        }
    }
}

// Readout.forward, from its table.
INLINE void read_out(Lanes *restrict out, const float *table, Lanes *summary, Size width,
                     Lanes (*features)[MOST_COEFFICIENTS], int kinds, Size count) {
    multiply(out, table, width + kinds + 1, summary, count, width);
    for (Size row = 0; row < count; row++) {
        const float *slopes = table + row * (width + kinds + 1) + width;
        for (int half = 0; half < GROUP; half += EIGHT) {
            Vector total = *(Vector *)(out[row] + half) + slopes[kinds];
            for (int kind = 0; kind < kinds; kind++) total += slopes[kind] * *(Vector *)(features[kind][row] + half);
            *(Vector *)(out[row] + half) = total;
        }
    }
}

// The three readouts become the prior variance, the decay and the gain, and the error's variance is updated.
static void find_gains(float *restrict prior, float *restrict decay, float *restrict gain, float *restrict error_var,
                       Size count) {
    for (Size place = 0; place < count * GROUP; place++) {
        float a = sigmoid(decay[place]), noise_var = power_of_two(clamp(gain[place], -10, 10));
        prior[place] = a * a * error_var[place] + power_of_two(clamp(prior[place], -12, 20));
        decay[place] = a;
        gain[place] = prior[place] / (prior[place] + noise_var);
        error_var[place] = gain[place] * noise_var;
    }
}

// kalman_step, and the picture of its estimate less the share `passed` of the observation.
// `details` has the gain, the prior variance and the strength. It and `change` are only for the perceptual filter.
KERNEL(fourier_update, Size threads, float *estimate OF(batch, channels, height, width),
       float *next_error_var OF(count, tiles), float *change OF(count, 2, channels, tiles) OR_NULL,
       float *details OF(3, count, tiles) OR_NULL, const float *observation OF(batch, channels, height, width),
       const float *predicted OF(batch, channels, height, width), const float *error_var OF(count, tiles) OR_NULL,
       const float *noise_bands OF(count, bands), const float *band_precision OF(bands, tiles), float softening,
       const float *summary OF(features, tiles), const float *process OF(count, features + 4),
       const float *decay OF(count, features + 4), const float *local OF(count, features + 2) OR_NULL,
       const float *passed OF(tiles) OR_NULL, Size features WHERE(features <= MOST_FEATURES),
       Size bands WHERE(bands <= MOST_FEATURES), Size size WHERE(size % 8 == 0, size > 0, size <= 16),
       Size reach WHERE(reach >= 0, 2 * reach <= size),
       Size count WHERE(count == (reach + 1) * (2 * reach + 1 - 2 * reach / size)), Size batch,
       Size channels WHERE(channels > 0, channels <= 2), Size height WHERE(2 * height > size, 2 * height % size == 0),
       Size width WHERE(2 * width > size, 2 * width % size == 0),
       Size tiles WHERE(tiles == batch * (2 * height / size + 1) * (2 * width / size + 1))) {
    Grid grid = grid_of(size, reach, batch, channels, height, width);
    Evidence evidence = {grid, observation, predicted, error_var, noise_bands, band_precision, bands, softening};
    Size run = run_length(&grid), parts = 2 * channels;
    memset(estimate, 0, batch * channels * height * width * sizeof(float));
    for (int turn = 0; turn < 2; turn++) {
#pragma omp parallel for num_threads(threads)
        for (Size start = turn * run; start < tiles; start += 2 * run)
            for (Size first = start; first < least(start + run, tiles); first += GROUP) {
                Measured found;
                Lanes own[MOST_FEATURES], prior[MOST_COEFFICIENTS], a[MOST_COEFFICIENTS], gain[MOST_COEFFICIENTS],
                    share = {0};
                measure(&found, &evidence, first);
                for (int kind = 0; kind < 3; kind++) take_logarithms(found.energies[kind], count);
                load_rows(own, summary, features, tiles, first);
                read_out(prior, process, own, features, found.energies, 3, count);
                read_out(a, decay, own, features, found.energies, 3, count);
                if (local) read_out(gain, local, own, features, found.energies + 2, 1, count);
                else memset(gain, 0, count * sizeof(Lanes));
                find_gains((float *)prior, (float *)a, (float *)gain, (float *)found.error_var, count);
                if (passed) load(share, passed + first, tiles - first);
                // The change takes the place of y, and the estimate that of x.
                for (Size row = 0; row < count; row++)
                    for (Size part = row * parts; part < (row + 1) * parts; part++)
                        for (int half = 0; half < GROUP; half += EIGHT) {
                            Vector *y = (Vector *)(found.y[part] + half), *x = (Vector *)(found.x[part] + half);
                            Vector expected = *(Vector *)(a[row] + half) * *x;
                            Vector step = *(Vector *)(gain[row] + half) * (*y - expected);
                            *x = expected + step - *(Vector *)(share + half) * *y;
                            *y = step;
                        }
                synthesise(estimate, &grid, found.tiles, found.x, channels);
                store_rows(next_error_var, found.error_var, count, tiles, first);
                if (change) store_rows(change, found.y, count * parts, tiles, first);
                if (!details) continue;
                store_rows(details, gain, count, tiles, first);
                store_rows(details + count * tiles, prior, count, tiles, first);
                store_rows(details + 2 * count * tiles, found.energies[1], count, tiles, first);
            }
    }
}
