// Functions of one number, written so that loops over them are vectorised.

#pragma once

#include "kernels.h"

static inline float clamp(float value, float low, float high) {
    return value < low ? low : value > high ? high : value;
}

// `clamp` from low <= -0 to high >= 0, in two operations on the bits. A NaN becomes one of the two.
static inline float within(float value, float low, float high) {
    union { float number; int32_t whole; uint32_t natural; } bits = {value}, lowest = {low}, highest = {high};
    bits.whole = bits.whole < highest.whole ? bits.whole : highest.whole;
    bits.natural = bits.natural < lowest.natural ? bits.natural : lowest.natural;
    return bits.number;
}

// For powers from -126 to 126. libm's would keep the loops from being vectorised.
static inline float power_of_two(float power) {
    int32_t whole = (int32_t)(power + 127.5f);
    float rest = power - (float)(whole - 127), scale;
    whole <<= 23;
    memcpy(&scale, &whole, sizeof scale);
    float tail = 5.5504109e-2f + rest * (9.6181291e-3f + rest * (1.3333558e-3f + rest * 1.5403530e-4f));
    return scale * (1 + rest * (0.69314718f + rest * (0.24022651f + rest * tail)));
}

// For positive values, as 2 atanh((m - 1) / (m + 1)) of a mantissa m near 1.
static inline float logarithm(float value) {
    int32_t bits;
    memcpy(&bits, &value, sizeof bits);
    int32_t exponent = (bits - 0x3f3504f3) >> 23;
    bits -= exponent * (1 << 23);
    memcpy(&value, &bits, sizeof bits);
    float ratio = (value - 1) / (value + 1), square = ratio * ratio;
    return (float)exponent * 0.69314718f + ratio * (2 + square * (2 / 3.f + square * (2 / 5.f + square * (2 / 7.f))));
}

static inline float exponential(float power) { return power_of_two(within(1.44269504f * power, -80, 80)); }

static inline float sigmoid(float logit) { return 1 / (1 + power_of_two(within(-1.44269504f * logit, -40, 40))); }

// Of each row's logits times `pace`.
static inline void softmax(float *restrict out, const float *logits, float pace, Size rows, Size count) {
    for (Size row = 0; row < rows; row++, out += count, logits += count) {
        float most = logits[0], total = 0;
#pragma omp simd reduction(max : most)
        for (Size place = 0; place < count; place++) most = logits[place] > most ? logits[place] : most;
#pragma omp simd reduction(+ : total)
        for (Size place = 0; place < count; place++) total += out[place] = exponential(pace * (logits[place] - most));
        for (Size place = 0; place < count; place++) out[place] /= total;
    }
}
