// The one recursion that every planned filter runs, in single and in double precision.

#include "matrices.h"

// This many sequences take each step together, which hides the wait for a step's result.
enum { TOGETHER = 8 };

// x_k = A_k x_{k-1} + G_k v_k + H_k w_k + drive_k, of which any term may be absent. With A, the path begins at `start`.
// Even on one thread it is quicker than torch, so `workers` does not ask for OpenMP as `threads` would.
#define RECUR(name, Real)                                                                                             \
    KERNEL(name, Size workers, Real *path OF(sequences, (transitions > 0) + steps, rows),                             \
           const Real *start STRIDED(start, sequences, rows) OR_NULL,                                                 \
           const Real *transition OF(transitions, rows, rows) OR_NULL,                                                \
           const Real *gain OF(gains, rows, columns) OR_NULL,                                                         \
           const Real *vectors STRIDED(vectors, sequences, steps, columns) OR_NULL,                                   \
           const Real *other_gain OF(other_gains, rows, other_columns) OR_NULL,                                       \
           const Real *other_vectors STRIDED(other_vectors, sequences, steps, other_columns) OR_NULL,                 \
           const Real *drive STRIDED(drive, sequences, steps, rows) OR_NULL,                                          \
           Real *scratch OF(transitions * rows + gains * columns + other_gains * other_columns, MOST_STATES),         \
           Size sequences, Size steps, Size transitions, Size gains, Size other_gains,                                \
           Size rows WHERE(rows <= MOST_STATES), Size columns WHERE(columns <= MOST_STATES),                          \
           Size other_columns WHERE(other_columns <= MOST_STATES), Size models WHERE(models == 1))

#define REAL float
#define NAMED(name) name##_float
#include "recursion.h"
#undef REAL
#undef NAMED

#define REAL double
#define NAMED(name) name##_double
#include "recursion.h"
