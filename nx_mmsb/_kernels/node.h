/* A node's likelihood as a function of its own block, at a cost that follows the lists and not k.
 *
 * It has a *factor* for each link, Σ_h B_gh u_h, where u is the partner's message. After those
 * comes the exposure of each period: the ties that the node would expect, were it wholly in g.
 * Each is a sum of *terms*: a loading times the row of the tables for one state.
 */
#pragma once

#include <stdlib.h>

#include "lanes.h"

/* The node whose turn it is, and room for its sums. */
typedef struct {
    const Beliefs *b;
    const Links *links;
    const Pairs *pairs;
    const Model *model;
    bool is_narrow;        /* Every list has one row. If that is a constant, loops over rows go. */
    Index head, tail;      /* Its periods. */
    Index row, width;      /* Its list. */
    Index first_end, ends; /* Its links. */
    Index *term_indptr;    /* By factor. Before the first come all the states that there are. */
    uint32_t *states;      /* By term. */
    float *loadings;       /* By term. */
    Index first_met, met;  /* A run of `states` in which each of its terms' states occurs. */
    lanes *by_state, *unpacked;
    lanes *likelihoods; /* By factor and row. */
    lanes *ratios;      /* Likewise. They become the new messages, and the new membership. */
    void *extra, *memory;
} Node;

STEP Index first_end_of(const Links *links, Index p) { return links->indptr[p * links->kinds]; }
STEP float weight_of(const Links *links, Index e) { return links->weights ? links->weights[e] : 1; }
STEP Index width_of(const Node *node, Index p) {
    return node->is_narrow ? 1 : node->b->rows[p + 1] - node->b->rows[p];
}
STEP Index row_of(const Node *node, Index p) { return node->is_narrow ? p : node->b->rows[p]; }
STEP lanes message_row(const Beliefs *b, Index row) {
    return load_row(b->messages, b->halves, row);
}

/* One of the node's own messages, in float32. */
STEP const lanes *own_message(Node *node, Index offset) {
    const Beliefs *b = node->b;
    if (b->halves > LANES) return (const lanes *)b->messages + offset;
    for (Index v = 0; v < node->width; v++) node->unpacked[v] = message_row(b, offset + v);
    return node->unpacked;
}

/* Where the exposure of the period p is, in `likelihoods`. */
STEP Index exposure_of(const Node *node, Index p) {
    return (node->ends + p - node->head) * node->width;
}

/* Row v of the loadings of some `shares`, in the list that begins at `row`. */
STEP lanes loadings_of(const Beliefs *b, const lanes *shares, Index row, Index v) {
    return shares[v] + shares[0][0] * b->rest_loadings[row + v];
}

/* Shares times likelihoods, which is a chance, and so never quite 0. */
STEP float dot(const lanes *shares, const lanes *likelihoods, Index width) {
    lanes products = fill(0);
    for (Index v = 0; v < width; v++) products += shares[v] * likelihoods[v];
    return total(at_least(products, 0)) + 1e-30f;
}

/* Room for any node from `first` to `stop`, with `extra` bytes a period. Free its `memory`. */
STEP Node make_room(const Beliefs *b, const Pairs *pairs, const Model *model, Index first,
                    Index stop, size_t extra) {
    Index periods = 1, factors = 0, vectors = 0, states = model->states;
    for (Index i = first; i < stop; i++) {
        Index head = b->heads[i], tail = b->heads[i + 1];
        Index ends = first_end_of(b->links, tail) - first_end_of(b->links, head);
        Index corrections = pairs->correction_indptr[tail * pairs->sides] -
                            pairs->correction_indptr[head * pairs->sides];
        if (tail - head > periods) periods = tail - head;
        if (ends + tail - head > factors) factors = ends + tail - head;
        if (ends + corrections > vectors) vectors = ends + corrections;
    }
    Index terms = states + (vectors + 2) * b->widest * LANES, rows = factors * b->widest;
    Node node = {.b = b, .links = b->links, .pairs = pairs, .model = model};
    node.memory =
        malloc((1 + states + b->widest + 2 * rows) * sizeof(lanes) + periods * extra +
               (factors + 1) * sizeof(Index) + terms * (sizeof(float) + sizeof(uint32_t)));
    if (!node.memory) return node;
    node.by_state = (lanes *)((char *)node.memory + -(uintptr_t)node.memory % sizeof(lanes));
    node.unpacked = node.by_state + states;
    node.likelihoods = node.unpacked + b->widest;
    node.ratios = node.likelihoods + rows;
    node.extra = node.ratios + rows;
    node.term_indptr = (Index *)((char *)node.extra + periods * extra);
    node.states = (uint32_t *)(node.term_indptr + factors + 1);
    node.loadings = (float *)(node.states + terms);
    node.term_indptr[0] = states;
    for (Index state = 0; state < states; state++) node.states[state] = state;
    return node;
}

/* Append the terms of one row of a partner's list. Returns where the next will go. */
STEP Index add_terms(Node *node, Index term, Index kind, Index row, lanes loadings) {
    const Index k = node->b->k;
    *(lanes *)(node->loadings + term) = loadings;
    *(bits *)(node->states + term) =
        ((const bits *)node->b->blocks)[row] + (uint32_t)(kind * (k + 1));
    return term + (k < LANES ? k + 1 : LANES);
}

/* The first row of the message that arrives by the end e. */
STEP Index message_to(const Node *node, Index e) {
    Index q = node->links->partners[e];
    return node->b->offsets[q] + node->links->reverse[e] * width_of(node, q);
}

/* Ask early for where a message is, and later for the message. */
STEP void prefetch_messages(const Node *node, Index e) {
    const Beliefs *b = node->b;
    if (e + 6 * AHEAD >= node->links->ends) return;
    Index far = node->links->partners[e + 6 * AHEAD], near = node->links->partners[e + 3 * AHEAD];
    prefetch(b->offsets + far);
    if (!node->is_narrow) prefetch(b->rows + far);
    prefetch(b->blocks + row_of(node, near) * LANES);
    prefetch(b->rest_loadings + row_of(node, near));
    prefetch(b->messages + message_to(node, e + 3 * AHEAD) * b->halves);
}

/* List the terms: of each partner's message, and then of the corrections to each exposure. */
STEP void collect_terms(Node *node) {
    const Beliefs *b = node->b;
    const Links *links = node->links;
    const Pairs *pairs = node->pairs;
    Index *indptr = node->term_indptr, all_states = *indptr, term = all_states;
    for (Index p = node->head; p < node->tail; p++)
        for (Index kind = 0; kind < links->kinds; kind++) {
            const Index *run = links->indptr + p * links->kinds + kind;
            for (Index e = run[0], end = run[1]; e < end; e++) {
                prefetch_messages(node, e);
                Index q = links->partners[e], row = row_of(node, q), message = message_to(node, e);
                float rest = message_row(b, message)[0];
                for (Index v = 0; v < width_of(node, q); v++) {
                    lanes loadings = message_row(b, message + v) + rest * b->rest_loadings[row + v];
                    term = add_terms(node, term, kind, row + v, loadings);
                }
                *++indptr = term;
            }
        }
    for (Index p = node->head; p < node->tail; p++) {
        for (Index side = 0; side < pairs->sides; side++) {
            const Index *run = pairs->correction_indptr + p * pairs->sides + side;
            for (Index e = run[0]; e < run[1]; e++) {
                Index q = pairs->corrected[e], row = row_of(node, q);
                float size = pairs->correction_weights[e] * pairs->theta[side * b->n + p] *
                             pairs->partner_theta[side * b->n + q];
                for (Index v = 0; v < width_of(node, q); v++)
                    term = add_terms(node, term, side, row + v,
                                     size * loadings_of(b, b->m + row, row, v));
            }
        }
        *++indptr = term;
    }
    /* Some states come twice, so it can be quicker to take every one that there is. */
    node->first_met = term < 2 * all_states ? all_states : 0;
    node->met = term < 2 * all_states ? term - all_states : all_states;
}

/* Add up the terms of every factor, for the blocks in row v of the list. */
STEP void sum_terms(Node *node, Index v) {
    const Model *model = node->model;
    const Pairs *pairs = node->pairs;
    const uint32_t *blocks = node->b->blocks + (node->row + v) * LANES, *states = node->states;
    const float *loadings = node->loadings;
    for (Index i = node->first_met; i < node->first_met + node->met; i++)
        node->by_state[states[i]] = gather(model->tables + states[i] * model->columns, blocks);
    for (Index factor = 0; factor < node->ends + node->tail - node->head; factor++) {
        lanes sum = fill(0);
        for (Index i = node->term_indptr[factor]; i < node->term_indptr[factor + 1]; i++)
            sum += loadings[i] * node->by_state[states[i]];
        node->likelihoods[factor * node->width + v] = sum;
    }
    for (Index p = node->head; p < node->tail; p++)
        for (Index layer = 0; layer < pairs->layers; layer++) {
            const Index *run = pairs->cell_indptr + pairs->cells[layer * pairs->n + p];
            double theta = pairs->theta[pairs->layer_sides[layer] * pairs->n + p];
            for (Index e = run[0]; e < run[1]; e++) {
                lanes field = gather(model->fields + pairs->reads[e] * model->columns, blocks);
                node->likelihoods[exposure_of(node, p) + v] +=
                    (float)(theta * pairs->weights[e]) * field;
            }
        }
}

/* Make it the turn of node i, and fill in its `likelihoods`. */
STEP void visit(Node *node, Index i) {
    const Beliefs *b = node->b;
    node->head = b->heads[i], node->tail = b->heads[i + 1];
    node->row = row_of(node, node->head), node->width = width_of(node, node->head);
    node->first_end = first_end_of(node->links, node->head);
    node->ends = first_end_of(node->links, node->tail) - node->first_end;
    collect_terms(node);
    for (Index v = 0; v < node->width; v++) sum_terms(node, v);
    if (b->k < LANES) return; /* There is no rest. */
    /* The first place holds the average of all blocks. Make it the average of the rest. */
    for (Index factor = 0; factor < node->ends + node->tail - node->head; factor++) {
        lanes *likelihood = node->likelihoods + factor * node->width, change = fill(0);
        for (Index v = 0; v < node->width; v++)
            change += b->rest_loadings[node->row + v] * likelihood[v];
        likelihood[0] += (lanes){total(change)};
    }
}
