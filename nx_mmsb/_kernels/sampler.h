/* The sampler's kernels, in memberships.c and rates.c. `kernels.h` says how to read this file. */
#pragma once

#include "kernels.h"

/* A smaller share makes no difference to the sampler's likelihood, and is recorded as this. */
#define LEAST_SHARE 1e-10
/* A Metropolis step's length, in standard deviations. */
#define STRIDE 2.0
/* Metropolis steps for α in one sweep. */
#define ALPHA_STEPS 4
/* The prior's standard deviation of the log mean of a pool of rates, about the density. */
#define MEAN_SPREAD 3.0

/* NumPy's `bitgen_t`. Python passes a Generator. */
typedef struct BitGenerator Rng;

/* The ties as each node sees them. `partners` has side × n + partner.
 *
 * On the `listed` sides the absent ties are visited too: `absent` says how often each pair was seen
 * without a tie.
 */
typedef struct {
    Size n;
    Size n_ties;
    Size n_listed;
    Index sides;
    const Index *indptr;       // [n + 1] runs(n_ties)
    const uint32_t *partners;  // [n_ties] below(sides * n)
    const double *values;      // [n_ties]
    const Index *listed;       // [n_listed] below(sides)
    const lanes *absent;       // [n_listed, n, padded(n)]
} Ties;

/* The memberships π, what they are drawn from, and the sums that are kept in step with them.
 *
 * `tables` has each side's rates, with the node's own block as the row. `likelihoods` has each
 * table times π_q, and `totals` their sums, as in `Pairs`. `shares` is π′, if any side is listed.
 */
typedef struct {
    Size k;                // k > 0
    Size priors;           // priors in (1, n)
    const Pairs *pairs;
    const Ties *ties;      // ties.sides == sides
    const double *tables;  // [sides, k, k]
    const double *prior;   // [priors, k]
    double *pi;            // [n, k]
    double *likelihoods;   // [sides, n, k]
    double *totals;        // [pairs.n_totals, k]
    float *shares;         // [k, padded(n) if n_listed else 0]
    double *work;          // [sides + 5, k]
} Memberships;

/* What is free in one relation's rates: each cell of B is a coefficient times one of the `values`.
 *
 * The values of a pool share a Gamma prior, whose mean and shape are in `priors`. Those of one
 * batch are proposed together.
 */
typedef struct {
    Size k;                      // k > 0
    Size n_values;
    Size n_pools;
    const Index *cells;          // [k, k] below(n_values)
    const double *coefficients;  // [k, k]
    double *values;              // [n_values]
    const Index *pools;          // [n_values] below(n_pools)
    const Index *batches;        // [n_values]
    double *priors;              // [n_pools, 2]
    double cap;
    double density;
} Rates;

KERNEL void draw_memberships(
    const Memberships *state,
    Size spells,
    const Index *heads,  // [spells + 1] below(n + 1) and (heads[:-1] < heads[1:]).all()
    Rng *rng
);

KERNEL void draw_changes(
    const Memberships *state,
    const double *keeps,  // [n]
    bool *fresh,          // [n]
    Rng *rng
);

KERNEL void draw_alpha(
    Size n,
    Size k,
    const double *pi,  // [n, k]
    double *alpha,     // [k]
    double most,
    double *work,      // [3, k]
    Rng *rng
);

KERNEL void count_roles(
    Size n,
    Size k,                     // k > 0
    Size n_ties,
    const int32_t *ties,        // [2, n_ties] below(n)
    const double *values,       // [n_ties]
    const double *pi,           // [n, k]
    const double *likelihoods,  // [n, k]
    const double *B,            // [k, k]
    double *counts,             // [k + 2, k]
    Rng *rng
);

KERNEL void draw_rates(
    const Rates *rates,
    Size n,
    const double *ties,   // [k, k]
    const double *pairs,  // [k, k]
    const double *pi,     // [n, k]
    const lanes *absent,  // [n, padded(n)] optional
    const lanes *shares,  // [k, padded(n)] optional and (shares is None) == (absent is None)
    double *work,         // [3 * n_values + 2 * k * k + 2 * k]
    Rng *rng
);

KERNEL void draw_tables(
    Size n_ties,
    const double *counts,  // [n_ties]
    const double *shapes,  // [n_ties]
    double *tables,        // [n_ties]
    Rng *rng
);

KERNEL void draw_roles(
    Size n,
    Size k,                 // k > 0
    Size n_pairs,
    Size n_levels,
    const int32_t *pairs,   // [2, n_pairs] below(n)
    const uint8_t *levels,  // [n_pairs] below(n_levels)
    const float *tables,    // [n_levels, k, k]
    const double *pi,       // [n, k]
    double *by_node,        // [n, k]
    double *by_level,       // [n_levels, k, k]
    double *work,           // [k, k]
    Rng *rng
);

/* ---- Single steps, so that the tests can hold them against their formulas ---- */

KERNEL void probe_variates(
    Size count,
    double size,
    double chance,
    double *out,  // [count, 4]
    Rng *rng
);

KERNEL double probe_membership(
    const Memberships *state,
    Index p,                // 0 <= p < n
    const double *proposal  // [k]
);

KERNEL double rate_correction(
    const Rates *rates,
    Size n,
    const double *trial,    // [n_values]
    const double *exposed,  // [n_values]
    const double *pi,       // [n, k]
    const lanes *absent,    // [n, padded(n)] optional
    const lanes *shares,    // [k, padded(n)] optional and (shares is None) == (absent is None)
    double *work            // [2 * k * k + 2 * k]
);
