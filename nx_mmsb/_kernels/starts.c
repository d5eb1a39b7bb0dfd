/* The inner loops of the starts. A dense row has `width` lanes. */
#include <stdlib.h>

#include "lanes.h"

/* The first, middle and last lanes cover a row, or lead the processor on to the rest. */
STEP void prefetch_row(const lanes *row, Index width) {
    prefetch(row);
    prefetch(row + width / 2);
    prefetch((const float *)(row + width) - 1);
}

/* A row's `sums` stay in registers if `width` is a constant. */
STEP void multiply_rows(const Rows *R, Size rows, Index width, Index first, const lanes *X,
                        lanes *out, bool divide, lanes *restrict sums) {
    for (Index p = first; p < first + rows; p++, out += width) {
        for (Index v = 0; v < width; v++) sums[v] = fill(0);
        for (Index e = R->indptr[p], end = R->indptr[p + 1]; e < end; e++) {
            if (e + AHEAD < R->entries) prefetch_row(X + R->indices[e + AHEAD] * width, width);
            const lanes *x = X + R->indices[e] * width;
            lanes products = fill(1e-30f);
            for (Index v = 0; divide && v < width; v++) products += out[v] * x[v];
            float weight = divide ? R->data[e] / total(products) : R->data[e];
            for (Index v = 0; v < width; v++) sums[v] += weight * x[v];
        }
        for (Index v = 0; v < width; v++) out[v] = sums[v];
    }
}

/* out = R X, for the rows from `first` on. To `divide` is to use R_pq / (out_p · X_q) for R. */
bool multiply(const Rows *R, Size rows, Size columns, Index first, const lanes *X, lanes *out,
              bool divide) {
    lanes few[8], *many = malloc(columns * sizeof(float));
    if (!many) return false;
#define WITH_WIDTH(width) \
    case width: multiply_rows(R, rows, width, first, X, out, divide, few); break;
    switch (columns / LANES) {
        WITH_WIDTH(1) WITH_WIDTH(2) WITH_WIDTH(3) WITH_WIDTH(4)
        WITH_WIDTH(5) WITH_WIDTH(6) WITH_WIDTH(7) WITH_WIDTH(8)
        default: multiply_rows(R, rows, columns / LANES, first, X, out, divide, many);
    }
    free(many);
    return true;
}

/* Louvain's pass: move each node to the part that raises modularity most, and count the moves.
 *
 * A part gains the node's ties to it, less `scale` × the node's degree × the part's volume.
 * `ties` comes as 0, and it and `neighbours` are room to work in.
 */
Index move_nodes(const Rows *A, Size count, const Index *nodes, const double *degrees, double scale,
                 double *volumes, int32_t *parts, double *ties, int32_t *neighbours) {
    Index moved = 0;
    for (Index i = 0; i < count; i++) {
        Index p = nodes[i], seen = 0;
        for (Index e = A->indptr[p]; e < A->indptr[p + 1]; e++) {
            if (e + 2 * AHEAD < A->entries) prefetch(parts + A->indices[e + 2 * AHEAD]);
            if (A->indices[e] == p) continue;
            int32_t part = parts[A->indices[e]];
            if (ties[part] == 0 && seen < A->n) neighbours[seen++] = part;
            ties[part] += A->data[e];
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
