/* The sampler's steps for one relation: the roles and bursts of its ties, and its rates (1 − ρ) B.
 *
 * A pool of rates has a Gamma prior whose mean and shape are log-normal, as in the fit, and the
 * whole prior is cut off at the cap.
 */
#include "random.h"

enum { MEAN, SHAPE }; /* The columns of `priors`. */

/* Draw both roles of every tie, and count them by pair of blocks. `likelihoods` is π B′.
 *
 * `counts` comes as 0, and has two more rows to work in.
 */
void count_roles(Size n, Size k, Size n_ties, const int32_t *ties, const double *values,
                 const double *pi, const double *likelihoods, const double *B, double *counts,
                 Rng *rng) {
    (void)n;
    double *senders = counts + k * k, *work = senders + k;
    for (Index tie = 0; tie < n_ties; tie++) {
        Index p = ties[tie], q = ties[n_ties + tie];
        deal(units_of(values[tie], rng), pi + p * k, likelihoods + q * k, k, senders, work, rng);
        for (Index g = 0; g < k; g++) {
            if (senders[g] == 0) continue;
            deal(whole_part(senders[g]), B + g * k, pi + q * k, k, counts + g * k, work, rng);
            senders[g] = 0;
        }
    }
}

/* Where every pair has a value: draw (g, h) ∝ π_pg f(value | B_gh) π_qh, and count them. */
void draw_roles(Size n, Size k, Size n_pairs, Size n_levels, const int32_t *pairs,
                const uint8_t *levels, const float *tables, const double *pi, double *by_node,
                double *by_level, double *work, Rng *rng) {
    (void)n, (void)n_levels;
    for (Index i = 0; i < n_pairs; i++) {
        const Index p = pairs[i], q = pairs[n_pairs + i];
        const float *table = tables + levels[i] * k * k;
        double sum = 0;
        for (Index g = 0; g < k; g++)
            for (Index h = 0; h < k; h++)
                work[g * k + h] = sum += pi[p * k + g] * table[g * k + h] * pi[q * k + h];
        Index cell = random_index(work, k * k, rng);
        by_node[p * k + cell / k]++;
        by_node[q * k + cell % k]++;
        by_level[levels[i] * k * k + cell]++;
    }
}

/* Chinese-restaurant table counts: unit i, from 0, starts a burst with the chance r / (r + i).
 *
 * The chances fall, so the loop can skip ahead at the current one, and thin what it lands on.
 */
void draw_tables(Size n_ties, const double *counts, const double *shapes, double *tables,
                 Rng *rng) {
    for (Index tie = 0; tie < n_ties; tie++) {
        double r = larger(shapes[tie], 1e-100), units = units_of(counts[tie], rng), bursts = 1;
        for (double i = 1; i < units;) {
            double landed = i + floor(random_exponential(rng) / log1p(r / i));
            bursts += landed < units && random_uniform(rng) * (r + landed) < r + i;
            i = landed + 1;
        }
        tables[tie] = bursts;
    }
}

/* A reversible step from `now`, for a Gamma that is cut off at `cap`. */
static double capped_gamma(double shape, double rate, double now, double cap, Rng *rng) {
    if (shape / rate < cap) {
        double drawn = random_gamma(shape, rng) / rate;
        return drawn <= cap ? drawn : now;
    }
    /* Most draws would be over the cap, so walk about beneath it. */
    double move = random_normal(rng) / (sqrt(shape) + shape - rate * cap), drawn = now * exp(move);
    return drawn <= cap && accepted(shape * move - rate * (drawn - now), rng) ? drawn : now;
}

/* A factor for a pool's mean and members together, which a firm prior ties to each other. */
static double draw_scale(const Rates *r, Index pool, const double *seen, const double *exposed,
                         Rng *rng) {
    double ties = 0, expected = 0, top = 0;
    for (Index i = 0; i < r->n_values; i++)
        if (r->pools[i] == pool)
            ties += seen[i], expected += exposed[i] * r->values[i], top = larger(top, r->values[i]);
    double move = STRIDE * random_normal(rng) / sqrt(ties + 1);
    double offset = log(r->priors[2 * pool + MEAN] / r->density);
    double log_ratio = ties * move - expected * expm1(move);
    log_ratio -= move * (2 * offset + move) / (2 * MEAN_SPREAD * MEAN_SPREAD);
    return top * exp(move) <= r->cap && accepted(log_ratio, rng) ? exp(move) : 1;
}

/* How much more the exact Bernoulli likelihood favours `trial` than the Poisson form does. */
double rate_correction(const Rates *r, Size n, const double *trial, const double *exposed,
                       const double *pi, const lanes *absent, const lanes *shares, double *work) {
    if (!absent) return 0;
    const Index k = r->k, width = (n + LANES - 1) / LANES;
    double *old_B = work, *new_B = old_B + k * k, *old = new_B + k * k, *new = old + k, sum = 0;
    for (Index i = 0; i < r->n_values; i++) sum += exposed[i] * (trial[i] - r->values[i]);
    for (Index cell = 0; cell < k * k; cell++) {
        old_B[cell] = r->coefficients[cell] * r->values[r->cells[cell]];
        new_B[cell] = r->coefficients[cell] * trial[r->cells[cell]];
    }
    for (Index p = 0; p < n; p++) {
        double change = 0;
        times(pi + p * k, old_B, k, old);
        times(pi + p * k, new_B, k, new);
        for (Index h = 0; h < k; h++) change += fabs(new[h] - old[h]);
        if (change > 1e-9) /* Float32 could not show less. */
            sum += absence_log_ratio(absent + p * width, shares, n, k, old, new);
    }
    return sum;
}

/* Of a pool's log mean and log shape, given the count, the sum and the Σ log of its members. */
static double prior_log_density(const double *prior, double density, double count, double sum,
                                double logs) {
    double mean = prior[MEAN], shape = prior[SHAPE], offset = log(mean / density) / MEAN_SPREAD;
    double gammas =
        count * (shape * log(shape / mean) - lgamma(shape)) + shape * (logs - sum / mean);
    return gammas - (offset * offset + log(shape) * log(shape)) / 2;
}

/* A Metropolis step for the log of a pool's mean, and one for the log of its shape. */
static void draw_prior(const Rates *r, Index pool, Rng *rng) {
    double count = 0, sum = 0, logs = 0, *prior = r->priors + 2 * pool;
    for (Index i = 0; i < r->n_values; i++)
        if (r->pools[i] == pool) count++, sum += r->values[i], logs += log(r->values[i]);
    for (int which = MEAN; which <= SHAPE; which++) {
        double trial[] = {prior[MEAN], prior[SHAPE]};
        double information = 1 + count * (which == MEAN ? prior[SHAPE] : 1);
        trial[which] *= exp(STRIDE * random_normal(rng) / sqrt(information));
        double log_ratio = prior_log_density(trial, r->density, count, sum, logs) -
                           prior_log_density(prior, r->density, count, sum, logs);
        if (accepted(log_ratio, rng)) prior[which] = trial[which];
    }
}

/* Redraw the free values, given the `ties` between roles and the expected `pairs`.
 *
 * Given those, a value's posterior is a Gamma. If the `absent` ties are listed, then such draws are
 * proposals, which the exact Bernoulli likelihood accepts or refuses.
 */
void draw_rates(const Rates *r, Size n, const double *ties, const double *pairs, const double *pi,
                const lanes *absent, const lanes *shares, double *work, Rng *rng) {
    const Index size = r->n_values;
    double *seen = work, *exposed = seen + size, *trial = exposed + size;
    for (Index i = 0; i < size; i++) seen[i] = exposed[i] = 0;
    for (Index cell = 0; cell < r->k * r->k; cell++) {
        seen[r->cells[cell]] += ties[cell] * (r->coefficients[cell] > 0);
        exposed[r->cells[cell]] += pairs[cell] * r->coefficients[cell];
    }
    /* Each batch, and then each pool as a whole. With nothing to refuse them, all are one batch. */
    const Index batches = absent ? r->k : 1;
    for (Index move = 0; move < batches + r->n_pools; move++) {
        const Index pool = move - batches;
        double scale = pool >= 0 ? draw_scale(r, pool, seen, exposed, rng) : 1;
        for (Index i = 0; i < size; i++) {
            trial[i] = r->values[i] * (r->pools[i] == pool ? scale : 1);
            if (pool >= 0 || (absent && r->batches[i] != move)) continue;
            const double *prior = r->priors + 2 * r->pools[i];
            double shape = prior[SHAPE] + seen[i], rate = prior[SHAPE] / prior[MEAN] + exposed[i];
            trial[i] =
                larger(capped_gamma(shape, rate, r->values[i], r->cap, rng), 1e-30 * r->density);
        }
        double correction = rate_correction(r, n, trial, exposed, pi, absent, shares, trial + size);
        if (!accepted(correction, rng)) continue;
        for (Index i = 0; i < size; i++) r->values[i] = trial[i];
        if (pool >= 0) r->priors[2 * pool + MEAN] *= scale;
    }
    for (Index pool = 0; pool < r->n_pools; pool++) draw_prior(r, pool, rng);
}
