/* Random variates from NumPy's bit generator, and the steps that the sampler's kernels share. */
#pragma once

#include "lanes.h"
#include "sampler.h"

/* As in NumPy's documented C interface. */
struct BitGenerator {
    void *state;
    uint64_t (*next_uint64)(void *state);
    uint32_t (*next_uint32)(void *state);
    double (*next_double)(void *state);
};

/* A count with a smaller mean is drawn by inversion, and a larger one is first cut down to that. */
#define SMALL_MEAN 24
/* A tie with up to this many units draws their roles one by one. */
#define FEW_UNITS 8
/* The absent ties' likelihood is in float32, which cannot show a smaller change in a chance. */
#define ROUNDING 0x1p-23f

STEP double larger(double x, double y) { return x > y ? x : y; }
STEP double smaller(double x, double y) { return x < y ? x : y; }
STEP Index whole_part(double x) { return (Index)smaller(larger(x, 0), 1e18); }

STEP double random_uniform(Rng *rng) { return rng->next_double(rng->state); }
STEP double random_exponential(Rng *rng) { return -log(1 - random_uniform(rng)); }

/* By Leva's (1992) ratio of uniforms. Two ellipses decide 99% of the points without a logarithm. */
static inline double random_normal(Rng *rng) {
    for (;;) {
        double u = 1 - random_uniform(rng), v = 1.7156 * (random_uniform(rng) - 0.5);
        double x = u - 0.449871, y = fabs(v) + 0.386595, q = x * x + y * (0.196 * y - 0.25472 * x);
        if (q < 0.27597 || (q <= 0.27846 && v * v <= -4 * u * u * log(u))) return v / u;
    }
}

/* By Marsaglia and Tsang's (2000) method. Gamma(a) = Gamma(a + 1) × U^(1 / a) serves a small a. */
static inline double random_gamma(double shape, Rng *rng) {
    const double d = shape + (shape < 1) - 1. / 3, c = 1 / sqrt(9 * d);
    for (;;) {
        double x = random_normal(rng), root = 1 + c * x, v = root * root * root;
        if (v <= 0) continue;
        double u = 1 - random_uniform(rng), xx = x * x;
        if (u > 1 - 0.0331 * xx * xx && log(u) > xx / 2 + d * (1 - v + log(v))) continue;
        return shape < 1 ? d * v * exp(-random_exponential(rng) / shape) : d * v;
    }
}

/* The log of a Gamma variate, which for a small shape would itself underflow. */
STEP double random_log_gamma(double shape, Rng *rng) {
    if (shape >= 1) return log(random_gamma(shape, rng));
    double log_gamma = log(random_gamma(shape + 1, rng));
    return log_gamma - random_exponential(rng) / shape;
}

/* How many of n uniforms are below p. The middle one is a Beta, and decides half of them. */
static inline Index random_binomial(Index n, double p, Rng *rng) {
    Index below = 0, count = 0;
    while (n * smaller(p, 1 - p) > SMALL_MEAN) {
        Index rank = (n + 1) / 2;
        double x = random_gamma(rank, rng), middle = x / (x + random_gamma(n + 1 - rank, rng));
        if (middle < p) below += rank, n -= rank, p = (p - middle) / (1 - middle);
        else n = rank - 1, p /= middle;
    }
    double rare = smaller(p, 1 - p), mass = exp(n * log1p(-rare)), u = random_uniform(rng);
    for (; u >= mass && mass > 0 && count < n; count++)
        u -= mass, mass *= rare / (1 - rare) * (n - count) / (count + 1);
    return below + (p > 0.5 ? n - count : count);
}

/* The arrivals within a time `mean`. The i-th is a Gamma, and decides most of them. */
static inline double random_poisson(double mean, Rng *rng) {
    double before = 0, count = 0;
    for (mean = smaller(mean, 1e18); mean > SMALL_MEAN;) {
        Index rank = whole_part(mean * 7 / 8);
        double time = random_gamma(rank, rng);
        if (time > mean) return before + random_binomial(rank - 1, mean / time, rng);
        before += rank, mean -= time;
    }
    double u = random_uniform(rng);
    if (u < 1 - mean) return before; /* That is below exp(−mean). */
    for (double mass = exp(-mean); u >= mass && mass > 0; mass *= mean / ++count) u -= mass;
    return before + count;
}

/* An index, with chances in proportion to the steps of `cumulative`. */
STEP Index random_index(const double *cumulative, Index count, Rng *rng) {
    double point = random_uniform(rng) * cumulative[count - 1];
    Index index = 0;
    for (Index i = 0; i < count - 1; i++) index += cumulative[i] <= point;
    return index;
}

/* Metropolis' rule. A NaN is refused. */
STEP bool accepted(double log_ratio, Rng *rng) {
    return log_ratio >= 0 || -random_exponential(rng) < log_ratio;
}

/* A tie's value as a whole number. A fraction is the chance of one more. */
STEP Index units_of(double value, Rng *rng) {
    Index whole = whole_part(value);
    return whole == value ? whole : whole + (random_uniform(rng) < value - whole);
}

/* Add a Multinomial(units, chances ∝ left × right) to the k `counts`. */
STEP void deal(Index units, const double *left, const double *right, Size k, double *counts,
               double *cumulative, Rng *rng) {
    double sum = 0;
    for (Index g = 0; g < k; g++) cumulative[g] = sum += left[g] * right[g];
    if (units <= FEW_UNITS) {
        for (; units > 0; units--) counts[random_index(cumulative, k, rng)]++;
        return;
    }
    for (Index g = k - 1; g > 0 && units > 0; g--) {
        double chance = smaller(larger(1 - cumulative[g - 1] / cumulative[g], 0), 1);
        Index dealt = random_binomial(units, chance, rng);
        counts[g] += dealt, units -= dealt;
    }
    counts[0] += units;
}

/* Σ_q absent_q log((1 − after · π_q) / (1 − before · π_q)), over n nodes. `shares` is π′. */
STEP double absence_log_ratio(const lanes *absent, const lanes *shares, Size n, Size k,
                              const double *before, const double *after) {
    const Index width = (n + LANES - 1) / LANES;
    lanes logs = fill(0);
    for (Index v = 0; v < width; v++) {
        lanes old = fill(1), new = fill(1);
        for (Index g = 0; g < k; g++) {
            old -= (float)before[g] * shares[g * width + v];
            new -= (float)after[g] * shares[g * width + v];
        }
        logs += absent[v] * logarithm(at_least(new, ROUNDING) / at_least(old, ROUNDING));
    }
    return total(logs);
}

/* out = x′ B, for a k×k matrix. */
STEP void times(const double *x, const double *B, Size k, double *out) {
    for (Index h = 0; h < k; h++) {
        double sum = 0;
        for (Index g = 0; g < k; g++) sum += x[g] * B[g * k + h];
        out[h] = sum;
    }
}
