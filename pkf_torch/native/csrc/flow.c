// ops/flow.py.

#include "elementwise.h"

// inside.
KERNEL(flow_inside, Size threads, float *out OF(batch, 1, height, width), const float *flow OF(batch, 2, height, width),
       Size batch, Size height, Size width) {
#pragma omp parallel for num_threads(threads) if (batch * height * width > WORTH_SHARING)
    for (Size job = 0; job < batch * height; job++) {
        const float *across = flow + (job / height * height + job) * width, *down = across + height * width;
        float row = job % height, right = width - 1, bottom = height - 1;
        for (int32_t column = 0; column < width; column++) {
            float x = across[column] * (width / 2.f) + column, y = down[column] * (height / 2.f) + row;
            float sideways = x < right - x ? x : right - x, upright = y < bottom - y ? y : bottom - y;
            out[job * width + column] = clamp((sideways < upright ? sideways : upright) + 1, 0, 1);
        }
    }
}

// The planes of `relax_flow` have a border of one pixel.
enum { FLOW = 0, LAST = 2, PULL = 4, TIES = 6, INVERSE = 10 };
CONSTANT(FLOW_PLANES, INVERSE + 3);

static void repeat_border(float *plane, Size height, Size width) {
    Size pitch = width + 2;
    for (float *line = plane + pitch; line <= plane + height * pitch; line += pitch) {
        line[0] = line[1];
        line[width + 1] = line[width];
    }
    memcpy(plane, plane + pitch, pitch * sizeof(float));
    memcpy(plane + (height + 1) * pitch, plane + height * pitch, pitch * sizeof(float));
}

// _relaxed.
KERNEL(relax_flow, Size threads, float *out OF(batch, 2, height, width), const float *flow OF(batch, 2, height, width),
       const float *sums OF(batch, 5, height, width), float smoothness, float edge, float momentum,
       float *scratch OF(batch, FLOW_PLANES, height + 2, width + 2), Size sweeps, Size batch, Size height, Size width) {
    Size pitch = width + 2, area = (height + 2) * pitch, size = height * width;
    const Size beside[4] = {-1, 1, -pitch, pitch};
#pragma omp parallel for num_threads(threads) if (batch * size > WORTH_SHARING / 8)
    for (Size item = 0; item < batch; item++) {
        float *planes = scratch + item * FLOW_PLANES * area, *now = planes + FLOW * area, *last = planes + LAST * area;
        float *pull = planes + PULL * area, *ties = planes + TIES * area, *inverse = planes + INVERSE * area;
        for (Size axis = 0; axis < 2; axis++) {
            for (Size y = 0; y < height; y++)
                memcpy(now + axis * area + (y + 1) * pitch + 1, flow + (2 * item + axis) * size + y * width,
                       width * sizeof(float));
            repeat_border(now + axis * area, height, width);
        }
        memcpy(last, now, 2 * area * sizeof(float));
        for (Size y = 0; y < height; y++) {
            const float *own = sums + 5 * item * size + y * width;
#pragma omp simd
            for (Size x = 0; x < width; x++) {
                Size at = (y + 1) * pitch + 1 + x;
                float u = now[at], v = now[area + at], total = 0;
                float xx = own[x], xy = own[size + x], yy = own[2 * size + x];
                pull[at] = xx * u + xy * v + own[3 * size + x];
                pull[area + at] = xy * u + yy * v + own[4 * size + x];
                UNROLLED for (int side = 0; side < 4; side++) {
                    float du = now[at + beside[side]] - u, dv = now[area + at + beside[side]] - v;
                    total += ties[side * area + at] = smoothness / sqrtf(du * du + dv * dv + edge * edge);
                }
                float scale = 1 / ((xx + total) * (yy + total) - xy * xy);
                inverse[at] = (yy + total) * scale;
                inverse[area + at] = (xx + total) * scale;
                inverse[2 * area + at] = -xy * scale;
            }
        }
        for (Size sweep = 0; sweep < sweeps; sweep++) {
            for (Size y = 1; y <= height; y++)
#pragma omp simd
                for (Size at = y * pitch + 1; at <= y * pitch + width; at++) {
                    float u = pull[at], v = pull[area + at];
                    UNROLLED for (int side = 0; side < 4; side++) {
                        u += ties[side * area + at] * now[at + beside[side]];
                        v += ties[side * area + at] * now[area + at + beside[side]];
                    }
                    float across = inverse[at] * u + inverse[2 * area + at] * v;
                    float down = inverse[area + at] * v + inverse[2 * area + at] * u;
                    last[at] = across + momentum * (across - last[at]);
                    last[area + at] = down + momentum * (down - last[area + at]);
                }
            float *newest = last;
            last = now;
            now = newest;
            for (Size axis = 0; axis < 2; axis++) repeat_border(now + axis * area, height, width);
        }
        for (Size axis = 0; axis < 2; axis++)
            for (Size y = 0; y < height; y++)
                memcpy(out + (2 * item + axis) * size + y * width, now + axis * area + (y + 1) * pitch + 1,
                       width * sizeof(float));
    }
}
