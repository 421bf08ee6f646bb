// The recursions of small linear filters, step by step.

#include "kernels.h"

enum { SEQUENCES = 8 };
CONSTANT(MOST_ENTRIES, 256);
CONSTANT(ROWS_AT_ONCE, 4);
typedef float Entry __attribute__((vector_size(SEQUENCES * sizeof(float))));

// Of shape (sequences, steps, entries).
typedef struct {
    float *values;
    const Size *strides;
    Size entries;
} Series;

// These two move one step of some sequences, and return what follows it.
static inline Entry *gather(Entry *entries, const Series *series, Size first, Size count, Size step) {
    const float *values = series->values + first * series->strides[0] + step * series->strides[1];
    Size at[SEQUENCES];
    for (int lane = 0; lane < SEQUENCES; lane++) at[lane] = (lane < count ? lane : 0) * series->strides[0];
    for (Size entry = 0; entry < series->entries; entry++, values += series->strides[2])
        *entries++ = (Entry){values[at[0]], values[at[1]], values[at[2]], values[at[3]],
                             values[at[4]], values[at[5]], values[at[6]], values[at[7]]};
    return entries;
}

static inline const Entry *scatter(const Series *series, const Entry *entries, Size first, Size count, Size step) {
    float *values = series->values + first * series->strides[0] + step * series->strides[1];
    for (Size entry = 0; entry < series->entries; entry++, values += series->strides[2], entries++)
        for (int lane = 0; lane < SEQUENCES; lane++)
            if (lane < count) values[lane * series->strides[0]] = (*entries)[lane];
    return entries;
}

// `matrices` is (length, columns, rows).
INLINE void run_sequences(const Series *state, const Series *output, const Series inputs[3], const float *matrices,
                          Size length, Size columns, Size rows, Size steps, Size first, Size count) {
    Entry given[MOST_ENTRIES], made[MOST_ENTRIES];
    Size carried = state->entries;
    gather(given, state, first, count, 0);
    given[columns - 1] = (Entry){0} + 1;
    for (Size step = 0; step < steps; step++) {
        Entry *next = given + carried;
        for (int input = 0; input < 3; input++) next = gather(next, inputs + input, first, count, step);
        const float *matrix = matrices + least(step, length - 1) * columns * rows;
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
KERNEL(run_steps, Size threads, float *state STRIDED(state, sequences, 1, carried),
       float *output STRIDED(output, sequences, steps, states), const float *y STRIDED(y, sequences, steps, sensors),
       const float *controls STRIDED(controls, sequences, steps, pushes),
       const float *noise STRIDED(noise, sequences, steps, draws),
       const float *matrices OF(length, carried + sensors + pushes + draws + 1, rows), Size length WHERE(length > 0),
       Size rows WHERE(rows % ROWS_AT_ONCE == 0, rows >= states + carried, rows <= MOST_ENTRIES), Size sequences,
       Size steps, Size states, Size sensors, Size pushes, Size draws,
       Size carried WHERE(states + carried + sensors + pushes + draws < MOST_ENTRIES)) {
    Series memory = {state, state_strides, carried}, results = {output, output_strides, states};
    Series inputs[3] = {{(float *)y, y_strides, sensors},
                        {(float *)controls, controls_strides, pushes},
                        {(float *)noise, noise_strides, draws}};
    Size columns = carried + sensors + pushes + draws + 1;
#pragma omp parallel for num_threads(threads) if (sequences > 4 * SEQUENCES)
    for (Size first = 0; first < sequences; first += SEQUENCES) {
        // A count that is known when compiling makes the usual case quicker.
        if (first + SEQUENCES <= sequences)
            run_sequences(&memory, &results, inputs, matrices, length, columns, rows, steps, first, SEQUENCES);
        else
            run_sequences(&memory, &results, inputs, matrices, length, columns, rows, steps, first, sequences - first);
    }
}
