/* The posterior of each of a node's shares, by quadrature, eight shares at a time.
 *
 * Write t for the node's share in block g, the other shares keeping their proportions. Then
 *
 *     p(t) ∝ t^(a − 1) (1 − t)^(b − 1) · exp(−slope · t) · Π_links (1 − t + t · ratio)^weight,
 *
 * the product of its Beta prior, its pairs without a tie, and its links. A link's `ratio` says how
 * much better block g explains it than the node's other blocks do. With a small α this density has
 * spikes at 0 and 1 beside a bump, and no formula for its mean is good for all three. So a few
 * points cover the bump, and one point stands for each spike.
 */
#pragma once

#include "lanes.h"

/* The points of the quadrature, the two spikes included, and those of the grid over time. */
#define POINTS 8
#define GRID 24
/* Between the bump's points, in standard deviations of logit t. */
#define SPACING 1.1f
/* Ratios stay within this factor of 1, so that float32 holds a product of four. */
#define WIDEST_RATIO 1e9f
/* The search for a bump: its longest step in logit t, and the most steps. */
#define LONGEST_STEP 1.5f
#define MOST_STEPS 30
/* Keeps a likelihood from 0. */
#define TINY 1e-24f

typedef struct {
    lanes a, b;
} Beta;

/* Link i has the ratios[i × stride] and the weights[i], which are NULL if all are 1. */
typedef struct {
    lanes slope;
    Index links, stride;
    lanes *ratios;
    const float *weights;
} Likelihood;

/* A distribution of t. `rest` is 1 − t, to full precision. */
typedef struct {
    lanes t[GRID], rest[GRID], mass[GRID];
} Points;

typedef struct {
    lanes mean, mixing;
} Moments; /* E t and E t (1 − t). */

/* The Dirichlet's marginals in row v. A place that is not in use gets a = 1, which does no harm. */
STEP Beta beta_prior(const lanes *prior, Index width, Index v) {
    lanes elsewhere = fill(0);
    for (Index w = 0; w < width; w++)
        if (w != v) elsewhere += prior[w];
    return (Beta){where(greater(fill(TINY), prior[v]), fill(1), prior[v]),
                  at_least(others(prior[v]) + total(elsewhere), SMALL)};
}

/* For each share in row v, the mean of the `values` over the node's other shares. */
STEP lanes mean_over_others(const lanes *shares, const lanes *values, Index width, Index v) {
    lanes weight = others(shares[v]), weighted = others(shares[v] * values[v]);
    if (width > 1) {
        lanes more = fill(0), products = fill(0);
        for (Index w = 0; w < width; w++)
            if (w != v) more += shares[w], products += shares[w] * values[w];
        weight += total(more), weighted += total(products);
    }
    return weighted / at_least(weight, TINY);
}

STEP void expit(lanes logit, lanes *t, lanes *rest) {
    lanes odds = exponential(logit);
    *rest = 1 / (1 + odds);
    *t = odds * *rest;
}

/* Move `mode` to that of t (1 − t) p(t) in logit t, by Newton's method. Returns the curvature.
 *
 * The factor t (1 − t) flattens the spikes, and leaves one mode.
 */
STEP lanes find_bump(Beta prior, Likelihood data, lanes *mode) {
    for (int step = 1;; step++) {
        lanes t, rest;
        expit(*mode, &t, &rest);
        lanes up = (prior.a + 1) * rest, down = (prior.b + 1) * t;
        lanes score = up - down - data.slope * t * rest, curvature = up * rest + down * t;
        for (Index i = 0; i < data.links; i++) {
            lanes ratio = data.ratios[i * data.stride];
            lanes slope = t * rest * (ratio - 1) / (rest + t * ratio);
            lanes weighted = data.weights ? data.weights[i] * slope : slope;
            score += weighted, curvature += weighted * slope;
        }
        *mode += clip(score / curvature, -LONGEST_STEP, LONGEST_STEP);
        bool within_a_deviation = total(positive(score * score - curvature)) == 0;
        if (within_a_deviation || step == MOST_STEPS) return curvature;
    }
}

/* Lay the points about the bump, each with the log of its mass under t^(a−1) (1−t)^(b−1). */
STEP void lay_points(Beta prior, lanes mode, lanes curvature, Points *x) {
    const int last = POINTS - 1;
    const lanes a = prior.a, b = prior.b, spacing = SPACING / square_root(curvature);
    const lanes log_spacing = logarithm(spacing);
    for (int j = 0; j <= last; j++) { /* The spikes begin at the outer edges of the bump's cells. */
        float offset = j - last / 2.f + (j == 0 ? 0.5f : j == last ? -0.5f : 0);
        lanes logit = mode + offset * spacing;
        expit(logit, &x->t[j], &x->rest[j]);
        lanes log_width = j == 0 ? -logarithm(a) : j == last ? -logarithm(b) : log_spacing;
        x->mass[j] = a * logit + (a + b) * logarithm(x->rest[j]) + log_width;
    }
    /* Below an edge t near 0 lies the mass t^a / a, with the mean t a / (a + 1). Likewise near 1. */
    lanes low = x->t[0] / (a + 1), high = x->rest[last] / (b + 1);
    x->t[0] = low * a, x->rest[0] += low;
    x->rest[last] = high * b, x->t[last] += high;
}

/* −slope · t + Σ weight × log(1 − t + t · ratio) */
STEP lanes log_likelihood(Likelihood data, lanes t, lanes rest) {
    const lanes *ratio = data.ratios;
    const Index s = data.stride;
    lanes logs = -data.slope * t;
    if (data.weights) {
        for (Index i = 0; i < data.links; i++)
            logs += data.weights[i] * logarithm(rest + t * ratio[i * s]);
        return logs;
    }
    /* All links share one logarithm. After every four, the product hands over its exponent. */
    lanes product = fill(1);
    integers exponents = {0};
    Index i = 0;
    for (; i + 4 <= data.links; i += 4) {
        product *= (rest + t * ratio[i * s]) * (rest + t * ratio[(i + 1) * s]) *
                   ((rest + t * ratio[(i + 2) * s]) * (rest + t * ratio[(i + 3) * s]));
        exponents += exponent(product), product = mantissa(product);
    }
    for (; i < data.links; i++) product *= rest + t * ratio[i * s];
    return logs + (logarithm(product) + LOG_2 * as_floats(exponents));
}

/* Turn logs into masses that sum to 1. Returns the log of what they summed to. */
STEP lanes normalise(lanes *logs, int count) {
    lanes top = logs[0], sum = fill(0);
    for (int j = 1; j < count; j++) top = maximum(top, logs[j]);
    for (int j = 0; j < count; j++) sum += logs[j] = exponential(logs[j] - top);
    lanes scale = 1 / sum;
    for (int j = 0; j < count; j++) logs[j] *= scale;
    return top + logarithm(sum);
}

STEP Moments moments(const Points *x, int count) {
    Moments sums = {fill(0), fill(0)};
    for (int j = 0; j < count; j++) {
        sums.mean += x->mass[j] * x->t[j];
        sums.mixing += x->mass[j] * x->t[j] * x->rest[j];
    }
    return sums;
}

/* Replace each link's ratio by the mean of t when that link's factor is divided out. */
STEP void leave_out(Likelihood data, const Points *x, int count, lanes mean) {
    for (Index i = 0; i < data.links; i++) {
        lanes *ratio = data.ratios + i * data.stride, moment = fill(0), sum = fill(0);
        for (int j = 0; j < count; j++) {
            lanes mass = x->mass[j] / (x->rest[j] + x->t[j] * *ratio);
            moment += mass * x->t[j], sum += mass;
        }
        *ratio = moment / sum;
        /* Leaving out a fraction of a link has that share of the effect. */
        if (data.weights && data.weights[i] < 1) *ratio = mean + data.weights[i] * (*ratio - mean);
    }
}
