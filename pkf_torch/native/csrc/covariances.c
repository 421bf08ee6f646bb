// The recursion of a small covariance, and its gradients.

#include "matrices.h"

static void multiply(double *product, const double *left, const double *right, Size size) {
    times(product, left, right, size, size, size);
}

// The product of the transpose of `left` with `right`.
static void multiply_transposed(double *product, const double *left, const double *right, Size size) {
    memset(product, 0, size * size * sizeof *product);
    for (Size inner = 0; inner < size; inner++)
        for (Size row = 0; row < size; row++)
            add(product + row * size, right + inner * size, left[inner * size + row], size);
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

// Whether a map passes on less than `share` of any state, in the units of `cov`.
static int has_faded(const double *map, const double *cov, Size size, double share) {
    for (Size row = 0; row < size; row++)
        for (Size column = 0; column < size; column++) {
            double passed = fabs(map[row * size + column]) * sqrt(cov[column * size + column]);
            if (!(passed < share * sqrt(cov[row * size + row]))) return 0;
        }
    return 1;
}

// (I + P J)⁻¹ times `right`, in its place. J may be NULL, for zero.
static void correct(double *right, const double *cov, const double *information, Size size) {
    if (!information) return;
    Matrix work;
    multiply(work, cov, information, size);
    for (Size row = 0; row < size; row++) work[row * size + row] += 1;
    solve(work, right, size);
}

// `taken` is the number of steps after which it converged, or 0. If `forgotten` is not 0, it goes on from there until
// less than that share of a change to the state would be left.
KERNEL(sweep, double *covs OF(steps, size, size), Size *taken OF(1), const double *start OF(size, size),
       const double *transition OF(transitions, size, size), const double *source OF(sources, size, size),
       const double *information OF(informations, size, size) OR_NULL, Size steps, Size steady_from, double tolerance,
       double forgotten, Size size WHERE(size <= MOST_STATES), Size transitions WHERE(transitions > 0),
       Size sources WHERE(sources > 0), Size informations) {
    *taken = 0;
    Matrix corrected, work, left;
    set_identity(left, size);
    for (Size step = 0; step < steps && !*taken; step++, start = covs, covs += size * size) {
        const double *moving = at(transition, transitions, step, size), *added = at(source, sources, step, size);
        const double *known = informations ? at(information, informations, step, size) : NULL;
        memcpy(corrected, start, size * size * sizeof *start);
        correct(corrected, start, known, size);
        multiply(work, moving, corrected, size);
        for (Size row = 0; row < size; row++)
            for (Size column = 0; column <= row; column++) {
                double total = added[row * size + column] + added[column * size + row];
                for (Size inner = 0; inner < size; inner++)
                    total += work[row * size + inner] * moving[column * size + inner] +
                             work[column * size + inner] * moving[row * size + inner];
                covs[row * size + column] = covs[column * size + row] = total / 2;
            }
        if (step < steady_from || !is_unchanged(start, covs, size, tolerance)) continue;
        if (forgotten) {
            memcpy(work, left, size * size * sizeof *left);
            correct(work, start, known, size);
            multiply(left, moving, work, size);
        }
        if (!forgotten || has_faded(left, covs, size, forgotten)) *taken = step + 1;
    }
}

// With X = (I + P J)⁻¹ and S = X P, a step is A S A' + C, and dS = X dP X' − S dJ S.
KERNEL(sweep_gradients, double *to_start OF(size, size), double *to_transition OF(transitions, size, size),
       double *to_source OF(sources, size, size), double *to_information OF(informations, size, size),
       const double *gradient OF(steps, size, size), const double *covs OF(steps, size, size),
       const double *start OF(size, size), const double *transition OF(transitions, size, size),
       const double *information OF(informations, size, size) OR_NULL, Size steps, Size size WHERE(size <= MOST_STATES),
       Size transitions WHERE(transitions > 0), Size sources WHERE(sources > 0), Size informations) {
    Size area = size * size;
    memset(to_start, 0, area * sizeof *to_start);
    memset(to_transition, 0, transitions * area * sizeof *to_transition);
    memset(to_source, 0, sources * area * sizeof *to_source);
    if (informations) memset(to_information, 0, informations * area * sizeof *to_information);
    Matrix to_cov, to_corrected, kept, corrected, pulled, work, change;
    for (Size step = steps - 1; step >= 0; step--) {
        const double *before = step ? covs + (step - 1) * area : start;
        const double *moving = at(transition, transitions, step, size);
        add(to_start, gradient + step * area, 1, area);
        for (Size row = 0; row < size; row++)
            for (Size column = 0; column < size; column++)
                to_cov[row * size + column] = (to_start[row * size + column] + to_start[column * size + row]) / 2;
        add(to_source + least(step, sources - 1) * area, to_cov, 1, area);

        set_identity(kept, size);
        correct(kept, before, informations ? at(information, informations, step, size) : NULL, size);
        multiply(corrected, kept, before, size);
        multiply(pulled, to_cov, moving, size);
        multiply(change, pulled, corrected, size);
        add(to_transition + least(step, transitions - 1) * area, change, 2, area);

        multiply_transposed(to_corrected, moving, pulled, size);
        if (informations) {
            multiply(work, to_corrected, corrected, size);
            multiply(change, corrected, work, size);
            add(to_information + least(step, informations - 1) * area, change, -1, area);
        }
        multiply(work, to_corrected, kept, size);
        multiply_transposed(to_start, kept, work, size);
    }
}
