/* The inner loops of the starts and of MAP-EM. A dense row has `width` lanes. */
#include <stdlib.h>

#include "lanes.h"

/* Newton's method for the memberships stops once they sum to less than this. */
#define NEARLY_ONE 1.001f
#define MOST_STEPS 50

/* The first, middle and last lanes cover a row, or lead the processor on to the rest. */
STEP void prefetch_row(const lanes *row, Index width) {
    prefetch(row);
    prefetch(row + width / 2);
    prefetch((const float *)(row + width) - 1);
}

/* A row's `sums` stay in registers if `width` is a constant. */
STEP void multiply_rows(const Pattern *R, Size rows, Index width, const float *data, Index first,
                        const lanes *X, lanes *out, float *ratios, lanes *restrict sums) {
    for (Index p = first; p < first + rows; p++, out += width) {
        for (Index v = 0; v < width; v++) sums[v] = fill(0);
        for (Index e = R->indptr[p], end = R->indptr[p + 1]; e < end; e++) {
            if (e + AHEAD < R->entries) prefetch_row(X + R->indices[e + AHEAD] * width, width);
            const lanes *x = X + R->indices[e] * width;
            float weight = data[e];
            if (ratios) {
                lanes products = fill(1e-30f);
                for (Index v = 0; v < width; v++) products += out[v] * x[v];
                weight = ratios[e] = weight / total(products);
            }
            for (Index v = 0; v < width; v++) sums[v] += weight * x[v];
        }
        for (Index v = 0; v < width; v++) out[v] = sums[v];
    }
}

/* out = R X, for the rows from `first` on.
 *
 * If `ratios` are wanted, they take R's place. They are R_pq / (out_p · X_q), with `out` as given.
 */
bool multiply(const Pattern *R, Size rows, Size columns, const float *data, Index first,
              const lanes *X, lanes *out, float *ratios) {
    lanes few[8], *many = malloc(columns * sizeof(float));
    if (!many) return false;
#define WITH_WIDTH(width) \
    case width: multiply_rows(R, rows, width, data, first, X, out, ratios, few); break;
    switch (columns / LANES) {
        WITH_WIDTH(1) WITH_WIDTH(2) WITH_WIDTH(3) WITH_WIDTH(4)
        WITH_WIDTH(5) WITH_WIDTH(6) WITH_WIDTH(7) WITH_WIDTH(8)
        default: multiply_rows(R, rows, columns / LANES, data, first, X, out, ratios, many);
    }
    free(many);
    return true;
}

/* Replace each row a of `counts` by the m that maximises Σ_g a_g log m_g − c·m over the simplex.
 *
 * The answer is m_g = a_g / (c_g + λ), where c is the exposure and λ makes m sum to 1.
 * Newton's method on 1 / Σ m, which is concave in λ, climbs to that λ from the left.
 */
void place(Size rows, Size columns, lanes *exposure, lanes *counts) {
    const Index width = columns / LANES;
    for (Index p = 0; p < rows; p++) {
        lanes *a = counts + p * width, *c = exposure + p * width;
        lanes least = fill(1e30f), top = fill(0), sum = fill(0), weighted = fill(0);
        for (Index v = 0; v < width; v++) { /* Where a is 0, c must not count. */
            c[v] += 1e30f * (1 - positive(a[v]));
            least = minimum(least, c[v]);
        }
        float shift = largest(-least);
        for (Index v = 0; v < width; v++) { /* Only differences in c matter. */
            c[v] += shift;
            top = maximum(top, a[v] - c[v]);
            sum += a[v], weighted += a[v] * c[v];
        }
        float lambda = largest(at_least(top, total(sum) - total(weighted) / total(sum))), mass;
        for (int step = 0;; step++) {
            lanes shares = fill(0), slopes = fill(0);
            for (Index v = 0; v < width; v++) {
                lanes scale = 1 / (c[v] + lambda), share = a[v] * scale;
                shares += share, slopes += share * scale;
            }
            mass = total(shares);
            if (mass < NEARLY_ONE || step == MOST_STEPS) break;
            lambda += mass * (mass - 1) / total(slopes);
        }
        for (Index v = 0; v < width; v++) a[v] = a[v] / (c[v] + lambda) / mass;
    }
}

/* out_p = Σ_q w_pq θ_p θ_q m_q, over p's observed pairs on one side. The outputs come as 0. */
void sum_partners(const Pairs *pairs, Size columns, Index side, const lanes *m, double *totals,
                  lanes *out) {
    const Index n = pairs->n, width = columns / LANES, *indptr = pairs->cell_indptr;
    const double *theta = pairs->theta + side * n, *partner_theta = pairs->partner_theta + side * n;
    for (Index layer = 0; layer < pairs->layers; layer++) {
        if (pairs->layer_sides[layer] != side) continue;
        const int32_t *cells = pairs->cells + layer * n;
        for (Index p = 0; p < n; p++)
            for (Index e = indptr[cells[p]]; e < indptr[cells[p] + 1]; e++) {
                const float *own = (const float *)(m + p * width);
                double *sum = totals + pairs->writes[e] * columns;
                double size = pairs->weights[e] * partner_theta[p];
                for (Index g = 0; g < width * LANES; g++) sum[g] += size * own[g];
            }
        for (Index p = 0; p < n; p++)
            for (Index e = indptr[cells[p]]; e < indptr[cells[p] + 1]; e++) {
                float *own = (float *)(out + p * width);
                const double *sum = totals + pairs->reads[e] * columns, size = pairs->weights[e];
                for (Index g = 0; g < width * LANES; g++) own[g] += (float)(size * sum[g]);
            }
    }
    for (Index p = 0; p < n; p++) {
        const Index *run = pairs->correction_indptr + p * pairs->sides + side;
        for (Index v = 0; v < width; v++) {
            lanes sum = out[p * width + v];
            for (Index e = run[0]; e < run[1]; e++) {
                Index q = pairs->corrected[e];
                sum += (float)(pairs->correction_weights[e] * partner_theta[q]) * m[q * width + v];
            }
            out[p * width + v] = (float)theta[p] * at_least(sum, 0);
        }
    }
}

/* Louvain's pass: move each node to the part that raises modularity most, and count the moves.
 *
 * A part gains the node's ties to it, less `scale` × the node's degree × the part's volume.
 * `ties` comes as 0, and it and `neighbours` are room to work in.
 */
Index move_nodes(const Pattern *A, Size count, const float *data, const Index *nodes,
                 const double *degrees, double scale, double *volumes, int32_t *parts, double *ties,
                 int32_t *neighbours) {
    Index moved = 0;
    for (Index i = 0; i < count; i++) {
        Index p = nodes[i], seen = 0;
        for (Index e = A->indptr[p]; e < A->indptr[p + 1]; e++) {
            if (e + 2 * AHEAD < A->entries) prefetch(parts + A->indices[e + 2 * AHEAD]);
            if (A->indices[e] == p) continue;
            int32_t part = parts[A->indices[e]];
            if (ties[part] == 0 && seen < A->n) neighbours[seen++] = part;
            ties[part] += data[e];
        }
        int32_t best = parts[p];
        volumes[best] -= degrees[p];
        double share = scale * degrees[p], top = ties[best] - share * volumes[best];
        for (Index j = 0; j < seen; j++) {
            int32_t part = neighbours[j];
            double gain = ties[part] - share * volumes[part];
            if (gain > top) best = part, top = gain;
            ties[part] = 0;
        }
        volumes[best] += degrees[p];
        moved += best != parts[p];
        parts[p] = best;
    }
    return moved;
}

void probe_lanes(Size rows, const lanes *x, lanes *out) {
    for (Index i = 0; i < rows; i++) {
        short_bits packed;
        store_row((uint16_t *)&packed, LANES, 0, x[i]);
        out[i] = logarithm(x[i]);
        out[rows + i] = exponential(x[i]);
        out[2 * rows + i] = others(x[i]);
        out[3 * rows + i] = load_row((uint16_t *)&packed, LANES, 0);
    }
}

/* Called before the library that needs AVX2 is loaded. */
KERNEL bool has_avx2(void);

bool has_avx2(void) {
#ifdef __x86_64__
    uint32_t a, b, c, d;
    __asm__("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "a"(1), "c"(0));
    if ((c >> 27 & 3) != 3) return false; /* The processor has AVX, and XGETBV may be called. */
    __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    if ((a & 6) != 6) return false; /* The operating system saves the wide registers. */
    __asm__("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "a"(7), "c"(0));
    return b >> 5 & 1;
#else
    return false;
#endif
}
