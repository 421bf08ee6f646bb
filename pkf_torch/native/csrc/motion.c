// ops/motion.py.

#include "elementwise.h"
#include "imaging.h"
#include "resampling.h"
#include "vectors.h"

// How far each pixel of a row moves along one axis: whole pixels, and what is left.
typedef struct {
    int32_t __attribute__((may_alias)) *whole;
    float *part;
} Shifts;

typedef struct {
    float *target;  // the row, in the first channel
    const float *source;
    Size channels, height, width, area, y;
    Shifts across, down;
} Row;

// `part` comes in half picture sizes. A shift is cut short far outside the picture, and so is NaN.
static inline void split(Shifts shifts, Size width, Size size) {
    float half = size / 2.f, furthest = size + 4;
    for (Size x = 0; x < width; x++) {
        float shift = within(shifts.part[x] * half, -furthest, furthest);
        int32_t whole = (int32_t)shift;
        whole -= (float)whole > shift;
        shifts.whole[x] = whole;
        shifts.part[x] = shift - (float)whole;
    }
}

INLINE void move_one(const Row *row, Size x, int taps) {
    float across[4], down[4];
    Size columns[4], lines[4], area = row->area;
    INTERPOLATION_WEIGHTS(across, row->across.part[x], taps)
    INTERPOLATION_WEIGHTS(down, row->down.part[x], taps)
    for (int tap = 0; tap < taps; tap++) {
        columns[tap] = inside(x + row->across.whole[x] + tap + 1 - taps / 2, row->width);
        lines[tap] = inside(row->y + row->down.whole[x] + tap + 1 - taps / 2, row->height) * row->width;
    }
    for (Size channel = 0; channel < row->channels; channel++) {
        const float *plane = row->source + channel * area;
        float total = 0;
        for (int line = 0; line < taps; line++) {
            float sum = 0;
            for (int tap = 0; tap < taps; tap++) sum += across[tap] * plane[lines[line] + columns[tap]];
            total += down[line] * sum;
        }
        row->target[channel * area + x] = total;
    }
}

// How far eight pixels move along one axis, if their whole shifts differ by 1 at most.
typedef struct {
    Size offset;  // of the window's first pixel
    Vector weights[5];
    Integers beyond;  // 1 where a pixel's own window starts one later
} Window;

INLINE Window window_at(Shifts shifts, Size x, int taps) {
    Window window = {shifts.whole[x] + 1 - taps / 2, {{0}}, *(const Integers *)(shifts.whole + x) - shifts.whole[x]};
    Vector t = *(const Vector *)(shifts.part + x);
    INTERPOLATION_WEIGHTS(window.weights, t, taps)
    return window;
}

// To taps + 1 pixels, which hold all eight windows. Returns whether they do.
INLINE int widen(Window *window, int taps) {
    int back = any(window->beyond < 0);
    Integers beyond = window->beyond + back;
    Vector late = __builtin_convertvector(beyond, Vector), *weights = window->weights;
    for (int tap = taps; tap > 0; tap--) weights[tap] = (1 - late) * weights[tap] + late * weights[tap - 1];
    weights[0] *= 1 - late;
    window->offset -= back;
    return !any((beyond & ~1) != 0);
}

// Returns whether the window lies within the row. One that `is_widened` must also bring no NaN, which a pixel's own
// window might not have held.
INLINE int move_in_window(const Row *row, Size x, const Window *across, const Window *down, int span, int is_widened) {
    Size width = row->width, left = x + across->offset, top = row->y + down->offset, lines[5];
    if (left < 0 || left + span - 1 + EIGHT > width) return 0;
    if (top >= 0 && top + span <= row->height) {
        for (int line = 0; line < span; line++) lines[line] = (top + line) * width;
    } else {
        for (int line = 0; line < span; line++) lines[line] = inside(top + line, row->height) * width;
    }
    const float *plane = row->source + left;
    float *target = row->target + x;
    Vector all = {0};
    for (Size channel = row->channels; channel; channel--, plane += row->area, target += row->area) {
        Vector total = {0};
        __builtin_prefetch(plane + lines[span - 1] + width, 0, 2);
        __builtin_prefetch(target + width, 1, 2);
        for (int line = 0; line < span; line++) {
            const float *source = plane + lines[line];
            Vector sum = across->weights[0] * *(const Vector *)source;
            for (int tap = 1; tap < span; tap++) sum += across->weights[tap] * *(const Vector *)(source + tap);
            total = line ? total + down->weights[line] * sum : down->weights[0] * sum;
        }
        *(Vector *)target = total;
        all += total;
    }
    return !is_widened || !any(all != all);
}

// Motion is smooth, so eight pixels can mostly be read together. Returns whether they could.
INLINE int move_eight(const Row *row, Size x, int taps) {
    Window across = window_at(row->across, x, taps), down = window_at(row->down, x, taps);
    if (!any((across.beyond | down.beyond) != 0)) return move_in_window(row, x, &across, &down, taps, 0);
    return widen(&across, taps) && widen(&down, taps) && move_in_window(row, x, &across, &down, taps + 1, 1);
}

// Pixel by pixel.
APART void move_each(Row row, Size first, int taps) {
    for (Size x = first; x < least(first + EIGHT, row.width); x++) {
        if (taps == 2) move_one(&row, x, 2);
        else move_one(&row, x, 4);
    }
}

INLINE void move_row(Row row, int taps) {
    for (Size first = 0; first < row.width; first += EIGHT)
        if (first + EIGHT > row.width || !move_eight(&row, first, taps)) move_each(row, first, taps);
}

APART void move_linearly(const Row *row) { move_row(*row, 2); }
APART void move_cubically(const Row *row) { move_row(*row, 4); }

KERNEL(warp, Size threads, float *out OF(batch, channels, height, width),
       const float *pictures OF(batch, channels, height, width), const float *motion OF(batch, 2, rows, columns),
       float *scratch_blends OF(width, BLEND_SIZE), float *scratch OF(threads, 8, width), Size batch, Size channels,
       Size height, Size width, Size rows WHERE(rows > 0), Size columns WHERE(columns > 0),
       Size taps WHERE(taps >= 2, taps <= 4, taps != 3)) {
    const Blend *blends = blends_across(scratch_blends, columns, width, 2);
    Size strips = (height + STRIP - 1) / STRIP;
#pragma omp parallel for num_threads(threads) if (batch * channels * height * width > WORTH_SHARING)
    for (Size job = 0; job < batch * strips; job++) {
        Size item = job / strips, top = job % strips * STRIP, start = item * channels * height * width;
        Resized fields[2];
        Shifts shifts[2];
        for (int axis = 0; axis < 2; axis++) {
            float *own = scratch + (8 * this_thread() + 4 * axis) * width;
            fields[axis] =
                (Resized){motion + (2 * item + axis) * rows * columns, rows, columns, height, width, blends, own, {0}};
            shifts[axis] = (Shifts){(void *)(own + 2 * width), own + 3 * width};
        }
        for (Size y = top; y < least(top + STRIP, height); y++) {
            for (int axis = 0; axis < 2; axis++) {
                resized_row(shifts[axis].part, fields + axis, y, 2);
                split(shifts[axis], width, axis ? height : width);
            }
            Row row = {out + start + y * width, pictures + start, channels, height, width, height * width, y,
                       shifts[0], shifts[1]};
            if (taps == 2) move_linearly(&row);
            else move_cubically(&row);
        }
    }
}

// Of row `y`, which starts at `line`.
INLINE void find_slopes(float *restrict dx, float *restrict dy, const float *line, Size y, Size height, Size width) {
    const float *above = y ? line - width : line, *below = y + 1 < height ? line + width : line;
    Size last = width - 1;
    for (Size x = 0; x < width; x++) dy[x] = (below[x] - above[x]) / 2;
    for (Size x = 1; x < last; x++) dx[x] = (line[x + 1] - line[x - 1]) / 2;
    dx[0] = (line[inside(1, width)] - line[0]) / 2;
    dx[last] = (line[last] - line[inside(last - 1, width)]) / 2;
}

KERNEL(slopes, Size threads, float *dx OF(batch, channels, height, width), float *dy OF(batch, channels, height, width),
       const float *pictures OF(batch, channels, height, width), Size batch, Size channels, Size height,
       Size width WHERE(width > 0)) {
#pragma omp parallel for num_threads(threads) if (batch * channels * height * width > WORTH_SHARING)
    for (Size job = 0; job < batch * channels * height; job++)
        find_slopes(dx + job * width, dy + job * width, pictures + job * width, job % height, height, width);
}

// To six rows of sums.
INLINE void add_products(float *restrict sums, const float *dx, const float *dy, const float *change, float mean,
                         Size width) {
#pragma omp simd
    for (Size x = 0; x < width; x++) {
        float across = dx[x], down = dy[x], step = change[x] - mean;
        sums[x] += across * across;
        sums[width + x] += across * down;
        sums[2 * width + x] += down * down;
        sums[3 * width + x] += across * step;
        sums[4 * width + x] += down * step;
        sums[5 * width + x] += step * step;
    }
}

// The six go `pitch` apart.
static void add_up(float *out, Size pitch, const float *sums, Size channels, Size width, Size block) {
    float scale = 1.f / (channels * block * block);
    for (Size kind = 0; kind < 6; kind++, out += pitch, sums += width) {
        if (block == 4) add_blocks(out, sums, width / 4, 4, scale);
        else if (block == 2) add_blocks(out, sums, width / 2, 2, scale);
        else add_blocks(out, sums, width / block, block, scale);
    }
}

// _block_products. `means` are those of `change`.
KERNEL(block_products, Size threads, float *out OF(batch, 6, height / block, width / block),
       const float *dx OF(batch, channels, height, width), const float *dy OF(batch, channels, height, width),
       const float *change OF(batch, channels, height, width), const float *means OF(batch, channels),
       float *scratch OF(threads, 6, width), Size batch, Size channels, Size height, Size width,
       Size block WHERE(block > 0)) {
    Size rows = height / block, columns = width / block;
#pragma omp parallel for num_threads(threads) if (batch * channels * height * width > WORTH_SHARING)
    for (Size job = 0; job < batch * rows; job++) {
        Size item = job / rows, row = job % rows;
        float *sums = memset(scratch + this_thread() * 6 * width, 0, 6 * width * sizeof(float));
        for (Size plane = item * channels; plane < (item + 1) * channels; plane++)
            for (Size y = row * block; y < (row + 1) * block; y++) {
                Size start = (plane * height + y) * width;
                add_products(sums, dx + start, dy + start, change + start, means[plane], width);
            }
        add_up(out + (item * 6 * rows + row) * columns, rows * columns, sums, channels, width, block);
    }
}

static inline float within_two(float step) { return step < -2 ? -2 : step > 2 ? 2 : step; }

// The rest of _solve, for pictures of height × width.
KERNEL(motion_step, float *motion OF(batch, 2, rows, columns), float *chi_square OF(batch, 1, rows, columns),
       const float *start OF(batch, 2, rows, columns), const float *sums OF(batch, 6, rows, columns),
       const float *noise_var OF(batch), float window, float step_spread, Size batch, Size rows, Size columns,
       Size height, Size width) {
    Size area = rows * columns;
    float half_width = width / 2.f, half_height = height / 2.f;
    for (Size item = 0; item < batch;
         item++, motion += 2 * area, chi_square += area, start += 2 * area, sums += 6 * area) {
        float noise = noise_var[item];
#pragma omp simd
        for (Size place = 0; place < area; place++) {
            float xx = sums[place], xy = sums[area + place], yy = sums[2 * area + place];
            float xt = sums[3 * area + place], yt = sums[4 * area + place], tt = sums[5 * area + place];
            float variance = ((noise > tt / 2 ? noise : tt / 2) + 1e-8f) / window;
            float ridge = variance / (step_spread * step_spread) + 0.01f * (xx + yy);
            float determinant = (xx + ridge) * (yy + ridge) - xy * xy;
            float x = start[place] * half_width + within_two(((yy + ridge) * xt - xy * yt) / determinant);
            float y = start[area + place] * half_height + within_two(((xx + ridge) * yt - xy * xt) / determinant);
            chi_square[place] = (xx * x * x + 2 * xy * x * y + yy * y * y) / variance;
            motion[place] = x / half_width;
            motion[area + place] = y / half_height;
        }
    }
}

static float mean_of(const float *plane, Size height, Size width) {
    double total = 0;
    for (Size y = 0; y < height; y++, plane += width) {
        Vector sums = {0};
        Size x = 0;
        for (; x + EIGHT <= width; x += EIGHT) sums += *(const Vector *)(plane + x);
        for (; x < width; x++) total += plane[x];
        total += ((sums[0] + sums[1]) + (sums[2] + sums[3])) + ((sums[4] + sums[5]) + (sums[6] + sums[7]));
    }
    return total / (height * width);
}

// _standardised.
KERNEL(standardise, float *out OF(batch, channels, height, width),
       const float *pictures OF(batch, channels, height, width), float contrast, float blank, Size batch, Size channels,
       Size height, Size width) {
    Size area = height * width, size = channels * area;
    for (Size item = 0; item < batch; item++, out += size, pictures += size) {
        double total = 0;
        for (Size start = 0; start < size; start += area) {
            float mean = mean_of(pictures + start, height, width);
            for (Size first = start; first < start + area; first += width) {
                float sum = 0;
#pragma omp simd reduction(+ : sum)
                for (Size place = first; place < first + width; place++) {
                    out[place] = pictures[place] - mean;
                    sum += out[place] * out[place];
                }
                total += sum;
            }
        }
        float scale = total / size > blank ? contrast / sqrt(total / size) : contrast;
        for (Size place = 0; place < size; place++) out[place] *= scale;
    }
}

// A search for one batch item: its settings, its room, and the motion so far.
typedef struct {
    Size threads, channels, block;
    float window, step_spread;
    float *moved, *means, *products, *sums, *blends, *lines;
    float *motion, *chi_square;
    Size rows, columns;
} Search;

typedef struct {
    const float *previous, *current;
    Size height, width;
} Level;

// _refine.
static void refine(Search *search, Level level, float noise_var) {
    Size threads = search->threads, channels = search->channels, block = search->block;
    Size height = level.height, width = level.width, area = height * width, rows = height / block,
         columns = width / block;
    float *moved = search->moved, *start = search->products;
    warp(threads, moved, level.previous, search->motion, search->blends, search->lines, 1, channels, height, width,
         search->rows, search->columns, 2);
    for (Size channel = 0; channel < channels; channel++)
        search->means[channel] =
            mean_of(level.current + channel * area, height, width) - mean_of(moved + channel * area, height, width);
#pragma omp parallel for num_threads(threads) if (channels * area > WORTH_SHARING)
    for (Size row = 0; row < rows; row++) {
        float *sums = memset(search->lines + this_thread() * 9 * width, 0, 6 * width * sizeof(float));
        float *dx = sums + 6 * width, *dy = dx + width, *restrict change = dy + width;
        for (Size channel = 0; channel < channels; channel++)
            for (Size y = row * block; y < (row + 1) * block; y++) {
                Size first = channel * area + y * width;
                find_slopes(dx, dy, moved + first, y, height, width);
                for (Size x = 0; x < width; x++) change[x] = level.current[first + x] - moved[first + x];
                add_products(sums, dx, dy, change, search->means[channel], width);
            }
        add_up(search->products + row * columns, rows * columns, sums, channels, width, block);
    }
    blur(threads, search->sums, search->products, search->lines, 1, 6, rows, columns, 2);
    upsample(threads, start, search->motion, search->blends, search->lines, 1, 2, search->rows, search->columns, rows,
             columns, 2);
    motion_step(search->motion, search->chi_square, start, search->sums, &noise_var, search->window,
                search->step_spread, 1, rows, columns, height, width);
    search->rows = rows;
    search->columns = columns;
}

CONSTANT(MOST_LEVELS, 12);

// The levels from half size down. Returns their number.
static Size build_pyramid(Level *pyramid, float *room, const Search *search, Level whole, Size levels,
                          Size smallest_side) {
    Size count = 0, channels = search->channels;
    Level above = whole;
    do {
        const float *sources[] = {above.previous, above.current};
        Size size = channels * (above.height / 2) * (above.width / 2);
        for (int which = 0; which < 2; which++) {
            if (count)
                blur(search->threads, search->moved, sources[which], search->lines, 1, channels, above.height,
                     above.width, 1);
            downsample(search->threads, room + which * size, count ? search->moved : sources[which], 1, channels,
                       above.height, above.width, 2);
        }
        above = pyramid[count++] = (Level){room, room + size, above.height / 2, above.width / 2};
        room += 2 * size;
    } while (count < levels && least(above.height, above.width) >= 2 * smallest_side);
    return count;
}

// estimate_motion, which is all of the above in turn. `reduction` is 1 if the last step is at full size, and else 2.
KERNEL(lucas_kanade, Size threads, float *motion OF(batch, 2, height / reduction / block, width / reduction / block),
       const float *previous OF(batch, channels, height, width),
       const float *current OF(batch, channels, height, width), const float *noise_var OF(batch), float window,
       float step_spread, float significance, float *scratch_pictures OF(2, channels, height, width),
       float *scratch_means OF(channels), float *scratch_blocks OF(13, height / block, width / block),
       float *scratch_blends OF(width, BLEND_SIZE), float *scratch OF(threads, 9, width + 4), Size batch, Size channels,
       Size height, Size width, Size levels WHERE(levels <= MOST_LEVELS), Size smallest_side,
       Size steps WHERE(steps > 0), Size reduction WHERE(reduction >= 1, reduction <= 2),
       Size block WHERE(block > 0, block <= smallest_side, 2 * block <= height, 2 * block <= width)) {
    Size size = channels * height * width, blocks = (height / block) * (width / block);
    Size vectors = (height / reduction / block) * (width / reduction / block);
    for (Size item = 0; item < batch; item++, motion += 2 * vectors) {
        Search search = {threads, channels, block, window, step_spread, scratch_pictures, scratch_means, scratch_blocks,
                         scratch_blocks + 6 * blocks, scratch_blends, scratch, motion, scratch_blocks + 12 * blocks,
                         1, 1};
        Level whole = {previous + item * size, current + item * size, height, width}, pyramid[MOST_LEVELS];
        Size coarsest = build_pyramid(pyramid, scratch_pictures + size, &search, whole, levels, smallest_side) - 1;
        motion[0] = motion[1] = 0;
        for (Size level = coarsest; level >= 0; level--)
            for (Size step = 0; step < (level == coarsest ? 2 * steps : steps); step++)
                refine(&search, pyramid[level], noise_var[item] / (4 << 2 * level));
        if (reduction == 1) refine(&search, whole, noise_var[item]);
        for (int axis = 0; axis < 2; axis++)
            for (Size place = 0; place < vectors; place++) {
                float evidence = search.chi_square[place] * search.chi_square[place];
                motion[axis * vectors + place] *= evidence / (evidence + significance * significance);
            }
    }
}
