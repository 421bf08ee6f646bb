// The normal values that torch's generator on the CPU would give, in a third of the time.

#include "elementwise.h"

// The Mersenne twister of Matsumoto and Nishimura.
CONSTANT(TWISTER_WORDS, 624);
enum { MIDDLE_WORD = 397, PAIRS = 8 };

INLINE uint32_t twisted(uint32_t word, uint32_t next, uint32_t middle) {
    uint32_t joined = (word & 0x80000000u) | (next & 0x7fffffffu);
    return middle ^ joined >> 1 ^ (-(joined & 1) & 0x9908b0dfu);
}

static void twist(uint32_t *words) {
    enum { LAST = TWISTER_WORDS - 1, WRAP = TWISTER_WORDS - MIDDLE_WORD };
    for (int at = 0; at < WRAP; at++) words[at] = twisted(words[at], words[at + 1], words[at + MIDDLE_WORD]);
    for (int at = WRAP; at < LAST; at++) words[at] = twisted(words[at], words[at + 1], words[at - WRAP]);
    words[LAST] = twisted(words[LAST], words[0], words[LAST - WRAP]);
}

INLINE float uniform(uint32_t word) {
    word ^= word >> 11;
    word ^= word << 7 & 0x9d2c5680u;
    word ^= word << 15 & 0xefc60000u;
    word ^= word >> 18;
    return (float)(int32_t)(word & 0xffffff) * 0x1p-24f;
}

// sin(2π turns), for at most a quarter of a turn either way.
INLINE float sine(float turns) {
    float angle = 6.2831853f * turns, square = angle * angle;
    float tail = 1.f / 5040 - square * (1.f / 362880 - square * (1.f / 39916800));
    return angle * (1 - square * (1.f / 6 - square * (1.f / 120 - square * tail)));
}

// Box and Muller's transform, with each of eight values paired with the one eight places on.
INLINE void to_normal(float *values) {
#pragma omp simd
    for (int pair = 0; pair < PAIRS; pair++) {
        float radius = sqrtf(-2 * logarithm(1 - values[pair])), from_half = 0.5f - values[pair + PAIRS];
        float past_quarter = fabsf(from_half) - 0.25f;
        values[pair] = radius * sine(past_quarter);
        values[pair + PAIRS] = radius * sine(copysignf(0.25f - fabsf(past_quarter), from_half));
    }
}

// `twister` has its words, and then how many of them are used. Both are moved on.
KERNEL(normal, Size workers, float *values OF(groups, 16), Size *twister OF(TWISTER_WORDS + 1), Size groups) {
    uint32_t words[TWISTER_WORDS];
    for (int at = 0; at < TWISTER_WORDS; at++) words[at] = (uint32_t)twister[at];
    Size used = twister[TWISTER_WORDS];
    for (Size made = 0, count; made < 16 * groups; made += count, used += count) {
        if (used >= TWISTER_WORDS) {
            twist(words);
            used = 0;
        }
        count = least(TWISTER_WORDS - used, 16 * groups - made);
        for (Size at = 0; at < count; at++) values[made + at] = uniform(words[used + at]);
    }
    for (int at = 0; at < TWISTER_WORDS; at++) twister[at] = words[at];
    twister[TWISTER_WORDS] = used;
#pragma omp parallel for num_threads(workers) if (16 * groups > WORTH_SHARING)
    for (Size group = 0; group < groups; group++) to_normal(values + 16 * group);
}
