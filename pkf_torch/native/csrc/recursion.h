// recursions.c includes this once for each REAL. A vector register holds entries of one sequence's state.

#define LANES ((Size)(32 / sizeof(REAL)))
#define Lanes NAMED(Lanes)
#define Term NAMED(Term)

typedef REAL Lanes __attribute__((vector_size(32), aligned(sizeof(REAL)), may_alias));

// A schedule, with each column padded to whole vectors, and the (sequences, steps, columns) that it multiplies.
typedef struct {
    const Lanes *matrices;
    Size length, columns;
    const REAL *values;
    const Size *strides;
} Term;

// Packs the schedule at `*room`, and moves that on.
static Term NAMED(term)(REAL **room, const REAL *schedule, Size length, Size rows, Size columns, const REAL *values,
                        const Size *strides) {
    REAL *packed = *room;
    Size padded = (rows + LANES - 1) / LANES * LANES;
    memset(packed, 0, length * columns * padded * sizeof *packed);
    for (Size step = 0; step < length; step++)
        for (Size row = 0; row < rows; row++)
            for (Size column = 0; column < columns; column++)
                packed[(step * columns + column) * padded + row] = schedule[(step * rows + row) * columns + column];
    *room += length * columns * padded;
    return (Term){(const Lanes *)packed, length, length ? columns : 0, values, strides};
}

INLINE void NAMED(run)(REAL *path, const Term terms[3], const REAL *drive, const Size *drive_strides, Size first,
                       Size steps, Size count, Size rows) {
    const Size vectors = (rows + LANES - 1) / LANES, has_start = terms[2].length > 0;
    const Size apart = (has_start + steps) * rows;
    REAL *next = path + first * apart + has_start * rows;
    for (Size step = 0; step < steps; step++, next += rows) {
        Lanes totals[TOGETHER][MOST_STATES / LANES];
        for (Size item = 0; item < count; item++)
            for (Size vector = 0; vector < vectors; vector++) totals[item][vector] = (Lanes){0};
        // The term of the state comes last, since it alone must wait for the step before.
        for (int index = 0; index < 3; index++) {
            const Term *term = terms + index;
            if (!term->columns) continue;
            const Size columns = index == 2 ? rows : term->columns;
            const Size across = index == 2 ? 1 : term->strides[2], between = index == 2 ? apart : term->strides[0];
            const REAL *values = index == 2 ? next - rows : term->values + first * between + step * term->strides[1];
            const Lanes *matrix = term->matrices + least(step, term->length - 1) * columns * vectors;
            for (Size column = 0; column < columns; column++, values += across, matrix += vectors)
                for (Size item = 0; item < count; item++)
                    for (Size vector = 0; vector < vectors; vector++)
                        totals[item][vector] += matrix[vector] * values[item * between];
        }
        for (Size item = 0; item < count; item++) {
            REAL *result = next + item * apart;
            const REAL *total = (const REAL *)totals[item];
            if (!drive) {
                memcpy(result, total, rows * sizeof *result);
                continue;
            }
            const REAL *added = drive + (first + item) * drive_strides[0] + step * drive_strides[1];
            for (Size row = 0; row < rows; row++) result[row] = total[row] + added[row * drive_strides[2]];
        }
    }
}

APART void NAMED(run_group)(REAL *path, const Term terms[3], const REAL *drive, const Size *drive_strides, Size first,
                            Size sequences, Size steps, Size rows) {
    if (first + TOGETHER <= sequences) {
        WITH_SIZE(rows, NAMED(run), path, terms, drive, drive_strides, first, steps, TOGETHER)
        return;
    }
    for (; first < sequences; first++) WITH_SIZE(rows, NAMED(run), path, terms, drive, drive_strides, first, steps, 1)
}

RECUR(NAMED(recur), REAL) {
    Term terms[3];
    terms[0] = NAMED(term)(&scratch, gain, gains, rows, columns, vectors, vectors_strides);
    terms[1] =
        NAMED(term)(&scratch, other_gain, other_gains, rows, other_columns, other_vectors, other_vectors_strides);
    terms[2] = NAMED(term)(&scratch, transition, transitions, rows, rows, NULL, NULL);
    for (Size sequence = 0; transitions && sequence < sequences; sequence++)
        for (Size row = 0; row < rows; row++)
            path[sequence * (1 + steps) * rows + row] = start[sequence * start_strides[0] + row * start_strides[1]];
#pragma omp parallel for num_threads(workers) if (sequences * steps > WORTH_SHARING)
    for (Size first = 0; first < sequences; first += TOGETHER)
        NAMED(run_group)(path, terms, drive, drive_strides, first, sequences, steps, rows);
}

#undef LANES
#undef Lanes
#undef Term
