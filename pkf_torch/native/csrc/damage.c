// models/spectral/blocks.py and damage.py, with one block of 8 × 8 pixels in each lane.

#include "elementwise.h"
#include "lanes.h"

CONSTANT(BLOCK_AREA, EIGHT * EIGHT);
CONSTANT(RINGS, 8);
CONSTANT(SPECTRAL_FEATURES, 8 * RINGS + 14);
CONSTANT(SPARSITY_FEATURES, 8);
CONSTANT(MOTION_FEATURES, 2 * RINGS + 2);
CONSTANT(MOST_HIDDEN, 256);

typedef Lanes Block[BLOCK_AREA];
#define EACH_PLACE for (int place = 0; place < BLOCK_AREA; place++)

// Which blocks of a picture are sampled, and the cosine transform's matrix and its inverse.
typedef struct {
    Size height, width, step, columns, count;
    float forwards[EIGHT][EIGHT], backwards[EIGHT][EIGHT];
} Sample;

static Sample sample_of(Size height, Size width, Size step) {
    Size columns = (width - EIGHT) / step + 1;
    Sample sample = {height, width, step, columns, ((height - EIGHT) / step + 1) * columns, {{0}}, {{0}}};
    for (int wave = 0; wave < EIGHT; wave++)
        for (int x = 0; x < EIGHT; x++)
            sample.forwards[wave][x] = sample.backwards[x][wave] =
                cos(3.14159265358979323846 * wave * (x + 0.5) / EIGHT) * sqrt((wave ? 2. : 1.) / EIGHT);
    return sample;
}

// The blocks from `first` on, `shift` pixels down and to the right. Spare lanes repeat the last block.
static void read_blocks(Block block, const Sample *sample, const float *plane, Size first, Size shift) {
    for (int half = 0; half < GROUP; half += EIGHT) {
        Vector rows[EIGHT][EIGHT];
        for (int lane = 0; lane < EIGHT; lane++) {
            Size index = least(first + half + lane, sample->count - 1);
            Size top = index / sample->columns * sample->step + shift;
            Size left = index % sample->columns * sample->step + shift;
            for (int y = 0; y < EIGHT; y++) {
                const float *line = plane + mirrored(top + y, sample->height) * sample->width;
                if (left + EIGHT <= sample->width) rows[y][lane] = *(const Vector *)(line + left);
                else for (int x = 0; x < EIGHT; x++) rows[y][lane][x] = line[mirrored(left + x, sample->width)];
            }
        }
        for (int y = 0; y < EIGHT; y++) {
            transpose(rows[y]);
            for (int x = 0; x < EIGHT; x++) *(Vector *)(block[y * EIGHT + x] + half) = rows[y][x];
        }
    }
}

// Each block, down and across, times the matrix.
static void transform(Block out, const float matrix[EIGHT][EIGHT], Block in) {
    Block down;
    for (int axis = 0; axis < 2; axis++) {
        Lanes *from = axis ? down : in, *to = axis ? out : down;
        for (int line = 0; line < EIGHT; line++)
            for (int half = 0; half < GROUP; half += EIGHT) {
                Vector totals[EIGHT] = {0};
                for (int tap = 0; tap < EIGHT; tap++)
                    for (int wave = 0; wave < EIGHT; wave++)
                        totals[wave] += matrix[wave][tap] * *(Vector *)(from[tap * EIGHT + line] + half);
                for (int wave = 0; wave < EIGHT; wave++) *(Vector *)(to[line * EIGHT + wave] + half) = totals[wave];
            }
    }
}

// BlockEstimator.spectra.
KERNEL(block_spectra, Size threads,
       float *spectra OF(batch, ((height - 8) / step + 1) * ((width - 8) / step + 1), 3 * BLOCK_AREA),
       const float *frame OF(batch, 3, height, width), const float *opponent OF(3, 3), Size step WHERE(step > 0),
       Size batch, Size height WHERE(height >= 8), Size width WHERE(width >= 8)) {
    const Sample sample = sample_of(height, width, step);
    Size groups = groups_of(sample.count);
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * groups; job++) {
        Size item = job / groups, first = job % groups * GROUP;
        Block rgb[3], own[3];
        for (int channel = 0; channel < 3; channel++)
            read_blocks(rgb[channel], &sample, frame + (3 * item + channel) * height * width, first, 0);
        for (int channel = 0; channel < 3; channel++) {
            const float *mix = opponent + 3 * channel;
            EACH_PLACE EACH_LANE own[channel][place][lane] =
                mix[0] * rgb[0][place][lane] + mix[1] * rgb[1][place][lane] + mix[2] * rgb[2][place][lane];
            transform(own[channel], sample.forwards, own[channel]);
        }
        store_columns(spectra + item * sample.count * 3 * BLOCK_AREA, own[0], 3 * BLOCK_AREA, sample.count, first);
    }
}

static void find_energies(Lanes *out, Lanes *values, Size count, float floor) {
    for (Size row = 0; row < count; row++) EACH_LANE out[row][lane] = values[row][lane] * values[row][lane] + floor;
}

static void find_mean(float *restrict out, Lanes *values, Size count, Size pitch) {
    Lanes total = {0};
    for (Size row = 0; row < count; row++) EACH_LANE total[lane] += values[row * pitch][lane];
    EACH_LANE out[lane] = total[lane] / count;
}

static void log_of_rings(Lanes *out, const float *rings, Block energy) {
    multiply(out, rings, BLOCK_AREA, energy, RINGS, BLOCK_AREA);
    take_logarithms(out, RINGS);
}

// The energies become their logarithms.
static void rings_of_log(Lanes *out, const float *rings, Block energy) {
    take_logarithms(energy, BLOCK_AREA);
    multiply(out, rings, BLOCK_AREA, energy, RINGS, BLOCK_AREA);
}

static void find_streaks(Lanes *out, Block energy) {
    EACH_LANE out[0][lane] = energy[0][lane];
    find_mean(out[1], energy + EIGHT, EIGHT - 1, EIGHT);
    find_mean(out[2], energy + 1, EIGHT - 1, 1);
    take_logarithms(out, 3);
}

// _typical, and _peak if it is wanted.
static void describe(float *typical, float *peak, Lanes *values, Size count, float floor) {
    Block energies[2];
    Lanes *energy = energies[0];
    find_energies(energy, values, count, floor);
    take_logarithms(energy, count);
    find_mean(typical, energy, count, 1);
    if (!peak) return;
    EACH_LANE peak[lane] = energy[0][lane];
    for (Size row = 1; row < count; row++)
        EACH_LANE peak[lane] = peak[lane] > energy[row][lane] ? peak[lane] : energy[row][lane];
}

// From each pixel to the one `down` and `across`, in rows × columns of them.
static void differ(Lanes *out, Lanes *in, int rows, int columns, int down, int across) {
    for (int y = 0; y < rows - down; y++)
        for (int x = 0; x < columns - across; x++, out++)
            EACH_LANE (*out)[lane] = in[(y + down) * columns + x + across][lane] - in[y * columns + x][lane];
}

// _sparsity.
static void find_sparsity(Lanes *out, Block *pixels, Block *change, float floor) {
    enum { SHORT = EIGHT - 1, EDGES = EIGHT * SHORT, CORNERS = SHORT * SHORT };
    Lanes edges[EDGES], diagonal[3 * CORNERS];
    for (int channel = 2; channel >= 0; channel--) {
        differ(edges, pixels[channel], EIGHT, EIGHT, 0, 1);
        differ(diagonal + channel * CORNERS, edges, EIGHT, SHORT, 1, 0);
    }
    describe(out[0], 0, edges, EDGES, floor);
    differ(edges, pixels[0], EIGHT, EIGHT, 1, 0);
    describe(out[1], 0, edges, EDGES, floor);
    describe(out[2], out[6], diagonal, CORNERS, floor);
    describe(out[3], 0, diagonal + CORNERS, 2 * CORNERS, floor);
    describe(out[4], out[7], change[0], BLOCK_AREA, floor);
    describe(out[5], 0, change[1], 2 * BLOCK_AREA, floor);
}

// _beyond_a_shift, in place.
static void fit_shift(Block change, Block picture, float floor) {
    for (int pitch = EIGHT; pitch > 0; pitch /= EIGHT) {
        Block slope;
        Lanes along = {0}, energy = {0};
        EACH_PLACE {
            int index = place / pitch % EIGHT, back = index > 0, on = index < EIGHT - 1;
            float scale = 1.f / (back + on);
            EACH_LANE {
                slope[place][lane] = (picture[place + on * pitch][lane] - picture[place - back * pitch][lane]) * scale;
                along[lane] += change[place][lane] * slope[place][lane];
                energy[lane] += slope[place][lane] * slope[place][lane];
            }
        }
        EACH_LANE along[lane] /= energy[lane] + floor;
        EACH_PLACE EACH_LANE change[place][lane] -= along[lane] * slope[place][lane];
    }
}

// The rest of _along_motion.
static void describe_change(Lanes *out, const Sample *sample, const float *rings, Block change, float floor) {
    Lanes mean;
    find_mean(mean, change, BLOCK_AREA, 1);
    EACH_PLACE EACH_LANE change[place][lane] -= mean[lane];
    describe(out[2 * RINGS], out[2 * RINGS + 1], change, BLOCK_AREA, floor);
    transform(change, sample->forwards, change);
    find_energies(change, change, BLOCK_AREA, floor);
    log_of_rings(out, rings, change);
    rings_of_log(out + RINGS, rings, change);
}

// The levels and streaks, and each chroma channel's energy, before the anchor is taken from them.
static void describe_spectra(Lanes *out, Lanes *chroma, const float *rings, Block *spectra, Block *change,
                             Block shifted, float floor) {
    for (int kind = 0; kind < 2; kind++) {
        Block energy[3];
        find_energies(energy[0], kind ? change[0] : spectra[0], 3 * BLOCK_AREA, floor);
        for (int channel = 0; channel < 2 && !kind; channel++)
            find_mean(chroma[channel], energy[channel + 1] + 1, BLOCK_AREA - 1, 1);
        EACH_PLACE EACH_LANE energy[1][place][lane] = (energy[1][place][lane] + energy[2][place][lane]) / 2;
        for (int part = 0; part < 2; part++) {
            log_of_rings(out + (2 * kind + part) * RINGS, rings, energy[part]);
            if (kind) find_streaks(out + 8 * RINGS + 3 * part, energy[part]);
        }
        rings_of_log(out + (5 + kind) * RINGS, rings, energy[0]);
    }
    take_logarithms(chroma, 2);
    find_energies(shifted, shifted, BLOCK_AREA, floor);
    log_of_rings(out + 4 * RINGS, rings, shifted);
    rings_of_log(out + 7 * RINGS, rings, shifted);
}

// DamageEstimator._features. `rings` are those of the luma.
KERNEL(damage_features, Size threads,
       float *features OF(batch, SPECTRAL_FEATURES + sparsity * SPARSITY_FEATURES + motion * MOTION_FEATURES, count),
       float *anchors OF(batch, count, 1), const float *frame OF(batch, 3, height, width),
       const float *blocks OF(batch, count, 3 * BLOCK_AREA), const float *last OF(batch, count, 3 * BLOCK_AREA) OR_NULL,
       const float *moved OF(batch, 1, height, width) OR_NULL, const float *rings OF(RINGS, BLOCK_AREA), float floor,
       float grey, Size sparsity WHERE(sparsity >= 0, sparsity <= 1), Size motion WHERE(motion >= 0, motion <= 1),
       Size step WHERE(step > 0), Size batch, Size height WHERE(height >= 8, height % 8 == 0),
       Size width WHERE(width >= 8, width % 8 == 0),
       Size count WHERE(count == ((height - 8) / step + 1) * ((width - 8) / step + 1))) {
    enum { COLOUR = 8 * RINGS + 7, CHROMA = COLOUR + 3, FIRST = CHROMA + 2 };
    const Sample sample = sample_of(height, width, step);
    const float root_half = sqrtf(0.5f);
    Size groups = groups_of(count), area = height * width;
    Size of_motion = SPECTRAL_FEATURES + sparsity * SPARSITY_FEATURES, total = of_motion + motion * MOTION_FEATURES;
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * groups; job++) {
        Size item = job / groups, first = job % groups * GROUP, start = item * count * 3 * BLOCK_AREA;
        Lanes out[SPECTRAL_FEATURES + SPARSITY_FEATURES + MOTION_FEATURES] = {{0}}, anchor, colour[3];
        Block own[3], change[3], other[3];
        load_columns(own[0], blocks + start, 3 * BLOCK_AREA, count, first);
        if (last) load_columns(change[0], last + start, 3 * BLOCK_AREA, count, first);
        for (int channel = 0; channel < 3; channel++) {
            Lanes *now = own[channel], *step = change[channel];
            if (last) EACH_PLACE EACH_LANE step[place][lane] = (now[place][lane] - step[place][lane]) * root_half;
            else memcpy(step, now, sizeof(Block));
            EACH_LANE colour[channel][lane] = now[0][lane] / EIGHT;
            read_blocks(other[channel], &sample, frame + (3 * item + channel) * area, first, EIGHT / 2);
        }
        EACH_PLACE EACH_LANE other[0][place][lane] =
            (other[0][place][lane] + other[1][place][lane] + other[2][place][lane]) * grey;
        transform(other[0], sample.forwards, other[0]);
        describe_spectra(out, out + CHROMA, rings, own, change, other[0], floor);

        for (int channel = 0; channel < 3; channel++) {
            transform(own[channel], sample.backwards, own[channel]);
            transform(change[channel], sample.backwards, change[channel]);
        }
        if (sparsity) find_sparsity(out + SPECTRAL_FEATURES, own, change, floor);
        if (motion && moved) {
            read_blocks(other[0], &sample, moved + item * area, first, 0);
            EACH_PLACE EACH_LANE {
                float now = own[0][place][lane], before = other[0][place][lane] * (1 / grey);
                own[0][place][lane] = (now - before) * root_half;
                other[0][place][lane] = now + before;
            }
            fit_shift(own[0], other[0], floor);
        }
        if (motion) describe_change(out + of_motion, &sample, rings, own[0], floor);

        find_mean(anchor, out + 1, RINGS - 1, 1);
        for (Size row = 0; row < total; row++) EACH_LANE out[row][lane] = (out[row][lane] - anchor[lane]) / 2;
        EACH_LANE {
            out[COLOUR - 1][lane] = anchor[lane] / 4 + 2;
            for (int channel = 0; channel < 3; channel++) out[COLOUR + channel][lane] = 2 * colour[channel][lane] - 1;
            out[FIRST][lane] = !last;
            out[FIRST + 1][lane] = floor * exponential(-anchor[lane]);
        }
        store_rows(features + item * total * count, out, total, count, first);
        store(anchors + item * count + first, anchor, count - first);
    }
}

// A linear layer, and a SiLU if it `is_bent`.
static void layer(Lanes *out, const float *weight, const float *bias, Lanes *in, Size outputs, Size inputs,
                  int is_bent) {
    multiply(out, weight, inputs, in, outputs, inputs);
    for (Size row = 0; row < outputs; row++) {
        float offset = bias[row];
        EACH_LANE out[row][lane] += offset;
    }
    float *values = (float *)out;
    if (is_bent)
        for (Size place = 0; place < outputs * GROUP; place++) values[place] *= sigmoid(values[place]);
}

// BlockAttention._encoded, with a residual branch.
KERNEL(encode_blocks, Size threads, float *hidden OF(batch, count, width),
       const float *features OF(batch, inputs, count), const float *entry0 OF(width, SPECTRAL_FEATURES),
       const float *entry0_bias OF(width), const float *entry2 OF(width, width), const float *entry2_bias OF(width),
       const float *residual0 OF(width, inputs), const float *residual0_bias OF(width),
       const float *residual2 OF(width, width), const float *residual2_bias OF(width),
       const float *residual4 OF(width, width), const float *residual4_bias OF(width), Size batch, Size count,
       Size inputs WHERE(inputs >= SPECTRAL_FEATURES, inputs <= MOST_HIDDEN),
       Size width WHERE(width <= MOST_HIDDEN, width % EIGHT == 0)) {
    Size groups = groups_of(count);
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * groups; job++) {
        Size item = job / groups, first = job % groups * GROUP;
        Lanes given[MOST_HIDDEN], between[MOST_HIDDEN], made[MOST_HIDDEN];
        load_rows(given, features + item * inputs * count, inputs, count, first);
        layer(between, entry0, entry0_bias, given, width, SPECTRAL_FEATURES, 1);
        layer(made, entry2, entry2_bias, between, width, width, 1);
        layer(between, residual0, residual0_bias, given, width, inputs, 1);
        layer(given, residual2, residual2_bias, between, width, width, 1);
        layer(between, residual4, residual4_bias, given, width, width, 0);
        for (Size row = 0; row < width; row++) EACH_LANE made[row][lane] += between[row][lane];
        store_columns(hidden + item * count * width, made, width, count, first);
    }
}

// BlockAttention._decoded.
KERNEL(decode_blocks, Size threads, float *out OF(batch, outputs, count), const float *hidden OF(batch, count, width),
       const float *whole OF(batch, width), const float *own OF(width, width), const float *own_bias OF(width),
       const float *last OF(outputs, width), const float *last_bias OF(outputs), Size batch, Size count,
       Size outputs WHERE(outputs <= MOST_HIDDEN), Size width WHERE(width <= MOST_HIDDEN, width % EIGHT == 0)) {
    Size groups = groups_of(count);
#pragma omp parallel for num_threads(threads)
    for (Size job = 0; job < batch * groups; job++) {
        Size item = job / groups, first = job % groups * GROUP;
        Lanes given[MOST_HIDDEN], between[MOST_HIDDEN];
        float bias[MOST_HIDDEN];
        for (Size row = 0; row < width; row++) bias[row] = own_bias[row] + whole[item * width + row];
        load_columns(given, hidden + item * count * width, width, count, first);
        layer(between, own, bias, given, width, width, 1);
        layer(given, last, last_bias, between, outputs, width, 0);
        store_rows(out + item * outputs * count, given, outputs, count, first);
    }
}
