/* Which blocks each node lists, and moving its shares when that changes. */
#include "node.h"

/* A block takes another's place only with this many times its claim, lest the lists flicker. */
#define MARGIN 2.0f

STEP float larger(float x, float y) { return x > y ? x : y; }

STEP void add_row(float *sums, float size, const float *table, Index row, Size columns) {
    const lanes *terms = (const lanes *)(table + row * columns);
    for (Index v = 0; v < columns / LANES; v++) ((lanes *)sums)[v] += size * terms[v];
}

/* For each of the k blocks, Σ_links likelihood / chance, less its excess exposure.
 *
 * That is the slope of the log-likelihood toward the block, plus the degree, which is returned.
 */
STEP float score_blocks(Node *node, float *scores) {
    const Beliefs *b = node->b;
    const Pairs *pairs = node->pairs;
    const Model *model = node->model;
    const uint32_t *met = node->states + node->first_met;
    float *by_state = (float *)node->by_state;
    double degree = 0, expected = 0;
    for (Index i = 0; i < node->met; i++) by_state[met[i]] = 0;
    for (Index factor = 0; factor < node->ends + node->tail - node->head; factor++) {
        const lanes *likelihood = node->likelihoods + factor * node->width;
        float scale = -1;
        if (factor < node->ends) {
            const lanes *message = own_message(node, b->offsets[node->head] + factor * node->width);
            float weight = weight_of(node->links, node->first_end + factor);
            degree += weight, scale = weight / dot(message, likelihood, node->width);
        } else {
            const lanes *m = b->m + b->rows[node->head + factor - node->ends];
            expected += dot(m, likelihood, node->width);
        }
        for (Index i = node->term_indptr[factor]; i < node->term_indptr[factor + 1]; i++)
            by_state[node->states[i]] += scale * node->loadings[i];
    }
    for (Index g = 0; g < model->columns; g++) scores[g] = expected;
    for (Index i = 0; i < node->met; i++) {
        if (by_state[met[i]])
            add_row(scores, by_state[met[i]], model->tables, met[i], model->columns);
        by_state[met[i]] = 0; /* The state may come again. */
    }
    for (Index p = node->head; p < node->tail; p++)
        for (Index layer = 0; layer < pairs->layers; layer++) {
            const Index *run = pairs->cell_indptr + pairs->cells[layer * pairs->n + p];
            double theta = pairs->theta[pairs->layer_sides[layer] * pairs->n + p];
            for (Index e = run[0]; e < run[1]; e++)
                add_row(scores, -theta * pairs->weights[e], model->fields, pairs->reads[e],
                        model->columns);
        }
    return degree;
}

/* Turn each score into a *claim*: a guess at the roles that the node would play in that block.
 *
 * To first order that is α × score / degree. Each role makes the next likelier, which multiplies it
 * by a geometric series. Where that diverges, the block beats those that are listed. One stray tie
 * can make it diverge too, so this returns how many blocks have enough roles to first order.
 */
STEP Index guess_roles(const float *alpha, Index k, float degree, float *scores) {
    double strength = 0;
    int wanted = 0;
    for (Index g = 0; g < k; g++) strength += alpha[g];
    const float other_ties = larger(degree - 1, 0), first = 1 / (strength + other_ties);
    const float growth = other_ties / larger(degree, 1) / (strength + degree);
    for (Index g = 0; g < k; g++) {
        float score = larger(scores[g], 1e-3f), roles = alpha[g] * score * first;
        scores[g] = roles / larger(1 - score * growth, (alpha[g] < 1 ? alpha[g] : 1) + 1e-20f);
        wanted += roles > ENOUGH_ROLES;
    }
    return wanted;
}

/* Let the strongest claims take the places of the weakest. The first place is the rest's. */
STEP void admit(uint32_t *list, Index places, Index k, float *claims, float *held) {
    for (Index i = 0; i < places; i++) held[i] = claims[list[i]];
    for (Index i = 0; i < places; i++) claims[list[i]] = -1;
    for (;;) {
        Index weakest = 1, best = k;
        for (Index i = 2; i < places; i++)
            if (held[i] < held[weakest]) weakest = i;
        float most = larger(held[weakest], 0);
        for (Index g = 0; g < k; g++)
            if (claims[g] > most) best = g, most = claims[g];
        if (best == k) return;
        list[weakest] = best, held[weakest] = most, claims[best] = -1;
    }
}

/* Write each node's new list to `lists`, where it has one more row than it has now. */
bool revise(const Beliefs *b, const Pairs *pairs, const Model *model, Size priors, Index first,
            Index stop, const float *prior, uint32_t *lists) {
    Node node = make_room(b, pairs, model, first, stop, model->columns * sizeof(float));
    if (!node.memory) return false;
    const Index k = b->k;
    float *claims = node.extra;
    for (Index i = first; i < stop; i++) {
        visit(&node, i);
        float degree = score_blocks(&node, claims);
        Index wanted = guess_roles(prior + (priors > 1 ? node.head * k : 0), k, degree, claims);
        Index places = node.width * LANES, used = 0;
        uint32_t *list = lists + (node.row + i) * LANES;
        for (Index place = 0; place < places + LANES; place++) list[place] = k;
        for (Index place = 0; place < places; place++) {
            uint32_t block = list[place] = b->blocks[node.row * LANES + place];
            float roles = 0;
            for (Index p = node.head; p < node.tail; p++)
                roles += b->links->degrees[p] * ((const float *)(b->m + b->rows[p]))[place];
            bool is_used = roles > ENOUGH_ROLES || place == 0;
            claims[block] = is_used ? INFINITY : MARGIN * larger(claims[block], roles);
            used += is_used;
        }
        bool is_full = places <= wanted || places <= used;
        if (is_full && places <= degree && places < k) places += LANES;
        claims[k] = -1;
        admit(list, places, k, claims, node.loadings);
    }
    free(node.memory);
    return true;
}

/* Each node has `counts` vectors of `shares`. Widen them in place, from `before` to `widths` rows.
 *
 * By row of the new lists, `kept` is 1 where the block stays. The other blocks join the rest, which
 * is then dealt out in these `parts`.
 */
void relist(Size n, Size length, Size n_rows, Size halves, uint16_t *shares, const Index *widths,
            const Index *before, const Index *counts, const lanes *kept, const lanes *parts) {
    Index from = 0, to = length, row = n_rows;
    for (Index p = 0; p < n; p++) from += counts[p] * before[p];
    for (Index p = n - 1; p >= 0; p--) {
        row -= widths[p];
        for (Index i = 0; i < counts[p]; i++) {
            from -= before[p], to -= widths[p];
            lanes rest = fill(0);
            for (Index v = 0; v < before[p]; v++)
                rest += load_row(shares, halves, from + v) * (1 - kept[row + v]);
            for (Index v = widths[p] - 1; v >= 0; v--) {
                lanes own = v < before[p] ? load_row(shares, halves, from + v) : fill(0);
                store_row(shares, halves, to + v,
                          own * kept[row + v] + total(rest) * parts[row + v]);
            }
        }
    }
}
