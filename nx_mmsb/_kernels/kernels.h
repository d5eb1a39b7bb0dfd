/* What Python can call, and what each call must be given. `sampler.h` has the rest.
 *
 * `border.py` reads this file, so a field or an argument has a line to itself. The `//` comment
 * after it is a contract, in Python: an array's shape, and then a condition on the values.
 *
 *   Size         is not passed. It is read off the shapes, and means the same throughout a call.
 *   optional     lets the array be None, which arrives as NULL.
 *   below(x)     says that every entry is from 0 to x − 1.
 *   runs(x)      says that the entries rise from 0 to x, as those of a CSR `indptr` do.
 *   steps(x, y)  says that x rises by the entries of y.
 *   alike(x, y)  says that y cuts x into runs, in each of which x is constant.
 *   padded(x)    is x rounded up to whole lanes.
 *
 * A kernel that returns a bool returns false if it could not get the memory to work in.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* The numbers that the processor's vector unit takes at once. */
#define LANES 8
/* Keeps a share from 0. */
#define SMALL 1e-12f
/* A block stays in a node's list while the node plays this many roles in it. */
#define ENOUGH_ROLES 0.1f

typedef int64_t Index, Size;
/* Eight float32, which take + − × ÷ together. */
typedef float lanes __attribute__((vector_size(32), aligned(4)));

#ifdef _WIN32
#define KERNEL __declspec(dllexport)
#else
#define KERNEL __attribute__((visibility("default")))
#endif
/* A part of a kernel. */
#define STEP static inline __attribute__((always_inline))

/* ---- The network ---- */

/* An n×n CSR matrix. */
typedef struct {
    Size n;
    Size entries;
    const Index *indptr;      // [n + 1] runs(entries)
    const uint32_t *indices;  // [entries] below(n)
    const float *data;        // [entries]
} Rows;

/* Sums over each node's observed pairs, Σ_q w_pq θ_p θ_q x_q, without visiting the pairs.
 *
 * A *layer* is one side of one replicate. There a node adds itself to the totals that its *cell*
 * writes, and learns of its partners from those that the cell reads. Without pair covariates or
 * periods, a layer has one total. *Corrections* mend what the totals get wrong, such as the pair of
 * a node with itself.
 */
typedef struct {
    Size n;
    Size sides;
    Size layers;
    Size n_cells;
    Size n_weights;
    Size n_corrections;
    Index n_totals;
    const double *theta;               // [sides, n]
    const double *partner_theta;       // [sides, n]
    const Index *layer_sides;          // [layers] below(sides)
    const int32_t *cells;              // [layers, n] below(n_cells)
    const Index *cell_indptr;          // [n_cells + 1] runs(n_weights)
    const uint32_t *writes;            // [n_weights] below(n_totals)
    const uint32_t *reads;             // [n_weights] below(n_totals)
    const double *weights;             // [n_weights]
    const Index *correction_indptr;    // [n * sides + 1] runs(n_corrections)
    const uint32_t *corrected;         // [n_corrections] below(n)
    const double *correction_weights;  // [n_corrections]
} Pairs;

/* ---- The starts: starts.c. Their dense arrays are padded with zeros to whole lanes. ---- */

KERNEL bool multiply(
    const Rows *R,
    Size rows,
    Size columns,       // columns % LANES == 0 and columns > 0
    Index first,        // 0 <= first <= n - rows
    const lanes *X,     // [n, columns]
    lanes *out,         // [rows, columns]
    bool divide
);

KERNEL Index move_nodes(
    const Rows *A,
    Size count,
    const Index *nodes,     // [count] below(n)
    const double *degrees,  // [n]
    double scale,
    double *volumes,        // [n]
    int32_t *parts,         // [n] below(n)
    double *ties,           // [n]
    int32_t *neighbours     // [n]
);

/* ---- Belief propagation: sweep.c and lists.c ---- */

/* The ends of all links, by node and then by kind. A link is a pair that is visited.
 *
 * A *kind* is one side's ties, its absent ties, or its pairs of one value. A weight below 1 is a
 * fraction of a link, and one above 1 is so many copies. `reverse` has the link's place among the
 * partner's ends.
 */
typedef struct {
    Size n;
    Size ends;
    Index kinds;               // kinds > 0
    const Index *degrees;      // [n]
    const Index *indptr;       // [n * kinds + 1] runs(ends) and steps(indptr[::kinds], degrees)
    const uint32_t *partners;  // [ends] below(n)
    const uint32_t *reverse;   // [ends] below(degrees, partners)
    const float *weights;      // [ends] optional
} Links;

/* Each node's list of blocks, with its membership and its messages in the list's order.
 *
 * A list has `width` rows of eight places. The first place stands for all the unlisted blocks
 * together, the *rest*. In a list or a table that is block k, the average of all blocks under the
 * prior. A place that is not in use has block k too, and a prior of 0.
 *
 * Shares plus the rest's share times `rest_loadings` are *loadings*. Those give the rest to block
 * k, less what that would give the listed blocks, so some are negative.
 *
 * A message is the node's membership as it would be without one link. A row of `messages` is eight
 * float32, or only their upper halves. `peaks` has the mode of each share's posterior in logit t,
 * and `mixing` its E t (1 − t). Over time a node is a run of the n, from one of the `heads` on.
 */
typedef struct {
    Size n;
    Size nodes;
    Size n_rows;
    Size n_messages;
    Size halves;             // halves in (LANES, 2 * LANES)
    const Links *links;
    Index k;                 // k > 0
    Index widest;
    const Index *widths;     // [n] below(widest + 1) and widths.all()
    const Index *rows;       // [n + 1] runs(n_rows) and steps(rows, widths)
    const Index *offsets;    // [n + 1] runs(n_messages) and steps(offsets, widths * links.degrees)
    const Index *heads;      // [nodes + 1] runs(n) and alike(widths, heads)
    const uint32_t *blocks;  // [n_rows, LANES] below(k + 1)
    const lanes *rest_loadings;  // [n_rows, LANES]
    const lanes *prior;      // [n_rows, LANES]
    const lanes *m;          // [n_rows, LANES]
    lanes *peaks;            // [n_rows, LANES]
    lanes *mixing;           // [n_rows, LANES]
    const uint16_t *messages;    // [n_messages, halves]
} Beliefs;

/* The likelihoods.
 *
 * A *state* is a partner in block h, by one kind of link: the row kind × (k + 1) + h of `tables`.
 * The column is the node's own block. By total of `Pairs`, `fields` has the ties that a node would
 * expect in each block.
 */
typedef struct {
    Size states;
    Size totals;
    Size columns;
    const float *tables;  // [states, columns]
    float *fields;        // [totals, columns]
} Model;

/* What joins a node's periods. `keeps` has the chance of keeping the π of the period before.
 *
 * The sweep finds how much likelier the other periods make "it kept its π", the mean share if it
 * did not, and the E t and E t (1 − t) that the other periods alone would give.
 */
typedef struct {
    Size n;
    Size n_rows;
    const float *keeps;   // [n]
    lanes *bayes_factors; // [n_rows, LANES]
    lanes *if_fresh;      // [n_rows, LANES]
    lanes *means;         // [n_rows, LANES]
    lanes *mixing;        // [n_rows, LANES]
} History;

KERNEL bool sweep(
    const Beliefs *b,
    const Pairs *pairs,      // sides <= b.links.kinds and totals == pairs.n_totals
    const Model *model,      // states == b.links.kinds * (b.k + 1) and columns == padded(b.k + 1)
    const History *history,  // optional
    Index first,             // 0 <= first
    Index stop,              // first <= stop <= nodes
    const float *step_sizes, // [n]
    lanes *new_m,            // [b.rows[b.heads[stop]] - b.rows[b.heads[first]], LANES]
    uint16_t *new_messages,  // [b.offsets[b.heads[stop]] - b.offsets[b.heads[first]], halves]
    double *roles,           // [states, b.k + 1]
    double *logs,            // [2]
    lanes *integrals,        // [n_rows, LANES] optional
    float *chances           // [ends] optional
);

KERNEL void tally(
    const Beliefs *b,
    const Pairs *pairs,
    const bool *is_sending,  // [sides]
    double *totals,          // [pairs.n_totals, b.k + 1]
    double *corrections      // [sides, b.k + 1, b.k + 1]
);

KERNEL bool revise(
    const Beliefs *b,
    const Pairs *pairs,  // sides <= b.links.kinds and totals == pairs.n_totals
    const Model *model,  // states == b.links.kinds * (b.k + 1) and columns == padded(b.k + 1)
    Size priors,         // priors in (1, n)
    Index first,         // 0 <= first
    Index stop,          // first <= stop <= nodes
    const float *prior,  // [priors, b.k]
    uint32_t *lists      // [n_rows + nodes, LANES]
);

KERNEL void relist(
    Size n,
    Size length,
    Size n_rows,
    Size halves,          // halves in (LANES, 2 * LANES)
    uint16_t *shares,     // [length, halves]
    const Index *widths,  // [n] below(n_rows + 1) and widths.sum() == n_rows
    const Index *before,  // [n] below(n_rows + 1) and (before <= widths).all()
    const Index *counts,  // [n] below(length + 1) and counts @ widths == length
    const lanes *kept,    // [n_rows, LANES]
    const lanes *parts    // [n_rows, LANES]
);

/* ---- So that the tests can hold `lanes.h` against NumPy ---- */

KERNEL void probe_lanes(
    Size rows,
    const lanes *x,  // [rows, LANES]
    lanes *out       // [4, rows, LANES]
);
