// The recursions of small linear filters, step by step. The torch code that each stands in for is its specification.

#include <math.h>
#include <stdint.h>
#include <string.h>

enum { MOST_STATES = 16, MOST_ENTRIES = 256, SEQUENCES = 8, ROWS_AT_ONCE = 4 };
typedef int64_t Size;
typedef double Matrix[MOST_STATES * MOST_STATES];
typedef float Entry __attribute__((vector_size(SEQUENCES * sizeof(float))));

// Three axes, with any strides.
typedef struct {
    void *values;
    Size sizes[3], strides[3];
} Strided;

// A schedule's last matrix holds for ever. Its matrices are contiguous.
static const double *at(const Strided *schedule, Size step) {
    Size last = schedule->sizes[0] - 1;
    return (const double *)schedule->values + (step < last ? step : last) * schedule->strides[0];
}

static void multiply(double *product, const double *left, const double *right, Size size) {
    memset(product, 0, size * size * sizeof *product);
    for (Size row = 0; row < size; row++)
        for (Size inner = 0; inner < size; inner++)
            for (Size column = 0; column < size; column++)
                product[row * size + column] += left[row * size + inner] * right[inner * size + column];
}

static void swap_rows(double *matrix, Size first, Size second, Size size) {
    for (Size column = 0; column < size; column++) {
        double kept = matrix[first * size + column];
        matrix[first * size + column] = matrix[second * size + column];
        matrix[second * size + column] = kept;
    }
}

// Gauss-Jordan elimination, which leaves the solution in `right`.
static void solve(double *matrix, double *right, Size size) {
    for (Size pivot = 0; pivot < size; pivot++) {
        Size best = pivot;
        for (Size row = pivot + 1; row < size; row++)
            if (fabs(matrix[row * size + pivot]) > fabs(matrix[best * size + pivot])) best = row;
        swap_rows(matrix, pivot, best, size);
        swap_rows(right, pivot, best, size);
        for (Size row = 0; row < size; row++) {
            if (row == pivot) continue;
            double share = matrix[row * size + pivot] / matrix[pivot * size + pivot];
            for (Size column = 0; column < size; column++) {
                matrix[row * size + column] -= share * matrix[pivot * size + column];
                right[row * size + column] -= share * right[pivot * size + column];
            }
        }
    }
    for (Size row = 0; row < size; row++)
        for (Size column = 0; column < size; column++) right[row * size + column] /= matrix[row * size + row];
}

static int is_unchanged(const double *before, const double *after, Size size, double tolerance) {
    for (Size row = 0; row < size; row++)
        for (Size column = 0; column < size; column++) {
            double scale = sqrt(fabs(after[row * size + row])) * sqrt(fabs(after[column * size + column]));
            if (!(fabs(after[row * size + column] - before[row * size + column]) <= tolerance * scale)) return 0;
        }
    return 1;
}

// `sweep`, in float64. `information` may be null. Returns the number of steps after which it converged, or 0.
int sweep(int threads, double *covs, const double *start, const Strided *transition, const Strided *source,
          const Strided *information, Size steps, Size steady_from, float tolerance) {
    Size size = source->sizes[2];
    Matrix corrected, work;
    for (Size step = 0; step < steps; step++, start = covs, covs += size * size) {
        memcpy(corrected, start, size * size * sizeof *start);
        if (information) {
            multiply(work, start, at(information, step), size);
            for (Size row = 0; row < size; row++) work[row * size + row] += 1;
            solve(work, corrected, size);
        }
        const double *moving = at(transition, step), *added = at(source, step);
        multiply(work, moving, corrected, size);
        for (Size row = 0; row < size; row++)
            for (Size column = 0; column <= row; column++) {
                double total = added[row * size + column] + added[column * size + row];
                for (Size inner = 0; inner < size; inner++)
                    total += work[row * size + inner] * moving[column * size + inner] +
                             work[column * size + inner] * moving[row * size + inner];
                covs[row * size + column] = covs[column * size + row] = total / 2;
            }
        if (step >= steady_from && is_unchanged(start, covs, size, tolerance)) return step + 1;
    }
    return 0;
}

// A series is (sequences, steps, entries), in float32. These two move one step of some sequences, and return what follows it.
static inline Entry *gather(Entry *entries, const Strided *series, Size first, Size count, Size step) {
    const float *values = (const float *)series->values + first * series->strides[0] + step * series->strides[1];
    Size at[SEQUENCES];
    for (int lane = 0; lane < SEQUENCES; lane++) at[lane] = (lane < count ? lane : 0) * series->strides[0];
    for (Size entry = 0; entry < series->sizes[2]; entry++, values += series->strides[2])
        *entries++ = (Entry){values[at[0]], values[at[1]], values[at[2]], values[at[3]],
                             values[at[4]], values[at[5]], values[at[6]], values[at[7]]};
    return entries;
}

static inline const Entry *scatter(const Strided *series, const Entry *entries, Size first, Size count, Size step) {
    float *values = (float *)series->values + first * series->strides[0] + step * series->strides[1];
    for (Size entry = 0; entry < series->sizes[2]; entry++, values += series->strides[2], entries++)
        for (int lane = 0; lane < SEQUENCES; lane++)
            if (lane < count) values[lane * series->strides[0]] = (*entries)[lane];
    return entries;
}

static inline __attribute__((always_inline)) void
run_sequences(const Strided *state, const Strided *output, const Strided *inputs[3], const Strided *matrices,
              Size first, Size count) {
    Entry given[MOST_ENTRIES], made[MOST_ENTRIES];
    Size carried = state->sizes[2], columns = matrices->sizes[1], rows = matrices->sizes[2];
    gather(given, state, first, count, 0);
    given[columns - 1] = (Entry){0} + 1;
    for (Size step = 0; step < output->sizes[1]; step++) {
        Entry *next = given + carried;
        for (int input = 0; input < 3; input++) next = gather(next, inputs[input], first, count, step);
        Size index = step < matrices->sizes[0] ? step : matrices->sizes[0] - 1;
        const float *matrix = (const float *)matrices->values + index * matrices->strides[0];
        for (Size row = 0; row < rows; row += ROWS_AT_ONCE) {
            Entry totals[ROWS_AT_ONCE] = {{0}};
            for (Size column = 0; column < columns; column++)
                for (int below = 0; below < ROWS_AT_ONCE; below++)
                    totals[below] += matrix[column * rows + row + below] * given[column];
            for (int below = 0; below < ROWS_AT_ONCE; below++) made[row + below] = totals[below];
        }
        const Entry *after = scatter(output, made, first, count, step);
        for (Size entry = 0; entry < carried; entry++) {
            // Left to itself, the compiler would call memcpy for these few numbers.
            given[entry] = *(const volatile Entry *)(after + entry);
        }
    }
    scatter(state, given, first, count, 0);
}

// (output, state) = (state, y, controls, noise, 1) times each step's matrix, which is padded to ROWS_AT_ONCE results.
void run_steps(int threads, const Strided *state, const Strided *output, const Strided *y, const Strided *controls,
               const Strided *noise, const Strided *matrices) {
    const Strided *inputs[3] = {y, controls, noise};
    Size sequences = output->sizes[0];
#pragma omp parallel for num_threads(threads) if (sequences > 4 * SEQUENCES)
    for (Size first = 0; first < sequences; first += SEQUENCES) {
        // A count that is known when compiling makes the usual case quicker.
        if (first + SEQUENCES <= sequences) run_sequences(state, output, inputs, matrices, first, SEQUENCES);
        else run_sequences(state, output, inputs, matrices, first, sequences - first);
    }
}
