// Planning a small filter's gains. `riccati_step` in filters/gains.py and `couple` in linalg.py are the torch code.

#include "matrices.h"

static double dot(const double *left, const double *right, Size count) {
    double total = 0;
    for (Size index = 0; index < count; index++) total += left[index] * right[index];
    return total;
}

// Matrices of shape (models, length, ...). One model serves all, and the last matrix holds for ever.
typedef struct {
    const double *values;
    Size models, length, area;
} Schedule;

static inline const double *matrix_at(Schedule schedule, Size model, Size step) {
    Size index = (schedule.models > 1 ? model : 0) * schedule.length + least(step, schedule.length - 1);
    return schedule.values + index * schedule.area;
}

// The Cholesky factor and its inverse. It fails at a squared pivot that is not above its floor.
static int factor(double *root, double *whitener, const double *cov, const double *floors, Size size) {
    memset(root, 0, size * size * sizeof *root);
    memset(whitener, 0, size * size * sizeof *whitener);
    for (Size row = 0; row < size; row++) {
        double *own = root + row * size;
        for (Size column = 0; column < row; column++) {
            double left = cov[row * size + column] - dot(own, root + column * size, column);
            own[column] = left * whitener[column * (size + 1)];
        }
        double pivot = cov[row * (size + 1)] - dot(own, own, row);
        if (!(pivot > floors[row])) return 0;
        own[row] = sqrt(pivot);
        whitener[row * (size + 1)] = 1 / own[row];
        for (Size inner = 0; inner < row; inner++)
            add(whitener + row * size, whitener + inner * size, -own[inner] / own[row], inner + 1);
    }
    return 1;
}

// The fields of `Riccati`, in its order.
enum { ERROR_COV, PRIOR_COV, WHITENER, UPDATE_ROOT, GAIN, CLOSED_LOOP, INNOVATION_ROOT, FIELDS };
enum { TRANSITION, PROCESS_COV, SENSOR, SENSOR_COV, ACTIVE, INPUTS };

// It fails if the innovation's covariance is near singular.
static int riccati_step(double *const made[FIELDS], const double *before, const double *const given[INPUTS],
                        double safe_pivot, double pinned, Size n, Size m) {
    const double *transition = given[TRANSITION], *sensor = given[SENSOR], *sensor_cov = given[SENSOR_COV];
    double *prior = made[PRIOR_COV], *gain = made[GAIN], *whitener = made[WHITENER];
    Matrix work, cross, kept, posterior;
    times(work, transition, before, n, n, n);
    times_transpose(prior, work, transition, n, n, n);
    add(prior, given[PROCESS_COV], 1, n * n);

    double spreads[MOST_STATES], floors[MOST_STATES];
    for (Size state = 0; state < n; state++) spreads[state] = sqrt(fmax(prior[state * (n + 1)], 0));
    for (Size row = 0; row < m; row++) {
        double reach = 0;
        for (Size state = 0; state < n; state++) reach += fabs(sensor[row * n + state]) * spreads[state];
        floors[row] = safe_pivot * (reach * reach + sensor_cov[row * (m + 1)]);
    }
    times_transpose(cross, prior, sensor, n, n, m);
    times(work, sensor, cross, m, n, m);
    add(work, sensor_cov, 1, m * m);
    if (!factor(made[INNOVATION_ROOT], whitener, work, floors, m)) return 0;
    if (given[ACTIVE] && !*given[ACTIVE]) memset(whitener, 0, m * m * sizeof *whitener);
    times_transpose(made[UPDATE_ROOT], cross, whitener, n, m, m);
    times(gain, made[UPDATE_ROOT], whitener, n, m, m);

    // Joseph's form.
    times(kept, gain, sensor, n, m, n);
    for (Size row = 0; row < n; row++)
        for (Size column = 0; column < n; column++) kept[row * n + column] = (row == column) - kept[row * n + column];
    times(made[CLOSED_LOOP], kept, transition, n, n, n);
    times(work, kept, prior, n, n, n);
    times_transpose(posterior, work, kept, n, n, n);
    times(cross, gain, sensor_cov, n, m, m);
    times_transpose(work, cross, gain, n, m, n);
    add(posterior, work, 1, n * n);
    int is_uncertain[MOST_STATES];
    for (Size row = 0; row < n; row++) is_uncertain[row] = posterior[row * (n + 1)] >= pinned * prior[row * (n + 1)];
    for (Size row = 0; row < n; row++)
        for (Size column = 0; column < n; column++)
            made[ERROR_COV][row * n + column] = (posterior[row * n + column] + posterior[column * n + row]) / 2 *
                                                (is_uncertain[row] && is_uncertain[column]);
    return 1;
}

// For each model, `taken` is the steps after which it converged, 0 if it did not, or -1 if an innovation's covariance
// was near singular. Steps are written up to the last model's convergence.
KERNEL(riccati, Size workers, double *error_cov OF(models, steps, n, n), double *prior_cov OF(models, steps, n, n),
       double *whitener OF(models, steps, m, m), double *update_root OF(models, steps, n, m),
       double *gain OF(models, steps, n, m), double *closed_loop OF(models, steps, n, n),
       double *innovation_root OF(models, steps, m, m), Size *taken OF(models),
       const double *start OF(starts, 1, n, n), const double *transition OF(a_models, a_length, n, n),
       const double *process_cov OF(q_models, q_length, n, n), const double *sensor OF(c_models, c_length, m, n),
       const double *sensor_cov OF(r_models, r_length, m, m),
       const double *active OF(actives, active_length, 1, 1) OR_NULL,
       Size models, Size steps, Size steady_from, double tolerance, double safe_pivot, double pinned,
       Size n WHERE(n <= MOST_STATES), Size m WHERE(m <= MOST_STATES), Size starts, Size a_models, Size a_length,
       Size q_models, Size q_length, Size c_models, Size c_length, Size r_models, Size r_length, Size actives,
       Size active_length) {
    double *const outputs[FIELDS] = {error_cov, prior_cov, whitener, update_root, gain, closed_loop, innovation_root};
    const Size areas[FIELDS] = {n * n, n * n, m * m, n * m, n * m, n * n, m * m};
    const Schedule inputs[INPUTS] = {{transition, a_models, a_length, n * n},
                                     {process_cov, q_models, q_length, n * n},
                                     {sensor, c_models, c_length, m * n},
                                     {sensor_cov, r_models, r_length, m * m},
                                     {active, actives, active_length, 1}};
    Size longest = 0;
#pragma omp parallel for num_threads(workers) reduction(max : longest) if (models > 1)
    for (Size model = 0; model < models; model++) {
        const double *before = matrix_at((Schedule){start, starts, 1, n * n}, model, 0);
        Size step = 0;
        for (taken[model] = 0; step < steps && !taken[model]; step++) {
            double *made[FIELDS];
            const double *given[INPUTS];
            for (int field = 0; field < FIELDS; field++)
                made[field] = outputs[field] + (model * steps + step) * areas[field];
            for (int input = 0; input < INPUTS; input++)
                given[input] = inputs[input].values ? matrix_at(inputs[input], model, step) : NULL;
            if (!riccati_step(made, before, given, safe_pivot, pinned, n, m))
                taken[model] = -1;
            else if (step >= steady_from && is_unchanged(before, made[ERROR_COV], n, tolerance))
                taken[model] = step + 1;
            before = made[ERROR_COV];
        }
        if (step > longest) longest = step;
    }
    for (Size model = 0; model < models; model++)
        for (Size step = taken[model]; step > 0 && step < longest; step++)
            for (int field = 0; field < FIELDS; field++) {
                double *made = outputs[field] + (model * steps + step) * areas[field];
                memcpy(made, made - areas[field], areas[field] * sizeof *made);
            }
}

static void rotate(double *left, double *right, double cosine, double sine, Size count) {
    for (Size index = 0; index < count; index++) {
        double kept = left[index];
        left[index] = cosine * kept - sine * right[index];
        right[index] = sine * kept + cosine * right[index];
    }
}

// Jacobi's rotations make the rows of M' orthogonal, which leaves S U', and turn the identity into V'. This gives U'
// and V', without the singular values whose squares are within the floor, and returns how many are kept.
static Size singular_vectors(double *left, double *right, double floor, Size n, Size m) {
    set_identity(right, m);
    for (int sweep = 0, turned = 1; sweep < 30 && turned; sweep++) {
        turned = 0;
        for (Size one = 0; one < m; one++)
            for (Size other = one + 1; other < m; other++) {
                double *first = left + one * n, *second = left + other * n;
                double first_size = dot(first, first, n), second_size = dot(second, second, n);
                double overlap = dot(first, second, n);
                if (!(first_size > floor && second_size > floor)) continue;
                if (!(fabs(overlap) > 1e-15 * sqrt(first_size) * sqrt(second_size))) continue;
                double ratio = (second_size - first_size) / (2 * overlap);
                double tangent = copysign(1, ratio) / (fabs(ratio) + sqrt(1 + ratio * ratio));
                double cosine = 1 / sqrt(1 + tangent * tangent);
                rotate(first, second, cosine, cosine * tangent, n);
                rotate(right + one * m, right + other * m, cosine, cosine * tangent, m);
                turned = 1;
            }
    }
    Size rank = 0;
    for (Size row = 0; row < m; row++) {
        double size = dot(left + row * n, left + row * n, n), scale = 1 / sqrt(size);
        int is_kept = size > floor && isfinite(size);
        for (Size entry = 0; entry < n; entry++) left[row * n + entry] = is_kept ? scale * left[row * n + entry] : 0;
        if (!is_kept) memset(right + row * m, 0, m * sizeof *right);
        rank += is_kept;
    }
    return rank;
}

// It returns the rank.
static Size couple_step(double *from_source, double *from_noise, const double *target, const double *source,
                        const double *cost, double tolerance, Size n, Size m) {
    Matrix weighted, transposed, left, right, reached;
    // B' L, and then (L' B F)' = F' B' L.
    transpose(transposed, cost, n, n);
    times(weighted, transposed, target, n, n, n);
    transpose(transposed, source, n, m);
    times(left, transposed, weighted, m, n, n);
    double floor = tolerance * tolerance * dot(weighted, weighted, n * n) * dot(source, source, n * m);
    Size rank = singular_vectors(left, right, floor, n, m);
    times_transpose(reached, target, left, n, n, m);
    times(from_source, reached, right, n, m, m);
    times(from_noise, reached, left, n, m, n);
    for (Size entry = 0; entry < n * n; entry++) from_noise[entry] = target[entry] - from_noise[entry];
    return rank;
}

// `least_rank` is that of the step whose source supplies the fewest directions.
KERNEL(couple, Size workers, double *from_source OF(models, steps, n, m), double *from_noise OF(models, steps, n, n),
       Size *least_rank OF(1), const double *target_root OF(l_models, l_length, n, n),
       const double *source_root OF(f_models, f_length, n, m), const double *cost OF(b_models, b_length, n, n),
       double tolerance, Size models, Size steps, Size n WHERE(n <= MOST_STATES), Size m WHERE(m <= MOST_STATES),
       Size l_models, Size l_length, Size f_models, Size f_length, Size b_models, Size b_length) {
    const Schedule inputs[3] = {{target_root, l_models, l_length, n * n},
                                {source_root, f_models, f_length, n * m},
                                {cost, b_models, b_length, n * n}};
    Size fewest = n;
#pragma omp parallel for num_threads(workers) reduction(min : fewest) if (models > 1)
    for (Size model = 0; model < models; model++)
        for (Size step = 0; step < steps; step++) {
            double *to_source = from_source + (model * steps + step) * n * m;
            double *to_noise = from_noise + (model * steps + step) * n * n;
            const double *given[3];
            // In the middle of a long horizon, both the gains and the cost have converged.
            int repeats = step > 0;
            for (int input = 0; input < 3; input++) {
                given[input] = matrix_at(inputs[input], model, step);
                Size bytes = inputs[input].area * sizeof *cost;
                repeats = repeats && !memcmp(given[input], matrix_at(inputs[input], model, step - 1), bytes);
            }
            if (repeats) {
                memcpy(to_source, to_source - n * m, n * m * sizeof *to_source);
                memcpy(to_noise, to_noise - n * n, n * n * sizeof *to_noise);
                continue;
            }
            fewest = least(fewest, couple_step(to_source, to_noise, given[0], given[1], given[2], tolerance, n, m));
        }
    *least_rank = fewest;
}
