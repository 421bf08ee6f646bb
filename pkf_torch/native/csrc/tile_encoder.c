// The layers of TileEncoder. Values are (features, tiles).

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

// A linear layer, and a leaky ReLU.
KERNEL(dense, Size threads, float *out OF(outputs, tiles), const float *values OF(inputs, tiles),
       const float *weight OF(outputs, inputs), const float *bias OF(outputs), float slope,
       Size inputs WHERE(inputs <= MOST_INPUTS), Size outputs WHERE(outputs <= MOST_INPUTS), Size tiles) {
#pragma omp parallel for num_threads(threads)
    for (Size first = 0; first < tiles; first += GROUP) {
        Lanes given[MOST_INPUTS], made[MOST_INPUTS];
        load_rows(given, values, inputs, tiles, first);
        multiply(made, weight, inputs, given, outputs, inputs);
        activate(made, bias, outputs, slope);
        store_rows(out, made, outputs, tiles, first);
    }
}

// The rest of Context.forward, in place, and then a leaky ReLU.
KERNEL(share_context, Size threads, float *hidden OF(width, tiles), const float *gathered OF(narrow, tiles),
       const float *share OF(narrow, narrow, 3, 3), const float *share_bias OF(narrow),
       const float *scatter OF(width, narrow), const float *scatter_bias OF(width), float slope, Size dilation,
       Size rows WHERE(rows > 0), Size columns WHERE(columns > 0), Size tiles WHERE(tiles % (rows * columns) == 0),
       Size width WHERE(width <= MOST_INPUTS), Size narrow WHERE(9 * narrow <= MOST_INPUTS)) {
#pragma omp parallel for num_threads(threads)
    for (Size first = 0; first < tiles; first += GROUP) {
        Lanes around[MOST_INPUTS], shared[MOST_INPUTS], *change = around;
        Size own_rows[GROUP], own_columns[GROUP];
        EACH_LANE {
            own_rows[lane] = (first + lane) / columns % rows;
            own_columns[lane] = (first + lane) % columns;
        }
        for (int tap = 0; tap < 9; tap++) {
            Size down = (tap / 3 - 1) * dilation, across = (tap % 3 - 1) * dilation,
                 start = first + down * columns + across;
            int32_t present[GROUP];
            EACH_LANE {
                Size row = own_rows[lane] + down, column = own_columns[lane] + across;
                present[lane] = -(row >= 0 && row < rows && column >= 0 && column < columns && first + lane < tiles);
            }
            for (Size channel = 0; channel < narrow; channel++) {
                const float *line = gathered + channel * tiles;
                float *target = around[9 * channel + tap];
                if (start < 0 || start + GROUP > tiles) {
                    EACH_LANE target[lane] = present[lane] ? line[start + lane] : 0;
                    continue;
                }
                for (int half = 0; half < GROUP; half += EIGHT)
                    *(Integers *)(target + half) =
                        *(const Integers *)(line + start + half) & *(Integers *)(present + half);
            }
        }
        multiply(shared, share, 9 * narrow, around, narrow, 9 * narrow);
        activate(shared, share_bias, narrow, 0);
        multiply(change, scatter, narrow, shared, width, narrow);
        load_rows(shared, hidden, width, tiles, first);
        for (Size row = 0; row < width; row++) EACH_LANE change[row][lane] += shared[row][lane];
        activate(change, scatter_bias, width, slope);
        store_rows(hidden, change, width, tiles, first);
    }
}
