// The transforms of `fourier_tiles`, for tiles of 8 or 16 pixels, by fast Fourier transforms with a tile in each lane.
// A group's spectra are (coefficients, parts, channels) Lanes, in the order of TileTransform.

#pragma once

#include "lanes.h"

enum { MOST_SIZE = 16, MOST_BINS = MOST_SIZE / 2 + 1 };
CONSTANT(MOST_COEFFICIENTS, MOST_BINS * MOST_SIZE);

typedef struct {
    Size size, reach, lowest, count, channels, height, width, rows, columns, tiles;
    float across[MOST_SIZE], down[MOST_SIZE];  // the window; `down` has the scale, and the half that parts two columns
} Grid;

// Vertical frequencies run from -lowest to reach.
static inline Grid grid_of(Size size, Size reach, Size batch, Size channels, Size height, Size width) {
    Size stride = size / 2, lowest = least(reach, stride - 1), rows = height / stride + 1, columns = width / stride + 1;
    Size count = (reach + 1) * (reach + 1 + lowest);
    Grid grid = {size, reach, lowest, count, channels, height, width, rows, columns, batch * rows * columns, {0}, {0}};
    for (Size x = 0; x < size; x++) {
        grid.across[x] = sin(3.14159265358979323846 * (x + 0.5) / size);
        grid.down[x] = grid.across[x] / size;
    }
    return grid;
}

// Eight columns of a tile. `start` is that of its picture's first channel.
typedef struct {
    Size start, top, left;
    int is_inside;
} Piece;

// Eight tiles, of which the first `lanes` exist. Where one's right half is the next one's left, they share a piece.
typedef struct {
    Piece pieces[2 * EIGHT];
    int count, lanes, first_piece[EIGHT];
} Tiles;

// Of both halves of a group.
APART void locate(Tiles *tiles, const Grid *grid, Size first) {
    Size size = grid->size, stride = size / 2;
    for (int half = 0; half < 2; half++, tiles++, first += EIGHT) {
        Size line = first / grid->columns, column = first % grid->columns;
        *tiles = (Tiles){.lanes = first < grid->tiles ? least(EIGHT, grid->tiles - first) : 0};
        for (int lane = 0; lane < tiles->lanes; lane++) {
            int shares = stride == EIGHT && lane && column;
            Size start = line / grid->rows * grid->channels * grid->height * grid->width;
            Size top = (line % grid->rows - 1) * stride;
            tiles->first_piece[lane] = tiles->count - shares;
            for (Size left = (column - 1 + shares) * stride; left < (column + 1) * stride; left += EIGHT) {
                int is_inside = top >= 0 && left >= 0 && top + size <= grid->height && left + EIGHT <= grid->width;
                tiles->pieces[tiles->count++] = (Piece){start, top, left, is_inside};
            }
            if (++column == grid->columns) column = 0, line++;
        }
    }
}

typedef struct {
    Vector real, imaginary;
} Complex;

INLINE Vector *part_of(Complex *number, int part) { return part ? &number->imaginary : &number->real; }
INLINE Complex plus(Complex a, Complex b) { return (Complex){a.real + b.real, a.imaginary + b.imaginary}; }
INLINE Complex minus(Complex a, Complex b) { return (Complex){a.real - b.real, a.imaginary - b.imaginary}; }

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

// Where a piece's rows lie.
typedef struct {
    const float *first;
    Size pitch;
} Rows;

APART Rows mirrored_rows(const Grid *grid, const float *plane, Piece piece, Vector *copy) {
    Integers columns;
    for (int x = 0; x < EIGHT; x++) columns[x] = mirrored(piece.left + x, grid->width);
    ROLLED for (int y = 0; y < grid->size; y++)
        copy[y] = gather(plane + piece.start + mirrored(piece.top + y, grid->height) * grid->width, columns);
    return (Rows){(float *)copy, EIGHT};
}

// In the plane, or else in `copy`.
INLINE Rows rows_to_read(const Grid *grid, const float *plane, Piece piece, Vector *copy) {
    if (!piece.is_inside) return mirrored_rows(grid, plane, piece, copy);
    return (Rows){plane + piece.start + piece.top * grid->width + piece.left, grid->width};
}

// Those of the piece that comes a group later.
INLINE void fetch_row(const float *row) { __builtin_prefetch(row + (GROUP + 2) * EIGHT, 0, 2); }

INLINE int is_real(int bin, int size) { return bin == 0 || 2 * bin == size; }

// One channel of eight tiles. The parts of the coefficients lie `pitch` apart.
// The columns go first: they lie in the lanes as they are read, and only the frequencies that are kept are transposed.
INLINE void analyse_eight(Vector *out, Size pitch, const Grid *grid, const float *plane, const Tiles *tiles, int size,
                          int reach) {
    Complex columns[2 * EIGHT][MOST_BINS], line[MOST_SIZE], bins[MOST_SIZE];
    int lowest = least(reach, size / 2 - 1);
    if (!tiles->count) memset(columns, 0, sizeof columns);
    // Two real pieces go as one complex one, and are parted by its symmetry.
    for (int piece = 0; piece < tiles->count; piece += 2) {
        Vector copies[2][MOST_SIZE];
        Rows one = rows_to_read(grid, plane, tiles->pieces[piece], copies[0]), other = one;
        if (piece + 1 < tiles->count) other = rows_to_read(grid, plane, tiles->pieces[piece + 1], copies[1]);
        for (int y = 0; y < size; y++, one.first += one.pitch, other.first += other.pitch) {
            fetch_row(one.first);
            line[y] = (Complex){*(Vector *)one.first * grid->down[y], *(Vector *)other.first * grid->down[y]};
        }
        transform(bins, line, size);
        for (int bin = 0; bin <= reach; bin++) {
            Complex own = bins[bin], mirror = bins[-bin & (size - 1)];
            columns[piece][bin] = (Complex){own.real + mirror.real, own.imaginary - mirror.imaginary};
            columns[piece + 1][bin] = (Complex){own.imaginary + mirror.imaginary, mirror.real - own.real};
        }
    }
    ROLLED for (int down = 0; down <= reach; down++) {
        for (int part = 0; part < 2; part++)
            for (int left = 0; left < size; left += EIGHT) {
                Vector block[EIGHT] = {0}, window = *(const Vector *)(grid->across + left);
                if (!part || !is_real(down, size)) {
                    for (int lane = 0; lane < EIGHT; lane++)
                        block[lane] = *part_of(columns[tiles->first_piece[lane] + left / EIGHT] + down, part) * window;
                    transpose(block);
                }
                for (int x = 0; x < EIGHT; x++) *part_of(line + left + x, part) = block[x];
            }
        transform(bins, line, size);
        for (int across = 0; across <= reach; across++) {
            Vector *middle = out + (across * (reach + 1 + lowest) + lowest) * 2 * pitch;
            Complex mirror = bins[-across & (size - 1)];
            middle[2 * down * pitch] = bins[across].real;
            middle[(2 * down + 1) * pitch] = bins[across].imaginary;
            if (is_real(down, size)) continue;
            middle[-2 * down * pitch] = mirror.real;
            middle[(1 - 2 * down) * pitch] = -mirror.imaginary;
        }
    }
}

APART void add_at_edge(float *first, const Grid *grid, Piece piece, const Vector *rows) {
    ROLLED for (Size y = piece.top < 0 ? -piece.top : 0; y < least(grid->size, grid->height - piece.top); y++)
        ROLLED for (Size x = piece.left < 0 ? -piece.left : 0; x < least(EIGHT, grid->width - piece.left); x++)
            first[y * grid->width + x] += rows[2 * y][x] * grid->down[y];
}

// Adds the part of a piece that lies within the plane. Its rows are every other one of `rows`.
INLINE void add_piece(float *plane, const Grid *grid, Piece piece, const Vector *rows, int size) {
    float *first = plane + piece.start + piece.top * grid->width + piece.left;
    if (piece.is_inside) {
        for (int y = 0; y < size; y++, first += grid->width) {
            fetch_row(first);
            *(Vector *)first += rows[2 * y] * grid->down[y];
        }
        return;
    }
    add_at_edge(first, grid, piece, rows);
}

// The reverse, which adds the tiles to the plane. `bins` and `line` have their parts swapped, which makes
// the forward transform the inverse.
INLINE void synthesise_eight(float *plane, const Grid *grid, const Tiles *tiles, const Vector *in, Size pitch, int size,
                             int reach) {
    Complex columns[2 * EIGHT][MOST_BINS], line[MOST_SIZE], bins[MOST_SIZE];
    int lowest = least(reach, size / 2 - 1);
    for (int piece = 0; piece < (tiles->count + 1) / 2 * 2; piece++)
        for (int bin = 0; bin <= reach; bin++) columns[piece][bin] = (Complex){{0}, {0}};
    ROLLED for (int down = 0; down <= reach; down++) {
        for (int bin = 0; bin < size; bin++) bins[bin] = (Complex){{0}, {0}};
        for (int across = 0; across <= reach; across++) {
            const Vector *middle = in + (across * (reach + 1 + lowest) + lowest) * 2 * pitch;
            Complex own = {middle[(2 * down + 1) * pitch], middle[2 * down * pitch]};
            // What stands for its mirror image too counts twice.
            if (is_real(down, size)) {
                bins[across] = is_real(across, size) ? own : plus(own, own);
                continue;
            }
            Complex mirror = {-middle[(1 - 2 * down) * pitch], middle[-2 * down * pitch]}, both = plus(own, mirror);
            bins[-across & (size - 1)] = mirror;
            bins[across] = is_real(across, size) ? (Complex){both.real / 2, both.imaginary / 2} : own;
        }
        transform(line, bins, size);
        for (int part = 0; part < (is_real(down, size) ? 1 : 2); part++)
            for (int left = 0; left < size; left += EIGHT) {
                Vector block[EIGHT], window = *(const Vector *)(grid->across + left) / 2;
                for (int x = 0; x < EIGHT; x++) block[x] = *part_of(line + left + x, 1 - part);
                transpose(block);
                for (int lane = 0; lane < EIGHT; lane++)
                    if (lane < tiles->lanes)
                        *part_of(columns[tiles->first_piece[lane] + left / EIGHT] + down, part) += block[lane] * window;
            }
    }
    for (int piece = 0; piece < tiles->count; piece += 2) {
        for (int bin = 0; bin < size; bin++) bins[bin] = (Complex){{0}, {0}};
        for (int bin = 0; bin <= reach; bin++) {
            Complex a = columns[piece][bin], b = columns[piece + 1][bin];
            bins[-bin & (size - 1)] = (Complex){b.real - a.imaginary, a.real + b.imaginary};
            bins[bin] = (Complex){a.imaginary + b.real, a.real - b.imaginary};
        }
        transform(line, bins, size);
        add_piece(plane, grid, tiles->pieces[piece], &line->imaginary, size);
        if (piece + 1 < tiles->count) add_piece(plane, grid, tiles->pieces[piece + 1], &line->real, size);
    }
}

// With a reach that is known while compiling, what lies beyond it is never computed. These are the networks' tiles.
#define WITH_KNOWN_SIZES(function, grid, ...)                \
    if (grid->size == 8) function(__VA_ARGS__, 8, 4);        \
    else if (grid->reach == 3) function(__VA_ARGS__, 16, 3); \
    else function(__VA_ARGS__, 16, 8)

// The spectra of `channels` channels from `pictures` on.
APART void analyse(Lanes *spectra, const Grid *grid, const float *pictures, const Tiles *tiles, Size channels) {
    for (Size channel = 0; channel < channels; channel++)
        ROLLED for (int half = 0; half < 2; half++) {
            Vector *out = (Vector *)spectra[channel] + half;
            const float *plane = pictures + channel * grid->height * grid->width;
            WITH_KNOWN_SIZES(analyse_eight, grid, out, 2 * channels, grid, plane, tiles + half);
        }
}

APART void synthesise(float *pictures, const Grid *grid, const Tiles *tiles, Lanes *spectra, Size channels) {
    for (Size channel = 0; channel < channels; channel++)
        ROLLED for (int half = 0; half < 2; half++) {
            const Vector *in = (const Vector *)spectra[channel] + half;
            float *plane = pictures + channel * grid->height * grid->width;
            WITH_KNOWN_SIZES(synthesise_eight, grid, plane, grid, tiles + half, in, 2 * channels);
        }
}

// Two runs of this many tiles touch no common pixel if a third lies between them. So threads take every other run.
static inline Size run_length(const Grid *grid) { return (2 * grid->columns + GROUP) / GROUP * GROUP; }
