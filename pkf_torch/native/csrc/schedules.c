// The gradients of recursion.h's sums, for sequences that share their matrices.

#include "matrices.h"

// With more multiply-adds than this in one step, a library's matrix product is quicker.
CONSTANT(MOST_PRODUCTS, 2048);

// One step's vectors, with the strides of (steps, sequences, entries).
typedef struct {
    const double *values;
    const Size *strides;
} Vectors;

static inline Vectors vectors_at(const double *values, const Size *strides, Size step) {
    return (Vectors){values + step * strides[0], strides};
}

static inline double entry_of(Vectors vectors, Size sequence, Size entry) {
    return vectors.values[sequence * vectors.strides[1] + entry * vectors.strides[2]];
}

// Stands in for vectors of any shape.
static const Vectors ZEROS = {(const double[]){0}, (const Size[]){0, 0, 0}};

// For each sequence, `added` plus its vector as a row times the matrix, whose entries lie `down` and `across` apart.
INLINE void add_products(double *restrict results, Vectors added, Vectors vectors, const double *matrix, Size down,
                         Size across, Size sequences, Size rows, Size columns) {
    Matrix packed;
    for (Size row = 0; row < rows; row++)
        for (Size column = 0; column < columns; column++)
            packed[row * columns + column] = matrix[row * down + column * across];
    for (Size sequence = 0; sequence < sequences; sequence++, results += columns) {
        double totals[MOST_STATES];
        for (Size column = 0; column < columns; column++) totals[column] = entry_of(added, sequence, column);
        for (Size row = 0; row < rows; row++)
            add(totals, packed + row * columns, entry_of(vectors, sequence, row), columns);
        for (Size column = 0; column < columns; column++) results[column] = totals[column];
    }
}

// Adds each sequence's `left` as a column times its `right` as a row.
INLINE void add_outer_products(double *restrict matrix, Vectors left, Vectors right, Size sequences, Size rows,
                               Size columns) {
    for (Size row = 0; row < rows; row++) {
        double totals[MOST_STATES];
        for (Size column = 0; column < columns; column++) totals[column] = 0;
        for (Size sequence = 0; sequence < sequences; sequence++)
            for (Size column = 0; column < columns; column++)
                totals[column] += entry_of(left, sequence, row) * entry_of(right, sequence, column);
        add(matrix + row * columns, totals, 1, columns);
    }
}

// Of each step's vectors times that step's matrix.
KERNEL(apply_gradients, double *to_schedule OF(length, rows, columns), double *to_vectors OF(steps, sequences, columns),
       const double *gradient STRIDED(gradient, steps, sequences, rows),
       const double *schedule OF(length, rows, columns),
       const double *vectors STRIDED(vectors, steps, sequences, columns), Size length WHERE(length > 0), Size steps,
       Size rows WHERE(rows <= MOST_STATES), Size columns WHERE(columns <= MOST_STATES),
       Size sequences WHERE(sequences * rows * columns <= MOST_PRODUCTS)) {
    memset(to_schedule, 0, length * rows * columns * sizeof *to_schedule);
    for (Size step = 0; step < steps; step++, to_vectors += sequences * columns) {
        Size matrix = least(step, length - 1) * rows * columns;
        Vectors to_product = vectors_at(gradient, gradient_strides, step);
        Vectors given = vectors_at(vectors, vectors_strides, step);
        WITH_SIZE(columns, add_products, to_vectors, ZEROS, to_product, schedule + matrix, columns, 1, sequences, rows)
        WITH_SIZE(columns, add_outer_products, to_schedule + matrix, to_product, given, sequences, rows)
    }
}

// Of x = A x + drive. `to_path` is the gradient for the start, and then for each step's drive.
KERNEL(recur_gradients, double *to_transition OF(transitions, size, size), double *to_path OF(length, sequences, size),
       const double *gradient STRIDED(gradient, length, sequences, size),
       const double *path STRIDED(path, length, sequences, size),
       const double *transition OF(transitions, size, size), Size length WHERE(length > 0),
       Size sequences WHERE(sequences * size * size <= 4 * MOST_PRODUCTS),
       Size size WHERE(size <= MOST_STATES), Size transitions WHERE(transitions > 0)) {
    const Size strides[] = {sequences * size, size, 1};
    memset(to_transition, 0, transitions * size * size * sizeof *to_transition);
    Vectors last = vectors_at(gradient, gradient_strides, length - 1);
    add_products(to_path + (length - 1) * strides[0], last, ZEROS, transition, 0, 0, sequences, 0, size);
    for (Size step = length - 2; step >= 0; step--) {
        Size matrix = least(step, transitions - 1) * size * size;
        Vectors to_after = vectors_at(to_path, strides, step + 1), own = vectors_at(gradient, gradient_strides, step);
        WITH_SIZE(size, add_products, to_path + step * strides[0], own, to_after, transition + matrix, size, 1,
                  sequences, size)
        WITH_SIZE(size, add_outer_products, to_transition + matrix, to_after, vectors_at(path, path_strides, step),
                  sequences, size)
    }
}
