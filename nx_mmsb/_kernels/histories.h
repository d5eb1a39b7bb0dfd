/* The posterior of a node's shares in all its periods.
 *
 * Each share is a Markov chain on a fixed grid: it stays where it is, or is drawn afresh from its
 * Beta prior. In each period the likelihood is that of `shares.h`, and the forward–backward
 * algorithm joins the periods.
 */
#pragma once

#include "shares.h"

/* A product of two such masses stays within float32. */
#define LEAST_MASS 1e-18f

/* The cells are equally wide in arcsin √t, where they hold as much information anywhere. */
typedef struct {
    float edge, log_edge; /* Where the first cell ends. */
    float t[GRID], log_t[GRID];
    float log_width[GRID]; /* In logit t. */
} Grid;

typedef struct {
    Likelihood data;
    Points x;              /* For each of these points: */
    lanes fresh[GRID];     /* Its chance if drawn afresh. */
    lanes emission[GRID];  /* The likelihood of this period's data. */
    lanes predicted[GRID]; /* Its chance given the earlier periods. */
    lanes later[GRID];     /* The likelihood of the later periods' data. */
} Period;

static inline Grid make_grid(void) {
    const double angle = asin(1) / GRID, edge = pow(sin(angle), 2);
    Grid grid = {.edge = edge, .log_edge = log(edge)};
    for (int j = 0; j < GRID; j++) {
        grid.t[j] = pow(sin((j + 0.5) * angle), 2), grid.log_t[j] = log(grid.t[j]);
        if (j > 0 && j < GRID - 1)
            grid.log_width[j] = log(2 * log(tan((j + 1) * angle) / tan(j * angle)));
    }
    return grid;
}

/* Fill in one period's points, `fresh` and `emission`. */
STEP void lay_grid(const Grid *grid, Beta prior, Period *now) {
    const int last = GRID - 1;
    const lanes a = prior.a, b = prior.b;
    Points *x = &now->x;
    for (int j = 1; j < last; j++) {
        x->t[j] = fill(grid->t[j]), x->rest[j] = fill(grid->t[last - j]);
        now->fresh[j] = a * grid->log_t[j] + b * grid->log_t[last - j] + grid->log_width[j];
    }
    /* The outer cells hold the spikes, as in `lay_points`. */
    x->t[0] = grid->edge * a / (a + 1), x->rest[0] = 1 - x->t[0];
    x->rest[last] = grid->edge * b / (b + 1), x->t[last] = 1 - x->rest[last];
    now->fresh[0] = a * grid->log_edge - logarithm(a) + b * logarithm(x->rest[0]);
    now->fresh[last] = b * grid->log_edge - logarithm(b) + a * logarithm(x->t[last]);
    for (int j = 0; j < GRID; j++)
        now->emission[j] = log_likelihood(now->data, x->t[j], x->rest[j]);
    normalise(now->fresh, GRID);
    normalise(now->emission, GRID);
}

/* The masses become left × right, scaled to sum to 1. */
STEP void weigh(Points *x, const lanes *left, const lanes *right) {
    lanes sum = fill(0);
    for (int j = 0; j < GRID; j++)
        sum += x->mass[j] = at_least(left[j], LEAST_MASS) * at_least(right[j], LEAST_MASS);
    lanes scale = 1 / sum;
    for (int j = 0; j < GRID; j++) x->mass[j] *= scale;
}

/* The filter: the masses given the periods up to this one. The first has no period `before`. */
STEP void forward(const Period *before, Period *now, float keep) {
    for (int j = 0; j < GRID; j++) {
        now->predicted[j] = now->fresh[j], now->later[j] = fill(1);
        if (before) now->predicted[j] = keep * before->x.mass[j] + (1 - keep) * now->fresh[j];
    }
    weigh(&now->x, now->predicted, now->emission);
}

/* Fill in `later` for the period before, and what `History` says of this one. */
STEP void backward(Period *before, Period *now, float keep, lanes *bayes_factor,
                   lanes *fresh_mean) {
    lanes if_fresh = fill(0), if_kept = fill(0), moment = fill(0);
    const lanes *onward = now->x.mass;
    weigh(&now->x, now->later, now->emission);
    for (int j = 0; j < GRID; j++) {
        if_fresh += now->fresh[j] * onward[j];
        moment += now->fresh[j] * onward[j] * now->x.t[j];
        if_kept += before->x.mass[j] * onward[j];
    }
    for (int j = 0; j < GRID; j++) before->later[j] = keep * onward[j] + (1 - keep) * if_fresh;
    if_fresh = at_least(if_fresh, LEAST_MASS);
    *bayes_factor = clip(if_kept / if_fresh, 1e-6f, 1e6f), *fresh_mean = moment / if_fresh;
}
