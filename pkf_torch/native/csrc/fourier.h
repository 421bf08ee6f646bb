// The transforms of `fourier_tiles`, for tiles of 8 or 16 pixels, by fast Fourier transforms with a tile in each lane.
// A group's spectra are (coefficients, parts, channels) Lanes, in the order of TileTransform.

#pragma once

#include "lanes.h"

enum { MOST_SIZE = 16, MOST_BINS = MOST_SIZE / 2 + 1 };
CONSTANT(MOST_COEFFICIENTS, MOST_BINS * MOST_SIZE);

typedef struct {
    Size size, reach, lowest, count, channels, height, width, rows, columns, tiles;
    float window[MOST_SIZE][MOST_SIZE];  // with the half that parts two rows
} Grid;

// Vertical frequencies run from -lowest to reach.
static inline Grid grid_of(Size size, Size reach, Size batch, Size channels, Size height, Size width) {
    Size stride = size / 2, lowest = least(reach, stride - 1), rows = height / stride + 1, columns = width / stride + 1;
    Size count = (reach + 1) * (reach + 1 + lowest);
    Grid grid = {size, reach, lowest, count, channels, height, width, rows, columns, batch * rows * columns, {{0}}};
    double sines[MOST_SIZE];
    for (Size x = 0; x < size; x++) sines[x] = sin(3.14159265358979323846 * (x + 0.5) / size);
    for (Size y = 0; y < size; y++)
        for (Size x = 0; x < size; x++) grid.window[y][x] = sines[y] * sines[x] / size;
    return grid;
}

typedef struct {
    Size start, top, left;  // `start` is that of its picture's first channel
    int is_inside, exists;
} Tile;

static inline void locate(Tile *tiles, const Grid *grid, Size first) {
    Size stride = grid->size / 2;
    EACH_LANE {
        Size index = least(first + lane, grid->tiles - 1), line = index / grid->columns;
        Size row = line % grid->rows, column = index % grid->columns;
        int is_inside = row > 0 && column > 0 && row + 1 < grid->rows && column + 1 < grid->columns;
        Size start = line / grid->rows * grid->channels * grid->height * grid->width;
        tiles[lane] = (Tile){start, (row - 1) * stride, (column - 1) * stride, is_inside, first + lane < grid->tiles};
    }
}

typedef struct {
    Vector real, imaginary;
} Complex;

INLINE Complex plus(Complex a, Complex b) { return (Complex){a.real + b.real, a.imaginary + b.imaginary}; }
INLINE Complex minus(Complex a, Complex b) { return (Complex){a.real - b.real, a.imaginary - b.imaginary}; }
// The forward transform of swapped parts, swapped again, is the inverse.
INLINE Complex swapped(Complex a) { return (Complex){a.imaginary, a.real}; }

// Times exp(-2πi sixteenths / 16).
INLINE Complex turned(Complex a, int sixteenths) {
    static const float cosines[16] = {
        1,  0.92387953f,  0.70710678f,  0.38268343f,  0, -0.38268343f, -0.70710678f, -0.92387953f,
        -1, -0.92387953f, -0.70710678f, -0.38268343f, 0, 0.38268343f,  0.70710678f,  0.92387953f};
    if (sixteenths == 0) return a;
    if (sixteenths == 4) return (Complex){a.imaginary, -a.real};
    float cosine = cosines[sixteenths], sine = cosines[(sixteenths + 12) % 16];
    return (Complex){a.real * cosine + a.imaginary * sine, a.imaginary * cosine - a.real * sine};
}

INLINE void transform_four(Complex *out, int out_pitch, const Complex *in, int in_pitch) {
    Complex even = plus(in[0], in[2 * in_pitch]), even_rest = minus(in[0], in[2 * in_pitch]);
    Complex odd = plus(in[in_pitch], in[3 * in_pitch]), odd_rest = turned(minus(in[in_pitch], in[3 * in_pitch]), 4);
    out[0] = plus(even, odd);
    out[out_pitch] = plus(even_rest, odd_rest);
    out[2 * out_pitch] = minus(even, odd);
    out[3 * out_pitch] = minus(even_rest, odd_rest);
}

// Cooley and Tukey's, as 4 × 4 or 4 × 2.
INLINE void transform(Complex *restrict out, const Complex *restrict in, int size) {
    int parts = size / 4;
    Complex half[MOST_SIZE];
#pragma GCC unroll 4
    for (int part = 0; part < parts; part++) {
        Complex four[4];
        transform_four(four, 1, in + part, parts);
#pragma GCC unroll 4
        for (int bin = 0; bin < 4; bin++) half[bin * parts + part] = turned(four[bin], bin * part * 16 / size);
    }
#pragma GCC unroll 4
    for (int bin = 0; bin < 4; bin++) {
        if (parts == 4) {
            transform_four(out + bin, 4, half + 4 * bin, 1);
        } else {
            out[bin] = plus(half[2 * bin], half[2 * bin + 1]);
            out[bin + 4] = minus(half[2 * bin], half[2 * bin + 1]);
        }
    }
}

// One channel of eight tiles. The parts of the coefficients lie `pitch` apart.
INLINE void analyse_eight(Vector *out, Size pitch, const Grid *grid, const float *plane, const Tile *tiles, int size) {
    float copies[EIGHT][MOST_SIZE * MOST_SIZE];
    const float *sources[EIGHT];
    Size pitches[EIGHT], reach = grid->reach;
    for (int lane = 0; lane < EIGHT; lane++) {
        Tile tile = tiles[lane];
        sources[lane] = tile.is_inside ? plane + tile.start + tile.top * grid->width + tile.left : copies[lane];
        pitches[lane] = tile.is_inside ? grid->width : size;
        if (tile.is_inside) continue;
        Size columns[MOST_SIZE];
        for (int x = 0; x < size; x++) columns[x] = mirrored(tile.left + x, grid->width);
        for (int y = 0; y < size; y++) {
            const float *line = plane + tile.start + mirrored(tile.top + y, grid->height) * grid->width;
            for (int x = 0; x < size; x++) copies[lane][y * size + x] = line[columns[x]];
        }
    }
    // Two real rows go as one complex one, and are parted by its symmetry.
    Complex lines[MOST_BINS][MOST_SIZE], pair[MOST_SIZE], bins[MOST_SIZE];
    for (int y = 0; y < size; y += 2) {
        for (int part = 0; part < 2; part++)
            for (int left = 0; left < size; left += EIGHT) {
                Vector block[EIGHT], window = *(const Vector *)(grid->window[y + part] + left);
                for (int lane = 0; lane < EIGHT; lane++)
                    block[lane] = *(const Vector *)(sources[lane] + (y + part) * pitches[lane] + left) * window;
                transpose(block);
                for (int x = 0; x < EIGHT; x++) ((Vector *)(pair + left + x))[part] = block[x];
            }
        transform(bins, pair, size);
        for (Size bin = 0; bin <= reach; bin++) {
            Complex own = bins[bin], mirror = bins[-bin & (size - 1)];
            lines[bin][y] = (Complex){own.real + mirror.real, own.imaginary - mirror.imaginary};
            lines[bin][y + 1] = (Complex){own.imaginary + mirror.imaginary, mirror.real - own.real};
        }
    }
    for (Size bin = 0; bin <= reach; bin++) {
        transform(bins, lines[bin], size);
        for (Size down = -grid->lowest; down <= reach; down++, out += 2 * pitch) {
            out[0] = bins[down & (size - 1)].real;
            out[pitch] = bins[down & (size - 1)].imaginary;
        }
    }
}

// The reverse, which adds the tiles to the plane.
INLINE void synthesise_eight(float *plane, const Grid *grid, const Tile *tiles, const Vector *in, Size pitch,
                             int size) {
    Complex lines[MOST_BINS][MOST_SIZE], bins[MOST_SIZE], pair[MOST_SIZE];
    Size reach = grid->reach;
    memset(bins, 0, sizeof bins);
    for (Size bin = 0; bin <= reach; bin++) {
        for (Size down = -grid->lowest; down <= reach; down++, in += 2 * pitch)
            bins[down & (size - 1)] = (Complex){in[pitch], in[0]};
        transform(lines[bin], bins, size);
    }
    float copies[EIGHT][MOST_SIZE * MOST_SIZE], *targets[EIGHT];
    Size pitches[EIGHT];
    for (int lane = 0; lane < EIGHT; lane++) {
        Tile tile = tiles[lane];
        int is_whole = tile.is_inside && tile.exists;
        targets[lane] = is_whole ? plane + tile.start + tile.top * grid->width + tile.left : copies[lane];
        pitches[lane] = is_whole ? grid->width : size;
        if (!is_whole) memset(copies[lane], 0, size * size * sizeof(float));
    }
    memset(bins, 0, sizeof bins);
    for (int y = 0; y < size; y += 2) {
        for (Size bin = 0; bin <= reach; bin++) {
            Complex a = swapped(lines[bin][y]), b = swapped(lines[bin][y + 1]);
            if (bin == 0 || 2 * bin == size) {
                bins[bin] = (Complex){b.real, a.real};
            } else {
                bins[bin] = (Complex){a.imaginary + b.real, a.real - b.imaginary};
                bins[size - bin] = (Complex){b.real - a.imaginary, a.real + b.imaginary};
            }
        }
        transform(pair, bins, size);
        for (int part = 0; part < 2; part++)
            for (int left = 0; left < size; left += EIGHT) {
                Vector block[EIGHT], window = *(const Vector *)(grid->window[y + part] + left) * 0.5f;
                for (int x = 0; x < EIGHT; x++) block[x] = ((Vector *)(pair + left + x))[1 - part];
                transpose(block);
                for (int lane = 0; lane < EIGHT; lane++)
                    *(Vector *)(targets[lane] + (y + part) * pitches[lane] + left) += block[lane] * window;
            }
    }
    for (int lane = 0; lane < EIGHT; lane++) {
        Tile tile = tiles[lane];
        if (tile.is_inside || !tile.exists) continue;
        for (Size y = tile.top < 0 ? 0 : tile.top; y < least(tile.top + size, grid->height); y++)
            for (Size x = tile.left < 0 ? 0 : tile.left; x < least(tile.left + size, grid->width); x++)
                plane[tile.start + y * grid->width + x] += copies[lane][(y - tile.top) * size + x - tile.left];
    }
}

// The spectra of `channels` channels from `pictures` on.
static void analyse(Lanes *spectra, const Grid *grid, const float *pictures, const Tile *tiles, Size channels) {
    for (Size channel = 0; channel < channels; channel++)
        for (int first = 0; first < GROUP; first += EIGHT) {
            Vector *out = (Vector *)(spectra[channel] + first);
            const float *plane = pictures + channel * grid->height * grid->width;
            if (grid->size == 16) analyse_eight(out, 2 * channels, grid, plane, tiles + first, 16);
            else analyse_eight(out, 2 * channels, grid, plane, tiles + first, 8);
        }
}

static void synthesise(float *pictures, const Grid *grid, const Tile *tiles, Lanes *spectra, Size channels) {
    for (Size channel = 0; channel < channels; channel++)
        for (int first = 0; first < GROUP; first += EIGHT) {
            const Vector *in = (const Vector *)(spectra[channel] + first);
            float *plane = pictures + channel * grid->height * grid->width;
            if (grid->size == 16) synthesise_eight(plane, grid, tiles + first, in, 2 * channels, 16);
            else synthesise_eight(plane, grid, tiles + first, in, 2 * channels, 8);
        }
}

// Two runs of this many tiles touch no common pixel if a third lies between them. So threads take every other run.
static inline Size run_length(const Grid *grid) { return (2 * grid->columns + GROUP) / GROUP * GROUP; }
