/* The sampler's steps for the memberships and for α.
 *
 * Given everything else, π_p ∝ Dirichlet(α) · Π_ties (π_p · likelihood) · exp(−c · π_p), where a
 * tie's likelihood is B times the partner's π, and c is the exposure. Where absent ties are listed,
 * a draw from that is only a proposal, which the exact Bernoulli likelihood accepts or refuses.
 *
 * Over time, the rows from `head` to `tail` are a spell: periods of one node that share one π.
 */
#include "random.h"

/* The rows of `work`. From BY_SIDE on there is one for each side. */
enum { EXPOSURE, PROPOSAL, SCRATCH, OLD_MEANS, NEW_MEANS, BY_SIDE };

STEP double *room(const Memberships *s, Index row) { return s->work + row * s->k; }

STEP const double *prior_of(const Memberships *s, Index p) {
    return s->prior + (s->priors > 1 ? p * s->k : 0);
}

STEP void add(double *sums, double size, const double *row, Size k) {
    for (Index g = 0; g < k; g++) sums[g] += size * row[g];
}

/* The ties that these rows could expect, wholly in each block: on each side, and in all. */
static void expose(const Memberships *s, Index head, Index tail) {
    const Pairs *pairs = s->pairs;
    const Index n = pairs->n, k = s->k;
    for (Index i = 0; i < pairs->sides * k; i++) room(s, BY_SIDE)[i] = 0;
    for (Index p = head; p < tail; p++) {
        for (Index layer = 0; layer < pairs->layers; layer++) {
            const Index side = pairs->layer_sides[layer];
            const Index *run = pairs->cell_indptr + pairs->cells[layer * n + p];
            for (Index e = run[0]; e < run[1]; e++)
                add(room(s, BY_SIDE + side), pairs->weights[e] * pairs->theta[side * n + p],
                    s->totals + pairs->reads[e] * k, k);
        }
        for (Index side = 0; side < pairs->sides; side++) {
            const Index *run = pairs->correction_indptr + p * pairs->sides + side;
            for (Index e = run[0]; e < run[1]; e++) {
                Index q = side * n + pairs->corrected[e];
                double theta = pairs->theta[side * n + p] * pairs->partner_theta[q];
                add(room(s, BY_SIDE + side), pairs->correction_weights[e] * theta,
                    s->likelihoods + q * k, k);
            }
        }
    }
    for (Index g = 0; g < k; g++) {
        double sum = 0;
        for (Index side = 0; side < pairs->sides; side++) sum += room(s, BY_SIDE + side)[g];
        room(s, EXPOSURE)[g] = sum;
    }
}

/* Give these rows a new π, and bring the sums into step. */
static void publish(const Memberships *s, Index head, Index tail, const double *pi) {
    const Pairs *pairs = s->pairs;
    const Index n = pairs->n, k = s->k, padded_n = (n + LANES - 1) / LANES * LANES;
    for (Index p = head; p < tail; p++) {
        for (Index g = 0; g < k; g++) {
            s->pi[p * k + g] = pi[g];
            if (s->ties->n_listed) s->shares[g * padded_n + p] = pi[g];
            for (Index side = 0; side < pairs->sides; side++) {
                double *likelihood = s->likelihoods + (side * n + p) * k + g, sum = 0;
                for (Index h = 0; h < k; h++) sum += s->tables[(side * k + g) * k + h] * pi[h];
                room(s, BY_SIDE + side)[g] = sum - *likelihood;
                *likelihood = sum;
            }
        }
        for (Index layer = 0; layer < pairs->layers; layer++) {
            const Index side = pairs->layer_sides[layer];
            const Index *run = pairs->cell_indptr + pairs->cells[layer * n + p];
            for (Index e = run[0]; e < run[1]; e++)
                add(s->totals + pairs->writes[e] * k,
                    pairs->weights[e] * pairs->partner_theta[side * n + p], room(s, BY_SIDE + side),
                    k);
        }
    }
}

/* Of Π (π · likelihood)^value · exp(−c · π), at the `new` π over the present one. */
static double poisson_log_ratio(const Memberships *s, Index head, Index tail, const double *new) {
    const Ties *ties = s->ties;
    const double *old = s->pi + head * s->k;
    LogSum sum = {0, 1};
    for (Index g = 0; g < s->k; g++) sum.logs += room(s, EXPOSURE)[g] * (old[g] - new[g]);
    for (Index tie = ties->indptr[head]; tie < ties->indptr[tail]; tie++) {
        const double *likelihood = s->likelihoods + ties->partners[tie] * s->k;
        double before = 0, after = 0;
        for (Index g = 0; g < s->k; g++)
            before += old[g] * likelihood[g], after += new[g] * likelihood[g];
        add_log(&sum, ties->values[tie], after / before);
    }
    return value_of(sum);
}

/* What changes in that ratio where the absent ties take the exposure's place. */
static double bernoulli_correction(const Memberships *s, Index p, const double *new) {
    const Ties *ties = s->ties;
    const Index n = ties->n, k = s->k, width = (n + LANES - 1) / LANES;
    const double *old = s->pi + p * k;
    double sum = 0, *old_means = room(s, OLD_MEANS), *new_means = room(s, NEW_MEANS);
    for (Index i = 0; i < ties->n_listed; i++) {
        Index side = ties->listed[i];
        for (Index g = 0; g < k; g++) sum += room(s, BY_SIDE + side)[g] * (new[g] - old[g]);
        times(old, s->tables + side * k * k, k, old_means);
        times(new, s->tables + side * k * k, k, new_means);
        sum += absence_log_ratio(ties->absent + (i * n + p) * width, (const lanes *)s->shares, n, k,
                                 old_means, new_means);
    }
    return sum;
}

/* Replace a Dirichlet's parameters by a draw. */
static void draw_dirichlet(double *x, Size k, Rng *rng) {
    double top = -INFINITY, sum = 0;
    for (Index g = 0; g < k; g++) top = larger(top, x[g] = random_log_gamma(x[g], rng));
    for (Index g = 0; g < k; g++) sum += x[g] = exp(larger(x[g] - top, -100));
    for (Index g = 0; g < k; g++) x[g] = larger(x[g] / sum, LEAST_SHARE);
}

/* Gibbs' step: draw the node's roles, given which its π is a Dirichlet.
 *
 * exp(−c · π) is proportional to exp((max c − c) · π), which is the total chance of Poisson counts
 * with the means (max c − c_g) π_g. Those count as further roles.
 */
STEP void propose_by_roles(const Memberships *s, Index head, Index tail, double *new, Rng *rng) {
    const Ties *ties = s->ties;
    const Index k = s->k;
    const double *pi = s->pi + head * k, *c = room(s, EXPOSURE);
    double most = c[0];
    for (Index g = 1; g < k; g++) most = larger(most, c[g]);
    for (Index g = 0; g < k; g++)
        new[g] = prior_of(s, head)[g] + random_poisson((most - c[g]) * pi[g], rng);
    for (Index tie = ties->indptr[head]; tie < ties->indptr[tail]; tie++)
        deal(units_of(ties->values[tie], rng), pi, s->likelihoods + ties->partners[tie] * k, k, new,
             room(s, SCRATCH), rng);
    draw_dirichlet(new, k, rng);
}

/* Divide the sum of two shares afresh, by their prior.
 *
 * With a small α, roles and π hold each other in place. This lets a node jump between corners.
 */
STEP void propose_a_trade(const Memberships *s, Index p, double *new, Rng *rng) {
    const Index k = s->k;
    double sum = 0, *cumulative = room(s, SCRATCH);
    for (Index g = 0; g < k; g++) cumulative[g] = sum += new[g] = s->pi[p * k + g];
    Index g = random_index(cumulative, k, rng);
    Index h = (g + 1 + whole_part(random_uniform(rng) * (k - 1))) % k;
    double log_odds = random_log_gamma(prior_of(s, p)[g], rng);
    log_odds -= random_log_gamma(prior_of(s, p)[h], rng);
    double odds = exp(smaller(larger(log_odds, -100), 100)), both = new[g] + new[h];
    new[g] = larger(both * odds / (1 + odds), LEAST_SHARE);
    new[h] = larger(both / (1 + odds), LEAST_SHARE);
}

/* Redraw π for one spell after another, by both moves. */
void draw_memberships(const Memberships *s, Size spells, const Index *heads, Rng *rng) {
    double *new = room(s, PROPOSAL);
    for (Index i = 0; i < spells; i++) {
        Index head = heads[i], tail = heads[i + 1];
        double *pi = s->pi + head * s->k;
        expose(s, head, tail);
        for (int is_trade = 0; is_trade < 2; is_trade++) {
            if (is_trade) propose_a_trade(s, head, new, rng);
            else propose_by_roles(s, head, tail, new, rng);
            double log_ratio = 0, change = 0;
            for (Index g = 0; g < s->k; g++) change += fabs(new[g] - pi[g]);
            if (is_trade && change > 0) log_ratio = poisson_log_ratio(s, head, tail, new);
            if (change > ROUNDING) log_ratio += bernoulli_correction(s, head, new);
            if (accepted(log_ratio, rng))
                for (Index g = 0; g < s->k; g++) pi[g] = new[g];
        }
        publish(s, head, tail, pi);
    }
}

/* For each row, propose from the prior whether it keeps its π, and otherwise a new one.
 *
 * A row is `fresh` if a spell begins there. The rest of the row's spell goes along, so the
 * likelihood of those rows alone decides.
 */
void draw_changes(const Memberships *s, const double *keeps, bool *fresh, Rng *rng) {
    const Index n = s->ties->n, k = s->k;
    double *new = room(s, PROPOSAL);
    for (Index head = 0; head < n; head++) {
        bool is_fresh = random_uniform(rng) >= keeps[head];
        if (!is_fresh && (!fresh[head] || head == 0)) continue;
        Index tail = head + 1;
        while (tail < n && !fresh[tail]) tail++;
        const double *source = is_fresh ? prior_of(s, head) : s->pi + (head - 1) * k;
        for (Index g = 0; g < k; g++) new[g] = source[g];
        if (is_fresh) draw_dirichlet(new, k, rng);
        expose(s, head, tail);
        if (accepted(poisson_log_ratio(s, head, tail, new), rng)) {
            fresh[head] = is_fresh;
            publish(s, head, tail, new);
        }
    }
}

/* The posterior of log α. Under its prior, α / α₀ and α₀ / (1 + α₀) are uniform. */
static double alpha_log_density(const double *alpha, Size n, Size k, const double *logs,
                                const double *censored) {
    double sum = 0, density = 0;
    for (Index g = 0; g < k; g++) {
        sum += alpha[g];
        density += alpha[g] * logs[g] - n * lgamma(alpha[g]) + (1 - censored[g]) * log(alpha[g]);
    }
    return density + n * lgamma(sum) - (k - 1) * log(sum) - 2 * log1p(sum);
}

/* Metropolis steps for α, whose total is at `most` this, given n memberships.
 *
 * A share at LEAST_SHARE is censored: only that it is no larger counts. Its exact logarithm would
 * pin α far more tightly than the ties do, and the chain would crawl.
 */
void draw_alpha(Size n, Size k, const double *pi, double *alpha, double most, double *work,
                Rng *rng) {
    double *logs = work, *censored = work + k, *trial = work + 2 * k;
    for (Index g = 0; g < k; g++) {
        LogSum sum = {0, 1};
        Index count = 0;
        for (Index p = 0; p < n; p++)
            add_log(&sum, 1, pi[p * k + g]), count += pi[p * k + g] <= LEAST_SHARE;
        logs[g] = value_of(sum), censored[g] = count;
    }
    double now = alpha_log_density(alpha, n, k, logs, censored);
    for (Index turn = 0; turn < ALPHA_STEPS * (k + 1); turn++) {
        Index which = turn % (k + 1); /* Each entry in turn, and then all at once. */
        double seen = 1, sum = 0;
        for (Index g = 0; g < k; g++)
            if (which == g || which == k) seen += n - censored[g];
        double factor = exp(STRIDE * random_normal(rng) / sqrt(seen));
        for (Index g = 0; g < k; g++)
            sum += trial[g] = alpha[g] * (which == g || which == k ? factor : 1);
        double then = alpha_log_density(trial, n, k, logs, censored);
        if (sum <= most && accepted(then - now, rng)) {
            now = then;
            for (Index g = 0; g < k; g++) alpha[g] = trial[g];
        }
    }
}

/* Take a proposal, and return its log-likelihood ratio. */
double probe_membership(const Memberships *s, Index p, const double *proposal) {
    expose(s, p, p + 1);
    double log_ratio =
        poisson_log_ratio(s, p, p + 1, proposal) + bernoulli_correction(s, p, proposal);
    publish(s, p, p + 1, proposal);
    return log_ratio;
}

void probe_variates(Size count, double size, double chance, double *out, Rng *rng) {
    for (Index i = 0; i < count; i++) {
        *out++ = random_normal(rng);
        *out++ = random_gamma(size, rng);
        *out++ = random_poisson(size, rng);
        *out++ = random_binomial(whole_part(size), chance, rng);
    }
}
