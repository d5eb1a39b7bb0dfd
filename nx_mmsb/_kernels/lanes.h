/* What `lanes` need beyond + − × ÷. Each function rounds alike on every processor. */
#pragma once

#include <math.h>

#include "kernels.h"

typedef int32_t integers __attribute__((vector_size(32), aligned(4)));
typedef uint32_t bits __attribute__((vector_size(32), aligned(4)));
typedef uint16_t short_bits __attribute__((vector_size(16), aligned(2)));

/* How many ties ahead a loop asks for a row. On a large graph, waiting takes most of a sweep. */
#define AHEAD 12
#define prefetch __builtin_prefetch
#define LOG_2 0.693147181f

STEP lanes fill(float x) { return (lanes){x, x, x, x, x, x, x, x}; }

/* All bits are set where x > y. */
STEP integers greater(lanes x, lanes y) {
#ifdef __AVX2__
    return x > y;
#else /* GCC would compare eight numbers one by one, but takes four at once. */
    typedef float four __attribute__((vector_size(16)));
    typedef int32_t four_integers __attribute__((vector_size(16)));
    union {
        lanes all;
        four half[2];
    } a = {x}, b = {y};
    union {
        four_integers half[2];
        integers all;
    } answer = {{a.half[0] > b.half[0], a.half[1] > b.half[1]}};
    return answer.all;
#endif
}

STEP lanes where(integers is_x, lanes x, lanes y) {
    return (lanes)((is_x & (integers)x) | (~is_x & (integers)y));
}

/* Where x is NaN, these give y. */
#ifdef __AVX2__
STEP lanes maximum(lanes x, lanes y) { return __builtin_ia32_maxps256(x, y); }
STEP lanes minimum(lanes x, lanes y) { return __builtin_ia32_minps256(x, y); }
#else
STEP lanes maximum(lanes x, lanes y) { return where(greater(x, y), x, y); }
STEP lanes minimum(lanes x, lanes y) { return where(greater(y, x), x, y); }
#endif

STEP lanes at_least(lanes x, float low) { return maximum(x, fill(low)); }
STEP lanes clip(lanes x, float low, float high) { return minimum(at_least(x, low), fill(high)); }
/* 1 where x > 0, and 0 elsewhere. */
STEP lanes positive(lanes x) { return where(greater(x, fill(0)), fill(1), fill(0)); }

/* Lane i gets the number of lane i XOR `bit`. */
STEP lanes swapped(lanes x, int bit) {
    return (lanes){x[0 ^ bit], x[1 ^ bit], x[2 ^ bit], x[3 ^ bit],
                   x[4 ^ bit], x[5 ^ bit], x[6 ^ bit], x[7 ^ bit]};
}

STEP float total(lanes x) {
    x += swapped(x, 4);
    x += swapped(x, 2);
    return x[0] + x[1];
}

STEP float largest(lanes x) {
    x = maximum(x, swapped(x, 4));
    x = maximum(x, swapped(x, 2));
    return maximum(x, swapped(x, 1))[0];
}

/* In each lane, the sum of the other seven. Nothing is subtracted, so nothing cancels. */
STEP lanes others(lanes x) {
    lanes one = swapped(x, 1), two = swapped(x + one, 2), four = swapped(x + one + two, 4);
    return one + two + four;
}

STEP lanes square_root(lanes x) {
    for (int i = 0; i < LANES; i++) x[i] = sqrtf(x[i]);
    return x;
}

/* The whole part of log₂ x, and 2ⁿ. */
STEP integers exponent(lanes x) { return (integers)((bits)x >> 23) - 127; }
STEP lanes power_of_2(integers n) { return (lanes)((bits)(n + 127) << 23); }
/* x / 2^exponent(x), which is from 1 to 2. */
STEP lanes mantissa(lanes x) { return (lanes)(((bits)x & 0x7FFFFF) | 0x3F800000); }
STEP lanes as_floats(integers n) { return __builtin_convertvector(n, lanes); }

/* log x = n log 2 + 2 artanh((x − 2ⁿ) / (x + 2ⁿ)), by its series about the nearest power of 2. */
STEP lanes logarithm(lanes x) {
    integers n = exponent(x * 1.41421356f);
    lanes z = (x - power_of_2(n)) / (x + power_of_2(n)), zz = z * z;
    return as_floats(n) * LOG_2 + z * (2 + zz * (2.f / 3 + zz * (2.f / 5 + zz * (2.f / 7))));
}

/* exp x = 2ⁿ exp(x − n log 2), by Taylor's series. It stays between 1e-20 and 1e20. */
STEP lanes exponential(lanes x) {
    const float rounder = 0x1.8p23f; /* To add this and take it off again leaves a whole number. */
    x = clip(x, -46, 46);
    lanes n = (x * (1 / LOG_2) + rounder) - rounder, r = x - n * LOG_2;
    lanes tail = 1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r * (1.f / 720)));
    lanes series = 1 + r * (1 + r * (0.5f + r * tail));
    return power_of_2(__builtin_convertvector(n, integers)) * series;
}

/* The entries of a `row` that eight `columns` name. */
STEP lanes gather(const float *row, const uint32_t *columns) {
    return (lanes){row[columns[0]], row[columns[1]], row[columns[2]], row[columns[3]],
                   row[columns[4]], row[columns[5]], row[columns[6]], row[columns[7]]};
}

/* Add x to those entries. */
STEP void scatter(double *row, const uint32_t *columns, lanes x) {
    for (int i = 0; i < LANES; i++) row[columns[i]] += x[i];
}

/* A row of an array that has 16 `halves` in each, and so float32, or has only the upper 8.
 * An upper half keeps the range and two or three digits. */
STEP lanes load_row(const uint16_t *array, Size halves, Index row) {
    if (halves > LANES) return ((const lanes *)array)[row];
    return (lanes)(__builtin_convertvector(((const short_bits *)array)[row], bits) << 16);
}

STEP void store_row(uint16_t *array, Size halves, Index row, lanes x) {
    if (halves > LANES) ((lanes *)array)[row] = x;
    else ((short_bits *)array)[row] = __builtin_convertvector(((bits)x + 0x8000) >> 16, short_bits);
}

/* Σ weight × log x. Where the weight is 1, many terms share one logarithm. */
typedef struct {
    double logs, product;
} LogSum;

STEP void add_log(LogSum *sum, double weight, double x) {
    if (weight != 1) {
        sum->logs += weight * log(x);
        return;
    }
    sum->product *= x;
    if (sum->product < 1e-100 || sum->product > 1e100)
        *sum = (LogSum){sum->logs + log(sum->product), 1};
}

STEP double value_of(LogSum sum) { return sum.logs + log(sum.product); }
