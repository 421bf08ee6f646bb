// The layers of TileEncoder. Values are (features, tiles).

#include "convolution.h"
#include "lanes.h"

CONSTANT(MOST_INPUTS, 512);

// Adds the bias, and scales what is then negative by `slope`.
static void activate(Lanes *rows, const float *bias, Size count, float slope) {
    for (Size row = 0; row < count; row++)
        for (int half = 0; half < GROUP; half += EIGHT) {
            Vector *values = (Vector *)(rows[row] + half);
            *values = leaky(*values + bias[row], slope);
        }
}

// A linear layer without a bias, whose results have their features last.
KERNEL(project, Size threads, float *out OF(tiles, outputs), const float *values OF(inputs, tiles),
       const float *weight OF(outputs, inputs), Size inputs WHERE(inputs <= MOST_INPUTS),
       Size outputs WHERE(outputs <= MOST_INPUTS, outputs % EIGHT == 0), Size tiles) {
#pragma omp parallel for num_threads(threads)
    for (Size first = 0; first < tiles; first += GROUP) {
        Lanes given[MOST_INPUTS], made[MOST_INPUTS];
        load_rows(given, values, inputs, tiles, first);
        multiply_fetching(made, weight, inputs, given, outputs, inputs, next_rows(values, inputs, tiles, first));
        store_columns(out, made, outputs, tiles, first);
    }
}

// The tiles that a dilated convolution joins, as `dilation`² pictures of height × width for each batch item.
typedef struct {
    Size rows, columns, tiles, dilation, height, width;
} Lattice;

static void locate(Size *places, const Lattice *lattice, Size first) {
    uint32_t columns = lattice->columns, rows = lattice->rows, dilation = lattice->dilation;
    EACH_LANE {
        uint32_t tile = least(first + lane, lattice->tiles - 1), line = tile / columns;
        uint32_t row = line % rows, column = tile % columns;
        Size picture = (line / rows * dilation + row % dilation) * dilation + column % dilation;
        places[lane] = (picture * lattice->height + row / dilation) * lattice->width + column / dilation;
    }
}

// TileEncoder's entry if that is given, Context.forward, and then a leaky ReLU.
// `padded` is `narrow`, rounded up to whole vectors.
KERNEL(share_context, Size threads, float *out OF(width, tiles), const float *values OF(inputs, tiles),
       const float *entry OF(width, inputs) OR_NULL, const float *entry_bias OF(width) OR_NULL,
       const float *gather OF(narrow, width), const float *gather_bias OF(narrow),
       const float *share OF(narrow, narrow, 3, 3), const float *share_bias OF(narrow),
       const float *scatter OF(width, narrow), const float *scatter_bias OF(width), float slope,
       float *scratch_hidden OF(tiles + GROUP, width), float *scratch_share OF(9 * padded + 1, padded),
       float *scratch_pictures OF(2, tiles / rows / columns, rows + dilation, columns + dilation, padded),
       float *scratch_weights OF(POINTS, padded + 1, padded), float *scratch OF(threads, POINTS + 1, SLOTS, 2 * padded),
       Size dilation WHERE(dilation > 0), Size rows WHERE(rows > 0), Size columns WHERE(columns > 0),
       Size tiles WHERE(tiles % (rows * columns) == 0, tiles < 1 << 31), Size inputs WHERE(inputs <= MOST_INPUTS),
       Size width WHERE(width <= MOST_INPUTS), Size narrow WHERE(narrow > 0, narrow <= width),
       Size padded WHERE(padded == (narrow + EIGHT - 1) / EIGHT * EIGHT)) {
    const Lattice lattice = {rows, columns, tiles, dilation, (rows - 1) / dilation + 1, (columns - 1) / dilation + 1};
    Size pictures = tiles / rows / columns * dilation * dilation;
    Size size = pictures * lattice.height * lattice.width * padded;
    float *gathered = memset(scratch_pictures, 0, size * sizeof(float)), *shared = gathered + size;
    float *weight = memset(scratch_share, 0, (9 * padded + 1) * padded * sizeof(float));
    float *bias = memcpy(weight + 9 * padded * padded, share_bias, narrow * sizeof(float));
    for (Size row = 0; row < narrow; row++)
        memcpy(weight + row * 9 * padded, share + row * 9 * narrow, 9 * narrow * sizeof(float));
#pragma omp parallel for num_threads(threads)
    for (Size first = 0; first < tiles; first += GROUP) {
        Lanes own[MOST_INPUTS], *hidden = (Lanes *)(scratch_hidden + first * width);
        Size places[GROUP];
        load_rows(entry ? own : hidden, values, entry ? inputs : least(inputs, width), tiles, first);
        Wanted next = next_rows(values, inputs, tiles, first);
        if (entry) {
            multiply_fetching(hidden, entry, inputs, own, width, inputs, next);
            activate(hidden, entry_bias, width, 1);
        }
        multiply_fetching(own, gather, width, hidden, narrow, width, entry ? lanes_at(hidden + width, width) : next);
        activate(own, gather_bias, narrow, 0);
        memset(own + narrow, 0, (padded - narrow) * sizeof(Lanes));
        locate(places, &lattice, first);
        scatter_columns(gathered, own, padded, places, tiles - first);
    }
    convolve(threads, shared, gathered, weight, bias, 0, 0, scratch_weights, scratch, pictures, lattice.height,
             lattice.width, padded, padded);
#pragma omp parallel for num_threads(threads)
    for (Size first = 0; first < tiles; first += GROUP) {
        Lanes own[MOST_INPUTS], change[MOST_INPUTS], *hidden = (Lanes *)(scratch_hidden + first * width);
        Size places[GROUP];
        locate(places, &lattice, first);
        gather_columns(own, shared, padded, places);
        multiply_fetching(change, scatter, narrow, own, width, narrow, next_rows(out, width, tiles, first));
        for (Size row = 0; row < width; row++) EACH_LANE change[row][lane] += hidden[row][lane];
        activate(change, scatter_bias, width, slope);
        store_rows(out, change, width, tiles, first);
    }
}

// _remembered.
KERNEL(remember, float *out OF(features, tiles), const float *memory OF(features, tiles),
       const float *newest OF(features, tiles), float renewal, Size features, Size tiles) {
    for (Size place = 0; place < features * tiles; place++)
        out[place] = memory[place] + renewal * (2 * sigmoid(2 * newest[place]) - 1 - memory[place]);
}
