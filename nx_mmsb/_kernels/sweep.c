/* The E step: belief propagation, one node after another.
 *
 * Each end of a link tells the other its membership as it would be without that link, so that no
 * link confirms its own guess. A node reads its partners' messages, finds the posterior of each of
 * its shares, and answers.
 */
#include "histories.h"
#include "node.h"

/* A smaller change in a share is not passed on to the fields before the sweep's end. */
#define NEGLIGIBLE 1e-4f

/* Where a run of nodes leaves its results. The first two begin at that run's own rows. */
typedef struct {
    lanes *m;
    uint16_t *messages;
    Index first_row, first_message;
    double *roles;
    lanes *integrals;
    float *chances;
    LogSum by_links, by_ends;
} Results;

/* Of the shares in row v, in the period p. */
STEP Likelihood likelihood_of(Node *node, Index p, Index v) {
    const Beliefs *b = node->b;
    const Index width = node->width, end = first_end_of(node->links, p);
    const Index links = node->links->degrees[p], first = (end - node->first_end) * width;
    for (Index i = 0; i < links; i++) {
        const lanes *likelihood = node->likelihoods + first + i * width;
        const lanes *message = own_message(node, b->offsets[p] + i * width);
        lanes usual = at_least(mean_over_others(message, likelihood, width, v), TINY);
        node->ratios[first + i * width + v] =
            clip(likelihood[v] / usual, 1 / WIDEST_RATIO, WIDEST_RATIO);
    }
    const lanes *exposure = node->likelihoods + exposure_of(node, p);
    lanes slope = exposure[v] - mean_over_others(b->m + row_of(node, p), exposure, width, v);
    const float *weights = node->links->weights ? node->links->weights + end : NULL;
    return (Likelihood){slope, links, width, node->ratios + first + v, weights};
}

/* Leave the posterior means of row v in `ratios`: without each link, and then with all.
 *
 * `integrals` get log ∫ p(t) dt, over the likelihood at the present membership.
 */
STEP void infer(Node *node, Index p, Index v, lanes *integrals) {
    const Beliefs *b = node->b;
    const Index row = row_of(node, p) + v;
    Likelihood data = likelihood_of(node, p, v);
    Beta prior = beta_prior(b->prior + row - v, node->width, v);
    Points x;
    lanes mode = b->peaks[row], curvature = find_bump(prior, data, &mode);
    lay_points(prior, mode, curvature, &x);
    for (int j = 0; j < POINTS; j++) x.mass[j] += log_likelihood(data, x.t[j], x.rest[j]);
    lanes integral = normalise(x.mass, POINTS);
    if (integrals)
        integrals[row] = integral - log_likelihood(data, b->m[row], at_least(1 - b->m[row], SMALL));
    Moments posterior = moments(&x, POINTS);
    leave_out(data, &x, POINTS, posterior.mean);
    node->ratios[exposure_of(node, p) + v] = posterior.mean;
    b->peaks[row] = mode, b->mixing[row] = posterior.mixing * positive(b->prior[row]);
}

/* The same for all of a node's periods together. */
STEP void infer_over_time(Node *node, Index v, const Grid *grid, const History *history) {
    const Beliefs *b = node->b;
    Period *periods = node->extra;
    for (Index p = node->head; p < node->tail; p++) {
        Period *now = periods + (p - node->head);
        Beta prior = beta_prior(b->prior + row_of(node, p), node->width, v);
        now->data = likelihood_of(node, p, v);
        lay_grid(grid, prior, now);
        forward(p > node->head ? now - 1 : NULL, now, history->keeps[p]);
    }
    for (Index p = node->tail - 1; p >= node->head; p--) {
        Period *now = periods + (p - node->head);
        Index row = row_of(node, p) + v;
        lanes used = positive(b->prior[row]), bayes_factor, fresh_mean;
        if (p > node->head) {
            backward(now - 1, now, history->keeps[p], &bayes_factor, &fresh_mean);
            history->bayes_factors[row] = used * bayes_factor + (1 - used);
            history->if_fresh[row] = used * fresh_mean;
        }
        weigh(&now->x, now->predicted, now->later); /* Given the other periods. */
        Moments prior = moments(&now->x, GRID);
        history->means[row] = used * prior.mean, history->mixing[row] = used * prior.mixing;
        weigh(&now->x, now->x.mass, now->emission); /* Given all. */
        Moments posterior = moments(&now->x, GRID);
        leave_out(now->data, &now->x, GRID, posterior.mean);
        node->ratios[exposure_of(node, p) + v] = posterior.mean;
        b->mixing[row] = used * posterior.mixing;
    }
}

/* Scale the places that are in use to sum to `sum`. */
STEP void rescale(lanes *shares, const lanes *prior, Index width, float sum) {
    lanes sums = fill(0);
    for (Index v = 0; v < width; v++)
        sums += shares[v] = at_least(shares[v], SMALL) * positive(prior[v]);
    float scale = sum / total(sums);
    for (Index v = 0; v < width; v++) shares[v] *= scale;
}

/* Tell the fields that the node's loading on a block has changed in the period p. */
STEP void update_fields(const Node *node, Index p, Index block, float change) {
    const Pairs *pairs = node->pairs;
    const Model *model = node->model;
    for (Index layer = 0; layer < pairs->layers; layer++) {
        const Index side = pairs->layer_sides[layer], state = side * (node->b->k + 1) + block;
        const Index *run = pairs->cell_indptr + pairs->cells[layer * pairs->n + p];
        const lanes *table = (const lanes *)(model->tables + state * model->columns);
        for (Index e = run[0]; e < run[1]; e++) {
            lanes *field = (lanes *)(model->fields + pairs->writes[e] * model->columns);
            float size = change * pairs->weights[e] * pairs->partner_theta[side * pairs->n + p];
            for (Index v = 0; v < model->columns / LANES; v++) field[v] += size * table[v];
        }
    }
}

/* Move the messages and the membership of the period p a `step` of the way to the new ones. */
STEP void answer(Node *node, Index p, float step, Results *out) {
    const Beliefs *b = node->b;
    const Index row = row_of(node, p), width = node->width, end = first_end_of(node->links, p);
    for (Index i = 0; i < node->links->degrees[p]; i++) {
        Index place = (end + i - node->first_end) * width, offset = b->offsets[p] + i * width;
        lanes *message = node->ratios + place;
        rescale(message, b->prior + row, width, step);
        for (Index v = 0; v < width; v++) {
            message[v] += (1 - step) * message_row(b, offset + v);
            store_row(out->messages, b->halves, offset + v - out->first_message, message[v]);
        }
        if (out->integrals)
            add_log(&out->by_ends, weight_of(node->links, end + i),
                    dot(b->m + row, node->likelihoods + place, width));
    }
    lanes *m = node->ratios + exposure_of(node, p);
    rescale(m, b->prior + row, width, step);
    for (Index v = 0; v < width; v++) m[v] += (1 - step) * b->m[row + v];
    for (Index v = 0; v < width; v++) {
        lanes change = loadings_of(b, m, row, v) - loadings_of(b, b->m + row, row, v);
        for (int i = 0; i < LANES; i++)
            if (fabsf(change[i]) >= NEGLIGIBLE)
                update_fields(node, p, b->blocks[(row + v) * LANES + i], change[i]);
    }
    for (Index v = 0; v < width; v++) out->m[row + v - out->first_row] = m[v];
}

/* Add up φ_gh / B_gh = u_g u_h / chance, over the links whose other end has answered too. */
STEP void add_roles(Node *node, Index v, Results *out) {
    const Beliefs *b = node->b;
    const uint32_t *states = node->states, *met = states + node->first_met;
    const float *loadings = node->loadings;
    lanes *by_state = node->by_state;
    for (Index i = 0; i < node->met; i++) by_state[met[i]] = fill(0);
    for (Index factor = 0; factor < node->ends; factor++) {
        Index e = node->first_end + factor;
        if (node->links->partners[e] > node->head) continue;
        const lanes *message = node->ratios + factor * node->width;
        float weight = weight_of(node->links, e);
        float chance = dot(message, node->likelihoods + factor * node->width, node->width);
        lanes own = weight / chance * loadings_of(b, message, node->row, v);
        for (Index i = node->term_indptr[factor]; i < node->term_indptr[factor + 1]; i++)
            by_state[states[i]] += loadings[i] * own;
        if (v > 0) continue;
        add_log(&out->by_links, weight, chance);
        if (out->chances) out->chances[e] = chance;
    }
    for (Index i = 0; i < node->met; i++) {
        scatter(out->roles + met[i] * (b->k + 1), b->blocks + (node->row + v) * LANES,
                by_state[met[i]]);
        by_state[met[i]] = fill(0); /* The state may come again. */
    }
}

STEP void sweep_nodes(Node node, bool is_narrow, const History *history, Index first, Index stop,
                      const float *step_sizes, Results *out) {
    const Grid grid = history ? make_grid() : (Grid){0};
    node.is_narrow = is_narrow;
    for (Index i = first; i < stop; i++) {
        visit(&node, i);
        for (Index v = 0; v < node.width; v++) {
            if (history) infer_over_time(&node, v, &grid, history);
            else
                for (Index p = node.head; p < node.tail; p++) infer(&node, p, v, out->integrals);
        }
        for (Index p = node.head; p < node.tail; p++) answer(&node, p, step_sizes[node.head], out);
        for (Index v = 0; v < node.width; v++) add_roles(&node, v, out);
    }
}

/* Update the nodes from `first` to `stop`, and add Σ φ / B to `roles`, by state and own block.
 *
 * `logs` gets Σ log p(link | all other links) over the links, which are also the `chances`.
 * If `integrals` are wanted, it then gets Σ log p(link | m) over the ends.
 */
bool sweep(const Beliefs *b, const Pairs *pairs, const Model *model, const History *history,
           Index first, Index stop, const float *step_sizes, lanes *new_m, uint16_t *new_messages,
           double *roles, double *logs, lanes *integrals, float *chances) {
    Node node = make_room(b, pairs, model, first, stop, history ? sizeof(Period) : 0);
    if (!node.memory) return false;
    Results out = {new_m,
                   new_messages,
                   b->rows[b->heads[first]],
                   b->offsets[b->heads[first]],
                   roles,
                   integrals,
                   chances,
                   {0, 1},
                   {0, 1}};
    if (b->widest == 1) sweep_nodes(node, true, history, first, stop, step_sizes, &out);
    else sweep_nodes(node, false, history, first, stop, step_sizes, &out);
    logs[0] = value_of(out.by_links), logs[1] = value_of(out.by_ends);
    free(node.memory);
    return true;
}

/* Add up the loadings of all memberships into the `totals` of `Pairs`.
 *
 * corrections[side, h, g] gets what the totals have wrong of the expected pairs, on sending sides.
 */
void tally(const Beliefs *b, const Pairs *pairs, const bool *is_sending, double *totals,
           double *corrections) {
    const Index n = b->n, columns = b->k + 1, used = columns < LANES ? columns : LANES;
    for (Index p = 0; p < n; p++)
        for (Index row = b->rows[p], v = 0; v < b->widths[p]; v++) {
            const uint32_t *blocks = b->blocks + (row + v) * LANES;
            lanes own = loadings_of(b, b->m + row, row, v);
            for (Index layer = 0; layer < pairs->layers; layer++) {
                const Index *run = pairs->cell_indptr + pairs->cells[layer * n + p];
                double theta = pairs->partner_theta[pairs->layer_sides[layer] * n + p];
                for (Index e = run[0]; e < run[1]; e++)
                    scatter(totals + pairs->writes[e] * columns, blocks,
                            (float)(theta * pairs->weights[e]) * own);
            }
            for (Index side = 0; side < pairs->sides; side++) {
                const Index *run = pairs->correction_indptr + p * pairs->sides + side;
                for (Index e = run[0]; is_sending[side] && e < run[1]; e++) {
                    Index q = pairs->corrected[e], other = b->rows[q];
                    float size = pairs->correction_weights[e] * pairs->theta[side * n + p] *
                                 pairs->partner_theta[side * n + q];
                    for (Index w = 0; w < b->widths[q]; w++) {
                        lanes partner = size * loadings_of(b, b->m + other, other, w);
                        for (Index i = 0; i < used; i++) {
                            Index state = side * columns + b->blocks[(other + w) * LANES + i];
                            scatter(corrections + state * columns, blocks, partner[i] * own);
                        }
                    }
                }
            }
        }
}
